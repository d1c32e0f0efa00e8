"""Partial spectral functions: containers, files and the Anderson solver."""
