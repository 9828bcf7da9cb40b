"""The random problems of sweep.py with constraints, updates, complex phases or a user's solver.

Usage: python tests/references/operator_sweep.py FIRST_SEED COUNT
"""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import sweep
from reference import long_double, solve_in_long_double
from sweep import Matrix, Random, Result

KINDS = ("index 1", "index 2", "both", "updated", "complex", "solver")


@dataclass(frozen=True)
class Side(sweep.Side):
    """The unknowns are y, then w = K y, then those of index 1, then the multipliers of w = K y."""

    sizes: tuple[int, int, int] = (0, 0, 0)  # of y, of w, and of index 1
    orders: tuple[Any, Any] = (slice(None), slice(None))  # of the equations and unknowns, for pdse
    update: tuple[Matrix, Matrix] | None = None
    phases: Matrix = None  # of the unknowns
    frequency: float = 0.0  # A has the further term i frequency M

    def given(self, sign: int) -> tuple[Any, ...]:
        """A, M, E and Z for pdse, in which B is the adjoint of A."""
        A, M, E, Z = self.scaled()
        if self.phases is not None:
            D, mass = sp.diags_array(self.phases), sp.eye_array(len(E)) if M is None else M
            A, E, Z = D @ (A + 1j * self.frequency * mass) @ D.conj(), D @ E, D @ Z
            M = None if M is None else D @ M @ D.conj()
        rows, columns = self.orders
        A, M = (None if one is None else sp.csr_array(one)[rows][:, columns] for one in (A, M))
        if sign < 0:
            A, M = A.T.conj(), None if M is None else M.T.conj()
        if self.update:
            U, V = self.equations[:, None] * self.update[0], self.update[1] / self.unknowns[:, None]
            A = pdse.Updated(A, *(U, V)[::sign])
        return A, M, E[rows], Z[columns]

    def reduced(self) -> tuple[tuple[Matrix, ...], Matrix]:
        """The system for y in long double, and the map from y to pdse's unknowns."""
        A, M, E, Z = self.as_stored()
        if self.update:
            A = A + np.longdouble(self.update[0]) @ self.update[1].T
        lift, (free, bound, algebraic) = np.eye(len(A), dtype=np.longdouble), self.sizes
        if bound + algebraic:
            y, w, z, p = np.split(np.arange(len(A)), np.cumsum(self.sizes))
            lift, left = lift[:, :free], lift[:free].copy()
            lift[w] = -solve_in_long_double(A[np.ix_(p, w)], A[np.ix_(p, y)])
            left[:, w] = -solve_in_long_double(A[np.ix_(w, p)].T, A[np.ix_(y, p)].T).T
            lift[z] = -solve_in_long_double(A[np.ix_(z, z)], A[z] @ lift)
            left[:, z] = -solve_in_long_double(A[np.ix_(z, z)].T, (left @ A[:, z]).T).T
            small_A, small_M = left @ A @ lift, left @ M @ lift
            slope = M @ lift @ solve_in_long_double(small_M, small_A) - A @ lift
            lift[p] = solve_in_long_double(A[np.ix_(w, p)], slope[w])
            A, M, E, Z = small_A, small_M, left @ E, Z[y]
        lift = self.unknowns[:, None] * lift
        return (A, M, E, Z), (lift if self.phases is None else self.phases[:, None] * lift)[
            self.orders[1]
        ]

    def direct(self) -> list[Matrix]:
        """How E's columns move pdse's unknowns at once, and the others' derivatives.

        The first two are those of index 1 and the multipliers. The others leave out the constraint
        forces, and half of them.
        """
        A, M, E, _ = self.as_stored()
        (_, small_M, small_E, _), lift = self.reduced()
        slope = lift @ (small_E if M is None else solve_in_long_double(small_M, small_E))
        data, forces, pushed = np.zeros((3, *E.shape), np.longdouble)
        if sum(self.sizes[1:]):
            y, w, z, p = np.split(np.arange(len(A)), np.cumsum(self.sizes))
            x = np.r_[y, w]
            data[z] = -solve_in_long_double(A[np.ix_(z, z)], E[z])
            moves = solve_in_long_double(M[np.ix_(x, x)], np.c_[E + A @ data, A[:, p]][x])
            drifts = np.hsplit(A[np.ix_(p, x)] @ moves, [E.shape[1]])
            forces[p] = -solve_in_long_double(drifts[1], drifts[0])
            pushed[x] = moves[:, E.shape[1] :] @ forces[p]
            pushed[z] = -solve_in_long_double(A[np.ix_(z, z)], A[z] @ pushed)
        data, forces, pushed = (
            (self.unknowns[:, None] * one)[self.orders[1]] for one in (data, forces, pushed)
        )
        return [data, forces, slope - pushed, slope - pushed / 2]

    def solver(self, noise: float) -> Any:
        """By a dense factorization, in the plain units, and wrong by so much."""

        def solve(sigma: complex, block: Matrix) -> Matrix:
            shifted = sigma * (np.eye(len(block)) if self.M is None else self.M) - self.A
            try:
                x = np.linalg.solve(shifted, block / self.equations[:, None])
            except la.LinAlgError:
                return np.nan * block
            return (1 + noise) * self.unknowns[:, None] * x

        return solve


