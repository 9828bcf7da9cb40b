"""Whose a checkpoint's folder is, and whether it can be written."""

import errno
import json
import os
import shutil
import threading

import numpy as np
import pytest

import pdse
from helpers import (
    ROOT,
    WORLD,
    Small,
    assert_matches,
    mass_matrix,
    needs_root_and,
    on_root,
    python_command,
    run,
    solve_quietly,
    the_error,
)
from pdse.io.checkpoint import claim, lock
from pdse.io.checkpoint.folder import Checkpoint

SMALL = Small((mass_matrix(64), None))


@pytest.fixture(autouse=True)
def little_patience(policy):
    policy(lag=0.3, pulse=0.02, patience=0.5)


def solve(path, **options):
    return solve_quietly(SMALL.problem(), (0, 0.1), checkpoint=path, **options)


def assert_refused_at_the_start(path, message, **options):
    records = []
    with pytest.raises(pdse.InputError, match=message):
        solve(path, callback=records.append, **options)
    assert not records


def contents(path):
    return on_root(lambda: {file.name: file.read_bytes() for file in path.iterdir()})


@pytest.mark.layout
def test_a_missing_parent_and_a_file_are_refused(folder):
    assert_refused_at_the_start(folder / "no/c", "no does not exist")
    on_root((folder / "file").write_text, "mine")
    assert_refused_at_the_start(folder / "file", "not a checkpoint")
    assert contents(folder) == {"file": b"mine"}


@pytest.mark.layout
def test_a_rank_that_cannot_commit_is_found(folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr("pathlib.Path.replace", refuse)
    assert_refused_at_the_start(folder / "c", "Read-only")
    assert contents(folder) == {}


@pytest.mark.slow
@needs_root_and("unshare", "mount")
@pytest.mark.parametrize("mode", ["rw", "ro"])
def test_a_mount_point(mode, tmp_path):
    script = f"""
    mount -t tmpfs none . && cd "$PWD" && mkdir lost+found && mount -o remount,{mode} .
    "$@" --time-limit 0; [ $? = 4 ] && "$@" --resume || exit 2
    """
    command = python_command("-m", "pdse", "example", "--grid", 10, "--checkpoint", tmp_path)
    done = run(["unshare", "--mount", "sh", "-c", script, "-", *command], cwd=tmp_path)
    if mode == "ro":
        assert "Read-only" in the_error(done, 2)
    else:
        assert (done.returncode, "resumed from" in done.stderr) == (0, True)


def test_a_path_that_goes_up_from_a_link(folder):
    (folder / "scratch/inner").mkdir(parents=True)
    (folder / "link").symlink_to(folder / "scratch/inner")
    solve(folder / "link/../c")
    assert (folder / "scratch/c/state.npz").exists()


@pytest.mark.layout
def test_files_of_the_user_are_left_alone(folder):
    mine = {"my.columns": b"1", "1-2-3.columns": b"2", ".state.npz.old.partial": b"3"}
    on_root(lambda: [(folder / name).write_bytes(text) for name, text in mine.items()])
    for resume in (False, False, True):
        assert_matches(solve(folder, resume=resume), SMALL.exact)
    assert mine.items() < contents(folder).items()


@pytest.mark.parametrize("resume", [False, True])
def test_a_state_file_of_the_user_is_not_replaced(resume, folder):
    np.savez(folder / "state.npz", document=np.arange(3))
    before = contents(folder)
    assert_refused_at_the_start(folder, "not one of pdse's", resume=resume)
    assert contents(folder) == before


@pytest.mark.layout
def test_a_second_run_is_refused_and_harms_nothing(folder):
    def second_run(record):
        if record.iteration == 3:
            assert_refused_at_the_start(
                folder, f"in use by another run .process {first}", resume=True
            )
            tried.append(record)

    tried, first = [], on_root(os.getpid)
    assert solve(folder, checkpoint_every=0, callback=second_run, krylov="block").warnings == []
    assert tried
    assert_matches(solve(folder, resume=True, krylov="block"), SMALL.exact)


@pytest.fixture(params=["shared", "for each node", "none"])
def locks(request, monkeypatch):
    """The kinds of locks that a file system may have."""
    if request.param != "shared":
        monkeypatch.setattr(lock, "_acquire", lambda _: request.param != "none" or None)


@pytest.mark.usefixtures("locks")
def test_a_run_on_another_node_holds_the_folder_until_it_dies(folder, monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-1", folder / "c")
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "elsewhere")
        other = lock.Lock(folder / "c")
    assert_refused_at_the_start(folder / "c", "on elsewhere", resume=True)
    record = (folder / "c" / lock.NAME).read_bytes()
    other.release()
    (folder / "c" / lock.NAME).write_bytes(record)
    assert_matches(solve(folder / "c", resume=True), SMALL.exact)
    assert lock.NAME not in contents(folder / "c")


def test_the_lock_of_a_dead_node_lapses(folder, monkeypatch):
    (folder / lock.NAME).write_text(json.dumps({"host": "elsewhere", "process": 1}))
    monkeypatch.setattr(lock, "_acquire", lambda _: False)
    assert_refused_at_the_start(folder, "in use")
    os.utime(folder / lock.NAME, (0, 0))
    assert solve(folder).converged


@pytest.mark.layout
def test_a_run_that_has_lost_the_folder_goes_on_and_writes_nothing(folder):
    def take_over():
        (folder / lock.NAME).unlink()
        (folder / lock.NAME).write_text("{}")

    def callback(record):
        if record.iteration == 3:
            on_root(take_over)
            seen.append(contents(folder))

    seen = []
    solution = solve(folder, checkpoint_every=0, callback=callback, krylov="block")
    assert_matches(solution, SMALL.exact)
    (warning,) = solution.warnings
    assert "cannot write the checkpoint" in warning
    assert seen == [contents(folder)]


@pytest.mark.layout
@pytest.mark.parametrize("pattern", ["*.columns", "state.npz", "."])
def test_what_is_removed_during_a_run_is_written_again(pattern, folder):
    def remove():
        shutil.rmtree(folder / "c") if pattern == "." else min(folder.glob(f"c/{pattern}")).unlink()

    def callback(record):
        if record.iteration == 3:
            on_root(remove)

    first = solve(folder / "c", checkpoint_every=0, callback=callback, krylov="block")
    resumed = solve(folder / "c", resume=True, krylov="block")
    assert_matches(resumed, SMALL.exact)
    assert (first.warnings, resumed.history) == ([], first.history)


def test_columns_that_are_removed_before_their_commit_are_not_listed(folder, monkeypatch):
    commit = Checkpoint._commit

    def sabotaged(self, *arguments):
        for file in self._folder.glob("*.columns"):
            file.unlink()
        commit(self, *arguments)

    monkeypatch.setattr(Checkpoint, "_commit", sabotaged)
    assert "were removed" in solve(folder / "c").warnings[-1]
    assert not (folder / "c" / claim.STATE).exists()


def test_a_lock_that_is_a_dangling_link_is_refused(folder):
    (folder / lock.NAME).symlink_to("nowhere")
    assert_refused_at_the_start(folder, "symbolic link")


def test_a_name_that_is_slow_to_appear_is_waited_for(folder, policy):
    policy(lag=10)
    threading.Timer(0.2, (folder / "late").touch).start()
    assert claim.appear(folder, ["late"])
