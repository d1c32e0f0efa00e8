"""The three-site model, its vertex from an independent code, and closed forms."""

import json
from pathlib import Path

import numpy as np

import jaxqtt as jq

DATA = Path(__file__).parents[1] / "data"
CASE = json.loads((DATA / "case.json").read_text())
EXPECTED = dict(np.load(DATA / "expected.npz"))


def three_site():
    names = ("U", "level", "beta", "energies", "couplings", "bins", "sigma")
    return jq.anderson_psfs(**{name: CASE[name] for name in names})


def expected_entries(formalism):
    """The options and the values of each entry."""
    for key, values in EXPECTED.items():
        if key.startswith(formalism):
            _, channel, spin, part = key.split("/")
            yield dict(channel=channel, spin=spin, part=part), values


def leg_frequencies(channel, w, v, u):
    return {
        "t": (-v, w + v, -w - u, u),
        "p": (-v, w - u, -w + v, u),
        "a": (-v, u, -w - u, w + v),
        "pNRG": (-v, u, w + v, -w - u),
        "pQFT": (-v, -w - u, w + v, u),
    }[channel]


def atom_vertex(U, beta, spin, legs):
    """The half-filled Hubbard atom."""
    u, legs = U / 2, np.array(legs)
    th, product = np.tanh(beta * u / 2), legs.prod(axis=0)
    d12, d13, d14 = (1.0 * (np.abs(legs[0] + legs[j]) < 1e-9) for j in (1, 2, 3))
    s = beta * u**2 * (1j * legs + u).prod(axis=0) / product
    if spin == "upup":
        return s * (d14 - d12)
    return (
        2 * u - (u**3 * (legs**2).sum(axis=0) + 6 * u**5) / product + s * (d12 * th + d13 * (th - 1) + d14 * (th + 1))
    )


def whole_grid(shape):
    return np.stack(np.indices(shape), axis=-1)
