import itertools
import math
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

from pdse.base.policy import Policy, ResourcePolicy, current, in_force

pytest.register_assert_rewrite("helpers")

from helpers import DATA, WORLD  # noqa: E402
from pdse.parallel.runtime import start_petsc  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    max_examples=int(os.environ.get("PDSE_EXAMPLES", 60 if "--all" in sys.argv else 30)),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the slow tests")
    parser.addoption(
        "--everywhere", action="store_true", help="with --all, run all marked tests on all ranks"
    )
    parser.addoption(
        "--share", type=Path, help="an empty folder, by which processes share the tests"
    )


def pytest_collection_modifyitems(config, items):
    """Choose the tests of this tier for this number of ranks, by their marks alone."""
    everything = config.getoption("--all")

    def is_chosen(item):
        marks = {mark.name for mark in item.iter_markers()}
        if not everything:
            return "slow" not in marks and WORLD.size <= (2 if "layout" in marks else 1)
        if WORLD.size == 1:
            return True
        if config.getoption("--everywhere"):
            return bool(marks & {"layout", "trust", "parallel"})
        # Three ranks have both a team of one and a team of two, but take twice as long.
        if "layout" in marks:
            return WORLD.size == 3
        is_marked = "trust" in marks or ("parallel" in marks and "slow" not in marks)
        return is_marked and WORLD.size == 2

    chosen = list(filter(is_chosen, items))
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = chosen


def pytest_runtestloop(session):
    """With --share, run the tests that no other process has taken."""
    folder = session.config.getoption("--share")
    if folder is None or session.testsfailed or session.config.option.collectonly:
        return None

    def taken():
        for index, item in enumerate(session.items):
            with suppress(FileExistsError):
                (folder / str(index)).mkdir()
                yield item

    for item, following in itertools.pairwise(itertools.chain(taken(), [None])):
        item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
        if session.shouldfail:
            raise session.Failed(session.shouldfail)
    return True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A rank that has failed would leave the others waiting for it."""
    report = yield
    if report.failed and WORLD.size > 1:
        message = f"\nFAILED on rank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n"
        print(message, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture(autouse=True, scope="session")
def petsc_on_all_ranks():
    """Or a first test that solves on one rank would start it there alone."""
    start_petsc()


@pytest.fixture(autouse=True, scope="session")
def stops_by_steps():
    """Tests count the calls of stop_requested, which must then not depend on the clock."""
    with in_force(Policy(resources=ResourcePolicy(silence=math.inf))):
        yield


@pytest.fixture
def folder():
    """A temporary folder that is the same on every rank."""
    path = Path(WORLD.bcast(tempfile.mkdtemp(prefix="pdse-") if WORLD.rank == 0 else None))
    yield path
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def policy():
    """A function that changes fields of the policy until the test ends."""

    def change(**changes):
        def changed(part):
            return replace(
                part, **{name: changes.pop(name) for name in changes.keys() & vars(part)}
            )

        now = changed(current())
        parts = ("solvers", "resources", "files")
        now = replace(now, **{name: changed(getattr(now, name)) for name in parts})
        assert not changes
        stack.enter_context(in_force(now))

    with ExitStack() as stack:
        yield change


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public models are missing; set PDSE_DATA as docs/architecture.md says")
    return DATA
