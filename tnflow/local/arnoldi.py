"""The Arnoldi iteration, on which every Krylov solver here is built."""

import math
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import ROUNDING
from tnflow.blocks.krylov import orthogonalise
from tnflow.errors import ConvergenceError
from tnflow.local.maps import MatVec

# The coefficients of a Hermitian matrix miss symmetry by this fraction, from rounding errors.
# Up to 130 roundings have been seen, depending on the BLAS.
_ASYMMETRY = 300 * ROUNDING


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
    """

    def __init__(self, basis: Basis, duration: float = math.inf) -> None:
        self._matrix, self._rows = matrix, rows = basis
        self._duration = duration
        self.projected = np.zeros((len(rows), len(rows)), matrix.dtype)
        self.count, self.is_hermitian = 0, True
        self.scale = self._asymmetry = 0.0

    def extend(self, product: MatVec, error: float = 0.0) -> float:
        """Add a vector and return its subdiagonal entry, or 0 if the subspace is invariant.

        The `product` may have an absolute `error` beyond that of double precision.
        """
        self.count = count = self.count + 1
        product(self._rows[count - 1], self._rows[count])
        beta, self.scale, asymmetry = orthogonalise(
            self._matrix, self.projected, count, self.is_hermitian, self._duration, self.scale
        )
        if not beta < math.inf:
            raise ConvergenceError("a product with the operator overflowed; rescale it")
        if asymmetry - error > self._asymmetry:
            self._asymmetry = asymmetry - error
        # The verdict is renewed, since the first coefficients of a smooth vector are small and yet
        # have the rounding errors of the whole matrix.
        self.is_hermitian = self._asymmetry <= _ASYMMETRY * self.scale
        return beta
