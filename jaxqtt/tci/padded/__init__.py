"""The steps of a cross interpolation as traceable code, for the fixed-rank driver and the compiled rounds.

All bonds have the same number of *slots* for pivots, and all sites the same number of digits. The slots in use come
first. So a sweep is one `scan`, whose compilation does not grow with the number of sites. `sweep` finds pivots by `lu`,
and `rounding` cuts the resulting train down along its singular `directions`.
"""
