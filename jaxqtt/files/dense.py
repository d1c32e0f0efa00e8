"""Dense values on whole grids, slices or nonlinear grids, streamed into HDF5."""

import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import h5py
import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import RealsLike
from jaxqtt.compression.request import require_function
from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_memory
from jaxqtt.files.storage import PathLike, plain, read_array, read_hdf5, reading, require_writable, write_hdf5
from jaxqtt.progress import activity
from jaxqtt.vertices.function import FrequencyFunction

FORMAT = "jaxqtt-dense"
VERSION = 1
# From this many points on, one table for all of them is built first. Below, the function weighs it against the sum.
TABLE_FROM = 2**17
LAYOUTS = ("jaxqtt", "tci4keldysh")
_POINTS_AT_ONCE = 2**18
FrequencyAxis: TypeAlias = Float[np.ndarray, " _frequencies"]
# For each variable: None for the function's own grid, a number for a slice, or any vector.
AxesLike: TypeAlias = Sequence[RealsLike | None]


def read_frequency_grid(path: PathLike, count: int = 3) -> list[FrequencyAxis]:
    """The vectors `om1`, `om2`, .. of an HDF5 file."""
    with reading(path), h5py.File(path, "r") as file:
        names = [f"om{variable + 1}" for variable in range(count)]
        if missing := [name for name in names if name not in file]:
            raise InputError(f"a frequency grid needs the vectors {', '.join(names)}; {missing[0]} is missing")
        axes = [np.atleast_1d(read_array(file[name]).squeeze()) for name in names]
        if any(
            axis.ndim != 1 or not axis.size or axis.dtype.kind not in "iuf" or not np.isfinite(axis).all()
            for axis in axes
        ):
            raise InputError(f"{', '.join(names)} must be vectors of finite real numbers")
        return axes


def extent(axes: Sequence[FrequencyAxis]) -> float:
    """The half-width of a box that holds a frequency grid."""
    return max(float(np.abs(axis).max()) for axis in axes) or 1.0


