"""Correlators, self-energies and the four-point vertex."""
