"""Time-limited balanced truncation of E x' = A x + B u, y = C x, from a model file.

mpiexec -n 2 python scripts/examples/balanced_truncation.py rail_1357.mat --time 4500 --order 20
"""

import argparse

import numpy as np
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu

import pdse
from pdse.export.plot import COLOURS, legend, new_figure, save


def step_response(
    E: sp.sparray, A: sp.sparray, B: np.ndarray, C: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """y at equally spaced times, by the implicit Euler method, with all inputs 1."""
    dt, states = times[1], [np.zeros(len(B))]
    solve = splu(sp.csc_array(E - dt * A)).solve
    for _ in times[1:]:
        states.append(solve(E @ states[-1] + dt * B.sum(axis=1)))
    return np.array(states) @ C.T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="a MATLAB file with A, B, C and perhaps E")
    parser.add_argument("--time", type=float, required=True)
    parser.add_argument("--order", type=int, default=10)
    parser.add_argument("--output", default="balanced_truncation.png")
    options = parser.parse_args()
    model = scipy.io.loadmat(options.model, spmatrix=False)
    A = sp.csr_array(model["A"], dtype=float)
    E = model.get("E", sp.eye_array(A.shape[0]))
    B, C = (sp.csr_array(model[name], dtype=float).toarray() for name in "BC")

    small = pdse.control.balanced_truncation(A, B, C, options.time, options.order, mass=E)
    if MPI.COMM_WORLD.rank > 0:
        return
    order, hankel = small.order, small.hankel_values

    times = np.linspace(0, options.time, 301)
    full = step_response(E, A, B, C, times)
    reduced = step_response(np.eye(order), small.A, small.B, small.C, times)
    print(f"order {order}: output error {abs(full - reduced).max() / abs(full).max():.1e}")

    figure, (values, outputs) = new_figure(2)
    values.semilogy(np.arange(1, len(hankel) + 1), hankel, ".-")
    values.axvline(order + 0.5, color="0.4", linestyle="--")
    values.set(xlabel="$k$", ylabel="Hankel singular value")
    outputs.plot(times, full, color=COLOURS[5], linewidth=3)[0].set_label(f"full, order {len(B)}")
    outputs.plot(times, reduced, "k--", linewidth=1)[0].set_label(f"reduced, order {order}")
    outputs.set(xlabel="$t$", ylabel="step response $y(t)$")
    legend(outputs)
    save(figure, options.output)


if __name__ == "__main__":
    main()
