"""Rounding the train of a sweep, in the maximum norm. `tt.skeleton` explains the method.

The true entries around a bond are its core times the entries of the next site. The bonds are independent of each other,
so an accelerator takes them all at once.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.arrays import Array, Matrix, RealScalar, TracedMatrix, adjoint, unbatched_on_cpu
from jaxqtt.devices import full_precision
from jaxqtt.tci.padded.directions import singular_directions
from jaxqtt.tci.padded.sweep import Swept
from jaxqtt.tt.beam import PaddedTrain, largest_difference
from jaxqtt.tt.factors import widest_ranks
from jaxqtt.tt.shapes import AnyPoints, Core
from jaxqtt.tt.skeleton import NARROW_SHARE
from jaxqtt.tt.subspace import moving_basis, noise_of

PaddedCores = Inexact[Array, "sites _slots digits _slots"]
# A fixed rank keeps directions down to rounding errors. Those below this power of the precision do not follow a change.
_FAINT_POWER = 0.6
_ROOK_LINES = 8
# The search for suspects has twice as many points as there are slots, within the first two numbers.
_NARROWEST_BEAM, _WIDEST_BEAM, _BEAM_PASSES = 32, 128, 4


class _Bond(NamedTuple):
    """The SVD `left @ right` of a bond's entries. `left` has orthonormal columns, the most important first."""

    left: Inexact[jax.Array, "*bonds rows slots"]
    right: Inexact[jax.Array, "*bonds slots columns"]
    singular: Float[jax.Array, "*bonds slots"]


def _whitened(core: TracedMatrix, gram: TracedMatrix) -> tuple[TracedMatrix, TracedMatrix]:
    """The QR decomposition. A core holds the identity among its rows, so its Gram matrix is well conditioned."""
    triangle = adjoint(jax.lax.linalg.cholesky(gram, symmetrize_input=False))
    return jax.lax.linalg.triangular_solve(triangle, core), triangle


def _decomposed(core: Matrix, entries: Matrix, floor: RealScalar, count: int) -> _Bond:
    gram = adjoint(core) @ core
    # Slots that are not in use are columns of zeros.
    orthonormal, triangle = unbatched_on_cpu(_whitened, core, gram + jnp.diag(jnp.diagonal(gram) == 0))
    vectors, rows, singular = singular_directions(triangle @ entries, floor, count)
    return _Bond(orthonormal @ vectors.astype(core.dtype), rows.astype(core.dtype), singular.astype(core.real.dtype))


def _around_bonds(
    cores: PaddedCores, entries: PaddedCores, peak: Float[Array, ""]
) -> tuple[Inexact[Array, "bonds rows slots"], Inexact[Array, "bonds slots rows"]]:
    bonds, slots = len(cores) - 1, cores.shape[1]
    return cores[:-1].reshape(bonds, -1, slots), entries[1:].reshape(bonds, slots, -1) / jnp.where(peak > 0, peak, 1)


def _projected(
    cores: PaddedCores, bases: Inexact[Array, "bonds rows rank"], is_cut: Bool[Array, " bonds"]
) -> Inexact[jax.Array, "sites rank digits rank"]:
    """The train on these orthonormal bases. A bond that is not cut stays exactly as it is."""
    (sites, slots, digits, _), rank = cores.shape, bases.shape[2]
    matrices, identity = cores.reshape(sites, -1, slots), jnp.eye(rank, slots, dtype=cores.dtype)
    backs = jnp.where(is_cut[:, None, None], bases.conj().swapaxes(1, 2) @ matrices[:-1], identity)
    bases = jnp.where(is_cut[:, None, None], bases, matrices[:-1, :, :rank])
    bases = jnp.concatenate([bases, matrices[-1:, :, :rank]]).reshape(sites, slots, -1)
    return (jnp.concatenate([identity[None], backs]) @ bases).reshape(sites, rank, digits, rank)


def _cut_bounds(bond: _Bond) -> Float[jax.Array, " slots"]:
    """For each rank, a bound of the largest entry that a cut to it changes, by the Cauchy-Schwarz inequality."""
    singular = jnp.maximum(bond.singular, jnp.finfo(bond.singular.dtype).eps ** 2)
    beyond = np.tri(len(singular), dtype=singular.dtype)
    of_rows = (jnp.abs(bond.left) ** 2 * singular) @ beyond
    of_columns = (jnp.abs(bond.right.T) ** 2 / singular) @ beyond
    return jnp.sqrt(of_rows.max(axis=0)) * jnp.sqrt(of_columns.max(axis=0))


def _cut_error(bond: _Bond, rank: Integer[Array, ""]) -> Float[jax.Array, ""]:
    """The largest entry that a cut to this rank changes, by one rook move from each of some long rows."""
    dropped = jnp.where(np.arange(len(bond.singular)) >= rank, bond.left, 0)
    lengths = jnp.pad(jnp.abs(dropped * bond.singular).sum(axis=1), (0, -len(dropped) % _ROOK_LINES))
    rows = lengths.reshape(-1, _ROOK_LINES).argmax(axis=0) * _ROOK_LINES + np.arange(_ROOK_LINES)
    columns = jnp.abs(dropped.at[rows].get(mode="clip") @ bond.right).argmax(axis=1)
    return jnp.abs(dropped @ bond.right[:, columns]).max()


