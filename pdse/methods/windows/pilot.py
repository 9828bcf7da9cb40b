"""A pilot that follows A(t): the response to a random source, M x' = A(t) x + M w, in a window.

Frozen matrices cannot tell it: each may be stable while their flow grows, or hardly decays.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Generator, Iterator

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, Array, column_norms, mixed, norm
from ...base.policy import PILOT
from ...base.reason import Cause, Reason
from ...dense.enriched import Enriched
from ...krylov.space import Budget
from ...linalg.block_vectors import combine
from ...prepare.frame import Frame
from ...spectrum.pilot import random_vector
from ..enriched_basis import EnrichedBasis
from .course import Course
from .pencil import VaryingPencil
from .softening import abscissas, softens
from .steering import MOST_PER_POLE, NOISE, Directions, pole_for

_IN_WINDOW, _IN_PIECE = 8, 2  # chosen: the fewest intervals
_SHARE = 0.01  # chosen: of the largest residual, down to which a round takes up directions


def _differ(three: Array, rate: float) -> bool:
    """Whether a mode is far stiffer in one matrix, or grows in one and not in the middle one."""
    rates = abscissas(three, rate)
    if rates.max() > 2 * max(rates[1], rate):
        return True
    first, middle, last = three
    pairs = (middle, three[::2]), (first, middle[None]), (last, middle[None])
    return any(softens(frozen, others - frozen, rate) for frozen, others in pairs)


def _intervals(course: Course, T: Array) -> Iterator[tuple[float, Array]]:
    """The length of each, and a(u) at its middle, where A stands for all of it."""
    lengths = np.diff(course.edges)
    for piece, length in enumerate(lengths.tolist()):
        count = max(_IN_PIECE, math.ceil(_IN_WINDOW * length / lengths.sum()))
        pending = [(at / count, 1 / count) for at in reversed(range(count))]
        while pending:
            start, share = pending.pop()
            points = course.at(piece, start + share * np.array([0, 0.5, 1]))
            if share > 64 * EPS and _differ(mixed(points, T), 1 / (share * length)):
                pending += [(start + share / 2, share / 2), (start, share / 2)]
            else:
                yield share * length, points[1]


def _doublings(T: Array, source: Array, length: float) -> Iterator[tuple[float, Array]]:
    """Times u from 1 / |T| to the length, with the maps of (x, 1), but for a factor."""
    count = max(math.ceil(math.log2(length * norm(T) + 1)), 0)
    step = la.expm(length / 2**count * np.block([[T, source], [np.zeros((1, len(T) + 1))]]))
    for left in range(count, 0, -1):
        yield length / 2**left, step
        step = step @ step
        step /= max(np.abs(step).max() / 1e100, 1)
    yield length, step


class _Flow:
    """On one basis: the responses by pole, and the directions that the flow does not forget."""

    def __init__(self, side: Enriched, course: Course, span: float) -> None:
        unit, size = float(np.ptp(course.edges)), side.size
        start = side.source / norm(side.source)
        self.responses = defaultdict[float, list[Array]](list)  # of [A_0 V, A_1 V, ...]
        self.lasting, self.amplifies = np.zeros((size, size)), False
        state, spread = np.eye(size + 1)[-1], np.zeros((size, size))
        for count, (length, a) in enumerate(_intervals(course, side.T), 1):
            for time, step in _doublings(mixed(a, side.T), start / unit, length):
                # What has grown is scaled down, as by a shift, so that the source still counts.
                reached = step @ state
                reached /= max(reached[-1], norm(reached) / PILOT.amplification, 1e-300)
                response = unit * norm(side.source) * np.kron(a, reached[:-1])
                self.responses[float(pole_for(1 / time, span))].append(response)
                self._notice(norm(step[:-1, :-1]) ** 2)
            state, free = np.append(reached[:-1], 1), step[:-1, :-1]
            if not self.amplifies:
                self.lasting += free @ free.T + free.T @ free
                spread = free @ (spread + np.eye(size)) @ free.T
                self._notice(np.trace(spread) / count)

    def _notice(self, squares: float) -> None:
        """A sum of squared singular values, of which a contraction has at most 1 in each."""
        self.amplifies |= not squares <= PILOT.amplification + len(self.lasting)


@np.errstate(all="ignore")
def _test(side: Enriched, course: Course, span: float) -> list[Directions] | Array:
    """What to add; or the combinations that matter, once the residual hides no mode."""
    flow = _Flow(side, course, span)
    found, defects = {}, np.hstack(list(side.defects)) / side.mass
    for pole, responses in flow.responses.items() if side.size < side.dimension else ():
        block = np.array(responses).T
        if (block := block[:, column_norms(defects @ block) > PILOT.miss]).size:
            found[pole] = side.outside(np.pad(block, [(0, 1), (0, 0)]), NOISE)
    if largest := max((one.sizes.max(initial=0) for one in found.values()), default=0):
        least = max(_SHARE * largest, min(PILOT.miss * side.mass, largest) / 2)
        blocks = {pole: one.coefficients[:, one.sizes > least] for pole, one in found.items()}
        return [Directions(p, b[:, :MOST_PER_POLE], 1) for p, b in blocks.items() if b.size]
    if flow.amplifies:
        return np.eye(side.size)
    squares, vectors = np.linalg.eigh(flow.lasting)
    return vectors[:, squares > PILOT.miss**2]


class VaryingPilot:
    """All is collective over the team."""

    def __init__(self, pencil: VaryingPencil, frame: Frame, rows: Array, budget: Budget) -> None:
        typical = pencil.typical
        source = typical.apply_mass(random_vector(typical, rows, typical.is_weighted))
        blocks = source, source[:, :0]
        self._basis = EnrichedBasis(typical, (pencil.terms, []), blocks, frame, rows, budget)
        self._pencil, self._rounds = pencil, PILOT.more_steps + 2 * budget.steps

    def run(self, course: Course, span: float) -> Generator[str | Cause, None, Array]:
        """It yields after each round, and returns the columns that a window's basis must hold."""
        basis, pencil = self._basis, self._pencil
        text = f"the pilot solve, which tells what {pencil.typical.side.operator}(t) amplifies,"
        basis.clear()
        basis.add(basis.solved_source.copy("F"))
        if basis.count == 0:  # nothing can be reached
            return basis.columns
        pencil.freeze(course.mean)
        for _ in range(self._rounds):
            side = basis.projection()
            found = basis.team.on_root(_test, side, course, span)
            if isinstance(found, np.ndarray):
                columns = combine(basis.columns, found)
                basis.clear()
                return columns
            width = sum(one.width for one in found)
            while min(side.size + width, side.dimension) > side.capacity:
                yield Cause(Reason.OUT_OF_MEMORY, f"{text} would not fit in memory")
            pencil.enrich(basis, found)
            yield f"pilot solve: {basis.count} columns"
        while True:
            yield Cause(Reason.MAX_ITERATIONS, f"{text} needs more than max_iterations")
