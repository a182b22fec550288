#!/usr/bin/env bash
# sbatch -n 64 jobs/fit.sbatch DATA.npz [OPTIONS]: the fit of docs/examples/matern.py, into fit-JOB.npz.
# For a model of your own, name its script in the last line.
#SBATCH --job-name=mpiprobe-fit
#SBATCH --mincpus=2
#SBATCH --time=04:00:00
set -euo pipefail
# SLURM runs a copy of this script. It remembers the original's path, which --chdir leaves pointing astray.
script=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p' | sed -n 1p)
[[ $script == /* && -e $script ]] || script=$SLURM_SUBMIT_DIR/${script#"$PWD"/}
# Without -n, SLURM gives only the tasks of each node, as in "4(x3),2".
: "${SLURM_NTASKS:=$(($(sed 's/(x/*/g; s/)//g; s/,/+/g' <<<"$SLURM_TASKS_PER_NODE")))}"
source "$(dirname "$script")/site.sh"

export OMP_NUM_THREADS=1
MPIPROBE_PROGRAM=python
launch "$SLURM_NTASKS" -m mpi4py "$(dirname "$script")/../docs/examples/matern.py" --output "fit-$SLURM_JOB_ID.npz" "$@"
