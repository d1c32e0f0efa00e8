"""Frequency functions as quantics tensor trains."""
