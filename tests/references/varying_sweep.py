"""The random problems of sweep.py on a clock that runs unevenly, which makes them depend on time.

With tau' = g(t), the solution for g(t) A, g(t) B and g(t) S(tau) is the constant one's at tau(t).

Usage: python tests/references/varying_sweep.py FIRST_SEED COUNT
"""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import pdse
import sweep
from sweep import Matrix, Result


@dataclass(frozen=True)
class Case(sweep.Case):
    form: str = "terms"

    def speed(self, t: float) -> float:
        return 1 + 0.8 * np.sin(5 * t / self.times[-1])

    def clock(self, t: float) -> float:
        return t + 0.32 * self.times[-1] * np.sin(2.5 * t / self.times[-1]) ** 2

    def _operator(self, A: Matrix) -> Any:
        if self.form == "function":
            return lambda t: self.speed(t) * A
        return pdse.TimeVarying([(0.5, A), (lambda t: self.speed(t) - 0.5, A)])

    def problem(self) -> pdse.Sylvester:
        (A, M, E, Z), (B, N, F, W) = self.sides[0].scaled(), self.sides[-1].scaled()
        is_moving = self.form == "moving"

        def S(t: float) -> float:
            height = sum(piece(self.clock(t)) for piece in self.pieces)
            return height if is_moving else self.speed(t) * height

        def moving(factor: Matrix) -> Any:
            return (lambda t: np.sqrt(self.speed(t)) * factor) if is_moving else factor

        if len(self.sides) == 1:
            return pdse.Lyapunov(self._operator(A), (moving(E), S), Z, M)
        source, mass = (moving(E), S, moving(F)), (M, None if N is None else N.T)
        return pdse.Sylvester(self._operator(A), self._operator(B.T), source, (Z, W), mass)

    def exact(self, times: Iterable[float], dtype: type = np.longdouble) -> list[Matrix]:
        return super().exact(map(self.clock, times), dtype)


def case(seed: int) -> Case:
    plain, rng = sweep.case(seed), np.random.default_rng([seed, 2])
    form = str(rng.choice(["terms", "terms", "function", "moving"]))
    options = {"rtol": float(rng.choice([1e-3, 1e-5, 1e-5, 1e-8]))}
    name = f"{plain.name.rpartition(', {')[0]}, {form}, {options}"
    return Case(name, plain.sides, plain.pieces, plain.times, options, form=form)


def run(seed: int) -> Result:
    return replace(sweep.run(seed, case), margin=10)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
