"""The preconditioned matrix B = G A Gᵀ, with a coarse level that takes out its lowest modes.

For any orthonormal W, let U = BW and E = WᵀU. The matrix

    B' = B − U E⁻¹ Uᵀ + W Wᵀ

is the identity on W, and elsewhere the Schur complement of E in B. So log det B = log det E + log det B'
whatever W is, and B' is well conditioned if W is near the lowest eigenvectors of B.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.derivative import Images, Pair
from mpiprobe.factors.incomplete.factor import IncompleteFactor
from mpiprobe.kernels import blocks
from mpiprobe.parallel.collective import all_sum

Multiply = Callable[[Array, Array | None], Array]  # as IncompleteFactor.multiply


class Deflated:
    """B' on blocks of `dtype`. `multiply` stands for A if that is not the factored matrix.

    Calls are collective.

    `modes` is W, or None. `matvecs` counts the products with A.
    """

    def __init__(self, factor: IncompleteFactor, dtype: Any, multiply: Multiply | None = None) -> None:
        self.factor, self.dtype, self.comm, self.matvecs = factor, np.dtype(dtype), factor.comm, 0
        self.multiply = multiply or factor.multiply
        self.modes: Array | None = None
        self.images = self.mode_values = self.mode_squares = np.empty(0)
        self._count, self._bits = factor.order.count, factor.bits
        self._scratch: list[Array] = []

    @property
    def width(self) -> int:
        """The lanes of a full block, which fill two cache lines."""
        return 128 // self.dtype.itemsize

    def scratch(self, number: int, width: int) -> Array:
        """Return a block that the next user of `number` overwrites. Fresh pages cost as much as a solve."""
        self._scratch += [np.empty(0, self.dtype)] * (number + 1 - len(self._scratch))
        if len(self._scratch[number]) < self.factor.size * width:
            # Room for a full block costs nothing until it is used, and spares fresh pages then.
            self._scratch[number] = self.factor.block(max(width, self.width), self.dtype).reshape(-1)
        return self._scratch[number][: self.factor.size * width].reshape(-1, width)

    def release(self, kept: int = 0) -> None:
        del self._scratch[kept:]

    def signs(self, x: Array, key: int) -> None:
        blocks.signs(x, self.factor.order.slot_ids, key, self._bits)

    def combine(self, y: Array, terms: list[Array], weights: list[Any]) -> Array:
        """y ← Σ weights[k]·terms[k], where a weight may differ by lane. Returns yᵀy for each lane."""
        lanes = [np.broadcast_to(weight, y.shape[1]) for weight in weights]
        return all_sum(self.comm, blocks.combine(y, terms, lanes, self._count, self._bits))

    def inner(self, basis: Array, x: Array) -> Array:
        return all_sum(self.comm, blocks.inner(basis, x, self._count, self._bits))

    def expand(self, y: Array, x: Array | None, basis: Array, weights: Array) -> None:
        """y ← x + basis·weights."""
        blocks.expand(y, x, basis, weights, self._count, self._bits)

    def deflate(self, modes: Array | None) -> None:
        """Take these `modes` out of the present B.

        `mode_values` get the eigenvalues of E, which may be negative.

        `mode_squares` get ‖Gᵀw‖² for the Ritz vector w of each.
        """
        self.modes, self.mode_values, self.mode_squares = modes, np.empty(0), np.empty(0)
        if modes is None:
            return
        if self.images.shape != modes.shape:
            self.images = self.factor.block(modes.shape[1], self.dtype)
        solved = self.scratch(0, modes.shape[1])
        self.factor.backward(modes, solved)
        self.multiply(solved, self.images)
        self.matvecs += modes.shape[1]
        projected = np.nan_to_num(self.inner(solved, self.images))
        self.factor.forward(self.images)
        self.mode_values, self._rotation = self.comm.bcast(np.linalg.eigh((projected + projected.T) / 2))
        self.mode_squares = np.einsum("ij,ij->j", self._rotation, self.inner(solved, solved) @ self._rotation)

    def in_double(self) -> "Deflated":
        """Return the same matrix for blocks of doubles."""
        double = Deflated(self.factor, np.float64, self.multiply)
        if self.modes is not None:
            modes = self.factor.block(self.modes.shape[1])
            modes[:] = self.modes
            double.deflate(modes)
        return double

    def power(self, exponent: float) -> Array:
        """Return a power of E. Not collective."""
        return self._rotation * self.mode_values**exponent @ self._rotation.T

    def apply(self, x: Array, images: Images, whole: Array | None, with_product: bool = False) -> Array:
        """Return xᵀB'x for each lane, and make whole ← B'x, which may be `images.product`.

        `images` become those of x − W E⁻¹Uᵀx, in which B' has the forms and the derivative of B. Without
        `whole` or `with_product`, only their `solved` is made.
        """
        solved, product = images
        along = np.zeros((0, x.shape[1]))
        if self.modes is not None:
            along = self.inner(self.modes, x)
            self.expand(solved, x, self.modes, -self.power(-1) @ self.inner(self.images, x))
        self.factor.backward(x if self.modes is None else solved, solved)
        with_product |= whole is not None
        forms = all_sum(self.comm, self.multiply(solved, product if with_product else None))
        self.matvecs += x.shape[1]
        if with_product:
            self.factor.forward(product)
        if whole is not None:
            if self.modes is not None:
                self.expand(whole, product, self.modes, along)
            elif whole is not product:
                np.copyto(whole, product)
        return forms + np.sum(along**2, axis=0)

    def mode_pair(self) -> Pair:
        """Return the pair (W E⁻¹, W), whose forms add up to the derivative of log det E."""
        assert self.modes is not None
        scaled, scaled_images, solved = (self.scratch(k, self.modes.shape[1]) for k in range(3))
        self.expand(scaled_images, None, self.images, self.power(-1))
        self.expand(scaled, None, self.modes, self.power(-1))
        for source, target in ((scaled, scaled), (self.modes, solved)):
            self.factor.backward(source, target)
            self.factor.share(target)
        return Images(scaled, scaled_images), Images(solved, self.images)

    def lift(self, x: Array) -> None:
        """x ← Hx, where H B'⁻¹ Hᵀ = A⁻¹."""
        if self.modes is not None:
            weights: Array = self.power(-0.5) @ self.inner(self.modes, x) - self.power(-1) @ self.inner(
                self.images, x
            )
            self.expand(x, x, self.modes, weights)
        self.factor.backward(x, x)

    def precondition(self, x: Array) -> None:
        """x ← H Hᵀx, which is near A⁻¹x."""
        self.factor.forward(x)
        if self.modes is not None:
            coarse = self.power(-1) @ self.inner(self.modes, x)
            self.expand(x, x, self.images, -coarse)
            self.expand(x, x, self.modes, coarse - self.power(-1) @ self.inner(self.images, x))
        self.factor.backward(x, x)
