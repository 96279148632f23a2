"""QR, SVD and truncation of matrices."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from tnflow.errors import ConvergenceError
from tnflow.linalg import threads

_LAPACK_BLOCK = 32


class Truncation(NamedTuple):
    """A matrix approximated by ``isometry @ weights``, and the relative error of that."""

    isometry: np.ndarray
    weights: np.ndarray
    error: float


@functools.lru_cache(maxsize=16)
def _upper_triangle(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    return np.asfortranarray(np.triu(np.ones((rows, columns), dtype)))


def qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the thin Householder QR factors, which stay orthonormal for deficient ranks."""
    if _parallel_work(matrix) >= threads.PARALLEL_WORK:
        with threads.widen(_parallel_work(matrix)):
            return np.linalg.qr(matrix)
    # LAPACK directly: on small cores the wrappers of NumPy and SciPy cost as much as the work.
    factorise, expand = (
        (lapack.zgeqrf, lapack.zungqr)
        if matrix.dtype == complex
        else (lapack.dgeqrf, lapack.dorgqr)
    )
    rank, columns = min(matrix.shape), matrix.shape[1]
    packed, reflectors, _, _ = factorise(matrix, _LAPACK_BLOCK * columns)
    triangle = packed[:rank] * _upper_triangle(rank, columns, packed.dtype)
    isometry, _, _ = expand(packed[:, :rank], reflectors, _LAPACK_BLOCK * columns, True)
    return isometry, triangle


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD, from LAPACK's slower driver if the fast one fails."""
    slower = functools.partial(scipy.linalg.svd, check_finite=False, lapack_driver="gesvd")
    for driver in (np.linalg.svd, slower):
        with contextlib.suppress(np.linalg.LinAlgError), threads.widen(_parallel_work(matrix)):
            left, values, right = driver(matrix, full_matrices=False)
            if np.isfinite(values).all():
                return left, values, right
    raise ConvergenceError(f"the SVD of a matrix of shape {matrix.shape} did not converge")


def _parallel_work(matrix: np.ndarray) -> float:
    """Return the work of one blocked update, which is all that LAPACK runs in parallel."""
    return matrix.size * min(matrix.shape) / _LAPACK_BLOCK


def tail_norms(values: np.ndarray) -> np.ndarray:
    """Return the norm of ``values[k:]`` for each k up to ``len(values)``, without overflow."""
    return np.append(np.hypot.accumulate(values[::-1])[::-1], 0.0)


def truncate(matrix: np.ndarray, rank: int | None, tol: float) -> Truncation:
    """Return the best approximation of the least rank whose relative error is within `tol`.

    The rank is at least 1 and at most `rank`.
    """
    left, values, right = svd(matrix)
    tails = tail_norms(values)
    kept = max(1, min(int(np.count_nonzero(tails > tol * tails[0])), rank or len(values)))
    error = float(tails[kept] / tails[0]) if tails[0] else 0.0
    return Truncation(left[:, :kept], values[:kept, None] * right[:kept], error)


class Truncator:
    """`truncate` as a factorisation like `qr`, which remembers its last relative `error`."""

    def __init__(self, rank: int | None, tol: float) -> None:
        self._rank, self._tol, self.error = rank, tol, 0.0

    def __call__(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the isometry and the weights."""
        isometry, weights, self.error = truncate(matrix, self._rank, self._tol)
        return isometry, weights


def outside(isometry: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the part of `matrix` that is orthogonal to the columns of `isometry`."""
    return matrix - isometry @ (isometry.conj().T @ matrix)


def extend_basis(isometry: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Append one orthonormal column to `isometry` for each of `directions`, while there is room.

    The span of the result contains `directions`. The old columns are kept as they are.
    """
    basis, _ = qr(np.hstack([isometry, directions]))
    return np.hstack([isometry, basis[:, isometry.shape[1] :]])
