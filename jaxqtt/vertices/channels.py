"""How three frequencies parametrise the four legs: the conventions of the paper's App. D."""

import numpy as np
from jaxtyping import Integer

from jaxqtt.errors import require_choice

# Rows: legs 1 to 4. Columns: ω, ν, ν'.
CHANNELS = {
    "t": ((0, -1, 0), (1, 1, 0), (-1, 0, -1), (0, 0, 1)),
    "p": ((0, -1, 0), (1, 0, -1), (-1, 1, 0), (0, 0, 1)),
    "a": ((0, -1, 0), (0, 0, 1), (-1, 0, -1), (1, 1, 0)),
    "pNRG": ((0, -1, 0), (0, 0, 1), (1, 1, 0), (-1, 0, -1)),
    "pQFT": ((0, -1, 0), (-1, 0, -1), (1, 1, 0), (0, 0, 1)),
}
# The three ways to split the legs, counted from 0, into two pairs. Each pair's frequencies add to a bosonic one.
Split = tuple[tuple[int, int], tuple[int, int]]
SPLITS: dict[str, Split] = {"t": ((0, 1), (2, 3)), "p": ((0, 2), (1, 3)), "a": ((0, 3), (1, 2))}


def require_channel(channel: str) -> str:
    return require_choice("channel", channel, CHANNELS)


def variable_map(source: str, target: str, legs: tuple[int, ...] = (0, 1, 2, 3)) -> Integer[np.ndarray, "3 3"]:
    """The integer matrix from the target channel's (ω, ν, ν') to the source channel's.

    Leg `i` of the source takes the frequency of leg `legs[i]` of the target.
    """
    wanted = np.array(CHANNELS[require_channel(target)])[list(legs)]
    return np.linalg.solve(np.array(CHANNELS[require_channel(source)])[:3], wanted[:3]).round().astype(int)
