"""The command line as a user starts it, for a fresh process on either side. Its last line is JSON."""

import json
import runpy
from pathlib import Path


def peak_gigabytes() -> float:
    # Unlike ru_maxrss, this does not inherit the parent's peak.
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


if __name__ == "__main__":
    try:
        runpy.run_module("jaxqtt", run_name="__main__")
    except SystemExit as stop:
        if stop.code:
            raise
    print("\n" + json.dumps({"gigabytes": peak_gigabytes()}))
