"""A small file that would take minutes or gigabytes is refused first."""

import gzip
import io
import json
import os
import signal
import struct
import zlib

import h5py
import numpy as np
import pytest

from helpers import ROOT, python_command, run
from samples import market

# It counts the processor's time, which other processes do not lengthen. Past its caps it is killed.
MEASURED = """
import contextlib, io, json, resource, sys, time
import pdse.cli.run
from pdse.cli.main import main
from pdse.parallel.runtime import start_petsc
start_petsc()
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
found = {}
for name, A, E in json.loads(sys.argv[1]):
    began = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(["solve", "--lyapunov", "--A", A, "--source", E, "--t-span", "0", "1"])
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
    found[name] = status, said.getvalue(), time.process_time() - began, peak
open("found.json", "w").write(json.dumps(found))
"""
MESSAGES = {
    "huge.npy.gz": "expands to 32 GiB",
    "long.npy.gz": "but the equation has 2,000",
    "long.txt.gz": "but the equation has 2,000",
    "endless.txt.gz": "reading it as text needs",
    "wide.mat": "too many for a low-rank method",
    "wide.txt.gz": "too many for a low-rank method",
    "octave.gz": "too many for a low-rank method",
    "line.txt.gz": "longer than 64 MiB",
    "blank.txt.gz": "blank lines",
    "line.mtx.gz": "longer than 64 MiB",
    "blank.mtx.gz": "blank lines",
    "sparse.mtx": "a dense copy of a 2,000,000 x 2,000 matrix",
    "virtual.h5": "gone.h5:u is missing",
}


def endless(start, unit):
    """4 GiB, as members of one gzip file."""
    return gzip.compress(start) + gzip.compress(unit * (2**24 // len(unit))) * 256


def wide_matlab(rows, columns):
    """Zeros, as one block that is compressed once and repeated."""
    size, packer = 8 * rows * columns, zlib.compressobj()
    array = struct.pack("<10I", 6, 8, 6, 0, 5, 8, rows, columns, 0x10001, ord("E"))
    start = struct.pack("<2I", 14, 48 + size) + array + struct.pack("<2I", 9, size)
    packed = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    packed += (packer.compress(bytes(8 * columns)) + packer.flush(zlib.Z_FULL_FLUSH)) * rows
    return (
        b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed
    )


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder, header = tmp_path_factory.mktemp("limits"), io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (2**22, 2**10)}
    np.lib.format.write_array_header_1_0(header, description)
    banner = market("coordinate real general", "9 1 2", "1 1 1").encode()
    octave = "# name: E\n# type: matrix\n# rows: 2000\n# columns: 100000\n"
    for name, content in {
        "huge.npy.gz": endless(header.getvalue(), b"\0"),
        "long.npy.gz": endless(header.getvalue(), b"\0"),
        "long.txt.gz": endless(b"", b"1 2\n"),
        "endless.txt.gz": endless(b"", b"1 2\n"),
        "wide.mat": wide_matlab(2000, 100_000),
        "wide.txt.gz": endless(b"", b"0 " * 99_999 + b"1\n"),
        "octave.gz": endless(octave.encode(), b"0 " * 99_999 + b"1\n"),
        "line.txt.gz": endless(b"", b"1"),
        "blank.txt.gz": endless(b"1\n", b"\n"),
        "line.mtx.gz": endless(banner, b"1"),
        "blank.mtx.gz": endless(banner, b"\n"),
        "sparse.mtx": market("coordinate real general", "2000000 2000 1", "1 1 1").encode(),
        "A.mtx": market("coordinate real general", "2000 2000 1", "1 1 -1").encode(),
        "large.mtx": market("coordinate real general", "2000000 2000000 1", "1 1 -1").encode(),
    }.items():
        (folder / name).write_bytes(content)
    layout = h5py.VirtualLayout((2000,), float)
    layout[:] = h5py.VirtualSource("gone.h5", "u", (2000,))
    with h5py.File(folder / "virtual.h5", "w") as file:
        file.create_virtual_dataset("E", layout)
    operators = {"sparse.mtx": "large.mtx"} | {
        name: name for name in ("huge.npy.gz", "endless.txt.gz")
    }
    cases = [(name, operators.get(name, "A.mtx"), name) for name in MESSAGES]
    done = run(python_command("-c", MEASURED, json.dumps(cases)), cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "found.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", MESSAGES)
def test_refused_within_two_seconds_and_500_mib(found, name):
    if name == "sparse.mtx" and os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > 1e11:
        pytest.skip("this machine has the memory for it")
    status, said, seconds, mebibytes = found[name]
    assert status == 2
    assert MESSAGES[name] in said
    assert seconds < 2
    assert mebibytes < 500


def test_sigterm_ends_a_read(tmp_path):
    (tmp_path / "A.txt").write_text("-1\n")
    sabotage = ROOT / "tests/cli/sabotage.py", "pdse.io.formats.text.table:read", 0, 1, "SIGTERM"
    flags = "solve --lyapunov --A A.txt --source A.txt --t-span 0 1 -o r.h5"
    done = run(python_command(*sabotage, *flags.split()), cwd=tmp_path)
    assert done.returncode == -signal.SIGTERM
    assert not (tmp_path / "r.h5").exists()
