"""Tables that follow from others by a symmetry of the legs, and so need not be computed."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.arrays import Array
from jaxqtt.devices import shareable_zeros
from jaxqtt.vertices.channels import SPLITS, Split
from jaxqtt.vertices.symmetry import LEG_SYMMETRIES, LegSymmetry
from jaxqtt.vertices.table.lookup import SplitTable, Table

# Whether a function's spectra obey a symmetry.
Obeyed = Callable[[LegSymmetry], bool]


class Image(NamedTuple):
    """A symmetry, and its factor for the component that it leads to."""

    symmetry: LegSymmetry
    factor: int

    def of_values(
        self,
        values: Float[Array, "signs rows 2 nodes 2 nodes parts"],
        split: Split,
        has_both_signs: bool,
        into: Float[np.ndarray, "signs rows 2 nodes 2 nodes parts"] | None = None,
    ) -> Float[Array, "signs rows 2 nodes 2 nodes parts"]:
        """From a table of `split`, by the sign of b, its node, and the side and the node of either pair."""
        pairs, conjugate = self.symmetry.pairs(split), self.symmetry.conjugate
        for axis, (first, second) in zip((2, 4), pairs):
            values = values[(slice(None),) * axis + (slice(None, None, -1),)] if first > second else values
        values = values.transpose(0, 1, 4, 5, 2, 3, 6) if 0 in pairs[1] else values
        if self.symmetry.reverses_b(split):
            # A table of one sign has its conjugate at the other.
            values, conjugate = values[::-1], conjugate if has_both_signs else not conjugate
        if not isinstance(values, np.ndarray):
            return values * (self.factor * np.array([1, -1 if conjugate else 1], values.dtype)[: values.shape[-1]])
        image = shareable_zeros(values.shape, values.dtype) if into is None else into
        # NumPy is quicker on complex numbers than on their parts.
        number = np.result_type(values, np.complex64) if values.shape[-1] == 2 else values.dtype
        for row in range(values.shape[1]):
            own = values[:, row].view(number)
            np.multiply(own.conj() if conjugate else own, self.factor, out=image[:, row].view(number))
        return image

    def of_split(self, table: SplitTable) -> SplitTable:
        rows, nodes = len(table.bosonic.nodes), len(table.fermionic.nodes)
        values = table.values.reshape(-1, rows, 2, nodes, 2, nodes, table.parts)
        values = self.of_values(values, table.split, has_both_signs=len(values) == 2).reshape(table.values.shape)
        return dataclasses.replace(table, values=values, split=self.symmetry.split(table.split))

    def of_table(self, table: Table, constant: float) -> Table:
        """That of another component, whose bare vertex is `constant`."""
        splits = in_order([self.of_split(own) for own in table.splits])
        return dataclasses.replace(table, splits=splits, constant=np.array(constant))


def in_order(tables: Sequence[SplitTable]) -> tuple[SplitTable, ...]:
    """The same order for all functions, so that they share a compiled look-up."""
    return tuple(sorted(tables, key=lambda table: list(SPLITS.values()).index(table.split)))


class Original(NamedTuple):
    """A split that has to be computed. Its `images` give other splits, and its `mirror` its own negative b."""

    split: Split
    images: list[Image]
    mirror: Image | None

    @property
    def multiplicity(self) -> int:
        return 1 + len(self.images)


def originals(splits: Sequence[Split], component: str | None, obeyed: Obeyed) -> list[Original]:
    """Those from which all `splits` of a function follow. `component` is None in Matsubara."""
    if component is None:
        # Conjugation is in a Matsubara table already.
        own = [Image(symmetry, symmetry.sign) for symmetry in LEG_SYMMETRIES if not symmetry.conjugate]
    else:
        fixing = [symmetry for symmetry in LEG_SYMMETRIES if symmetry.source(component) == component]
        own = [Image(symmetry, symmetry.factor(component)) for symmetry in fixing]

    def leading(source: Split, target: Split, among: Sequence[Image]) -> Image | None:
        return next((one for one in among if one.symmetry.split(source) == target and obeyed(one.symmetry)), None)

    found: list[Original] = []
    for split in splits:
        for earlier in found:
            if image := leading(earlier.split, split, own):
                earlier.images.append(image)
                break
        else:
            mirrors = [] if component is None else [image for image in own if image.symmetry.reverses_b(split)]
            found.append(Original(split, [], leading(split, split, mirrors)))
    return found
