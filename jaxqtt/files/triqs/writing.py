"""G and the particle-hole G2 of any spectra, laid out as TRIQS's cthyb solver stores them."""

import itertools
import math
from collections.abc import Callable, Sequence

import h5py
import numpy as np
from jaxtyping import Complex

from jaxqtt.files.dense import require_disk_space
from jaxqtt.files.storage import PathLike, new_hdf5, require_writable
from jaxqtt.files.triqs.new_functions import fill, new_function, on_meshes, require_mesh_sizes, typed_group
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.progress import activity
from jaxqtt.spectra.causal_fit import FREQUENCIES
from jaxqtt.spectra.dyson import dyson
from jaxqtt.spectra.operators import SPINS
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import correlator, self_energy, vertex
from jaxqtt.vertices.two_particle import TwoParticle, mesh

BLOCKS = ("up", "dn")


def best_propagator(psfs: PSFs, count: int) -> Complex[np.ndarray, " {count}"]:
    """The NRG's own G is that of a discretised bath. Its Σ is far better, so G follows from that and the true bath."""
    nu, formalism = mesh(count) * math.pi / psfs.beta, Matsubara(1)
    if psfs.settings is None or psfs.bath is None or psfs.level is None:
        return np.asarray(correlator(psfs, formalism)(nu))
    sigma = np.asarray(self_energy(psfs, formalism)(nu))
    return np.asarray(dyson(1j * nu, psfs.level, psfs.bath(1j * nu), sigma))


def _write_propagator(file: h5py.File, relation: TwoParticle) -> None:
    group = typed_group(file, "G_iw", "BlockGf")
    group["block_names"] = np.array(BLOCKS, "S3")
    for block in BLOCKS:
        fill(new_function(group, block, relation.beta, [len(relation.green)], 2), relation.green)


def _new_g2(file: h5py.File, beta: float, sizes: Sequence[int]) -> dict[str, list[h5py.Dataset]]:
    """For `upup` and `updown`, the data of the two blocks that hold it."""
    group = typed_group(file, "G2_iw_ph", "Block2Gf")
    blocks: dict[str, list[h5py.Dataset]] = {spin: [] for spin in SPINS}
    for name in ("block_names1", "block_names2"):
        typed_group(group, name, "List").update({str(position): block for position, block in enumerate(BLOCKS)})
    for first, second in itertools.product(BLOCKS, repeat=2):
        blocks["upup" if first == second else "updown"].append(new_function(group, f"{first}_{second}", beta, sizes, 4))
    return blocks


def save_triqs(
    path: PathLike,
    psfs: PSFs,
    *,
    bosonic: int = 5,
    fermionic: int = 30,
    accuracy: float | None = None,
    overwrite: bool = False,
    monitor: Callable[[float], None] | None = None,
) -> None:
    """Write `G_iw` and `G2_iw_ph` of these spectra into a new TRIQS archive, with the blocks `up` and `dn`.

    `bosonic` and `fermionic` are the numbers of points of G2's meshes, both signs counted: an odd and an even one.
    `accuracy` is that of `vertex`. G2 is streamed in bounded memory, and `monitor` is called with the fraction done.

        save_triqs("g2.h5", psfs, bosonic=5, fermionic=30)
    """
    sizes = require_mesh_sizes(bosonic, fermionic)
    require_disk_space(require_writable(path, overwrite), len(BLOCKS) ** 2 * math.prod(sizes))
    formalism = Matsubara((max(sizes) - 1).bit_length())
    vertices = {spin: vertex(psfs, formalism, part="full", channel="t", spin=spin, accuracy=accuracy) for spin in SPINS}
    relation = TwoParticle(float(psfs.beta), best_propagator(psfs, max(FREQUENCIES, bosonic - 1 + fermionic)))
    with new_hdf5(path, overwrite) as file, activity("writing G2") as progress:
        _write_propagator(file, relation)
        done = 0
        for spin, blocks in _new_g2(file, relation.beta, sizes).items():
            for place, frequencies, values in on_meshes(vertices.pop(spin), relation.beta, sizes):
                g2 = relation.g2_from(values, spin, *frequencies)
                for data in blocks:
                    fill(data, g2, place)
                file.raise_if_failed()
                done += g2.size
                (monitor or progress.advance)(done / (len(SPINS) * math.prod(sizes)))
