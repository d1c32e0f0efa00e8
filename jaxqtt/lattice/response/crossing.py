"""The density and the magnetic vertex in the channel t, from Γ↑↓ alone, so that one set of tables serves both.

By spin symmetry and crossing, Γ↑↑ in t is Γ↑↓ in t less Γ↑↓ in a, where the second and the fourth leg are exchanged.
"""

import dataclasses

import numpy as np
from jaxtyping import Complex, Real

from jaxqtt.vertices.channels import CHANNELS
from jaxqtt.vertices.estimator import ASYMPTOTIC
from jaxqtt.vertices.function import FrequencyFunction

# The factors of Γ↑↓ in those two channels, in Γ↑↑ ∓ Γ↑↓.
SPIN_CHANNELS = {"magnetic": {"a": -1}, "density": {"t": 2, "a": -1}}


def bare_sign(channel: str) -> int:
    """U_r / U."""
    return sum(SPIN_CHANNELS[channel].values())


def crossed(component: str, name: str) -> str:
    """The Keldysh indices of Γ↑↓ in the channel of this name, for those of the vertex in t."""
    return component if name == "t" else component[0] + component[:0:-1]


def asymptotic_part(
    full: FrequencyFunction, name: str, part: str, omega: float, nu: Real[np.ndarray, " points"]
) -> Complex[np.ndarray, " points"]:
    """K1, K2 or K2′ of the channel of this name, for which `part` has a place. Frequencies are in the
    formalism's unit.
    """
    estimator = full.four_point.estimator
    piece = estimator.pieces[list(ASYMPTOTIC).index(part.format(name))]
    alone = dataclasses.replace(full, rule=dataclasses.replace(estimator, pieces=(piece,), bare=None))
    return np.asarray(
        alone.at_leg_frequencies(list(np.array(CHANNELS[name]) @ [np.full(len(nu), 1.0 * omega), nu, nu]))
    )
