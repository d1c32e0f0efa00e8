"""Exact identities that measure the quality of a set of spectra."""
