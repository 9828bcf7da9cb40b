#!/usr/bin/env bash
# A strong- and a weak-scaling study of Example 1, on 1, 2, 4, ... of the job's ranks:
#
#   sbatch -n 64 slurm/scaling.sbatch [GRID [WEAK_GRID [FLAGS FOR pdse example]]]
#   python slurm/scaling_report.py scaling-JOB.jsonl scaling.png
#
# The strong study keeps GRID points in each direction. The weak one starts from WEAK_GRID, and
# keeps the rows of each rank constant.

# ---- Edit these lines for your site ----
#SBATCH --job-name=pdse-scaling
#SBATCH --time=02:00:00
# module load petsc slepc                             # or: source /path/to/venv/bin/activate
launcher=${PDSE_LAUNCHER:-srun --mpi=pmix}            # or: mpiexec
dimension=${PDSE_DIMENSION:-2}
# ---- Nothing below needs editing ----

set -euo pipefail
export OMP_NUM_THREADS=1 PDSE_ON_EVERY_TASK=1
# From Slurm 22.05 to 23.02, srun does not inherit --cpus-per-task.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
# One task of a job array has the ID of the whole array.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
strong=${1:-1000} weak=${2:-300} results=scaling-$job.jsonl
# With -N alone there is no SLURM_NTASKS. In the other list, "4(x2),3" stands for 4 + 4 + 3.
tasks=${SLURM_NTASKS:-$(($(tr 'x,' '*+' <<<"${SLURM_TASKS_PER_NODE//[()]/}")))}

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

measure() { # study, ranks, grid, flags
  "${launch[@]}" -n "$2" python -m pdse example --grid "$3" --dim "$dimension" --quiet --json "${@:4}" |
    sed "s/^{/{\"study\": \"$1\", /" >>"$results"
}

for ((ranks = 1; ; ranks = 2 * ranks > tasks ? tasks : 2 * ranks)); do
  measure strong "$ranks" "$strong" "${@:3}"
  measure weak "$ranks" "$(awk "BEGIN { printf \"%.0f\", $weak * $ranks ^ (1 / $dimension) }")" "${@:3}"
  [ "$ranks" -lt "$tasks" ] || break
done
echo "wrote $results"
