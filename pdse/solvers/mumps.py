"""What MUMPS tells of a factorization, through INFOG."""

from __future__ import annotations

from dataclasses import dataclass

from ..parallel.petsc import KSP
from .context import Singular, SolveFailed

_OUT_OF_WORKSPACE, _OUT_OF_MEMORY = (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)
_SINGULAR = -6, -10
FIRST_WORKSPACE, _MOST_WORKSPACE = 20, 2000  # ICNTL(14), in per cent


@dataclass(frozen=True)
class MumpsInfo:
    status: int
    null_pivots: int
    negative_pivots: int

    @classmethod
    def of(cls, ksp: KSP) -> MumpsInfo:
        pc = ksp.getPC()
        factor = pc.getFactorMatrix()
        info = cls(*(factor.getMumpsInfog(index) for index in (1, 28, 12)))
        factor.destroy()
        pc.destroy()
        return info

    @property
    def has_failed(self) -> bool:
        return self.status < 0 or self.null_pivots > 0

    def next_workspace(self, workspace: int) -> int:
        """For another attempt after a failure; or it raises."""
        if self.status in _OUT_OF_WORKSPACE and workspace < _MOST_WORKSPACE:
            return 4 * workspace
        if self.null_pivots or self.status in _SINGULAR:
            raise Singular("its factorization meets a null pivot")
        if self.status in _OUT_OF_MEMORY + _OUT_OF_WORKSPACE:
            raise SolveFailed(f"MUMPS has run out of memory, with INFOG(1) = {self.status}")
        raise SolveFailed(f"MUMPS fails with INFOG(1) = {self.status}")
