"""Random equations with terms N X P, against their Kronecker form.

Usage: python tests/references/terms_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import sweep
from sweep import Matrix, Random, Result, bands

OPERATORS = "diffusion", "convection", "non-normal", "defective", "oscillatory", "weak link"
COUPLINGS = "uniform", "boundary", "gradient", "low rank", "far", "dense"


def kronecker(A: Matrix, B: Matrix, terms: list[tuple[Matrix, Matrix]], M: Matrix, N: Matrix):
    """The maps of X's rows, one after the other, to M X N and to the right side."""
    operator = np.kron(A, N.T) + np.kron(M, B.T) + sum(np.kron(L, P.T) for L, P in terms)
    return np.kron(M, N.T), operator


def dense(A, B, terms, source, t=np.inf, initial=None, mass=(None, None)) -> Matrix:
    """X(t), for a constant source."""
    A, B, *mass = (x.toarray() if sp.issparse(x) else x for x in (A, B, *mass))
    terms = [[x.toarray() if sp.issparse(x) else x for x in pair] for pair in terms]
    M, N = (np.eye(len(x)) if m is None else m for m, x in zip(mass, (A, B), strict=True))
    masses, operator = kronecker(A, B, terms, M, N)
    if np.isinf(t):
        factors, flat = la.lu_factor(operator), np.zeros(source.size, source.dtype)
        long = np.result_type(operator, np.longdouble)
        lefts = [one.astype(long) for one in (A, M)]
        precise = kronecker(lefts[0], B, [(L.astype(long), P) for L, P in terms], lefts[1], N)[1]
        for _ in range(4):
            defect = precise @ flat + source.ravel()
            defect = defect.astype(np.result_type(operator, source))
            flat = flat - la.lu_solve(factors, defect, check_finite=False)
        return flat.reshape(source.shape)
    # Side by side: rounding that mixes the two is amplified by both, and can leave no digit.
    lefts = (la.solve(M, one) for one in (A, *(L for L, _ in terms)))
    rights = (la.solve(N.T, one.T).T for one in (B, *(P for _, P in terms)))
    (A, B), *terms = zip(lefts, rights, strict=True)
    operator = kronecker(A, B, terms, np.eye(len(A)), np.eye(len(B)))[1]
    whole = np.pad(np.c_[operator, la.solve(masses, source.ravel())], [(0, 1), (0, 0)])
    start = np.append(0 * source if initial is None else initial, 1)
    return (start + _expm1(t * whole) @ start)[:-1].reshape(source.shape)


def _expm1(matrix: Matrix) -> Matrix:
    """With a strong link, e^(h A) - I keeps the digits that squaring e^(h A) loses."""
    doublings = max(int(np.log2(la.norm(matrix, 1) + 1e-300)) + 8, 0)
    term = total = matrix = matrix / 2.0**doublings
    for power in range(2, 7):
        term = term @ matrix / power
        total = total + term
    for _ in range(doublings):
        total = 2 * total + total @ total
    return total


def coupling(rng: Random, kind: str, n: int) -> Matrix:
    x = np.linspace(0, 1, n)
    match kind:
        case "uniform":
            return np.diag(1 + x * rng.random())
        case "boundary":
            return np.diag(1.0 * (np.arange(n) < 2))
        case "gradient":
            return bands(n, -1, 0, 1)
        case "low rank":
            return rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
        case "far":
            return np.diag(1.0 * (x > 0.8))
    return rng.standard_normal((n, n))


def _side(rng: Random, n: int, kinds: list[str]) -> tuple[Matrix, Matrix, list[Matrix], Matrix]:
    A = sweep.operator(rng, str(rng.choice(OPERATORS)), n)
    n, M = len(A), np.eye(len(A))
    if rng.random() < 0.4:
        M = bands(n, 1 - (lean := rng.choice([0, 0.3])), 4, 1 + lean) / 6
    E = rng.standard_normal((n, 2)) * (np.arange(n) < rng.choice([2, n]))[:, None]
    return M @ A, M, [M @ coupling(rng, kind, n) for kind in kinds], E


