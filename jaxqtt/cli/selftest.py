"""The command that checks and times this machine's devices."""

from typing import TYPE_CHECKING

import typer

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import printable, progress_bars, show

if TYPE_CHECKING:
    from jaxqtt.jobs.selftest import Trial


def _row(trial: "Trial", on_cpu: "Trial") -> str:
    outcome = "ok" if trial.has_passed else f"FAILED {printable(trial.failure or '')}"
    gain = "" if trial is on_cpu else f"{on_cpu.seconds / trial.seconds:.2g}"
    times = f"{trial.first_seconds:10.2f}{trial.seconds:10.3f}{gain:>10}"
    return f"{trial.case:<26}{trial.device:<8}{trial.error:9.1e}{trial.limit:9.0e}{times}  {outcome}"


def selftest(device: opt.Device = None, json: opt.Json = False) -> None:
    """Check the default device and the CPU against known values, and time both. It takes about a minute."""
    import jax

    from jaxqtt.devices import default_device, host_device
    from jaxqtt.jobs.job import named_device
    from jaxqtt.jobs.selftest import CASES, Trial, trials

    tested = default_device() if device is None else named_device(device)
    devices: list[jax.Device] = list(dict.fromkeys([host_device() or tested, tested]))
    found: list[Trial] = []
    with progress_bars() as listener:
        listener.stage("testing")
        for trial in trials(devices):
            found.append(trial)
            listener.advance(len(found) / len(CASES) / len(devices))
    has_passed = all(trial.has_passed for trial in found)
    if json:
        show({"device": tested.device_kind, "passed": has_passed, "trials": [own._asdict() for own in found]}, True)
    else:
        print(f"{'case':<26}{'device':<8}{'error':>9}{'limit':>9}{'first, s':>10}{'again, s':>10}{'speed-up':>10}")
        for number, trial in enumerate(found):
            print(_row(trial, found[number - number % len(devices)]))
        if len(devices) == 1:
            print(f"Only {found[0].device} was tested. To compare a GPU with the CPU, JAX has to see both.")
    if not has_passed:
        raise typer.Exit(1)
