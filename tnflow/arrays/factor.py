"""QR, SVD and truncation of matrices, which are dense or have one block for each charge."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from tnflow.arrays.charged import BlockDiagonal, ChargedArray
from tnflow.arrays.cores import Core, Matrix, embed
from tnflow.arrays.legs import Leg
from tnflow.arrays.products import as_real
from tnflow.arrays.scaling import EPSILON, norm
from tnflow.errors import ConvergenceError
from tnflow.runtime import threads

_LAPACK_BLOCK = 32
# Below this many columns, multiplying by a stored mask is faster than np.triu.
_SMALL_MASK = 65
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


@functools.cache
def _upper_triangle(dtype: np.dtype) -> np.ndarray:
    return np.asfortranarray(np.triu(np.ones((_SMALL_MASK, _SMALL_MASK), dtype)))


def by_charge(matrix: Matrix) -> dict[Any, np.ndarray]:
    """Return the block of each charge. A dense matrix is one block, under the key None."""
    return matrix if type(matrix) is BlockDiagonal else {None: matrix}


def with_blocks(like: Matrix, blocks: dict[Any, np.ndarray]) -> Matrix:
    """Undo `by_charge`, for a matrix with the rows or the columns of `like`."""
    return BlockDiagonal(like.source, blocks) if type(like) is BlockDiagonal else blocks[None]


def _blockwise(function: Callable[..., np.ndarray]) -> Callable[..., Matrix]:
    """Let a function of dense matrices with equal rows take those with charges too."""

    @functools.wraps(function)
    def for_each_charge(first: Matrix, *others: Matrix) -> Matrix:
        if type(first) is not BlockDiagonal:
            return function(first, *others)
        return with_blocks(first, {q: function(first[q], *(m[q] for m in others)) for q in first})

    return for_each_charge


def _factors(matrix: Matrix, factors: dict[Any, Any]) -> tuple[Matrix, Matrix]:
    """Put together the factors of each block. A bond keeps one direction even if none has any."""
    if not any(isometry.shape[1] for isometry, _ in factors.values()):
        charge, (isometry, weights) = next(iter(factors.items()))
        factors[charge] = np.eye(len(isometry), 1), np.zeros((1, weights.shape[1]))
    left, right = ({q: pair[side] for q, pair in factors.items()} for side in (0, 1))
    return with_blocks(matrix, left), with_blocks(matrix, right)


def qr(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return the thin Householder QR factors, which stay orthonormal for deficient ranks."""
    if type(matrix) is BlockDiagonal:
        return _factors(matrix, {charge: qr(block) for charge, block in matrix.items()})
    if not matrix.size:
        return matrix[:, :0], matrix[:0]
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
    if columns < _SMALL_MASK:
        triangle = packed[:rank] * _upper_triangle(packed.dtype)[:rank, :columns]
    else:
        triangle = np.triu(packed[:rank])
    isometry, _, _ = expand(packed[:, :rank], reflectors, _LAPACK_BLOCK * columns, True)
    return isometry, triangle


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD, from LAPACK's slower driver if the fast one fails."""
    if not matrix.size:
        return matrix[:, :0], np.zeros(0), matrix[:0]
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


def truncate(matrix: Matrix, rank: int | None, tol: float) -> Truncation:
    """Return the best approximation of the least rank whose relative error is within `tol`.

    The rank is at least 1 and at most `rank`. The singular values of all charges compete. A large
    matrix under a coarse `tol` may get a slightly higher rank than the least, but no larger error.
    """
    return weighted_truncation(matrix, None, rank, tol)[0]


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
        error = math.sqrt(
            max(0.0, 1 - sum(map(_square, held)) / sum(map(_square, scaled.values())))
        )
    values = np.concatenate([kept[q] for q in sorted(kept)]) if kept else np.zeros(1)
    return Truncation(*_factors(matrix, factors), error), values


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
    counts, tails = _kept([p.values for p in parts.values()], lambda whole: tol * whole, 1, rank)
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
    counts, tails = _kept(
        spectra, lambda _: math.sqrt(max(0, min(tol, 1) ** 2 * whole - lost)), 1, rank
    )
    error = math.sqrt((tails[sum(counts)] ** 2 + lost) / whole)
    return (parts, counts, error) if max(tol, error) >= _GRAM_LIMIT else None


def _square(block: np.ndarray) -> float:
    return np.vdot(block, block).real


