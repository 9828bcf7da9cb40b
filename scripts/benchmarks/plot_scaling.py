"""Draw the simulated runs that `benchmark.py --record FILE` has noted.

python scripts/benchmarks/plot_scaling.py FILE docs/figures/scaling.png
"""

import json
import re
import statistics
import sys
from collections import defaultdict
from pathlib import Path

from pdse.export.plot import legend, new_figure, save

PHASES = ("factor", "solve", "recur", "orthogonalize", "verify")
ON_ROOTS = ("small", "poles")


def main(record: str, picture: str) -> None:
    tables: dict[str, dict[int, list[dict[str, float]]]] = defaultdict(lambda: defaultdict(list))
    for run in map(json.loads, Path(record).read_text().splitlines()):
        if re.fullmatch(r"The \w+, in simulated seconds", run["table"]) and not run["other"]:
            times = {"all": run["seconds"]} | {name: run["phases"][name] for name in PHASES}
            times["small equation, poles"] = sum(run["phases"][name] for name in ON_ROOTS)
            tables[run["table"].split(",")[0]][run["ranks"]].append(times)
    figure, panels = new_figure(len(tables))
    for axes, (title, runs) in zip(panels, sorted(tables.items(), reverse=True), strict=True):
        ranks = sorted(runs)
        for name in runs[ranks[0]][0]:
            seconds = [statistics.median(run[name] for run in runs[count]) for count in ranks]
            style = {"color": "k", "linewidth": 2} if name == "all" else {"linewidth": 1}
            axes.loglog(ranks, seconds, "o-", markersize=3, label=name, **style)
        axes.set_xticks(ranks, map(str, ranks))
        axes.set_xticks([], minor=True)
        axes.set(title=title, xlabel="ranks", ylabel="simulated seconds")
    legend(panels[-1], loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
