"""Tensor cross interpolation."""
