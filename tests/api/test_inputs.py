"""The kinds of matrices that pdse takes, and the input that it refuses."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pdse
import reference
from helpers import (
    ONES,
    RAMP,
    SPACES,
    WORLD,
    L,
    Small,
    assert_matches,
    convection,
    from_petsc,
    mass_matrix,
    relative_error,
    to_petsc,
)
from pdse.parallel.petsc import PETSc

pytestmark = pytest.mark.parallel


@pytest.mark.layout
@pytest.mark.parametrize(
    "kind",
    [
        "aij",
        "baij",
        "sbaij",
        "dense",
        "hypre",
        "scalapack",
        "nest aij",
        "nest is",
        "nest nest scalapack",
    ],
)
def test_petsc_types(kind):
    *nests, kind = kind.split()
    if kind in ("hypre", "scalapack") and not PETSc.Sys.hasExternalPackage(kind):
        pytest.skip(f"needs {kind}")
    symmetric = kind == "sbaij"
    small = Small(
        A=convection(24, 0 if symmetric else 10), B=convection(18, 0 if symmetric else -4)
    )
    matrices = []
    for matrix in (small.A, small.B):
        aij = to_petsc(matrix)
        aij.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        matrices.append(aij.convert(kind, PETSc.Mat()))
        for _ in nests:
            matrices.append(PETSc.Mat().createNest([[block := matrices.pop()]]))
            block.destroy()
        matrices[-1].assemble()
        aij.destroy()
    A, B = matrices
    before = A.getType(), A.stateGet()
    for t in (0.05, 1):
        assert_matches(solution := pdse.solve(small.problem(A=A, B=B), (0, t)), small.exact)
    assert solution.stats.factorizations > 0
    assert (A.getType(), A.stateGet()) == before
    assert nests or (from_petsc(A) != small.A).nnz == 0
    A.destroy()
    B.destroy()


@pytest.mark.layout
def test_uneven_layouts_are_kept():
    small = Small((mass_matrix(64), None))
    counts = {1: [64], 2: [61, 3], 3: [5, 0, 59]}[WORLD.size]
    A, M, E = to_petsc(small.A, counts), to_petsc(small.mass[0]), to_petsc(small.E, counts[::-1])
    Z = A.createVecLeft()
    Z.array[:] = small.Z[slice(*Z.getOwnershipRange()), 0]
    problem = small.problem(A=A, source=(E, small.F), initial=(Z, small.W), mass=(M, None))
    X = pdse.solve(problem, (0, 0.05))[-1]
    rows = slice(*A.getOwnershipRange())
    for item in (A, M, E, Z):
        item.destroy()
    assert len(X.left) == counts[WORLD.rank]
    assert np.allclose(X.left @ X.core @ X.gather().right.T, small.exact(0.05)[rows], atol=1e-8)


def test_scipy_matrices_in_any_state_are_left_as_they_are():
    small = Small()
    entries = sp.coo_array(small.A)
    order = np.lexsort((-np.tile(entries.col, 2), np.tile(entries.row, 2)))
    data, indices = (
        np.tile(entries.data / 2, 2)[order],
        np.tile(entries.col, 2)[order].astype(np.int64),
    )
    messy = sp.csr_array((data.copy(), indices.copy(), 2 * small.A.indptr.astype(np.int64)))
    factor = small.E.copy()
    factor.flags.writeable = False
    problem = small.problem(
        A=messy, B=sp.lil_matrix(small.B), source=(factor, sp.csc_array(small.F))
    )
    assert_matches(pdse.solve(problem, (0, 0.05)), small.exact)
    assert np.array_equal(messy.data, data)
    assert np.array_equal(messy.indices, indices)


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.longdouble])
def test_any_real_dtype(dtype):
    problem = pdse.Lyapunov(L.toarray().astype(dtype), source=ONES.astype(bool))
    assert (
        relative_error(
            pdse.solve(problem, (0, 0.1))[-1], reference.dense(L, L, np.ones((50, 50)), 0.1)
        )
        < 1e-7
    )


class Wrapper:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, _, x, y):
        self.matrix.mult(x, y)

    def multTranspose(self, _, x, y):
        self.matrix.multTranspose(x, y)


@pytest.mark.parametrize("krylov", SPACES)
@pytest.mark.parametrize("kind", ["shell", "LinearOperator"])
def test_operators_that_can_only_multiply(kind, krylov):
    small = Small((mass_matrix(25), None), *reference.example1(5, 4)[:2])
    matrices, made = (small.A, small.B, small.mass[0]), []
    if kind == "shell":
        made = [to_petsc(matrix) for matrix in matrices]
        made += [
            PETSc.Mat().createPython(matrix.getSizes(), Wrapper(matrix)).setUp() for matrix in made
        ]
    A, B, M = made[3:] or map(aslinearoperator, matrices)
    solution = pdse.solve(small.problem(A=A, B=B, mass=(M, None)), (0, 0.05), krylov=krylov)
    assert_matches(solution, small.exact)
    for matrix in made:
        matrix.destroy()


@pytest.mark.layout
@pytest.mark.parametrize("kind", ["shell", "LinearOperator"])
@pytest.mark.parametrize("krylov", ["auto", "extended"])
def test_an_operator_that_fails_on_one_rank(kind, krylov):
    calls, matrix = [], to_petsc(L)

    def count(result):
        calls.append(1)
        if len(calls) > 12 and WORLD.rank == WORLD.size - 1:
            raise OverflowError("in the user's code")
        return result

    context = SimpleNamespace(mult=lambda _, x, y: count(matrix.mult(x, y)))
    shell = PETSc.Mat().createPython(matrix.getSizes(), context).setUp()
    A = shell if kind == "shell" else LinearOperator((50, 50), lambda x: count(L @ x), dtype=float)
    with pytest.raises(OverflowError, match="user's code"):
        pdse.solve(pdse.Lyapunov(A, source=RAMP), (0, 1), krylov=krylov)
    shell.destroy()
    matrix.destroy()
    assert pdse.solve(pdse.Lyapunov(L, source=RAMP), (0, 1)).converged


def spoiled(matrix, value):
    matrix = np.array(matrix.toarray() if sp.issparse(matrix) else matrix, dtype=type(value))
    matrix.flat[-1] = value
    return matrix


@pytest.mark.layout
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": sp.csr_array(spoiled(L, np.nan))}, "B is not finite: it has NaN in row 49"),
        ({"source": (ONES, spoiled(ONES, np.inf))}, "source: F is not finite: it has inf"),
        ({"initial": (spoiled(ONES, np.nan), ONES)}, "initial: Z is not finite"),
        ({"mass": (None, spoiled(L, np.nan))}, "mass: N is not finite"),
        ({"A": L[:, :49]}, "A must be square"),
        ({"A": "A.mtx"}, "A must be a matrix, but is of type str"),
        ({"source": (np.ones((2, 50)), np.ones((50, 2)))}, "E has shape 2 x 50.*Transpose"),
        ({"source": (np.ones((50, 2)), ONES)}, "E has 2 columns, but F has 1"),
        ({"source": (ONES, np.eye(2), ONES)}, "source: S has shape"),
        ({"source": ONES}, "source must be a tuple"),
        ({"source": (sp.csr_array((50, 5000)),) * 2}, "too many for a low-rank method"),
        ({"mass": (np.eye(49), None)}, "M has shape 49 x 49"),
        ({"mass": L}, "mass must be a pair"),
        ({"mass": (None, np.ones((50, 50)))}, "mass matrix N is singular"),
        ({"mass": (np.triu(np.ones((50, 50)) * (RAMP < 0.98)[:, None]), None)}, "M is singular"),
        ({"mass": (convection(50) - sp.diags_array(convection(50) @ ONES), None)}, "M is singular"),
        ({"B": LinearOperator((50, 50), L.dot, dtype=float)}, "B cannot multiply"),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Sylvester(**{"A": L, "B": L, "source": (ONES, RAMP)} | changes), (0, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t_span": (1, 1)}, "t_span"),
        ({"t_span": (0, np.nan)}, "t_span"),
        ({"t_span": 2}, "t_span"),
        ({"t_span": (-np.inf, 0)}, "t_span"),
        ({"t_eval": [2]}, "outside t_span"),
        ({"t_eval": [0.5, 0.2]}, "sorted"),
        ({"t_eval": []}, "t_eval"),
        ({"t_eval": range(10**12)}, "output times"),
        ({"rtol": -1}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"rtol": 0}, "both 0"),
        ({"atol": np.inf}, "atol"),
        ({"norm": 1}, "norm"),
        ({"stop": "end"}, "stop"),
        ({"krylov": "extend"}, "krylov"),
        ({"integrator": "bdf2"}, "integrator"),
        ({"integrator": pdse.BDF(2, 1e-12)}, "time steps"),
        ({"truncate": 2}, "truncate"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"resume": True}, "resume needs"),
        ({"callback": 3}, "callback"),
        ({"comm": "world"}, "comm"),
        ({"petsc_options": "-a_ksp_type gmres"}, "petsc_options"),
        ({"petsc_options": {"a_ksp_type": "nonesuch"}}, "nonesuch"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Lyapunov(L, source=RAMP), **{"t_span": (0, 1)} | changes)


@pytest.mark.parametrize("arguments", [(4, None), (1.5, None), (2, 0), (2, -1), (2, np.nan)])
def test_bad_integrators(arguments):
    with pytest.raises(ValueError, match=r"order|dt"):
        pdse.BDF(*arguments)


def test_a_lyapunov_core_must_be_symmetric():
    with pytest.raises(pdse.InputError, match="symmetric"):
        pdse.Lyapunov(L, source=(np.ones((50, 2)), [[1, 2], [3, 4]]))


@pytest.mark.layout
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("what", ["A", "source: E", "rtol", "petsc_options", "t_eval"])
def test_inputs_that_differ_between_ranks(what):
    def varied(name):
        return 1 + WORLD.rank / 10 * (name == what)

    with pytest.raises(pdse.InputError, match=f"{what}.* differs between ranks"):
        pdse.solve(
            pdse.Lyapunov(L * varied("A"), source=RAMP * varied("source: E")),
            (0, 2),
            [varied("t_eval")],
            rtol=1e-8 * varied("rtol"),
            petsc_options={"a_ksp_rtol": 1e-9 * varied("petsc_options")},
        )


def test_a_basis_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("pdse.parallel.team.node_memory", lambda: 2**26)
    problem = pdse.Lyapunov(-sp.eye_array(100_000), source=np.eye(100_000, 30))
    with pytest.raises(pdse.InputError, match=r"a basis for A.*memory is limited"):
        pdse.solve(problem, (0, 1))


def test_reprs():
    assert (
        repr(Small().problem())
        == "<Sylvester 64 x 49, source of width 2, initial value of width 1>"
    )
    assert repr(pdse.BDF(2, 0.5)) == "BDF(order=2, dt=0.5)"
