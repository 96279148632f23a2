"""The Arnoldi iteration, on which every Krylov solver here is built."""

import math
from typing import NamedTuple

import numpy as np

from tnflow.arrays.tables import NO_REALS
from tnflow.blocks.krylov import iterate
from tnflow.errors import ConvergenceError
from tnflow.local.maps import MatVec, Tabulated

_NO_TABLE = np.zeros(0, np.int64)


class Basis(NamedTuple):
    """Room for vectors, as a matrix and one by one, since on small ones even taking a row shows."""

    matrix: np.ndarray
    rows: list[np.ndarray]

    @classmethod
    def starting_with(cls, unit: np.ndarray, products: int) -> "Basis":
        """Return room for a `unit` vector, which is filled in, and for so many products."""
        matrix = np.empty((products + 1, len(unit)), unit.dtype)
        matrix[0] = unit
        return cls(matrix, list(matrix))


class Arnoldi:
    """Extends the first vector of `basis`, a unit vector, to an orthonormal Krylov basis.

    If it serves an exponential over a short `duration`, it begins as the Lanczos iteration.
    Whatever is subtracted is also recorded, so the Arnoldi relation holds for any matrix.

    Attributes
    ----------
    count : int
        The number of products so far.
    projected : ndarray
        The Hessenberg matrix, of which `count` columns are filled.
    scale : float
        The largest of its diagonal and subdiagonal entries.
    is_hermitian : bool
        Whether it is real, symmetric and tridiagonal, but for rounding errors.
    weight, remainder : float
        A bound on the part that the newest vector has in that exponential, and its likely error.
    """

    def __init__(self, basis: Basis, duration: float = math.inf) -> None:
        self._matrix, self._rows = matrix, rows = basis
        self._duration = duration
        self.projected = np.zeros((len(rows), len(rows)), matrix.dtype)
        self.count, self.is_hermitian = 0, True
        self.scale = self._asymmetry = 0.0
        self.weight = self.remainder = 1.0

    def extend(self, product: MatVec, error: float = 0.0, most: int = 0, tol: float = 0.0) -> float:
        """Add a vector and return its subdiagonal entry, or 0 if the subspace is invariant.

        The `product` may have an absolute `error` beyond that of double precision. If it is a mere
        table, more follow, until there are the `most` products or the `remainder` is within `tol`.
        """
        rows, count = self._rows, self.count
        arguments = product.arguments if isinstance(product, Tabulated) else None
        if arguments is None or product.size != len(rows[0]):
            product(rows[count], rows[count + 1])
            arguments = _NO_TABLE, rows[0], rows[0], rows[0], NO_REALS
        state = count, self.scale, self._asymmetry, self.weight
        (
            self.count,
            self.scale,
            self._asymmetry,
            self.weight,
            beta,
            self.remainder,
            self.is_hermitian,
        ) = iterate(
            self._matrix, self.projected, *state, self._duration, tol, error, most, *arguments
        )
        if not beta < math.inf:
            raise ConvergenceError("a product with the operator overflowed; rescale it")
        return beta
