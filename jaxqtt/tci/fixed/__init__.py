"""Cross interpolation at a given rank or on given pivots, as one traceable computation."""