def run(seed: int) -> Result:
    rng = np.random.default_rng([seed, 9])
    kinds, is_lyapunov = rng.choice(COUPLINGS, rng.integers(1, 3)).tolist(), rng.random() < 0.5
    A, M, Ns, E = left = _side(rng, int(rng.integers(6, 37 if is_lyapunov else 70)), kinds)
    B, N, Ps, F = left if is_lyapunov else _side(rng, int(rng.integers(3, 14)), kinds)
    B, N, Ps = B.T, N.T, [P.T for P in Ps]
    # The terms take a share of what would make the equation unstable.
    masses, plain = kronecker(A, B, [], M, N)
    coupled = kronecker(0 * A, 0 * B, list(zip(Ns, Ps, strict=True)), M, N)[1]
    factors, vector = la.lu_factor(plain), np.outer(E[:, 0] + 1, F[:, 0] + 1).ravel()
    for _ in range(40):
        vector = la.lu_solve(factors, coupled @ (vector / la.norm(vector)))
        if not np.isfinite(vector).all():  # singular in double precision
            return Result(str(seed), 0, False, "")
    factor = np.sqrt(rng.choice([0.1, 0.5, 0.9, 0.99, 1.3, 4]) / la.norm(vector))
    Ns, Ps = [factor * one for one in Ns], [factor * one for one in Ps]
    t, rtol = rng.choice([np.inf, np.inf, 0.3, 3]), float(rng.choice([1e-5, 1e-8, 1e-10]))
    name = f"{seed}: {'+'.join(kinds)} {len(A)} x {len(B)} t={t:g}"

    def exact(noise: float) -> Matrix:
        def rounded(one: Matrix) -> Matrix:
            return one * (1 + noise * rng.standard_normal(one.shape))

        terms = [(rounded(L), rounded(P)) for L, P in zip(Ns, Ps, strict=True)]
        return dense(rounded(A), rounded(B), terms, E @ F.T, t, mass=(M, N))

    is_stable = True
    if np.isinf(t):
        whole = np.linalg.solve(masses, plain + factor**2 * coupled)
        reached = np.linalg.solve(masses, (E @ F.T).ravel()) != 0
        while (more := reached | whole[:, reached].any(axis=1)).sum() > reached.sum():
            reached = more  # all other entries of X stay zero
        abscissa = np.linalg.eigvals(whole[np.ix_(reached, reached)]).real.max()
        if abs(abscissa) < 1e-9 * la.norm(whole):  # then the reference cannot tell
            return Result(name, rtol, False, "")
        is_stable = abscissa < 0
    # In other units for the unknowns and for the equations.
    units = [2.0 ** (rng.choice([0, 0, 8]) * rng.integers(-1, 2, (2, len(x)))) for x in (A, B)]
    (rows, columns), (lower, upper) = units[0], units[1 - is_lyapunov]
    with np.errstate(all="ignore"):
        X, other = (exact(noise) / np.outer(columns, upper) for noise in (0, 2e-16))
        uncertain = la.norm(other - X, check_finite=False) / la.norm(X, check_finite=False)
    if not np.isfinite(X).all():
        return Result(name, rtol, False, "")
    result = Result(
        name, rtol, bool(is_stable and uncertain < rtol and np.abs(X).max() < 1e100), ""
    )
    A, M, *Ns = (sp.csr_array(rows[:, None] * one * columns) for one in (A, M, *Ns))
    B, N, *Ps = (sp.csr_array(upper[:, None] * one * lower) for one in (B, N, *Ps))
    if np.ptp(np.r_[rows, columns]) == 0 and rng.random() < 0.3:
        Ns = list(map(aslinearoperator, Ns))
    E, F = rows[:, None] * E, lower[:, None] * F
    problem = pdse.Lyapunov(A, E, mass=M, terms=Ns)
    if not is_lyapunov:
        problem = pdse.Sylvester(A, B, (E, F), mass=(M, N), terms=list(zip(Ns, Ps, strict=True)))
    try:
        with warnings.catch_warnings(action="ignore"):
            found = pdse.solve(problem, (0, t), rtol=rtol)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    error = la.norm(found[-1].toarray() - X) / la.norm(X) if is_stable else np.inf
    errors = np.array([error * (error > 10 * uncertain or not is_stable)])
    return replace(result, reason=found.reason, errors=errors, estimates=found.error_estimate)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
