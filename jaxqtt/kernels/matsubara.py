"""Imaginary frequencies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxqtt.arrays import Array, Frozen, is_traced, namespace
from jaxqtt.errors import InputError, require_integer, require_positive
from jaxqtt.kernels.formalism import MAX_BITS, Formalism, Kernel, Smoothness, Term

_REGULAR, _SQUARED, _ZERO = Kernel("regular"), Kernel("squared"), Kernel("zero")


class Matsubara(Formalism):
    """The `N = 2**bits` Matsubara frequencies around 0: `ω = (i - N/2) 2πT` and `ν = (i - N/2 + ½) 2πT`.

    The kernel is `1 / (iω - ε)` per axis, with the anomalous term where a bosonic ω and its ε both vanish.
    Frequencies are handled as multiples of πT, so that zero is decided on integers. `beta` comes from the data.
    """

    bits: int = eqx.field(static=True)
    beta: Any

    name: ClassVar[str] = "matsubara"
    default_layout: ClassVar[str] = "interleaved"
    roles: ClassVar[np.ndarray] = np.ones((1, 1))
    flip: ClassVar[np.ndarray] = np.ones((1, 1))
    merge: ClassVar[np.ndarray] = np.ones((1, 1, 1))

    def __init__(self, bits: int, *, beta: Any = None) -> None:
        self.bits = require_integer("bits", bits, 1, MAX_BITS)
        self.beta = None if beta is None else require_positive("beta", beta)

    def completed(self, parameters: Mapping[str, Any]) -> "Matsubara":
        beta = parameters.get("beta") if self.beta is None else self.beta
        if beta is None:
            raise InputError("the temperature is unknown: give Matsubara(bits, beta=...)")
        return Matsubara(self.bits, beta=beta)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"beta": self.beta}

    @property
    def step(self) -> Any:
        return 2 * math.pi / self.beta

    def from_half_steps(self, half_steps: Array) -> Array:
        return half_steps

    def from_frequencies(self, frequencies: Array, fermionic: bool) -> Array:
        multiples = frequencies * self.beta / math.pi
        xp = namespace(multiples)
        nearest = 2 * xp.round((multiples - fermionic) / 2) + fermionic
        valid = xp.abs(multiples - nearest) <= 1e-6 + 1e-14 * xp.abs(nearest)
        if not is_traced(valid) and not valid.all():
            kind = "an odd" if fermionic else "an even"
            raise InputError(f"{np.asarray(frequencies)[~valid].ravel()[0]} is not {kind} multiple of πT")
        return xp.where(valid, nearest, np.nan)

    def selectors(self, component: Any, legs: int) -> Array:
        if component is not None:
            raise InputError(f"Matsubara functions have no component; got {component!r}")
        return np.ones((legs, 1))

    def terms(self, bosonic: Sequence[bool], widths: Sequence[int]) -> list[Term]:
        roles, regular = (0,) * len(widths), (_REGULAR,) * len(bosonic)
        terms = [Term(1.0, roles, regular)]
        for zero in np.flatnonzero(bosonic):
            anomalous = (*regular[:zero], _ZERO, *regular[zero + 1 :])
            terms.append(Term(-self.beta / 2, roles, anomalous))
            for axis in set(range(len(bosonic))) - {zero}:
                terms.append(Term(-0.5, roles, (*anomalous[:axis], _SQUARED, *anomalous[axis + 1 :])))
        return terms

    def kernel(self, kernel: Kernel, frequency: Array, energies: Frozen) -> Array | None:
        xp, levels = namespace(frequency, self.beta), energies.array
        if kernel == _ZERO and (levels.all() or (not is_traced(frequency) and xp.all(frequency != 0))):
            return None
        singular = (frequency == 0)[..., None] & (levels == 0)
        if kernel == _ZERO:
            return singular.astype(complex)
        values = 1 / xp.where(singular, 1, (1j * math.pi / self.beta) * frequency[..., None] - levels)
        values = xp.where(singular, 0, values)
        return values * values if kernel == _SQUARED else values

    def smoothness(self, reach: float) -> Smoothness:
        return Smoothness(0.0, 1.0)
