"""DMFT and the responses of the lattice, run to files."""
