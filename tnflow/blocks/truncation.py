"""Truncate the matrices of all charges together, in one call."""

import math

import numpy as np

from tnflow.blocks.bonds import ascending
from tnflow.blocks.compiling import (
    DOUBLE,
    Input,
    IntegerRows,
    Integers,
    Reals,
    Vector,
    compiled,
    entry,
)
from tnflow.blocks.factors import room_for_factors, svd_blocks
from tnflow.blocks.krylov import norm
from tnflow.blocks.spectra import cut_blocks, gram_spectra, kept_values

# Down to this part of the norm, the Gram matrix tells singular values well, and is much quicker.
GRAM_LIMIT = 3e-7
# A direction of less relative weight cannot be told from rounding errors.
NOISE = 1e-14
# A matrix with fewer singular values than this gains little from that, and gets the least rank.
_GRAM_SIZE = 24
# The share of the squared error that may go to directions which are cut off without being sorted.
_UNRESOLVED = 0.25


@entry(*DOUBLE)
def truncate_blocks(
    first: int,
    stop: int,
    shapes: IntegerRows,
    data: Input,
    charges: IntegerRows,
    scales: Reals,
    least: int,
    rank: int,
    tol: float,
    tries_gram: bool,
    vectors: Vector,
    values: Reals,
    is_skew: Integers,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Cut to `rank` or to the relative error `tol`, for columns that are multiplied by `scales`.

    Up to the `least` rank only rounding noise is cut.

    Returns what `room_for_factors` does, but filled in; the singular values by ascending charge;
    and the error. That is NaN if LAPACK fails, or if Gram matrices cannot tell what is cut off.

    Threads share the work by giving room for the spectra in the last three arguments. A call then
    finds only those of the matrices from `first` to `stop`, and a last one with none makes the cut.
    """
    scaled, ranks, full, height = _weighed(shapes, data, scales)
    whole, most, is_shared = np.vdot(scaled, scaled).real, min(full, rank), len(values) > 0
    if not is_shared:
        vectors, values = np.empty(2 * len(data), data.dtype), np.zeros(full, np.float64)
        is_skew = np.zeros(len(shapes), np.int64)
    lefts, rights, values = vectors[: len(data)], vectors[len(data) :], values[:full]
    by_gram = tries_gram and full >= _GRAM_SIZE and (tol >= GRAM_LIMIT or most < full)
    by_gram, square = by_gram and 1e-200 < whole < 1e200, min(tol * tol, 1.0) * whole
    if by_gram:  # what lies far below `tol` is not resolved, but counts in the error
        floor = _UNRESOLVED * square / height
        is_good = gram_spectra(first, stop, shapes, scaled, floor, lefts, values, is_skew)
    else:
        is_good = svd_blocks(first, stop, shapes, scaled, lefts, values, rights)
    left, right, both = room_for_factors(shapes[:0], ranks, data)
    if not is_good or (is_shared and first < stop):
        return left, right, both, values, 0.0 if is_good else math.nan
    length = norm(values)
    lost = max(0.0, whole - length * length) if by_gram else 0.0
    allowed = math.sqrt(max(0.0, square - lost)) if by_gram else tol * length
    visible, noise = 0, (GRAM_LIMIT if by_gram else NOISE) * length
    for value in values:
        visible += value > noise
    counts, tail = kept_values(values, ranks, allowed, max(1, min(least, visible, most)), most)
    is_faint = max(square, tail * tail + lost) < GRAM_LIMIT * GRAM_LIMIT * whole
    if by_gram and (is_faint or (least > 1 and visible < min(least, most))):
        return left, right, both, values, math.nan
    left, right, both = room_for_factors(shapes, counts, data)
    rights = rights[:0] if by_gram or len(scales) else rights
    held = cut_blocks(shapes, data, scales, lefts, values, rights, is_skew, counts, left, right)
    error = math.sqrt(max(0.0, 1 - held / whole)) if by_gram else tail / length if length else 0.0
    return left, right, both, _leading(values, ranks, counts, charges), error


@compiled
def _weighed(
    shapes: IntegerRows, data: Input, scales: Reals
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """Return the scaled matrices, their full ranks, the sum of those, and that of their rows."""
    scaled = np.empty(len(data), data.dtype) if len(scales) else data
    ranks, at, first, full, height = np.empty(len(shapes), np.int64), 0, 0, 0, 0
    for k in range(len(shapes)):
        rows, columns = shapes[k, 0], shapes[k, 1]
        for _ in range(rows if len(scales) else 0):
            for column in range(first, first + columns):
                scaled[np.uint64(at)], at = data[np.uint64(at)] * scales[np.uint64(column)], at + 1
        ranks[k], first = min(rows, columns), first + columns
        full, height = full + ranks[k], height + rows * (columns > 0)
    return scaled, ranks, full, height


@compiled
def _leading(values: Reals, ranks: Integers, counts: Integers, charges: IntegerRows) -> np.ndarray:
    """Return so many of the values of each spectrum, by ascending charge; or one zero."""
    starts, kept = np.zeros(len(ranks), np.int64), np.zeros(len(values) + 1, np.float64)
    for k in range(1, len(ranks)):
        starts[k] = starts[k - 1] + ranks[k - 1]
    done = 0
    for k in ascending(charges):
        for place in range(starts[k], starts[k] + counts[k]):
            kept[done], done = values[place], done + 1
    return kept[: max(1, done)]
