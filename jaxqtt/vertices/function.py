"""A function of one, two or three frequencies, on the grid of a formalism."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Integer, Real

from jaxqtt.arrays import Array, Indices, IndicesLike, RealScalar, RealsLike, is_traced, namespace
from jaxqtt.description import Description, Parameter
from jaxqtt.devices import full_precision
from jaxqtt.errors import InputError, require_indices, require_memory, require_tolerance
from jaxqtt.kernels.formalism import Component, Formalism, name_of
from jaxqtt.kernels.shapes import Frequencies, Selectors, Values
from jaxqtt.notebook import html_summary
from jaxqtt.progress import activity
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.scattered import in_pieces, piece_size
from jaxqtt.vertices.table.four_point import FourPointFunction
from jaxqtt.vertices.table.lookup import LOOK_UP_CHUNK, Table, in_chunks, look_up
from jaxqtt.vertices.table.region import Request
from jaxqtt.vertices.table.source import TableSource, table_cache_of

DEFAULT_ACCURACY = 1e-6
_STATIC = {"static": True}

# A function's values from its formalism, its Keldysh indices, and one array of frequencies per leg.
Rule: TypeAlias = Callable[[Formalism, Selectors, Sequence[Frequencies]], Values]
Labels: TypeAlias = Sequence[tuple[str, Parameter]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, init=False)
class FrequencyFunction:
    """What `vertex`, `asymptotic`, `correlator` and `self_energy` return, and `compress` takes. A pytree.

    Row `i` of `legs` gives the frequency of operator `i` from the variables, and `fermionic` is the statistics of
    each variable. `rule(formalism, selectors, frequencies)` is the defining sum. A Keldysh function without
    `selectors` stands for all components, and its values have one more axis of length 2 per operator. `labels`,
    pairs of a name and a value, may be given in place of the `description`.
    """

    rule: Rule
    formalism: Formalism
    selectors: Selectors | None
    legs: tuple[tuple[int, ...], ...] = field(metadata=_STATIC)
    fermionic: tuple[bool, ...] = field(metadata=_STATIC)
    description: Description = field(metadata=_STATIC)
    accuracy: float | None = field(default=None, metadata=_STATIC)
    table: Table | None = None
    # Of measured data: the numbers of bosonic and fermionic frequencies around 0 on which it is known.
    measured: tuple[int, int] | None = field(default=None, metadata=_STATIC)
    # The parameters that the description lacks because they were being traced.
    traced: dict[str, RealScalar] = field(default_factory=dict)

    def __init__(
        self,
        rule: Rule,
        formalism: Formalism,
        selectors: Selectors | None,
        legs: tuple[tuple[int, ...], ...],
        fermionic: tuple[bool, ...],
        description: Description | Labels = (),
        accuracy: float | None = None,
        table: Table | None = None,
        measured: tuple[int, int] | None = None,
        *,
        labels: Labels | None = None,
        traced: dict[str, RealScalar] | None = None,
    ) -> None:
        about = description if labels is None else labels
        if not isinstance(about, Description):
            about = Description.of({**dict(about), "formalism": formalism.name})
        values = rule, formalism, selectors, legs, fermionic, about, accuracy, table, measured, traced or {}
        vars(self).update(zip((own.name for own in dataclasses.fields(self)), values))

    @property
    def labels(self) -> Labels:
        return tuple((name, value) for name, value in self.parameters.items() if name != "formalism")

    @property
    def ndim(self) -> int:
        return len(self.fermionic)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(2**bits for bits in self.variable_bits)

    @property
    def variable_bits(self) -> tuple[int, ...]:
        return tuple(self.formalism.both_bits[is_fermionic] for is_fermionic in self.fermionic)

    @property
    def has_tables(self) -> bool:
        """Whether this is one component of a four-point function of spectra, which a table can speed up."""
        return self.ndim == 3 and self.selectors is not None and self.measured is None

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What this function is, as far as that was not being traced when it was made."""
        return self.description.parameters

    @property
    def is_small(self) -> bool:
        """Whether the exact sum on the whole grid costs less than building a table."""
        return self.formalism.most_bits <= 5

    @property
    def components(self) -> list[str]:
        """The names of all Keldysh components; none in Matsubara."""
        if self.formalism.name != "keldysh":
            return []
        return ["".join(name) for name in itertools.product("12", repeat=len(self.legs))]

    def with_component(self, component: Component) -> "FrequencyFunction":
        """Another Keldysh component, sharing the spectra in memory. `component` may be a traced array of 1s and 2s."""
        selectors = self.formalism.selectors(component, len(self.legs))
        description = self.description._replace(component=name_of(component))
        return dataclasses.replace(self, selectors=selectors, description=description, table=None)

    def _over_components(self, method: Callable[["FrequencyFunction"], Values]) -> Complex[jax.Array, "*points"]:
        values = [method(self.with_component(component)) for component in self.components]
        return jax.device_put(namespace(values).stack(values, axis=-1).reshape(values[0].shape + (2,) * len(self.legs)))

    def half_steps(self, indices: Integer[Array, "*points ndim"]) -> Integer[Array, "*points ndim"]:
        """Grid indices as integer multiples of half the grid's step."""
        return 2 * (indices.astype(int) - np.array(self.shape) // 2) + np.array(self.fermionic, int)

    def frequencies(self, indices: IndicesLike) -> Float[Array, "*points ndim"]:
        """The frequencies at grid indices of shape (..., ndim)."""
        return self.half_steps(require_indices(indices, self.shape)) * (self.formalism.step / 2)

    def leg_frequencies(self, indices: Integer[Array, "*points ndim"]) -> Real[Array, "*points operators"]:
        """Shape (..., operators), in the formalism's own unit. The sums are taken on integers."""
        return self.formalism.from_half_steps(
            (self.half_steps(indices)[..., None, :] * np.array(self.legs)).sum(axis=-1)
        )

    def evaluate(self, indices: IndicesLike) -> Complex[jax.Array, "*points"]:
        """Values at grid indices of shape (..., ndim), counted from 0, to `accuracy`."""
        return self._on_grid(indices, FrequencyFunction._at_indices)

    def reference(self, indices: IndicesLike) -> Complex[jax.Array, "*points"]:
        """The same from the plain defining sums: slow, exact and differentiable."""
        return self._on_grid(indices, FrequencyFunction._defining_sums)

    @full_precision
    def _on_grid(
        self, indices: IndicesLike, method: Callable[["FrequencyFunction", Indices], Values]
    ) -> Complex[jax.Array, "*points"]:
        if self.selectors is None:
            return self._over_components(partial(FrequencyFunction._on_grid, indices=indices, method=method))
        indices = require_indices(indices, self.shape)
        values = method(self, indices.reshape(-1, self.ndim)) if indices.size else np.empty(0, complex)
        values = values.reshape(indices.shape[:-1])
        if is_traced(indices):
            return jnp.where(((indices >= 0) & (indices < np.array(self.shape))).all(axis=-1), values, jnp.nan)
        return jax.device_put(values)

    @full_precision
    def __call__(self, *frequencies: RealsLike) -> Complex[jax.Array, "*points"]:
        """Values at physical frequencies, which broadcast: any real ones in Keldysh, Matsubara ones otherwise."""
        if self.selectors is None:
            return self._over_components(lambda one: one(*frequencies))
        variables = self.variables(frequencies)
        points = variables.reshape(-1, self.ndim)
        legs = points @ np.array(self.legs, float).T
        values = self._at_legs(legs, namespace(points).abs(points).max(axis=1)) if len(points) else np.empty(0, complex)
        return jax.device_put(values.reshape(variables.shape[:-1]))

    def variables(self, frequencies: Sequence[RealsLike]) -> Real[Array, "*points ndim"]:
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

    def _defining_sums(self, indices: Integer[Array, "points ndim"]) -> Inexact[Array, " points"]:
        return self._summed(self.leg_frequencies(indices))

    def _summed(self, legs: Real[Array, "points operators"]) -> Inexact[Array, " points"]:
        def evaluate(part: Real[Array, "points operators"]) -> Values:
            return self.at_leg_frequencies(list(part.T))

        with activity("defining sums"):
            return in_pieces(evaluate, legs, self._summed_at_once, namespace(self, legs))

    @property
    def _summed_at_once(self) -> int:
        return piece_size(self.rule) if isinstance(self.rule, Estimator) else LOOK_UP_CHUNK

    @property
    def points_at_once(self) -> int:
        """How many points traced code can evaluate together in bounded memory."""
        return self._summed_at_once if self.table is None else LOOK_UP_CHUNK

    @property
    def table_error(self) -> RealScalar:
        """The measured error of the table from `tabulated`, over the largest value. Without one, 0."""
        return 0.0 if self.table is None else self.table.error

    @property
    def half_width(self) -> float:
        """Of the grid, in the formalism's own unit."""
        return float(self.formalism.from_half_steps(np.array(2**self.formalism.most_bits)))

    @property
    def four_point(self) -> FourPointFunction:
        """One component of a function of spectra, as the sums and the tables take it."""
        assert isinstance(self.rule, Estimator) and self.selectors is not None
        return FourPointFunction(self.rule, self.formalism, self.selectors)

    def tables(self) -> TableSource:
        return TableSource(self.four_point, np.array(self.legs), table_cache_of(self))

    @full_precision
    def at_leg_frequencies(self, legs: Sequence[Frequencies]) -> Values:
        """The defining sums of one component, at one array of frequencies per leg, in the formalism's own unit."""
        assert self.selectors is not None
        return self.rule(self.formalism, self.selectors, legs)

    def _at_indices(self, indices: Integer[Array, "points ndim"]) -> Inexact[Array, " points"]:
        """Through a table if one is there or pays, else by the sum."""
        if not self.has_tables:
            return self._defining_sums(indices)
        request = Request(self.accuracy or DEFAULT_ACCURACY, self.half_width, on_grid=True)
        table = self.table or self.tables().known(request)
        if table is None:
            legs = self.leg_frequencies(indices)
            if is_traced(self, indices) or not self.is_small:
                table = self.tables().if_it_pays(request, legs)
            if table is None:
                return self.four_point.summed(legs)
        # Without the spectra and the labels, all functions on this grid share one compiled look-up.
        frame = dataclasses.replace(self, rule=Estimator(()), table=table, description=Description(), accuracy=None)
        return in_chunks(partial(_at_grid_points, frame), indices, is_traced(frame, indices))

    def _at_legs(
        self, legs: Real[Array, "points operators"], sizes: Real[Array, " points"]
    ) -> Inexact[Array, " points"]:
        """The same at any frequencies. `sizes` are the largest variable of each point."""
        if not self.has_tables:
            return self._summed(legs)
        table = self.table if self.table is not None and self.table.chart.kind != "grid" else None
        if not is_traced(sizes) and not (table is not None and is_traced(self)):
            request = Request(
                self.accuracy or DEFAULT_ACCURACY, max(self.half_width, float(sizes.max())), on_grid=False
            )
            if table is None or not request.is_met_by(table):
                table = self.tables().known(request) or self.tables().if_it_pays(request, legs)
        if table is None:
            return self.four_point.summed(legs)
        values = in_chunks(partial(look_up, table), legs, is_traced(table, legs))
        return jnp.where(sizes <= table.reach, values, jnp.nan) if is_traced(self, sizes) else values

    def tabulated(
        self, accuracy: float | None = None, reach: float | None = None, *, like: "FrequencyFunction | None" = None
    ) -> "FrequencyFunction":
        """This function with its table built now and inside the pytree, to pass as an argument under `jit`.

        The table covers the grid, and frequencies up to `reach`. It is made from the present weights and widths: for
        gradients with respect to them, build the function inside what you differentiate. There the nodes follow from
        `accuracy`, or are those of `like`, a similar function that is not traced; `table_error` is measured on them.
        If no table is possible, `table` is None.
        """
        if not self.has_tables:
            return self
        if like is None and self.table is not None and is_traced(self):
            return self
        if like is None:
            return self._with_table(accuracy or self.accuracy or DEFAULT_ACCURACY, reach, on_grid=False)
        _require_neighbour(self, like)
        accuracy = require_tolerance("accuracy", accuracy or self.accuracy or like.accuracy or DEFAULT_ACCURACY)
        request = Request(accuracy, self._farthest(reach), on_grid=reach is None)
        table = self.tables().on_nodes_of(like.tables(), like.table, request)
        return dataclasses.replace(self, table=table, accuracy=accuracy)

    def _farthest(self, reach: float | None) -> float:
        if not reach:
            return self.half_width
        if is_traced(self.formalism.step):
            raise InputError("reach is a frequency, which a traced temperature leaves open; take more bits instead")
        return self.half_width * max(1.0, 2 * reach / float(self.formalism.step) / 2**self.formalism.most_bits)

    def with_grid_table(
        self, accuracy: float, samples: float = math.inf, filled_on: jax.Device | None = None
    ) -> "FrequencyFunction":
        """With a table that has to serve the grid only. A traced function gets one if that pays for the `samples`."""
        if not self.has_tables:
            return self
        if is_traced(self):
            request = Request(accuracy, self.half_width, on_grid=True)
            if self.table is not None or not self.tables().pays_when_traced(request, samples):
                return self
        return self._with_table(accuracy, None, on_grid=True, filled_on=filled_on)

    def _with_table(
        self, accuracy: float, reach: float | None, on_grid: bool, filled_on: jax.Device | None = None
    ) -> "FrequencyFunction":
        request = Request(require_tolerance("accuracy", accuracy), self._farthest(reach), on_grid)
        is_kept = self.table is not None and not is_traced(self) and request.is_met_by(self.table)
        table = self.table if is_kept else self.tables().built(request, filled_on)
        return dataclasses.replace(self, table=table, accuracy=request.accuracy)

    def _repr_html_(self) -> str:
        return html_summary("FrequencyFunction", {"shape": self.shape, **self.parameters})

    def __repr__(self) -> str:
        described = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"FrequencyFunction(shape={self.shape}, {described})"


def _what_nodes_depend_on(function: FrequencyFunction) -> dict[str, object]:
    return {
        "formalism": function.formalism.name,
        "bits": function.formalism.most_bits,
        "channel": function.legs,
        "omega_max": function.half_width,
        "part": function.four_point.estimator.splits() if function.ndim == 3 else None,
    }


def _require_neighbour(function: FrequencyFunction, like: FrequencyFunction) -> None:
    if not isinstance(like, FrequencyFunction) or is_traced(like) or like.selectors is None:
        raise InputError("like must be a function of one component that is not traced; make it outside of jit")
    own, other = _what_nodes_depend_on(function), _what_nodes_depend_on(like)
    if differing := [name for name in own if own[name] != other[name]]:
        raise InputError(f"like needs the same grid, channel and part; it has another {differing[0]}")


@jax.jit
def _at_grid_points(function: FrequencyFunction, indices: Integer[Array, "points ndim"]) -> Inexact[Array, " points"]:
    return look_up(function.table, function.leg_frequencies(indices))
