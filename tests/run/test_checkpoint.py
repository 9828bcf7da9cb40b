import json
import shutil

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import (
    ROOT,
    SPACES,
    WORLD,
    Small,
    assert_matches,
    best_answer,
    in_two_tiers,
    mass_matrix,
    on_root,
    relative_error,
    solve_quietly,
)
from pdse.io.checkpoint.schema import FORMAT_VERSION
from pdse.krylov.space import Space

pytestmark = pytest.mark.parallel

SMALL = Small((mass_matrix(144), mass_matrix(100, 0.3)), *reference.example1(12, 10)[:2])


def stop_early(problem, path, t_span=(0, 0.1), **options):
    records = []
    with pytest.raises(pdse.Stopped, match="resume"):
        pdse.solve(
            problem, t_span, checkpoint=path, checkpoint_every=0, callback=records.append,
            stop_requested=lambda: len(records) > 1 and WORLD.rank == WORLD.size - 1,
            **options,
        )  # fmt: skip
    return records


def contents(path):
    return on_root(lambda: {file.name: file.read_bytes() for file in path.iterdir()})


@pytest.mark.parametrize(
    ("kind", "krylov"),
    in_two_tiers(["sylvester", "steady lyapunov", "changing source with BDF"], SPACES),
)
def test_a_resumed_run_gives_the_same_answer_without_redoing_steps(
    kind, krylov, folder, monkeypatch
):
    problem, span, options = SMALL.problem(), (0, 0.1), {"krylov": krylov}
    if kind == "steady lyapunov":
        problem, span = pdse.Lyapunov(SMALL.A, source=SMALL.E), (0, np.inf)
    elif kind != "sylvester":
        problem, options["integrator"] = (
            SMALL.problem(source=(SMALL.E, np.cos, SMALL.F)),
            pdse.BDF(2),
        )
    records = stop_early(problem, folder / "c", span, **options)
    whole, step, begun = solve_quietly(problem, span, **options), Space.extend, []

    def extend(space, *arguments):
        if space.arnoldi.source.any():  # unlike a pilot's
            begun.append(space.steps)
        return step(space, *arguments)

    monkeypatch.setattr(Space, "extend", extend)
    resumed = solve_quietly(problem, span, checkpoint=folder / "c", resume=True, **options)
    assert relative_error(resumed[-1], whole[-1].toarray()) < 1e-7
    assert resumed.history[: len(records)] == records
    assert min(begun) >= records[-1].iteration


@pytest.mark.layout
def test_resuming_on_other_ranks_and_with_a_tighter_tolerance(folder):
    options = {"checkpoint": folder / "c", "resume": True}
    loose = on_root(
        lambda: (
            pdse.solve(
                SMALL.problem(), (0, 0.1), rtol=1e-2, comm=MPI.COMM_SELF, **options
            ).iterations
        )
    )
    middle = pdse.solve(SMALL.problem(), (0, 0.1), rtol=1e-5, **options)
    tight = (
        pdse.solve(SMALL.problem(), (0, 0.1), rtol=1e-11, comm=MPI.COMM_SELF, **options)
        if WORLD.rank == 0
        else None
    )
    assert loose < middle.iterations
    if tight:
        assert_matches(tight, SMALL.exact, 1e-10)


