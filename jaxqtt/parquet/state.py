"""What the parquet equations are solved for."""

import equinox as eqx

from jaxqtt.parquet.propagator import OnBox
from jaxqtt.tt.train import TensorTrain


class ParquetState(eqx.Module):
    """Σ and the three reducible vertices on the solver's periodic box, one bit wider than the user's. A pytree.

    `self_energy` is an array over ν. `reducible` has the trains "density", "magnetic" and "pairing".
    """

    self_energy: OnBox
    reducible: dict[str, TensorTrain]

    @property
    def rank(self) -> int:
        return max(train.rank for train in self.reducible.values())

    @property
    def is_real(self) -> bool:
        return all(train.dtype.kind == "f" for train in self.reducible.values())
