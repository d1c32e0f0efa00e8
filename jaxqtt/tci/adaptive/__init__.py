"""Cross interpolation that chooses its ranks from values, on the host, and checks its result.

`sampler` and `memory` call the function and remember its values, `sweep` finds pivots, `finishing` rounds a candidate,
and `check` searches for its largest error. With these, `driver` answers the requests of the `Course`.

- Pivots are found by rook moves, in groups with one matrix product each, until the true largest residual is small. Here
  that is done in LAPACK, which needs no compilation. A rook `search` samples only strips of a block.
- At a large rank and a `tol` from 5e-4 on, eliminating, rounding and evaluating the train work in single precision.
- Points are packed into words and remembered in a hash table. A `batched` function never sees a point twice. A compiled
  one can cost less than a search, so it has one slot per point, and sees a few twice.
- The function is traced anew each time, and compiled code is reused only if the trace is the same. So a changed global
  is never missed, and captured arrays are passed as arguments.
- A first sweep sees only random columns, and its errors have rare spikes. It has to pass with a wider margin.
- Bonds are interpolated to 0.15 `tol`, and the train is then rounded. That gives a lower rank than interpolating to
  `tol` directly. A search finds only a lower bound of the error, so rounding aims at 0.8 `tol`.
- The check uses uniform points; points at every scale around the maxima, the pivots and the corners; both sides of
  jumps; for frequency functions, the ridges where a leg or a pair has frequency 0; a beam search for the rounding
  error; and greedy climbs from the worst of all these. Its effort grows with that of the interpolation.
"""
