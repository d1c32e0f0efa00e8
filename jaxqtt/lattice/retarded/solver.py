"""From the spectra of an impurity and a lattice to the checked susceptibility at real frequencies."""

import dataclasses
import math

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError, require_choice
from jaxqtt.lattice.consistency import require_own_bath
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.mesh import Mesh, sizes_for_width
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex, require_impurity
from jaxqtt.lattice.response.solver import MeshSizes, given_mesh
from jaxqtt.lattice.retarded.check import Check
from jaxqtt.lattice.retarded.equation import FINEST_HAT, RealEquation
from jaxqtt.lattice.retarded.lines import Lines
from jaxqtt.lattice.retarded.result import RetardedSusceptibility
from jaxqtt.lattice.retarded.settings import RealSettings
from jaxqtt.lattice.steps import Steps
from jaxqtt.spectra.psfs import PSFs

# Of the default mesh. A sum over it costs little, but each momentum needs one.
_MOST_MOMENTA, _COARSEST = 2**22, 64


def _default_mesh(lattice: Lattice, width: float) -> Mesh:
    while math.prod(sizes := sizes_for_width(lattice, width, _COARSEST)) > _MOST_MOMENTA:
        width *= 2
    return Mesh.of(lattice, sizes)


def solve(
    psfs: PSFs,
    lattice: Lattice,
    channel: str,
    mesh: Mesh | None,
    settings: RealSettings,
    steps: Steps,
    reach: float = 0.0,
) -> RetardedSusceptibility:
    """It does not warn. A default box holds the frequencies up to `reach`."""
    impurity = ImpurityVertex(psfs, None, None)
    has_default_order = settings.order is None
    settings = settings.completed(psfs, channel, impurity.energy, reach)
    if mesh is None:
        width = Lines(psfs, settings.formalism).width_at_fermi_level
        mesh = _default_mesh(lattice, max(width, FINEST_HAT / impurity.beta))
    equation = RealEquation(psfs, channel, mesh, settings, impurity.energy, impurity.is_free)
    check = Check(mesh, impurity, channel, steps)
    if has_default_order:
        equation = check.with_enough_nodes(equation)
    return RetardedSusceptibility(
        channel=channel,
        momenta=mesh,
        parameters=impurity.parameters,
        settings=dataclasses.replace(equation.settings, resolution=equation.resolution),
        report=check.report(equation),
        equation=equation,
    )


def retarded_susceptibility(
    psfs: PSFs,
    lattice: Lattice,
    channel: str = "magnetic",
    *,
    mesh: MeshSizes = None,
    gamma: float | None = None,
    sigma: float | None = None,
    line_shape: str | None = None,
    correction: float | None = None,
    omega_max: float | None = None,
    resolution: float | None = None,
    order: int | None = None,
    accuracy: float | None = None,
    conserving: bool = True,
    foreign_bath: bool = False,
) -> RetardedSusceptibility:
    """The "magnetic" or "density" χ(q, ω) at real frequencies, from the Keldysh vertex, with no analytic continuation.

    It is checked against `lattice_susceptibility`, and warns if they differ by more than 10 %. The broadening is that
    of `Keldysh`, and its `line_shape` is "thermal". It is "fermi" beside a given `gamma`, and with `gamma` = T/2 for a
    bath of a few levels. The report also says how well line shapes are known.

    What is not given follows from the model: the `mesh` from the width of the lines, `sigma` from the NRG's shifts, the
    box `omega_max` as four times the impurity's energies, and the `resolution` of the band at the Fermi level from T. A
    panel of frequencies has `order` nodes, and `accuracy` is that of `vertex`. `conserving` enforces the Ward identity
    at q = 0. `foreign_bath` allows spectra whose bath is not that of this lattice.

        chi = retarded_susceptibility(solution.psfs(), Lattice.square(), "magnetic", mesh=160)
        chi((np.pi, 0), [0.0, 0.6]), chi.report.error
    """
    if is_traced(lattice):
        raise InputError("the real-frequency χ has no derivative; call it outside jit, vmap and grad")
    channel, momenta = require_choice("channel", channel, SPIN_CHANNELS), given_mesh(lattice, mesh)
    settings = RealSettings(gamma, sigma, line_shape, omega_max, resolution, order, accuracy, conserving, correction)
    require_impurity(psfs)
    if not foreign_bath:
        require_own_bath(psfs, lattice, momenta)
    result = solve(psfs, lattice, channel, momenta, settings, Steps())
    result.warn()
    return result
