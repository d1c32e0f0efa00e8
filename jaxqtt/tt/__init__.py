"""Tensor trains: evaluation, algebra and rounding."""
