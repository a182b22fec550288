"""What takes the place of a Vec or a Mat where PETSc is not installed.

It has only the methods that this package calls, under PETSc's names, so that the command and a result's
`to_numpy` and `to_scipy` work alike with and without PETSc.
"""

from types import SimpleNamespace
from typing import Any, NoReturn

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.parallel.rows import Rows


def lacking(what: str, instead: str = "") -> str:
    """Return the one line for a user who asks for `what`, and may do something else `instead`."""
    return (
        f"{what} needs PETSc and SLEPc, which are not installed; {instead}{', or ' * bool(instead)}install "
        "petsc4py and slepc4py from conda-forge or by another way of docs/install.md"
    )


class _NoSuchMember(InputError, AttributeError):
    """`hasattr` passes over this, and a user gets its advice."""


class _Held:
    handle = True

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    def getComm(self) -> Any:
        return SimpleNamespace(size=self._comm.size, tompi4py=lambda: self._comm)

    def destroy(self) -> None:
        vars(self).clear()
        self.handle = False

    def __getattr__(self, name: str) -> NoReturn:
        raise _NoSuchMember(lacking(f"the member {name}", "use the result's to_numpy() or to_scipy()"))


class HeldVector(_Held):
    """This rank's `array` of a vector with `length` entries."""

    def __init__(self, comm: Comm, array: Array, length: int) -> None:
        super().__init__(comm)
        self.array, self._length = array, length

    def getSize(self) -> int:
        return self._length

    def getArray(self, readonly: bool = False) -> Array:
        return self.array


class HeldMatrix(_Held):
    """This rank's rows of a matrix."""

    def __init__(self, comm: Comm, rows: Rows) -> None:
        super().__init__(comm)
        self._csr, self._shape = rows.csr, (rows.n, rows.csr.shape[1])
        self._attributes: dict[str, Any] = {}

    def getSize(self) -> tuple[int, int]:
        return self._shape

    def getValuesCSR(self) -> tuple[Array, Array, Array]:
        return self._csr.indptr.copy(), self._csr.indices.copy(), self._csr.data.copy()

    def getInfo(self, scope: int) -> dict[str, int]:
        return {"nz_used": self._csr.nnz}

    def getType(self) -> str:
        return "mpiaij"

    def isAssembled(self) -> bool:
        return True

    def getAttr(self, name: str) -> Any:
        return self._attributes.get(name)

    def setAttr(self, name: str, value: Any) -> None:
        self._attributes[name] = value
