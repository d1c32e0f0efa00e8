"""Tables that are kept for the next call. All functions of one estimator share them, in any channel."""

import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxqtt.devices import accelerator_of
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.symmetry import LEG_SYMMETRIES, LegSymmetry, obeys
from jaxqtt.vertices.table.four_point import FourPointFunction
from jaxqtt.vertices.table.images import Image
from jaxqtt.vertices.table.lookup import Table
from jaxqtt.vertices.table.region import Request, bosonic_factor, leg_factor
from jaxqtt.vertices.table.tabulation import Built

# Enough for the independent Keldysh components at 8 bits. The latest table stays whatever its size.
_KEPT_BYTES = 6e8


class _Entry(NamedTuple):
    built: Built
    setting: Hashable
    component: str | None


def _setting(four_point: FourPointFunction, legs: Int[np.ndarray, "4 3"]) -> Hashable:
    """What a table depends on besides its estimator and component. Every channel reaches equally far."""
    leaves, structure = jax.tree.flatten(four_point.formalism)
    return structure, tuple(map(float, leaves)), bosonic_factor(legs), leg_factor(legs)


def _is_in_the_box(summit: Float[np.ndarray, "4"], legs: Int[np.ndarray, "4 3"], reach: Float[np.ndarray, "3"]) -> bool:
    """If not, the function may be smaller in this channel's box, and the table's error larger in proportion."""
    variables = np.linalg.lstsq(legs, summit, rcond=None)[0]
    return bool((np.abs(variables) < reach * (1 - 1e-9)).all() and np.allclose(legs @ variables, summit))


class KeptTables:
    """What is known of one estimator: its symmetries, and its latest tables."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._obeyed: dict[LegSymmetry, bool] = {}

    def obeys(self, estimator: Estimator, symmetry: LegSymmetry) -> bool:
        if symmetry not in self._obeyed:
            self._obeyed[symmetry] = obeys(estimator, symmetry)
        return self._obeyed[symmetry]

    def find(self, four_point: FourPointFunction, legs: Int[np.ndarray, "4 3"], request: Request) -> Table | None:
        """A table of this component, or else the image of another's."""
        if not self._entries or not four_point.is_one_component:
            return None
        setting, component = _setting(four_point, legs), four_point.component
        usable = [own for own in self._entries[::-1] if own.setting == setting and request.is_met_by(own.built.table)]
        bits = np.array(four_point.formalism.both_bits)[[0, 1, 1]]
        reach = request.reach * 2.0 ** (bits - bits.max())
        for entry in usable:
            if entry.component == component and _is_in_the_box(entry.built.summit, legs, reach):
                return entry.built.table
        for symmetry in LEG_SYMMETRIES if component else ():
            assert component is not None
            for table, summit in (own.built for own in usable if own.component == symmetry.source(component)):
                moved = summit[np.argsort(symmetry.legs)]
                if _is_in_the_box(moved, legs, reach) and self.obeys(four_point.estimator, symmetry):
                    image = Image(symmetry, symmetry.factor(component))
                    return jax.device_put(image.of_table(_on_host_if_near(table), float(four_point.constant())))
        return None

    def make_room(self, four_point: FourPointFunction, legs: Int[np.ndarray, "4 3"]) -> None:
        """Before a table is built: drop those that it replaces, and the oldest if it will not fit beside them."""
        setting, component = _setting(four_point, legs), four_point.component
        kept = [own for own in self._entries if own.setting == setting and own.component != component]
        while kept and sum(own.built.table.nbytes for own in (*kept, kept[-1])) > _KEPT_BYTES:
            del kept[0]
        self._entries = kept

    def keep(self, four_point: FourPointFunction, legs: Int[np.ndarray, "4 3"], built: Built) -> None:
        if four_point.is_one_component:
            self._entries = [*self._entries, _Entry(built, _setting(four_point, legs), four_point.component)]


def _on_host_if_near(table: Table) -> Table:
    """NumPy's view of a table on a CPU costs nothing, and needs no compilation."""
    return jax.tree.map(np.asarray, table) if accelerator_of(table) is None else table


# Estimators hold arrays and so cannot be keys. What is kept stands under the identity of one, while that lives.
_by_estimator: dict[int, KeptTables] = {}


def kept_tables_of(estimator: Estimator) -> KeptTables:
    if id(estimator) not in _by_estimator:
        _by_estimator[id(estimator)] = KeptTables()
        weakref.finalize(estimator, _by_estimator.pop, id(estimator), None)
    return _by_estimator[id(estimator)]
