"""The DMFT loop, paramagnetic and on the real axis."""
