"""Which functions of an archive are the particle-hole G2 and its propagator."""

import re
from collections.abc import Sequence

import h5py

from jaxqtt.errors import InputError
from jaxqtt.files.triqs.archive import StoredFunction, functions_at, functions_in, latest, listed, named_like, only_one
from jaxqtt.files.triqs.meshes import IMAGINARY, axis_of
from jaxqtt.spectra.impurity import WEISS_FIELD

_PROPAGATOR = r"g(_?imp)?(_?(i?(w|omega|nu)(_?n)?|tau|l|dlr(_iw|_tau)?|(freq|time)(_\d+)?))?(_imp)?"


def on_best_meshes(functions: Sequence[StoredFunction]) -> list[StoredFunction]:
    """Of those that stand side by side on several meshes of the imaginary axis, only the ones on the best of these."""

    def rank(function: StoredFunction) -> int:
        return IMAGINARY.index(function.kinds[0]) if function.kinds[0] in IMAGINARY else 0

    best = {own.place: rank(own) for own in sorted(functions, key=rank, reverse=True)}
    return [own for own in functions if rank(own) == best[own.place]]


def _objection_to(function: StoredFunction) -> str | None:
    """Why this is no particle-hole G2 on Matsubara frequencies."""
    if function.kinds == ("F", "F", "F"):
        return "has three fermionic frequencies, which is not the particle-hole channel"
    if function.kinds != ("B", "F", "F"):
        return f"is on the meshes {' × '.join(function.kinds)}, and not on (ω, ν, ν') of the particle-hole channel"
    if re.search(r"(?<![a-z])(pp|xph|pht|ph_?bar)(?![a-z])", function.title, re.IGNORECASE):
        return "is in another channel than the particle-hole one"
    return None


def chosen_g2(file: h5py.File, group: str | None) -> StoredFunction:
    present = functions_at(file, group)
    if usable := [function for function in present if _objection_to(function) is None]:
        return only_one(latest(usable), "G2", "group= (--group on the command line)")
    if two_particle := [function for function in present if len(function.kinds) == 3]:
        raise InputError(f"{two_particle[0].name} {_objection_to(two_particle[0])}; measure G2_iw_ph")
    raise InputError(f"the group G2_iw_ph is missing: there is no two-particle function among {listed(present)}")


def chosen_propagator(file: h5py.File, name: str | None, g2: StoredFunction) -> StoredFunction:
    """The one of this name, or else the nearest to G2 that is called like G_iw."""
    option = "green= (--green on the command line)"
    present = [function for function in functions_at(file, name) if axis_of(function) == "matsubara"]
    usable = [function for function in present if not named_like(WEISS_FIELD)(function)]
    if name is not None and not usable:
        cause = "is G0, which lacks the self-energy" if present else "is no fermionic function on the imaginary axis"
        raise InputError(f"{name} {cause}, so it cannot be G")
    beside = [own for own in functions_in(g2.group.parent) if name is None and axis_of(own) == "matsubara"]
    for functions in (beside, latest(usable)):
        if candidates := list(filter(named_like(_PROPAGATOR), functions)):
            return only_one(on_best_meshes(candidates), "G", option)
    if name is not None:
        return only_one(usable, "G", option)
    raise InputError(
        f"the group G_iw is missing, and the vertex needs the propagator. Give it with {option}; fermionic functions "
        f"in the file, other than G0: {listed(usable)}"
    )
