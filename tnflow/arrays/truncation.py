"""Keep the largest singular values of a matrix, found by SVD or from its Gram matrix."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from tnflow.arrays.cores import Matrix
from tnflow.arrays.factor import by_charge, from_factors, parallel_work, qr, svd, with_blocks
from tnflow.arrays.products import as_real
from tnflow.arrays.scaling import EPSILON, norm
from tnflow.arrays.subspaces import side_by_side
from tnflow.runtime import threads

# Down to this part of the norm, the Gram matrix tells singular values well, and is much quicker.
_GRAM_LIMIT = 3e-7
# A matrix with fewer singular values than this gains next to nothing from that.
_GRAM_SIZE = 24
# The share of the squared error that may go to directions which are cut off without being sorted.
_UNRESOLVED = 0.25
# With fewer columns than this part of its rows, the smaller Gram matrix is worth a QR.
_THIN = 0.75
# A tall matrix is factorised in pieces of so many rows, and many are compressed on the way.
_CACHED_ROWS, _MANY_ENTRIES = 2000, 2**21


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
    return weighted_truncation(matrix, None, rank, tol)[0]


class Truncator:
    """`truncate` as a factorisation like `qr`, which remembers its last relative `error`."""

    def __init__(self, rank: int | None, tol: float) -> None:
        self._rank, self._tol, self.error = rank, tol, 0.0

    def __call__(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Return the isometry and the weights."""
        isometry, weights, self.error = truncate(matrix, self._rank, self._tol)
        return isometry, weights


def weighted_truncation(
    matrix: Matrix, scales: Mapping[Any, np.ndarray] | None, rank: int | None, tol: float
) -> tuple[Truncation, np.ndarray]:
    """Like `truncate`, for the norm in which the columns of each block are multiplied by `scales`.

    Also return the singular values that are kept, by ascending charge.
    """
    blocks = by_charge(matrix)
    scaled = {q: m * scales[q] if scales else m for q, m in blocks.items() if m.size}
    by_gram = _cut_by_gram(scaled, rank, tol)
    parts, counts, error = by_gram or _cut_by_svd(scaled, rank, tol)
    factors, kept = {q: (m[:, :0], m[:0]) for q, m in blocks.items()}, {}
    for (charge, part), count in zip(parts.items(), counts):
        if count:
            left, kept[charge] = part.left(count), part.values[:count]
            if scales or part.right is None:
                factors[charge] = left, left.conj().T @ blocks[charge]
            else:
                factors[charge] = left, kept[charge][:, None] * part.right[:count]
    if by_gram:  # its error is only a bound
        held = (factors[q][1] * scales[q] if scales else factors[q][1] for q in kept)
        share = sum(map(_square, held)) / sum(map(_square, scaled.values()))
        error = math.sqrt(max(0.0, 1 - share))
    values = np.concatenate([kept[q] for q in sorted(kept)]) if kept else np.zeros(1)
    return Truncation(*from_factors(matrix, factors), error), values


class _Spectrum(NamedTuple):
    """The singular values of a block, a function for so many left vectors, and maybe the right."""

    values: np.ndarray
    left: Callable[[int], np.ndarray]
    right: np.ndarray | None = None


# The spectrum of each block, how many of its values are kept, and the relative error.
_Cut = tuple[dict[Any, _Spectrum], list[int], float]


def _cut_by_svd(blocks: dict[Any, np.ndarray], rank: int | None, tol: float) -> _Cut:
    def spectrum(left: np.ndarray, values: np.ndarray, right: np.ndarray) -> _Spectrum:
        return _Spectrum(values, lambda count: left[:, :count], right)

    if not (parts := {charge: spectrum(*svd(block)) for charge, block in blocks.items()}):
        return {}, [], 0.0
    counts, tails = _kept([p.values for p in parts.values()], tol, 1, rank, is_relative=True)
    return parts, counts, float(tails[sum(counts)] / tails[0]) if tails[0] else 0.0


