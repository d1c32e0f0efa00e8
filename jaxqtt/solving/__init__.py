"""From an Anderson model to its partial spectral functions."""
