"""Independent answers for X' = A X + X B + E F^T, on NumPy and SciPy alone.

`example1` builds the convection-diffusion test problem, `dense` solves a small
problem to rounding, `long_double` does so in extended precision, and `baseline`
is the serial solver that a capable SciPy user would write: the fastest
alternative found, and so the one to beat.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Matrix = Any  # dense or sparse
Field = Callable[[Matrix, Matrix], Matrix]


def operator(n0: int, f1: Field, f2: Field, g: Field) -> Matrix:
    """Central differences of Lu = Laplace(u) - f1 u_x + f2 u_y + g u, x running fastest."""
    h = 1 / (n0 + 1)
    x, y = (c.ravel() for c in np.meshgrid(*2 * [h * np.arange(1, n0 + 1)]))
    one = sp.eye_array(n0)
    d2 = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n0, n0)) / h**2
    d1 = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n0, n0)) / (2 * h)
    return sp.csr_array(
        sp.kron(one, d2)
        + sp.kron(d2, one)
        - sp.diags_array(f1(x, y)) @ sp.kron(one, d1)
        + sp.diags_array(f2(x, y)) @ sp.kron(d1, one)
        + sp.diags_array(g(x, y))
    )


def example1(n0: int, p0: int | None = None, s: int = 2, seed: int = 0) -> tuple[Matrix, ...]:
    """A (n0^2 rows), B (p0^2 rows) and uniform random E, F with s columns."""
    p0 = p0 or n0
    A = operator(
        n0,
        lambda x, y: x + 10 * y**2,
        lambda x, y: np.sqrt(2 * x**2 + y**2),
        lambda x, y: x**2 - y**2,
    )
    B = operator(p0, lambda x, y: x + 2 * y, lambda x, y: np.exp(y - x), lambda x, y: y**2 - x**2)
    rng = np.random.default_rng(seed)
    return A, B, rng.random((n0**2, s)), rng.random((p0**2, s))


def dense(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    t: float,
    X0: Matrix = None,
    mass: tuple[Matrix, Matrix] | None = None,
) -> Matrix:
    """X(t) of M X' N = A X N + M X B + C, X(0) = X0. The spectra of A and -B may meet."""
    A, B, C = (np.asarray(Z.toarray() if sp.issparse(Z) else Z, float) for Z in (A, B, C))
    if mass is not None:
        M, N = (Z.toarray() if sp.issparse(Z) else Z for Z in mass)
        A, B, C = la.solve(M, A), la.solve(N.T, B.T).T, la.solve(M, la.solve(N.T, C.T).T)
    halvings = max(0, int(np.ceil(np.log2(max(2 * t * (la.norm(A, 1) + la.norm(B, np.inf)), 1)))))
    tau = t / 2**halvings
    X = term = tau * C
    for k in range(2, 18):
        term = tau * (A @ term + term @ B) / k
        X = X + term
    P, Q = la.expm(tau * A), la.expm(tau * B)
    for _ in range(halvings):
        X, P, Q = X + P @ X @ Q, P @ P, Q @ Q
    return X if X0 is None else X + P @ X0 @ Q


def solve_in_long_double(M: Matrix, given: Matrix) -> Matrix:
    """By Gauss-Jordan elimination and refinement."""
    n = len(M)
    table = np.hstack([M, np.eye(n)])
    for j in range(n):
        pivot = j + np.argmax(np.abs(table[j:, j]))
        table[[j, pivot]] = table[[pivot, j]]
        row = table[j] / table[j, j]
        table -= np.outer(table[:, j], row)
        table[j] = row
    solved = table[:, n:].dot(given)
    return solved + table[:, n:].dot(given - M.dot(solved))


def _standard_form(A: Matrix, M: Matrix, E: Matrix, Z: Matrix) -> list[Matrix]:
    """M^-1 A, M^-1 E and Z in long double."""
    n, parts = A.shape[0], (np.eye(A.shape[0]) if M is None else M, A, E, Z)
    M, A, E, Z = (np.array(P.toarray() if sp.issparse(P) else P, np.longdouble) for P in parts)
    solved = np.hstack([A, E.reshape(n, -1)])
    if not np.array_equal(M, np.eye(n)):
        solved = solve_in_long_double(M, solved)
    return [solved[:, :n], solved[:, n:], Z.reshape(n, -1)]


def _reachable_part(A: Matrix, E: Matrix, Z: Matrix) -> tuple[Matrix, ...]:
    """With decay in the rows that stay zero, whose growth could only give 0 times inf."""
    reached = E.any(axis=1) | Z.any(axis=1)
    for _ in range(len(A)):
        reached = reached | A[:, reached].any(axis=1)
    decaying = np.diag(-np.abs(A).sum() * ~reached)
    return A * np.outer(reached, reached) + decaying, E, Z


