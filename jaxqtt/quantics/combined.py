"""Several functions on one quantics grid, stored as a single train."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Inexact

from jaxqtt.arrays import IndicesLike, RealsLike, namespace
from jaxqtt.description import Parameter, Parameters
from jaxqtt.devices import full_precision
from jaxqtt.errors import InputError, require_choice, require_integer
from jaxqtt.notebook import html_summary
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain

_Static = tuple[
    tuple[str, ...], tuple[float, ...], QuanticsGrid, tuple[tuple[str, Parameter], ...], tuple[int, ...] | None
]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class CombinedTrain:
    """Several components in one train. Its first site runs over `components`, each divided by its entry of `scales`.

    `combined["2121"]` is that component as a `QuanticsTrain`, at its true scale. If the components are the entries of
    an array, `shape` is that array's, and `combined[0, 1]` takes one. Calling, `evaluate` and `dense` give all
    components, along the last axes.
    """

    train: TensorTrain
    components: tuple[str, ...]
    scales: tuple[float, ...]
    grid: QuanticsGrid
    parameters: Parameters
    report: Report | None = None
    shape: tuple[int, ...] | None = None

    def tree_flatten(self) -> tuple[tuple[TensorTrain], _Static]:
        return (self.train,), (self.components, self.scales, self.grid, tuple(self.parameters.items()), self.shape)

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[TensorTrain]) -> "CombinedTrain":
        components, scales, grid, parameters, shape = static
        return cls(children[0], components, scales, grid, dict(parameters), None, shape)

    def _position_of(self, component: str | int | tuple[int, ...]) -> int:
        if self.shape is None or isinstance(component, str):
            return self.components.index(require_choice("component", component, self.components))
        index = component if isinstance(component, tuple) else (component,)
        if len(index) != len(self.shape):
            raise InputError(f"the values have shape {self.shape}; got the index {component}")
        checked = [require_integer("an index", own, -size, size - 1) % size for own, size in zip(index, self.shape)]
        return int(np.ravel_multi_index(checked, self.shape))

    @full_precision
    def __getitem__(self, component: str | int | tuple[int, ...]) -> QuanticsTrain:
        """One component as a train at its true scale, by name or by index: `["2121"]` or `[0, 1]`."""
        position = self._position_of(component)
        xp, (leg, first, *rest) = self.train.operands()
        first = xp.tensordot(self.scales[position] * leg[:, position], first, 1)
        parameters = {**self.parameters, "component": self.components[position]}
        return QuanticsTrain(TensorTrain([first, *rest]), self.grid, parameters)

    def _as_last_axes(
        self, values: list[Inexact[jax.Array, "*points"]]
    ) -> Inexact[jax.Array, "*points_and_components"]:
        stacked = namespace(values).stack(values, axis=-1)
        return jax.device_put(stacked.reshape(*stacked.shape[:-1], *(self.shape or (len(values),))))

    def evaluate(self, indices: IndicesLike) -> Inexact[jax.Array, "*points_and_components"]:
        """All components at grid indices of shape (..., ndim)."""
        return self._as_last_axes([self[name].evaluate(indices) for name in self.components])

    def __call__(self, *coordinates: RealsLike) -> Inexact[jax.Array, "*points_and_components"]:
        """All components at the grid points nearest to the coordinates, which broadcast."""
        return self._as_last_axes([self[name](*coordinates) for name in self.components])

    def dense(self) -> Inexact[jax.Array, "*points_and_components"]:
        """All values: one axis per variable, and then the components."""
        return self._as_last_axes([self[name].dense() for name in self.components])

    def _repr_html_(self) -> str:
        content = {"components": ", ".join(self.components)} if self.shape is None else {"shape": self.shape}
        return html_summary("CombinedTrain", {**content, **self.train.facts()})

    def __repr__(self) -> str:
        content = f"components={self.components}" if self.shape is None else f"shape={self.shape}"
        return f"CombinedTrain({content}, bits={self.grid.bits}, rank={self.train.rank})"
