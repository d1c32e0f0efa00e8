"""Ladder DΓA, repeated on a coarser mesh and a smaller box for its errors."""

import math

import numpy as np
from jaxtyping import Complex

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError, require_integer
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.ladder.result import LadderDGA, LadderReport
from jaxqtt.lattice.ladder.summation import Summation
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.impurity_vertex import MAX_BOX, ImpurityVertex, require_impurity
from jaxqtt.lattice.response.solver import MeshSizes, default_mesh, given_mesh
from jaxqtt.lattice.steps import Steps
from jaxqtt.spectra.psfs import PSFs

# The default mesh has at least this many points, by dimension: the peak of χ needs more than G does.
_COARSEST = {1: 256, 2: 64, 3: 16}
_COARSER_SHARE = 0.7
# Errors are measured at so many frequencies, which are nodes of every box.
_COMPARED, SMALLEST_BOX = 4, 16


def ladder_mesh(lattice: Lattice, impurity: ImpurityVertex) -> Mesh:
    return default_mesh(lattice, impurity, _COARSEST[lattice.dimension])


def require_repulsion(U: float) -> None:
    if U < 0:
        raise InputError(f"ladder DΓA corrects the magnetic channel, which needs U >= 0; got U = {U:g}")


def _coarser(mesh: Mesh) -> Mesh:
    """It keeps the halves of the zone, and on the triangular lattice the thirds, where the peak of χ may lie."""
    unit = 6 if mesh.lattice.name == "triangular" else 2
    sizes = [max(unit * round(_COARSER_SHARE * size / unit), 1) for size in mesh.shape]
    return Mesh(mesh.lattice, tuple(own if own < size else math.ceil(size / 2) for own, size in zip(sizes, mesh.shape)))


def _resampled(values: Complex[np.ndarray, "rows *mesh"], shape: tuple[int, ...]) -> Complex[np.ndarray, "rows *other"]:
    """Their Fourier series, on another mesh."""
    for axis, size in enumerate(shape, start=1):
        distances = np.fft.fftfreq(values.shape[axis]) * values.shape[axis]
        waves = np.exp(2j * math.pi * np.outer(distances, np.arange(size)) / size)
        values = np.moveaxis(np.tensordot(np.fft.fft(values, axis=axis, norm="forward"), waves, (axis, 0)), -1, axis)
    return values


def solve(impurity: ImpurityVertex, mesh: Mesh, steps: Steps) -> LadderDGA:
    """It does not warn."""
    resolution, coarse = impurity.resolution, _coarser(mesh)
    sums = Summation(impurity, mesh, resolution)("ladders", steps)
    on_coarse = Summation(impurity, coarse, resolution)("ladders on a coarser mesh", steps).self_energy[:_COMPARED]
    in_small = Summation(impurity, coarse, resolution.coarser())("ladders in a smaller box", steps).self_energy[
        :_COMPARED
    ]
    lowest = sums.self_energy[:_COMPARED]
    size = np.abs(lowest - impurity.hartree).max() or 1.0
    peak = mesh.distinct[sums.susceptibilities["magnetic"][0].real.ravel()[mesh.distinct].argmax()]
    report = LadderReport(
        leading_q=tuple(mesh.momenta(np.array(peak)).tolist()),
        dmft_stable=not sums.has_crossed["magnetic"],
        box_error=float(np.abs(in_small - on_coarse).max() / size),
        mesh_error=float(np.abs(_resampled(lowest, coarse.shape) - on_coarse).max() / size),
        box=2 * resolution.half_box,
    )
    return LadderDGA(
        momenta=mesh,
        parameters=impurity.parameters,
        lambda_magnetic=sums.shift,
        report=report,
        fermions=sums.fermions,
        bosons=sums.bosons,
        self_energies=sums.self_energy,
        susceptibilities=sums.susceptibilities,
    )


def ladder_dga(
    psfs: PSFs, lattice: Lattice, *, mesh: MeshSizes = None, box: int | None = None, accuracy: float | None = None
) -> LadderDGA:
    """Σ(k, ν) and the corrected χ of ladder DΓA, from the spectra of a DMFT solution and its lattice.

    λ is added to the magnetic 1/χ, so that the sum of both channels over all q and ω is the impurity's. That also works
    below the Néel temperature of DMFT. The options are those of `lattice_susceptibility`. It warns of errors above 1 %.

        ladder = ladder_dga(solution.psfs(), Lattice.square(), mesh=48)
        ladder.self_energy((np.pi, 0), np.pi / solution.beta)
    """
    if is_traced(lattice):
        raise InputError("ladder DΓA has no derivative; call it outside jit, vmap and grad")
    momenta, box = given_mesh(lattice, mesh), box if box is None else require_integer("box", box, SMALLEST_BOX, MAX_BOX)
    require_repulsion(float(require_impurity(psfs).U or 0))
    impurity = ImpurityVertex(psfs, box, accuracy)
    result = solve(impurity, momenta or ladder_mesh(lattice, impurity), Steps())
    result.warn()
    return result
