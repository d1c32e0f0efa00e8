"""From the full vertex of spectra to its irreducible parts."""
