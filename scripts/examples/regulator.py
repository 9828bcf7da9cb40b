"""Design a regulator for E x' = A x + B u from a model file, and simulate the closed loop.

mpiexec -n 2 python scripts/examples/regulator.py rail_5177.mat --time 4500 --R 1e-4
"""

import argparse
from collections.abc import Callable

import numpy as np
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from scipy.integrate import trapezoid
from scipy.sparse.linalg import splu

import pdse
from pdse.export.plot import COLOURS, legend, new_figure, save

OCTAVES, STEPS = 9, 64  # the steps halve in length towards both ends, where u changes fast


def simulate(
    model: dict[str, sp.sparray], gain: Callable[[float], np.ndarray], x: np.ndarray, end: float
) -> tuple[np.ndarray, ...]:
    """The times, outputs and inputs under u = -gain(t) x, by the trapezoidal rule."""
    A, B, C, E = (model[name] for name in "ABCE")
    t, u = 0.0, -gain(0.0) @ x
    history = [(t, C @ x, u)]
    shares = 2.0 ** -np.arange(1, OCTAVES + 1)
    for stop in end * np.unique([*shares, *1 - shares, 1]):
        times, h = np.linspace(t, stop, STEPS + 1, retstep=True)
        solve = splu(sp.csc_array(E - h / 2 * A)).solve
        response = solve(h / 2 * B.toarray())  # of the next x to the next u
        for t in times[1:]:
            free, K = solve(E @ x + h / 2 * (A @ x + B @ u)), gain(t)
            u = -np.linalg.solve(np.eye(len(K)) + K @ response, K @ free)
            x = free + response @ u
            history.append((t, C @ x, u))
    return tuple(map(np.array, zip(*history, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="a MATLAB file with A, B, C and E")
    parser.add_argument("--time", type=float, required=True)
    parser.add_argument("--R", type=float, default=1.0, help="the weight of the inputs")
    parser.add_argument("--output", default="regulator.png")
    options = parser.parse_args()
    stored = scipy.io.loadmat(options.model, spmatrix=False)
    model = {name: sp.csr_array(stored[name], dtype=float) for name in "ABCE"}
    A, B, C, E = model.values()

    regulator = pdse.control.lqr(A, B, C, (0, options.time), R=options.R, mass=E)
    start = np.ones(A.shape[0])  # one degree too warm everywhere
    predicted = (E @ start) @ regulator.solution[-1] @ (E @ start)
    times, outputs, inputs = simulate(model, regulator.gain, start, options.time)
    _, free_outputs, _ = simulate(model, lambda _: np.zeros(B.shape[::-1]), start, options.time)
    left = options.time * np.geomspace(1e-4, 1, 60)  # the gains fall steeply at the end
    sizes = np.array([np.linalg.norm(regulator.gain(t), axis=1) for t in options.time - left])
    if MPI.COMM_WORLD.rank > 0:
        return
    cost = trapezoid(np.sum(outputs**2, axis=1) + options.R * np.sum(inputs**2, axis=1), times)
    print(f"cost without feedback {trapezoid(np.sum(free_outputs**2, axis=1), times):.6g}")
    print(f"cost simulated {cost:.6g}, predicted {predicted:.6g}")

    figure, (of_gains, of_inputs, of_outputs) = new_figure(3)
    of_gains.semilogx(left, sizes)
    of_gains.set(xlabel="time left, $T - t$", ylabel=r"gains $\|K_{i,:}(t)\|$")
    of_inputs.plot(times, inputs)
    of_inputs.set(xlabel="$t$", ylabel="inputs $u_i(t)$")
    for values, label, colour in ((free_outputs, "open", 1), (outputs, "closed", 0)):
        norms = np.linalg.norm(values, axis=1)
        of_outputs.plot(times, norms, color=COLOURS[colour], label=f"{label} loop")
    of_outputs.set(xlabel="$t$", ylabel=r"outputs $\|y(t)\|$")
    legend(of_outputs)
    save(figure, options.output)


if __name__ == "__main__":
    main()