def _cut_by_gram(blocks: dict[Any, np.ndarray], rank: int | None, tol: float) -> _Cut | None:
    """Cut by the Gram matrices, unless what is cut off is too small for them to tell.

    What lies far below `tol` is not resolved into singular values, but counts in the error.
    """
    full = sum([min(block.shape) for block in blocks.values()])
    if full < _GRAM_SIZE or (tol < _GRAM_LIMIT and full <= (rank or full)):
        return None
    squares = [*map(_square, blocks.values())]
    if not 1e-200 < (whole := sum(squares)) < 1e200:
        return None
    floor = _UNRESOLVED * min(tol, 1) ** 2 * whole / sum(map(len, blocks.values()))
    try:
        parts = {
            charge: _gram_spectrum(block, floor)
            for (charge, block), square in zip(blocks.items(), squares)
            if square > floor * len(block)
        }
    except np.linalg.LinAlgError:
        return None
    spectra = [part.values for part in parts.values()]
    lost = max(0.0, whole - sum([values.dot(values) for values in spectra]))
    counts, tails = _kept(spectra, math.sqrt(max(0, min(tol, 1) ** 2 * whole - lost)), 1, rank)
    error = math.sqrt((tails[sum(counts)] ** 2 + lost) / whole)
    return (parts, counts, error) if max(tol, error) >= _GRAM_LIMIT else None


def _square(block: np.ndarray) -> float:
    return np.vdot(block, block).real


def _gram_spectrum(block: np.ndarray, floor: float) -> _Spectrum:
    """Diagonalise a Gram matrix of `block`, less a square of `floor` for each row on average."""
    with threads.widen(parallel_work(block)):
        is_thin = len(block) >= _GRAM_SIZE and block.shape[1] < _THIN * len(block)
        gram = None if is_thin else block @ block.conj().T
        if gram is not None and (factor := _thin_factor(gram, floor)) is not None:
            block, gram = factor, None
        values, vectors = _gram_eigenpairs(block.conj().T @ block if gram is None else gram)
    values = values[: block.shape[1]]
    if gram is None:
        return _Spectrum(values, lambda count: qr(block @ vectors[:, :count].copy())[0])
    return _Spectrum(values, lambda count: vectors[:, :count].copy())


def _gram_eigenpairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots of the eigenvalues, the largest first, and their eigenvectors."""
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]


def _thin_factor(gram: np.ndarray, floor: float) -> np.ndarray | None:
    """Return the leading columns of the pivoted Cholesky factor, if so few do as to be a gain."""
    size, diagonal = len(gram), gram.diagonal().real
    # A pivot below the rounding error of the entries would amplify that.
    if size < _GRAM_SIZE or floor < EPSILON * diagonal.max():
        return None
    cholesky = lapack.zpstrf if gram.dtype == complex else lapack.dpstrf
    factor, pivots, count, _ = cholesky(gram.T, floor, lower=True)
    rows = np.triu(factor.T[:count])
    parts = as_real(rows)
    missing = diagonal.sum() - np.einsum("ij,ij->i", parts, parts).cumsum()
    count = 1 + np.count_nonzero(missing[:-1] > floor * size)
    return rows[:count].conj().T[pivots.argsort()] if count < _THIN * size else None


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
    counts, tails = _kept([values for values, _ in parts.values()], tol, 0, most)
    directions = {q: columns(count) for (q, (_, columns)), count in zip(parts.items(), counts)}
    return with_blocks(matrix, directions), math.hypot(lost, tails[sum(counts)])


def _left_singular(
    matrix: np.ndarray, tol: float
) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """Return the singular values, and a function that gives so many of those columns."""
    if not len(matrix) > 2 * matrix.shape[1] > 0:
        left, values, _ = svd(matrix)
        return values, lambda count: left[:, :count] * values[:count]
    if 1e-100 < _GRAM_LIMIT * norm(matrix) < tol < 1e100:
        values, right = _gram_eigenpairs(matrix.conj().T @ matrix)
    else:
        slabs = np.array_split(matrix, 1 + len(matrix) // (_CACHED_ROWS + 8 * matrix.shape[1]))
        _, values, right = svd(np.vstack([np.linalg.qr(slab, mode="r") for slab in slabs]))
        right = right.conj().T
    return values, lambda count: matrix @ right[:, :count]


def _kept(
    spectra: Sequence[np.ndarray],
    tol: float,
    least: int,
    most: int | None,
    is_relative: bool = False,
) -> tuple[list[int], np.ndarray]:
    """Return how many of each spectrum to keep for the error `tol`, and all `tail_norms`."""
    values = np.concatenate(spectra)
    order = np.argsort(-values, kind="stable")
    tails = tail_norms(values[order])
    needed = int(np.count_nonzero(tails > (tol * tails[0] if is_relative else tol)))
    kept = max(least, min(needed, most or len(values)))
    owners = np.repeat(np.arange(len(spectra)), [*map(len, spectra)])
    return np.bincount(owners[order[:kept]], minlength=len(spectra)).tolist(), tails


def tail_norms(values: np.ndarray) -> np.ndarray:
    """Return the norm of ``values[k:]`` for each k up to ``len(values)``, without overflow."""
    return np.append(np.hypot.accumulate(values[::-1])[::-1], 0.0)
