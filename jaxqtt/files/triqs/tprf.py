"""The inputs of the dual Bethe-Salpeter equation, as `solve_lattice_dbse` of TRIQS's package TPRF takes them.

With SU(2) symmetry the density and the magnetic channel r are two problems of one orbital. With U_r = ±U, and the
vertices Γ↑↑ ± Γ↑↓ in the channel t at the opposite frequencies,

    F = -Γ_r / β²        L = (1 + (K1_r + K2_r) / U_r) / β        χ = -K1_r / U²
"""

import math
from collections.abc import Callable

import h5py
import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.files.dense import require_disk_space
from jaxqtt.files.storage import PathLike, new_hdf5, require_writable
from jaxqtt.files.triqs.new_functions import fill, new_function, on_meshes, require_mesh_sizes, typed_group
from jaxqtt.files.triqs.writing import best_propagator
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.progress import activity
from jaxqtt.spectra.causal_fit import FREQUENCIES
from jaxqtt.spectra.operators import SPINS
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import asymptotic, self_energy, vertex
from jaxqtt.vertices.two_particle import mesh

# The sign of Γ↑↓ in each channel.
_CHANNELS = {"density": 1, "magnetic": -1}
# Below this U, relative to T, dividing by it would leave only rounding errors.
_WEAKEST = 1e-6


def _write_one_particle(file: h5py.File, psfs: PSFs, count: int) -> None:
    beta = float(psfs.beta)
    sigma = self_energy(psfs, Matsubara(1))(mesh(count) * math.pi / beta)
    for name, values in (("Sigma_w", np.asarray(sigma)), ("G_w", best_propagator(psfs, count))):
        fill(new_function(file, name, beta, [count], 2), values)
    file.update({name: float(value) for name, value in psfs.parameters.items() if name in ("U", "level", "beta")})


def _write_asymptotics(groups: dict[str, h5py.Group], psfs: PSFs, U: float, sizes: tuple[int, int]) -> None:
    beta, formalism = float(psfs.beta), Matsubara((max(sizes) - 1).bit_length())
    omega, nu = (-mesh(size) * math.pi / beta for size in sizes)
    k1 = [np.asarray(asymptotic(psfs, formalism, part="k1t", spin=spin)(omega)) for spin in SPINS]
    k2 = [np.asarray(asymptotic(psfs, formalism, part="k2t", spin=spin)(omega[:, None], nu)) for spin in SPINS]
    for name, sign in _CHANNELS.items():
        own_k1, own_k2 = (upup + sign * updown for upup, updown in (k1, k2))
        fill(new_function(groups[name], "chi_imp_w", beta, sizes[:1], 4), -own_k1 / U**2)
        fill(new_function(groups[name], "L_wn", beta, sizes, 4), (1 + (own_k1[:, None] + own_k2) / (sign * U)) / beta)


def save_tprf(
    path: PathLike,
    psfs: PSFs,
    *,
    bosonic: int = 1,
    fermionic: int = 60,
    accuracy: float | None = None,
    overwrite: bool = False,
    monitor: Callable[[float], None] | None = None,
) -> None:
    """Write what TPRF needs for a lattice susceptibility into a new TRIQS archive. The options are as in `save_triqs`.

    It holds `Sigma_w`, `G_w`, `U`, `level` and `beta`, and the groups `magnetic` and `density`. Each of these has the
    arguments `F_wnn`, `L_wn` and `chi_imp_w` of `solve_lattice_dbse`, which then gives χ↑↑ ∓ χ↑↓.
    """
    sizes = require_mesh_sizes(bosonic, fermionic)
    require_disk_space(require_writable(path, overwrite), len(_CHANNELS) * math.prod(sizes))
    formalism = Matsubara((max(sizes) - 1).bit_length())
    vertices = [vertex(psfs, formalism, part="full", channel="t", spin=spin, accuracy=accuracy) for spin in SPINS]
    beta, done = float(psfs.beta), 0
    if psfs.U is None or abs(float(psfs.U)) * beta < _WEAKEST:
        raise InputError("the three-leg vertex and χ are K2 and K1 over U, so U must be known, and must not vanish")
    with new_hdf5(path, overwrite) as file, activity("writing the vertex") as progress:
        _write_one_particle(file, psfs, max(FREQUENCIES, 2 * (bosonic - 1 + fermionic)))
        groups = {name: typed_group(file, name, "Dict") for name in _CHANNELS}
        _write_asymptotics(groups, psfs, float(psfs.U), sizes[:2])
        data = {name: new_function(group, "F_wnn", beta, sizes, 4) for name, group in groups.items()}
        for (place, _, upup), (_, _, updown) in zip(*(on_meshes(own, beta, sizes) for own in vertices)):
            for name, sign in _CHANNELS.items():
                fill(data[name], -(upup + sign * updown) / beta**2, place)
            file.raise_if_failed()
            done += upup.size
            (monitor or progress.advance)(done / math.prod(sizes))
