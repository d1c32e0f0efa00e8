"""Which functions of an archive are the particle-hole G2 and its propagator."""

import re

import h5py

from jaxqtt.errors import InputError
from jaxqtt.files.triqs.archive import StoredFunction, functions_at, functions_in, listed, named_like, only_one

_PROPAGATOR = r"g(_?imp)?(_?i?(w|omega|nu)(_?n)?)?(_imp)?"


def _objection_to(function: StoredFunction) -> str | None:
    """Why this is no particle-hole G2 on Matsubara frequencies."""
    if function.kinds == ("F", "F", "F"):
        return "has three fermionic frequencies, which is not the particle-hole channel"
    if function.kinds != ("B", "F", "F"):
        return f"is on the meshes {' × '.join(function.kinds)}, and not on (ω, ν, ν') of the particle-hole channel"
    if re.search(r"(?<![a-z])(pp|xph|pht|ph_?bar)(?![a-z])", function.name.rpartition("/")[2], re.IGNORECASE):
        return "is in another channel than the particle-hole one"
    return None


def chosen_g2(file: h5py.File, group: str | None) -> StoredFunction:
    present = functions_at(file, group)
    if usable := [function for function in present if _objection_to(function) is None]:
        return only_one(usable, "G2", "group= (--group on the command line)")
    if two_particle := [function for function in present if len(function.kinds) == 3]:
        raise InputError(f"{two_particle[0].name} {_objection_to(two_particle[0])}; measure G2_iw_ph")
    raise InputError(f"the group G2_iw_ph is missing: there is no two-particle function among {listed(present)}")


def chosen_propagator(file: h5py.File, name: str | None, g2: StoredFunction) -> StoredFunction:
    """The one of this name, or else the nearest to G2 that is called like G_iw."""
    option = "green= (--green on the command line)"
    present = [function for function in functions_at(file, name) if function.kinds == ("F",)]
    if name is not None:
        if not present:
            raise InputError(f"{name} is no function of one fermionic Matsubara frequency, so it cannot be G")
        return only_one(present, "G", option)
    beside = [function for function in functions_in(g2.group.parent) if function.kinds == ("F",)]
    for functions in (beside, present):
        if candidates := list(filter(named_like(_PROPAGATOR), functions)):
            return only_one(candidates, "G", option)
    raise InputError(
        f"the group G_iw is missing, and the vertex needs the propagator. Give it with {option}; functions of one "
        f"Matsubara frequency in the file: {listed(present)}"
    )
