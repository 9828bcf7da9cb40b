"""The verdict and the error estimate on random problems, and under a change of units."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sweep
import hidden_sweep
import operator_sweep
import reference
import riccati_sweep
import ringing_sweep
import sweep
import varying_sweep
from helpers import convection, mass_matrix, relative_error, solve_quietly


def assert_trustworthy(seeds):
    results = list(map(sweep.run, seeds))
    assert [result.name for result in results if result.is_wrong or result.underestimates] == []
    counts = sweep.counts(results)
    assert counts["solvable and converged"] >= 0.97 * counts["solvable"] > 0.8 * len(results)


@pytest.mark.slow
def test_many_random_problems():
    assert_trustworthy(range(120))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [529, 1010226], ids=["a growing mode", "a strong link"])
def test_rounding_that_one_mode_amplifies_never_cancels_in_the_estimate(seed):
    case, rng = sweep.case(seed), np.random.default_rng(0)
    for _ in range(50):
        nearby = replace(case, sides=tuple(side.perturbed(rng) for side in case.sides))
        solution = sweep.best_answer(nearby.problem(), case.times, case.options)
        error = relative_error(solution[-1], nearby.exact(case.times)[-1].astype(float))
        assert error < 10 * solution.error_estimate[-1]


@pytest.mark.slow
def test_many_random_riccati_equations():
    results = list(map(riccati_sweep.run, range(60)))
    assert [result.name for result in results if result.is_wrong or result.underestimates] == []
    counts = sweep.counts(results)
    assert counts["solvable and converged"] >= 0.9 * counts["solvable"] > 0.5 * len(results)


@pytest.mark.slow
def test_random_problems_on_an_uneven_clock():
    results = list(map(varying_sweep.run, range(7, 15)))
    assert [one.name for one in results if one.is_wrong or one.underestimates] == []
    assert [one.name for one in results if one.is_solvable > one.converged] == []


@pytest.mark.slow
def test_random_problems_with_other_operators():
    results = list(map(operator_sweep.run, range(50)))
    assert [result.name for result in results if result.is_wrong or result.underestimates] == []
    counts = sweep.counts(results)
    assert counts["solvable and converged"] >= 0.9 * counts["solvable"] > 0.7 * len(results)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "count"), [(hidden_sweep, 16), (control_sweep, 60)])
def test_random_problems_that_a_residual_does_not_vouch_for(module, count):
    results = list(map(module.run, range(count)))
    assert [result.name for result in results if result.is_wrong or result.underestimates] == []
    counts = sweep.counts(results)
    assert counts["solvable and converged"] >= 0.95 * counts["solvable"] > 0.8 * count


@pytest.mark.parametrize("seed", [200011, 200250])
def test_steps_that_were_planned_before_unstable_modes_joined_the_basis(seed):
    result = riccati_sweep.run(seed)
    assert result.converged
    assert not result.is_wrong


def test_a_core_whose_entries_are_finite_and_whose_norm_is_not():
    assert operator_sweep.run(399).reason == "refused: the solution overflows double precision"


def test_an_update_of_a_stiff_operator_in_units_over_many_decades():
    result = operator_sweep.run(2091)
    assert result.converged
    assert not result.is_wrong
    assert not result.underestimates


HARD_SEEDS = {
    "an initial value along a strong link": (sweep, 711638),
    "noise that other chains amplify than the pilot's": (sweep, 6110020),
    "a direct part through a mass": (operator_sweep, 720326),
    "a source through a mass, in windows": (varying_sweep, 7012),
    "far rows at an early time": (riccati_sweep, 730436),
    "a channel in other units": (hidden_sweep, 800004),
    "a channel that amplifies a little": (hidden_sweep, 800152),
    "a cascade that amplifies a little": (hidden_sweep, 800253),
    "decay after a pulse": (hidden_sweep, 800363),
    "decay along a chain": (hidden_sweep, 900701),
    "a growing mode on few columns": (operator_sweep, 3120380),
    "a far sensor that a probe half sees": (control_sweep, 9240640),
    "sharp resonances": (control_sweep, 840324),
}


@pytest.mark.slow
@pytest.mark.trust
@pytest.mark.parametrize("name", HARD_SEEDS)
def test_errors_that_a_small_residual_hides_are_in_the_estimate(name):
    module, seed = HARD_SEEDS[name]
    result = module.run(seed)
    assert result.converged or not result.is_solvable
    assert not result.is_wrong
    assert np.all(result.errors <= 10 * result.estimates + 1e-10)


@pytest.mark.slow
def test_a_stiff_link_does_not_hide_that_a_basis_misses_its_constraint():
    case = operator_sweep.case(8120359)
    (exact,), shares = case.exact(case.times), []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        nearby = replace(case, sides=tuple(side.perturbed(rng) for side in case.sides))
        # The residual is met after so many steps, and no remedy follows.
        found = sweep.best_answer(nearby.problem(), case.times, {"max_iterations": 34})
        shares.append(relative_error(found[-1], exact.astype(float)) / found.error_estimate[-1])
    assert np.median(shares) < 2
    assert not operator_sweep.run(8120359).is_wrong


def test_the_rounding_of_a_multiplier_counts_beside_the_other_sides_pressure():
    case = replace(operator_sweep.case(8125447), options={"rtol": 1e-10})
    result = sweep.run(0, lambda _: case)
    assert result.converged
    assert not result.is_wrong
    assert np.all(result.errors <= 10 * result.estimates)


@pytest.mark.parametrize("seed", [9550297, 9550972, 9551147])
def test_rounding_that_is_graded_along_a_weak_link_is_not_overrated(seed):
    result = sweep.run(seed)
    assert result.converged
    assert not result.is_wrong


@pytest.mark.slow
def test_rounding_that_an_ill_conditioned_mass_magnifies_is_in_the_estimate():
    case = sweep.case(9110984)
    for seed in (*range(10), 44, 50):  # in the last two, the measured rounding nearly cancels
        sides = case.sides[0], case.sides[1].perturbed(np.random.default_rng(seed))
        result = sweep.run(0, lambda _, sides=sides: replace(case, sides=sides))
        assert not result.is_wrong
        assert np.all(result.errors <= 10 * result.estimates)


@pytest.mark.trust
@pytest.mark.parametrize("seed", [133, 156, 254, 444, 462, 484, 575])
def test_a_faint_oscillator_that_rings_for_long_is_not_missed(seed):
    result = ringing_sweep.run(seed)
    assert result.converged
    assert not result.is_wrong


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(ringing_sweep.KINDS)))
def test_each_method_with_a_faint_oscillator(seed):
    result = ringing_sweep.run(seed)
    assert result.converged
    assert not result.is_wrong


def test_a_flow_that_fails_between_the_output_times():
    assert not riccati_sweep.run(300126).is_wrong


def test_the_reference_on_a_chain_whose_decay_the_other_side_nearly_cancels():
    links, first = np.r_[np.ones(12), 1e6], np.eye(14)[:, :1]
    left = np.diag(links, -1) - np.eye(14), None, first, 0 * first
    right = np.array([[0.96]]), None, np.ones((1, 1)), np.zeros((1, 1))
    X = reference.long_double(left, right, [(0, np.inf, 1, 0)])(1e4)
    steady = np.cumprod(np.r_[1, links]) / (1 - 0.96) ** np.arange(1, 15)
    assert X[:, 0].astype(float) == pytest.approx(steady, rel=1e-11)


OPERATORS = {
    "diffusion": lambda rng: convection(70, 0),
    "convection": lambda rng: convection(60, 8),
    "fast convection": lambda rng: convection(60, 60),
    "plane": lambda rng: reference.example1(9)[0],
    "dense": lambda rng: sp.csr_array(20 * rng.standard_normal((15, 15)) - 100 * np.eye(15)),
    "wave": lambda rng: sp.csr_array(30 * sweep.operator(rng, "wave", 20)),
}


@pytest.mark.parallel
@settings(max_examples=settings().max_examples // 4)
@given(
    st.sampled_from(list(OPERATORS)),
    st.sampled_from([None, 0.0, 0.4]),
    st.sampled_from([1e-3, 0.1, np.inf]),
    st.booleans(),
    st.integers(0, 10**6),
)
@pytest.mark.slow
def test_units_do_not_matter(kind, lean, t, is_lyapunov, seed):
    rng = np.random.default_rng(seed)
    sides = []
    for A in (OPERATORS[kind](rng), convection(23, -5))[: 2 - is_lyapunov]:
        n = A.shape[0]
        M = None if lean is None else mass_matrix(n, lean)
        A = M @ A if M is not None and kind in ("dense", "wave") else A
        unknowns, equations = 10 ** rng.uniform(-8, 8, (2, n))
        equations = unknowns if M is None else equations
        parts = (
            A.toarray(),
            None if M is None else M.toarray(),
            rng.random((n, 2)),
            np.zeros((n, 0)),
        )
        sides.append(
            [sweep.Side(*parts, np.ones(n), np.ones(n)), sweep.Side(*parts, equations, unknowns)]
        )
    plain, scaled = (
        solve_quietly(sweep.Case("", pair, [sweep.Piece()], None, {}).problem(), (0, t))[
            -1
        ].toarray()
        for pair in zip(*sides, strict=True)
    )
    units = np.outer(sides[0][1].unknowns, sides[-1][1].unknowns)
    # In both systems of units, so that the rows that are small in either count too.
    assert relative_error(scaled / units, plain) < 1e-6
    assert relative_error(scaled, plain * units) < 1e-6


def test_the_rounding_of_factors_that_mix_rows_in_distant_units_is_in_the_estimate():
    result = sweep.run(9750115)
    assert np.all(result.errors <= 10 * result.estimates)