@pytest.mark.layout
def test_only_new_columns_are_written(folder):
    solution = pdse.solve(
        pdse.Lyapunov(SMALL.A, source=SMALL.E),
        (0, 1),
        krylov="extended",
        checkpoint=folder / "c",
        checkpoint_every=0,
    )
    written = sum(
        len(data) for name, data in contents(folder / "c").items() if name.endswith("columns")
    )
    columns = solution.history[-1].left_size
    assert 8 * 144 * columns < written <= 8 * 144 * (columns + 2 * solution.iterations)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"A": SMALL.A * (1 + 1e-7)}, {}, "A differs"),
        ({"B": SMALL.B.T}, {}, "B differs"),
        ({"mass": None}, {}, "M differs"),
        ({"source": (SMALL.E[::-1], SMALL.F)}, {}, "E or Z differs"),
        ({"source": (SMALL.E, 2, SMALL.F)}, {}, "core differs"),
        ({"initial": None}, {}, "differs"),
        ({}, {"krylov": "block"}, "different space"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused(changes, options, message, folder):
    stop_early(SMALL.problem(), folder / "c")
    before = contents(folder / "c")
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(
            SMALL.problem(**changes), (0, 0.1), checkpoint=folder / "c", resume=True, **options
        )
    assert contents(folder / "c") == before


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.layout
@pytest.mark.parametrize("pattern", ["state.npz", "*.columns"])
@pytest.mark.parametrize(
    "damage", [flip_a_bit, lambda path: path.unlink(), lambda path: path.write_bytes(b"")]
)
def test_a_damaged_checkpoint_is_refused(pattern, damage, folder, policy):
    policy(lag=0.1)
    stop_early(SMALL.problem(), folder / "c")
    on_root(lambda: damage(max((folder / "c").glob(pattern))))
    before = contents(folder / "c")
    with pytest.raises(pdse.InputError, match="damaged"):
        pdse.solve(SMALL.problem(), (0, 0.1), checkpoint=folder / "c", resume=True)
    assert contents(folder / "c") == before


@pytest.mark.layout
def test_without_a_checkpoint_a_time_limit_yields_the_best_answer():
    with pytest.raises(pdse.NotConverged, match="stopped") as caught:
        pdse.solve(SMALL.problem(), (0, 0.1), time_limit=0)
    assert caught.value.solution.iterations == 1


def test_resuming_with_fewer_steps_than_were_saved(folder):
    saved = pdse.solve(SMALL.problem(), (0, 0.1), rtol=1e-4, checkpoint=folder / "c").iterations
    with pytest.raises(
        pdse.NotConverged, match=r"max_iterations = 2 is reached, .*steps too$"
    ) as caught:
        pdse.solve(
            SMALL.problem(), (0, 0.1), checkpoint=folder / "c", resume=True, max_iterations=2
        )
    solution = caught.value.solution
    assert (solution.reason, solution.iterations) == (pdse.Reason.MAX_ITERATIONS, saved)
    assert relative_error(solution[-1], SMALL.exact(0.1)) < 1e-3


M, IDENTITY = mass_matrix(64), sp.eye_array(64)


@pytest.mark.parametrize(
    ("saved", "given", "message"),
    [
        ((M, None), (None, M), "different problem: M differs"),
        ((IDENTITY, None), (None, IDENTITY), "written with a mass matrix M, and this run has none"),
        (None, (None, aslinearoperator(IDENTITY)), "without a mass matrix N, and this run has one"),
        ((M, None), (aslinearoperator(M), None), "is orthogonal in the mass matrix M, unlike"),
    ],
)
def test_a_change_of_the_mass_matrices_is_named(saved, given, message, folder):
    small = Small(None, *reference.example1(8)[:2])
    options = {"checkpoint": folder / "c", "resume": True, "krylov": "rational"}
    pdse.solve(small.problem(mass=saved), (0, 0.1), rtol=1e-2, **options)
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(small.problem(mass=given), (0, 0.1), **options)


def test_an_operator_in_place_of_a_matrix_is_named_as_what_changed_the_space(folder):
    options = {"checkpoint": folder / "c", "resume": True, "rtol": 1e-2}
    pdse.solve(Small((M, None)).problem(), (0, 0.1), **options)
    with pytest.raises(pdse.InputError, match="whether A and M have entries"):
        pdse.solve(Small((aslinearoperator(M), None)).problem(), (0, 0.1), **options)


def test_what_was_saved_for_operators_resumes_for_matrices(folder):
    small, options = Small((M, None)), {"checkpoint": folder / "c", "resume": True}
    operators = small.problem(B=aslinearoperator(small.B), mass=(aslinearoperator(M), None))
    saved = pdse.solve(operators, (0, 0.1), rtol=1e-2, **options).history
    solution = pdse.solve(small.problem(), (0, 0.1), **options)
    assert_matches(solution, small.exact)
    assert solution.history[: len(saved)] == saved


def stored(path):
    with np.load(path / "state.npz") as archive:
        members = dict(archive)
    return json.loads(members.pop("document").tobytes()), members


def rewrite(path, changes):
    document, members = stored(path)
    text = json.dumps(document | changes)
    np.savez(path / "state.npz", document=np.frombuffer(text.encode(), np.uint8), **members)


def resume_the_fixture(version, folder, **options):
    if version:
        on_root(shutil.copytree, ROOT / f"tests/fixtures/checkpoint-{version}", folder / "c")
    small = Small((mass_matrix(64), None))
    solution = pdse.solve(
        small.problem(), (0, 0.1), checkpoint=folder / "c", resume=True, **options
    )
    assert_matches(solution, small.exact)


@pytest.mark.layout
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_version_resumes(version, folder):
    seen = []
    resume_the_fixture(version, folder, callback=seen.append)
    assert seen[0].iteration > 5
    resume_the_fixture(None, folder)  # from old columns and new ones


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"format_version": 99}, "version 99"), ({"state": {"history": "none"}}, "damaged")],
)
def test_a_newer_version_and_a_foreign_document_are_refused(changes, message, folder):
    resume_the_fixture(1, folder)
    on_root(rewrite, folder / "c", changes)
    with pytest.raises(pdse.InputError, match=message):
        resume_the_fixture(None, folder)


def keys_of(value):
    if isinstance(value, dict):
        return {key: keys_of(item) for key, item in value.items()}
    return keys_of(value[0]) if isinstance(value, list) else None


def test_what_is_written_has_the_keys_of_its_versions_fixture(folder):
    resume_the_fixture(None, folder)
    paths = folder / "c", ROOT / f"tests/fixtures/checkpoint-{FORMAT_VERSION}"
    (document, members), (fixed_document, fixed_members) = map(stored, paths)
    assert (keys_of(document), set(members)) == (keys_of(fixed_document), set(fixed_members))


@pytest.mark.layout
def test_a_run_resumes_in_the_units_that_it_began_in(folder):
    d = 10 ** np.random.default_rng(0).uniform(-6, 6, 144)
    A, E = SMALL.A.toarray(), SMALL.E
    problem, options = pdse.Lyapunov(d[:, None] * A / d, source=d[:, None] * E), {"resume": True}
    if WORLD.rank == 0:
        best_answer(
            problem, (0, 1e-5), max_iterations=3, checkpoint=folder / "c", comm=MPI.COMM_SELF
        )
    X = solve_quietly(problem, (0, 0.1), checkpoint=folder / "c", **options)[-1].toarray()
    assert relative_error(X / np.outer(d, d), reference.dense(A, A.T, E @ E.T, 0.1)) < 1e-7
