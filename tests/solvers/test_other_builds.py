"""Libraries that were built otherwise than ours, in simulation."""

import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import pdse
import reference
from descriptor_reference import deflating_subspaces, stokes
from helpers import ROOT, WORLD, Small, assert_matches, assert_right, in_two_tiers
from pdse.linalg.operator import Operator
from pdse.parallel.petsc import has_package
from pdse.parallel.runtime import check_one_mpi_library
from pdse.solvers import ksp_presets, replicated, subteams


@pytest.mark.layout
@pytest.mark.parametrize(
    ("missing", "flow"),
    in_two_tiers(["mumps cholmod umfpack", "mumps cholmod umfpack superlu_dist hypre"], [0, 1]),
)
def test_a_saddle_point_without_mumps_and_suitesparse(missing, flow, monkeypatch, caplog):
    for module in (ksp_presets, replicated, subteams):
        monkeypatch.setattr(module, "has_package", lambda x: x not in missing and has_package(x))
    caplog.set_level("INFO", "pdse")
    A, M, E = stokes(*[(6, 5, True), (8, 0, True)][flow])
    W, V = deflating_subspaces(A, M)
    a, m, e = W.T @ A @ V, W.T @ M @ V, W.T @ E
    exact = V @ reference.dense(a, a.T, e @ e.T, 0.1, None, (m, m.T)) @ V.T
    assert_right(pdse.solve(pdse.Lyapunov(A, E, mass=M), (0, 0.1)), exact, 1e-8)
    assert "mumps" not in caplog.text


@pytest.mark.layout
def test_a_block_too_wide_for_32_bits_is_solved_in_parts(monkeypatch, policy):
    widths, as_matrices = set(), Operator.as_matrices

    def noting(self, *blocks):
        widths.add(blocks[0].shape[1])
        return as_matrices(self, *blocks)

    policy(most_entries=2 * 64 + 63)
    monkeypatch.setattr(Operator, "as_matrices", noting)
    solver_options = {"pdse_a_pc_factor_mat_solver_type": "mumps"}
    small = Small()
    solution = pdse.solve(small.problem(), (0, 1), krylov="extended", petsc_options=solver_options)
    assert_matches(solution, small.exact)
    assert 1 in WORLD.bcast(widths)  # the rest of three columns


def test_an_hdf5_without_flags_for_locking(monkeypatch):
    File = h5py.File

    def old(*arguments, **options):
        if "locking" in options:
            raise ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking")
        return File(*arguments, **options)

    monkeypatch.setattr(h5py, "File", old)
    assert_matches(pdse.load(ROOT / "tests/fixtures/result-6.h5"), Small().exact)


@pytest.mark.parametrize(
    "other", ["libmpi_gnu_91.so.12", "libmpi_cray.so", "libmpi-3f1a9c0d.so.12"]
)
def test_two_mpis_under_their_vendors_names(other):
    check_one_mpi_library([f"/cray/{other}", "/cray/libmpifort_gnu_91.so.12"])
    with pytest.raises(pdse.InputError, match="different MPI libraries"):
        check_one_mpi_library(["/wheel/libmpi.so.12", f"/cray/{other}"])


@pytest.mark.layout
def test_ranks_that_pymor_has_taken_are_not_waited_for(monkeypatch):
    if WORLD.size == 1:
        pytest.skip("needs other ranks")
    monkeypatch.setitem(sys.modules, "pymor.tools.mpi", SimpleNamespace(_event_loop_running=True))
    if WORLD.rank == 0:
        with pytest.raises(pdse.InputError, match="auto_launch"):
            pdse.solve(pdse.Lyapunov(-np.eye(3), np.ones(3)), (0, 1))
