"""A resume knows its data, and a checkpoint outlasts a file system that lags or fills up."""

import errno
import itertools
import os
import time

import numpy as np
import pytest
from mpi4py import MPI

import pdse
from helpers import WORLD, Small, assert_matches, caveats_allowed, convection, on_root
from pdse.io.checkpoint import claim
from pdse.io.checkpoint.folder import Checkpoint

A, DAYS = convection(6, 1, 1e-4), np.arange(366.0)
SEASON = 1 + np.sin(DAYS / 58) / 2
YEAR = {"t_span": (0, 365), "rtol": 1e-4, "resume": True}


def with_spike(day):
    return SEASON + 1e-3 * (day == DAYS)


def yearly(coefficient=None, source=1.0):
    terms = [(coefficient or pdse.Samples(DAYS, SEASON), A / 100)]
    return pdse.Lyapunov(pdse.TimeVarying(terms), (np.ones(6), source))


@pytest.mark.layout
@pytest.mark.parametrize(
    ("problem_of", "name"),
    [
        (lambda values: yearly(pdse.Samples(DAYS, values)), "the table of"),
        (lambda values: yearly(source=pdse.Samples(DAYS, values, "previous")), "the table of"),
        (lambda values: yearly(source=lambda t: values[min(int(t), 365)] * 100 - 100), "source"),
    ],
    ids=["coefficient", "source", "function"],
)
@pytest.mark.slow
def test_one_changed_sample_of_366_is_noticed(problem_of, name, folder):
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem_of(SEASON), **YEAR, checkpoint=folder, stop_requested=lambda: True)
    for day in (1, 200):
        with pytest.raises(pdse.InputError, match=f"different problem: {name}"):
            pdse.solve(problem_of(with_spike(day)), **YEAR, checkpoint=folder)
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem_of(SEASON), **YEAR, checkpoint=folder, stop_requested=lambda: True)


@pytest.mark.layout
def test_unknowns_that_are_numbered_anew_for_other_ranks(folder):
    if WORLD.size == 1:
        pytest.skip("needs two rank counts")
    order, E = np.random.default_rng(0).permutation(30), np.arange(30.0)
    matrix, saving = convection(30), {"checkpoint": folder, "resume": True}
    with pytest.raises(pdse.Stopped):
        pdse.solve(pdse.Lyapunov(matrix, E), (0, 1), **saving, stop_requested=lambda: True)
    if WORLD.rank == 0:
        renumbered = pdse.Lyapunov(matrix[order][:, order], E[order])
        with pytest.raises(pdse.InputError, match=f"DOLFINx .* as before, {WORLD.size}"):
            pdse.solve(renumbered, (0, 1), **saving, comm=MPI.COMM_SELF)


def stop_after(polls):
    count = itertools.count()
    return lambda: next(count) >= polls


@pytest.mark.layout
def test_a_file_system_that_lags(folder, monkeypatch):
    """Simulated: a rank sees the columns that another has written only after half a second."""
    listdir, write, own = os.listdir, Checkpoint._write_piece, set()

    def noted(*arguments):
        segment = write(*arguments)
        own.add(segment and segment.file)
        return segment

    def is_seen(file):
        is_foreign = file.name.endswith(".columns") and file.name not in own
        return not is_foreign or time.time() - file.stat().st_mtime > 0.5

    def lagging(path):
        names = listdir(path)
        return [name for name in names if is_seen(folder / name)] if path == folder else names

    monkeypatch.setattr(Checkpoint, "_write_piece", noted)
    monkeypatch.setattr(claim.os, "listdir", lagging)
    small, saving = Small(), {"checkpoint": folder, "resume": True}
    with pytest.raises(pdse.Stopped):
        pdse.solve(small.problem(), (0, 1), **saving, stop_requested=stop_after(6))
    own.clear()
    solution = pdse.solve(small.problem(), (0, 1), **saving)
    assert solution.stats.tests < len(solution.history)
    assert_matches(solution, small.exact)


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize("is_varying", [False, True])
def test_a_full_disk_at_a_stop(is_varying, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    problem = yearly() if is_varying else Small().problem()
    options = (YEAR if is_varying else {"t_span": (0, 1), "resume": True}) | {"checkpoint": folder}
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem, **options, stop_requested=stop_after(0))
    before = on_root(lambda: {file.name: file.read_bytes() for file in folder.iterdir()})
    with monkeypatch.context() as patch, caveats_allowed():
        patch.setattr(Checkpoint, "_commit", full)
        message = r"No space left on device. The last good one there, of (step|t =) \d"
        with pytest.raises(pdse.NotConverged, match=message):
            pdse.solve(problem, **options, stop_requested=stop_after(0))
    assert on_root(lambda: {file.name: file.read_bytes() for file in folder.iterdir()}) == before
    assert pdse.solve(problem, **options).converged
