"""Plain SciPy solvers of the Riccati equation, to check and to time others against.

    M^T X' M = A^T X M + M^T X A - M^T X B R^-1 B^T X M + C^T C,    X(0) = X0.

B is n x m and C is p x n. The feedback is K = R^-1 B^T X M.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

Matrix = Any  # dense or sparse


def _dense(matrix: Matrix) -> Matrix:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix, dtype=float)


def _symmetric(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


def _factors(A: Matrix, B: Matrix, C: Matrix, R: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    n = A.shape[0]
    B, C = _dense(B).reshape(n, -1), _dense(C).reshape(-1, n)
    return B, C, np.eye(B.shape[1]) if R is None else np.atleast_2d(_dense(R))


def _balance(S: Matrix, Q: Matrix) -> float:
    """The factor by which to scale the unknown, so that S and Q get the same norm."""
    return math.sqrt(la.norm(Q) / la.norm(S)) if S.any() and Q.any() else 1.0


def dense_riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    t: float,
    X0: Matrix = None,
    mass: Matrix = None,
    R: Matrix = None,
    most_work: float = 3e11,
) -> Matrix:
    """X(t) as an array, for n up to about 400. For t = inf, the stabilizing solution.

    X0 is semidefinite, and R may be indefinite. Raises LinAlgError if X escapes before t, if
    nothing stabilizes, or if neither the closed form nor the steps that `most_work` allows, by
    default a minute's, can be trusted.
    """
    A = _dense(A)
    B, C, R = _factors(A, B, C, R)
    M = np.eye(len(A)) if mass is None else _dense(mass)
    F, E = la.solve(M.T, A.T), la.solve(M.T, C.T)
    gain = la.solve(R, B.T)
    scale = _balance(B @ gain, E @ E.T)
    gain, Q = gain * scale, E @ E.T / scale
    if t == math.inf:
        return scale * _stabilizing(F, B, gain, Q)
    X0 = np.zeros_like(F) if X0 is None else _dense(X0) / scale
    hamiltonian = np.block([[-F.T, B @ gain], [Q, F]])
    steps = max(1, math.ceil(t * la.norm(hamiltonian, 2) / 2))
    is_definite, work = la.eigvalsh(R)[0] > 0, steps * (len(F) + 30) ** 3
    if is_definite and work > most_work / 30:
        with contextlib.suppress(la.LinAlgError):
            return scale * _from_steady_state(F, B, gain, Q, X0, t)
    if work > most_work:
        raise la.LinAlgError(f"the closed form does not serve, and {steps} steps are too many")
    return scale * _davison_maki(hamiltonian, X0, t, steps, is_definite)


def _stabilizing(F: Matrix, B: Matrix, gain: Matrix, Q: Matrix) -> Matrix:
    """F X + X F^T - X B gain X + Q = 0, by an ordered Schur form and Newton's method."""
    n = len(F)
    _, U, count = la.schur(np.block([[F.T, -B @ gain], [-Q, -F]]), sort="lhp")
    if count != n or np.linalg.cond(U[:n, :n]) > 1e14:
        raise la.LinAlgError("there is no stabilizing solution")
    X = _symmetric(np.linalg.solve(U[:n, :n].T, U[n:, :n].T))
    for _ in range(8):
        # X B first: under strong feedback it is far smaller than |X| |B|.
        residual = F @ X + X @ F.T - (X @ B) @ (gain @ X) + Q
        change = la.solve_continuous_lyapunov(F - (X @ B) @ gain, -residual)
        X = _symmetric(X + change)
        if la.norm(change) <= 1e-12 * la.norm(X):
            break
    if la.norm(change) > 1e-9 * la.norm(X) or la.eigvals(F - (X @ B) @ gain).real.max() >= 0:
        raise la.LinAlgError("there is no stabilizing solution that can be trusted")
    return X


def _from_steady_state(
    F: Matrix, B: Matrix, gain: Matrix, Q: Matrix, X0: Matrix, t: float
) -> Matrix:
    """X(t) in closed form: its distance from the steady state solves a Bernoulli equation."""
    steady = _stabilizing(F, B, gain, Q)
    loop, distance = F - (steady @ B) @ gain, X0 - steady
    decay = la.expm(t * loop)
    gramian = la.solve_continuous_lyapunov(loop.T, (decay.T @ B) @ (gain @ decay) - B @ gain)
    inverse = np.linalg.inv(np.eye(len(F)) + gramian @ distance)
    X = steady + decay @ distance @ inverse @ decay.T
    rounding = 1e-16 * la.norm(steady) * la.norm(inverse, 2)
    if not max(rounding, la.norm(X - X.T)) < 1e-10 * la.norm(X):
        raise la.LinAlgError("the closed form cancels")
    return _symmetric(X)


