"""How often the 95% error bar covers the truth, which dense eigenvalues give."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

import mpiprobe as mp
from benchmarks.families import FAMILIES


def runs(n: int, tolerances: Sequence[float]) -> Iterator[dict[str, Any]]:
    """One seeded run for each family, function and tolerance."""
    for number, (family, make) in enumerate(FAMILIES.items()):
        matrix = make(n, np.random.default_rng(number))
        eigenvalues = np.linalg.eigvalsh(matrix.toarray())
        if family == "power-law graph":  # the Estrada index
            exponent = sp.diags(matrix.diagonal()) - matrix
        else:
            exponent = -matrix / np.median(matrix.diagonal()) * 4
        cases = {
            "log": (matrix, np.log(eigenvalues).sum()),
            "inv": (matrix, (1 / eigenvalues).sum()),
            "exp": (exponent, np.exp(np.linalg.eigvalsh(exponent.toarray())).sum()),
        }
        for f, (operand, truth) in cases.items():
            for seed, rtol in enumerate(tolerances):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", mp.AccuracyWarning)
                    result = mp.trace(operand, f, rtol=rtol, seed=1000 * number + seed)
                miss, sampled = abs(result.value - truth), result.colors < result.n
                yield {"family": family, "f": f, "bar": result.error, "miss": float(miss), "sampled": sampled}
