"""Quantics grids, and functions on them as tensor trains."""
