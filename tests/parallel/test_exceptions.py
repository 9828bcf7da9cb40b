"""An exception of any class, from the user's code on one rank, reaches all ranks."""

from dataclasses import dataclass

import pytest
from scipy.sparse.linalg import LinearOperator

import pdse
from helpers import WORLD, Small, in_two_tiers
from pdse.parallel.failure import unwrapped
from pdse.parallel.team import Team

pytestmark = pytest.mark.layout


class Falsy(Exception):
    def __bool__(self):
        return False

    def __str__(self):
        raise TypeError


@dataclass(frozen=True)
class Frozen(Exception):
    pass


class Unpicklable(OSError):
    def __reduce__(self):
        raise SystemExit


def _load_where_it_was_raised(rank):
    assert WORLD.rank == rank
    return UnknownElsewhere()


class UnknownElsewhere(Exception):
    def __reduce__(self):
        return _load_where_it_was_raised, (WORLD.rank,)


KINDS = [StopIteration, GeneratorExit, SystemExit, KeyboardInterrupt, Falsy, Frozen]
LOCAL_KINDS = [Unpicklable, UnknownElsewhere]


@pytest.mark.parametrize(
    ("place", "kind"),
    in_two_tiers(["callback", "stop_requested", "source", "operator"], KINDS + LOCAL_KINDS),
)
def test_an_exception_on_one_rank(place, kind):
    small, calls = Small(), []
    culprit = 0 if place in ("source", "operator") else WORLD.size - 1

    def failing(value=None):
        calls.append(value)
        if WORLD.rank == culprit and len(calls) == (12 if place == "operator" else 2):
            raise kind
        return value

    changes, options = {}, {}
    if place == "source":
        changes["source"] = small.E, failing, small.F
    elif place == "operator":
        changes["A"] = LinearOperator(small.A.shape, lambda x: failing(small.A @ x), dtype=float)
    else:
        options[place] = failing
    caught = None
    try:
        pdse.solve(small.problem(**changes), (0, 1), krylov="extended", **options)
    except BaseException as error:
        caught = type(error)
    assert caught is (kind if kind in KINDS or WORLD.rank == culprit else pdse.PdseError)


def test_a_stop_iteration_from_within():
    def collective():
        with team.together(), team.together():
            next(iter(range(team.rank)))

    team = Team()
    with pytest.raises(StopIteration):
        unwrapped(collective)
