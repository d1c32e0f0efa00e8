"""Hoppings, and the results of lattice calculations with their checkpoints. docs/formats.md has the layouts."""
