"""Ordinary requests that are unlike Example 1, each as the arguments of one or more solves."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
from references import descriptor_reference, reference

Matrix = Any
Solve = dict[str, Any] | Callable[[], pdse.Solution]  # the arguments of `solve`, or a call


def _second_difference(size: int) -> Matrix:
    return (size + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size))


def _in_all_directions(matrix: Matrix, dimension: int) -> Matrix:
    total = matrix
    for _ in range(dimension - 1):
        total = sp.kronsum(total, matrix, "csr")
    return total


def point_sources(_: Path, count: int = 50, group: int = 50, grid: int = 100) -> list[Solve]:
    """Heat on a square from some points, solved so many at a time."""
    A = _in_all_directions(_second_difference(grid), 2)
    E = np.zeros((grid**2, count))
    E[np.random.default_rng(0).choice(grid**2, count, replace=False), range(count)] = 1
    parts = np.hsplit(E, count // group)
    return [{"problem": pdse.Lyapunov(A, source=part), "t_span": (0, 0.1)} for part in parts]


def rail(data: Path, samples: int = 0, outputs: int = 1) -> list[Solve]:
    """The small rail, with S = 1 or the broken line through random samples."""
    model = scipy.io.loadmat(data / "rail/rail_1357.mat", spmatrix=False)
    times, values = np.linspace(0, 4500, samples), np.random.default_rng(0).random(samples)
    S = (lambda t: np.interp(t, times, values)) if samples else 1.0
    problem = pdse.Lyapunov(model["A"], source=(model["B"], S), mass=model["E"])
    t_eval = np.linspace(0, 4500, outputs + 1)[1:]
    return [{"problem": problem, "t_span": (0, 4500), "t_eval": t_eval}]


def wide(_: Path, rows: int = 2000, columns: int = 500, wind: int = 0) -> list[Solve]:
    """A rod, perhaps in a wind, with a random source of many columns and S(t) = cos t."""
    E = np.random.default_rng(0).standard_normal((rows, columns))
    upwind = (rows + 1) * sp.diags_array([1.0, -1], offsets=[-1, 0], shape=(rows, rows))
    problem = pdse.Lyapunov(_second_difference(rows) + wind * upwind, source=(E, np.cos))
    return [{"problem": problem, "t_span": (0, 1)}]


def transport(_: Path, grid: int = 50) -> list[Solve]:
    """Upwind advection and diffusion on a cube at Peclet number 1000, from a Gaussian."""
    upwind = (grid + 1) * sp.diags_array([1.0, -1], offsets=[-1, 0], shape=(grid, grid))
    A = _in_all_directions(_second_difference(grid) / 1000 + upwind / math.sqrt(3), 3)
    bump = np.exp(-50 * (np.arange(1, grid + 1) / (grid + 1) - 0.3) ** 2)
    return [
        {"problem": pdse.Lyapunov(A, source=np.kron(bump, np.kron(bump, bump))), "t_span": (0, 1)}
    ]


def chains(_: Path, masses: int = 500) -> list[Solve]:
    """Three damped chains of masses in first-order form, all of them pushed at one end."""
    spring = _second_difference(masses) / (masses + 1) ** 2
    K = sp.block_diag([stiffness * spring for stiffness in (10, 20, 1)])
    identity = sp.eye_array(3 * masses)
    A = sp.block_array([[None, identity], [K, 0.02 * (K - identity)]], format="csr")
    E = np.zeros(6 * masses)
    E[3 * masses :: masses] = 1
    return [{"problem": pdse.Lyapunov(A, source=E), "t_span": (0, 20)}]


def iss(data: Path) -> list[Solve]:
    """Both Gramians of a module of the International Space Station."""
    model = scipy.io.loadmat(data / "slicot/iss.mat", spmatrix=False)
    A, B, C = (model[name] for name in "ABC")
    problems = pdse.Lyapunov(A, source=B), pdse.Lyapunov(A.T, source=C.T)
    return [{"problem": problem, "t_span": (0, math.inf)} for problem in problems]


def _chain(masses: int, stiffness: float = 1.0) -> Matrix:
    return -stiffness * _second_difference(masses) / (masses + 1) ** 2


def chain_model(masses: int = 400) -> Any:
    """Lightly damped, with two dampers, and pushed at one end."""
    K, places = _chain(masses), np.arange(masses)
    dampers = np.isin(places, [masses // 4, 2 * masses // 3])
    D = 0.002 * (sp.eye_array(masses) + K) + sp.diags_array(1.0 * dampers)
    return pdse.first_order(np.ones(masses), D, K, 1.0 * (places == 0))


def chain(_: Path, masses: int = 400) -> list[Solve]:
    model = chain_model(masses)
    return [{"problem": pdse.Lyapunov(model.A, model.B, mass=model.E), "t_span": (0, math.inf)}]


def triple_chain_model(masses: int = 500) -> Any:
    """Truhar and Veselic's three chains, which meet in one more mass, with three dampers."""
    springs, size = (10, 20, 1), 3 * masses + 1
    K = sp.lil_array(sp.block_diag([*(_chain(masses, k) for k in springs), [[50 + sum(springs)]]]))
    for at, k in enumerate(springs):
        K[(at + 1) * masses - 1, -1] = K[-1, (at + 1) * masses - 1] = -k
    M = sp.diags_array(np.append(np.repeat([1.0, 2, 3], masses), 10))
    dampers = np.isin(np.arange(size), [0, masses - 1, 2 * masses])
    D = 0.002 * (M + K) + sp.diags_array(5.0 * dampers)
    return pdse.first_order(M, D, K, np.ones(size), np.ones(size))


