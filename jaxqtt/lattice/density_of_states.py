"""The density of states of any band, by the linear tetrahedron method, as a table that is fine at its singularities.

A sum over momenta fails within a level spacing of the real axis. A table has a Hilbert transform in closed form, and
since it is positive, the hybridisation that follows from it is causal.
"""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxqtt.arrays import Frozen
from jaxqtt.lattice.fourier import energies_on_mesh
from jaxqtt.spectra.bath import Bath

# By dimension: the momenta of the mesh, and the error of a cell over the mean density from which it is divided.
_MOMENTA = {1: 2**17, 2: 2**20, 3: 2**20}
_ALLOWED = {1: 1e-4, 2: 1e-4, 3: 5e-4}
_FIRST_CELLS, _PARTS, _MOST_CELLS = 128, 4, 4000
# Pairs of a simplex and an energy in one piece of work.
_WORK = 2**18

Corners = Float[np.ndarray, "corners simplices"]


def _mesh_shape(steps: Int[np.ndarray, "hoppings dimension"], sizes: Float[np.ndarray, " hoppings"]) -> tuple[int, ...]:
    """Multiples of 6, which hold the symmetric points. They are finest where the band curves most."""
    curvatures = np.sqrt(sizes**2 @ steps**4)
    shares = np.sqrt(np.maximum(curvatures / curvatures.max(), 1e-3))
    scale = (_MOMENTA[len(shares)] / shares.prod()) ** (1 / len(shares))
    return tuple(6 * math.ceil(scale * share / 6) for share in shares)


def _simplices(
    steps: Int[np.ndarray, "hoppings dimension"], amplitudes: Inexact[np.ndarray, " hoppings"], shape: tuple[int, ...]
) -> tuple[Corners, Float[np.ndarray, " simplices"]]:
    """The ascending energies at the corners of each simplex, and its share of the zone. Equal ones are merged."""
    # Linear interpolation damps each hopping by a known factor. Undoing that removes the error of second order.
    phases = steps / np.array(shape)
    damping = np.sinc(phases).prod(axis=1) * (np.sinc(phases.sum(axis=1)) if len(shape) > 1 else np.sinc(phases[:, 0]))
    energies = np.asarray(energies_on_mesh(steps, amplitudes / np.maximum(damping, 0.5), shape))
    rounding, found = 1e-13 * np.abs(energies).max(), []
    # Each order of the directions is one path across a cell, and its stations are the corners of one simplex.
    for order in itertools.permutations(range(len(shape))):
        stations = itertools.accumulate(order, lambda own, axis: np.roll(own, -1, axis), initial=energies)
        found.append(np.sort(np.stack([station.ravel() for station in stations]), axis=0))
    corners = np.hstack(found)
    fingerprints = np.round(np.sqrt([2.0, 3.0, 5.0, 7.0])[: len(corners)] @ corners / rounding)
    _, first, counts = np.unique(fingerprints, return_index=True, return_counts=True)
    # No two corners may coincide, since their differences are divided by.
    return corners[:, first] + rounding * np.arange(len(corners))[:, None], counts / counts.sum()


def _share_below(corners: Corners, energy: Float[np.ndarray, " simplices"]) -> Float[np.ndarray, " simplices"]:
    """Of each simplex, for an energy between its lowest and highest corner (Blöchl et al., Phys. Rev. B 49, 16223)."""
    rises, falls = corners[1:] - corners[0], corners[-1] - corners[:-1]
    lowest = (energy - corners[0]) ** len(rises) / rises.prod(axis=0)
    highest = 1 - (corners[-1] - energy) ** len(falls) / falls.prod(axis=0)
    if len(corners) < 4:
        return np.where(energy <= corners[1], lowest, highest)
    beyond, middle = energy - corners[1], corners[2] - corners[1]
    cubic = (rises[1] + falls[1]) / (middle * falls[1]) * beyond**3
    between = (rises[0] ** 2 + 3 * beyond * (rises[0] + beyond) - cubic) / (rises[1] * rises[2])
    return np.where(energy <= corners[1], lowest, np.where(energy <= corners[2], between, highest))


