"""Heat under a random load, from a DOLFINx mesh to fields for ParaView, all in memory.

    scripts/with-dolfinx mpiexec -n 2 python scripts/examples/dolfinx_heat.py

M du = -K u dt + M dW on a graded mesh, held at zero along two edges. W is white in time and smooth
in space. It writes the steady variance with its POD modes, and a warm plate that a regulator cools.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

import pdse

KAPPA, KEPT = 5.0, 1e-3  # the noise's inverse correlation length, and its least eigenvalue's share
HEATERS, R, STEP = [(0.4, 0.8), (0.8, 0.4)], 1e-4, 2e-3


@dataclass(frozen=True)
class Plate:
    space: Any
    K: PETSc.Mat
    M: PETSc.Mat
    heaters: list[PETSc.Vec]
    held: Any  # the Dirichlet nodes among this rank's rows


def plate(cells: int) -> Plate:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    domain.geometry.x[:] **= 1.5
    space = fem.functionspace(domain, ("Lagrange", 1))
    nodes = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0))
    condition, held = fem.dirichletbc(0.0, nodes, space), nodes[nodes < rows_of(space)]
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)

    def matrix(form: Any) -> PETSc.Mat:
        assembled = assemble_matrix(fem.form(form * ufl.dx), bcs=[condition])
        assembled.assemble()
        return assembled

    def heater(centre: tuple[float, float]) -> PETSc.Vec:
        distance = x - ufl.as_vector(centre)
        load = assemble_vector(fem.form(ufl.exp(-30 * ufl.dot(distance, distance)) * v * ufl.dx))
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        load.array[held] = 0
        return load

    K, M = matrix(ufl.dot(ufl.grad(u), ufl.grad(v))), matrix(u * v)
    return Plate(space, K, M, list(map(heater, HEATERS)), held)


def rows_of(space: Any) -> int:
    return space.dofmap.index_map.size_local


def factored(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    return solver


class Matern:
    """The covariance (S M)^3 S of the nodal values, for S = (M + K / kappa^2)^-1."""

    def __init__(self, model: Plate) -> None:
        self.model, self.solver = model, factored(model.M + model.K / KAPPA**2)

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load = x.copy()
        load.array[self.model.held] = 0
        for _ in range(4):
            self.solver.solve(load, y)
            self.model.M.mult(y, load)
        load.destroy()


def covariance(model: Plate) -> pdse.LowRank:
    K, M = model.K, model.M
    operator = PETSc.Mat().createPython(M.getSizes(), Matern(model), comm=M.comm).setUp()
    noise = pdse.LowRank.from_operator(operator, KEPT, weight=M)
    return pdse.solve(pdse.Lyapunov(-K, source=M @ noise @ M, mass=M), (0, np.inf))[-1]


def field(model: Plate, name: str, rows: Any) -> fem.Function:
    function = fem.Function(model.space, name=name)
    function.x.array[: len(rows)] = rows
    function.x.scatter_forward()
    return function


def cooled(model: Plate, X: pdse.LowRank, path: Path) -> float:
    """The energy left at t = 0.2 by a regulator that damps what the noise excites."""
    K, M = model.K, model.M
    weight = M @ X @ M / X.trace(M)
    regulator = pdse.control.lqr(-K, model.heaters, Q=weight, R=R, mass=M)

    state, load = M.createVecs()
    state.set(1)
    state.array[model.held] = 0
    implicit = factored(M + STEP * K)
    with io.VTKFile(MPI.COMM_WORLD, path, "w") as file:
        for step in range(100):
            if step % 5 == 0:
                file.write_function(field(model, "temperature", state.array), step * STEP)
            M.mult(state, load)
            load.maxpy(STEP * regulator.input(step * STEP, state), model.heaters)
            implicit.solve(load, state)
    M.mult(state, load)
    return state.dot(load)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=64, help="along each edge (default: 64)")
    parser.add_argument("--output", type=Path, default=Path("heat"), help="default: heat")
    options = parser.parse_args()

    model = plate(options.cells)
    X = covariance(model)
    energies, modes = X.modes(3, weight=model.M)
    fields = [field(model, f"mode_{k}", mode) for k, mode in enumerate(modes.T, 1)]
    with io.VTKFile(MPI.COMM_WORLD, options.output / "variance.pvd", "w") as file:
        file.write_function([field(model, "variance", X.diagonal()), *fields])
    energy = cooled(model, X, options.output / "cooling.pvd")

    PETSc.Sys.Print(f"the integral of the variance: {X.trace(model.M):.8e}")
    PETSc.Sys.Print("the POD modes' shares of it:", *(f"{one:.8e}" for one in energies))
    PETSc.Sys.Print(f"the energy left in the closed loop: {energy:.8e}")


if __name__ == "__main__":
    main()
