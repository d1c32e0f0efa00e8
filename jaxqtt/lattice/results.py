"""What all results on a mesh of momenta have."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

from jaxqtt.description import Facts
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.notebook import html_summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultOnMesh(abc.ABC):
    momenta: Mesh
    # U, beta, the level and the filling of the impurity.
    parameters: Mapping[str, float]

    @property
    def lattice(self) -> Lattice:
        return self.momenta.lattice

    @property
    def mesh(self) -> tuple[int, ...]:
        """The number of momenta in each direction."""
        return self.momenta.shape

    @property
    def model_facts(self) -> Facts:
        return {"lattice": str(self.lattice), **self.parameters, "mesh": list(self.mesh)}

    @property
    @abc.abstractmethod
    def facts(self) -> dict[str, object]: ...

    def _repr_html_(self) -> str:
        return html_summary(type(self).__name__, self.facts)


def reported(report: object) -> Facts:
    """The fields of a report, with its momentum in units of π."""
    facts = dataclasses.asdict(report)  # type: ignore[call-overload]
    return {
        "leading_q_over_pi": [component / math.pi for component in facts.pop("leading_q")],
        **{name: own for name, own in facts.items() if own is not None},
    }
