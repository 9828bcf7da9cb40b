"""Independent answers for M X' N = A(t) X N + M X B(t) + C(t), on NumPy and SciPy alone."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import DOP853

from reference import example1, operator

Matrix = Any  # dense or sparse
Function = Callable[[float], Matrix]
Terms = list[tuple[Function, Matrix]]


def rotating_wind(n0: int, p0: int | None = None) -> tuple[Terms, Terms, Matrix, Matrix]:
    """Example 1 plus sin(2 pi t) Laplace / 2 + 20 (cos(2 pi t) d/dx + sin(2 pi t) d/dy)."""

    def terms(constant: Matrix, size: int) -> Terms:
        def with_wind(f1: float, f2: float) -> Matrix:
            return operator(
                size, lambda x, y: f1 + 0 * x, lambda x, y: f2 + 0 * x, lambda x, y: 0 * x
            )

        laplace = with_wind(0, 0)
        return [
            (lambda t: 1.0, constant),
            (lambda t: np.sin(2 * np.pi * t), laplace / 2 + 20 * (with_wind(0, 1) - laplace)),
            (lambda t: np.cos(2 * np.pi * t), 20 * (with_wind(-1, 0) - laplace)),
        ]

    A, B, E, F = example1(n0, p0)
    return terms(A, n0), terms(B, p0 or n0), E, F


def moving_gaussian(n0: int, width: float = 0.1) -> Function:
    """A bump on Example 1's grid, which goes once round the centre by t = 1."""
    x = np.arange(1, n0 + 1) / (n0 + 1)

    def source(t: float) -> Matrix:
        centre = 0.5 + 0.25 * np.array([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])
        return np.kron(*np.exp(-(((x - centre[:, None]) / width) ** 2)))

    return source


def summed(terms: Terms) -> Function:
    return lambda t: sum(a(t) * matrix for a, matrix in terms)


def _dense(matrix: Matrix) -> Matrix:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix, float)


def dense_varying(
    A: Function,
    B: Function,
    C: Function,
    times: Sequence[float],
    X0: Matrix = None,
    mass: tuple[Matrix, Matrix] | None = None,
    breaks: Iterable[float] = (),
    quadratic: Matrix = None,
) -> list[Matrix]:
    """X at the times after the first, to about 1e-11. They may decrease. Only `breaks` may jump.

    `quadratic` is S, for the further term -M X S X N. The method is explicit, so that its cost
    grows with the span times |A| + |B|.
    """
    X = np.zeros(C(times[0]).shape) if X0 is None else np.array(X0, float)
    Mi, Ni = (la.inv(_dense(one)) for one in mass or map(np.eye, X.shape))

    def advance(X: Matrix, start: float, stop: float) -> Matrix:
        inside = sorted((np.nextafter(start, stop), np.nextafter(stop, start)))

        def slope(t: float, x: Matrix) -> Matrix:
            t, Y = min(max(t, inside[0]), inside[1]), x.reshape(X.shape)
            linear = Mi @ (A(t) @ Y + C(t) @ Ni) + Y @ B(t) @ Ni
            return (linear if quadratic is None else linear - Y @ quadratic @ Y).ravel()

        samples, length = np.linspace(*inside, 17), abs(stop - start)
        rate = max(
            la.norm(Mi @ _dense(A(t)), np.inf) + la.norm(_dense(B(t)) @ Ni, 1) for t in samples
        )
        size = max(abs(slope(t, 0 * X)).max() for t in samples) / (rate + 1 / length)
        atol, longest = 1e-13 * (size or 1e-6 * abs(X).max() or 1), 1 / (20 / length + rate / 4)
        solver = DOP853(slope, start, X.ravel(), stop, longest, rtol=1e-13, atol=atol)
        while solver.status == "running":
            if message := solver.step():
                raise RuntimeError(message)
        return solver.y.reshape(X.shape)

    found = []
    for start, stop in itertools.pairwise(times):
        between = {t for t in breaks if min(start, stop) < t < max(start, stop)}
        for edges in itertools.pairwise(
            sorted({start, stop, *between}, reverse=bool(stop < start))
        ):
            X = advance(X, *edges)
        found.append(X)
    return found
