# Sourced by the other scripts: set up if needed, and put the environment on the path.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup"
export PATH=${MPIPROBE_VENV:-$root/.venv}/bin:$PATH

# Open MPI otherwise refuses root, as in a container, and more ranks than cores, and it adds
# a paragraph of its own to every nonzero exit status. Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_orte_execute_quiet=1
