"""The rightmost eigenvalue of a Sylvester operator with couplings, by Davidson's method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...base.arrays import EPS, Array, mixed, norm
from ...base.interruption import interruption_point
from ...dense.modes import eigenpair

_DENSE = 900  # chosen: the entries of G up to which all eigenvalues take under a second
_POWERS, _MOST_STEPS = 3, 80  # chosen: for each shift at the start, and then in all


def rightmost(
    apply: Callable[[Array], Array],
    resolvent: Callable[[complex, Array], Array],
    coupled: Callable[[Array], Array],
    start: Array,
    shifts: Array,
    size: float,
) -> tuple[complex, Array, float]:
    """With its mode and condition. `resolvent` is the Sylvester part's, and `size` the norm.

    A mode with the eigenvalue z is a fixed point of resolvent(z, coupled(.)). So the search starts
    from powers of that map, for shifts that span all rates.
    """
    if start.size <= _DENSE:
        units = np.eye(start.size).reshape(-1, *start.shape)
        value, y, condition = eigenpair(np.array([apply(one).ravel() for one in units]).T, np.real)
        return value, y.reshape(start.shape), condition
    basis, images = np.zeros((2, _MOST_STEPS + 2 * _POWERS * len(shifts) + 2, start.size))
    count = 0

    def add(core: Array) -> bool:
        nonlocal count
        interruption_point()
        if not 0 < (length := norm(core)) < np.inf:
            return False
        flat = core.ravel() / length
        for _ in range(2):
            flat -= (basis[:count] @ flat) @ basis[:count]
        if (length := norm(flat)) < 1e3 * EPS:
            return False
        basis[count] = flat / length
        images[count] = apply(basis[count].reshape(start.shape)).ravel()
        count += 1
        return True

    for shift in shifts.tolist():
        for first in (np.asarray, coupled):
            core = start
            for _ in range(_POWERS):
                add(core := resolvent(shift, first(core / (norm(core) or 1))).real)
    while True:
        value, y, condition = eigenpair(basis[:count] @ images[:count].T, np.real)
        mode, image = (mixed(y, one[:count]).reshape(start.shape) for one in (basis, images))
        length = norm(residual := image - value * mode)
        if length <= 4 * EPS * size or count + 2 > len(basis):
            return value, mode, condition
        step = resolvent(value + max(length, 1e-3 * abs(value)), residual)
        if not add(step.real) | add(step.imag):
            return value, mode, condition
