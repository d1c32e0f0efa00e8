"""Sums of products of trains. `truncation.sum_of` is the way in, and its `Truncation` says how ranks are cut.

- `Tolerance` contracts and truncates site by site (*zip-up*), and then fits on pivots, one sweep each way. The rank
  grows until the two sweeps and some exact entries agree.
- `Filter` is zip-up and one sweep of least squares, unchecked.
- `CrossFit` is two `scan`s over cores of one padded shape. On an accelerator it also does the sweeps of the first two.
- `Projection` is zip-up and one sweep each way, variational in the Frobenius norm.

Pivots on noise amplify errors along a train, so that more rank makes a fit worse. Directions far below the tolerance
therefore get none. From a tolerance of 5e-5 on, sweeps work in single precision, but only if its rounding errors,
measured after zip-up, are well below what a bond may lose. Real trains are multiplied and rounded in real arithmetic.

The cross fit first searches for a tenth more rows than the rank. It weighs the sites ahead by random mixtures of each
factor's own pivot columns, so it knows nothing of the grid, and finds the factors' narrow features. On the way back it
picks pivots among true entries, by Gram-Schmidt, and fits the other columns by least squares. Both sweeps work in the
operands' precision: in single precision, the least change of an operand would change the pivots, and finite differences
with them. Keeping both sets of pivots of an earlier result fails, since the operands' truncation noise makes that cross
nearly singular; so `start` only joins the search. On a CPU, compiling costs about 15 ms a kernel, which is why cores
are padded by a single look-up, and stay flat arrays between fits.
"""
