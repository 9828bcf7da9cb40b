"""What the commands that solve, and `info`, print of a result."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..api.solution import Solution
from ..base.arrays import Array, norms, sample_indices
from ..base.reason import Reason

_MOST_TIMES = 12


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def verdict(converged: bool, iterations: int, residual: float, time_error: float) -> str:
    return (
        f"{'converged' if converged else 'NOT converged'} after {iterations} steps: residual "
        f"{residual:.2e}, time error {time_error:.1e}"
    )


def work(reason: Reason | None, stats: Mapping[str, int] | None) -> list[str]:
    """A line, unless the result is of a format that does not tell."""
    if reason is None or stats is None:
        return []
    return [f"reason: {reason}; " + ", ".join(f"{name}: {count}" for name, count in stats.items())]


def over_time(
    times: Array, ranks: Any, sizes: Any, estimates: Array | None, bounds: Array | None
) -> str:
    named = (("error estimate", estimates), ("error bound", bounds))
    errors = {name: values for name, values in named if values is not None}
    rows = [["t", "rank", "norm", *errors]]
    shown = sample_indices(len(times), _MOST_TIMES, np.linspace)
    for at in shown:
        rows.append([f"{times[at]:g}", str(ranks[at]), f"{sizes[at]:.10e}"])
        rows[-1] += [f"{values[at]:.2e}" for values in errors.values()]
    if len(shown) < len(times):
        return f"{table(rows)}\n({len(shown)} of {len(times)} output times)"
    return table(rows)


def of_design(read: Callable[[str], Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """What a result holds of gains or of a reduced model, if `read` finds either."""
    if (cores := read("gain/core")) is not None:  # their basis is orthonormal
        return {"gain_t": read("gain/t"), "gain_norm": norms(cores)}
    if (values := read("reduced/hankel_values")) is not None:
        order = len(read("reduced/A"))
        bound = settings.get("reduction_bound", 2 * values[order:].sum())
        return {"order": order, "hankel_values": values, "reduction_bound": bound}
    return {}


def design_lines(design: dict[str, Any]) -> list[str]:
    if "gain_t" in design:
        times, sizes = design["gain_t"], design["gain_norm"]
        shown = sample_indices(len(times), _MOST_TIMES - 1, np.linspace)
        return [
            table(
                [["t", "norm of the gain"], *([f"{times[i]:g}", f"{sizes[i]:.8e}"] for i in shown)]
            )
        ]
    if "order" in design:
        order, values = design["order"], design["hankel_values"]
        return [
            f"reduced model of order {order}: the largest Hankel value is "
            f"{values.max(initial=0):.6e}, "
            f"and the bound on its error {design['reduction_bound']:.2e}"
        ]
    return []


def as_text(solution: Solution, usage: dict[str, Any]) -> str:
    ranks, sizes = zip(*((X.rank, X.norm()) for X in solution), strict=True)
    rows, columns = solution[0].shape
    return "\n".join(
        [
            verdict(
                solution.converged, solution.iterations, solution.residual, solution.time_error
            ),
            f"X is {rows} x {columns}; {usage['seconds']:.2f} s on {usage['ranks']} "
            f"rank{'s' * (usage['ranks'] > 1)}, {usage['peak_memory'] / 2**30:.2f} GiB",
            over_time(solution.t, ranks, sizes, solution.error_estimate, solution.error_bound),
            *design_lines(of_design(solution._extras.get, solution.settings)),
        ]
    )


def _strict(value: Any) -> Any:
    """JSON has no infinity, so it becomes the string "inf"."""
    if isinstance(value, list | np.ndarray):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def as_json(solution: Solution, usage: dict[str, Any]) -> str:
    names = (
        "converged",
        "reason",
        "iterations",
        "residual",
        "time_error",
        "error_estimate",
        "error_bound",
        "warnings",
        "t",
    )
    last = solution.history[-1]
    values = {name: getattr(solution, name) for name in names} | {
        "norm": [X.norm() for X in solution],
        "rank": [X.rank for X in solution],
        "shape": solution[0].shape,
        "columns": [last.left_size, last.right_size],
        "stats": dict(solution.stats or {}),
    }
    values |= of_design(solution._extras.get, solution.settings)
    return json.dumps({name: _strict(value) for name, value in (values | usage).items()})
