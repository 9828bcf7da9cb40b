"""The user's partition, block size and near-null space, and pdse's own partition of a mesh."""

import logging
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import pdse
import reference
from helpers import WORLD, assert_right, convection, operator_of
from pdse.api.problem import data_of
from pdse.base.policy import current
from pdse.base.side import Side
from pdse.linalg.operator import to_petsc
from pdse.parallel.petsc import PETSc, has_package
from pdse.parallel.rows import Rows, even_layout
from pdse.parallel.team import Team
from pdse.prepare.placement import Placement, spread
from pdse.solvers.partition import Partition, is_badly_numbered

pytestmark = pytest.mark.parallel


def distributed(matrix, layout, block_size=1, near_null=()):
    team = Team()
    mat = to_petsc(Rows.of_whole(team, sp.csr_array(matrix)).moved(np.array(layout)))
    mat.setBlockSize(block_size)
    if len(near_null):
        vectors = [mat.createVecRight() for _ in near_null]
        for vector, whole in zip(vectors, np.linalg.qr(np.transpose(near_null))[0].T, strict=True):
            vector.array[:] = whole[slice(*vector.getOwnershipRange())]
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    return mat


def system():
    """Two coupled unknowns at each node."""
    return sp.kron(convection(49, 1), [[1, 0.3], [0.2, 2]], "csr")


def layouts(problem):
    data = data_of(problem)
    sides = [spread(side, data, Team()) for side in list(Side)[: len(data.sides)]]
    return Placement.of(sides, Team(), current().resources).layouts


def test_a_balanced_partition_is_kept_and_no_node_is_split():
    even = 2 * even_layout(49, WORLD.size)
    shifted, lopsided = even.copy(), np.append(np.arange(WORLD.size) * 2, 98)
    shifted[1:-1] += 4
    for given, expected in ((shifted, shifted), (lopsided, even)):
        A = distributed(system(), given, 2)
        assert layouts(pdse.Lyapunov(A, source=np.ones(98)))[0].tolist() == expected.tolist()


class Spy:
    """A preconditioner that does nothing, and notes what it is told."""

    def setUp(self, pc):
        matrix = pc.getOperators()[1]
        mine = np.transpose([vector.array_r for vector in matrix.getNearNullSpace().getVecs()])
        SEEN.append((matrix.getBlockSize(), np.vstack(matrix.comm.tompi4py().allgather(mine))))

    def apply(self, _pc, x, y):
        x.copy(y)


SEEN = []


@pytest.mark.parametrize("kind", ["python", "gamg"])
def test_a_preconditioner_gets_the_block_size_and_the_near_null_space(kind):
    A, modes, E = system(), np.tile(np.eye(2), 49), np.linspace(0, 1, 98)
    mat = distributed(A, 2 * even_layout(49, WORLD.size), 2, modes)
    options = {"a_pc_type": kind} | (
        {"a_pc_python_type": f"{__name__}.Spy"} if kind == "python" else {}
    )
    SEEN.clear()
    problem = pdse.Sylvester(mat, [[-1.0]], source=(E, [1.0]))
    solution = pdse.solve(problem, (0, 1), krylov="rational", petsc_options=options)
    assert_right(solution, reference.dense(A, -np.eye(1), E[:, None], 1))
    if kind == "python":
        block_size, vectors = WORLD.bcast(SEEN)[0]
        assert block_size == 2
        assert vectors @ (vectors.T @ modes.T) == pytest.approx(modes.T)


@pytest.fixture
def shuffled(policy):
    if not (has_package("parmetis") or has_package("ptscotch")):
        pytest.skip("needs a graph partitioner")
    policy(fewest_rows_to_partition=10)
    order = np.random.default_rng(0).permutation(144)
    return sp.csr_array(reference.example1(12, 1)[0])[order][:, order].sorted_indices()


@pytest.mark.parametrize("block_size", [1, 2])
def test_partitioning_keeps_the_matrix_and_localizes_it(shuffled, block_size):
    A = sp.kron(shuffled, np.tri(block_size), "csr")
    with closing(operator_of(A)) as old:
        assert is_badly_numbered(old, block_size, 10) == (WORLD.size > 1)
        with closing(Partition(old, block_size)) as parts, closing(parts.renumbered(old)) as new:
            assert not is_badly_numbered(new, block_size, 10)
            x = old.probe()
            assert parts.backward(new.apply(parts.forward(x))) == pytest.approx(old.apply(x))


def test_multigrid_on_a_badly_numbered_mesh(shuffled, caplog):
    caplog.set_level(logging.INFO, "pdse")
    E = np.linspace(0, 1, 144)[:, None]
    problem = pdse.Lyapunov(shuffled, source=E)
    solution = pdse.solve(problem, (0, 1), petsc_options={"a_pc_type": "gamg"})
    assert_right(solution, reference.dense(shuffled, shuffled.T, E @ E.T, 1))
    assert ("its graph is partitioned" in WORLD.bcast(caplog.text)) == (WORLD.size > 1)
