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
checkpoint=${PDSE_CHECKPOINT:-pdse-$SLURM_JOB_ID.checkpoint}  # every node must see it
most_requeues=${PDSE_MOST_REQUEUES:-20}
# ---- Nothing below needs editing ----

set -uo pipefail
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
[ $# -gt 0 ] || set -- example

# A signal would kill ranks that are still starting, and SIGTERM makes mpiexec kill them at once.
# So signals are only noted here, and pdse is told through a file.
export PDSE_STOP_FILE=$checkpoint.stop
rm -f "$PDSE_STOP_FILE"
trap 'touch "$PDSE_STOP_FILE"' USR1 TERM

python -c 'import pdse, petsc4py' 2>/dev/null || # then use the checkout's environment
  launcher="$(dirname "$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %o)")/../scripts/run $launcher"
$launcher python -m pdse "$1" --checkpoint "$checkpoint" --resume "${@:2}" &
launched=$!
while kill -0 "$launched" 2>/dev/null; do wait "$launched"; done
wait "$launched"
status=$?
rm -f "$PDSE_STOP_FILE"

if [ "$status" = 0 ] && [ -z "${PDSE_CHECKPOINT:-}" ]; then
  rm -rf "$checkpoint"
elif [ "$status" = 4 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ] &&
  [ "$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T)" = RUNNING ]; then # not cancelled
  echo "requeueing job $SLURM_JOB_ID" >&2
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
