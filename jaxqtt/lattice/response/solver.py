"""From the spectra of an impurity and a lattice to the susceptibility."""

import math
from collections.abc import Sequence

import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.defaults import RESPONSE_TOL
from jaxqtt.errors import InputError, require_choice, require_integer, require_tolerance
from jaxqtt.lattice.hoppings import Lattice, require_lattice
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.response.diagnosis import diagnosed
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex, require_impurity
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.response.scan import scan
from jaxqtt.lattice.steps import Step, Steps
from jaxqtt.spectra.psfs import PSFs

MAX_FREQUENCIES = 4096
# The default mesh spans this many decay lengths of G at the lowest frequency.
_DECAY_LENGTHS, _COARSEST = 6.0, 32

MeshSizes = int | Sequence[int] | None


def given_mesh(lattice: Lattice, mesh: MeshSizes) -> Mesh | None:
    """Checked, before any work on the impurity."""
    require_lattice(lattice).require_momenta()
    if mesh is None and is_traced(lattice):
        raise InputError("traced hoppings cannot choose a mesh; give mesh")
    return None if mesh is None else Mesh.of(lattice, mesh)


def default_mesh(lattice: Lattice, impurity: ImpurityVertex, coarsest: int = _COARSEST) -> Mesh:
    return Mesh.of(lattice, sizes_for_width(lattice, float(impurity.lines(np.zeros(1, int)).imag[0]), coarsest))


def sizes_for_width(lattice: Lattice, width: float, coarsest: int) -> list[int]:
    """Of a mesh for lines of this width. Powers of two; on the triangular lattice three halves of that, to hold the
    point K.
    """
    velocities = lattice.velocities
    lengths = _DECAY_LENGTHS * velocities / width
    least = np.where(velocities > 0.2 * velocities.max(), coarsest, 4)
    sizes = [2 ** math.ceil(math.log2(own)) for own in np.maximum(lengths, least)]
    return [3 * size // 2 if lattice.name == "triangular" else size for size in sizes]


def solve(
    impurity: ImpurityVertex, channel: str, mesh: Mesh, frequencies: int, tol: float, steps: Steps
) -> LatticeSusceptibility:
    """It does not warn."""

    def scanned(boson: int) -> Step:
        return scan(impurity.rung(channel, boson)[0], mesh, is_static=not boson, tol=tol)

    scans = [] if is_traced(mesh.lattice) else steps.each("susceptibility", scanned, range(frequencies))
    return LatticeSusceptibility(
        channel=channel,
        momenta=mesh,
        parameters=impurity.parameters,
        report=diagnosed(impurity, channel, mesh, scans[0]) if scans else None,
        stored=tuple(own["values"] for own in scans),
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
) -> LatticeSusceptibility:
    """χ(q, ω) = χ↑↑ ∓ χ↑↓ of the "magnetic" or the "density" channel, by the dual Bethe-Salpeter equation.

    The spectra need their bath, and their level sets μ. `mesh` is the number of momenta per direction, and by default
    follows from T. The first `frequencies` bosonic ones are solved on the whole mesh and stored, and others when they
    are asked for. A power of two of more than 65536 momenta gives trains, to `tol`. `box` is the number of fermionic
    frequencies, by default up to 16 times the impurity's energies, and `accuracy` is that of `vertex`.

    It warns of an instability, and of errors above 1 %. With traced hoppings it solves only what is asked for, and is
    differentiable in them, at a fixed impurity.

        chi = lattice_susceptibility(solution.psfs(), Lattice.square(), "magnetic", mesh=64)
        chi((np.pi, np.pi), 0.0)
    """
    channel, tol = require_choice("channel", channel, SPIN_CHANNELS), require_tolerance("tol", tol)
    frequencies, momenta = require_integer("frequencies", frequencies, 1, MAX_FREQUENCIES), given_mesh(lattice, mesh)
    impurity = ImpurityVertex(require_impurity(psfs), box, accuracy)
    result = solve(impurity, channel, momenta or default_mesh(lattice, impurity), frequencies, tol, Steps())
    result.warn()
    return result
