"""The parameters of a train, of which some may be traced, or differ between the members of a stack.

Those are *varying*, and are leaves of the pytree, so that `vmap` takes them apart and puts them together with the
cores. A varying number is an array, in which NaN stands for unknown. Anything else is a `Label`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqtt.arrays import Array, is_traced, namespace
from jaxqtt.description import Parameter
from jaxqtt.errors import InputError

# Parameters that two trains must share to be combined. Others are kept where both agree.
BINDING_PARAMETERS = ("formalism", "beta", "channel", "frequency_unit")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Label:
    """For each member the position of its value among the `options`. They are floats, so that `grad` accepts them."""

    codes: Float[Array, "..."]
    options: tuple[Parameter, ...] = field(metadata={"static": True})

    def __eq__(self, other: object) -> NoReturn:
        """Code that asks for the value would otherwise take the same branch for all members."""
        raise InputError(
            f"this step has to know which of {', '.join(map(str, self.options))} a train is, which jit and vmap "
            "hide; give it the batch outside of them, or a batch of one kind"
        )

    def __repr__(self) -> str:
        return f"one of {self.options}"


AnyParameter: TypeAlias = Parameter | Float[Array, "..."] | Label


def is_varying(value: object) -> bool:
    return not isinstance(value, str | int | float)


def _numbers(value: Float[Array, "..."] | Label) -> Float[Array, "..."]:
    return value.codes if isinstance(value, Label) else value


def of_member(value: AnyParameter, position: int | tuple[()]) -> AnyParameter | None:
    """None if it is unknown."""
    if isinstance(value, str | int | float):
        return value
    if is_traced(value):
        return jax.tree.map(lambda numbers: numbers[position], value)
    numbers = np.asarray(_numbers(value))[position]
    if numbers.ndim:
        return Label(numbers, value.options) if isinstance(value, Label) else numbers
    if np.isnan(numbers):
        return None
    return value.options[round(float(numbers))] if isinstance(value, Label) else float(numbers)


def checked_parameters(given: Mapping[str, object], batch_shape: tuple[int, ...]) -> dict[str, AnyParameter]:
    """Sorted, and with each that is known and the same for all members as a plain value."""
    parameters = {}
    for name, value in sorted(given.items()):
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, np.ndarray | jax.Array | Label):
            numbers = _numbers(value)
            if numbers.dtype.kind == "f" and numbers.shape in ((), batch_shape):
                own = value if numbers.shape else of_member(value, ())
                parameters.update({} if own is None else {name: own})
                continue
        if not isinstance(value, str | int | float):
            raise InputError(f"parameter {name} must be text or a real number; got {value!r}")
        parameters[name] = value
    return parameters


def stacked_parameters(members: Sequence[Mapping[str, AnyParameter]]) -> dict[str, AnyParameter]:
    """Of a stack of these members."""
    stacked: dict[str, AnyParameter] = {}
    for name in dict.fromkeys(name for member in members for name in member):
        values = [member.get(name) for member in members]
        known = [value for value in values if value is not None]
        if len(known) == len(values) and not any(map(is_varying, known)) and all(_is_same(v, known[0]) for v in known):
            stacked[name] = known[0]
            continue
        options = None if all(isinstance(value, float | jax.Array | np.ndarray) for value in known) else _options(known)
        numbers = [math.nan if value is None else _encoded(value, options) for value in values]
        joined = namespace(numbers).stack([own * 1.0 for own in numbers])
        stacked[name] = joined if options is None else Label(joined, options)
    return stacked


def _options(values: Sequence[AnyParameter]) -> tuple[Parameter, ...]:
    groups = (value.options if isinstance(value, Label) else [value] for value in values)
    return tuple(dict.fromkeys(option for group in groups for option in group))  # type: ignore[misc]


def _encoded(value: AnyParameter, options: tuple[Parameter, ...] | None) -> Float[Array, "..."] | float:
    """As positions among these options, or without any as the numbers themselves."""
    if options is None:
        return value  # type: ignore[return-value]
    if not isinstance(value, Label):
        return float(options.index(value))
    positions = [options.index(option) for option in value.options]
    return sum((value.codes == code) * (new - code) for code, new in enumerate(positions)) + value.codes


def _is_close(first: Float[Array, "..."] | float, second: Float[Array, "..."] | float) -> Bool[Array, "..."] | bool:
    return namespace(first, second).isclose(first, second, rtol=1e-12, atol=0)


def _is_same(first: AnyParameter, second: AnyParameter) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-12)
    return bool(first == second)


def _agreed(name: str, first: AnyParameter, second: AnyParameter, is_binding: bool) -> AnyParameter | None:
    """The value where both agree. A difference in a binding one is an error; if it is traced, it gives NaN."""
    if not (is_varying(first) or is_varying(second)):
        agree = _is_same(first, second)
        value = first if agree else None
    elif is_traced(first, second) and not (is_varying(first) and is_varying(second)):
        # The result must not become traced, or the carry of a loop would change its type.
        return (second if is_varying(first) else first) if is_binding else None
    else:
        options = _options([first, second]) if isinstance(first, Label) or isinstance(second, Label) else None
        mine, other = _encoded(first, options), _encoded(second, options)
        numbers = namespace(mine, other).where(_is_close(mine, other), mine, np.nan)
        value = numbers if options is None else Label(numbers, options)
        agree = is_traced(numbers) or not (np.isnan(numbers) & ~np.isnan(mine + other)).any()
    if is_binding and not agree:
        raise InputError(f"the trains differ in {name}: {first!r} and {second!r}")
    return value


def common_parameters(each: Sequence[Mapping[str, AnyParameter]], binding: Sequence[str]) -> dict[str, AnyParameter]:
    """Those of a result that is made from trains with these."""
    shared = {}
    for name in dict.fromkeys(name for own in each for name in own):
        values = [own[name] for own in each if name in own]
        value: AnyParameter | None = values[0] if name in binding or len(values) == len(each) else None
        for other in values[1:]:
            value = None if value is None else _agreed(name, value, other, name in binding)
        shared.update({} if value is None else {name: value})
    return shared
