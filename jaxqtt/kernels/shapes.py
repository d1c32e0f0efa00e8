"""The kinds of arrays that functions of frequency work with."""

from typing import TypeAlias

from jaxtyping import Float, Inexact, Real

from jaxqtt.arrays import Array

# In the formalism's own unit: multiples of πT in Matsubara, and energies in Keldysh.
Frequencies: TypeAlias = Real[Array, "*_points"]
Values: TypeAlias = Inexact[Array, "*_points"]
KernelValues: TypeAlias = Inexact[Array, "*_points _energies"]
# For each leg, the unit vector that picks its Keldysh index. In Matsubara there is one index.
Selectors: TypeAlias = Float[Array, "_legs *_points _indices"]
