"""Steps that are orthogonalized together."""

import numpy as np
import pytest
import scipy.linalg as la

import pdse
import reference
from helpers import WORLD, Small, assert_matches, convection, mass_matrix
from pdse.krylov.arnoldi import Arnoldi

pytestmark = pytest.mark.layout


@pytest.fixture
def chains(policy, monkeypatch):
    """For each: the steps made and kept, and the errors of orthogonality and of the relation."""
    policy(fewest_rows_for_chains=1)
    found, absorb = [], Arnoldi.absorb_chain

    def spying(self, chain):
        kept, pencil, U = absorb(self, chain), self.pencil, self.basis.columns
        gram = self.team.sum(U.T @ pencil.apply_inner_product(U))
        claimed = pencil.apply_mass(np.asfortranarray(U @ np.vstack(self.T_and_H())))
        defect = self.team.largest(np.abs(pencil.apply(U[:, : self.size]) - claimed))
        sizes = la.norm(gram - np.eye(len(gram)), 2), defect / self.team.largest(np.abs(claimed))
        found.append((chain.steps, kept, *sizes))
        return kept

    monkeypatch.setattr(Arnoldi, "absorb_chain", spying)
    return lambda: np.vstack([one for own in WORLD.allgather(found) for one in own])


@pytest.mark.parametrize("lean", [None, 0.0, 0.3], ids=["plain", "weighted", "without adjoint"])
def test_chains_keep_the_arnoldi_relation(lean, chains):
    A, B = reference.example1(22, 18)[:2]
    small = Small((None if lean is None else mass_matrix(484, lean), None), A, B)
    assert_matches(pdse.solve(small.problem(), (0, 1), [1e-3, 1]), small.exact)
    _, kept, skew, defect = chains().T
    assert kept.max() >= 4
    assert skew.max() < 1e-11
    assert defect.max() < 1e-10


def test_a_chain_is_cut_where_its_blocks_would_depend_on_the_basis(chains):
    A, E = convection(400, 150), np.random.default_rng(0).random((400, 2))
    solution = pdse.solve(pdse.Lyapunov(A, E), (0, 1), rtol=1e-11)
    assert_matches(solution, lambda t: reference.dense(A, A.T, E @ E.T, t))
    made, kept, skew, _ = chains().T
    assert np.any(kept < made)
    assert skew.max() < 1e-11
