"""Regulators, filters and reduced models for M x' = A x + B u, y = C x + D u.

Each takes the matrices as the model's owner writes them, or one object in place of A, B and C that
has those attributes and perhaps D and E. Further keywords go to `pdse.solve`. All calls are
collective.

Example:

    regulator = pdse.control.lqr(A, B, C, (0, 4500), mass=M)
    u = -regulator.gain(t) @ x
"""

from .feedback import kalman, lqr
from .gains import Estimator, Regulator
from .reduced import Controller, ReducedModel
from .reduction import balanced_truncation, h2_norm
from .response import frequency_response
from .stored import load

__all__ = [
    "Controller",
    "Estimator",
    "ReducedModel",
    "Regulator",
    "balanced_truncation",
    "frequency_response",
    "h2_norm",
    "kalman",
    "load",
    "lqr",
]
