"""The parameters that the public functions share: their types, and their entries in the docstrings."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from mpiprobe.options import MethodName

F = str | Callable[[Any], Any]
Engine = Literal["mfn", "block"] | None
Pair = tuple[float, float] | None
Grid = Sequence[int] | None

DESCRIPTIONS = """\
A : matrix
    A square SciPy sparse matrix or NumPy array, or a PETSc Mat on any communicator. It is not changed.
f : str or callable
    One of "log", "inv", "exp", "sqrt", "invsqrt", "sign", "entropy" (−x·log x), "exp:t=T", "power:p=P"
    and "resolvent:z=Z"; or a Python function that takes numbers or arrays.
distance : int, optional
    Run the paper's method with a coloring of this distance, in place of aiming at an accuracy.
rtol : float, optional
    The relative accuracy wanted. It is 1e-4 if no accuracy and no distance is given.
atol : float, optional
    The absolute accuracy wanted. With `rtol` too, it is enough to meet either.
entry_rtol : float, optional
    At least 95% of the entries must be within this share of their own value; 0.05 means 5%.
method : {"auto", "probing", "direct"}, default "auto"
    "direct" factors the matrix, and "auto" does so if that is forecast to be faster and fits in memory.
    A distance, or an option that only probing has, means probing.
preconditioner : {"auto", "none", "diagonal", "fsai", "cholesky"}, default "auto"
    What makes an ill-conditioned matrix easier to probe, for the logarithm and the inverse. "cholesky" is
    an incomplete factor, and "auto" takes one that pays.
nullspace : "constant", array, list of Vecs, or file, optional
    Leave out the zero eigenvalues of a singular matrix, so that the inverse is the pseudo-inverse. Give
    "constant" for a graph Laplacian, or else vectors that span the null space. See docs/singular.md.
constraints : matrix or file, optional
    A dense or sparse k × n matrix C, for the Gaussian given Cx = 0. With an orthonormal basis N of those x,
    the log-determinant is that of NᵀAN, and N(NᵀAN)⁻¹Nᵀ takes the place of the inverse.
near : matrix, optional
    A may also be a real symmetric operator: a SciPy LinearOperator, or a PETSc shell Mat. Then this is a
    sparse matrix close to it, whose graph is colored and whose factor preconditions.
steps : int, optional
    At a fixed distance, the Krylov steps for each vector. By default this is the distance plus one.
signs : bool, default False
    At a fixed distance, give the entries of the probing vectors random signs.
engine : {"mfn", "block"}, optional
    How f(A)·v is computed: by SLEPc's MFN, one vector at a time, or for a block of vectors at once.
    The default is "mfn" at a fixed distance, and otherwise "block" where that applies.
coloring : str, Coloring, array or file, default "auto"
    The name of a way to color, from docs/method.md. Except in `plan`, it may also be the colors of all
    the rows, or a result of `color`, which sets the distance unless an accuracy is given.
grid : sequence of int, optional
    The shape of the lattice that the rows lie on, first coordinate fastest. It is seldom needed.
group_size : int, optional
    How many ranks share one copy of the matrix. By default these are the fewest that it fits on.
seed : int, default 0
    It decides the random signs.
shift : number, default 0
    Use A + shift·I in place of A.
spectrum : (float, float), optional
    An interval that holds all the eigenvalues of a Hermitian matrix, after any shift.
decay : (C, q) or "fit", optional
    At a fixed distance, estimate the error from |f(A)ᵢⱼ| ≤ C·q^d, where rows i and j are d edges apart.
max_time : float, optional
    Stop after this many seconds, with the best result so far.
checkpoint : str or path, optional
    A folder in which the run saves its state, and from which the same call resumes.
checkpoint_interval : float, default 300
    The seconds between two saves.
progress : callable, optional
    It is called as progress(what, done, total) while the run goes on.
ranks : int, optional
    Run on this many new processes of this machine, from a plain script or a notebook. They take about a
    second to start, and end with the call.
"""


def method_for(name: MethodName, signs: bool) -> MethodName:
    """Only probing has signs."""
    return "probing" if signs and name == "auto" else name
