"""The controller and the verdict, on scalar equations whose residual is set by hand."""

import numpy as np
import pytest

from helpers import criterion_at, scalar_equation
from pdse import Exponential, Reason
from pdse.accuracy.candidate import Output, Solves
from pdse.accuracy.verdict import Remedy, judge
from pdse.base.reason import Cause
from pdse.dense.projection import Defects, Evidence, Probe, Projection, Survey
from pdse.methods.galerkin.controller import Controller
from pdse.methods.galerkin.schedule import Cautious, Economical, Progress

LIMIT = Cause(Reason.MAX_ITERATIONS, "the limit")


def controller(times=(20.0,)):
    return Controller([criterion_at(times, source=1)], Cautious(), Output(Exponential(), 20, None))


def leaving(residual, rate=-1):
    """At rate -1, g tends to 1/2, and |R| = sqrt(2) h g."""
    return scalar_equation(rate, np.sqrt(2) * residual, source=1)


def loose(residual):
    return Solves(residual, are_exact=False)


def candidate_of(control):
    """With a second basis vector Q that decays like the first."""
    side = control.state.equation.left
    T, E = np.array([[-1, 0], [side.H.item(), -1]]), np.array([[1.0], [0]])
    survey = Survey(Projection.exact(T, E, 0 * E, E[:, :0]), [np.eye(2)], None)
    return control.candidate([survey])


def evidence(residual, gain=1.0):
    """What A would show if the true residual were of that size, and were amplified so much."""
    size, nothing = np.sqrt(2) * residual, np.zeros((2, 1))
    defects = Defects(
        np.eye(1),
        np.array([[0], [size]]),
        nothing,
        np.array([size]),
        nothing,
        nothing,
        nothing,
        nothing,
        *nothing,
        nothing[:1, :0],
    )
    probe = Probe(
        -1.0, np.array([[size]]), nothing[:1], nothing[:1], [gain * np.eye(1)], nothing[:1, :0]
    )
    return [Evidence([defects], [probe], abscissa=-1.0, removal_error=0.0)]


@pytest.mark.parametrize(("residual", "is_promising"), [(1e-3, False), (1e-8, False), (8e-9, True)])
def test_a_test_is_promising_somewhat_below_the_tolerance(residual, is_promising):
    estimate = controller().test(leaving(residual), 5, Solves())
    assert (estimate.step, estimate.sizes, estimate.is_promising) == (5, (1, 1), is_promising)
    assert estimate.residual == pytest.approx(residual)
    assert estimate.next_step > 5


def test_after_a_failed_candidate_it_aims_lower():
    control = controller()
    assert control.test(leaving(8e-9), 5, Solves()).is_promising
    control.tighten(judge(candidate_of(control), evidence(2e-8), None))
    assert not control.test(leaving(8e-9), 6, Solves()).is_promising
    assert control.test(leaving(1e-9), 7, Solves()).is_promising


@pytest.mark.parametrize(("solve_residual", "gives_up"), [(1e-6, True), (1e-14, False)])
def test_stagnation_is_put_down_to_the_solves_only_if_they_are_loose(solve_residual, gives_up):
    control = controller()
    estimates = [control.test(leaving(1e-5), step, loose(solve_residual)) for step in (10, 14, 18)]
    assert [estimate.is_promising for estimate in estimates] == [False, False, gives_up]


def test_the_candidate_comes_from_before_a_setback_and_changes_no_state():
    control = controller()
    for step, equation in enumerate([leaving(1e-3), leaving(1e-6), leaving(1, rate=900)], start=1):
        control.test(equation, step, Solves())
    assert control.state.findings.overflows
    assert control.state.best.residual == pytest.approx(1e-6)

    control.test(leaving(1e-9), 4, Solves())
    state = control.state
    assert candidate_of(control).cores.item() == pytest.approx(0.5)
    assert control.state is state


@pytest.mark.parametrize(("rate", "is_suspect"), [(1e-3, True), (0, True), (-1e-3, False)])
def test_a_projection_that_does_not_settle_is_a_sign_of_growth(rate, is_suspect):
    test = controller([np.inf]).test(scalar_equation(rate, 1.0, source=1), 5, Solves())
    assert test.signs.suggests_growth is is_suspect


@pytest.mark.parametrize(
    ("formula", "true", "limit", "reason"),
    [
        (1e-9, 1e-9, None, Reason.CONVERGED),
        (1e-9, 1e-9, LIMIT, Reason.CONVERGED),
        (8e-9, 2e-8, None, Reason.ITERATING),
        (8e-9, 2e-8, LIMIT, Reason.MAX_ITERATIONS),
        (1e-9, 1e-7, None, Reason.INEXACT_SOLVES),
    ],
)
def test_the_true_residual_decides(formula, true, limit, reason):
    control = controller()
    control.test(leaving(formula), 5, loose(1e-6))
    candidate = candidate_of(control)
    verdict = judge(candidate, evidence(true), limit)
    assert verdict.reason is reason
    assert verdict.residual == pytest.approx(true, rel=1e-3)
    assert repr(verdict) == repr(judge(candidate, evidence(true), limit))


def test_the_estimate_of_a_scalar_equation():
    # At the steady state each side has the error h g / 2 in Q, and gain times that outside.
    control = controller()
    control.test(leaving(1e-9), 5, Solves())
    verdict = judge(candidate_of(control), evidence(1e-9, gain=3), None)
    assert verdict.error_estimate == pytest.approx([1e-9 * np.hypot(1, 3)], rel=1e-4)


@pytest.mark.parametrize(
    ("gain", "at_first", "at_last"),
    [
        (1e2, Reason.CONVERGED, Reason.CONVERGED),
        (5e3, Reason.ITERATING, Reason.CONVERGED_AT_ROUNDING),
        (1e5, Reason.ITERATING, Reason.AMPLIFICATION),
    ],
)
def test_an_amplified_residual_that_will_not_fall(gain, at_first, at_last):
    control = controller()
    control.test(leaving(1e-9), 5, Solves())
    verdict = judge(candidate_of(control), evidence(1e-9, gain), None)
    assert verdict.reason is at_first
    control.tighten(verdict)
    control.test(leaving(1e-12), 9, Solves())
    verdict = judge(candidate_of(control), evidence(1e-9, gain), None)
    while verdict.remedy is Remedy.GRADED_FLOW:
        control.tighten(verdict)
        control.test(leaving(1e-12), 9, Solves())
        verdict = judge(candidate_of(control), evidence(1e-9, gain), None)
    assert verdict.reason is at_last
    assert len(verdict.warnings) == (at_last is Reason.CONVERGED_AT_ROUNDING)


@pytest.mark.parametrize("factor", [1.2, 2, 5])
def test_the_cautious_schedule_tests_the_first_step_that_passes(factor):
    def excess(step):
        return factor ** (39.5 - step)

    tests, step = [], 3
    while excess(step) > 1:
        tests.append(Progress(step, excess(step)))
        step += Cautious().gap(tests, columns=2 * step)
    assert step == 40
    assert len(tests) < 20


def test_dear_tests_are_spaced_more_widely():
    tests = [Progress(20, 100.0), Progress(24, 3.0)]
    assert Economical(rows=10**6).gap(tests, 100) == 1
    assert Economical(rows=10**3).gap(tests, 100) == 4
