"""A measured full vertex from G and the particle-hole G2 of an archive."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxqtt.errors import InputError, require_real, require_tolerance
from jaxqtt.files.storage import PathLike, reading
from jaxqtt.files.triqs.archive import StoredFunction
from jaxqtt.files.triqs.choice import chosen_g2, chosen_propagator
from jaxqtt.files.triqs.meshes import at_matsubara_frequencies
from jaxqtt.files.triqs.parameters import stored_interaction
from jaxqtt.files.triqs.spins import difference_of, spins_of
from jaxqtt.spectra.causal_fit import FREQUENCIES
from jaxqtt.vertices.measurement import MeasuredPropagator, MeasuredVertex, Measurement
from jaxqtt.vertices.two_particle import TwoParticle, mesh

Box = Complex[np.ndarray, "_omega _nu _nu_prime"]
Propagator = Callable[[Float[np.ndarray, " frequencies"]], ArrayLike]
# The spins may differ by this many times the noise of G2, and by the second share in any case. More is a field.
_NOISE_MULTIPLE, _EXACT = 5, 1e-8
_IF_NOISE = "give its relative size as noise= (--noise on the command line)"
# From this |ν G(ν)| on, a frequency counts as high: G2 is then close to its disconnected part.
_HIGH_FREQUENCY = 0.8
# A ratio that should be 1 or 0 may be off by this much.
_FAR_OFF = 0.3


def _swapped(values: Box) -> Box:
    """With ν and ν' exchanged. For a real Hamiltonian that changes nothing, so any change is noise."""
    return values.swapaxes(1, 2)


def _require_meshes(g2: StoredFunction) -> float:
    """Its inverse temperature, after checking that its meshes are usable."""
    meshes = g2.meshes
    if any(own.is_half for own in meshes) or [own.size % 2 for own in meshes] != [1, 0, 0]:
        raise InputError(f"{g2.name} must have as many negative frequencies as positive ones")
    if not all(math.isclose(own.beta, meshes[0].beta, rel_tol=1e-9) for own in meshes):
        raise InputError(f"the meshes of {g2.name} differ in beta")
    return meshes[0].beta


