"""Regulators, filters and reduced models for M x' = A x + B u, y = C x + D u.

Each takes the matrices as the model's owner writes them, or one object in place of A, B and C that
has those attributes and perhaps D and E. Further keywords go to `pdse.solve`. All calls are
collective.

Example:

    regulator = pdse.control.lqr(A, B, C, (0, 4500), mass=M)
    u = -regulator.gain(t) @ x
"""

from .feedback import Estimator, Regulator, kalman, lqr
from .reduction import ReducedModel, balanced_truncation

__all__ = ["Estimator", "ReducedModel", "Regulator", "balanced_truncation", "kalman", "lqr"]
