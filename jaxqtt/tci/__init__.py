"""Tensor cross interpolation (TCI): a train from a small share of a tensor's entries.

On each bond the tensor, read as a matrix A, is approximated through some of its rows I and columns J, the *pivots*:

    A ≈ A[:, J] A[I, J]⁻¹ A[I, :]

This is the paper's Sec. II E. `adaptive` chooses the ranks and checks its result, `rounds` does so for many functions
in compiled code, and `fixed` is traceable.
"""
