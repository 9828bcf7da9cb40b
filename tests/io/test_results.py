import os
import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import pdse
from helpers import (
    RAMP,
    ROOT,
    WORLD,
    L,
    Small,
    assert_matches,
    best_answer,
    mass_matrix,
    on_root,
    relative_error,
)
from pdse.io.results import open_result

pytestmark = pytest.mark.parallel

FIELDS = (
    "converged",
    "reason",
    "stats",
    "iterations",
    "residual",
    "time_error",
    "log_norms",
    "history",
    "warnings",
    "settings",
    "versions",
)


@pytest.mark.layout
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Small((mass_matrix(64), None)).problem(), {"error_bound": True}),
        (Small().problem(), {"max_iterations": 2, "integrator": pdse.BDF()}),
        (pdse.Lyapunov(L, source=RAMP), {}),
        (pdse.Lyapunov([[-1.0]]), {}),
    ],
    ids=["mass", "unconverged", "lyapunov", "rank 0"],
)
def test_a_result_comes_back_whole(problem, options, folder, policy):
    policy(checked_entries=20)
    solution = best_answer(problem, (0, np.inf), [0, 0.01, np.inf], **options)
    solution.save(folder / "r.h5")
    for loaded in (pdse.load(folder / "r.h5"), pdse.load(folder / "r.h5", MPI.COMM_SELF)):
        assert [getattr(loaded, name) for name in FIELDS] == [
            getattr(solution, name) for name in FIELDS
        ]
        assert np.array_equal(loaded.error_bound, solution.error_bound)
        assert np.array_equal(loaded.error_estimate, solution.error_estimate)
        assert np.array_equal(loaded.t, solution.t)
        for old, new in zip(solution, loaded, strict=True):
            assert relative_error(new, old.toarray()) < 1e-14
            assert (new.rank, new.norm()) == (old.rank, old.norm())
    with h5py.File(folder / "r.h5") as file:
        X = file["left"][()] @ file["core"][1] @ file["right"][()].T
    assert relative_error(solution[1], X) < 1e-14


@pytest.mark.layout
@pytest.mark.parametrize("version", range(1, 7))  # 7 is among the tests of complex equations
def test_every_version_opens_and_can_be_saved_again(version, folder):
    pdse.load(ROOT / f"tests/fixtures/result-{version}.h5").save(folder / "r.h5")
    solution = pdse.load(folder / "r.h5")
    assert (solution.error_estimate is None) == (version < 3)
    if version == 1:
        assert (solution.reason, solution.stats) == (None, None)
    else:
        assert solution.reason is pdse.Reason.CONVERGED
        assert solution.stats.tests == len(solution.history)
    assert_matches(solution, Small().exact)
    assert solution.t.tolist() == [0.01, 0.1]
    if version >= 5:
        assert relative_error(solution(0.05), Small().exact(0.05)) < 1e-7
    assert solution.settings["rtol"] == 1e-8
    assert solution.history[-1].iteration == solution.iterations
    assert np.all(solution.error_bound < 1e-7)


def test_a_regulator_of_version_5_keeps_its_gains_and_its_dense_output():
    """Of x' = x + u with the cost x^2 + 2 u^2 up to t = 1."""
    path, root = ROOT / "tests/fixtures/result-5-lqr.h5", np.sqrt(1.5)

    def exact(t):
        return 1 / (root / np.tanh(root * (1 - t)) - 1)

    assert pdse.load(path)(0.3)[0, 0] == pytest.approx(exact(0.3), rel=1e-12)
    with open_result(path) as result:
        times, gains = result.read("gain/t"), result.gains(slice(None))
    assert gains.ravel() == pytest.approx(exact(times) / 2, rel=1e-9)


def test_newer_foreign_and_damaged_files_are_refused(folder):
    def prepare():
        shutil.copy(ROOT / "tests/fixtures/result-1.h5", folder / "newer")
        (folder / "cut").write_bytes((folder / "newer").read_bytes()[:9000])
        with h5py.File(folder / "newer", "r+") as file:
            file.attrs["format_version"] = 99
        h5py.File(folder / "foreign", "w").close()

    on_root(prepare)
    for name, message in (
        ("newer", "version 99.*Upgrade"),
        ("cut", "damaged"),
        ("foreign", "not a pdse result"),
        ("none", "no such"),
    ):
        with pytest.raises(pdse.InputError, match=message):
            pdse.load(folder / name)


def everything_in(solution):
    arrays = solution.t, solution.error_estimate, *(X.toarray() for X in solution)
    return [getattr(solution, name) for name in FIELDS], [array.tolist() for array in arrays]


def test_a_zeroed_stretch_is_noticed_or_harmless(tmp_path):
    problem, path = Small().problem(), tmp_path / "r.h5"
    pdse.solve(problem, (0, 1), [0.01, 1], comm=MPI.COMM_SELF).save(path)
    whole, expected, refused = path.read_bytes(), everything_in(pdse.load(path, MPI.COMM_SELF)), 0
    stretches = [(at, 4096) for at in range(0, len(whole), 2048)]
    stretches += [(at, 8) for at in range(0, len(whole), 904)]
    stretches += [(whole.index(b"GCOL") + at, 64) for at in (16, 64, 256)]  # the heap of text
    for at, length in stretches:
        path.write_bytes((whole[:at] + bytes(length) + whole[at + length :])[: len(whole)])
        try:
            assert everything_in(pdse.load(path, MPI.COMM_SELF)) == expected, at
        except pdse.InputError:
            refused += 1
    assert refused > len(stretches) / 2


def test_h5py_notices_damage_too(tmp_path):
    pdse.solve(Small().problem(), (0, 1), comm=MPI.COMM_SELF).save(path := tmp_path / "r.h5")
    with h5py.File(path) as file:
        place = file["left"].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as raw:
        raw.seek(place)
        raw.write(bytes(4096))
    with h5py.File(path) as file, pytest.raises(OSError, match="read data"):
        file["left"][()]


@pytest.mark.parametrize(("mode", "locking"), [("r", None), ("r+", None), ("r", True)])
def test_a_result_that_is_open_in_h5py(mode, locking, tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/result-6.h5", tmp_path)
    with h5py.File(path, mode, locking=locking) as file:
        assert_matches(pdse.load(path), Small().exact)
        left = pdse.read_matrix(f"{path}:left", comm=MPI.COMM_SELF)
        assert left.getSize() == file["left"].shape
        left.destroy()


@pytest.mark.layout
def test_a_full_disk_leaves_the_earlier_file_whole(folder):
    solution, path = pdse.solve(Small().problem(), (0, 1)), folder / "r.h5"
    solution.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    if WORLD.rank == 0:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(pdse.PdseError, match="cannot write"):
            solution.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == before
    assert os.listdir(folder) == ["r.h5"]
