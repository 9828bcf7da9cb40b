"""The variance of a pollutant that a noisy chimney gives off into a wind that turns.

du = (0.01 Laplace(u) - wind(t) . grad(u)) dt + chimney dW on the unit square, with u = 0 around it.

mpiexec -n 2 python scripts/examples/plume.py --grid 100
"""

import argparse

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import pdse
from pdse.export.plot import new_figure, save

TIMES, CHIMNEY = [0.3, 0.6, 1.0], np.array([0.35, 0.35])
EAST = pdse.Samples([0, 0.3, 0.6, 1], [0.8, 0.8, 0, -0.5])  # as a weather station reports them
NORTH = pdse.Samples([0, 0.3, 0.6, 1], [0, 0, 0.8, 0.3])


def problem(grid: int) -> pdse.Lyapunov:
    h, one = 1 / (grid + 1), sp.eye_array(grid)
    second = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(grid, grid)) / h**2
    first = sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(grid, grid)) / (2 * h)
    A = pdse.TimeVarying(
        [
            (0.01, sp.kronsum(second, second)),
            (EAST, -sp.kron(one, first)),
            (NORTH, -sp.kron(first, one)),
        ]
    )
    x = h * np.arange(1, grid + 1)
    return pdse.Lyapunov(A, source=np.kron(*np.exp(-(((x - CHIMNEY[:, None]) / 0.05) ** 2))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", type=int, default=100, help="the points in each direction")
    parser.add_argument("--output", default="plume.png")
    options = parser.parse_args()
    solution = pdse.solve(problem(options.grid), (0, 1), TIMES, rtol=1e-4)
    variances = [X.gather().diagonal().reshape(options.grid, -1) for X in solution]
    if MPI.COMM_WORLD.rank > 0:
        return
    figure, panels = new_figure(len(TIMES))
    deviations = np.sqrt(np.abs(variances))
    for axes, t, variance, deviation in zip(panels, TIMES, variances, deviations, strict=True):
        print(f"t = {t:g}: total variance {variance.sum():.6g}")
        image = axes.imshow(
            deviation,
            origin="lower",
            extent=(0, 1, 0, 1),
            cmap="magma",
            vmin=0,
            vmax=deviations.max(),
        )
        axes.arrow(*CHIMNEY, EAST(t) / 5, NORTH(t) / 5, color="white", head_width=0.02)
        axes.set(title=f"$t = {t:g}$", xlabel="$x$", ylabel="$y$")
        axes.grid(False)
    figure.colorbar(image, ax=panels, label="standard deviation")
    save(figure, options.output)


if __name__ == "__main__":
    main()