def triple_chain(_: Path, masses: int = 500) -> list[Solve]:
    model = triple_chain_model(masses)
    return [lambda: pdse.control.balanced_truncation(model).gramians[0]]


def solid_matrices(cells: int) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """K, M, a load and the rigid motions of a clamped elastic cube, by trilinear elements."""

    def assembled(element: Any, first: int) -> Matrix:
        matrix = np.zeros((cells + 1,) * 2)
        for at in range(cells):
            matrix[at : at + 2, at : at + 2] += element
        return sp.csr_array(matrix[first:, first:])

    mixed = np.array([[-0.5, -0.5], [0.5, 0.5]])
    elements = {
        (False, False): np.array([[2, 1], [1, 2]]) / (6 * cells),
        (True, False): mixed,
        (False, True): mixed.T,
        (True, True): cells * np.array([[1, -1], [-1, 1]]),
    }

    def form(a: int, b: int) -> Matrix:
        """With the derivatives along a and b."""
        x, y, z = (assembled(elements[a == axis, b == axis], axis == 0) for axis in range(3))
        return sp.kron(x, sp.kron(y, z), "csr")

    shear, identity = sum(form(axis, axis) for axis in range(3)), np.eye(3)
    K = sp.kron(shear, identity) + sum(
        sp.kron(1.5 * form(a, b) + form(b, a), np.outer(identity[a], identity[b]))
        for a, b in np.ndindex(3, 3)
    )
    K, M = sp.csr_array(K), sp.csr_array(sp.kron(form(3, 3), identity))
    K.eliminate_zeros()
    M.eliminate_zeros()
    points = np.indices((cells + 1,) * 3)[:, 1:].reshape(3, -1).T / cells
    motions = [np.tile(one, len(points)) for one in identity]
    motions += [np.cross(one, points).ravel() for one in identity]
    load = (
        M @ np.outer(np.exp(-10 * ((points - [1, 0.3, 0.2]) ** 2).sum(axis=1)), [0, 1, 0.5]).ravel()
    )
    return K, M, load, np.column_stack(motions)


def solid(_: Path, is_heat: int = 0, cells: int = 17, per_mille: int = 100) -> list[Solve]:
    """A steady Gramian, for D = M + K per_mille / 1000. The frequencies begin near 1."""
    K, M, load, _motions = solid_matrices(cells)
    model = pdse.first_order(M, M + per_mille / 1000 * K, K, load)
    A, E, M = (-K, load, M) if is_heat else (model.A, model.B, model.E)
    return [{"problem": pdse.Lyapunov(A, E, mass=M), "t_span": (0, math.inf)}]


def newton_step(data: Path, is_closed: int = 1) -> list[Solve]:
    """The second Lyapunov equation of Kleinman's iteration on the rail, or its open loop."""
    model = scipy.io.loadmat(data / "rail/rail_5177.mat", spmatrix=False)
    A, E, B, C = (sp.csr_array(model[name], dtype=float) for name in "AEBC")
    gramian = pdse.solve(pdse.Lyapunov(A.T, C.T, mass=E.T), (0, math.inf))[0]
    K = B.T @ gramian @ E
    loop = pdse.Updated(A.T, -K.T, B) if is_closed else A.T
    problem = pdse.Lyapunov(loop, np.hstack([C.T.toarray(), K.T]), mass=E.T)
    return [{"problem": problem, "t_span": (0, math.inf)}]


def ginzburg_landau(_: Path, grid: int = 300, is_complex: int = 1) -> list[Solve]:
    """Example 1's A, times 1 + i / 2 or times 1, with a source of two columns."""
    A, noise = reference.example1(grid, 1)[0], np.random.default_rng(0).random((2, grid**2, 2))
    A, E = ((1 + 0.5j) * A, noise[0] + 1j * noise[1]) if is_complex else (A, noise[0])
    return [{"problem": pdse.Lyapunov(A, E), "t_span": (0, 1)}]


def without_entries(_: Path, has_entries: int = 0) -> list[Solve]:
    """Example 1's A on 150 x 150, perhaps as a LinearOperator."""
    A, _, E, _ = reference.example1(150, 1)
    problem = pdse.Lyapunov(A if has_entries else aslinearoperator(A), E)
    return [{"problem": problem, "t_span": (0, 2)}]


