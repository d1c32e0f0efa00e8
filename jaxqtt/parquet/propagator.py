"""One-frequency quantities, which are plain arrays on the box: the hybridisation, G, and sums over G alone."""

import numpy as np
import scipy
from jaxtyping import Complex

from jaxqtt.arrays import Array, RealScalar, namespace
from jaxqtt.parquet.box import Box
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.dyson import dyson

OnBox = Complex[Array, " _frequencies"]

# A table of a million points cannot be integrated at a million frequencies. Beyond the lowest ones, Δ is smooth on a
# logarithmic scale, and a spline through this many nodes is good to 1e-10.
_EXACT_FREQUENCIES, _NODES_PER_OCTAVE = 512, 48


def hybridisation_on(box: Box, bath: Bath | None) -> Complex[np.ndarray, " size"]:
    if bath is None:
        return np.zeros(box.size, complex)
    low, high = np.split(box.nu[box.size // 2 :], [_EXACT_FREQUENCIES])
    values = bath(1j * low)
    if len(high):
        nodes = np.geomspace(high[0], high[-1], round(_NODES_PER_OCTAVE * np.log2(high[-1] / high[0])) + 4)
        spline = scipy.interpolate.CubicSpline(np.log(nodes), nodes * bath(1j * nodes))
        values = np.concatenate([values, spline(np.log(high)) / high])
    return np.concatenate([values[::-1].conj(), values])


def continued(self_energy: OnBox, box: Box, wider: Box) -> OnBox:
    """Σ on a wider box. Beyond its own, the real part stays constant and the imaginary one falls off as 1/ν."""
    last = self_energy[-1]
    above = last.real + 1j * last.imag * box.nu[-1] / wider.nu[(wider.size + box.size) // 2 :]
    return namespace(self_energy).concatenate([above[::-1].conj(), self_energy, above])


def excess_occupation(box: Box, green: OnBox) -> RealScalar:
    """`<n_σ> - ½ = T Σ Re G`. The real part falls off as 1/ν², like two propagators, and takes their weights."""
    return (box.tail_weights**2 * green.real).sum() / box.beta


def three_lines(box: Box, first: OnBox, second: OnBox, hole: OnBox) -> OnBox:
    """`-T² Σ_{x,y} first(x) second(y) hole(x + y - ν)`. With G on all lines, this is the second order of Σ over U²."""
    fft, weights = namespace(first, second, hole).fft, box.tail_weights
    product = fft.fft(weights * first) * fft.fft(weights * second) * fft.ifft(weights * hole)
    return -box.size / box.beta**2 * fft.ifft(product)


def bubble_sum(box: Box, green: OnBox, channel: str) -> OnBox:
    """`T Σ_x G(-x) G(-x - ω)` in the channel t, and `T Σ_x G(-x) G(x - ω)` in p."""
    fft, line = namespace(green).fft, box.tail_weights * green
    first = line if channel == "t" else line[::-1]
    return fft.fftshift(fft.ifft(fft.fft(first) * fft.ifft(line))) * box.size / box.beta


def hartree_term(box: Box, U: RealScalar, level: RealScalar, hybridisation: OnBox) -> RealScalar:
    """The constant Σ that solves `Σ = U <n_σ>`, by bisection in the occupation."""
    xp, occupation = namespace(U, level, hybridisation), 0.5
    for halvings in range(2, 22):
        found = 0.5 + excess_occupation(box, dyson(1j * box.nu, level, hybridisation, U * occupation))
        occupation = occupation + xp.sign(xp.round(found - occupation, 12)) / 2**halvings
    return U * occupation
