"""G and the particle-hole G2 of any spectra, laid out as TRIQS's cthyb solver stores them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import h5py
import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.errors import InputError, require_integer
from jaxqtt.files.dense import TABLE_FROM, blocks_of, require_disk_space
from jaxqtt.files.storage import PathLike, new_hdf5, require_writable
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.progress import activity
from jaxqtt.spectra.dyson import dyson
from jaxqtt.spectra.operators import SPINS
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import correlator, self_energy, vertex
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.two_particle import TwoParticle, mesh

BLOCKS = ("up", "dn")
MAX_MESH = 2**20
# As many as cthyb gives G by default.
_FREQUENCIES_OF_G = 2050


def _typed_group(parent: h5py.Group, name: str, scheme: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["Format"] = scheme
    return group


def _write_mesh(parent: h5py.Group, name: str, beta: float, size: int) -> None:
    _typed_group(parent, name, "MeshImFreq").update(
        beta=beta, statistic="B" if size % 2 else "F", size=np.int64(size), positive_freq_only=np.int32(0)
    )


def _new_function(parent: h5py.Group, name: str, beta: float, sizes: Sequence[int]) -> h5py.Dataset:
    """A `Gf` of one orbital on meshes of these sizes. Returns its data, which is still to be filled."""
    group, orbitals = _typed_group(parent, name, "Gf"), (1,) * (len(sizes) + 1)
    if len(sizes) == 1:
        _write_mesh(group, "mesh", beta, sizes[0])
    else:
        product = _typed_group(group, "mesh", "MeshProduct")
        for position, size in enumerate(sizes):
            _write_mesh(product, f"MeshComponent{position}", beta, size)
    chunk = tuple(piece.stop for piece in next(blocks_of(sizes)))
    data = group.create_dataset(
        "data", (*sizes, *orbitals, 2), float, chunks=(*chunk, *orbitals, 2), compression="gzip", compression_opts=1
    )
    data.attrs["__complex__"] = "1"
    return data


def _as_pairs(values: Complex[np.ndarray, "..."]) -> Float[np.ndarray, "... 2"]:
    orbitals = (1,) * (values.ndim + 1)
    return np.stack([values.real, values.imag], axis=-1).reshape(*values.shape, *orbitals, 2)


def _propagator(psfs: PSFs, count: int) -> Complex[np.ndarray, " {count}"]:
    """The NRG's own G is that of a discretised bath. Its Σ is far better, so G follows from that and the true bath."""
    nu, formalism = mesh(count) * math.pi / psfs.beta, Matsubara(1)
    if psfs.settings is None or psfs.bath is None or psfs.level is None:
        return np.asarray(correlator(psfs, formalism)(nu))
    sigma = np.asarray(self_energy(psfs, formalism, estimator="symmetric")(nu))
    return np.asarray(dyson(1j * nu, psfs.level, psfs.bath(1j * nu), sigma))


def _write_propagator(file: h5py.File, relation: TwoParticle) -> None:
    group = _typed_group(file, "G_iw", "BlockGf")
    group["block_names"] = np.array(BLOCKS, "S3")
    for block in BLOCKS:
        _new_function(group, block, relation.beta, [len(relation.green)])[...] = _as_pairs(relation.green)


def _new_g2(file: h5py.File, beta: float, sizes: Sequence[int]) -> dict[str, list[h5py.Dataset]]:
    """For `upup` and `updown`, the data of the two blocks that hold it."""
    group = _typed_group(file, "G2_iw_ph", "Block2Gf")
    blocks: dict[str, list[h5py.Dataset]] = {spin: [] for spin in SPINS}
    for name in ("block_names1", "block_names2"):
        _typed_group(group, name, "List").update({str(position): block for position, block in enumerate(BLOCKS)})
    for first, second in itertools.product(BLOCKS, repeat=2):
        blocks["upup" if first == second else "updown"].append(_new_function(group, f"{first}_{second}", beta, sizes))
    return blocks


def _g2_in_pieces(
    gamma: FrequencyFunction, relation: TwoParticle, sizes: Sequence[int]
) -> Iterator[tuple[tuple[slice, ...], Complex[np.ndarray, "_omega _nu _nu_prime"]]]:
    gamma = gamma.tabulated() if math.prod(sizes) > TABLE_FROM else gamma
    for place in blocks_of(sizes):
        frequencies = np.ix_(*(mesh(size)[piece] for size, piece in zip(sizes, place)))
        values = np.asarray(gamma(*(-own * math.pi / relation.beta for own in frequencies)))
        if not np.isfinite(values).all():
            raise InputError("the vertex is not finite on this mesh; check the spectra")
        yield place, relation.g2_from(values, str(gamma.description.spin), *frequencies)


def require_mesh_sizes(bosonic: int, fermionic: int) -> tuple[int, int, int]:
    bosonic = require_integer("bosonic", bosonic, 1, MAX_MESH)
    fermionic = require_integer("fermionic", fermionic, 2, MAX_MESH)
    if not bosonic % 2 or fermionic % 2:
        raise InputError(
            f"bosonic and fermionic count all points of the meshes, so the first is odd and the second even; got "
            f"{bosonic} and {fermionic}. For n_iw = n in TRIQS they are 2n - 1 and 2n"
        )
    return bosonic, fermionic, fermionic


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
    relation = TwoParticle(float(psfs.beta), _propagator(psfs, max(_FREQUENCIES_OF_G, bosonic - 1 + fermionic)))
    with new_hdf5(path, overwrite) as file, activity("writing G2") as progress:
        _write_propagator(file, relation)
        done = 0
        for spin, blocks in _new_g2(file, relation.beta, sizes).items():
            for place, g2 in _g2_in_pieces(vertices.pop(spin), relation, sizes):
                for data in blocks:
                    data[place] = _as_pairs(g2)
                file.raise_if_failed()
                done += g2.size
                (monitor or progress.advance)(done / (len(SPINS) * math.prod(sizes)))
