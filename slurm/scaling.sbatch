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
export OMP_NUM_THREADS=1
strong=${1:-1000} weak=${2:-300} results=scaling-$SLURM_JOB_ID.jsonl
python -c 'import pdse, petsc4py' 2>/dev/null || # then use the checkout's environment
  launcher="$(dirname "$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %o)")/../scripts/run $launcher"

measure() { # study, ranks, grid, flags
  $launcher -n "$2" python -m pdse example --grid "$3" --dim "$dimension" --quiet --json "${@:4}" |
    sed "s/^{/{\"study\": \"$1\", /" >>"$results"
}

for ((ranks = 1; ; ranks = 2 * ranks > SLURM_NTASKS ? SLURM_NTASKS : 2 * ranks)); do
  measure strong "$ranks" "$strong" "${@:3}"
  measure weak "$ranks" "$(awk "BEGIN { printf \"%.0f\", $weak * $ranks ^ (1 / $dimension) }")" "${@:3}"
  [ "$ranks" -lt "$SLURM_NTASKS" ] || break
done
echo "wrote $results"
