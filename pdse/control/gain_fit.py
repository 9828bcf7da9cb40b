"""G(u) times a thin matrix, as a piecewise polynomial that is fitted where it is asked for.

A simulation asks for a gain at thousands of times. A core costs k^3, and a gain's piece k m.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import EPS, Array, column_norms
from ..equations.dense_output import DenseOutput

# Derived: equal steps are the cheap ones for a flow. With so many, the least-squares fit of this
# degree is well conditioned, and errs by 1e-10 on an octave for a singularity at u = 0.
_STEPS, _DEGREE = 16, 12
_POINTS = np.linspace(-1, 1, _STEPS + 1)
_VANDERMONDE = legendre.legvander(_POINTS, _DEGREE)
_FIT = np.linalg.pinv(_VANDERMONDE)
_MARGIN = 10.0  # chosen: of the error between the points over that at them
_MOST_HALVINGS = 40


class GainFit:
    def __init__(self, dense: DenseOutput, thin: Array, R: Array, rtol: float) -> None:
        """The error of each column of G thin is measured in the norm |R .|."""
        self._dense, self._thin, self._R, self._rtol = dense, thin, R, rtol
        self._edges = dense.flow.grid()
        self._pieces: dict[tuple[float, float], Array | None] = {}  # None if it is too long

    def _fit(self, start: float, stop: float) -> Array | None:
        times = start + (stop - start) * (_POINTS + 1) / 2
        thin = self._thin
        pairs = [(core @ thin, np.abs(core) @ np.abs(thin)) for core in self._dense.march(times)]
        values, sizes = map(np.array, zip(*pairs, strict=True))
        series = np.tensordot(_FIT, values, 1)
        misses, lengths = (
            np.linalg.norm(self._R @ stack, axis=1).max(axis=0)
            for stack in (np.tensordot(_VANDERMONDE, series, 1) - values, values)
        )
        rounding = 100 * EPS * column_norms(np.abs(self._R) @ sizes.max(axis=0))
        return series if np.all(misses <= self._rtol * lengths / _MARGIN + rounding) else None

    def at(self, time: float) -> Array:
        index = min(int(np.searchsorted(self._edges, time, side="right")), len(self._edges) - 1)
        start, stop = self._edges[index - 1 : index + 1].tolist()
        for _ in range(_MOST_HALVINGS if time else 0):
            if (start, stop) not in self._pieces:
                self._pieces[start, stop] = self._fit(start, stop)
            if (series := self._pieces[start, stop]) is not None:
                return legendre.legval(2 * (time - start) / (stop - start) - 1, series)
            middle = (start + stop) / 2
            start, stop = (start, middle) if time < middle else (middle, stop)
        return next(self._dense.march(np.array([time]))) @ self._thin
