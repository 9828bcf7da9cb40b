"""Whether a game over an infinite horizon has the value that its stabilizing solution claims."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..api.solution import Solution
from ..errors import InputError, NoSteadyState, NotConverged

_HORIZONS = 10.0 ** np.arange(1, 8, 2)  # chosen: in units of X's own time
_SETTLED = 1e-4  # chosen: well above the errors of both solutions, and far below an escape


def require_value(steady: Solution, own_time: float, over: Callable[[float], Solution]) -> None:
    """The finite horizons must tend to it. `over` solves for one, with no terminal weight.

    A semidefinite X needs no such test: its control keeps the cost of every horizon below X.
    """
    X = steady[-1]
    assert steady.error_estimate is not None
    noise = max(steady.settings["rtol"], steady.error_estimate[-1])
    values = np.linalg.eigvalsh(X.core)
    if values.min(initial=0) >= -noise * np.abs(values).max(initial=0):
        return
    try:
        for horizon in own_time * _HORIZONS if 0 < own_time < np.inf else ():
            if (over(float(horizon))[-1] - X).norm() <= _SETTLED * X.norm():
                return
        evidence = "finite horizons do not tend to it"
    except (InputError, NotConverged) as error:
        escape = str(error).partition(",")[0]
        evidence = f"over a finite horizon, {escape if 'escapes' in escape else 'X is not found'}"
    raise NoSteadyState(
        "the game has no solution: the stabilizing X is indefinite, and "
        f"{evidence}. Make the negative weights in R larger in size."
    )
