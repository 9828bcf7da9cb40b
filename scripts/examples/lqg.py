"""Reduce E x' = A x + B u, y = C x to an LQG controller, and close the loop around the full model.

mpiexec -n 2 python scripts/examples/lqg.py rail_5177.mat --time 4500
"""

import argparse

import numpy as np
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from scipy.integrate import trapezoid
from scipy.sparse.linalg import splu

import pdse
from pdse.export.plot import COLOURS, legend, new_figure, save

STEPS = 900


def simulate(
    A: sp.sparray, E: sp.sparray, x: np.ndarray, end: float, seen: np.ndarray
) -> np.ndarray:
    """seen @ x at equal steps of E x' = A x, by BDF(2) after one of Euler's."""
    h = end / STEPS
    before, x = x, splu(sp.csc_array(E - h * A)).solve(E @ x)
    solve, history = splu(sp.csc_array(1.5 * E - h * A)).solve, [seen @ before, seen @ x]
    for _ in range(STEPS - 1):
        before, x = x, solve(E @ (2 * x - before / 2))
        history.append(seen @ x)
    return np.array(history)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="a MATLAB file with A, B, C and E")
    parser.add_argument("--time", type=float, required=True, help="of the simulation")
    parser.add_argument("--weight", type=float, default=1000.0, help="of y beside u")
    parser.add_argument("--order", type=int, default=50)
    parser.add_argument("--output", default="lqg.png")
    options = parser.parse_args()
    stored = scipy.io.loadmat(options.model, spmatrix=False)
    A, B, C, E = (sp.csr_array(stored[name], dtype=float) for name in "ABCE")
    C = options.weight * C

    reduced = pdse.control.balanced_truncation(A, B, C, order=options.order, mass=E, kind="lqg")
    controller, omega = reduced.controller, np.geomspace(1e-5, 10, 25)
    full = pdse.control.frequency_response(A, B, C, omega, mass=E)
    small = pdse.control.frequency_response(reduced, omega)
    if MPI.COMM_WORLD.rank > 0:
        return

    # A pulse on each input leaves the state E^-1 B, of which the controller knows nothing.
    start, order = splu(sp.csc_array(E)).solve(B @ np.ones(B.shape[1])), controller.order
    loop = sp.block_array(
        [[A, B @ sp.csr_array(controller.C)], [sp.csr_array(controller.B) @ C, controller.A]]
    )
    mass, seen = sp.block_diag([E, sp.eye_array(order)]), sp.block_diag([C, controller.C], "csr")
    closed = simulate(loop, mass, np.pad(start, (0, order)), options.time, seen)
    free, times = simulate(A, E, start, options.time, C), np.linspace(0, options.time, STEPS + 1)
    costs = [trapezoid(np.sum(one**2, axis=1), times) for one in (free, closed)]
    print(f"order {order}, error bound {reduced.error_bound:.1e}")
    print("cost without feedback {:.4g}, in the closed loop {:.4g}".format(*costs))

    figure, (of_model, of_inputs, of_outputs) = new_figure(3)
    for values, label in ((full, "full model"), (full - small, "error of the reduced one")):
        of_model.loglog(omega, np.linalg.norm(values, 2, axis=(1, 2)), label=label)
    of_model.set(xlabel=r"$\omega$", ylabel=r"$\|H(i\omega)\|_2$")
    outputs, inputs = np.hsplit(closed, [C.shape[0]])
    of_inputs.plot(times, inputs)
    of_inputs.set(xlabel="$t$", ylabel="inputs $u_i(t)$")
    for values, label, colour in ((free, "open loop", 1), (outputs, "closed loop", 0)):
        of_outputs.semilogy(
            times, np.linalg.norm(values, axis=1), color=COLOURS[colour], label=label
        )
    of_outputs.set(xlabel="$t$", ylabel=r"outputs $\|y(t)\|$")
    legend(of_model)
    legend(of_outputs)
    save(figure, options.output)


if __name__ == "__main__":
    main()
