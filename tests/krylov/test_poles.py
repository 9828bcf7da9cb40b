"""The choice of poles, on small matrices from a dense rational Arnoldi process."""

import numpy as np
import pytest
import scipy.linalg as la

import pdse
from helpers import convection
from pdse.base.choices import Krylov
from pdse.krylov.mirror_points import Points, Rates
from pdse.krylov.pole_selection import Choice, Sweep, Ways, _hold_several, select
from pdse.krylov.poles import poles_for
from pdse.krylov.shifted_residuals import ShiftedResiduals
from pdse.solvers.context import Singular, SolveFailed

RATES = Rates(slowest=1.0, earliest=1.0)


def project(A, V, b):
    """T, H and the start, for a space whose Arnoldi remainder has rank one."""
    T = V.T @ A @ V
    _, values, right = la.svd(A @ V - V @ T, full_matrices=False)
    return T, values[0] * right[:1], V.T @ b


def rounds_through(A, subteams, rates=RATES):
    """The finite poles of each round until all is resolved, and the basis that they give."""
    b = np.random.default_rng(0).random((len(A), 1))
    b /= la.norm(b)
    V, sweep, rounds = b, Sweep(1e-8), []
    while True:
        selection = select(sweep, *project(A, V, b), rates, 0.0, Ways(subteams=subteams))
        if selection.is_resolved:
            return rounds, V, b
        sweep, poles = selection.sweep, []
        for step in selection.choices:
            poles += [one.pole for one in getattr(step, "choices", [step])]
        for pole in poles:
            tail = la.svd(A @ V - V @ (V.T @ A @ V), full_matrices=False)[0][:, :1]
            new = tail if pole is None else la.solve(pole * np.eye(len(A)) - A, tail)
            new = np.hstack([new.real, new.imag]) if pole and pole.imag else new.real
            V = la.qr(np.hstack([V, new]), mode="economic")[0]
        rounds += [tuple(filter(None, poles))] * any(poles)


def sweep_through(A, rates=RATES):
    """The same with one pole at a time."""
    rounds, V, b = rounds_through(A, 1, rates)
    return [pole for (pole,) in rounds], V, b


def shifted_residual(A, V, b, z):
    x = V @ la.solve(z * np.eye(V.shape[1]) - V.T @ A @ V, V.T @ b)
    return la.norm(z * x - A @ x - b)


@pytest.mark.parametrize("speed", [0, 30], ids=["symmetric", "nonsymmetric"])
def test_the_shifted_residuals_are_those_of_galerkin_solutions(speed):
    A, b = convection(40, speed).toarray(), np.linspace(1, 2, 40)[:, None]
    V = la.orth(np.hstack([np.linalg.matrix_power(A / 5e3, k) @ b for k in range(4)]))
    points = np.array([3, 500, 20 + 900j])
    found = la.norm(ShiftedResiduals(*project(A, V, b)).at(points), axis=(1, 2))
    assert found == pytest.approx([shifted_residual(A, V, b, z) for z in points], rel=1e-8)


def test_a_wide_spectrum_is_swept_from_the_top_with_few_factorizations():
    A = np.diag(-np.geomspace(1, 1e6, 300))
    poles, V, b = sweep_through(A)
    distinct = [pole.real for pole in dict.fromkeys(poles)]
    assert distinct == sorted(distinct, reverse=True)
    assert 2 <= len(distinct) <= 5
    assert V.shape[1] < 80
    assert max(shifted_residual(A, V, b, z) for z in np.geomspace(2, 1e6, 30)) < 3e-8


def test_a_short_span_needs_no_solves():
    poles, V, _ = sweep_through(np.diag(-np.geomspace(1, 1e6, 300)), rates=Rates(1e5, 1e5))
    assert V.shape[1] > 1
    assert poles == []


def test_a_weakly_damped_mode_gets_a_complex_pole_at_its_mirror_image():
    A = la.block_diag([[-1, 300], [-300, -1]], np.diag(-np.geomspace(1, 1e5, 100)))
    poles, V, b = sweep_through(A)
    assert any(abs(pole - 300j) < 30 for pole in poles)
    assert shifted_residual(A, V, b, 1 + 300j) < 1e-8


