"""Cross interpolation that chooses its ranks from values, on the host, and checks its result."""
