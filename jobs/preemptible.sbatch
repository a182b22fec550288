#!/usr/bin/env bash
# sbatch -n 256 jobs/preemptible.sbatch MATRIX [OPTIONS]: a log-determinant, into logdet-JOB.json.
# Five minutes before its time limit it saves its state and requeues itself. When it is preempted, it
# saves its state, and SLURM requeues it. A cancelled job stays cancelled.
#SBATCH --job-name=mpiprobe-preemptible
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append
set -euo pipefail
# SLURM runs a copy of this script, but remembers where the original is.
script=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p' | head -1)
source "$(dirname "$script")/site.sh"

checkpoint=checkpoint-$SLURM_JOB_ID

# Launchers differ in which signals they pass on, so the ranks are told through a file.
stop=$checkpoint/stop
mkdir -p "$checkpoint"
rm -f "$stop"
warned=no
trap 'warned=yes; touch "$stop"' USR1
trap 'touch "$stop"' TERM

launch "$SLURM_NTASKS" logdet --checkpoint "$checkpoint" -o "logdet-$SLURM_JOB_ID.json" "$@" &
run=$!
# A trap interrupts `wait`; once the run has ended, `wait` gives its status.
while kill -0 "$run" 2>/dev/null; do
    wait "$run" || true
done
status=0
wait "$run" || status=$?

if [[ $warned == yes && $status != 0 && $status != 2 && ! -e logdet-$SLURM_JOB_ID.json ]]; then
    sleep 2 # a step that is killed while it cleans up can leave a socket in the next one's way
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
