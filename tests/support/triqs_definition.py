"""TRIQS's G2 of an impurity with one bath level, from its definition as an integral over imaginary times."""

import itertools
from functools import reduce

import numpy as np
import scipy.linalg


def operators(U, level, energy, coupling):
    """The Hamiltonian, and the impurity's annihilators for both spins."""
    lower, parity = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    c = [reduce(np.kron, [parity] * k + [lower] + [np.eye(2)] * (3 - k)) for k in range(4)]
    n, hopping = [own.T @ own for own in c], c[0].T @ c[2] + c[1].T @ c[3]
    return U * n[0] @ n[1] + level * (n[0] + n[1]) + energy * (n[2] + n[3]) + coupling * (hopping + hopping.T), c[:2]


def g2(model, beta, spins, omega, nu, nu_prime):
    """`<T c†(τ1) c(τ2) c†(τ3) c(τ4)> / β` with `exp(-iντ1 + i(ν+ω)τ2 - i(ν'+ω)τ3 + iν'τ4)`.

    Each time ordering is one block of the exponential of a block-triangular matrix (Van Loan, 1978).
    """
    H, c = operators(**model)
    legs = [c[spins[0]].T, c[spins[0]], c[spins[1]].T, c[spins[1]]]
    frequencies, size, total = np.array([-nu, nu + omega, -nu_prime - omega, nu_prime]), len(H), 0
    for order in itertools.permutations(range(4)):
        sign = np.linalg.det(np.eye(4)[list(order)])
        phases = np.concatenate([[0], np.cumsum(frequencies[list(order)])])
        matrix = np.kron(np.diag(1j * phases), np.eye(size)) - np.kron(np.eye(5), H)
        for slot, leg in enumerate(order):
            matrix[slot * size : (slot + 1) * size, (slot + 1) * size : (slot + 2) * size] = legs[leg]
        total += sign * np.trace(scipy.linalg.expm(beta * matrix)[:size, -size:])
    return total / beta / np.trace(scipy.linalg.expm(-beta * H))
