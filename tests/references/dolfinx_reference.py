"""The numbers of scripts/examples/dolfinx_heat.py by dense solvers, on its free nodes and one rank.

Usage: python tests/references/dolfinx_reference.py CELLS
"""

import sys
from pathlib import Path

import numpy as np
import scipy.linalg as la

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts/examples"))

import dolfinx_heat as example

model = example.plate(int(sys.argv[1]))
free = np.setdiff1d(np.arange(model.K.size[0]), model.held)
K, M = (one.convert("dense").getDenseArray()[np.ix_(free, free)] for one in (model.K, model.M))
B = np.column_stack([one.array[free] for one in model.heaters])

rates, modes = la.eigh(K, M)
noise = (1 + rates / example.KAPPA**2) ** -4.0
variances = np.where(noise > example.KEPT * noise[0], noise, 0) / (2 * rates)
weight = M @ modes * variances @ modes.T @ M / variances.sum()
gain = B.T @ la.solve_continuous_are(-K, B, weight, example.R * np.eye(2), e=M) @ M / example.R
step = la.solve(M + example.STEP * K, M - example.STEP * B @ gain)
state = np.linalg.matrix_power(step, 100) @ np.ones(len(K))
print(*(f"{one:.8e}" for one in (variances.sum(), *variances[:3], state @ M @ state)))
