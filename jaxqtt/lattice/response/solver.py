"""From the spectra of an impurity and a lattice to the susceptibility."""

from collections.abc import Sequence

import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.defaults import RESPONSE_TOL
from jaxqtt.errors import InputError, require_choice, require_integer, require_memory, require_tolerance
from jaxqtt.lattice.consistency import require_own_bath
from jaxqtt.lattice.hoppings import Lattice, require_lattice
from jaxqtt.lattice.mesh import Mesh, sizes_for_width
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.response.diagnosis import WORRYING_ERROR, diagnosed
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex, require_impurity
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.response.scan import MOST_DENSE_POINTS, absorbing, quantics_grid, scan
from jaxqtt.lattice.steps import Step, Steps
from jaxqtt.spectra.psfs import PSFs

MAX_FREQUENCIES = 4096
_COARSEST, _MOST_REFINED_MOMENTA = 32, 2**21

MeshSizes = int | Sequence[int] | None


def given_mesh(lattice: Lattice, mesh: MeshSizes) -> Mesh | None:
    """Checked, before any work on the impurity."""
    require_lattice(lattice).require_momenta()
    if mesh is None and is_traced(lattice):
        raise InputError("traced hoppings cannot choose a mesh; give mesh")
    return None if mesh is None else Mesh.of(lattice, mesh)


def default_mesh(lattice: Lattice, impurity: ImpurityVertex, coarsest: int = _COARSEST) -> Mesh:
    return Mesh.of(lattice, sizes_for_width(lattice, float(impurity.lines(np.zeros(1, int)).imag[0]), coarsest))


def require_room(mesh: Mesh, frequencies: int) -> None:
    """For χ at so many frequencies. Trains take next to none."""
    is_dense = quantics_grid(mesh) is None or mesh.size <= MOST_DENSE_POINTS
    size = is_dense * frequencies * mesh.size * (8 if mesh.lattice.is_real else 16)
    require_memory(
        f"χ on {mesh} momenta at {frequencies} frequencies", size, "take fewer, or a power of two of momenta"
    )


def solve(
    impurity: ImpurityVertex,
    channel: str,
    mesh: Mesh,
    frequencies: int,
    tol: float,
    steps: Steps,
    refines: bool = False,
) -> LatticeSusceptibility:
    """It does not warn. If it `refines`, the mesh is doubled until χ stands still. A default box is, once."""

    def scanned(boson: int) -> Step:
        return scan(impurity.rung(channel, boson)[0], mesh, is_static=not boson, tol=tol)

    scans, report, variant = [], None, ""
    while not is_traced(mesh.lattice):
        require_room(mesh, frequencies)
        report = diagnosed(impurity, channel, mesh, steps.each("susceptibility", scanned, [0], variant)[0])
        if refines and report.mesh_error > WORRYING_ERROR and mesh.scaled(2).size <= _MOST_REFINED_MOMENTA:
            mesh = mesh.scaled(2)
        elif impurity.has_default_box and report.box_error > WORRYING_ERROR:
            impurity = impurity.finer()
        else:
            scans = steps.each("susceptibility", scanned, range(frequencies), variant)
            break
        variant = f" on {mesh} in {impurity.resolution.half_box}"
    return LatticeSusceptibility(
        channel=channel,
        momenta=mesh,
        parameters=impurity.parameters,
        report=report,
        stored=tuple(absorbing(own["values"]) for own in scans),
        local=tuple(float(own["local"]) for own in scans),
        impurity=impurity,
    )


def lattice_susceptibility(
    psfs: PSFs,
    lattice: Lattice,
    channel: str = "magnetic",
    *,
    mesh: MeshSizes = None,
    frequencies: int = 1,
    box: int | None = None,
    tol: float = RESPONSE_TOL,
    accuracy: float | None = None,
    foreign_bath: bool = False,
) -> LatticeSusceptibility:
    """χ(q, ω) = χ↑↑ ∓ χ↑↓ of the "magnetic" or the "density" channel, by the dual Bethe-Salpeter equation.

    The spectra need their bath, and their level sets μ. A bath that is not this lattice's is refused, unless
    `foreign_bath` is set. `mesh` is the number of momenta per direction; by default it follows from T, and is doubled
    until χ is good to 1 %. The first `frequencies` bosonic ones are solved on the whole mesh and stored, and all else
    when it is asked for. A power of two of more than 65536 momenta gives trains, to `tol`. `box` is the number of
    fermionic frequencies, by default up to 16 times the impurity's energies, and `accuracy` is that of `vertex`.

    It warns of an instability, and of errors above 1 %. With traced hoppings it solves only what is asked for, and is
    differentiable in them, at a fixed impurity.

        chi = lattice_susceptibility(solution.psfs(), Lattice.square(), "magnetic", mesh=64)
        chi((np.pi, np.pi), 0.0)
    """
    channel, tol = require_choice("channel", channel, SPIN_CHANNELS), require_tolerance("tol", tol)
    frequencies, momenta = require_integer("frequencies", frequencies, 1, MAX_FREQUENCIES), given_mesh(lattice, mesh)
    require_impurity(psfs)
    if not foreign_bath:
        require_own_bath(psfs, lattice, momenta)
    impurity = ImpurityVertex(psfs, box, accuracy)
    first = momenta or default_mesh(lattice, impurity)
    result = solve(impurity, channel, first, frequencies, tol, Steps(), refines=momenta is None)
    result.warn()
    return result
