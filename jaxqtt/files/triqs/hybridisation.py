"""An impurity from the hybridisation function in an archive, or from its G0."""

import contextlib
import warnings

import h5py

from jaxqtt.errors import InputError
from jaxqtt.files.triqs.archive import StoredFunction, functions_at, functions_in, latest, listed, named_like, only_one
from jaxqtt.files.triqs.choice import on_best_meshes
from jaxqtt.files.triqs.meshes import at_matsubara_frequencies, axis_of, real_frequencies
from jaxqtt.files.triqs.parameters import local_hamiltonian, stored_interaction, stored_number
from jaxqtt.files.triqs.spins import spin_mean, spins_of
from jaxqtt.spectra.impurity import (
    OTHER_FUNCTION,
    WEISS_FIELD,
    Impurity,
    looks_like_a_propagator,
    matsubara_impurity,
    real_axis_impurity,
)

OPTION = "group= (--bath-group on the command line)"
_is_hybridisation, _is_weiss_field = named_like(".*(delta|hyb).*"), named_like(WEISS_FIELD)


def _is_filled(function: StoredFunction) -> bool:
    """A solver that has not run yet holds zeros. A function that cannot be used is refused once it is chosen."""
    with contextlib.suppress(InputError):
        return any(function.values(spin.block, [spin.orbital] * 2).any() for spin in spins_of(function))
    return True


def _chosen(file: h5py.File, group: str | None, axis: str | None) -> StoredFunction:
    """The function that `group` names, or the one below it that is called like a hybridisation, or else like G0."""
    present = functions_at(file, group)
    is_named = group is not None and present[0].name == group.strip("/")
    ranked = [present] if is_named else [list(filter(own, present)) for own in (_is_hybridisation, _is_weiss_field)]
    if not any(ranked):
        raise InputError(f"no function is called Delta or G0; the file has {listed(present)}. Name one with {OPTION}")
    for candidates in ranked:
        usable = [own for own in latest(candidates) if axis_of(own) and axis in (None, axis_of(own))]
        # Functions that hold only zeros are no rivals. If all do, the error about them comes last.
        is_last = not any(ranked[ranked.index(candidates) + 1 :])
        if chosen := list(filter(_is_filled, usable)) or (usable if is_last else []):
            return only_one(on_best_meshes(chosen), "the hybridisation", OPTION)
    first = next(filter(None, ranked))[0]
    wanted = "real or fermionic Matsubara" if axis is None else axis
    raise InputError(
        f"{first.name} is on the mesh {' × '.join(first.kinds)}, and a bath needs it on {wanted} frequencies"
    )


def _impurity_of(function: StoredFunction, tol: float | None) -> Impurity:
    is_weiss_field = _is_weiss_field(function) and not _is_hybridisation(function)
    if axis_of(function) == "real":
        values = spin_mean(function, tol, "raise tol")
        eta = stored_number(function, "eta", "DMFT_input/general_params/eta")[0]
        return real_axis_impurity(real_frequencies(function.meshes[0]), values, is_weiss_field, eta)
    samples = at_matsubara_frequencies(function, tol, "raise tol", is_weiss_field)
    return matsubara_impurity(samples, tol, is_weiss_field).with_stored("beta", function.meshes[0].beta, "its mesh")


def _with_level(impurity: Impurity, function: StoredFunction) -> Impurity:
    if local := local_hamiltonian(function):
        return impurity.with_stored("level", local[0], local[2])
    if _is_weiss_field(function):
        return impurity
    beside = [own for own in functions_in(function.group.file[function.place[0] or "/"]) if own.place == function.place]
    for weiss_field in (own for own in beside if _is_weiss_field(own) and axis_of(own)):
        try:
            if weiss_field in on_best_meshes([own for own in beside if _is_weiss_field(own) and _is_filled(own)]):
                return impurity.with_stored("level", _impurity_of(weiss_field, None).level, weiss_field.name)
        except InputError as error:
            warnings.warn(f"{weiss_field.name} gives no level: {error}", stacklevel=2)
    return impurity.with_chemical_potential(*stored_number(function, "mu", "chemical_potential"))


def read_hybridisation(
    file: h5py.File, group: str | None, axis: str | None, tol: float | None, whole: bool
) -> Impurity:
    """Only if it is to be `whole` does it look for U and the level elsewhere in the file."""
    function = _chosen(file, group, axis)
    impurity = _impurity_of(function, tol)
    if not _is_hybridisation(function) and not _is_weiss_field(function):
        if named_like(OTHER_FUNCTION)(function):
            warnings.warn(f"{function.name} is called like G or Σ, and is taken for Δ as it stands", stacklevel=2)
        elif looks_like_a_propagator(impurity.bath):
            message = f"{function.name} is taken for Δ, but has the weight 1 of a propagator"
            warnings.warn(f"{message}. If it is G0, call it so; if it is Δ, call it Delta", stacklevel=2)
    impurity = impurity.noting(f"the bath from {function.name}")
    return _with_level(impurity, function).with_stored("U", *stored_interaction(function)) if whole else impurity