def blocks_of(shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Contiguous pieces of an array, none larger than `_POINTS_AT_ONCE`."""
    steps = [max(1, _POINTS_AT_ONCE // math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    for corner in np.ndindex(*(-(-size // step) for size, step in zip(shape, steps))):
        yield tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in zip(corner, steps, shape))


def _sizes(function: FrequencyFunction, frequencies: AxesLike, symmetric: bool) -> list[int]:
    """The length of each axis. A `symmetric` bosonic one includes its upper end."""
    if len(frequencies) != function.ndim:
        raise InputError(
            f"frequencies needs one entry for each of the {function.ndim} variables; got {len(frequencies)}"
        )
    for given in frequencies:
        if given is not None and (np.ndim(given) > 1 or not np.size(given)):
            raise InputError(f"each entry of frequencies is None, a number or a vector; got shape {np.shape(given)}")
    own = [
        size + (symmetric and not fermionic and size > 1) for size, fermionic in zip(function.shape, function.fermionic)
    ]
    return [size if given is None else np.size(given) for size, given in zip(own, frequencies)]


def require_disk_space(path: Path, values: float) -> None:
    needed, free = 16 * values, shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{path} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB of disk are free; "
            "take a slice or fewer bits"
        )


def save_dense(
    path: PathLike,
    function: FrequencyFunction,
    frequencies: AxesLike | None = None,
    *,
    layout: str = "jaxqtt",
    overwrite: bool = False,
    monitor: Callable[[float], None] | None = None,
) -> tuple[int, ...]:
    """Write a function's values on a product grid, in bounded memory, and return the shape written.

    `frequencies` has one entry per variable: None for the function's own grid, a number for a slice, or any vector.
    `layout="tci4keldysh"` writes that code's names and axis order, with the upper end of the bosonic axis included.
    `monitor` is called with the fraction done.
    """
    return write_dense(path, function, frequencies, DenseForm(layout), overwrite, monitor)


class DenseForm(NamedTuple):
    """How values are laid out. The variable `sliced` gets no axis. `parts`, whose sum is the function, are stored
    beside it under their names, with the Keldysh axes at the other end.
    """

    layout: str = "jaxqtt"
    sliced: int | None = None
    parts: Mapping[str, FrequencyFunction] | None = None


def _axes(function: FrequencyFunction, frequencies: AxesLike, sizes: Sequence[int]) -> list[FrequencyAxis]:
    require_memory("the frequency axes", 32 * sum(sizes), "take fewer bits")
    axes = [
        (np.arange(size) - own_size // 2 + fermionic / 2) * function.formalism.step
        if given is None
        else np.atleast_1d(given)
        for size, own_size, fermionic, given in zip(sizes, function.shape, function.fermionic, frequencies)
    ]
    # Frequencies that the function does not have are refused before anything is written.
    for variable, axis in enumerate(axes):
        function.variables([axis if other == variable else axes[other][0] for other in range(len(axes))])
    return axes


def _components_of(function: FrequencyFunction) -> list[str]:
    return function.components if function.selectors is None else [""]


def _values(
    function: FrequencyFunction, axes: Sequence[FrequencyAxis], order: int
) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...], Complex[np.ndarray, "..."]]]:
    """In pieces: the Keldysh indices, the block of frequencies and its values, all reversed if `order` is -1."""
    sizes = [len(axis) for axis in axes]
    for component in _components_of(function):
        one = function.with_component(component) if component else function
        if math.prod(sizes) > TABLE_FROM:
            one = one.tabulated(reach=extent(axes))
        for block in blocks_of(sizes[::order]):
            values = np.asarray(one(*np.ix_(*(axis[part] for axis, part in zip(axes[::order], block)))[::order]))
            if function.measured is None and not np.isfinite(values).all():
                raise InputError("the function is not finite on this grid; check the spectra and the broadening")
            yield tuple(int(index) - 1 for index in component[::order]), block, values


def _write_heading(file: h5py.File, function: FrequencyFunction, axes: Sequence[FrequencyAxis], foreign: bool) -> None:
    file.attrs["layout"] = "tci4keldysh" if foreign else "jaxqtt"
    file.create_group("parameters").attrs.update(function.parameters)
    for variable, axis in enumerate(axes, start=1):
        file[f"omgrid{variable}" if foreign else f"frequencies_{variable}"] = axis.astype(float)


def write_dense(
    path: PathLike,
    function: FrequencyFunction,
    frequencies: AxesLike | None,
    form: DenseForm,
    overwrite: bool,
    monitor: Callable[[float], None] | None,
) -> tuple[int, ...]:
    """`save_dense`, in any form."""
    foreign = require_choice("layout", form.layout, LAYOUTS) == "tci4keldysh"
    frequencies = [None] * require_function(function).ndim if frequencies is None else frequencies
    sizes, terms = _sizes(function, frequencies, foreign), form.parts or {"": function}
    count = len(_components_of(function)) * math.prod(sizes)
    require_disk_space(require_writable(path, overwrite), count * (1 + len(form.parts or ())))
    axes, keldysh = _axes(function, frequencies, sizes), (2,) * len(_components_of(function)[0])
    # Julia stores arrays with their axes in reverse order.
    order = -1 if foreign else 1
    shown = [position for position, variable in enumerate(range(len(axes))[::order]) if variable != form.sliced]
    shape = tuple(sizes[::order][position] for position in shown)
    name = "values" if not foreign else "V_MF" if function.formalism.name == "matsubara" else "V_KF"
    with write_hdf5(path, overwrite, FORMAT, VERSION) as file, activity("dense values") as progress:
        _write_heading(file, function, axes, foreign)
        total, done = file.create_dataset(name, keldysh + shape, complex), 0
        for number, (part, term) in enumerate(terms.items()):
            own = file.create_dataset(part, shape + keldysh, complex) if part else None
            for indices, block, values in _values(term, axes, order):
                values = values.reshape([values.shape[position] for position in shown])
                place = tuple(block[position] for position in shown)
                total[indices + place] = total[indices + place] + values if number else values
                if own is not None:
                    own[place + indices] = values
                file.raise_if_failed()
                done += values.size
                (monitor or progress.advance)(done / (count * len(terms)))
        return tuple(total.shape)


def describe(path: PathLike) -> Facts:
    """The shape and the parameters of a file from `save_dense`."""
    with read_hdf5(path, FORMAT, VERSION) as file:
        values = next(file[name] for name in ("values", "V_MF", "V_KF") if name in file)
        return {"shape": list(values.shape), **{name: plain(value) for name, value in file["parameters"].attrs.items()}}


def has_parts(path: PathLike) -> bool:
    """Whether a file holds the parts of a vertex beside their sum."""
    with read_hdf5(path, FORMAT, VERSION) as file:
        return "core" in file