def long_double(
    left: tuple[Matrix, ...],
    right: tuple[Matrix, ...],
    terms: list[tuple[float, ...]],
    dtype: type = np.longdouble,
) -> Callable[[float], Matrix]:
    """The function X(t), for the sides (A, M, E, Z) and (B^T, N^T, F, W).

    S(t) is a sum of terms (on, off, height, rate): height e^{rate (t - on)} from `on` to `off`.
    """
    A, E, Z, B, F, W = (
        P.astype(dtype) for side in (left, right) for P in _reachable_part(*_standard_form(*side))
    )
    size = sum(np.abs(P).sum(axis=axis).max() for P in (A, B) for axis in (0, 1))
    operators = [A] if np.array_equal(A, B) else [A, B]

    def flow(t: float, rate: float = 0.0, C: Matrix = None) -> tuple[Matrix, ...]:
        """e^{t A}, e^{t B}, and the response to the source e^{rate u} C."""
        if t == 0:
            return np.eye(len(A)), np.eye(len(B)), None
        halvings = int(np.ceil(np.log2(max(64 * t * (size + abs(rate)), 1))))
        tau = np.ldexp(dtype(t), -halvings)
        changes = powers = [tau * P for P in operators]  # e^{tau A} - I, which keeps slow modes
        X = term = forcing = None if C is None else tau * C
        for k in range(2, 10):
            powers = [tau / k * P.dot(Q) for P, Q in zip(operators, powers, strict=True)]
            changes = [D + Q for D, Q in zip(changes, powers, strict=True)]
            if C is not None:
                forcing = forcing * tau * rate / k
                term = tau / k * (A.dot(term) + term.dot(B.T)) + forcing
                X = X + term
        maps = [D + np.eye(len(D)) for D in changes]
        for _ in range(halvings):
            if C is not None:
                X = np.exp(rate * tau) * X + maps[0].dot(X).dot(maps[-1].T)
            # D + I loses a diagonal that has decayed, however large the other entries are.
            if changes and min(np.abs(np.diag(P)).max() for P in maps) > 0.1:
                changes = [D.dot(D) + 2 * D for D in changes]
                maps = [D + np.eye(len(D)) for D in changes]
            else:
                # One side may overflow as the other underflows; only their product counts.
                power = (
                    np.subtract(*(np.frexp(np.abs(P).max())[1] for P in (maps[0], maps[-1]))) // 2
                )
                maps = [np.ldexp(P, p) for P, p in zip(maps, (-power, power), strict=False)]
                changes, maps = [], [P.dot(P) for P in maps]
            tau *= 2
        return maps[0], maps[-1], X

    def solution(t: float) -> Matrix:
        P, Q, _ = flow(t if Z.size else 0)
        X = P.dot(Z).dot(Q.dot(W).T)
        for on, off, height, rate in terms if E.size else ():
            if t > on and height:
                P, Q, _ = flow(max(t - off, 0))
                X = X + P.dot(flow(min(t, off) - on, rate, height * E.dot(F.T))[2]).dot(Q.T)
        return X

    return solution


class _ExtendedArnoldi:
    def __init__(self, A: Matrix, E: Matrix, max_steps: int) -> None:
        self.A, self.s, self.d = sp.csr_array(A), E.shape[1], 2 * E.shape[1]
        self.lu = splu(sp.csc_array(A), permc_spec="MMD_AT_PLUS_A")
        width = (max_steps + 1) * self.d
        self.V, self.T = np.empty((A.shape[0], width), order="F"), np.zeros((width, width))
        self.V[:, : self.d], R = la.qr(np.hstack([E, self.lu.solve(E)]), mode="economic")
        self.start, self.k = R[:, : self.s], 0

    def step(self) -> None:
        s, k, end = self.s, self.k, self.k + self.d
        V = self.V[:, :end]
        image = self.A @ V[:, k:]
        new = np.hstack([image[:, :s], self.lu.solve(V[:, k + s :])])
        for _ in range(2):
            new -= V @ (V.T @ new)
        self.V[:, end : end + self.d] = la.qr(new, mode="economic")[0]
        self.T[: end + self.d, k:end] = self.V[:, : end + self.d].T @ image
        self.k = end


def baseline(
    A: Matrix, B: Matrix, E: Matrix, F: Matrix, t: float, rtol: float = 1e-10, max_steps: int = 150
) -> tuple[Matrix, Matrix, int]:
    """Factors L, R with X(t) ~ L R^T from X(0) = 0, and the number of steps.

    It needs stable A and B, and tests the residual formula at time t only.
    """
    a, b = _ExtendedArnoldi(A, E, max_steps), _ExtendedArnoldi(B.T, F, max_steps)
    d, source = a.d, a.start @ b.start.T
    for m in range(1, max_steps + 1):
        a.step()
        b.step()
        k = a.k
        Ta, Tb = a.T[:k, :k], b.T[:k, :k]
        steady = la.solve_sylvester(Ta, Tb.T, -np.pad(source, (0, k - d)))
        G = steady - la.expm(t * Ta) @ steady @ la.expm(t * Tb).T
        residual = np.hypot(la.norm(a.T[k : k + d, :k] @ G), la.norm(G @ b.T[k : k + d, :k].T))
        if residual <= rtol * la.norm(source):
            U, sigma, Vt = la.svd(G, lapack_driver="gesvd")
            r = np.count_nonzero(sigma > 1e-15 * sigma[0])
            return a.V[:, :k] @ (U[:, :r] * sigma[:r]), b.V[:, :k] @ Vt[:r].T, m
    raise RuntimeError(f"no convergence in {max_steps} steps")


def distance(L1: Matrix, R1: Matrix, L2: Matrix, R2: Matrix) -> float:
    """||L1 R1^T - L2 R2^T||_F / ||L2 R2^T||_F, without forming either product."""
    Ra, Rb = (np.linalg.qr(np.hstack(Z), mode="r") for Z in ([L1, L2], [R1, -R2]))
    r = L1.shape[1]
    return la.norm(Ra @ Rb.T) / la.norm(Ra[:, r:] @ Rb[:, r:].T)
