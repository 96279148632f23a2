"""The Arnoldi iteration, on which every Krylov solver here is built."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from tnflow.arrays.scaling import EPSILON, ROUNDING, norm
from tnflow.errors import ConvergenceError
from tnflow.local.maps import MatVec

# One Gram-Schmidt sweep, or the three-term recurrence, is enough for an exponential of so many
# vectors, up to this norm of the step's matrix, and unless a new vector shrinks to this fraction.
# Beyond any of these the lost orthogonality gives wrong results.
FEW_VECTORS, _LONG_STEP, _CANCELLATION = 8, 30, 1e-4
# The coefficients of a Hermitian matrix miss symmetry by this fraction, from rounding errors.
# Up to 130 roundings have been seen, depending on the BLAS.
_ASYMMETRY = 300 * ROUNDING
LEVEL_1 = {"c": (blas.zdotc, blas.zaxpy, blas.zscal), "f": (blas.ddot, blas.daxpy, blas.dscal)}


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
        self._duration, self._level_1 = duration, LEVEL_1[matrix.dtype.kind]
        self.projected = np.zeros((len(rows), len(rows)), matrix.dtype)
        self.count, self.is_hermitian = 0, True
        self.scale = self._beta = self._asymmetry = 0.0

    def extend(self, product: MatVec, error: float = 0.0) -> float:
        """Add a vector and return its subdiagonal entry, or 0 if the subspace is invariant.

        The `product` may have an absolute `error` beyond that of double precision.
        """
        rows, projected, (dot, add, rescale) = self._rows, self.projected, self._level_1
        last, scale = self.count, self.scale
        self.count = count = last + 1
        newest, new = rows[last], rows[count]
        size = len(new)
        product(newest, new)
        # The newest vector goes first: it takes out any large shift of the spectrum, which would
        # otherwise magnify the loss of orthogonality from step to step.
        projected[last, last] = alpha = dot(newest, new)
        add(newest, new, size, -alpha)
        asymmetry = abs(alpha.imag)
        if last:
            projected[last - 1, last] = overlap = dot(rows[last - 1], new)
            add(rows[last - 1], new, size, -overlap)
            asymmetry += abs(overlap - self._beta)
        if not self.is_hermitian and count <= FEW_VECTORS:
            for row in range(last - 1):
                projected[row, last] = overlap = dot(rows[row], new)
                add(rows[row], new, size, -overlap)
                asymmetry += abs(overlap)
        beta = norm(new, dot)
        if not beta < math.inf:
            raise ConvergenceError("a product with the operator overflowed; rescale it")
        self.scale = scale = max(scale, abs(alpha), beta)
        is_short = count <= FEW_VECTORS and self._duration * scale <= _LONG_STEP
        if not is_short or beta < _CANCELLATION * scale:
            beta, removed = self._reorthogonalise(beta)
            asymmetry += removed
        if asymmetry - error > self._asymmetry:
            self._asymmetry = asymmetry - error
        # The verdict is renewed, since the first coefficients of a smooth vector are small and yet
        # have the rounding errors of the whole matrix.
        self.is_hermitian = self._asymmetry <= _ASYMMETRY * scale
        if beta <= 4 * EPSILON * scale or (count == size and not is_short):
            return 0.0
        projected[count, last] = self._beta = beta
        rescale(1 / beta, new)
        return beta

    def _reorthogonalise(self, length: float) -> tuple[float, float]:
        """Clear the new vector of all others; return its `length` then, and that of what went."""
        known, new, removed = self._matrix[: self.count], self._rows[self.count], 0.0
        for _ in range(2):
            overlaps = known.dot(new.conj()).conj()
            new -= overlaps.dot(known)
            self.projected[: self.count, self.count - 1] += overlaps
            before, length, removed = length, norm(new), removed + norm(overlaps)
            if length > before / math.sqrt(2):  # the test of Daniel, Gragg, Kaufman and Stewart
                break
        return length, removed
