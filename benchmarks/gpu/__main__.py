"""`python -m benchmarks.gpu`: checks and times each row on the GPU and on the cores, cold and warm."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks.gpu.schedule import ROWS, SECONDS, measured_rows
from benchmarks.timing import line_of


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, help="run only these rows")
    parser.add_argument("--rehearse", action="store_true", help="small sizes, with a second CPU device as the GPU")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="rows that are not done by then are given up")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results/gpu.json"))
    options, results = parser.parse_args(), []
    options.output.parent.mkdir(parents=True, exist_ok=True)
    for result in measured_rows(options.only, options.rehearse, options.seconds):
        results.append(result)
        print(line_of(result), flush=True)
        options.output.write_text(json.dumps(results, indent=1))
    return int(any("failure" in result for result in results))


if __name__ == "__main__":
    sys.exit(main())