def suspects_of(cores: PaddedCores, rounded: PaddedCores, dims: tuple[int, ...]) -> AnyPoints:
    """Points that rounding has changed most. Both trains are in the order of the sites."""
    beam = int(np.clip(2 * cores.shape[1], _NARROWEST_BEAM, _WIDEST_BEAM))
    found = largest_difference(PaddedTrain(cores), PaddedTrain(rounded), max(dims), beam, _BEAM_PASSES)
    return jnp.minimum(found.points, np.array(dims, np.int32) - 1)


def rounded_to_threshold(
    swept: Swept, threshold: Float[Array, ""], backward: Bool[Array, ""]
) -> tuple[PaddedCores, Integer[jax.Array, " bonds"]]:
    """Cores in which no single cut moves a sampled entry by more than `threshold` times the peak, and their ranks.

    Both are in the order of the sweep. A threshold of 0 cuts nothing.
    """
    slots, counts = swept.cores.shape[1], jnp.where(backward, swept.pivots.counts[::-1], swept.pivots.counts)
    floor = jnp.where(threshold > 0, NARROW_SHARE * threshold, 1)
    bonds = jax.vmap(partial(_decomposed, floor=floor, count=slots))(
        *_around_bonds(swept.cores, swept.entries, swept.peak)
    )
    bounds = jax.vmap(_cut_bounds)(bonds)

    def ranks_by(errors: Float[jax.Array, "bonds slots"]) -> Integer[jax.Array, " bonds"]:
        needed = jnp.minimum((errors >= threshold).sum(axis=1, dtype=jnp.int32), counts)
        narrow = (errors >= NARROW_SHARE * threshold).sum(axis=1, dtype=jnp.int32)
        return jnp.clip(jnp.minimum(narrow, needed.max()), 1, counts)

    # A bound overstates by about the same factor at neighbouring ranks, so that is measured at a first guess.
    guess = ranks_by(bounds)
    errors, at_guess = jax.vmap(_cut_error)(bonds, guess), bounds[np.arange(len(guess)), jnp.minimum(guess, slots - 1)]
    ranks = ranks_by(bounds * jnp.where((errors > 0) & (guess < counts), errors / at_guess, 1)[:, None])
    cores = _projected(swept.cores, bonds.left * (np.arange(slots) < ranks[:, None, None]), ranks < counts)
    return cores, ranks


def _kept_basis(rank: int, matrix: TracedMatrix, bond: _Bond) -> TracedMatrix:
    """The leading directions of a bond's entries, with their derivative.

    The motion of a direction has a rounding error that grows as the inverse square of its singular value. So the faint
    ones, which carry next to no weight, only stay orthogonal to the others.
    """
    eps, singular = float(jnp.finfo(matrix.dtype).eps), bond.singular[:rank]
    scale = eps**_FAINT_POWER / noise_of(singular) * singular[0]
    firm = moving_basis(rank, matrix, bond.left, bond.singular, scale)
    faint = bond.left[:, :rank] * ((singular > eps * singular[0]) & (singular <= noise_of(singular) * scale))
    return firm + faint - firm @ (adjoint(firm) @ faint)


@full_precision
def rounded_to_rank(
    cores: PaddedCores, entries: PaddedCores, counts: Integer[Array, " bonds"], rank: int
) -> Inexact[jax.Array, "sites rank digits rank"]:
    """Differentiable in the cores and the entries, to any order."""
    matrices, ahead = _around_bonds(cores, entries, jax.lax.stop_gradient(jnp.abs(entries).max()))
    # A symmetric function has equal singular values, between which a cut would have no derivative.
    ahead = ahead * (1 + 0.02 * np.random.default_rng(0).random(ahead.shape[2])).astype(ahead.real.dtype)
    bonds = jax.vmap(partial(_decomposed, floor=0.0, count=rank + 1))(*jax.lax.stop_gradient((matrices, ahead)))

    # Only a derivative needs the entries of a bond. It computes them one bond at a time, and again on the way back.
    @jax.checkpoint
    def basis(own: tuple[TracedMatrix, TracedMatrix, _Bond]) -> TracedMatrix:
        matrix, entries, bond = own
        return _kept_basis(rank, matrix @ entries, bond)

    return _projected(cores, jax.lax.map(basis, (matrices, ahead, bonds)), counts > rank)


def in_site_order(cores: PaddedCores, backward: Bool[Array, ""]) -> PaddedCores:
    return jnp.where(backward, cores[::-1].swapaxes(1, 3), cores)


def unpadded(cores: PaddedCores, dims: Sequence[int], ranks: Sequence[int] | None = None) -> list[Core]:
    """With these inner `ranks`, or the widest that the slots allow."""
    bonds = [1, *(widest_ranks(dims, cores.shape[1]) if ranks is None else ranks), 1]
    return [cores[site, : bonds[site], :size, : bonds[site + 1]] for site, size in enumerate(dims)]
