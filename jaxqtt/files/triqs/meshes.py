"""A fermionic function at Matsubara frequencies, from any mesh of the imaginary axis."""

import math
from collections.abc import Callable

import numpy as np
import scipy.special
from jaxtyping import Complex, Float

from jaxqtt.files.storage import member, read_array, read_scalar
from jaxqtt.files.triqs.archive import Mesh, StoredFunction
from jaxqtt.files.triqs.spins import spin_mean
from jaxqtt.spectra.causal_fit import FREQUENCIES, OnMatsubara, from_imaginary_time, time_kernel
from jaxqtt.spectra.impurity import Values
from jaxqtt.vertices.two_particle import mesh as multiples

# In the order in which they are preferred. DLR is the discrete Lehmann representation.
IMAGINARY = ("F", "MeshDLRImFreq", "MeshDLR", "MeshDLRImTime", "MeshLegendre", "MeshImTime")
REAL = ("MeshReFreq", "MeshReFreqPts")

Frequencies = Float[np.ndarray, " points"]


def axis_of(function: StoredFunction) -> str | None:
    """ "matsubara" or "real", for a fermionic function of one variable."""
    first, *others = function.meshes
    if others or first.is_bosonic:
        return None
    return "matsubara" if first.kind in IMAGINARY else "real" if first.kind in REAL else None


def real_frequencies(mesh: Mesh) -> Frequencies:
    if "points" in mesh.group:
        return read_array(member(mesh.group, "points"))
    ends = (name if name in mesh.group else f"w_{name}" for name in ("min", "max"))
    lower, upper = (float(read_scalar(mesh.group, name)) for name in ends)
    return np.linspace(lower, upper, mesh.size)


def _nodes(mesh: Mesh) -> Frequencies:
    """Of a mesh of Matsubara frequencies."""
    if mesh.kind == "MeshDLRImFreq":
        return (2.0 * read_array(member(mesh.group, "dlr_if/if")) + 1) * math.pi / mesh.beta
    first = 0 if mesh.is_half else -(mesh.size // 2)
    return (2 * np.arange(first, first + mesh.size) + 1) * math.pi / mesh.beta


def _from_lehmann(mesh: Mesh, nu: Frequencies) -> Callable[[Values], Values]:
    """The function is a sum of poles. The mesh holds their weights, or its values at as many nodes."""
    poles = read_array(member(mesh.group, "dlr_freq")) / mesh.beta
    at_nodes: Complex[np.ndarray, "nodes poles"] = np.eye(len(poles), dtype=complex)
    if mesh.kind == "MeshDLRImFreq":
        at_nodes = 1 / (1j * _nodes(mesh)[:, None] - poles)
    elif mesh.kind == "MeshDLRImTime":
        # Times in the second half are counted back from β.
        shares = read_array(member(mesh.group, "dlr_it/it"))
        at_nodes = time_kernel(np.where(np.signbit(shares), 1 + shares, shares), mesh.beta * poles) + 0j
    return lambda values: 1 / (1j * nu[:, None] - poles) @ np.linalg.solve(at_nodes, values)


def _from_legendre(mesh: Mesh, nu: Frequencies) -> Callable[[Values], Values]:
    """Boehnke et al., Phys. Rev. B 84, 075145."""
    order, half = np.arange(mesh.size), nu[:, None] * mesh.beta / 2
    bessel = scipy.special.spherical_jn(order, np.abs(half)) * np.sign(half) ** order
    return lambda values: np.exp(1j * half) * 1j**order * np.sqrt(2 * order + 1) * bessel @ values


def at_matsubara_frequencies(
    function: StoredFunction, allowed: float | None, advice: str, is_propagator: bool, is_regular: bool = False
) -> OnMatsubara:
    """The mean of the spins; see `spin_mean`. If the frequencies are to be regular, none between them is left out."""
    (mesh,) = function.meshes
    if mesh.kind == "MeshImTime":
        values = spin_mean(function, allowed, advice)
        return from_imaginary_time(np.linspace(0, mesh.beta, len(values)), values, is_propagator)
    if mesh.kind == "F" or (mesh.kind == "MeshDLRImFreq" and not is_regular):
        values, order = spin_mean(function, allowed, advice), np.argsort(nodes := _nodes(mesh))
        return OnMatsubara(nodes[order], values[order])
    nu = multiples(FREQUENCIES) * math.pi / mesh.beta
    converted = (_from_legendre if mesh.kind == "MeshLegendre" else _from_lehmann)(mesh, nu)
    return OnMatsubara(nu, spin_mean(function, allowed, advice, converted))
