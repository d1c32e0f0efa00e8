"""A function of one, two or three frequencies, on the grid of a formalism."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import Array, is_traced, namespace
from jaxqtt.errors import InputError, require_indices, require_memory, require_tolerance
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.notebook import html_summary
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.scattered import in_pieces, piece_size, regrouped_sum
from jaxqtt.vertices.table import Table, look_up
from jaxqtt.vertices.tabulation import tabulate

DEFAULT_ACCURACY = 1e-6
# From this many points on, building the table costs less than the exact sum.
TABLE_FROM = 2048
_LOOK_UP_CHUNK = 4096
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FrequencyFunction:
    """What `vertex`, `asymptotic`, `correlator` and `self_energy` return, and `compress` takes. A pytree.

    Row `i` of `legs` gives the frequency of operator `i` from the variables, and `fermionic` is the statistics of
    each variable. `rule(formalism, selectors, frequencies)` is the defining sum. A Keldysh function without
    `selectors` stands for all components, and its values have one more axis of length 2 per operator.
    """

    rule: Any
    formalism: Formalism
    selectors: Array
    legs: tuple[tuple[int, ...], ...] = field(metadata=_STATIC)
    fermionic: tuple[bool, ...] = field(metadata=_STATIC)
    labels: tuple[tuple[str, Any], ...] = field(metadata=_STATIC)
    accuracy: float | None = field(default=None, metadata=_STATIC)
    table: Table | None = None

    @property
    def ndim(self) -> int:
        return len(self.fermionic)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2**self.formalism.bits,) * self.ndim

    @property
    def parameters(self) -> dict[str, Any]:
        """What this function is, as far as that was not being traced when it was made."""
        return {**dict(self.labels), "formalism": self.formalism.name}

    @property
    def is_small(self) -> bool:
        """Whether the exact sum on the whole grid costs less than building a table."""
        return self.formalism.bits <= 5

    @property
    def components(self) -> list[str]:
        """The names of all Keldysh components; none in Matsubara."""
        return [
            "".join(name) for name in itertools.product("12", repeat=len(self.legs)) if len(self.formalism.flip) > 1
        ]

    def with_component(self, component: Any) -> "FrequencyFunction":
        """Another Keldysh component, sharing the spectra in memory. `component` may be a traced array of 1s and 2s."""
        selectors = self.formalism.selectors(component, len(self.legs))
        labels = [label for label in self.labels if label[0] != "component"]
        labels += [] if is_traced(component) else [("component", "".join(map(str, np.ravel(component))))]
        return dataclasses.replace(self, selectors=selectors, labels=tuple(labels), table=None)

    def _over_components(self, method: Callable[["FrequencyFunction"], Array]) -> Array:
        values = [method(self.with_component(component)) for component in self.components]
        return jax.device_put(namespace(values).stack(values, axis=-1).reshape(values[0].shape + (2,) * len(self.legs)))

    def half_steps(self, indices: Array) -> Array:
        """Grid indices as integer multiples of half the grid's step."""
        return 2 * indices.astype(int) - 2**self.formalism.bits + np.array(self.fermionic, int)

    def frequencies(self, indices: Array) -> Array:
        """The frequencies at grid indices of shape (..., ndim)."""
        return self.half_steps(require_indices(indices, self.shape)) * (self.formalism.step / 2)

    def leg_frequencies(self, indices: Array) -> Array:
        """Shape (..., operators), in the formalism's own unit. The sums are taken on integers."""
        return self.formalism.from_half_steps(
            (self.half_steps(indices)[..., None, :] * np.array(self.legs)).sum(axis=-1)
        )

    def evaluate(self, indices: Array) -> Array:
        """Values at grid indices of shape (..., ndim), counted from 0, to `accuracy`."""
        return self._on_grid(indices, FrequencyFunction._fast)

    def reference(self, indices: Array) -> Array:
        """The same from the plain defining sums: slow, exact and differentiable."""
        return self._on_grid(indices, FrequencyFunction._defining_sums)

    def _on_grid(self, indices: Array, method: Callable[["FrequencyFunction", Array], Array]) -> Array:
        if self.selectors is None:
            return self._over_components(lambda one: one._on_grid(indices, method))
        indices = require_indices(indices, self.shape)
        values = (
            method(self, self.leg_frequencies(indices.reshape(-1, self.ndim))) if indices.size else np.empty(0, complex)
        )
        values = values.reshape(indices.shape[:-1])
        if is_traced(indices):
            return jnp.where(((indices >= 0) & (indices < self.shape[0])).all(axis=-1), values, jnp.nan)
        return jax.device_put(values)

    def __call__(self, *frequencies: Array) -> Array:
        """Values at physical frequencies, which broadcast: any real ones in Keldysh, Matsubara ones otherwise."""
        if self.selectors is None:
            return self._over_components(lambda one: one(*frequencies))
        variables = self.variables(frequencies)
        points = variables.reshape(-1, self.ndim)
        legs = points @ np.array(self.legs, float).T
        values = self._fast(legs, namespace(points).abs(points).max(axis=1)) if len(points) else np.empty(0, complex)
        return jax.device_put(values.reshape(variables.shape[:-1]))

    def variables(self, frequencies: Sequence[Array]) -> Array:
        """Checked physical frequencies as shape (..., ndim), in the formalism's own unit."""
        if len(frequencies) != self.ndim:
            raise InputError(f"this is a function of {self.ndim} frequencies; got {len(frequencies)}")
        xp = namespace(frequencies, self.formalism)
        arrays = [xp.asarray(frequency) for frequency in frequencies]
        if any(a.dtype.kind not in "iuf" or not (is_traced(a) or np.isfinite(a).all()) for a in arrays):
            raise InputError("frequencies must be finite real numbers")
        count = np.prod(np.broadcast_shapes(*(array.shape for array in arrays)), dtype=float)
        require_memory(f"evaluating {count:.3g} points", 150 * count, "use save_dense, which streams to a file")
        return xp.stack(xp.broadcast_arrays(*map(self.formalism.from_frequencies, arrays, self.fermionic)), axis=-1)

    def _defining_sums(self, legs: Array) -> Array:
        def evaluate(part: Array) -> Array:
            return self.rule(self.formalism, self.selectors, list(part.T))

        return in_pieces(evaluate, legs, self._summed_at_once, namespace(self, legs))

    @property
    def _summed_at_once(self) -> int:
        return piece_size(self.rule) if isinstance(self.rule, Estimator) else _LOOK_UP_CHUNK

    @property
    def points_at_once(self) -> int:
        """How many points traced code can evaluate together in bounded memory."""
        return self._summed_at_once if self.table is None else _LOOK_UP_CHUNK

    @property
    def _box(self) -> float:
        return self.formalism.from_half_steps(2**self.formalism.bits)

    def _fast(self, legs: Array, sizes: Array = None) -> Array:
        """`sizes` are the largest variable of each point, if some may lie outside the grid."""
        if self.ndim < 3:
            return self._defining_sums(legs)
        table = self.table
        if not is_traced(self, sizes):
            reach = self._box if sizes is None else max(self._box, float(sizes.max()))
            many = len(legs) >= TABLE_FROM and not (self.is_small and sizes is None)
            table = self._table_for(self.accuracy or DEFAULT_ACCURACY, reach, many or is_traced(legs))
        elif table is not None and sizes is not None:
            return jnp.where(sizes <= table.reach, _looked_up(table, legs), jnp.nan)
        if table is not None:
            return _looked_up(table, legs)
        return in_pieces(self._regrouped, legs, 2**18, np) if namespace(self, legs) is np else self._regrouped(legs)

    def _regrouped(self, legs: Array) -> Array:
        return regrouped_sum(self.rule, self.formalism, self.selectors, list(legs.T))

    def _table_for(self, accuracy: float, reach: float, build: bool) -> Table | None:
        """A table at least this good. The last one built stays with this object, outside the pytree."""
        good_to, covers, table = vars(self).get("_latest", (np.inf, 0.0, None))
        for known in (self.table, table):
            if known is not None and known.meets(accuracy, reach):
                return known
        if not build or (table is None and accuracy <= good_to < np.inf and reach >= covers):
            return None
        vars(self).pop("_latest", None)
        rule, formalism, selectors = jax.tree.map(np.asarray, (self.rule, self.formalism, self.selectors))
        with jax.ensure_compile_time_eval():
            table = jax.device_put(tabulate(rule, formalism, selectors, np.array(self.legs), float(reach), accuracy))
        vars(self)["_latest"] = accuracy, reach, table
        return table

    def tabulated(self, accuracy: float | None = None, reach: float | None = None) -> "FrequencyFunction":
        """This function with its table built now and inside the pytree, to pass as an argument under `jit`.

        The table covers the grid, and frequencies up to `reach`. It is made from the present weights and widths, so
        gradients with respect to them need the function without it. If no table is possible, `table` is None.
        """
        if self.ndim < 3 or self.selectors is None or is_traced(self):
            return self
        accuracy = require_tolerance("accuracy", accuracy or self.accuracy or DEFAULT_ACCURACY)
        farthest = float(self._box) * max(1.0, 2 * (reach or 0) / float(self.formalism.step) / self.shape[0])
        table = self._table_for(accuracy, farthest, build=True)
        return dataclasses.replace(self, table=table, accuracy=accuracy)

    def _repr_html_(self) -> str:
        return html_summary("FrequencyFunction", {"shape": self.shape, **self.parameters})

    def __repr__(self) -> str:
        described = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"FrequencyFunction(shape={self.shape}, {described})"


def _looked_up(table: Table, legs: Array) -> Array:
    if is_traced(table, legs):
        return in_pieces(lambda part: look_up(table, part), legs, _LOOK_UP_CHUNK, jnp)
    padded = np.pad(np.asarray(legs, float), [(0, -len(legs) % _LOOK_UP_CHUNK), (0, 0)], mode="edge")
    parts = [look_up(table, part) for part in padded.reshape(-1, _LOOK_UP_CHUNK, 4)]
    return np.concatenate([np.asarray(part) for part in parts])[: len(legs)]
