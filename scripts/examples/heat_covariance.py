"""The covariance of a stochastic heat equation, assembled in parallel with PETSc's DMDA.

    mpiexec -n 4 python scripts/examples/heat_covariance.py --grid 100

If du = A u dt + E dw with Brownian motions w, the covariance X of u solves
X' = A X + X A^T + E E^T. Here A is the Laplacian on the unit square, and E holds three hot spots.
"""

import argparse

import numpy as np
from petsc4py import PETSc

import pdse
from pdse.export.plot import new_figure, save

SPOTS = [(0.25, 0.3), (0.7, 0.4), (0.5, 0.75)]
TIMES = [0.001, 0.01, 0.1]


def assemble(grid: PETSc.DMDA, points: int) -> tuple[PETSc.Mat, PETSc.Mat]:
    h, A = 1 / (points + 1), grid.createMat()
    row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
    nodes = [(i, j) for j in range(*grid.getRanges()[1]) for i in range(*grid.getRanges()[0])]
    for i, j in nodes:
        row.index = i, j
        for right, up, weight in ((0, 0, -4), (-1, 0, 1), (1, 0, 1), (0, -1, 1), (0, 1, 1)):
            if 0 <= i + right < points and 0 <= j + up < points:
                column.index = i + right, j + up
                A.setValueStencil(row, column, weight / h**2)
    A.assemble()

    E = PETSc.Mat().createDense((A.getSizes()[0], (None, len(SPOTS)))).setUp()
    distances = np.linalg.norm(h * (np.array(nodes) + 1)[:, None] - SPOTS, axis=2)
    E.getDenseArray()[:] = np.exp(-((distances / 0.05) ** 2))
    E.assemble()
    return A, E


def as_image(grid: PETSc.DMDA, values: np.ndarray) -> np.ndarray:
    """From each rank's rectangle of the grid to one array on every rank."""
    image, ((left, right), (bottom, top)) = np.zeros(grid.getSizes()), grid.getRanges()
    image[bottom:top, left:right] = values.reshape(top - bottom, right - left)
    return grid.comm.tompi4py().allreduce(image)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", type=int, default=100)
    parser.add_argument("--output", default="heat_covariance.png")
    options = parser.parse_args()
    grid = PETSc.DMDA().create([options.grid] * 2, stencil_width=1, stencil_type="star")
    A, E = assemble(grid, options.grid)

    solution = pdse.solve(pdse.Lyapunov(A, source=E), (0, TIMES[-1]), TIMES)
    # With X = Z Z^T, the variances are the squared lengths of Z's rows.
    variances = [as_image(grid, (X.factors()[0] ** 2).sum(axis=1)) for X in solution]
    if grid.comm.rank > 0:
        return
    figure, panels = new_figure(len(TIMES))
    for t, X, variance, axes in zip(TIMES, solution, variances, panels, strict=True):
        print(f"t = {t}: rank {X.rank}, total variance {variance.sum():.9e}")
        image = axes.imshow(np.sqrt(variance), origin="lower", extent=(0, 1, 0, 1), cmap="magma")
        axes.set(title=f"$t$ = {t}, rank {X.rank}", xlabel="$x$", ylabel="$y$")
        axes.grid(False)
        figure.colorbar(image, label="standard deviation")
    save(figure, options.output)


if __name__ == "__main__":
    main()
