"""The defaults that the command line shows in its help, where it can read them without importing the solvers."""

NRG_KEEP, NRG_RATIO, NRG_SHIFTS = 400, 4.0, 2
PARQUET_TOL, PARQUET_MAX_RANK, PARQUET_ITERATIONS, PARQUET_MEMORY, PARQUET_DAMPING = 1e-3, 400, 60, 6, 0.0
STUDIED_PARTS = ("core", "full", "k1t", "k2t")
STUDIED_SETTINGS = ("bits", "tol", "beta", "u", "channel", "spin", "component")
DMFT_KEEP, DMFT_RATIO, DMFT_SHIFTS = 600, 4.0, 4
DMFT_TOL, DMFT_ITERATIONS, DMFT_MEMORY, DMFT_DAMPING = 5e-4, 60, 5, 0.0
RESPONSE_TOL = 1e-4
PATH_MOMENTA, PATH_FREQUENCIES = 60, 40