def _davison_maki(
    hamiltonian: Matrix, X: Matrix, t: float, steps: int, is_definite: bool
) -> Matrix:
    """Equal steps of the Hamiltonian's exponential, each restarted from [I; X]."""
    n, flow = len(X), np.eye(len(hamiltonian))
    for degree in range(30, 0, -1):  # Taylor's series keeps the digits of tiny entries; Padé's not
        flow = np.eye(2 * n) + t / (steps * degree) * hamiltonian @ flow
    for step in range(steps):
        both = flow[:, :n] + flow[:, n:] @ X
        X = _symmetric(np.linalg.solve(both[:n].T, both[n:].T))
        if not is_definite and la.eigvalsh(X)[0] < -1e-8 * la.norm(X):
            raise la.LinAlgError(f"X escapes to infinity before t = {(step + 1) * t / steps:.6g}")
    return X


def baseline_riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    t: float,
    mass: Matrix = None,
    R: Matrix = None,
    rtol: float = 1e-8,
) -> Matrix:
    """Z with X(t) = Z Z^T for X(0) = 0 and positive definite R; t may be inf.

    Galerkin projection on a shifted extended Krylov space, until the residual at t is at most
    rtol |C^T C| in the Frobenius norm. A symmetric mass matrix must be positive definite.
    For t = inf, A must be nonsingular and C must see its unstable modes.
    """
    B, C, R = _factors(A, B, C, R)
    B = la.solve_triangular(la.cholesky(R), B.T, trans="T").T
    space = _ExtendedSpace(A, mass, C, t)
    target = rtol * la.norm(C @ C.T)
    step, next_test = 0, 4
    last: tuple[int, float] | None = None
    while True:
        size, step = space.size, step + 1
        space.grow()
        is_invariant = space.size == size
        if step < next_test and not is_invariant:
            continue
        V, T = space.V[:, :size], space.T
        Bm, Em = V.T @ B, V.T @ space.weigh(space.source)
        Y = _doubling(T[:size, :size], Bm @ Bm.T, Em @ Em.T, t, space.shift)
        residual = math.inf if Y is None else space.residual(Y)
        if residual <= target:
            values, vectors = la.eigh(Y)
            keep = values > 1e-16 * values[-1]
            return V @ (vectors[:, keep] * np.sqrt(values[keep]))
        if is_invariant or size > 3000:
            raise la.LinAlgError(f"no convergence with {size} columns")
        wait = step // 2
        if last and residual < last[1] < math.inf:
            rate = math.log(last[1] / residual) / (step - last[0])
            wait = min(step, math.ceil(math.log(residual / target) / rate))
        next_test, last = step + wait, (step, residual)


def _factorize(matrix: Matrix) -> Callable[..., Matrix]:
    # SuperLU's symmetric mode takes minutes on some numberings of a mesh, so renumber first.
    matrix = sp.csr_array(matrix)
    order = reverse_cuthill_mckee(matrix)
    back, options = np.argsort(order), {"SymmetricMode": True}
    lu = splu(matrix[order][:, order].tocsc(), "MMD_AT_PLUS_A", 0.01, options=options)
    return lambda block, trans="N": lu.solve(block[order], trans)[back]


