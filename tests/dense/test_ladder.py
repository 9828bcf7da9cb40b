"""The flows by doubling, stored and streamed, against the exponential of the Kronecker form."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
from numpy.polynomial import legendre

from helpers import convection
from pdse.base.arrays import EPS
from pdse.dense.fit import approximate
from pdse.dense.flow import Flow, ladder_bytes
from pdse.dense.ladder import moment_counts
from pdse.dense.probing import Probing
from pdse.dense.projection import Projection
from pdse.dense.source import ORDER, TO_LEGENDRE
from pdse.dense.streamed import StreamedFlow

JUMP, FREQUENCY = 0.37, 9.0
TIMES = np.array([0, 0, 1e-9, 1e-4, 0.125, 0.25, 0.25, JUMP, *np.linspace(0.4, 1, 13)])


def side(T, width, seed):
    source = np.random.default_rng(seed).standard_normal((len(T), width))
    return Projection(T, T[:0], source, T[:, :0], T[:, :0], np.ones(len(T)))


class Forced:
    """S = C_0 cos(w t) + C_1 sin(w t), and C_2 more after the jump."""

    def __init__(self, left, right):
        rng = np.random.default_rng(3)
        self.left, self.right = left, right
        self.C = rng.standard_normal((3, left.source.shape[1], right.source.shape[1]))
        self.initial = 1e-3 * rng.standard_normal((left.size, right.size))
        scales = np.ones_like(self.C[0])
        self.source = approximate(self.S, np.unique(TIMES[2:]), scales, 1e-11, 0, 1, Probing())

    def S(self, t):
        factors = np.cos(FREQUENCY * t), np.sin(FREQUENCY * t), t > JUMP
        return np.tensordot(np.transpose(factors), self.C, 1)

    def flow(self, kind, horizon=1.0):
        return kind(self.left, self.right, self.source, self.initial, horizon)

    def exact(self, t):
        left, right = self.left, self.right
        K = np.kron(left.T, np.eye(right.size)) + np.kron(np.eye(left.size), right.T)
        K = la.block_diag(K, [[0, -FREQUENCY], [FREQUENCY, 0]], 0)
        K[:-3, -3:] = (left.source @ self.C @ right.source.T).reshape(3, -1).T
        state = la.expm(min(t, JUMP) * K) @ np.append(self.initial, [1, 0, 0])
        state[-1] = 1
        return (la.expm(max(t - JUMP, 0) * K) @ state)[:-3].reshape(self.initial.shape)


@pytest.fixture(scope="module", params=["sylvester", "lyapunov"])
def forced(request):
    left = side(convection(9, 18).toarray(), 2, 0)
    right = side(convection(5, -3).toarray() + 12 * np.eye(5), 3, 1)
    return Forced(left, left if request.param == "lyapunov" else right)


@pytest.mark.parametrize("horizon", [1, 4 / 3])
@pytest.mark.parametrize(
    ("kind", "joined"), [(Flow, 0), (StreamedFlow, 0), (StreamedFlow, 3), (StreamedFlow, 1000)]
)
def test_a_source_that_turns_and_jumps(forced, kind, joined, horizon, policy):
    policy(joined_bytes=0, fewest_joined=joined)
    for t, core in zip(TIMES, forced.flow(kind, horizon).march(TIMES), strict=True):
        exact = forced.exact(t)
        assert la.norm(core - exact) < 1e-11 * la.norm(exact)


@pytest.mark.parametrize("kind", [Flow, StreamedFlow])
def test_steps_that_outlast_every_mode(kind):
    forced = Forced(side(40 * convection(9, 18).toarray(), 2, 0), side(np.diag([30.0, -9]), 3, 1))
    for t, core in zip(TIMES, forced.flow(kind).march(TIMES), strict=True):
        assert la.norm(core - forced.exact(t)) < 1e-11 * la.norm(forced.exact(t))


@pytest.mark.parametrize("times", [[], [0.0], [1e-12]])
def test_times_that_need_no_rung(forced, times):
    cores = forced.flow(StreamedFlow).march(np.array(times))
    for t, core in zip(times, cores, strict=True):
        assert core == pytest.approx(forced.exact(t), abs=1e-16)


@pytest.mark.parametrize("kind", [Flow, StreamedFlow])
def test_the_responses_to_the_source(forced, kind):
    flow, sides = forced.flow(kind), (forced.left, forced.right)
    responses = flow.source_responses(tuple(np.eye(one.size) for one in sides))
    for wanted, (lag, left, right) in zip(flow.lags(), responses, strict=True):
        exact = np.kron(*(la.expm(lag * one.T) @ one.source for one in sides))
        assert lag == wanted
        assert la.norm(np.kron(left, right) - exact) < 1e-11 * la.norm(exact)


def smooth_source(function):
    def cores(t):
        return function(t)[:, None, None] * np.eye(2)

    return approximate(cores, np.ones(1), np.ones((2, 2)), 1e-10, 0, 1, Probing())


def test_only_moments_below_rounding_are_left_out():
    source, lengths = smooth_source(lambda t: np.cos(20 * t)), 2.0 ** np.arange(-40, 1)
    counts = moment_counts(source, lengths)
    assert (counts[0], max(counts)) == (2, ORDER)
    for piece in (0, -1):
        width, values = np.diff(source.edges)[piece], source.values[piece, :, 0]
        p = legendre.Legendre(TO_LEGENDRE @ values, domain=(0, 1))
        for share, count in zip(lengths[lengths <= width] / width, counts, strict=False):
            on_last_step = p.convert(domain=(1 - share, 1)).coef
            assert np.abs(on_last_step[count:]).sum() < EPS * np.abs(values).max()


def test_a_streamed_flow_holds_a_few_rungs_whatever_the_levels(policy):
    policy(joined_bytes=0)
    left, source = side(convection(400, 100).toarray(), 2, 0), smooth_source(np.cos)
    tracemalloc.start()
    try:
        flow = StreamedFlow(left, left, source, np.zeros((400, 400)), 1.0)
        for _ in flow.march(np.array([0.3, 0.7])):
            pass
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(flow.lags()) > 25
    assert peak < ladder_bytes(left, left, source, levels=6)