def _states_below(
    corners: Corners, weights: Float[np.ndarray, " simplices"], energies: Float[np.ndarray, " energies"]
) -> Float[np.ndarray, " energies"]:
    """For ascending energies."""
    first, beyond = np.searchsorted(energies, corners[0]), np.searchsorted(energies, corners[-1])
    total = np.bincount(beyond, weights, len(energies) + 1).cumsum()[:-1]
    cut = np.flatnonzero(beyond > first)
    for own in np.array_split(cut, 1 + (beyond - first).sum() // _WORK):
        counts = beyond[own] - first[own]
        simplex = np.repeat(own, counts)
        place = first[simplex] + np.arange(len(simplex)) - np.repeat(counts.cumsum() - counts, counts)
        shares = _share_below(corners[:, simplex], energies[place])
        total += np.bincount(place, weights[simplex] * shares, len(energies))
    return total


def _is_rough(
    edges: Float[np.ndarray, " edges"], states: Float[np.ndarray, " edges"], allowed: float
) -> Bool[np.ndarray, " cells"]:
    """Where the density leaves the line through its neighbours, and beside that."""
    centres, density = (edges[1:] + edges[:-1]) / 2, np.diff(states) / np.diff(edges)
    share = (centres[1:-1] - centres[:-2]) / (centres[2:] - centres[:-2])
    excess = np.abs(density[1:-1] - density[:-2] - share * (density[2:] - density[:-2])) / 4
    is_off = np.pad(excess > allowed * np.maximum(density[1:-1], 1 / np.ptp(edges)), 1, constant_values=True)
    return np.convolve(is_off, np.ones(3), "same") > 0


def _table(edges: Float[np.ndarray, " edges"], states: Float[np.ndarray, " edges"]) -> Bath:
    """Linear between the edges and the centres of the cells, with the exact weight in each cell."""
    widths, means = np.diff(edges), np.maximum(np.diff(states), 0) / np.diff(edges)
    inner = (means[1:] * widths[:-1] + means[:-1] * widths[1:]) / (widths[1:] + widths[:-1])
    at_edges = np.pad(np.minimum(inner, 2 * np.minimum(means[1:], means[:-1])), 1)
    energies, density = np.empty((2, 2 * len(edges) - 1))
    energies[::2], energies[1::2] = edges, edges[:-1] + widths / 2
    density[::2], density[1::2] = at_edges, 2 * means - (at_edges[1:] + at_edges[:-1]) / 2
    return Bath.tabulated(energies, math.pi * np.maximum(density, 0))


@functools.lru_cache(maxsize=16)
def density_of_states(steps: Frozen, amplitudes: Frozen) -> Bath:
    """π times the density of `Σ amplitudes exp(ik·steps)`."""
    shape = _mesh_shape(steps.array, np.abs(amplitudes.array))
    corners, weights = _simplices(steps.array, amplitudes.array, shape)
    edges = np.linspace(corners.min(), corners.max(), _FIRST_CELLS + 1)
    states = _states_below(corners, weights, edges)
    # Around an extremum or a saddle, the mesh resolves nothing finer than this.
    finest = np.ptp(edges) / max(shape) ** 2
    while len(edges) < _MOST_CELLS:
        cells = np.flatnonzero(_is_rough(edges, states, _ALLOWED[len(shape)]) & (np.diff(edges) > _PARTS * finest))
        if not len(cells):
            break
        new = (edges[cells, None] + np.diff(edges)[cells, None] * np.arange(1, _PARTS) / _PARTS).ravel()
        order = np.argsort(edges := np.append(edges, new))
        edges, states = edges[order], np.append(states, _states_below(corners, weights, new))[order]
    return _table(edges, states)
