"""Proofs without a factorization, against the eigenvalues of the symmetric part."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
from helpers import convection, prepared, whole
from pdse.base.side import Side
from pdse.spectrum.certificates import proves


@pytest.mark.layout
@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("coupling", [1, -1], ids=["positive vector", "random vector"])
def test_a_rate_is_proven_just_above_the_logarithmic_norm_and_not_below(coupling, has_mass):
    rng, line = np.random.default_rng(0), convection(12, 5)
    signs = sp.diags_array(coupling ** rng.integers(2, size=144) * 1.0)
    A = signs @ (sp.kronsum(line, line) + sp.diags_array(60 * rng.random(144))) @ signs
    M = sp.diags_array(1 + has_mass * rng.random(144))
    with prepared(pdse.Lyapunov(A, np.ones(144), mass=M if has_mass else None)) as preparation:
        own = preparation.sides.own[Side.LEFT]
        pencil = own.pencil(preparation.context(), preparation.resources)
        pencil.choose_inner_product()
        identity = np.eye(144)[pencil.A.rows]
        A, M = whole(pencil.apply(identity)), whole(pencil.apply_mass(identity))  # in its units
        mu = la.eigvalsh((A + A.T) / 2, M)[-1]
        rows = np.ones(len(own.source), bool)
        assert [proves(pencil, rows, mu + gap, np.inf) for gap in (1e-3, -1e-3)] == [True, False]
        assert pencil.solvers.counts.factorizations <= has_mass
