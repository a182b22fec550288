#!/usr/bin/env bash
# sbatch -n 256 jobs/logdet.sbatch MATRIX [OPTIONS]: a log-determinant, into logdet-JOB.json.
#SBATCH --job-name=mpiprobe-logdet
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
set -euo pipefail
# SLURM runs a copy of this script, but remembers where the original is.
script=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p' | head -1)
source "$(dirname "$script")/site.sh"

launch "$SLURM_NTASKS" logdet -o "logdet-$SLURM_JOB_ID.json" "$@"
