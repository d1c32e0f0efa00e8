"""Cross interpolation at a given rank or on given pivots, as one traceable computation.

The search breaks ties by a fixed rule, so that a small change of the function keeps its pivots.
"""
