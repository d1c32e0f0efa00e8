"""Partial spectral functions (PSFs): their containers, their names, their energy bins, and the bath behind them.

A PSF, or *spectrum*, belongs to one order of up to four operators. It is a set of delta peaks, with one energy axis
fewer than it has operators. It is the same for Matsubara and Keldysh frequencies; only the kernels differ.
"""
