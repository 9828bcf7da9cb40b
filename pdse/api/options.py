"""Every option of a solve, once: its default, its check, its description and its flag.

`solve`'s signature and docstring, the flags, the keys of problem files and `solution.settings` all
derive from `Options`. So that --help appears at once, NumPy is imported only by the checks.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from enum import Enum, StrEnum, auto
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

from ..base.choices import Krylov, Stop
from ..errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ..base.arrays import Norm
    from ..base.time_axis import TimeAxis
    from ..equations.integrators import Integrator
    from ..parallel.runtime import Comm
    from .solution import Record
    from .workspace import Workspace

# Takes an option's name and its value, and returns the value in plain form, or raises InputError.
Check: TypeAlias = Callable[[str, Any], Any]


class Form(Enum):
    """How a value is written on the command line and in a problem file."""

    SWITCH = auto()
    INTEGER = auto()
    NUMBER = auto()
    NUMBERS = auto()
    PAIR = auto()
    DURATION = auto()
    WORD = auto()
    PATH = auto()
    PATHS = auto()
    NUMBER_OR_PATH = auto()
    SAMPLES = auto()  # a table, and perhaps its kind
    TERMS = auto()  # the same after a matrix, any number of times


class Group(StrEnum):
    """The headings of --help."""

    EQUATION = "the equation"
    TIME = "time"
    ACCURACY = "accuracy"
    RUNNING = "running"


@dataclass(frozen=True)
class Flag:
    group: Group
    form: Form
    metavar: str | tuple[str, str] | None = None


@dataclass(frozen=True)
class Spec:
    about: str
    check: Check
    flag: Flag | None
    is_recorded: bool  # in `solution.settings`, which must be the same on every rank


def _spec(about: str, check: Check, flag: Flag | None = None, is_recorded: bool = True) -> Any:
    return {Spec: Spec(about, check, flag, is_recorded)}


@dataclass(frozen=True)
class OneOf:
    choices: Iterable[str | int]

    def __call__(self, name: str, value: Any) -> str | int:
        plain = [choice if isinstance(choice, int) else str(choice) for choice in self.choices]
        if not isinstance(value, str | Integral) or value not in plain:
            raise InputError(f"{name} must be one of {', '.join(map(repr, plain))}, not {value!r}")
        return next(choice for choice in plain if choice == value)


def _unchecked(_: str, value: Any) -> Any:
    return value


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _switch(_: str, value: Any) -> bool:
    return bool(value)


def _number(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        bound = "finite" if below == math.inf else f"below {below:g}"
        raise InputError(f"{name} must be a number that is at least 0 and {bound}, not {value!r}")
    return float(value)


def _fraction(name: str, value: Any) -> float:
    return _number(name, value, below=1)


def _count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a positive integer, not {value!r}")
    return int(value)


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r}")
    return value


def _solvers(name: str, value: Any) -> tuple[Any, ...]:
    given = tuple(value) if isinstance(value, tuple | list) else (value,)
    if len(given) not in (1, 2) or not all(one is None or callable(one) for one in given):
        raise InputError(f"{name} must be a function f(sigma, block) or a pair, not {value!r}")
    return given


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name} must be a path, not {value!r}")
    return os.fspath(value)


def _exponential() -> Integrator:
    from ..equations.integrators import Exponential

    return Exponential()


def _integrator(name: str, value: Any) -> Integrator:
    from ..equations.integrators import Integrator

    if not isinstance(value, Integrator):
        raise InputError(
            f"{name} must be pdse.Exponential(), pdse.BDF(...) or pdse.Rosenbrock(...), "
            f"not {value!r}"
        )
    return value


def _workspace(name: str, value: Any) -> Workspace:
    from .workspace import Workspace

    if not isinstance(value, Workspace):
        raise InputError(f"{name} must be a pdse.Workspace(), not {value!r}")
    return value


def _times(name: str, value: Any) -> Any:
    from ..base.time_axis import reals

    return reals(name, () if value is None else value)


def _log_norms(name: str, value: Any) -> tuple[float, float]:
    from ..base.time_axis import reals

    values = reals(name, value).tolist()
    if len(values) not in (1, 2) or not all(map(math.isfinite, values)):
        raise InputError(f"{name} must be the finite numbers (mu(A), mu(B))")
    return values[0], values[-1]


def _petsc_options(name: str, value: Any) -> dict[str, str | None]:
    given = {} if value is None else value
    if not isinstance(given, Mapping) or not all(
        isinstance(key, str) and re.fullmatch(r"-?[A-Za-z]\S*", key) for key in given
    ):
        raise InputError(f"{name} must map names to values, as in {{'a_ksp_type': 'gmres'}}")
    return {key.lstrip("-"): None if item is None else str(item) for key, item in given.items()}


def _prefix(name: str, value: Any) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"([A-Za-z]\w*)?", value)):
        raise InputError(f"{name} must be a word such as 'pdse_', not {value!r}")
    return value


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` after the problem, as given. `checked` makes them usable."""

    t_span: Sequence[float] = field(
        metadata=_spec(
            "from t0 to t1; with t1 < t0 time runs backwards, and t1 = inf gives the steady state",
            _unchecked,
            Flag(Group.TIME, Form.PAIR, ("T0", "T1")),
        )
    )
    t_eval: ArrayLike | None = field(
        default=None,
        metadata=_spec(
            "the output times, sorted from t0 to t1; by default t1 alone",
            _unchecked,
            Flag(Group.TIME, Form.NUMBERS, "T"),
            is_recorded=False,
        ),
    )
    _: KW_ONLY
    dense_output: bool = field(
        default=False,
        metadata=_spec(
            "let solution(t) give X at any time of the span",
            _switch,
            Flag(Group.TIME, Form.SWITCH),
        ),
    )
    breakpoints: ArrayLike = field(
        default=(),
        metadata=_spec(
            "times at which a function of t jumps, kinks or has a short pulse",
            _times,
            Flag(Group.TIME, Form.NUMBERS, "T"),
            is_recorded=False,
        ),
    )
    periodic: bool = field(
        default=False,
        metadata=_spec(
            "give the periodic state to which X tends, for data whose period is the span",
            _switch,
            Flag(Group.TIME, Form.SWITCH),
        ),
    )
    project_initial: bool = field(
        default=False,
        metadata=_spec(
            "move the initial value onto a descriptor system's constraints, in the mass's norm",
            _switch,
            Flag(Group.TIME, Form.SWITCH),
        ),
    )
    rtol: float = field(
        default=1e-8,
        metadata=_spec(
            "the relative tolerance of the residual", _fraction, Flag(Group.ACCURACY, Form.NUMBER)
        ),
    )
    atol: float = field(
        default=0.0,
        metadata=_spec("its absolute tolerance", _number, Flag(Group.ACCURACY, Form.NUMBER)),
    )
    norm: Norm = field(
        default="fro",
        metadata=_spec("the residual's norm", OneOf(("fro", 2)), Flag(Group.ACCURACY, Form.WORD)),
    )
    stop: str = field(
        default="interval",
        metadata=_spec(
            "test the residual over the whole interval, or at the outputs only",
            OneOf(Stop),
            Flag(Group.ACCURACY, Form.WORD),
        ),
    )
    krylov: str = field(
        default="auto",
        metadata=_spec(
            "the space; extended and block are the paper's",
            OneOf(Krylov),
            Flag(Group.ACCURACY, Form.WORD),
        ),
    )
    shifted_solver: Any = field(
        default=None,
        metadata=_spec(
            "f(sigma, block), which returns (sigma M - A)^-1 block; for a Sylvester equation a "
            "pair, whose second is for N^T and B^T",
            _optional(_solvers),
            is_recorded=False,
        ),
    )
    integrator: Integrator = field(
        default_factory=_exponential,
        metadata=_spec(
            "Exponential(), BDF(order, dt) or Rosenbrock(dt), for the projected equation",
            _integrator,
        ),
    )
    truncate: float | None = field(
        default=None,
        metadata=_spec(
            "drop singular values below this times the largest; by default, only as many as keep "
            "the residual within the tolerance",
            _optional(_fraction),
            Flag(Group.ACCURACY, Form.NUMBER),
        ),
    )
    max_iterations: int = field(
        default=500,
        metadata=_spec(
            "the most Krylov steps, those before a resume included",
            _count,
            Flag(Group.ACCURACY, Form.INTEGER, "STEPS"),
        ),
    )
    error_bound: bool = field(
        default=False,
        metadata=_spec(
            "bound the 2-norm of the error at each output time",
            _switch,
            Flag(Group.ACCURACY, Form.SWITCH),
        ),
    )
    log_norms: Any = field(
        default=None,
        metadata=_spec(
            "upper bounds mu(A), mu(B) for it, in place of estimates; backwards, of -A and -B",
            _optional(_log_norms),
            Flag(Group.ACCURACY, Form.PAIR, ("MU_A", "MU_B")),
        ),
    )
    callback: Callable[[Record], object] | None = field(
        default=None,
        metadata=_spec(
            "called on every rank with each new Record of the history",
            _optional(_function),
            is_recorded=False,
        ),
    )
    progress: bool = field(
        default=False,
        metadata=_spec("show a progress bar on standard error", _switch, is_recorded=False),
    )
    checkpoint: str | os.PathLike[str] | None = field(
        default=None,
        metadata=_spec(
            "a folder for the work so far", _optional(_path), Flag(Group.RUNNING, Form.PATH, "PATH")
        ),
    )
    checkpoint_every: float = field(
        default=600.0,
        metadata=_spec(
            "the seconds between checkpoints",
            _number,
            Flag(Group.RUNNING, Form.DURATION, "SECONDS"),
        ),
    )
    resume: bool = field(
        default=False,
        metadata=_spec(
            "go on from the checkpoint if it exists", _switch, Flag(Group.RUNNING, Form.SWITCH)
        ),
    )
    time_limit: float | None = field(
        default=None,
        metadata=_spec(
            "stop ahead of so many seconds",
            _optional(_number),
            Flag(Group.RUNNING, Form.DURATION, "SECONDS"),
            is_recorded=False,
        ),
    )
    stop_requested: Callable[[], bool] | None = field(
        default=None,
        metadata=_spec(
            "called after every step and during other long work; the run stops once it has "
            "returned True on any rank",
            _optional(_function),
            is_recorded=False,
        ),
    )
    workspace: Workspace | None = field(
        default=None,
        metadata=_spec(
            "a pdse.Workspace, which keeps what later solves with the same matrices can use",
            _optional(_workspace),
            is_recorded=False,
        ),
    )
    comm: Comm = field(
        default=None,
        metadata=_spec(
            "by default that of the PETSc inputs, else COMM_WORLD", _unchecked, is_recorded=False
        ),
    )
    petsc_options: Mapping[str, Any] | None = field(
        default=None,
        metadata=_spec("for the solvers, as in {'a_ksp_type': 'gmres'}", _petsc_options),
    )
    petsc_options_prefix: str = field(
        default="pdse_", metadata=_spec("of all options that the solvers read", _prefix)
    )

    def checked(self) -> tuple[Options, TimeAxis]:
        from ..base.time_axis import TimeAxis

        values = {name: spec.check(name, getattr(self, name)) for name, spec in SPECS.items()}
        options = replace(self, **values)
        if options.rtol == options.atol == 0:
            raise InputError("rtol and atol are both 0; at least one must be positive")
        if options.resume and options.checkpoint is None:
            raise InputError("resume needs the path of a checkpoint")
        axis = replace(
            TimeAxis.checked(self.t_span, self.t_eval), breakpoints=values["breakpoints"]
        )
        if options.dense_output and not (math.isfinite(axis.end) and options.integrator.is_exact):
            raise InputError("dense_output needs a finite span and the exponential integrator")
        if math.isfinite(axis.outputs[0]):
            options.integrator.check(axis.horizon)
        prefix, given = options.petsc_options_prefix, values["petsc_options"]
        unprefixed = {name.lower().removeprefix(prefix.lower()): v for name, v in given.items()}
        return replace(options, t_span=(axis.start, axis.end), petsc_options=unprefixed), axis

    def record(self) -> dict[str, Any]:
        """Checked options as JSON values."""
        values = {name: getattr(self, name) for name, spec in SPECS.items() if spec.is_recorded}
        values = {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
        return values | {"integrator": repr(self.integrator), "norm": str(self.norm)}


SPECS: dict[str, Spec] = {option.name: option.metadata[Spec] for option in fields(Options)}
