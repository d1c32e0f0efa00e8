"""Lists of options that several commands share, each written once as a dataclass."""

import dataclasses
import functools
import inspect
from collections.abc import Callable


class OptionGroup:
    """The base of dataclasses whose fields are annotated like Typer's parameters."""


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and issubclass(parameter.annotation, OptionGroup)


def _as_typer_sees(parameter: inspect.Parameter) -> list[inspect.Parameter]:
    members = inspect.signature(parameter.annotation).parameters.values() if _is_group(parameter) else [parameter]
    return [member.replace(kind=inspect.Parameter.KEYWORD_ONLY) for member in members]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command for Typer: each parameter that is an `OptionGroup` gives way to the options in it."""
    parameters = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def regrouped(**options: object) -> None:
        for group in filter(_is_group, parameters):
            members = {field.name: options.pop(field.name) for field in dataclasses.fields(group.annotation)}
            options[group.name] = group.annotation(**members)
        command(**options)

    flat = [member for parameter in parameters for member in _as_typer_sees(parameter)]
    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {member.name: member.annotation for member in flat}
    return regrouped
