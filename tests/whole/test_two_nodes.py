"""Runs across two emulated hosts, which share nothing but some folders."""

import json
import sys

import pytest

from helpers import ROOT, TIME_OUT, needs_root_and, run, run_pdse, the_error

pytestmark = [pytest.mark.slow, needs_root_and("ip", "unshare", "prterun")]


def on_two_nodes(*arguments):
    """Two ranks on each. $TMPDIR in an argument is a folder that each host has for itself."""
    rank = ["bash", "-c", 'exec "${@/\\$TMPDIR/$TMPDIR}"', "-", sys.executable, "-m", "pdse"]
    command = [ROOT / "scripts/two-nodes", 2, *rank, *arguments]
    return run(command, env={"MPIEXEC_TIMEOUT": str(TIME_OUT)})


def test_the_rail_is_stopped_on_two_nodes_and_resumed_on_one(data, tmp_path):
    rail = data / "rail/rail_1357.mat"
    arguments = [
        *(
            "solve",
            "--lyapunov",
            "--A",
            f"{rail}:A",
            "--mass",
            f"{rail}:E",
            "--source",
            f"{rail}:B",
        ),
        *("--t-span", 0, 4500, "--checkpoint", tmp_path / "c", "--resume", "--json"),
    ]
    for _ in range(2):  # the second reads what the first has written
        stopped = on_two_nodes(*arguments, "--time-limit", 0)
        assert stopped.returncode == 4, stopped.stderr
    assert "4 ranks" in stopped.stderr
    done = run_pdse(*arguments, ranks=2)
    assert "after step 2" in done.stderr
    assert json.loads(done.stdout)["norm"] == pytest.approx([3.6040543546e-4], rel=1e-7)


def test_a_folder_that_each_node_has_for_itself_is_refused_at_the_start():
    done = on_two_nodes("example", "--checkpoint", "$TMPDIR")
    assert "do not all see the same folder" in the_error(done, 2)
    assert "step" not in done.stderr
