"""The independent check of an interpolation. Pivot errors say nothing of points that were never sampled; this does.

All drivers share it. It runs in NumPy if it is given NumPy's random generator, and is traceable with `HashedNumbers`.

- `survey` looks at the function before the first sweep. It finds the *anchors*, which are local maxima of the
  magnitude, and both sides of jumps. These and some random points form the *pool*, on which a sweep is quick to judge.
- `search` looks for the largest error of a train: at uniform points, at every scale around the anchors, the pivots and
  the corners, and then onward from the worst points so far.
- `proposals` draws those points.
"""