def _central(values: Box, bosonic: int, fermionic: int) -> Box:
    cuts = [(size - wanted) // 2 for size, wanted in zip(values.shape, (bosonic, fermionic, fermionic))]
    return values[tuple(slice(cut, size - cut) for cut, size in zip(cuts, values.shape))]


def _estimates(g2: StoredFunction) -> dict[str, list[Box]]:
    """For `upup` and `updown`, the blocks that spin symmetry makes equal. A lone block is listed as `unknown`."""
    found: dict[str, list[Box]] = {}
    spins, empty = spins_of(g2), []
    shape = g2.meshes[0].size, min(own.size for own in g2.meshes[1:])
    for first in spins:
        for second in spins:
            values = g2.values(first.block + second.block, [first.orbital] * 2 + [second.orbital] * 2)
            name = "upup" if first == second else "updown"
            if values.any():
                found.setdefault(name if len(spins) > 1 else "unknown", []).append(_central(values, *shape))
            else:
                empty.append("_".join(first.block + second.block) or f"({first.orbital}, {second.orbital})")
    if not found:
        raise InputError(f"{g2.name} is zero throughout: it was not measured")
    if empty:
        warnings.warn(f"{g2.name} is zero in {', '.join(empty)}, which was not measured and is left out", stacklevel=3)
    return found


def _stored_propagator(function: StoredFunction, beta: float, allowed: float) -> Complex[np.ndarray, " frequencies"]:
    (own,), (nu, values, _) = function.meshes, at_matsubara_frequencies(function, allowed, _IF_NOISE, True, True)
    if not math.isclose(own.beta, beta, rel_tol=1e-9):
        raise InputError(f"{function.name} is at beta = {own.beta:g}, and G2 at beta = {beta:g}")
    return np.concatenate([values[::-1].conj(), values]) if nu[0] > 0 else values


def _given_propagator(green: Propagator, beta: float, count: int) -> Complex[np.ndarray, " {count}"]:
    values = np.asarray(green(mesh(count) * math.pi / beta), complex)
    if values.shape != (count,) or not np.isfinite(values).all():
        raise InputError(f"green must give a finite G(iν) for each of {count} frequencies ν; got shape {values.shape}")
    return values


def _require_propagator(relation: TwoParticle) -> None:
    nu = mesh(len(relation.green)) * math.pi / relation.beta
    if len(nu) % 2 or not relation.green.all() or not -1.5 < np.median((nu * relation.green).imag) < 0:
        raise InputError("G is no propagator: it must not vanish, and iν G(iν) has to lie between 0 and 1")


def _shape_within(g2_shape: tuple[int, ...], frequencies: int) -> tuple[int, int]:
    """The largest box on which G, with so many frequencies, is known at ν + ω."""
    bosonic, fermionic = g2_shape[:2]
    boxes = [(own, min(fermionic, frequencies - own + 1)) for own in range(1, min(bosonic, frequencies) + 1, 2)]
    best = max(boxes, key=lambda box: box[0] * box[1] ** 2)
    if best != (bosonic, fermionic):
        warnings.warn(
            f"G has only {frequencies} frequencies, so of G2's {bosonic} bosonic and {fermionic} fermionic ones only "
            f"{best[0]} and {best[1]} give a vertex",
            stacklevel=4,
        )
    return best


def _spin_of_lone_block(g2: Box, relation: TwoParticle) -> str:
    """By the Pauli principle, G2 of equal spins vanishes at ω = 0 and ν = ν'. For opposite ones it is near β G²."""
    free = relation.beta * relation.propagator(mesh(g2.shape[1])) ** 2
    return "upup" if np.median(np.abs(g2[len(g2) // 2].diagonal() / free)) < _FAR_OFF else "updown"


def _require_particle_hole(name: str, g2: Box, relation: TwoParticle) -> None:
    """At ω = 0 and a high ν, this channel's G2 is β G(ν) G(ν'). Names alone cannot be trusted."""
    G, highest = relation.propagator(mesh(g2.shape[1])), (g2.shape[1] - 1) * math.pi / relation.beta
    if len(G) < 4:
        return
    ratios = (g2[len(g2) // 2] / (relation.beta * np.outer(G, G))).real[[0, -1], 1:-1]
    typical = float(np.median(ratios))
    scatter = np.median(np.abs(ratios - typical))
    # At lower frequencies the connected part may be of any size, but it will not cancel this term everywhere.
    is_absent = abs(typical) + 3 * scatter < _FAR_OFF
    is_off = abs(typical - 1) > _FAR_OFF + 6 * scatter / math.sqrt(ratios.size)
    if is_absent or (is_off and abs(highest * G[-1]) > _HIGH_FREQUENCY):
        raise InputError(
            f"{name} is not the G2 of this G in the particle-hole channel: at ω = 0 and high ν it is {typical:.2g} "
            "times β G(ν) G(ν'). It may be in another channel or block order, or be only the connected part"
        )


def _require_equal_spins(name: str, estimates: dict[str, list[Box]], allowed: float) -> None:
    for first, second in (blocks for blocks in estimates.values() if len(blocks) == 2):
        if (difference := difference_of(first, (first + second) / 2, first)) > allowed:
            raise InputError(
                f"flipping both spins changes {name} by {difference:.2g}. A magnetic field is not supported; "
                f"if this is noise, {_IF_NOISE}"
            )


def _vertex(blocks: list[Box], spin: str, relation: TwoParticle, least_noise: float) -> MeasuredVertex:
    """From the mean of the blocks. Two values with independent noise differ by √2 times that of either."""
    frequencies = np.ix_(*map(mesh, blocks[0].shape))
    vertices = [relation.vertex_from(block, spin, *frequencies)[::-1, ::-1, ::-1] for block in blocks]
    mean = np.mean(vertices, axis=0)
    noise = np.maximum(np.abs(mean - _swapped(mean)) / math.sqrt(2), np.abs(vertices[0] - mean))
    return MeasuredVertex(mean, noise, least_noise)


def load_triqs(
    path: PathLike,
    *,
    group: str | None = None,
    green: str | Propagator | None = None,
    U: float | None = None,
    noise: float | None = None,
) -> Measurement:
    """The full vertex from G and a particle-hole G2 in a TRIQS archive, for one orbital without a magnetic field.

    `group` names G2, or a group that holds it, if the file has several. `green` names G if that is not called like
    `G_iw` or `G_tau`, or is a function that gives G(iν) at an array of ν. Only `schwinger_dyson` needs `U`, which a
    solver's file may hold. The noise is estimated from broken symmetries; for data that was symmetrised, give it as
    `noise`, relative to the largest value of the vertex.
    """
    path, U = Path(path).expanduser(), None if U is None else require_real("U", U)
    least_noise = 0.0 if noise is None else require_tolerance("noise", noise)
    with reading(path), h5py.File(path, "r") as file:
        g2 = chosen_g2(file, group)
        name, beta, estimates = g2.name, _require_meshes(g2), _estimates(g2)
        first, U = next(iter(estimates.values()))[0], stored_interaction(g2)[0] if U is None else U
        # At ω = 0, solvers measure G2 of equal spins exactly symmetric, so only the other blocks show the noise.
        asymmetry = max(difference_of(own, _swapped(own), own) for blocks in estimates.values() for own in blocks)
        allowed = max(_EXACT, least_noise, _NOISE_MULTIPLE * asymmetry)
        if not callable(green):
            values = _stored_propagator(chosen_propagator(file, green, g2), beta, allowed)
        _require_equal_spins(name, estimates, allowed)
    if callable(green):
        values = _given_propagator(green, beta, max(FREQUENCIES, len(first) - 1 + first.shape[1]))
    relation, vertices = TwoParticle(beta, values), {}
    with reading(path):
        _require_propagator(relation)
    shape = _shape_within(first.shape, len(values))
    with reading(path):
        for spin, blocks in estimates.items():
            blocks = [_central(block, *shape) for block in blocks]
            _require_particle_hole(name, blocks[0], relation)
            spin = _spin_of_lone_block(blocks[0], relation) if spin == "unknown" else spin
            vertices[spin] = _vertex(blocks, spin, relation, least_noise)
    return Measurement(beta, MeasuredPropagator(values), vertices, U, str(path))