def _gram_spectrum(block: np.ndarray, floor: float) -> _Spectrum:
    """Diagonalise a Gram matrix of `block`, less a square of `floor` for each row on average."""
    with threads.widen(_parallel_work(block)):
        is_thin = len(block) >= _GRAM_SIZE and block.shape[1] < _THIN * len(block)
        gram = None if is_thin else block @ block.conj().T
        if gram is not None and (factor := _thin_factor(gram, floor)) is not None:
            block, gram = factor, None
        squares, vectors = np.linalg.eigh(block.conj().T @ block if gram is None else gram)
    values, vectors = np.sqrt(np.maximum(squares[::-1][: block.shape[1]], 0)), vectors[:, ::-1]
    if gram is None:
        return _Spectrum(values, lambda count: qr(block @ vectors[:, :count].copy())[0])
    return _Spectrum(values, lambda count: vectors[:, :count].copy())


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
        if (
            sum(block.size for held in waiting for block in by_charge(held).values())
            > _MANY_ENTRIES
        ):
            fewer, missed = leading_directions([side_by_side(*waiting)], tol / 10)
            waiting, lost = [fewer], math.hypot(lost, missed)
        waiting.append(matrix)
    matrix = side_by_side(*waiting) if len(waiting) > 1 else waiting[0]
    parts = {charge: _left_singular(block, tol) for charge, block in by_charge(matrix).items()}
    counts, tails = _kept([values for values, _ in parts.values()], lambda _: tol, 0, most)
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
        squares, right = np.linalg.eigh(matrix.conj().T @ matrix)
        values, right = np.sqrt(np.maximum(squares[::-1], 0)), right[:, ::-1]
    else:
        slabs = np.array_split(matrix, 1 + len(matrix) // (_CACHED_ROWS + 8 * matrix.shape[1]))
        _, values, right = svd(np.vstack([np.linalg.qr(slab, mode="r") for slab in slabs]))
        right = right.conj().T
    return values, lambda count: matrix @ right[:, :count]


def _kept(
    spectra: Sequence[np.ndarray], tol: Callable[[float], float], least: int, most: int | None
) -> tuple[list[int], np.ndarray]:
    """Return how many of each spectrum to keep, given the error for their norm; and all tails."""
    values = np.concatenate(spectra)
    order = np.argsort(-values, kind="stable")
    tails = tail_norms(values[order])
    kept = max(least, min(int(np.count_nonzero(tails > tol(tails[0]))), most or len(values)))
    owners = np.repeat(np.arange(len(spectra)), [*map(len, spectra)])
    return np.bincount(owners[order[:kept]], minlength=len(spectra)).tolist(), tails


def singular_values(matrix: Matrix) -> np.ndarray:
    """Return the singular values, the largest first."""
    return -np.sort(-np.concatenate([svd(block)[1] for block in by_charge(matrix).values()]))


class Truncator:
    """`truncate` as a factorisation like `qr`, which remembers its last relative `error`."""

    def __init__(self, rank: int | None, tol: float) -> None:
        self._rank, self._tol, self.error = rank, tol, 0.0

    def __call__(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Return the isometry and the weights."""
        isometry, weights, self.error = truncate(matrix, self._rank, self._tol)
        return isometry, weights


@_blockwise
def outside(isometry: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the part of `matrix` that is orthogonal to the columns of `isometry`."""
    inside = isometry @ (isometry.conj().T @ matrix)
    return np.subtract(matrix, inside, inside)


@_blockwise
def extend_basis(isometry: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Append one orthonormal column to `isometry` for each of `directions`, while there is room.

    The span of the result contains `directions`. The old columns are kept as they are.
    """
    if not directions.shape[1]:
        return isometry
    basis, _ = qr(np.hstack([isometry, directions]))
    return np.hstack([isometry, basis[:, isometry.shape[1] :]])


@_blockwise
def side_by_side(*matrices: np.ndarray) -> np.ndarray:
    """Return the columns of all `matrices`."""
    return np.hstack(matrices)


@_blockwise
def no_columns(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix with the rows of `matrix` and nothing in them."""
    return matrix[:, :0]


@_blockwise
def with_zero_weights(weights: np.ndarray, wider: np.ndarray) -> np.ndarray:
    """Return `weights` with a row of zeros for each column that its basis has gained in `wider`."""
    return embed(weights, (wider.shape[1], weights.shape[1]))


def in_common_basis(cores: Sequence[Core], rows: int) -> list[Core]:
    """Return the coordinates of `cores` in one orthonormal basis for their first `rows` axes.

    One new axis takes the place of those. The basis itself is never formed.
    """
    if type(cores[0]) is ChargedArray:
        matrices = [BlockDiagonal.of(c.arranged(range(rows), range(rows, c.ndim))) for c in cores]
    else:
        matrices = [core.reshape(math.prod(core.shape[:rows]), -1) for core in cores]
    blocks = [by_charge(matrix) for matrix in matrices]
    triangles = {}
    for charge, joint in by_charge(side_by_side(*matrices)).items():
        triangle = np.linalg.qr(joint, mode="r") if joint.size else np.zeros((1, 0))
        triangles[charge] = np.hsplit(
            triangle, np.cumsum([b[charge].shape[1] for b in blocks[:-1]])
        )
    parts = [
        with_blocks(m, {q: pieces[k] for q, pieces in triangles.items()})
        for k, m in enumerate(matrices)
    ]
    if type(cores[0]) is not ChargedArray:
        return [part.reshape(-1, *core.shape[rows:]) for part, core in zip(parts, cores)]
    used = [(q, len(pieces[0])) for q, pieces in triangles.items() if any(m.size for m in pieces)]
    bond = Leg.of(cores[0].modulo, sorted(used) or [(next(iter(triangles)), 1)])
    return [part.as_weights(bond) for part in parts]
