import json
import shutil

import numpy as np
import pytest
from mpi4py import MPI

import pdse
import reference
from helpers import (
    ROOT,
    SPACES,
    WORLD,
    Small,
    assert_matches,
    mass_matrix,
    on_root,
    relative_error,
    solve_quietly,
)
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


@pytest.mark.parametrize("krylov", SPACES)
@pytest.mark.parametrize("kind", ["sylvester", "steady lyapunov", "changing source with BDF"])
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
    whole, step, begun = solve_quietly(problem, span, **options), Space.step, []
    monkeypatch.setattr(Space, "step", lambda self: begun.append(self.steps) or step(self))
    resumed = solve_quietly(problem, span, checkpoint=folder / "c", resume=True, **options)
    assert relative_error(resumed[-1], whole[-1].toarray()) < 1e-7
    assert resumed.history[: len(records)] == records
    assert min(begun) >= records[-1].iteration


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


@pytest.mark.parametrize("pattern", ["state.npz", "*.columns"])
@pytest.mark.parametrize(
    "damage", [flip_a_bit, lambda path: path.unlink(), lambda path: path.write_bytes(b"")]
)
def test_a_damaged_checkpoint_is_refused(pattern, damage, folder):
    stop_early(SMALL.problem(), folder / "c")
    on_root(lambda: damage(max((folder / "c").glob(pattern))))
    before = contents(folder / "c")
    with pytest.raises(pdse.InputError, match="damaged"):
        pdse.solve(SMALL.problem(), (0, 0.1), checkpoint=folder / "c", resume=True)
    assert contents(folder / "c") == before


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_solve(folder):
    solution = solve_quietly(
        SMALL.problem(), (0, 0.1), checkpoint=folder / "no/c", checkpoint_every=0
    )
    assert_matches(solution, SMALL.exact)
    (warning,) = solution.warnings
    assert "cannot write the checkpoint" in warning


def test_without_a_checkpoint_a_time_limit_yields_the_best_answer():
    with pytest.raises(pdse.NotConverged, match="stopped") as caught:
        pdse.solve(SMALL.problem(), (0, 0.1), time_limit=0)
    assert caught.value.solution.iterations == 1


def test_version_1_still_resumes_and_a_newer_one_is_refused(folder):
    def make_newer():
        with np.load(folder / "c/state.npz") as archive:
            members = dict(archive)
        document = json.loads(members["document"].tobytes()) | {"format_version": 99}
        members["document"] = np.frombuffer(json.dumps(document).encode(), np.uint8)
        np.savez(folder / "c/state.npz", **members)

    on_root(shutil.copytree, ROOT / "tests/fixtures/checkpoint-1", folder / "c")
    small, seen = Small((mass_matrix(64), None)), []
    solution = pdse.solve(
        small.problem(), (0, 0.1), checkpoint=folder / "c", resume=True, callback=seen.append
    )
    assert_matches(solution, small.exact)
    assert seen[0].iteration > 5
    on_root(make_newer)
    with pytest.raises(pdse.InputError, match="version 99"):
        pdse.solve(small.problem(), (0, 0.1), checkpoint=folder / "c", resume=True)
