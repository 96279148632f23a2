"""QR and SVD of matrices, which are dense or have one block for each charge."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from tnflow.arrays.cores import Matrix
from tnflow.arrays.unfoldings import BlockDiagonal
from tnflow.blocks.factors import qr_blocks, room_for_factors, svd_blocks
from tnflow.errors import ConvergenceError
from tnflow.runtime import threads

# A factorisation of m x n entries takes as long as so many products with m n min(m, n) terms.
_FACTORISATION = 4
# The columns that LAPACK takes at a time.
_PANEL = 16
_FULL_RANKS = np.zeros(0, np.int64)


def by_charge(matrix: Matrix) -> dict[Any, np.ndarray]:
    """Return the block of each charge. A dense matrix is one block, under the key None."""
    if type(matrix) is not BlockDiagonal:
        return {None: matrix}
    return dict(zip(map(tuple, matrix.charges.tolist()), matrix.blocks()))


def with_blocks(like: Matrix, blocks: dict[Any, np.ndarray]) -> Matrix:
    """Undo `by_charge`, for a matrix with the rows or the columns of `like`."""
    if type(like) is not BlockDiagonal:
        return blocks[None]
    return like.with_blocks([blocks[*charge,] for charge in like.charges.tolist()])


def flattened(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of the blocks one after another, and their shapes."""
    if type(matrix) is BlockDiagonal:
        return matrix.data, matrix.shapes
    dtype = complex if matrix.dtype.kind == "c" else float
    return np.ascontiguousarray(matrix, dtype).ravel(), _one_block(matrix.shape)


@functools.lru_cache(maxsize=256)
def _one_block(shape: tuple[int, int]) -> np.ndarray:
    return np.array([shape], np.int64)


def pieces(shapes: np.ndarray, data: np.ndarray) -> list[tuple[int, int]]:
    """Return the first block and the stop of each piece that a thread should factorise."""
    if _FACTORISATION * len(data) ** 1.5 < threads.PARALLEL_WORK or threads.allowed() == 1:
        return [(0, len(shapes))]
    works, firsts, work = (_FACTORISATION * shapes.prod(1) * shapes.min(1)).tolist(), [0], 0
    for k in range(1, len(shapes)):
        if (work := work + works[k - 1]) >= threads.PIECE_WORK:
            firsts, work = [*firsts, k], 0
    return sorted(itertools.pairwise([*firsts, len(shapes)]), key=lambda p: -sum(works[slice(*p)]))


def as_factors(
    matrix: Matrix, left: np.ndarray, right: np.ndarray, shapes: np.ndarray
) -> tuple[Matrix, Matrix]:
    """Return the results of `room_for_factors` as an isometry and its weights.

    With charges, a bond keeps one direction even if no block has any.
    """
    if type(matrix) is not BlockDiagonal:
        (rows, columns), rank = matrix.shape, shapes.item(1)
        return left.reshape(rows, rank), right.reshape(rank, columns)
    if not len(left):
        shapes[0, 0, 1] = shapes[1, 0, 0] = 1
        left = np.eye(1, shapes[0, 0, 0], dtype=left.dtype)[0]
        right = np.zeros(shapes[1, 0, 1], left.dtype)
    return matrix.with_data(left, shapes[0]), matrix.with_data(right, shapes[1])


def qr(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return the thin Householder QR factors, which stay orthonormal for deficient ranks."""
    data, shapes = flattened(matrix)
    left, right, both = room_for_factors(shapes, _FULL_RANKS, data)
    _on_blocks(qr_blocks, shapes, data, left, right)
    return as_factors(matrix, left, right, both)


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """Return the factor R alone, of a tall dense matrix, by LAPACK's recursive QR."""
    columns = matrix.shape[1]
    factors = get_lapack_funcs("geqrt", (matrix,))(min(columns, _PANEL), matrix)[0]
    return factors[:columns] * _upper(columns)


@functools.lru_cache(maxsize=16)
def _upper(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD of a dense matrix."""
    (left, values, right), (rows, columns) = _flat_svd(matrix), matrix.shape
    return left.reshape(len(values), rows).T, values, right.reshape(columns, len(values)).T


def singular_values(matrix: Matrix) -> np.ndarray:
    """Return the singular values, the largest first."""
    return -np.sort(-_flat_svd(matrix)[1])


def failed_svd(matrix: Matrix) -> ConvergenceError:
    """Return the error for a matrix on which LAPACK has failed."""
    return ConvergenceError(f"the SVD of a matrix of shape {matrix.shape} did not converge")


def _flat_svd(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    data, shapes = flattened(matrix)
    left, right, both = room_for_factors(shapes, _FULL_RANKS, data)
    values = np.empty(sum(both[0, :, 1].tolist()))
    if not _on_blocks(svd_blocks, shapes, data, left, values, right):
        raise failed_svd(matrix)
    return left, values, right


def _on_blocks(function: Callable[..., bool], *arguments: np.ndarray) -> bool:
    """Call an entry of `blocks.factors` for all blocks, side by side if that pays."""
    if len(parts := pieces(*arguments[:2])) == 1:
        return function(*parts[0], *arguments)
    return all(threads.share(function, [(*piece, *arguments) for piece in parts]))
