"""Correlators, self-energies and the four-point vertex, from spectra and kernels.

`constructors` is the way in, and returns the `FrequencyFunction` of `function`. That has three ways to a value: the
defining `sums`, the exact but quicker `regrouped` sum, and a `table`. The four operators of
a vertex are its *legs*, and a *split* divides them into two pairs.
"""
