"""pdse's own sparse factorization, against SciPy."""

import os
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import pdse
import reference
from helpers import ROOT, Small, assert_matches, convection, operator_of
from pdse.solvers.context import Accuracy, Singular, SolveFailed, SolverContext
from pdse.solvers.factorization import System
from pdse.solvers.factory import linear_solver, shifted_solver
from pdse.solvers.frontal import factors
from pdse.solvers.frontal.factors import Factors
from pdse.solvers.frontal.fronts import Fronts

pytestmark = pytest.mark.skipif(not factors.library(), reason="the compiled kernels are not built")

KINDS = st.sampled_from(
    ["irregular", "reducible", "triangular", "arrow", "dense", "mesh", "volume"]
)
SEEDS = st.integers(0, 10**6)


def couplings(kind, rng, dtype=float):
    """A random matrix with an empty diagonal, in a random order."""
    n = int(rng.integers(1, 200))
    pattern = sp.random_array((n, n), density=min(rng.uniform(0.5, 6) / n, 1), rng=rng).tolil()
    if kind == "reducible":
        pattern = sp.block_diag([pattern, sp.csr_array((3, 3)), pattern.T])
    elif kind == "triangular":
        pattern = sp.triu(pattern)
    elif kind == "arrow":
        pattern[0] = 1
    elif kind == "dense":
        pattern = sp.csr_array(np.ones((n, n)))
    elif kind == "mesh":
        pattern = reference.example1(n // 6 + 1, 1)[0]
    elif kind == "volume":
        pattern = sp.kronsum(reference.example1(n // 25 + 1, 1)[0], convection(7))
    order = rng.permutation(pattern.shape[0])
    A = sp.csr_array(sp.triu(pattern, 1) + sp.tril(pattern, -1), dtype=dtype)[order][:, order]
    A.data = rng.standard_normal(A.nnz) + (dtype is complex and 1j * rng.standard_normal(A.nnz))
    return A


def dominant(A, signs=1):
    return sp.csr_array(A + sp.diags_array(signs * (abs(A).sum(axis=1) + 0.1)))


def factored(A, is_symmetric):
    fronts = Fronts.of(A.indptr.astype(np.int32), A.indices.astype(np.int32))
    result = Factors(fronts, A.dtype, is_symmetric)
    result.factor(A)
    return result


@contextmanager
def checked(A):
    log = []
    context = SolverContext(Accuracy(1e-12), 2**30, log.append)
    with closing(linear_solver(System(operator_of(A), "A", "pdse_a_", context))) as solver:
        yield solver, log


@given(KINDS, st.sampled_from([float, complex]), st.booleans(), st.integers(1, 19), SEEDS)
def test_solves_agree_with_superlu(kind, dtype, is_symmetric, width, seed):
    rng = np.random.default_rng(seed)
    A = couplings(kind, rng, dtype)
    A = dominant(A + A.T if is_symmetric else A, rng.choice([-1, 1], A.shape[0]))
    block = rng.standard_normal((A.shape[0], width)) * (1 + (dtype is complex and 2j))
    ours, theirs = factored(A, is_symmetric), splu(A.tocsc())
    assert np.allclose(ours.solve(block), theirs.solve(block), 1e-10, 1e-12)
    assert np.allclose(ours.solve(block, transpose=True), theirs.solve(block, "T"), 1e-10, 1e-12)


@given(KINDS, SEEDS)
def test_units_change_nothing(kind, seed):
    rng = np.random.default_rng(seed)
    A = dominant(couplings(kind, rng))
    rows, columns = 2.0 ** rng.integers(-100, 100, (2, A.shape[0], 1))
    scaled, block = A.copy(), rng.standard_normal((A.shape[0], 2))
    scaled.data *= np.repeat(rows, np.diff(A.indptr)) * columns[A.indices, 0]
    solved = columns * factored(scaled, False).solve(rows * block)
    assert np.array_equal(solved, factored(A, False).solve(block))


@given(KINDS, st.booleans(), st.sampled_from([1, 1e-3, 1e-12]), SEEDS)
def test_an_indefinite_matrix_is_solved_and_counted_by_one_way_or_the_other(
    kind, is_symmetric, size, seed
):
    rng = np.random.default_rng(seed)
    A = couplings(kind, rng)
    n = A.shape[0]
    diagonal = rng.standard_normal(n) * np.where(rng.random(n) < 0.1, size, 1)
    A = sp.csr_array((A + A.T if is_symmetric else A) + sp.diags_array(diagonal))
    if (condition := np.linalg.cond(A.toarray())) > 1e9:
        return
    exact = rng.standard_normal((n, 3))
    with checked(A) as (solver, _):
        assert la.norm(solver.solve(A @ exact) - exact) < 1e-13 * condition * la.norm(exact)
        assert not is_symmetric or solver.inertia() == np.sum(la.eigvalsh(A.toarray()) < 0)


@given(KINDS, st.booleans(), SEEDS)
def test_a_singular_matrix_is_refused(kind, is_symmetric, seed):
    A = abs(couplings(kind, np.random.default_rng(seed)))
    A = A + A.T if is_symmetric else A
    A = sp.block_diag([A - sp.diags_array(A.sum(axis=1)), [[1.0]]], "csr")
    with pytest.raises(SolveFailed, match="pivot"):
        factored(A, is_symmetric)
    with checked(A) as (solver, _), pytest.raises(Singular):
        solver.solve(np.ones((A.shape[0], 1)))


def test_mumps_takes_over_where_rows_must_be_exchanged():
    with checked(sp.csr_array([[1e-9, 1], [2, 1e-9]])) as (solver, log):
        assert solver.solve(np.array([[1.0], [4]]))[:, 0] == pytest.approx([2 - 5e-10, 1 - 2e-9])
    assert log == [
        "A: it needs pivoting, so it is factored in a safer way",
        "A: linear solves use lu by mumps",
    ]


@pytest.mark.parametrize(("speed", "kind"), [(0, "ldl"), (9, "lu")])
def test_all_shifts_share_one_analysis(speed, kind):
    A, block, log = convection(50, speed), np.ones((50, 1)), []
    context = SolverContext(Accuracy(1e-12), 2**30, log.append)
    with (
        closing(operator_of(A)) as operator,
        closing(shifted_solver(System(operator, "A", "pdse_a_", context), None)) as solver,
    ):
        for shift in (1 + 0j, 3 + 40j, 5 + 0j):
            exact = np.linalg.solve(shift * np.eye(50) - A, block)
            parts = np.hstack([exact.real, exact.imag])[:, : 1 + bool(shift.imag)]
            assert solver.solve(shift, block) == pytest.approx(parts, abs=1e-14)
    assert log == [f"A: linear solves use {one}{kind} by pdse" for one in ("", "complex ", "")]
    assert len(context.analyses) == 1


@pytest.mark.parametrize("kind", ["gmres", "bicg"])  # the latter solves with the transpose too
@pytest.mark.parametrize("phase", [1, 1 + 0.5j])
def test_it_preconditions_a_users_ksp(kind, phase, caplog):
    caplog.set_level("INFO", "pdse")
    A, options = phase * convection(40, 9), {"a_ksp_type": kind, "a_ksp_max_it": 2}
    problem = pdse.Lyapunov(A, np.ones(40))
    solution = pdse.solve(problem, (0, np.inf), krylov="extended", petsc_options=options)
    exact = la.solve_continuous_lyapunov(A.toarray(), -np.ones((40, 40), A.dtype))
    assert la.norm(solution[0].toarray() - exact) < 1e-7 * la.norm(exact)
    assert f"{kind} with {'complex ' * (phase != 1)}lu by pdse" in caplog.text


def test_without_the_kernels_mumps_does_it_all(monkeypatch, caplog):
    caplog.set_level("INFO", "pdse")
    monkeypatch.setattr("pdse.base.compiled.kernel", lambda _: None)
    assert_matches(pdse.solve(Small().problem(), (0, 1), krylov="extended"), Small().exact)
    assert "by mumps" in caplog.text
    assert "by pdse" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "is_sanitized"), [(8, True), (4, False), (2, False)])
def test_the_kernels_for_each_processor_and_under_the_sanitizers(lanes, is_sanitized, tmp_path):
    runtime = subprocess.getoutput("cc -print-file-name=libasan.so")
    if not os.path.isfile(runtime):
        pytest.skip("needs a C compiler with libasan")
    for name in ("pdse", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    for source in tmp_path.glob("pdse/**/_*.c"):
        command = ["cc", f"-DMOST_LANES={lanes}", "-shared", "-fPIC", source]
        command += ["-o", source.with_suffix(".so"), *(flags if is_sanitized else ["-O3"])]
        subprocess.run(command, check=True)
    changes = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PDSE_EXAMPLES": "100"}
    environment = {name: value for name, value in os.environ.items() if "PMI" not in name}
    environment |= {"PYTHONPATH": str(tmp_path)} | (changes if is_sanitized else {})
    tests = ["tests/solvers/test_frontal.py", "tests/linalg", "tests/krylov/test_chebyshev.py"]
    command = [sys.executable, "-m", "pytest", "-q", *tests]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "skipped" not in done.stdout
