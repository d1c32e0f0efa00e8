"""Ladder DΓA, repeated on a coarser mesh and a smaller box for its errors."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError, MemoryShortage, require_integer
from jaxqtt.lattice.consistency import require_own_bath
from jaxqtt.lattice.geometry import Geometry
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.ladder.peak import correlation_length
from jaxqtt.lattice.ladder.result import WORRYING_LENGTH_ERROR, LadderDGA, LadderReport
from jaxqtt.lattice.ladder.summation import Summation, Sums
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.diagnosis import WORRYING_ERROR
from jaxqtt.lattice.response.impurity_vertex import MAX_BOX, ImpurityVertex, require_impurity
from jaxqtt.lattice.response.solver import MeshSizes, default_mesh, given_mesh
from jaxqtt.lattice.series import FourierSeries
from jaxqtt.lattice.steps import Steps
from jaxqtt.spectra.psfs import PSFs

# The default mesh has at least this many points, by dimension: the peak of χ needs more than G does.
_COARSEST = {1: 256, 2: 64, 3: 16}
_COARSER_SHARE, _MOST_REFINEMENTS = 0.7, 4
# Errors are measured at so many frequencies, which are nodes of every box.
_COMPARED, SMALLEST_BOX = 4, 16


def ladder_mesh(lattice: Lattice, impurity: ImpurityVertex) -> Mesh:
    return default_mesh(lattice, impurity, _COARSEST[lattice.dimension])


def require_repulsion(U: float) -> None:
    if U < 0:
        raise InputError(f"ladder DΓA corrects the magnetic channel, which needs U >= 0; got U = {U:g}")


class _Changes(NamedTuple):
    """The relative differences of two runs: of Σ at the lowest frequencies, of the peak of χ, and of ξ."""

    self_energy: float
    susceptibility: float
    correlation_length: float

    @classmethod
    def between(cls, fine: Sums, coarse: Sums, hartree: float, geometry: Geometry) -> "_Changes":
        lowest, rough = fine.self_energy[:_COMPARED], coarse.self_energy[:_COMPARED]
        axes = [2 * math.pi * np.arange(size) / size for size in rough.shape[1:]]
        resampled = np.stack([FourierSeries(row).on_grid(axes) for row in lowest])
        of_sigma = float(np.abs(resampled - rough).max() / (np.abs(lowest - hartree).max() or 1.0))
        if not fine.peak.is_resolved(fine.gap):
            # An ordered magnet has neither a finite χ nor a finite ξ.
            return cls(of_sigma, 0.0, 0.0)
        length, rough_length = (correlation_length(geometry, own.peak.curvature, own.gap) for own in (fine, coarse))
        return cls(of_sigma, abs(fine.gap / coarse.gap - 1), abs(rough_length / length - 1))

    @property
    def are_small(self) -> bool:
        return self.self_energy <= WORRYING_ERROR and self.correlation_length <= WORRYING_LENGTH_ERROR


def solve(impurity: ImpurityVertex, mesh: Mesh, steps: Steps, refines: bool = False, finite: bool = False) -> LadderDGA:
    """It does not warn. If it `refines`, the mesh grows until Σ and ξ stand still."""
    resolution, coarse, geometry = impurity.resolution, mesh.scaled(_COARSER_SHARE), Geometry.of(mesh.lattice)
    changes = partial(_Changes.between, hartree=impurity.hartree, geometry=geometry)
    summation = partial(Summation, impurity, finite=finite)
    sums = summation(mesh, resolution)("ladders", steps)
    on_coarse = summation(coarse, resolution)("ladders on a coarser mesh", steps)
    in_small = summation(coarse, resolution.coarser())("ladders in a smaller box", steps)
    of_box, of_mesh = changes(on_coarse, in_small), changes(sums, on_coarse)
    for _ in range(_MOST_REFINEMENTS if refines else 0):
        if of_mesh.are_small:
            break
        try:
            finer = summation(mesh.scaled(1 / _COARSER_SHARE), resolution)
        except MemoryShortage:
            break
        mesh, on_coarse = mesh.scaled(1 / _COARSER_SHARE), sums
        sums = finer("ladders on a finer mesh", steps, f" of {mesh}")
        of_mesh = changes(sums, on_coarse)
    report = LadderReport(
        leading_q=tuple(sums.peak.momentum.tolist()),
        dmft_stable=not sums.has_crossed["magnetic"] and sums.peak.least > 0,
        is_ordered=not sums.peak.is_resolved(sums.gap),
        box_error=of_box.self_energy,
        mesh_error=of_mesh.self_energy,
        susceptibility_error=of_box.susceptibility + of_mesh.susceptibility,
        correlation_length_error=of_box.correlation_length + of_mesh.correlation_length,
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
    psfs: PSFs,
    lattice: Lattice,
    *,
    mesh: MeshSizes = None,
    box: int | None = None,
    accuracy: float | None = None,
    foreign_bath: bool = False,
    finite: bool = False,
) -> LadderDGA:
    """Σ(k, ν) and the corrected χ of ladder DΓA, from the spectra of a DMFT solution and its lattice.

    λ is added to the magnetic 1/χ, so that the sum of both channels over all q and ω is the impurity's. That also works
    below the Néel temperature of DMFT. The options are those of `lattice_susceptibility`. The mesh has to resolve G,
    and not the peak of χ. By default it grows until Σ is good to 1 % and ξ to 5 %. With `finite`, sums over q
    run over the mesh alone, as on a lattice of that many sites.

        ladder = ladder_dga(solution.psfs(), Lattice.square(), mesh=48)
        ladder.self_energy((np.pi, 0), np.pi / solution.beta)
    """
    if is_traced(lattice):
        raise InputError("ladder DΓA has no derivative; call it outside jit, vmap and grad")
    momenta, box = given_mesh(lattice, mesh), box if box is None else require_integer("box", box, SMALLEST_BOX, MAX_BOX)
    require_repulsion(float(require_impurity(psfs).U or 0))
    if not foreign_bath:
        require_own_bath(psfs, lattice, momenta)
    impurity = ImpurityVertex(psfs, box, accuracy)
    result = solve(impurity, momenta or ladder_mesh(lattice, impurity), Steps(), momenta is None and not finite, finite)
    result.warn()
    return result
