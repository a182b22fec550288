"""What it takes for a sparse result to reach R, when R's package reticulate runs this Python."""

import sys
from contextlib import suppress

from mpiprobe.aliases import Csr

# Reticulate 1.28 asks a SciPy matrix for its shape by a class that SciPy has since moved.
SHAPE_METHOD = """local({
  class <- "scipy.sparse._matrix.spmatrix"
  if (is.null(utils::getS3method("dim", class, optional = TRUE)))
    registerS3method("dim", class, function(x) unlist(reticulate::py_to_r(x$shape)))
  NULL
})"""


def for_r(matrix: Csr) -> Csr:
    """Return the sparse `matrix`; under R, in the format that becomes a dgCMatrix."""
    if "rpycall" not in sys.modules or not hasattr(matrix, "tocsc"):
        return matrix
    with suppress(Exception):  # the caller may have given the name r, which evaluates R code, another meaning
        sys.modules["__main__"].r[SHAPE_METHOD]
    return matrix.tocsc()
