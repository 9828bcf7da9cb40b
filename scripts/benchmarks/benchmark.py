"""Time pdse beside the SciPy baseline and, if it is installed, pyMOR. Run it on an idle machine.

    scripts/run python scripts/benchmarks/benchmark.py    # Example 1 at n = p = 250,000
    scripts/run python scripts/benchmarks/benchmark.py all --rail rail_79841.mat

The contenders of a table take turns, with one thread for each process. A ratio is the median of
the ratios within each round, so that a machine whose speed drifts affects it little.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cases import CASES, Entry, Table, tables
from contenders import Job
from limits import limits

TIME_OUT = 3600
Measurement = dict[str, Any]


# Every version gets this one's workloads, which use only public names.
_WORKER = """
import os, runpy, sys
sys.path[0] = sys.argv[1]
import workloads
del sys.argv[:2]
sys.path[0] = os.path.dirname(sys.argv[0])
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def measure(entry: Entry) -> Measurement:
    # Another version brings its own contenders, which know its private modules.
    scripts = Path(entry.checkout, "scripts") if entry.checkout else Path(__file__).parent
    program = next(scripts.rglob("contenders.py"))
    worker = [
        sys.executable,
        "-c",
        _WORKER,
        str(Path(__file__).parent),
        str(program),
        json.dumps(asdict(entry.job)),
    ]
    launcher = ["mpiexec", "--timeout", str(TIME_OUT), "-n", str(entry.ranks)] * (entry.ranks > 1)
    if entry.job.is_simulated:
        clock = str(Path(__file__).with_name("critical-path") / "run")
        launcher = [clock, str(entry.ranks), "--timeout", str(TIME_OUT)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
    if entry.checkout:
        environment["PYTHONPATH"] = entry.checkout
    output = subprocess.run(
        launcher + worker,
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
        timeout=TIME_OUT + 30,
    ).stdout
    ranks = [json.loads(line) for line in output.splitlines()]
    return ranks[0] | {"memory": sum(rank["memory"] for rank in ranks)}


def report(table: Table, rounds: list[list[Measurement]]) -> bool:
    """Print the table, and return whether the answers agree."""
    print(f"\n{table.title}\n{'':22} seconds  speed (range)        GiB  columns  residual  differs")
    agrees = True
    for at, entry in enumerate(table.entries):
        runs, last = [each[at] for each in rounds], rounds[-1][at]
        speeds = [each[0]["seconds"] / each[at]["seconds"] for each in rounds]
        seconds, memory = (
            statistics.median(run[key] for run in runs) for key in ("seconds", "memory")
        )
        first = np.array(rounds[0][0]["sketch"])
        differs = max(np.linalg.norm(run["sketch"] - first) for run in runs) / np.linalg.norm(first)
        agrees &= table.agreement is None or bool(differs <= table.agreement)
        ratio = f"{statistics.median(speeds):.2f} ({min(speeds):.2f}-{max(speeds):.2f})"
        residual = f"{last['residual']:.1e}" if "residual" in last else ""
        difference = f"{differs:.0e}" if at and table.agreement else ""
        print(
            f"{entry.label:22} {seconds:7.2f}  {ratio:18} {memory / 2**30:5.2f}  "
            f"{last.get('columns', ''):>7}  {residual:>8}  {difference:>7}"
        )
        phases = {
            name: statistics.median(r["phases"][name] for r in runs)
            for name in last.get("phases", {})
        }
        job, least = entry.job, {}
        if "stats" in last and job.grid and job.equation == Job.equation:
            least = limits(job.grid, job.dimension, entry.ranks, last)
        parts = [
            f"{name} {spent:.2f}" + (f" (limit {least[name]:.2f})" if name in least else "")
            for name, spent in phases.items()
            if spent
        ]
        if parts:
            print("    " + ", ".join(parts))
    return agrees


def record(path: str, table: Table, rounds: list[list[Measurement]]) -> None:
    with open(path, "a") as file:
        for each in rounds:
            for entry, run in zip(table.entries, each, strict=True):
                line = {"table": table.title, "ranks": entry.ranks, "other": bool(entry.checkout)}
                print(json.dumps(line | {k: v for k, v in run.items() if k != "sketch"}), file=file)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)} or all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--grid", type=int, default=500, help="the points in each direction")
    parser.add_argument("--read-grid", type=int, default=1415, help="the same for the file to read")
    parser.add_argument("--rail", help="the path of rail_79841.mat")
    parser.add_argument("--data", help="the folder of the public models, for the workloads")
    parser.add_argument(
        "--ranks", type=int, nargs="+", default=[1, 2, 4, 8, 16], help="to simulate"
    )
    parser.add_argument("--against", help="another checkout of pdse, which takes each turn too")
    parser.add_argument("--record", help="a file to which each run is added as a line of JSON")
    parser.add_argument("--no-pymor", action="store_true")
    options = parser.parse_args()
    chosen = CASES if options.cases == ["all"] else options.cases or ["speed"]
    if set(chosen) - set(CASES) or ({"rail", "riccati"} & set(options.cases) and not options.rail):
        parser.error(f"the cases are {', '.join(CASES)}; rail and riccati need --rail")
    for case in chosen:
        with tempfile.TemporaryDirectory() as scratch:
            for table in tables(case, options, Path(scratch)):
                if options.against:
                    ours = [e for e in table.entries if e.job.solver in ("pdse", "workload")]
                    others = [
                        replace(e, label=f"{e.label}, other", checkout=options.against)
                        for e in ours
                    ]
                    table = replace(table, entries=table.entries + others)
                rounds = [
                    [measure(entry) for entry in table.entries] for _ in range(options.rounds)
                ]
                if options.record:
                    record(options.record, table, rounds)
                if not report(table, rounds):
                    sys.exit("the answers do not agree")
                sys.stdout.flush()


if __name__ == "__main__":
    main()
