"""What users look at in place of X: its factor, trace, diagonal, leading modes and C X C^T."""

from __future__ import annotations

import numpy as np

from ..api.factor import Factor
from ..api.lowrank import LowRank
from ..base.arrays import Array, Matrix, adjoint
from ..base.limits import require_memory
from ..errors import InputError
from ..io.results import ResultFile


class Derived:
    """Of a whole result, in one process."""

    def __init__(self, result: ResultFile) -> None:
        names = ["left"] if result.is_symmetric else ["left", "right"]
        factors = [Factor.whole(result.read(name), result.read(f"{name}_frame")) for name in names]
        self._left, self._right = factors[0], factors[-1]
        self._cores, self._ranks = result.read("core"), result.read("rank")
        self.size = self._left.size

    def at(self, index: int) -> LowRank:
        return LowRank._of(self._left, self._cores[index], self._right, int(self._ranks[index]))

    def require_square(self, what: str) -> None:
        if self._right.size != self.size:
            raise InputError(
                f"X is {self.size} x {self._right.size}, and {what} needs a square one"
            )

    def factors(self, index: int) -> dict[str, Array]:
        L, R = self.at(index).factors()
        return {"Z": L} if L is R else {"L": L, "R": R}

    def traces(self, times: slice) -> Array:
        self.require_square("the trace")
        traces = np.einsum(
            "kij,ji->k", self._cores[times], adjoint(self._right.local) @ self._left.local
        )
        return traces.real if self._left is self._right else traces

    def observed(self, C: Matrix, times: slice) -> Array:
        """The stack of C X C^H."""
        self.require_square("C X C^T")
        if C.shape[1] != self.size:
            hint = " Transpose it with ^T." * (C.shape[0] == self.size)
            raise InputError(f"C has {C.shape[1]} columns, but X has {self.size} rows.{hint}")
        if not np.isfinite(abs(C).sum()):
            raise InputError("C has entries that are NaN or infinite")
        require_memory("C X C^T", 16 * len(self._cores[times]) * C.shape[0] ** 2, "Give --time.")
        return C @ self._left.local @ self._cores[times] @ adjoint(C @ self._right.local)

    def modes(self, index: int, count: int) -> Array:
        """The leading left singular vectors, each times the root of its singular value.

        The largest entry of each is positive, so that a mode keeps its sign over time.
        """
        X = self.at(index).truncated(0)
        modes = (X.left * np.sqrt(np.abs(X.core.diagonal())))[:, :count]
        peaks = modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])]
        return np.pad(modes * (np.abs(peaks) / peaks), [(0, 0), (0, count - modes.shape[1])])
