"""The shipped batch scripts, under a real one-node Slurm."""

import re
import shutil

import numpy as np
import pytest

import pdse
import reference
from helpers import ROOT, needs_root_and, python_command, run

pytestmark = [
    pytest.mark.slow,
    needs_root_and("slurmd", "slurmctld", "sbatch", "munged", "ip", "unshare"),
]

# sbatch --wait looks too rarely.
SUBMIT = """
submit() {
  job=$(sbatch --parsable "$@")
  while [ -n "$(squeue -h -j "$job")" ]; do sleep 0.2; done
  return "$(scontrol show job "$job" | sed -n 's/.* ExitCode=\\([0-9]*\\).*/\\1/p')"
}
"""
ARRAY = """
job=$(sbatch --parsable --array 1-3 -n 2 "$1/solve.sbatch" example --grid 150 20 --output r.h5)
count() { squeue -h -r -j "$job" -t "$1" | wc -l; }
until [ "$(squeue -h -s -o %i | grep -vc batch)" = 3 ]; do sleep 0.1; done
scancel --batch --signal=USR1 "$job"
until [ "$(count PENDING)" = 3 ]; do sleep 0.2; done
sleep 4 # a restart that is forced at once can be lost
scontrol update JobId="$job" StartTime=now
while [ -n "$(squeue -h)" ]; do sleep 0.2; done
"""


def under_slurm(script, folder, launcher="srun --mpi=pmix", checkout=ROOT):
    # A batch script that goes wrong must leave no process behind.
    confined = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "timeout", 170]
    command = [*confined, ROOT / "scripts/with-slurm", "bash", "-ec", SUBMIT + script]
    env = {"PDSE_LAUNCHER": launcher, "MPIEXEC_TIMEOUT": "120"}
    done = run([*command, "-", checkout / "slurm"], cwd=folder, env=env, timeout=180)
    log = "".join(path.read_text() for path in folder.glob("slurm-*.out"))
    assert done.returncode == 0, done.stderr + log
    return log


def assert_right(path, *grids):
    *exact, _ = reference.baseline(*reference.example1(*grids), t=2)
    assert reference.distance(*pdse.load(path)[-1].factors(), *exact) < 1e-7


@pytest.mark.parametrize("launcher", ["srun --mpi=pmix", "mpiexec"])
def test_a_plain_job(launcher, tmp_path):
    script = 'submit -n 4 "$1/solve.sbatch" example --grid 20 -o r.h5 -- -pdse_a_pc_type lu'
    assert "4 ranks" in under_slurm(script, tmp_path, launcher)
    assert_right(tmp_path / "r.h5", 20)
    assert not list(tmp_path.glob("*.checkpoint*"))


def test_every_task_of_a_signalled_array_requeues_itself_and_finishes(tmp_path):
    under_slurm(ARRAY, tmp_path)
    logs = [path.read_text() for path in tmp_path.glob("slurm-*.out")]
    assert len(logs) == 3
    for log in logs:
        events = re.findall("stopped after step|requeueing|resumed from|^converged", log, re.M)
        assert events == ["stopped after step", "requeueing", "resumed from", "converged"]
    assert_right(tmp_path / "r.h5", 150, 20)
    assert not list(tmp_path.glob("pdse-*"))


def test_a_launcher_that_does_not_match_is_refused(tmp_path):
    script = 'submit -n 2 "$1/solve.sbatch" || [ $? = 2 ]'
    assert "separate one-rank copy" in under_slurm(script, tmp_path, "srun --mpi=none")


def test_the_scaling_study(tmp_path):
    under_slurm('submit -n 2 "$1/scaling.sbatch" 20 10', tmp_path)
    (results,) = tmp_path.glob("scaling-*.jsonl")
    done = run(python_command(ROOT / "slurm/scaling_report.py", results, tmp_path / "s.png"))
    rows = np.array([line.split(" | ")[1:3] for line in done.stdout.splitlines()[2:]])
    assert rows.tolist() == [["1", "400"], ["2", "400"], ["1", "100"], ["2", "196"]]
    assert (tmp_path / "s.png").stat().st_size > 10_000


def test_jobs_find_a_checkout_whose_path_has_a_space(tmp_path):
    checkout = tmp_path / "my pdse"
    for name in ("pdse", "scripts", "slurm"):
        shutil.copytree(ROOT / name, checkout / name)
    shutil.copy(ROOT / "environment.yml", checkout)
    (tmp_path / "out $HOME").mkdir()
    (tmp_path / "site").mkdir()
    (tmp_path / "site/numpy.py").write_text("raise ImportError('the site has its own')")
    script = """
    export PATH=${PATH//"$PDSE_ENV/bin:"/} PYTHONPATH=$PWD/site
    submit -n 2 "$1/solve.sbatch" --grid 10 --output 'out $HOME/x y.h5'
    cd "$1"
    submit -N 1 --chdir "$OLDPWD" scaling.sbatch 10 10 --output 'out $HOME/z.h5'
    """
    under_slurm(script, tmp_path, checkout=checkout)
    assert_right(tmp_path / "out $HOME/x y.h5", 10)
    assert_right(tmp_path / "out $HOME/z.h5", 10)


def test_a_serial_run_on_the_first_task_of_a_step(tmp_path):
    task = '[ "$SLURM_PROCID" != 0 ] || python -m pdse example --grid 10 -o r.h5'
    under_slurm(f"srun --mpi=none -n 4 bash -c '{task}'", tmp_path)
    assert_right(tmp_path / "r.h5", 10)
