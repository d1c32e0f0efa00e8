"""An impurity from the results of w2dynamics."""

import re

import h5py
import numpy as np

from jaxqtt.errors import InputError, require_positive, require_real
from jaxqtt.files.storage import member, plain, read_array
from jaxqtt.files.triqs.hybridisation import OPTION
from jaxqtt.spectra.causal_fit import OnMatsubara
from jaxqtt.spectra.impurity import Impurity, matsubara_impurity, mean_of_spins

# By the kind of Hamiltonian. The others read a matrix from a file of their own.
_KEY_OF_U = {"density": "udd", "kanamori": "udd", "coulomb": "f0"}


def is_w2dynamics(file: h5py.File) -> bool:
    return ".axes" in file and ".config" in file


def _impurity_group(file: h5py.File, group: str | None) -> h5py.Group:
    """`group` may name an iteration, or an atom in it. By default it is the last iteration that has a hybridisation."""
    iterations = [name for name in file if re.fullmatch(r"(dmft|stat)-(\d+|last)", name)]
    for name in [group] if group else sorted(iterations, key=lambda own: (own[5:].isalpha(), len(own), own[5:]))[::-1]:
        place = member(file, re.sub(r"/fiw(/value)?/?$", "", name))
        atoms = [place] if "fiw" in place else [member(place, own) for own in place if own.startswith("ineq-")]
        if len(found := [own for own in atoms if "fiw" in own]) > 1:
            raise InputError(
                f"there are several atoms: {', '.join(own.name for own in found)}; choose one with {OPTION}"
            )
        if found:
            return found[0]
    raise InputError(f"{group or 'the file'} holds no hybridisation fiw of w2dynamics")


def _with_interaction(impurity: Impurity, settings: h5py.AttributeManager, atom: str) -> Impurity:
    """`udd` is always written, also by runs that take U from elsewhere."""
    for key in ("general.uw", "general.uw_mat", f"{atom}.phonon", f"{atom}.screening"):
        if plain(settings.get(key, 0)):
            raise InputError(f"{key} is set, so the interaction depends on frequency; only a static U is supported")
    kind = str(plain(settings.get(f"{atom}.hamiltonian", "Density")))
    if kind.lower() not in _KEY_OF_U:
        return impurity.noting(f"U is not in the file, since its Hamiltonian is {kind}")
    if (key := f"{atom}.{_KEY_OF_U[kind.lower()]}") not in settings:
        return impurity
    return impurity.with_stored("U", require_real(key, plain(settings[key])), f"{key} of .config")


def read_w2dynamics(file: h5py.File, group: str | None, tol: float | None, whole: bool) -> Impurity:
    """Only if it is to be `whole` does it look for U."""
    atom, settings = _impurity_group(file, group), member(file, ".config").attrs
    name, nu, stored = (
        atom.name.lstrip("/"),
        read_array(member(file, ".axes/iw")),
        read_array(member(atom, "fiw/value")),
    )
    if stored.shape != (1, 2, len(nu)):
        raise InputError(f"{name}/fiw has the shape {stored.shape}; expected one orbital, two spins and {len(nu)} ν")
    # It stores Δ(-iν).
    values = mean_of_spins(f"{name}/fiw", list(stored[0].conj()), tol, "raise tol")
    impurity = matsubara_impurity(OnMatsubara(nu, values), tol, is_weiss_field=False).noting(
        f"the bath from {name}/fiw"
    )
    if "general.beta" in settings:
        impurity = impurity.with_stored("beta", require_positive("beta", plain(settings["general.beta"])), ".config")
    number = re.search(r"ineq-0*(\d+)", name)
    if whole:
        impurity = _with_interaction(impurity, settings, f"atoms.{number[1] if number else 1}")
    if "muimp" not in atom:
        return impurity
    spins = np.unique(read_array(member(atom, "muimp/value")).real)
    if len(spins) > 2 or np.ptp(spins) > 1e-3 * max(np.abs(spins).max(), np.abs(values).max()):
        raise InputError(f"{name}/muimp holds {spins}. A magnetic field is not supported")
    return impurity.with_stored("level", impurity.constant - spins.mean(), f"-{name}/muimp")
