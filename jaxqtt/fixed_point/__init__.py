"""Solving `x = f(x)` by Anderson mixing, for any kind of state. `f(x)` is the *image*, `f(x) - x` the *residual*."""
