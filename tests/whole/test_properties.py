"""Random small problems against a dense solver."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from hypothesis import assume, event, given
from hypothesis import strategies as st

import pdse
import reference
from helpers import SPACES, best_answer, mass_matrix

SPECTRA = ["diffusive", "convective", "oscillatory", "singular", "unstable", "non-normal", "skew"]
powers = st.integers(-12, 12).map(lambda power: 10.0**power)


def operator(rng, size, spectrum):
    rates = -np.geomspace(1, rng.choice([3, 100, 1e4]), size)
    noise = rng.standard_normal((size, size)) / np.sqrt(size)
    if spectrum == "singular":
        rates[0] = 0
    elif spectrum == "unstable":
        rates[:2] *= -0.5 / abs(rates[:2])
    matrix = np.diag(rates * (spectrum != "skew"))
    matrix += {"convective": 2, "oscillatory": 20, "skew": 3}.get(spectrum, 0) * (noise - noise.T)
    matrix += 4 * np.triu(noise, 1) * (spectrum == "non-normal")
    rotation = la.qr(rng.standard_normal((size, size)))[0]
    return rotation @ matrix @ rotation.T


@dataclass
class Case:
    problem: pdse.Sylvester
    times: np.ndarray
    exact: list
    reach: list  # at each time, the error that a relative residual of 1 could cause

    def solve(self, **options):
        return best_answer(self.problem, (0, self.times[-1]), self.times, **options)


@st.composite
def cases(draw, spectra=SPECTRA, leans=(None, 0.0, 0.6)):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    is_lyapunov, rate, direction = draw(st.booleans()), draw(powers), draw(st.sampled_from([1, -1]))
    width, start_width = draw(st.sampled_from([(1, 0), (2, 0), (3, 1), (2, 2), (0, 1)]))
    sides = []
    for _ in range(2 - is_lyapunov):
        size, lean = draw(st.integers(1, 45)), draw(st.sampled_from(leans))
        M = np.eye(size) if lean is None else mass_matrix(size, lean).toarray() * draw(powers)
        A = operator(rng, size, draw(st.sampled_from(spectra)))
        A = rate * (M @ A if lean else M.max() * A)
        E, Z = rng.standard_normal((size, width)), rng.standard_normal((size, start_width))
        if draw(st.booleans()):
            E[:, -1:] = E[:, :1] * rng.choice([0, 1, -2]) if width > 1 else E
        scale = draw(powers)
        sides.append(
            (A, None if lean is None else M, M, E * scale * M.max() * np.sqrt(rate), Z * scale)
        )
    (A, given_M, M, E, Z), (B, given_N, N, F, W) = sides[0], sides[-1]
    if is_lyapunov:
        problem = pdse.Lyapunov(direction * A, (E, direction), Z, given_M)
    else:
        masses = given_M, None if given_N is None else N.T
        problem = pdse.Sylvester(direction * A, direction * B.T, (E, direction, F), (Z, W), masses)
    times = np.array(draw(st.sampled_from([[1e-4], [0.03], [1], [1e-3, 0.1, 5]]))) / rate
    exact = [reference.dense(A, B.T, E @ F.T, t, Z @ W.T, (M, N.T)) for t in times]

    left, right, reach = la.solve(M, A), la.solve(N, B), []
    inverse_masses = la.norm(la.inv(M), 2) * la.norm(la.inv(N), 2)
    for t, X in zip(times, exact, strict=True):
        scale = max(t * la.norm(E @ F.T), la.norm(M @ Z @ W.T @ N.T), la.norm(M @ X @ N.T))
        growth = max(
            la.norm(la.expm(u * left), 2) * la.norm(la.expm(u * right), 2) for u in (0, t / 4, t)
        )
        reach.append(scale * inverse_masses * min(growth, 10))
    return Case(problem, direction * times, exact, reach)


@given(
    cases(),
    st.sampled_from(SPACES),
    st.sampled_from([1e-4, 1e-8, 1e-10]),
    st.sampled_from(["fro", 2]),
)
def test_what_is_converged_is_right(case, krylov, rtol, norm):
    try:
        solution = case.solve(krylov=krylov, rtol=rtol, norm=norm)
    except pdse.InputError as error:
        if krylov == "extended" and "is singular" in str(error):
            assume(False)
        raise
    event(f"converged: {solution.converged}")
    assert solution.converged or krylov != "auto"
    for X, exact, reach in zip(solution, case.exact, case.reach, strict=True):
        if solution.converged:  # the dense solver itself is good to about 1e-10
            assert la.norm(X.toarray() - exact, norm) <= (2 * rtol + 1e-10) * reach


LOOSE = {
    f"{side}_{name}": value
    for side in "ab"
    for name, value in (("ksp_type", "gmres"), ("pc_type", "none"), ("ksp_rtol", 1e-3))
}


@given(
    cases(["diffusive", "convective", "oscillatory", "unstable", "non-normal"], (None, None, 0.0)),
    st.sampled_from(SPACES),
    st.sampled_from([pdse.Exponential(), pdse.BDF(1), pdse.BDF(2), pdse.BDF(3), pdse.Rosenbrock()]),
    st.sampled_from([{}, {"truncate": 1e-2}, {"petsc_options": LOOSE}, {"max_iterations": 2}]),
    st.sampled_from([1e-2, 1e-5, 1e-8]),
)
def test_no_bound_is_below_the_error(case, krylov, integrator, options, rtol):
    try:
        solution = case.solve(
            krylov=krylov, integrator=integrator, rtol=rtol, error_bound=True, **options
        )
    except pdse.PdseError as error:
        if options.get("petsc_options") and "linear solve" in str(error):
            assume(False)
        raise
    event(f"finite: {np.isfinite(solution.error_bound).all()}")
    for X, exact, bound, reach in zip(
        solution, case.exact, solution.error_bound, case.reach, strict=True
    ):
        assert la.norm(X.toarray() - exact, 2) <= bound + 1e-11 * reach
