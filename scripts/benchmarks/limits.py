"""What this machine's memory and arithmetic allow for each phase of Example 1. These are models."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pdse.linalg.block_vectors import combine
from pdse.solvers.frontal.fronts import Fronts
from references import reference

WIDTH = 2  # of the source


def _fastest(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


@cache
def speeds() -> tuple[float, float]:
    """Of one core: bytes read, and operations in a product of matrices, each second."""
    tall, small = np.ones((200_000, 96), order="F"), np.eye(96)
    reading = _fastest(lambda: tall.T @ tall[:, 0])
    multiplying = _fastest(lambda: combine(tall, small, tall))
    return tall.nbytes / reading, 2 * tall.size * len(small) / multiplying


@cache
def _lu(grid: int) -> tuple[float, float]:
    """The operations of a factorization, and the bytes of its factors."""
    A = reference.example1(grid, 1)[0]
    fronts = Fronts.of(A.indptr.astype(np.int32), A.indices.astype(np.int32))
    rows = np.diff(fronts.row_starts).astype(float)
    return float(np.sum(rows**3 - (rows - fronts.pivots) ** 3) * 2 / 3), 16.0 * fronts.entries


def limits(grid: int, dimension: int, ranks: int, run: dict[str, Any]) -> dict[str, float]:
    """In seconds, for the work that a run has counted on both sides."""
    (bandwidth, rate), n, k, counts = speeds(), grid**dimension, run["columns"], run["stats"]
    # Projecting out, and T, each take 2 n k^2. So do the factor, the defects and their two parts.
    found = {"orthogonalize": 2 * 4 * n * k**2 / rate, "verify": 2 * 7 * n * k**2 / rate}
    if run["phases"]["recur"]:  # a term reads the matrix and two blocks, and writes one
        term = 12 * (2 * dimension + 1) * n + 24 * WIDTH * n
        found["recur"] = counts["products"] / WIDTH * (term / bandwidth + 2 * n * k / rate)
    if dimension == 2:
        operations, size = _lu(grid)
        found["factor"] = counts["factorizations"] * operations / rate
        found["solve"] = counts["solves"] / WIDTH * size / bandwidth
    return {phase: seconds / ranks for phase, seconds in found.items()}