def cube(_: Path, wind: int = 10, grid: int = 85) -> list[Solve]:
    """Example 1's A on a cube, whose wind is 10."""
    plane = reference.operator(
        grid,
        lambda x, y: x + wind * y**2,
        lambda x, y: np.sqrt(2 * x**2 + y**2),
        lambda x, y: x**2 - y**2,
    )
    A = sp.csr_array(sp.kronsum(plane, _second_difference(grid)))
    A.eliminate_zeros()
    E = np.random.default_rng(0).random((grid**3, 2))
    return [{"problem": pdse.Lyapunov(A, E), "t_span": (0, 2)}]


def regulator(data: Path, varies: int = 0) -> list[Solve]:
    """That of the small rail with its gains at 101 times, for Q = 1 or Q = 1 + t / 4500."""
    model, times = scipy.io.loadmat(data / "rail/rail_1357.mat", spmatrix=False), range(0, 4501, 45)

    def design() -> pdse.Solution:
        Q = (lambda t: 1 + t / 4500) if varies else 1.0
        found = pdse.control.lqr(*map(model.get, "ABC"), (0, 4500), Q=Q, mass=model["E"])
        for t in times:
            found.gain(t)
        return found.solution

    return [design]


def flow(_: Path, cells: int = 200) -> list[Solve]:
    """Stokes flow in a closed square."""
    A, M, E = descriptor_reference.stokes(cells)
    return [{"problem": pdse.Lyapunov(A, E, mass=M), "t_span": (0, 1)}]


def growing(_: Path, outputs: int = 10_000) -> list[Solve]:
    """An unstable system of three unknowns."""
    problem = pdse.Lyapunov([[0.5, 1, 0], [0, -1, 2], [0, -2, -1]], source=[1, 1, 1])
    return [{"problem": problem, "t_span": (0, 5), "t_eval": np.linspace(0, 5, outputs + 1)[1:]}]


def sampled(_: Path, is_discrete: int = 1, grid: int = 316) -> list[Solve]:
    """Example 1's A, or its steps by the trapezoidal rule, which have the same steady state."""
    A, _, E, _ = reference.example1(grid, 1)
    identity, h = sp.eye_array(grid**2), 1e-3
    stein = pdse.Stein(identity + h / 2 * A, math.sqrt(h) * E, identity - h / 2 * A)
    return [{"problem": stein if is_discrete else pdse.Lyapunov(A, E), "t_span": (0, math.inf)}]


def bilinear(_: Path, has_term: int = 1, grid: int = 316, t: float = math.inf) -> list[Solve]:
    """Heat on a square, of which one side has the Robin condition dx/dn = u (x - 1) / 2."""
    h, first = 1 / (grid + 1), sp.diags_array(1.0 * (np.arange(grid) == 0))
    rod = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(grid, grid))
    N = sp.kron(first, sp.eye_array(grid), "csr") / (2 * h)
    A, B = sp.kronsum(rod, rod + first, "csr") / h**2, -N.diagonal()
    return [{"problem": pdse.Lyapunov(A, B, terms=[N] * has_term), "t_span": (0, t)}]


def tidal(_: Path, is_periodic: int = 1, grid: int = 316) -> list[Solve]:
    """Example 1's A with a periodic source: its periodic state, or one period from zero."""
    A, _, E, _ = reference.example1(grid, 1)
    problem = pdse.Lyapunov(A, (E, lambda t: 1 + math.sin(200 * math.pi * t)))
    return [{"problem": problem, "t_span": (0, 0.01), "periodic": bool(is_periodic)}]


def pumped(_: Path, is_periodic: int = 1, grid: int = 100) -> list[Solve]:
    """The same with a wind that blows to and fro. A period shrinks an error by about 0.68."""
    A, _, E, _ = reference.example1(grid, 1)
    wind = sp.kron(
        sp.eye_array(grid), sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(grid, grid))
    )
    wind = sp.csr_array(10 * (grid + 1) * wind)
    varying = pdse.TimeVarying([(1, A), (lambda t: math.sin(2 * math.pi * t / 0.008), wind)])
    problem = pdse.Lyapunov(varying, E)
    return [{"problem": problem, "t_span": (0, 0.008), "periodic": bool(is_periodic)}]


def tuning(data: Path, count: int = 1) -> list[Solve]:
    """Steady regulators of the large rail with weights from 1 to 1e-4; many share a workspace."""
    model = scipy.io.loadmat(data / "rail/rail_79841.mat", spmatrix=False)
    A, B, C, E = (model[name] for name in "ABCE")

    def solves() -> pdse.Solution:
        with pdse.Workspace() as workspace:
            for R in np.geomspace(1e-4, 1, count + 1)[1:]:
                kept = workspace if count > 1 else None
                found = pdse.control.lqr(A, B, C, R=R, mass=E, workspace=kept)
        return found.solution

    return [solves]


WORKLOADS: dict[str, Callable[..., list[Solve]]] = {
    function.__name__: function
    for function in (
        point_sources,
        rail,
        wide,
        transport,
        chains,
        iss,
        chain,
        triple_chain,
        solid,
        growing,
        newton_step,
        ginzburg_landau,
        without_entries,
        cube,
        regulator,
        flow,
        sampled,
        bilinear,
        tidal,
        pumped,
        tuning,
    )
}
