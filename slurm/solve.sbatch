#!/usr/bin/env bash
# Run pdse as a batch job that outlives time limits and preemption:
#
#   sbatch -n 64 slurm/solve.sbatch solve problem.toml
#
# When signalled, or near the job's end, pdse writes a checkpoint and exits 4. The job then
# requeues itself, and goes on from the checkpoint.

# ---- Edit these lines for your site ----
#SBATCH --job-name=pdse
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# module load petsc slepc                             # or: source /path/to/venv/bin/activate
launcher=${PDSE_LAUNCHER:-srun --mpi=pmix}            # or: mpiexec
checkpoint=${PDSE_CHECKPOINT:-}                       # to keep; every node must see it
most_requeues=${PDSE_MOST_REQUEUES:-20}
# ---- Nothing below needs editing ----

set -uo pipefail
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1} PDSE_ON_EVERY_TASK=1
# From Slurm 22.05 to 23.02, srun does not inherit --cpus-per-task.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
# One task of a job array has the ID of the whole array.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
temporary=pdse-$job.checkpoint
checkpoint=${checkpoint:-$temporary}
[[ $# -gt 0 && $1 != -* ]] || set -- example "$@"

# A signal would kill ranks that are still starting, and SIGTERM makes mpiexec kill them at once.
# So signals are only noted here, and pdse is told through a file.
export PDSE_STOP_FILE=$PWD/pdse-$job.stop
[ -w . ] || PDSE_STOP_FILE=${TMPDIR:-/tmp}/pdse-$job.stop
rm -f "$PDSE_STOP_FILE"
trap 'touch "$PDSE_STOP_FILE"' USR1 TERM

read -ra launch <<<"$launcher"
# Slurm runs a copy of this script. It knows the original's path, with the arguments appended to it
# before version 23.02.
if ! python -c 'import pdse.cli, petsc4py' 2>/dev/null; then
  script=$(squeue --noheader --jobs "$job" --format %o)
  [[ $script = /* ]] || script=$SLURM_SUBMIT_DIR/$script
  while [[ ! -f $script && $script = *" "* ]]; do script=${script% *}; done
  run=${PDSE_CHECKOUT:-$(dirname "$(realpath "$script")")/..}/scripts/run
  [ -f "$run" ] || { echo "error: python lacks pdse: load its modules, or set PDSE_CHECKOUT" >&2; exit 2; }
  launch=("$run" "${launch[@]}")
fi
"${launch[@]}" python -m pdse "$1" --checkpoint "$checkpoint" --resume "${@:2}" &
launched=$!
while kill -0 "$launched" 2>/dev/null; do wait "$launched"; done
wait "$launched"
status=$?
rm -f "$PDSE_STOP_FILE"

if [ "$status" = 0 ] && [ "$checkpoint" = "$temporary" ] && [ -z "${PDSE_CHECKPOINT:-}" ]; then
  rm -f "$temporary"/state.npz "$temporary"/????????-*-*.columns
  rmdir "$temporary" 2>/dev/null
elif [ "$status" = 4 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ] &&
  [ "$(squeue --noheader --jobs "$job" --format %T)" = RUNNING ]; then # not cancelled
  echo "requeueing job $job" >&2
  scontrol requeue "$job"
fi
exit "$status"
