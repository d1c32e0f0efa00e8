"""What the two parts of the four-point sum share.

In the *direct* part, state 3 is resolved no earlier than state 2, or no earlier than state 4. In the *bridged* part it
is resolved before both. Either is summed per *channel*, the symmetry of a product of two neighbouring fermions.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.families import Family
from jaxqtt.solving.nrg.site import FERMIONS, Component
from jaxqtt.solving.nrg.tensors import Block, Sector, Tensor, product_block


class PairSum:
    """A sum that carries a family of products of two fermions along the chain.

    Its letters run over (the pair of creator or annihilator, d or q on the left, d or q on the right).
    """

    def __init__(self, channel: Sector, bins: int) -> None:
        self.channel = channel
        self.pairs = [(a, b) for a, b in itertools.product(FERMIONS, repeat=2) if a.charge + b.charge == channel.charge]
        self.letters = 4 * len(self.pairs)
        self.carried = Family.zero(channel, self.letters, bins)

    def letter_of(self, left: Component, right: Component) -> int:
        return 4 * self.pairs.index((left.symmetry, right.symmetry)) + 2 * left.letter + right.letter

    def products(
        self, outer: Mapping[Sector, Tensor], inner: Mapping[Sector, Family], row: Sector, column: Sector
    ) -> Iterator[tuple[Block | None, int]]:
        """For each pair, one block of a fermion times a binned fermion, with its number of slices."""
        for left, right in self.pairs:
            tensor = inner[right].tensor
            yield product_block(outer[left], tensor, self.channel.spin, row, column), 2 * tensor.slices

    def product_mixing(self, inner: Mapping[Sector, Family]) -> Float[np.ndarray, "slices letters bins"]:
        """The mixing of `products`, laid side by side."""
        parts = [
            np.einsum("p,oa,slb->ospalb", own, np.eye(2), inner[right].mixing)
            for own, (_, right) in zip(np.eye(len(self.pairs)), self.pairs)
        ]
        return np.concatenate([part.reshape(-1, *self.carried.mixing.shape[1:]) for part in parts])
