"""QR and SVD of matrices, which are dense or have one block for each charge."""

import contextlib
import functools
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from tnflow.arrays.charged import BlockDiagonal
from tnflow.arrays.cores import Matrix
from tnflow.errors import ConvergenceError
from tnflow.runtime import threads

_LAPACK_BLOCK = 32
# Below this many columns, multiplying by a stored mask is faster than np.triu.
_SMALL_MASK = 65


def by_charge(matrix: Matrix) -> dict[Any, np.ndarray]:
    """Return the block of each charge. A dense matrix is one block, under the key None."""
    return matrix if type(matrix) is BlockDiagonal else {None: matrix}


def with_blocks(like: Matrix, blocks: dict[Any, np.ndarray]) -> Matrix:
    """Undo `by_charge`, for a matrix with the rows or the columns of `like`."""
    return BlockDiagonal(like.source, blocks) if type(like) is BlockDiagonal else blocks[None]


def from_factors(matrix: Matrix, factors: dict[Any, Any]) -> tuple[Matrix, Matrix]:
    """Put together the factors of each block. A bond keeps one direction even if none has any."""
    if not any(isometry.shape[1] for isometry, _ in factors.values()):
        charge, (isometry, weights) = next(iter(factors.items()))
        factors[charge] = np.eye(len(isometry), 1), np.zeros((1, weights.shape[1]))
    left, right = ({q: pair[side] for q, pair in factors.items()} for side in (0, 1))
    return with_blocks(matrix, left), with_blocks(matrix, right)


def qr(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return the thin Householder QR factors, which stay orthonormal for deficient ranks."""
    if type(matrix) is BlockDiagonal:
        return from_factors(matrix, {charge: qr(block) for charge, block in matrix.items()})
    if not matrix.size:
        return matrix[:, :0], matrix[:0]
    if parallel_work(matrix) >= threads.PARALLEL_WORK:
        with threads.widen(parallel_work(matrix)):
            return np.linalg.qr(matrix)
    # LAPACK directly: on small cores the wrappers of NumPy and SciPy cost as much as the work.
    factorise, expand = (
        (lapack.zgeqrf, lapack.zungqr)
        if matrix.dtype == complex
        else (lapack.dgeqrf, lapack.dorgqr)
    )
    rank, columns = min(matrix.shape), matrix.shape[1]
    packed, reflectors, _, _ = factorise(matrix, _LAPACK_BLOCK * columns)
    if columns < _SMALL_MASK:
        triangle = packed[:rank] * _upper_triangle(packed.dtype)[:rank, :columns]
    else:
        triangle = np.triu(packed[:rank])
    isometry, _, _ = expand(packed[:, :rank], reflectors, _LAPACK_BLOCK * columns, True)
    return isometry, triangle


@functools.cache
def _upper_triangle(dtype: np.dtype) -> np.ndarray:
    return np.asfortranarray(np.triu(np.ones((_SMALL_MASK, _SMALL_MASK), dtype)))


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD, from LAPACK's slower driver if the fast one fails."""
    if not matrix.size:
        return matrix[:, :0], np.zeros(0), matrix[:0]
    slower = functools.partial(scipy.linalg.svd, check_finite=False, lapack_driver="gesvd")
    for driver in (np.linalg.svd, slower):
        with contextlib.suppress(np.linalg.LinAlgError), threads.widen(parallel_work(matrix)):
            left, values, right = driver(matrix, full_matrices=False)
            if np.isfinite(values).all():
                return left, values, right
    raise ConvergenceError(f"the SVD of a matrix of shape {matrix.shape} did not converge")


def singular_values(matrix: Matrix) -> np.ndarray:
    """Return the singular values, the largest first."""
    return -np.sort(-np.concatenate([svd(block)[1] for block in by_charge(matrix).values()]))


def parallel_work(matrix: np.ndarray) -> float:
    """Return the work of one blocked update, which is all that LAPACK runs in parallel."""
    return matrix.size * min(matrix.shape) / _LAPACK_BLOCK
