"""What a descriptor model's algebraic equations pass from u to y, as a part of D."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ..linalg import convert
from ..linalg.block_vectors import inner
from ..linalg.products import opened
from ..linalg.updated import sum_of_terms
from ..solvers.context import SolveFailed
from ..solvers.factorization import System
from ..solvers.factory import solve_once
from .model import Model


def without_algebraic_inputs(model: Model) -> Model:
    """For the unknowns x - S u, with M S = 0 and A S + B = 0 in the algebraic equations.

    A loop around that model leaves those equations alone. One of a higher index stays as it is.
    """
    team, B = model.team, model.inputs.local
    if not model.has_singular_mass() or convert.is_matrix_free(model.A):
        return model
    try:
        with ExitStack() as resources, team.together():
            A, M, transposed = (
                resources.enter_context(opened(one, team, model.layout, name, flipped))
                for one, name, flipped in (
                    (model.A, "A", False),
                    (model.M, "mass", False),
                    (model.M, "mass", True),
                )
            )
            rows, columns = (1.0 * (one.row_sizes == 0) for one in (M, transposed))
            if not team.any(B[rows > 0].any()):
                return model
            corner = resources.enter_context(closing(A.scaled(rows, columns)))
            both = sum_of_terms([corner, M], np.ones(2))[0]
            system = System.named(both, "A_algebraic", model.context())
            S = columns[:, None] * solve_once(system, np.asfortranarray(-rows[:, None] * B))
    except SolveFailed:
        return model
    inputs = replace(
        model.inputs, local=(1 - rows)[:, None] * (B + model.product(model.given, "A", S))
    )
    return replace(model, inputs=inputs, D=model.D + inner(team, model.outputs.local, S))