class _ExtendedSpace:
    """A basis V from F = M^-T A^T and (F - shift)^-1, and T, the projection of F."""

    def __init__(self, A: Matrix, mass: Matrix, C: Matrix, t: float) -> None:
        n = A.shape[0]
        self.A = sp.csr_array(A.T, dtype=float)
        self.M = sp.eye_array(n, format="csr") if mass is None else sp.csr_array(mass.T)
        self.is_weighted = abs(self.M - self.M.T).max() <= 1e-14 * abs(self.M).max()
        self.is_symmetric = self.is_weighted and abs(self.A - self.A.T).max() == 0
        self.divide = (lambda x, trans="N": x) if mass is None else _factorize(self.M)
        self.weigh = self.M.dot if self.is_weighted and mass is not None else lambda x: x
        self.source = self.divide(C.T)
        high = self._largest(lambda x: self.divide(self.A @ x))
        if t == math.inf:
            solve = _factorize(self.A)
            low = 3 / self._largest(lambda x: solve(self.M @ x))
        else:
            low = 1 / t
        self.shift = (low * low * max(low, high)) ** (1 / 3)
        self.solve = _factorize(self.A - self.shift * self.M)
        self.V, self.T, self.size = np.empty((n, 0), order="F"), np.empty((0, 0)), 0
        self._append(self.source, self.solve(self.M @ self.source))

    def _largest(self, operator: Callable[[Matrix], Matrix]) -> float:
        x = np.random.default_rng(0).standard_normal(self.A.shape[0])
        for _ in range(6):
            x = operator(x / la.norm(x))
        return la.norm(x)

    def grow(self) -> None:
        self._append(self.divide(self.A @ self.upper), self.solve(self.M @ self.lower))

    def _orthonormal(self, block: Matrix, least: float) -> Matrix:
        values, vectors = la.eigh(block.T @ self.weigh(block))
        keep = values > max(least, 1e-15 * values.max(initial=0))
        return block @ (vectors[:, keep] / np.sqrt(values[keep]))

    def _append(self, upper: Matrix, lower: Matrix) -> None:
        V, block, cut = self.V[:, : self.size], np.hstack([upper, lower]), upper.shape[1]
        block /= np.sqrt(np.einsum("ij,ij->j", block, self.weigh(block))) + 1e-300
        for least in (1e-26, 0.01):
            block -= ((self.weigh(block).T @ V) @ V.T).T
            upper, lower = self._orthonormal(block[:, :cut], least), block[:, cut:]
            lower = self._orthonormal(lower - upper @ (upper.T @ self.weigh(lower)), least)
            block, cut = np.hstack([upper, lower]), upper.shape[1]
        self.upper, self.lower = upper, lower
        old, self.size = self.size, self.size + block.shape[1]
        if self.size > self.V.shape[1]:
            self.V = np.empty((len(V), 4 * self.size), order="F")
            self.V[:, :old] = V
        self.V[:, old : self.size] = block
        V, image = self.V[:, : self.size], self.A @ block
        columns = (image if self.is_weighted else self.divide(image)).T @ V
        left = block if self.is_weighted else self.divide(block, "T")
        rows = columns if self.is_symmetric else (self.A.T @ left).T @ V
        self.T = np.hstack([np.vstack([self.T, rows[:, :old]]), columns.T])

    def residual(self, Y: Matrix) -> float:
        """The residual's norm for a core Y that leaves out the newest block."""
        k = len(Y)
        if k == self.size:
            return 0.0
        U = self.M @ self.V[:, k : self.size]
        W = self.M @ (self.V[:, :k] @ (Y @ self.T[k:, :k].T))
        cross = U.T @ W
        return math.sqrt(2 * abs(np.sum((U.T @ U) * (W.T @ W)) + np.sum(cross * cross.T)))


def _doubling(T: Matrix, S: Matrix, Q: Matrix, t: float, shift: float) -> Matrix:
    """Y(t) for Y' = T Y + Y T^T - Y S Y + Q and Y(0) = 0, or None if it has no limit.

    A step maps Y to H + P^T Y (I + G Y)^-1 P. For t = inf, a Cayley transform is the first step.
    """
    k, identity, scale = len(T), np.eye(len(T)), _balance(S, Q)
    hamiltonian = np.block([[-T.T, S * scale], [Q / scale, T]])
    if t == math.inf:
        levels, step = 60, np.linalg.inv(np.eye(2 * k) - hamiltonian / shift) * 2 - np.eye(2 * k)
    else:
        levels = max(0, math.ceil(math.log2(t * la.norm(hamiltonian, 1) / 4)))
        step = la.expm(t / 2**levels * hamiltonian)
    P = np.linalg.inv(step[:k, :k])
    G, H = P @ step[:k, k:], step[k:, :k] @ P
    for _ in range(levels):
        size = la.norm(P, check_finite=False)
        if size < 1e-8:
            break
        if not size < 1e50:
            return None
        both = np.linalg.solve(identity + G @ H, np.hstack([P, G @ P.T]))
        G, H = _symmetric(G + P @ both[:, k:]), _symmetric(H + P.T @ H @ both[:, :k])
        P = P @ both[:, :k]
    return None if t == math.inf and size >= 1e-8 else scale * H
