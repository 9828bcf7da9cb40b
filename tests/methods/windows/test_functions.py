"""Samples and breakpoints, and what is refused."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import pdse
from helpers import WORLD, best_answer, convection

A = convection(5, 1, 0.1)
E = np.ones((5, 1))
WAVY = pdse.TimeVarying([(np.cos, A)])


def test_samples():
    line = pdse.Samples([0, 1, 1, 3], [0, 2, 5, 6])
    assert [line(t) for t in (-1, 0.25, 1, 2, 9)] == [0, 0.5, 5, 5.5, 6]
    held = pdse.Samples([0, 1], [np.eye(2), 2 * np.eye(2)], kind="previous")
    assert [held(t)[1, 1] for t in (-1, 0.999, 1, 9)] == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pdse.Samples([0, 2, 1], [0, 0, 0]), "1 follows a later one"),
        (lambda: pdse.Samples([0, 1], [0]), "2 times and 1 values"),
        (lambda: pdse.Samples([0, 1], [0, np.nan]), "t = 1 is not finite"),
        (lambda: pdse.Samples([0], [0], "cubic"), "kind must be"),
        (lambda: pdse.TimeVarying([]), "one or more pairs"),
        (lambda: pdse.TimeVarying([(A, np.sin)]), "a pair is (coefficient, matrix)"),
        (lambda: pdse.TimeVarying([(1, A), (1, np.eye(2))]), "term 1 has shape 2 x 2"),
        (lambda: pdse.Lyapunov(A, E, mass=WAVY), "mass: M must be a constant matrix"),
        (lambda: pdse.Lyapunov(A, initial=lambda t: E), "initial: Z must be a constant matrix"),
        (lambda: pdse.solve(pdse.Lyapunov(WAVY, E), (0, np.inf)), "no steady state"),
        (
            lambda: pdse.solve(pdse.Lyapunov(WAVY, E), (0, 1), error_bound=True),
            "error_bound does not work",
        ),
        (lambda: pdse.control.lqr(lambda t: A, E, E.T, (0, np.inf)), "no steady state"),
        (lambda: pdse.control.balanced_truncation(WAVY, E, E.T), "A must be a constant matrix"),
    ],
)
def test_what_is_refused_at_once(make, message):
    with pytest.raises(pdse.InputError, match=re.escape(message)):
        make()


def later(good, bad):
    return lambda t: bad if t > 0.7 else good


@pytest.mark.layout
@pytest.mark.parametrize(
    ("operator", "source", "message"),
    [
        (pdse.TimeVarying([(later(1.0, np.nan), A)]), E, r"A: a0\(0\.7\d*\) is not finite"),
        (pdse.TimeVarying([(later(1.0, E), A)]), E, r"a0\(0\.7\d*\) must be one number"),
        (later(A, A + sp.eye_array(5, k=3)), E, r"A\(0\.7\d*\) has an entry in row 0, column 3"),
        (later(A, np.eye(4)), E, r"A\(0\.7\d*\) has shape 4 x 4, but had 5 x 5"),
        (later(A, np.nan * A), E, r"A\(0\.7\d*\) is not finite"),
        (A, later(E, E[:4]), r"E\(0\.7\d*\) has shape 4 x 1"),
        (A, later(E, np.ones((5, 2))), r"E\(0\.7\d*\) has 2 columns"),
    ],
)
def test_a_bad_value_is_refused_with_its_time(operator, source, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Lyapunov(operator, source), (0, 1))


@pytest.mark.layout
def test_an_exception_on_one_rank_in_the_middle_of_a_fit():
    def source(t):
        if 0.51 < t < 0.52 and WORLD.rank == WORLD.size - 1:
            raise KeyError("no data")
        return E

    with pytest.raises(KeyError, match="no data"):
        pdse.solve(pdse.Lyapunov(A, source), (0, 1))


def pulse(t):
    return 1e7 * np.exp(-(((t - 0.3) / 1e-7) ** 2))


@pytest.mark.parametrize("place", ["S", "E", "a"])
def test_a_breakpoint_shows_a_short_pulse(place):
    one, area = np.ones((1, 1)), np.sqrt(np.pi)
    problem, exact = {
        "S": (pdse.Sylvester(0 * one, 0 * one, (one, pulse, one)), area),
        "E": (pdse.Sylvester(0 * one, 0 * one, (lambda t: pulse(t) * one, one)), area),
        "a": (pdse.Lyapunov(pdse.TimeVarying([(pulse, -one)]), initial=one), np.exp(-2 * area)),
    }[place]
    solution = pdse.solve(problem, (0, 1), breakpoints=[0.3], rtol=1e-5)
    assert solution[0][0, 0] == pytest.approx(exact, rel=5e-5)


@pytest.mark.parametrize("operator", [[[0.0]], pdse.TimeVarying([(1, [[0.0]])])])
def test_an_output_at_the_time_of_a_jump(operator):
    problem = pdse.Lyapunov(operator, ([1.0], lambda t: float(t >= 0.3)))
    solution = pdse.solve(problem, (0, 1), [0.3, 1])
    assert [X[0, 0] for X in solution] == pytest.approx([0, 0.7], abs=1e-12)


def test_a_table_that_is_too_short():
    problem = pdse.Lyapunov([[0.0]], ([1.0], pdse.Samples([0, 1], [0, 2])))
    solution = best_answer(problem, (0, 2))
    assert solution[0][0, 0] == pytest.approx(3)
    assert "samples from t = 0 to 1 only" in solution.warnings[0]


@pytest.mark.slow
def test_an_escape_ends_the_run_with_the_times_before_it():
    problem = pdse.Riccati(pdse.TimeVarying([(np.sin, [[0.0]])]), [1.0], ([1.0], -1))
    with pytest.raises(pdse.NotConverged, match=r"escapes to infinity.* t = 1\.57") as caught:
        pdse.solve(problem, (0, 2), [1, 2], rtol=1e-4)
    assert caught.value.solution[0][0, 0] == pytest.approx(np.tan(1), rel=1e-4)
