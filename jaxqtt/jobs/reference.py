"""Rebuilding the function that a saved train approximates, to draw the two side by side."""

import json
import warnings
from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.files.checkpoints import data_digest, earlier_digest
from jaxqtt.jobs.job import BENCHMARK, KELDYSH_SETTINGS, Job
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.vertices.function import FrequencyFunction

# Of a train's tolerance, the error that the values may have with which it is compared.
_REFERENCE_SHARE = 0.01


def reference_for(qtt: QuanticsTrain, data: str, output: Path) -> FrequencyFunction:
    """The vertex that `qtt` approximates, from its parameters and the spectra at `data`. For a picture at `output`."""
    stored, about = qtt.parameters, qtt.description
    is_four_point = about.quantity == "correlator" and qtt.grid.ndim == 3 and about.permutation is None
    if about.quantity != "vertex" and not is_four_point:
        raise InputError("a reference can be drawn from the command line only for a vertex; use plot_slice")
    names = ("formalism", "channel", "spin", "beta", *KELDYSH_SETTINGS)
    settings: Facts = {name: stored[name] for name in names if name in stored}
    made_with = json.loads(str(stored.get("settings", "{}")))
    if stored.get("self_energy", "asymmetric") != "asymmetric":
        settings["self_energy"] = stored["self_energy"]
    if data == BENCHMARK:
        settings["u"] = made_with.get("u")
    else:
        settings |= {"interaction": about.U, "group": made_with.get("group"), "green": made_with.get("green")}
    accuracy = _REFERENCE_SHARE * qtt.report.tol if qtt.report else None
    job = Job(
        data,
        part=about.part or "correlator",
        bits=qtt.grid.variable_bits[-1],
        bosonic_bits=qtt.grid.variable_bits[0],
        native=qtt.grid.ndim < 3,
        accuracy=accuracy,
        **settings,
    )
    job.require_outside_data(output)
    function = job.function()
    differing = [name for name, value in function.parameters.items() if stored.get(name, value) != value]
    digest = stored.get("data_digest")
    if differing or (digest not in (None, data_digest(function)) and digest != earlier_digest(function)):
        warnings.warn(
            f"the train was made from other {', '.join(differing) or 'data'} than this reference", stacklevel=2
        )
    return function
