"""Whether the bath of an impurity is that of a lattice. With another lattice its vertex gives no χ of DMFT."""

import math

import numpy as np
from jaxtyping import Complex

from jaxqtt.arrays import is_traced
from jaxqtt.devices import outside_any_trace
from jaxqtt.errors import InputError
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.mesh import Mesh, sizes_for_width
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import self_energy

# The relative differences of the local G, and of Δ, from which a bath is another lattice's. Light spectra of the right
# one stay below a fifth of these. G is blind in a Mott insulator, where Σ outweighs any Δ.
_FOREIGN_PROPAGATOR, _FOREIGN_HYBRIDISATION = 0.02, 0.1
_MULTIPLES_OF_PI_T = (1, 3, 7, 15, 31)
_COARSEST, _MOST_MOMENTA = 32, 2**22


def require_own_bath(psfs: PSFs, lattice: Lattice, mesh: Mesh | None) -> None:
    """The bath may be that of the whole zone, or of the given `mesh`. Traced hoppings cannot be compared."""
    if is_traced(lattice):
        return
    assert psfs.bath is not None
    nu = math.pi / float(psfs.beta) * np.array(_MULTIPLES_OF_PI_T)
    with outside_any_trace():
        lines = 1j * nu - psfs.level - np.asarray(self_energy(psfs, Matsubara(1))(nu))
    bath, sizes = psfs.bath(1j * nu), sizes_for_width(lattice, float(lines.imag.min()), _COARSEST)

    def differences(local: Complex[np.ndarray, " nu"]) -> tuple[float, float]:
        hybridisation = lines - 1 / local
        distance = np.abs(hybridisation - bath)
        return float((distance / np.abs(lines - bath)).max()), float(distance.max() / np.abs(hybridisation).max())

    def on_mesh(momenta: Mesh) -> Complex[np.ndarray, " nu"]:
        energies = np.asarray(momenta.energies())
        return np.array([np.mean(1 / (line - energies)) for line in lines])

    is_cold = math.prod(sizes) > _MOST_MOMENTA
    of_green, of_bath = differences(lattice.band(lines) if is_cold else on_mesh(Mesh.of(lattice, sizes)))
    found = [(of_green, of_bath)]
    if mesh is not None and mesh.size < math.prod(sizes):
        found.append(differences(on_mesh(mesh)))
    if not any(green <= _FOREIGN_PROPAGATOR and delta <= _FOREIGN_HYBRIDISATION for green, delta in found):
        raise InputError(
            f"the bath of these spectra is not that of this lattice ({lattice}): their Δ differ by {of_bath:.0%}, and "
            f"their local G by {of_green:.1%}. Solve DMFT on this lattice, or say foreign_bath if you mean it"
        )
