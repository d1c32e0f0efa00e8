"""What a train or a function of frequencies is about."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from jaxqtt.errors import InputError

Parameter: TypeAlias = str | float
Parameters: TypeAlias = Mapping[str, Parameter]
# Plain data by name, of the mixed types that JSON and TOML hold.
Facts: TypeAlias = dict[str, Any]
# Parameters by which a job recognises its own result. They are for programs, not for display.
STAMPS = ("settings", "data_digest")


class Description(NamedTuple):
    """The typed form of the mapping `parameters` that users see. None stands for unknown, or for does not apply."""

    # Such as "vertex", "correlator", "self-energy" or "bubble".
    quantity: str | None = None
    # Of a vertex: "core", "full", an asymptotic class, "reducible" and so on.
    part: str | None = None
    channel: str | None = None
    spin: str | None = None
    # Of a correlator: its operators, and the permutation if it is a partial one. Both are separated by commas.
    operators: str | None = None
    permutation: str | None = None
    beta: float | None = None
    U: float | None = None
    level: float | None = None
    # Keldysh indices, such as "2121".
    component: str | None = None
    formalism: str | None = None
    # "T", if the grid counts in units of a temperature that was being traced.
    frequency_unit: str | None = None
    # What is only carried along, such as the broadening or a user's own entries.
    details: tuple[tuple[str, Parameter], ...] = ()

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter | None]) -> "Description":
        known = {name: value for name, value in parameters.items() if value is not None}
        typed = {name: known.pop(name) for name in cls._fields[:-1] if name in known}
        return cls(**typed, details=tuple(known.items()))  # type: ignore[arg-type]

    @property
    def parameters(self) -> dict[str, Parameter]:
        typed = {name: getattr(self, name) for name in self._fields[:-1]}
        return {name: value for name, value in typed.items() if value is not None} | dict(self.details)

    def updated(self, **changes: Parameter | None) -> "Description":
        """With some entries set, or removed by None."""
        return Description.of({**self.parameters, **changes})

    def require(self, purpose: str, **wanted: Parameter) -> None:
        """Raise if another value is recorded. One that is unknown passes."""
        for name, value in wanted.items():
            if getattr(self, name) not in (None, value):
                raise InputError(f"{purpose} needs {name} {value!r}, and the train has {name} {getattr(self, name)!r}")
