"""Hoppings, and the results of lattice calculations with their checkpoints. docs/lattice.md has the layouts."""
