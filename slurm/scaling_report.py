"""Turn the output of scaling.sbatch into a table and a plot."""

import argparse
import json
from pathlib import Path
from typing import Any

from pdse.export.plot import legend, new_figure, save


def ideal_seconds(study: str, first: dict[str, Any], run: dict[str, Any]) -> float:
    work = run["shape"][0] / first["shape"][0] if study == "weak" else 1
    return first["seconds"] * work * first["ranks"] / run["ranks"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="scaling-JOB.jsonl")
    parser.add_argument("picture", nargs="?", default="scaling.png")
    options = parser.parse_args()
    records = [
        json.loads(line) for line in options.results.read_text().splitlines() if line.strip()
    ]
    studies = list(dict.fromkeys(record["study"] for record in records))
    if not studies:
        parser.error(f"{options.results} holds no runs")

    print("| study | ranks | n | steps | seconds | efficiency | GiB | longest phase |")
    print("|---" * 8 + "|")
    figure, panels = new_figure(len(studies))
    for study, axes in zip(studies, panels, strict=True):
        runs = sorted(
            (run for run in records if run["study"] == study), key=lambda run: run["ranks"]
        )
        ideal = [ideal_seconds(study, runs[0], run) for run in runs]
        for run, best in zip(runs, ideal, strict=True):
            longest = max(run["phases"], key=run["phases"].get)
            print(
                f"| {study} | {run['ranks']} | {run['shape'][0]:,} | {run['iterations']} "
                f"| {run['seconds']:.2f} | {best / run['seconds']:.0%} "
                f"| {run['peak_memory'] / 2**30:.2f} | {longest} |"
            )
        ranks = [run["ranks"] for run in runs]
        axes.loglog(ranks, [run["seconds"] for run in runs], "o-", label="measured")
        axes.loglog(ranks, ideal, "--", color="0.4", label="ideal")
        axes.set(title=f"{study} scaling", xlabel="ranks", ylabel="seconds")
        axes.set_xticks(ranks, map(str, ranks))
        axes.set_xticks([], minor=True)
        legend(axes)
    save(figure, options.picture)


if __name__ == "__main__":
    main()
