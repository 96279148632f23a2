"""QR and SVD of matrices, which are dense or have one block for each charge."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from tnflow.arrays.cores import Matrix
from tnflow.arrays.unfoldings import BlockDiagonal
from tnflow.blocks.factors import qr_blocks, svd_blocks
from tnflow.errors import ConvergenceError
from tnflow.runtime import threads

# A factorisation of m x n entries takes as long as so many products with m n min(m, n) terms.
_FACTORISATION = 4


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
    return np.ascontiguousarray(matrix, dtype).ravel(), np.array([matrix.shape], np.int64)


def full_ranks(shapes: np.ndarray) -> np.ndarray:
    """Return the number of singular values of each block."""
    return np.minimum(shapes[:, 0], shapes[:, 1])


def on_blocks(
    function: Callable[..., bool], shapes: np.ndarray, data: np.ndarray, *more: Any
) -> bool:
    """Call an entry of `blocks.factors` for all blocks, side by side if that pays."""
    if _FACTORISATION * len(data) ** 1.5 < threads.PARALLEL_WORK or threads.allowed() == 1:
        return function(0, len(shapes), shapes, data, *more)
    works, firsts, work = (_FACTORISATION * shapes.prod(1) * full_ranks(shapes)).tolist(), [0], 0
    for k in range(1, len(shapes)):
        if (work := work + works[k - 1]) >= threads.PIECE_WORK:
            firsts, work = [*firsts, k], 0
    pieces = sorted(
        itertools.pairwise([*firsts, len(shapes)]), key=lambda p: -sum(works[slice(*p)])
    )
    return all(threads.share(function, [(*piece, shapes, data, *more) for piece in pieces]))


def factors(matrix: Matrix, ranks: np.ndarray, dtype: Any) -> tuple[Matrix, Matrix, Any, Any]:
    """Return room for an isometry and its weights, with `ranks`, and the same two as flat vectors.

    With charges, a bond keeps one direction even if no block has any.
    """
    if type(matrix) is not BlockDiagonal:
        (rows, columns), rank = matrix.shape, ranks.item()
        left, right = np.empty((rows, rank), dtype), np.empty((rank, columns), dtype)
        return left, right, left.ravel(), right.ravel()
    tall, wide = matrix.shapes.copy(), matrix.shapes.copy()
    tall[:, 1] = wide[:, 0] = ranks
    left, right = (np.empty(size, dtype) for size in ranks.dot(matrix.shapes).tolist())
    if not len(left):
        tall[0, 1] = wide[0, 0] = 1
        left = np.eye(1, tall[0, 0], dtype=dtype)[0]
    return matrix.with_data(left, tall), matrix.with_data(right, wide), left, right


def qr(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return the thin Householder QR factors, which stay orthonormal for deficient ranks."""
    data, shapes = flattened(matrix)
    isometry, triangle, left, right = factors(matrix, full_ranks(shapes), data.dtype)
    on_blocks(qr_blocks, shapes, data, left, right)
    return isometry, triangle


def flat_svd(data: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD of some blocks, as `svd_blocks` writes it."""
    ranks = full_ranks(shapes)
    left, right = (np.empty(size, data.dtype) for size in ranks.dot(shapes).tolist())
    values = np.empty(sum(ranks.tolist()))
    if not on_blocks(svd_blocks, shapes, data, left, values, right):
        shape = tuple(shapes.sum(axis=0).tolist())
        raise ConvergenceError(f"the SVD of a matrix of shape {shape} did not converge")
    return left, values, right


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD of a dense matrix."""
    (left, values, right), (rows, columns) = flat_svd(*flattened(matrix)), matrix.shape
    return left.reshape(len(values), rows).T, values, right.reshape(columns, len(values)).T


def singular_values(matrix: Matrix) -> np.ndarray:
    """Return the singular values, the largest first."""
    return -np.sort(-flat_svd(*flattened(matrix))[1])
