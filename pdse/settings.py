"""The arguments of a solve, checked once."""

from __future__ import annotations

import math
import operator
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from .arrays import Array, Norm
from .errors import InputError
from .limits import MAX_OUTPUT_TIMES
from .projected.integrators import Integrator


def _number(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        bound = "finite" if below == math.inf else f"below {below:g}"
        raise InputError(f"{name} must be a number that is at least 0 and {bound}, not {value!r}")
    return float(value)


def _reals(name: str, value: Any) -> Array:
    try:
        array = np.atleast_1d(value)
    except ValueError:
        array = np.array([None])
    if array.ndim != 1 or array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"{name} must be a sequence of real numbers, without NaN")
    return array.astype(float)


def _one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | Integral) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


@dataclass
class Settings:
    t_span: Any
    t_eval: Any
    rtol: float
    atol: float
    norm: Norm
    stop: str
    krylov: str
    integrator: Integrator
    truncate: float | None
    max_iterations: int
    error_bound: bool
    log_norms: Any
    checkpoint: Any
    checkpoint_every: float
    resume: bool
    time_limit: float | None
    petsc_options: Any
    petsc_options_prefix: str

    def __post_init__(self) -> None:
        self.rtol, self.atol = _number("rtol", self.rtol, below=1), _number("atol", self.atol)
        if self.rtol == self.atol == 0:
            raise InputError("rtol and atol are both 0; at least one must be positive")
        _one_of("norm", self.norm, ("fro", 2))
        _one_of("stop", self.stop, ("interval", "outputs"))
        _one_of("krylov", self.krylov, ("auto", "rational", "extended", "block"))
        if not isinstance(self.integrator, Integrator):
            raise InputError(
                "integrator must be pdse.Exponential(), pdse.BDF(...) or pdse.Rosenbrock(...), "
                f"not {self.integrator!r}"
            )
        if self.truncate is not None:
            self.truncate = _number("truncate", self.truncate, below=1)
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise InputError(
                f"max_iterations must be a positive integer, not {self.max_iterations!r}"
            )
        self.max_iterations, self.error_bound = int(self.max_iterations), bool(self.error_bound)
        if self.log_norms is not None:
            values = _reals("log_norms", self.log_norms)
            if len(values) not in (1, 2) or not np.isfinite(values).all():
                raise InputError("log_norms must be the finite numbers (mu(A), mu(B))")
            self.log_norms = float(values[0]), float(values[-1])
        self._check_times()
        self._check_stopping()
        self._check_petsc_options()

    def _check_times(self) -> None:
        span = _reals("t_span", self.t_span)
        if len(span) != 2 or not np.isfinite(span[0]) or span[0] == span[1]:
            raise InputError(
                f"t_span must be (t0, t1), with t0 finite and t1 different, not {self.t_span!r}"
            )
        self.t_span = t0, t1 = float(span[0]), float(span[1])
        if math.isfinite(t1) and not 1e-250 < abs(t1 - t0) < 1e250:
            raise InputError(f"t_span {self.t_span} is too long or too short for double precision")
        times = span[1:] if self.t_eval is None else self.t_eval
        count = operator.length_hint(times, 1)  # before a huge range is expanded
        if not 0 < count <= MAX_OUTPUT_TIMES:
            raise InputError(f"t_eval has {count:,} output times; give 1 to {MAX_OUTPUT_TIMES:,}")
        self.t_eval = times = _reals("t_eval", times)
        if np.any((times < min(t0, t1)) | (times > max(t0, t1))):
            raise InputError(f"t_eval has times outside t_span = ({t0:g}, {t1:g})")
        if np.any(self.elapsed[1:] < self.elapsed[:-1]):
            raise InputError(f"t_eval must be sorted in the direction from {t0:g} to {t1:g}")
        if np.isfinite(times).any():
            self.integrator.check(self.span)

    def _check_stopping(self) -> None:
        if self.checkpoint is not None:
            if not isinstance(self.checkpoint, str | os.PathLike) or not os.fspath(self.checkpoint):
                raise InputError(f"checkpoint must be a path, not {self.checkpoint!r}")
            self.checkpoint = os.fspath(self.checkpoint)
        elif self.resume:
            raise InputError("resume needs the path of a checkpoint")
        self.resume = bool(self.resume)
        self.checkpoint_every = _number("checkpoint_every", self.checkpoint_every)
        if self.time_limit is not None:
            self.time_limit = _number("time_limit", self.time_limit)

    def _check_petsc_options(self) -> None:
        prefix = self.petsc_options_prefix
        given = {} if self.petsc_options is None else self.petsc_options
        if not (isinstance(prefix, str) and re.fullmatch(r"([A-Za-z]\w*)?", prefix)):
            raise InputError(f"petsc_options_prefix must be a word such as 'pdse_', not {prefix!r}")
        if not isinstance(given, Mapping) or not all(
            isinstance(name, str) and re.fullmatch(r"-?[A-Za-z]\S*", name) for name in given
        ):
            raise InputError(
                "petsc_options must map names to values, as in {'a_ksp_type': 'gmres'}"
            )
        self.petsc_options = {
            name.lstrip("-").removeprefix(prefix): value if value is None else str(value)
            for name, value in given.items()
        }

    @property
    def direction(self) -> float:
        return 1.0 if self.t_span[1] > self.t_span[0] else -1.0

    @property
    def elapsed(self) -> Array:
        return np.abs(self.t_eval - self.t_span[0])

    @property
    def span(self) -> float:
        """The length of time to integrate over: all of it, or to the last finite output time."""
        length = abs(self.t_span[1] - self.t_span[0])
        finite = self.elapsed[np.isfinite(self.elapsed)]
        return length if math.isfinite(length) else float(finite.max(initial=0)) or 1.0

    def record(self) -> dict[str, Any]:
        """The settings as JSON values, but for the output times and the clock's limit."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["t_eval"], values["time_limit"]
        for name in ("t_span", "log_norms"):
            values[name] = values[name] and list(values[name])
        return values | {"integrator": repr(self.integrator), "norm": str(self.norm)}
