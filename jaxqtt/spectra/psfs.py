"""The partial spectral functions of one impurity model, with its parameters."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxqtt.arrays import RealScalar
from jaxqtt.errors import InputError, require_choice, require_positive, require_real
from jaxqtt.notebook import html_summary
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.operators import SPINS, Key, has_spin_entries, is_fermionic, require_operators, swap_labels
from jaxqtt.spectra.spectrum import Spectrum

PARAMETERS = ("beta", "U", "level", "gamma", "sigma")
SOLVER_ERRORS = ("bath_error", "truncation_error")


class MissingSpectrum(InputError):
    """The set lacks a spectrum, as opposed to holding a damaged one."""


class ThermalKernel(NamedTuple):
    """The width and the correction of the thermal line shape, as a solver chose them for its spectra."""

    gamma: float
    correction: float


_Static = tuple[tuple[tuple[str, str], ...], ThermalKernel | None]


class LazySpectra(Mapping[Key, Spectrum]):
    """Spectra that are read or computed on each access. All of a real data set would take gigabytes."""

    def __init__(self, keys: Iterable[Key], fetch: Callable[[Key], Spectrum]) -> None:
        self._keys, self._fetch = dict.fromkeys(keys), fetch

    def __getitem__(self, key: Key) -> Spectrum:
        if key not in self._keys:
            raise KeyError(key)
        return self._fetch(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class PSFs:
    """A set of partial spectral functions, keyed by (operators, spin).

    `gamma` and `sigma` are the default linear and logarithmic broadening, and `level` is the impurity level. As a
    pytree its leaves are the weights and the parameters, so `jax.grad` applies; that reads all spectra into memory.

    If there is a `thermal` kernel, real frequencies take that by default, and `gamma` serves only the paper's line
    shapes. To set `gamma`, with `replace` or when loading, drops that kernel.

    A solver adds the `bath`, and NRG its `settings`, the energy `flow` and two relative errors: the `bath_error` is
    the largest that the Δ of any of its chains can cause in G, and the `truncation_error` is that of Σ. These are no
    part of the pytree.
    """

    spectra: Mapping[Key, Spectrum]
    beta: RealScalar
    U: RealScalar | None = None
    level: RealScalar | None = None
    gamma: RealScalar | None = None
    sigma: RealScalar | None = None
    origin: str = "memory"
    bath: Bath | None = None
    settings: Mapping[str, float | tuple[int, ...]] | None = None
    flow: Float[np.ndarray, "shells levels"] | None = None
    # Parameters whose stored value cannot be used, with the reason. Only a run that needs one fails.
    unusable: tuple[tuple[str, str], ...] = ()
    bath_error: float | None = None
    truncation_error: float | None = None
    thermal: ThermalKernel | None = None
    is_read_on_demand: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks: dict[str, Callable[[str, RealScalar], RealScalar]] = {
            "beta": require_positive,
            "gamma": require_positive,
            "sigma": lambda name, value: require_positive(name, value, or_zero=True),
        }
        for name in PARAMETERS:
            if name == "beta" or getattr(self, name) is not None:
                object.__setattr__(self, name, checks.get(name, require_real)(name, getattr(self, name)))

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], _Static]:
        return (dict(self.spectra), *(getattr(self, name) for name in PARAMETERS)), (self.unusable, self.thermal)

    @classmethod
    def tree_unflatten(cls, static: _Static, children: Sequence[PyTree]) -> "PSFs":
        unusable, thermal = static
        # Gradients come back in this shape, and need not be valid parameters.
        result = object.__new__(cls)
        vars(result).update(
            zip(("spectra", *PARAMETERS), children),
            origin="memory",
            bath=None,
            settings=None,
            flow=None,
            bath_error=None,
            truncation_error=None,
            unusable=unusable,
            thermal=thermal,
        )
        return result

    @property
    def parameters(self) -> dict[str, RealScalar]:
        """The parameters that are known."""
        return {name: getattr(self, name) for name in PARAMETERS if getattr(self, name) is not None}

    @property
    def is_stack(self) -> bool:
        return np.ndim(self.beta) > 0

    @property
    def facts(self) -> dict[str, object]:
        """The parameters, the bath and the settings, as plain data."""
        settings = {name: list(v) if isinstance(v, tuple) else v for name, v in (self.settings or {}).items()}
        solved = {"bath": self.bath and str(self.bath)} | {name: getattr(self, name) for name in SOLVER_ERRORS}
        if self.thermal is not None:
            solved |= {"thermal_gamma": self.thermal.gamma, "thermal_correction": self.thermal.correction}
        return {**self.parameters, **{name: value for name, value in solved.items() if value is not None}, **settings}

    @property
    def has_fitted_bath(self) -> bool:
        """Whether the bath is one that was fitted at Matsubara frequencies, and so says nothing of real ones."""
        return self.bath is not None and self.bath.fit_error is not None

    @property
    def interaction(self) -> RealScalar:
        """U. If it is not stored, it follows from two sum rules: `{q, q†} = U² <n>` and `{q, d†} = U <n>`."""
        if self.U is not None:
            return self.U

        def anticommutator(first: str, second: str) -> RealScalar:
            return self.spectrum((first, second)).weights.sum() + self.spectrum((second, first)).weights.sum()

        hartree = anticommutator("Q1", "F1dag")
        return anticommutator("Q1", "Q1dag") / (hartree + (hartree == 0))

    def replace(self, **changes: object) -> "PSFs":
        """The same set with other parameters or spectra."""
        if "gamma" in changes:
            changes.setdefault("thermal", None)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def spectrum(self, operators: Sequence[str], spin: str = "upup") -> Spectrum:
        """The spectrum of an ordered tuple, through spin symmetry if it is not stored."""
        first, *subtracted = (self.spectra[key] for key in stored_keys(self, operators, spin))
        return _difference(first, *subtracted) if subtracted else first

    def _repr_html_(self) -> str:
        sizes = collections.Counter(len(operators) for operators, _ in self.spectra)
        counted = ", ".join(f"{count} of {size} operators" for size, count in sorted(sizes.items()) if size > 1)
        return html_summary("PSFs", {"origin": self.origin, "spectra": counted, **self.facts})

    def __repr__(self) -> str:
        described = "".join(f", {name}={value}" for name, value in self.parameters.items())
        return f"PSFs({len(self.spectra)} spectra from {self.origin!r}{described})"


def stored_keys(psfs: PSFs, operators: Sequence[str], spin: str) -> tuple[Key, ...]:
    """Under which key a spectrum is stored, or the two keys of which it is the difference."""
    names, spin = require_operators(operators), require_choice("spin", spin, SPINS)
    if not has_spin_entries(names):
        if len({name[1] for name in names}) > 1:
            raise InputError(f"two fermions need the same label, as in ('F1', 'F1dag'); got {names}")
        names, spin = tuple(name.replace("3", "1") if is_fermionic(name) else name for name in names), "upup"
    if (names, spin) in psfs.spectra:
        return ((names, spin),)
    if len(names) == 4:
        swapped = swap_labels(names, creators=False), swap_labels(names, creators=True)
        if (both := swap_labels(swapped[0], creators=True), spin) in psfs.spectra:
            return ((both, spin),)
        for partner in swapped:
            if (partner, spin) in psfs.spectra:
                return ((partner, spin),) if spin == "upup" else ((partner, "upup"), (partner, spin))
    raise MissingSpectrum(f"{psfs.origin}: the spectrum PSF_(({','.join(names)})) is missing for spin {spin}")


def _difference(first: Spectrum, second: Spectrum) -> Spectrum:
    if (first.axes, first.peaks) != (second.axes, second.peaks):
        raise InputError("spin symmetry needs the upup and updown spectra of a tuple on the same energies")
    return first.with_weights(first.weights - second.weights)
