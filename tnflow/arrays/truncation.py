"""Keep the largest singular values of a matrix, found by SVD or from its Gram matrix."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.cores import Matrix
from tnflow.arrays.factor import (
    as_factors,
    by_charge,
    failed_svd,
    flattened,
    pieces,
    svd,
    with_blocks,
)
from tnflow.arrays.scaling import norm
from tnflow.arrays.subspaces import side_by_side
from tnflow.arrays.tables import NO_REALS
from tnflow.arrays.unfoldings import BlockDiagonal
from tnflow.blocks.spectra import kept_values
from tnflow.blocks.truncation import GRAM_LIMIT, truncate_blocks
from tnflow.runtime import threads

# A tall matrix is factorised in pieces of so many rows, and many are compressed on the way.
_CACHED_ROWS, _MANY_ENTRIES = 2000, 2**21
_NO_CHARGES, _NO_FLAGS = np.zeros((1, 0), np.int64), np.zeros(0, np.int64)


class Between(NamedTuple):
    """In the place of a limit on the rank: up to the `least`, only rounding noise is cut."""

    least: int
    most: int


Limit = int | Between | None


class Truncation(NamedTuple):
    """A matrix approximated by ``isometry @ weights``, and the relative error of that."""

    isometry: Matrix
    weights: Matrix
    error: float


def truncate(matrix: Matrix, rank: int | None, tol: float) -> Truncation:
    """Return the best approximation of the least rank whose relative error is within `tol`.

    The rank is at least 1 and at most `rank`. The singular values of all charges compete. A large
    matrix under a coarse `tol` may get a slightly higher rank than the least, but no larger error.
    """
    return Truncation(*weighted_truncation(matrix, NO_REALS, rank, tol)[:3])


class Truncator:
    """`truncate` as a factorisation like `qr`, which remembers its last relative `error`."""

    def __init__(self, rank: Limit, tol: float) -> None:
        self.rank, self._tol, self.error = rank, tol, 0.0

    def __call__(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Return the isometry and the weights."""
        isometry, weights, self.error, _ = weighted_truncation(
            matrix, NO_REALS, self.rank, self._tol
        )
        return isometry, weights


def weighted_truncation(
    matrix: Matrix, scales: np.ndarray, rank: Limit, tol: float
) -> tuple[Matrix, Matrix, float, np.ndarray]:
    """Like `truncate`, for the norm in which the columns of the blocks are multiplied by `scales`.

    These may be empty. Also return the singular values that are kept, by ascending charge.
    """
    data, shapes = flattened(matrix)
    charges = matrix.charges if type(matrix) is BlockDiagonal else _NO_CHARGES
    least, most = rank if isinstance(rank, Between) else (1, rank or len(data))
    parts, most = pieces(shapes, data), min(most, len(data))
    no_room: Any = np.empty(0, data.dtype), NO_REALS, _NO_FLAGS
    for tries_gram in True, False:
        problem: Any = shapes, data, charges, scales, least, most, tol, tries_gram
        if len(parts) == 1:
            cut = truncate_blocks(*parts[0], *problem, *no_room)
        else:
            cut = _truncated_by_threads(parts, *problem)
        left, right, both, kept, error = cut
        if not math.isnan(error):
            return *as_factors(matrix, left, right, both), error, kept
    raise failed_svd(matrix)


def _truncated_by_threads(
    parts: list[tuple[int, int]], shapes: np.ndarray, data: np.ndarray, *options: Any
) -> tuple:
    spectra = np.empty(2 * len(data), data.dtype), np.zeros(shapes.min(1).sum())
    arguments: Any = shapes, data, *options, *spectra, np.zeros(len(shapes), np.int64)
    results = threads.share(truncate_blocks, [(*piece, *arguments) for piece in parts])
    failures = [result for result in results if math.isnan(result[-1])]
    return failures[0] if failures else truncate_blocks(0, 0, *arguments)


def leading_directions(
    matrices: Iterable[Matrix], tol: float, most: int | None = None
) -> tuple[Matrix, float]:
    """Return the fewest columns whose span misses at most the norm `tol` of `matrices`, and that.

    They are the leading left singular vectors of the matrices side by side, times their singular
    values. They are at most `most`, and may be none.
    """
    waiting, lost = list[Matrix](), 0.0
    for matrix in matrices:
        entries = sum(block.size for held in waiting for block in by_charge(held).values())
        if entries > _MANY_ENTRIES:
            fewer, missed = leading_directions([side_by_side(*waiting)], tol / 10)
            waiting, lost = [fewer], math.hypot(lost, missed)
        waiting.append(matrix)
    matrix = side_by_side(*waiting) if len(waiting) > 1 else waiting[0]
    parts = {charge: _left_singular(block, tol) for charge, block in by_charge(matrix).items()}
    spectra = [values for values, _ in parts.values()]
    values, lengths = np.concatenate(spectra), np.array([*map(len, spectra)], np.int64)
    counts, tail = kept_values(values, lengths, tol, 0, min(most or len(values), len(values)))
    directions = {q: columns(count) for (q, (_, columns)), count in zip(parts.items(), counts)}
    return with_blocks(matrix, directions), math.hypot(lost, tail)


def _left_singular(
    matrix: np.ndarray, tol: float
) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """Return the singular values, and a function that gives so many of those columns."""
    if not len(matrix) > 2 * matrix.shape[1] > 0:
        left, values, _ = svd(matrix)
        return values, lambda count: left[:, :count] * values[:count]
    if 1e-100 < GRAM_LIMIT * norm(matrix) < tol < 1e100:
        squares, right = np.linalg.eigh(-(matrix.conj().T @ matrix))  # the largest first
        values = np.sqrt(np.maximum(-squares, 0))
    else:
        slabs = np.array_split(matrix, 1 + len(matrix) // (_CACHED_ROWS + 8 * matrix.shape[1]))
        _, values, right = svd(np.vstack([np.linalg.qr(slab, mode="r") for slab in slabs]))
        right = right.conj().T
    return values, lambda count: matrix @ right[:, :count]


def tail_norms(values: np.ndarray) -> np.ndarray:
    """Return the norm of ``values[k:]`` for each k up to ``len(values)``, without overflow."""
    return np.append(np.hypot.accumulate(values[::-1])[::-1], 0.0)