@pytest.mark.parametrize("subteams", [4, 8])
def test_subteams_cover_a_wide_spectrum_with_one_factorization_each(subteams):
    A = np.diag(-np.geomspace(1, 1e6, 200))
    rounds, V, b = rounds_through(A, subteams)
    alone = sweep_through(A)[0]
    assert len(set().union(*rounds)) <= subteams
    assert len(rounds) < 0.55 * len(alone)
    assert V.shape[1] < 80
    assert max(shifted_residual(A, V, b, z) for z in np.geomspace(2, 1e6, 30)) < 3e-8


def test_subteams_leave_poles_that_lie_far_below_the_spectrum():
    A = np.diag(-np.geomspace(1e6, 1e9, 200))
    rounds, V, b = rounds_through(A, 8)
    assert min(rounds[0]) < 1e2 < 1e4 < min(rounds[-1])
    assert max(shifted_residual(A, V, b, z) for z in np.geomspace(2e6, 1e9, 30)) < 3e-8


@pytest.mark.parametrize(("lowest", "are_kept"), [(3.0, True), (0.6, False)])
def test_subteams_give_way_to_a_lower_pole_that_must_follow_anyway(lowest, are_kept):
    held = 1600.0, 27.0
    sweep = Sweep(1e-8, pole=27 + 0j, steps_on_pole=10, lowest_excess=1e9, held=held)
    points = Points(np.geomspace(lowest, 5, 6) + 0j, np.full(6, 1e3), top=1e4)
    assert _hold_several(sweep, points, RATES, 2).held == (held if are_kept else ())


def test_selecting_changes_nothing():
    A, b = convection(40).toarray(), np.ones((40, 1)) / np.sqrt(40)
    arguments = Sweep(1e-8), *project(A, b, b), RATES, 0.0, Ways(most=4)
    assert select(*arguments) == select(*arguments)


def strategy(krylov, is_assembled=True):
    return poles_for(krylov, is_assembled, 1e-8, RATES, weights=None, steps=500)[0]


def test_the_fixed_sequences():
    assert strategy(Krylov.AUTO, is_assembled=False).next(None) == [Choice(None)]
    assert strategy(Krylov.EXTENDED).next(None) == [Choice(None), Choice(0)]
    with pytest.raises(pdse.InputError, match="B is singular"):
        strategy(Krylov.EXTENDED).failed(Choice(0), Singular("a null pivot"), "B")


@pytest.mark.parametrize("krylov", [Krylov.AUTO, Krylov.RATIONAL])
def test_a_failing_pole_moves_right_twice_before_solves_are_given_up(krylov):
    poles, choice, error = strategy(krylov), Choice(2 + 5j), SolveFailed("it diverges")
    state = poles.state()
    poles.restore(type(state)(**vars(state) | {"real": 2.0, "imaginary": 5.0}))
    first, second = (poles.failed(choice, error, "A").pole for _ in range(2))
    assert 2 < first.real < second.real
    assert first.imag == second.imag == 5
    if krylov is Krylov.RATIONAL:
        with pytest.raises(pdse.PdseError, match="with A failed: it diverges"):
            poles.failed(choice, error, "A")
    else:
        assert poles.failed(choice, error, "A").pole is None
        assert "products alone" in poles.warnings[0]


@pytest.mark.parametrize("count", [3, 200], ids=["one by one", "at once"])
def test_the_residuals_of_shifted_systems(count):
    rng = np.random.default_rng(0)
    T, H, start = (rng.standard_normal(shape) for shape in ((70, 70), (3, 70), (70, 2)))
    points = 3 + 1j * np.linspace(0, 20, count)
    exact = np.array([H @ np.linalg.solve(z * np.eye(70) - T, start) for z in points])
    found = ShiftedResiduals(T, H, start).at(points)
    assert np.allclose(found @ found.swapaxes(1, 2), (exact @ exact.conj().swapaxes(1, 2)).real)
