"""The flow in eigenbases, against quadrature and against the doubling."""

import numpy as np
import pytest
from scipy.integrate import quad

from helpers import convection
from pdse.dense import modal
from pdse.dense.fit import approximate
from pdse.dense.flow import Flow
from pdse.dense.modes import Modes
from pdse.dense.probing import Probing
from pdse.dense.projection import Projection
from pdse.dense.source import NODES, Source
from pdse.equations.sylvester import ProjectedSylvester

TIMES = np.array([0, 1e-5, 0.3, 1])
KINKS = np.linspace(0, 1, 21)
HEIGHTS = np.random.default_rng(0).standard_normal((21, 12))


@pytest.mark.parametrize("z", [0, 1e-9, -0.5, 1, -7.9, -8.1, -300, 5j - 1, 20j])
def test_the_integral_of_a_polynomial_with_an_exponential(z):
    p, z = np.polynomial.Legendre(np.ones(8), domain=(0, 1)), np.array([z + 0.0])
    exact = quad(lambda x: np.exp(z[0] * (1 - x)) * p(x), 0, 1, complex_func=True, epsabs=1e-13)[0]
    assert modal.weighted_integral(z, np.exp(z), p(NODES)) == pytest.approx([exact], abs=1e-12)


def broken_line(shapes):
    def cores(times):
        lines = [np.interp(times, KINKS, HEIGHTS[:, at % shapes]) for at in range(12)]
        return np.transpose(lines).reshape(-1, 3, 4)

    return cores


def equation(A, B, shapes):
    rng = np.random.default_rng(1)
    left, right = (
        Projection(
            T, T[:0], rng.random((len(T), s)), rng.random((len(T), 1)), T[:, :0], np.ones(len(T))
        )
        for T, s in ((A, 3), (B, 4))
    )
    source = Source.constant(rng.random((3, 4)))
    if shapes:
        source = approximate(broken_line(shapes), TIMES[1:], np.ones((3, 4)), 1e-8, 0, 1, Probing())
    return ProjectedSylvester(left, right, source, np.eye(1))


@pytest.mark.parametrize(
    ("sizes", "speed", "shapes"),
    [((70, 60), 0, 1), ((70, 60), 3, 2), ((35, 8), 0, 12), ((35, 8), "waves", 1)],
    ids=["table", "nonsymmetric", "many shapes", "complex"],
)
def test_a_changing_source(sizes, speed, shapes):
    A, B = (
        convection(n, 1, 0) - np.eye(n) if speed == "waves" else convection(n, speed).toarray()
        for n in sizes
    )
    problem = equation(A, B, shapes)
    flows = problem.flow(1, rtol=1e-8), problem.flow(1)
    assert list(map(type, flows)) == [modal.ModalFlow, Flow]
    for found, exact in zip(*(flow.march(TIMES) for flow in flows), strict=True):
        assert np.linalg.norm(found - exact) < 1e-10 * np.linalg.norm(exact)
    R = np.eye(sizes[0]), np.eye(sizes[1])
    for found, exact in zip(*(flow.source_responses(R) for flow in flows), strict=True):
        found, exact = (
            (lag, np.outer(left[:, 0], right[:, 0])) for lag, left, right in (found, exact)
        )
        assert (found[0], found[1]) == (exact[0], pytest.approx(exact[1], abs=1e-10))


def test_a_constant_source_in_the_eigenbases():
    problem = equation(
        convection(40, 0).toarray(), convection(33, 0).toarray() + 19 * np.eye(33), 0
    )
    cores = (one.flow(1).march(TIMES) for one in (problem.diagonalized(1, 1e-8), problem))
    found, exact = (np.linalg.svd(list(stack), compute_uv=False) for stack in cores)
    assert found == pytest.approx(exact, abs=1e-10 * exact.max())


@pytest.mark.parametrize(
    "A",
    [
        convection(40, 80).toarray(),
        convection(40, 0).toarray() + 30 * np.eye(40),
        np.diag(-np.logspace(0, 9, 40)),
    ],
    ids=["non-normal", "growing", "stiff"],
)
def test_modes_are_not_used_where_they_would_lose_accuracy(A):
    assert type(equation(A, -np.eye(2), 1).flow(1, rtol=1e-8)) is Flow


def test_two_pieces_serve_each_kink():
    source = equation(-np.eye(1), -np.eye(1), 1).source
    assert len(source.values) < 3 * len(KINKS) < len(source.fine_edges) / 4
    times = np.concatenate([np.random.default_rng(2).random(5000), KINKS[1:] - 1e-7])
    assert np.abs(source.at(times) - broken_line(1)(times)).max() < 1e-9


def test_the_modes_of_a_symmetric_matrix_with_outer_states():
    T = np.pad(convection(6, 0).toarray(), (0, 2))
    T[6:, :6], T[6:, 6:] = np.arange(12).reshape(2, 6), -0.5 * np.eye(2)
    modes = Modes.of(T, outer=2)
    assert modes.vectors * modes.values @ modes.inverse == pytest.approx(T, abs=1e-12)
    assert modes.vectors @ modes.inverse == pytest.approx(np.eye(8), abs=1e-14)
