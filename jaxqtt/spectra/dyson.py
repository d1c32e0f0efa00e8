"""Dyson's equation of an impurity."""

from jaxtyping import Complex, Inexact

from jaxqtt.arrays import Array, RealScalar


def dyson(
    z: Inexact[Array, " points"],
    level: RealScalar,
    hybridisation: Complex[Array, " points"],
    self_energy: Complex[Array, " points"] | RealScalar,
) -> Complex[Array, " points"]:
    """`G = 1 / (z - level - Δ - Σ)`, where z is iν or a real frequency, and Σ holds the Hartree term."""
    return 1 / (z - level - hybridisation - self_energy)
