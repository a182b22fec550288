# All that differs from one cluster to another. Every job script reads this file.

# Load the MPI and PETSc that mpiprobe was set up with, for example:
#   module load openmpi petsc slepc

# How ranks are started: "srun" with a plugin that your MPI supports (see srun --mpi=list), or "mpirun".
: "${MPIPROBE_LAUNCHER:=srun --mpi=pmix}"

# Where the command is, unless it is on the path already.
PATH=${MPIPROBE_VENV:-$(dirname "${BASH_SOURCE[0]}")/../.venv}/bin:$PATH

# sbatch takes the account and the partition from these. Set them, and run `source jobs/site.sh` before
# you submit; or give sbatch -A and -p.
#   export SBATCH_ACCOUNT=my-project SBATCH_PARTITION=compute

# launch RANKS ARGUMENTS...: run mpiprobe, or the MPIPROBE_PROGRAM that a script names, on so many of the job's tasks.
launch() {
    local ranks=$1 launcher
    shift
    read -ra launcher <<<"$MPIPROBE_LAUNCHER"
    if [[ ${launcher[0]} == *srun ]]; then
        # If a task is killed, --wait ends the others.
        launcher+=(--wait 60 --nodes "$((ranks < SLURM_JOB_NUM_NODES ? ranks : SLURM_JOB_NUM_NODES))")
    fi
    "${launcher[@]}" -n "$ranks" "${MPIPROBE_PROGRAM:-mpiprobe}" "$@" </dev/null
}
