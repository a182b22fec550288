#!/usr/bin/env bash
# sbatch -n 256 jobs/approx.sbatch MATRIX [OPTIONS]: a sparse approximation, into approx-JOB.petsc.
# The function is the inverse unless -f names another.
#SBATCH --job-name=mpiprobe-approx
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
set -euo pipefail
# SLURM runs a copy of this script, but remembers where the original is.
script=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p' | head -1)
source "$(dirname "$script")/site.sh"

launch "$SLURM_NTASKS" approx -f inv -o "approx-$SLURM_JOB_ID.petsc" "$@"
