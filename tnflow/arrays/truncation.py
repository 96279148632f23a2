"""Keep the largest singular values of a matrix, found by SVD or from its Gram matrix."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Matrix
from tnflow.arrays.factor import (
    by_charge,
    factors,
    flat_svd,
    flattened,
    full_ranks,
    on_blocks,
    svd,
    with_blocks,
)
from tnflow.arrays.scaling import norm
from tnflow.arrays.subspaces import side_by_side
from tnflow.arrays.unfoldings import BlockDiagonal
from tnflow.blocks.spectra import cut_blocks, gram_spectra, kept_values, scaled_columns

# Down to this part of the norm, the Gram matrix tells singular values well, and is much quicker.
_GRAM_LIMIT = 3e-7
# A matrix with fewer singular values than this gains little from that, and gets the least rank.
_GRAM_SIZE = 24
# The share of the squared error that may go to directions which are cut off without being sorted.
_UNRESOLVED = 0.25
# A tall matrix is factorised in pieces of so many rows, and many are compressed on the way.
_CACHED_ROWS, _MANY_ENTRIES = 2000, 2**21
_NO_SCALES = np.zeros(0)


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
    return weighted_truncation(matrix, _NO_SCALES, rank, tol)[0]


class Truncator:
    """`truncate` as a factorisation like `qr`, which remembers its last relative `error`."""

    def __init__(self, rank: int | None, tol: float) -> None:
        self._rank, self._tol, self.error = rank, tol, 0.0

    def __call__(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Return the isometry and the weights."""
        isometry, weights, self.error = truncate(matrix, self._rank, self._tol)
        return isometry, weights


class _Cut(NamedTuple):
    """The spectra as `cut_blocks` takes them, how much of each is kept, and the error."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    is_skew: np.ndarray
    counts: np.ndarray
    error: float


def weighted_truncation(
    matrix: Matrix, scales: np.ndarray, rank: int | None, tol: float
) -> tuple[Truncation, np.ndarray]:
    """Like `truncate`, for the norm in which the columns of the blocks are multiplied by `scales`.

    These may be empty. Also return the singular values that are kept, by ascending charge.
    """
    data, shapes = flattened(matrix)
    scaled = scaled_columns(shapes, data, scales) if len(scales) else data
    ranks = full_ranks(shapes)
    full, whole = sum(ranks.tolist()), float(np.vdot(scaled, scaled).real)
    most, by_gram = min(full, rank or full), None
    if full >= _GRAM_SIZE and (tol >= _GRAM_LIMIT or most < full) and 1e-200 < whole < 1e200:
        by_gram = _cut_by_gram(scaled, shapes, ranks, full, most, min(tol, 1), whole)
    cut = by_gram or _cut_by_svd(scaled, shapes, ranks, most, tol)
    left, values, right, is_skew, counts, error = cut
    isometry, weights, first, second = factors(matrix, counts, data.dtype)
    kept, held = np.zeros(max(1, sum(counts.tolist()))), np.zeros(len(shapes))
    right = right[:0] if len(scales) else right
    spectra = left, values, right, is_skew, counts
    on_blocks(cut_blocks, shapes, data, scales, *spectra, first, second, kept, held)
    if by_gram:  # its error is only a bound
        error = math.sqrt(max(0.0, 1 - sum(held.tolist()) / whole))
    if type(matrix) is BlockDiagonal and full:
        kept = matrix.by_ascending_charge(kept, counts)
    return Truncation(isometry, weights, error), kept


def _cut_by_svd(
    data: np.ndarray, shapes: np.ndarray, ranks: np.ndarray, most: int, tol: float
) -> _Cut:
    left, values, right = flat_svd(data, shapes)
    length = norm(values)
    counts, tail = kept_values(values, ranks, tol * length, 1, most)
    is_skew = np.zeros(len(shapes), np.int64)
    return _Cut(left, values, right, is_skew, counts, tail / length if length else 0.0)


def _cut_by_gram(
    data: np.ndarray,
    shapes: np.ndarray,
    ranks: np.ndarray,
    full: int,
    most: int,
    tol: float,
    whole: float,
) -> _Cut | None:
    """Cut by the Gram matrices, unless what is cut off is too small for them to tell.

    What lies far below `tol` is not resolved into singular values, but counts in the error.
    """
    floor = _UNRESOLVED * tol**2 * whole / sum([m for m, n in shapes.tolist() if n])
    left, values, is_skew = np.empty_like(data), np.zeros(full), np.zeros(len(shapes), np.int64)
    if not on_blocks(gram_spectra, shapes, data, floor, left, values, is_skew):
        return None
    lost = max(0.0, whole - values.dot(values))
    counts, tail = kept_values(values, ranks, math.sqrt(max(0, tol**2 * whole - lost)), 1, most)
    error = math.sqrt((tail**2 + lost) / whole)
    cut = _Cut(left, values, left[:0], is_skew, counts, error)
    return cut if max(tol, error) >= _GRAM_LIMIT else None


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
    if 1e-100 < _GRAM_LIMIT * norm(matrix) < tol < 1e100:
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
