"""Names for the types of other libraries, several of which ship no annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Comm: TypeAlias = Any  # mpi4py.MPI.Intracomm
Csr: TypeAlias = Any  # scipy.sparse.csr_matrix
Mat: TypeAlias = Any  # petsc4py.PETSc.Mat
Vec: TypeAlias = Any  # petsc4py.PETSc.Vec