def _constrained(rng: Random, plain: sweep.Side, rate: float, bound: int, algebraic: int) -> Side:
    free = len(plain.A)
    n = free + 2 * bound + algebraic
    y, w, z, p = np.split(np.arange(n), np.cumsum([free, bound, algebraic]))
    A, M, E = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, plain.E.shape[1]))

    def noise(rows: Matrix, columns: Matrix) -> Matrix:
        shape = len(rows), len(columns)
        return rng.standard_normal(shape) * (rng.random(shape) < 0.3) / np.sqrt(free)

    A[np.ix_(y, y)], E[y] = plain.A, plain.E
    M[np.ix_(y, y)] = np.eye(free) if plain.M is None else plain.M
    K, is_symmetric = noise(w, y), rng.random() < 0.6
    A[w, w], M[w, w] = -rate * 10 ** rng.uniform(0, 2, bound), 1
    A[p, w], A[w, p], A[np.ix_(p, y)] = 1, rng.choice([-1, 1]), -K
    A[np.ix_(y, p)] = -(K if is_symmetric else K + 0.3 * noise(w, y)).T * A[w, p]
    block = np.diag(10 ** rng.uniform(0, 3, algebraic)) + noise(z, z)
    A[np.ix_(z, z)] = -block[rng.permutation(algebraic)] if rng.random() < 0.5 else -block
    A[np.ix_(z, y)], A[np.ix_(y, z)] = noise(z, y), rate * noise(y, z)
    E[z] = rng.integers(2) * rng.standard_normal(E[z].shape) / np.sqrt(rate)
    Z = np.zeros((n, plain.Z.shape[1]))
    Z[y], Z[w] = plain.Z, K @ plain.Z
    Z[z] = -np.linalg.solve(A[np.ix_(z, z)], A[z] @ Z)
    unknowns, equations = 10 ** (rng.choice([0, 0, 4, 8]) * (rng.random((2, n)) - 0.5))
    columns = rng.permutation(n)
    rows = rng.permutation(n) if rng.random() < 0.3 else columns
    return Side(A, M, E, Z, equations, unknowns, (free, bound, algebraic), (rows, columns))


def _side(rng: Random, plain: sweep.Side, kind: str, rate: float, frequency: float) -> Side:
    n, side = len(plain.A), Side(**vars(plain))
    bound, algebraic = (int(rng.integers(1, n // 2 + 2)) for _ in range(2))
    if kind in ("index 1", "index 2", "both"):
        return _constrained(
            rng, plain, rate, bound * (kind != "index 1"), algebraic * (kind != "index 2")
        )
    if kind == "updated":
        U = rng.standard_normal((n, rng.integers(1, 4))) / np.sqrt(n)
        V = (
            -rate
            * 10 ** rng.uniform(-2, 3)
            * (U + rng.choice([0, 0.3]) * rng.standard_normal(U.shape) / np.sqrt(n))
        )
        return replace(side, update=(U if plain.M is None else plain.M @ U, V))
    if kind == "complex":
        return replace(side, phases=np.exp(2j * np.pi * rng.random(n)), frequency=frequency)
    return side


@dataclass(frozen=True)
class Case(sweep.Case):
    sides: tuple[Side, ...]

    def problem(self) -> pdse.Sylvester:
        (A, M, E, Z), (B, N, F, W) = self.sides[0].given(1), self.sides[-1].given(-1)
        if len(self.sides) == 1:
            return pdse.Lyapunov(A, (E, self.core()), Z, M)
        return pdse.Sylvester(A, B, (E, self.core(), F), (Z, W), (M, N))

    def exact(self, times: Iterable[float], dtype: type = np.longdouble) -> list[Matrix]:
        (left, lift), (right, other) = self.sides[0].reduced(), self.sides[-1].reduced()
        terms = [(p.on, p.off, p.height, p.rate) for p in self.pieces]
        solve = long_double(left, right, terms, dtype)
        direct = 0
        if len(self.sides) == 2 and any(sum(side.sizes[1:]) for side in self.sides):
            first, second = (side.direct() for side in self.sides)
            direct = sum(a @ b.T for a, b in zip(first, second[2:] + second[:2], strict=True))
        S = [sum(piece(t) for piece in self.pieces) * (t > 0) for t in times]
        return [
            lift @ solve(t) @ other.T.conj() + s * direct for t, s in zip(times, S, strict=True)
        ]


def case(seed: int) -> Case:
    plain, rng = sweep.case(seed), np.random.default_rng([seed, 3])
    kind, options = KINDS[seed % len(KINDS)], dict(plain.options)
    frequency, sides = rng.choice([0, 1, 30]) * plain.rate, []
    for side in plain.sides:  # the frequencies of A and of its adjoint B cancel
        is_plain = len(sides) == 1 and kind != "complex" and rng.random() < 0.5
        sides.append(_side(rng, side, "" if is_plain else kind, plain.rate, frequency))
    if len(sides) == 2 and all(side.sizes[2] for side in sides):  # or there may be no solution
        E = sides[1].E.copy()
        E[sum(sides[1].sizes[:2]) :] = 0
        sides[1] = replace(sides[1], E=E)
    if kind == "solver":
        options["shifted_solver"] = [side.solver(rng.choice([0, 1e-2])) for side in sides]
    return Case(
        f"{plain.name}, {kind}", tuple(sides), plain.pieces, plain.times, options, plain.rate
    )


def run(seed: int) -> Result:
    return sweep.run(seed, case)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
