"""The HDF5 archives of TRIQS, read and written with h5py. docs/inputs.md describes the layout."""
