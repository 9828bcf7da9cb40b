"""Many output times, which share their truncation and their true residual."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
from pdse.base.arrays import norms
from pdse.dense.schur import complex_schur
from pdse.dense.span import Span, runs_of
from pdse.dense.truncation import compress

TIMES = np.linspace(0, 2, 161)


def decaying(rows=40, columns=30):
    alpha, beta = -np.geomspace(0.1, 1e4, rows)[:, None], -np.geomspace(0.3, 1e3, columns)
    return np.expm1(TIMES[:, None, None] * (alpha + beta)) / (alpha + beta)


def span_of(cores):
    return Span(len(cores), list(runs_of(TIMES, cores, 1e-13 * norms(cores))))


@pytest.mark.parametrize("kind", ["fro", 2])
def test_an_affine_map_is_formed_at_few_times_and_known_at_all(kind):
    cores, formed = decaying(), []
    left, constant = np.random.default_rng(0).standard_normal((2, 30, 40))

    def affine(stack):
        formed.append(len(stack))
        return left @ stack + constant[:, :30], norms(stack)

    found, bounds = span_of(cores).norms(affine, kind, cores[0].size, cores)
    assert sum(formed) < len(cores) / 2
    np.testing.assert_allclose(found, norms(affine(cores)[0], kind), rtol=1e-10)
    assert np.all(bounds >= (1 - 1e-10) * norms(cores))
    np.testing.assert_allclose(span_of(cores).stack(cores.__getitem__), cores, atol=1e-11)


def test_a_change_that_the_sketch_misses_is_not_interpolated_away():
    cores = decaying(20, 200)
    unseen = la.null_space(pdse.base.arrays.sketched(np.eye(200)))[:, 0]
    before = [run.at for run in span_of(cores).runs]
    cores[120, 0] += 1e-9 * unseen
    np.testing.assert_allclose(span_of(cores).stack(cores.__getitem__), cores, rtol=0, atol=1e-11)
    assert any(at.start <= 120 < at.stop for at in before)


def test_a_travelling_pulse_keeps_its_rank_of_one():
    pulses = np.exp(-((np.linspace(0, 2, 50) - 0.05 * TIMES[:, None]) ** 2))
    cores = pulses[:, :, None] * pulses[:, None]
    runs = span_of(cores).runs
    assert runs
    found = compress(cores, 1e-10 * norms(cores), True, runs=runs)
    assert np.all(found.ranks == 1)


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize("is_lyapunov", [False, True])
def test_every_output_has_its_accuracy_its_rank_and_its_residual(is_lyapunov, monkeypatch):
    def operator(size, wind):
        steps = [1 + wind, -2.0, 1 - wind]
        return size**2 * sp.diags_array(steps, offsets=[-1, 0, 1], shape=(size, size)).tocsr()

    rng, times, truncations = np.random.default_rng(0), np.linspace(0, 0.05, 129)[1:], []
    A, E = operator(300, 0.01), rng.standard_normal((300, 3))
    B, F = (A.T, E) if is_lyapunov else (operator(200, 0), rng.standard_normal((200, 3)))
    problem = pdse.Lyapunov(A, E) if is_lyapunov else pdse.Sylvester(A, B, (E, F))

    def noted(*arguments):
        truncations.append(compress(*arguments))
        return truncations[-1]

    monkeypatch.setattr("pdse.accuracy.candidate.compress", noted)
    solution = pdse.solve(problem, (0, times[-1]), times, rtol=1e-7)
    assert all(one.runs for one in truncations)
    A, B = A.toarray(), B.toarray()
    steady = la.solve_sylvester(A, B, -E @ F.T)
    left, right, rest = la.expm(times[0] * A), la.expm(times[0] * B), steady
    for X, estimate in zip(solution, solution.error_estimate, strict=True):
        rest = left @ rest @ right
        L, R = X.gather().factors()
        error = la.norm(L @ R.T - (steady - rest)) / la.norm(steady - rest)
        assert error < min(1e-7, 10 * estimate + 1e-11)
        assert (L is R) == is_lyapunov
        assert la.norm(L @ R.T - X.toarray()) < 1e-13 * X.norm()

    monkeypatch.setattr("pdse.accuracy.true_residual.Span", lambda count, _: Span(count))
    one_by_one = pdse.solve(problem, (0, times[-1]), times, rtol=1e-7)
    assert solution.residual == pytest.approx(one_by_one.residual, rel=1e-3)


def test_the_complex_schur_form():
    matrix = np.random.default_rng(0).standard_normal((31, 31))
    R, Q = complex_schur(*la.schur(matrix))
    np.testing.assert_allclose(Q @ R @ Q.conj().T, matrix, atol=1e-13)
    np.testing.assert_allclose(Q @ Q.conj().T, np.eye(31), atol=1e-14)
    assert not np.tril(R, -1).any()
    assert np.diag(R).imag.any()
