"""Exact diagonalisation of an impurity with a few bath levels."""
