"""Find and cut the spectra of matrices that lie in a flat vector, in the manner of `factors`.

A *spectrum* is the singular values of a matrix, the largest first, and its left singular vectors in
Fortran's order. Vectors that are *skew* have yet to be made orthonormal.
"""

import math

import numpy as np

from tnflow.blocks import fortran
from tnflow.blocks.compiling import (
    Input,
    IntegerRows,
    Integers,
    Reals,
    Vector,
    compiled,
    entry,
)
from tnflow.blocks.factors import PANEL, householder, transpose
from tnflow.blocks.fortran import ADJOINT, LOWER, PLAIN, RIGHT

# With fewer columns than this part of its rows, the smaller Gram matrix is worth a QR.
_THIN = 0.75
# Within this distance of the identity, a Gram matrix is positive and has a condition below 2.
_SKEWNESS = 0.2
_EPSILON = float(np.finfo(float).eps)


@compiled
def gram_spectra(
    first: int,
    stop: int,
    shapes: IntegerRows,
    data: Input,
    floor: float,
    lefts: Vector,
    values: Reals,
    is_skew: Integers,
) -> bool:
    """Write the spectra from the Gram matrices, less a square of `floor` for each row on average.

    The values that are left out stay as they are. Tells whether it has succeeded.
    """
    start, left, middle, one = 0, 0, 0, data.dtype.type(1)
    for k in range(stop):
        rows, columns = shapes[k, 0], shapes[k, 1]
        rank = min(rows, columns)
        if k >= first and rank:
            matrix, width = np.empty(rows * columns, data.dtype), columns
            transpose(data[start:], rows, columns, matrix)
            gram = matrix
            if columns >= _THIN * rows:
                gram = np.empty(rows * rows, data.dtype)
                fortran.herk(LOWER, PLAIN, rows, columns, -one, matrix, rows, 0.0, gram, rows)
                width = _thin_factor(gram, rows, floor, matrix)
            is_skew[k] = is_thin = width < _THIN * rows
            size = width if is_thin else rows
            if is_thin and width:
                gram = np.empty(size * size, data.dtype)
                fortran.herk(LOWER, ADJOINT, size, rows, -one, matrix, rows, 0.0, gram, size)
            count = min(size, rank)
            if count and not _eigenpairs(gram, size, values[middle : middle + count]):
                return False
            if not is_thin:
                for place in range(rows * count):
                    lefts[left + place] = gram[place]
            elif count:
                fortran.gemm(
                    PLAIN, PLAIN, rows, count, size,
                    one, matrix, rows, gram, size, 0.0, lefts[left:], rows,
                )  # fmt: skip
        start, left, middle = start + rows * columns, left + rows * rank, middle + rank
    return True


@compiled
def _eigenpairs(gram: Vector, size: int, values: Reals) -> bool:
    """Overwrite minus a Gram matrix by its eigenvectors, and write the leading singular values."""
    squares, info = np.empty(size, np.float64), np.empty(1, np.int32)
    room = 1 + size * (2 * size + 4 * PANEL)
    work, reals = np.empty(room, gram.dtype), np.empty(room, np.float64)
    integers = np.empty(3 + 5 * size, np.int32)
    fortran.heevd(
        fortran.VECTORS, LOWER, size, gram, size, squares,
        work, room, (reals, room), integers, len(integers), info,
    )  # fmt: skip
    for k in range(len(values)):
        values[k] = math.sqrt(max(-squares[k], 0.0))
    return info[0] == 0


@compiled
def _thin_factor(gram: Vector, size: int, floor: float, factor: Vector) -> int:
    """Write the leading columns of the pivoted Cholesky factor of minus `gram`, and count them.

    If it takes too many to be a gain, nothing is written.
    """
    missing = largest = 0.0
    for k in range(size):
        square = -gram[k * size + k].real
        missing, largest = missing + square, max(largest, square)
    if missing <= floor * size:
        return 0
    if floor < _EPSILON * largest:  # a pivot below the rounding errors would amplify them
        return size
    lower, work = np.empty(size * size, gram.dtype), np.empty(2 * size, np.float64)
    for column in range(size):
        for place in range(column * size + column, column * size + size):
            lower[place] = -gram[place]
    pivots, found, info = np.empty(size, np.int32), np.empty(1, np.int32), np.empty(1, np.int32)
    fortran.pstrf(LOWER, size, lower, size, pivots, found, floor, work, info)
    count = 0
    while count < found[0] and missing > floor * size:
        for place in range(count * size + count, count * size + size):
            missing -= lower[place].real ** 2 + lower[place].imag ** 2
        count += 1
    if count >= _THIN * size:
        return size
    for column in range(count):
        for row in range(size):
            number = lower[column * size + row] if row >= column else 0
            factor[column * size + pivots[row] - 1] = number
    return count


@entry()
def kept_values(
    values: Reals, lengths: Integers, tol: float, least: int, most: int
) -> tuple[np.ndarray, float]:
    """Return how many of each spectrum to keep, and the norm of the others, which is within `tol`.

    In all they are at `least` and at `most` so many. Of equal values, the earlier is kept.
    """
    counts, lasts = np.empty(len(lengths), np.int64), np.empty(len(lengths), np.int64)
    kept, tail = 0, 0.0
    for k, length in enumerate(lengths):
        kept += length
        counts[k], lasts[k] = length, kept - 1
    while kept > least:
        smallest, owner = math.inf, 0
        for k in range(len(counts)):
            if counts[k] and values[lasts[k]] <= smallest:
                smallest, owner = values[lasts[k]], k
        longer = math.hypot(tail, smallest)
        if longer > tol and kept <= most:
            break
        counts[owner], lasts[owner] = counts[owner] - 1, lasts[owner] - 1
        kept, tail = kept - 1, longer
    return counts, tail


@compiled
def cut_blocks(
    shapes: IntegerRows,
    data: Input,
    scales: Reals,
    lefts: Vector,
    values: Reals,
    rights: Vector,
    is_skew: Integers,
    counts: Integers,
    isometries: Vector,
    weights: Vector,
) -> float:
    """Write the leading vectors of each spectrum, and the projection of its matrix onto them.

    That is taken from the `rights` of an SVD, unless they are empty. Returns the squared norm of
    the projections, under `scales` if there are any.
    """
    start = left = middle = right = tall = wide = scale = 0
    one, held = data.dtype.type(1), 0.0
    for k in range(len(shapes)):
        rows, columns, count = shapes[k, 0], shapes[k, 1], counts[k]
        rank = min(rows, columns)
        if count:
            vectors, projection = lefts[left:], weights[wide:]
            if is_skew[k]:
                _orthonormalise(vectors, rows, values[middle : middle + count])
            transpose(vectors, count, rows, isometries[tall:])
            if not len(rights):
                fortran.gemm(
                    PLAIN, ADJOINT, columns, count, rows,
                    one, data[start:], columns, isometries[tall:], count, 0.0, projection, columns,
                )  # fmt: skip
            for row in range(count):
                value = values[middle + row]
                square = 0.0  # summed apart, or small rows would be rounded away
                for column in range(columns):
                    if len(rights):
                        number = value * rights[right + column * rank + row]
                        projection[row * columns + column] = number
                    else:
                        number = projection[row * columns + column]
                        number *= scales[scale + column] if len(scales) else 1.0
                        square += number.real**2 + number.imag**2
                held += square
        start, left, right = start + rows * columns, left + rows * rank, right + rank * columns
        tall, wide = tall + rows * count, wide + count * columns
        middle, scale = middle + rank, scale + columns
    return held


@compiled
def _orthonormalise(vectors: Vector, rows: int, lengths: Reals) -> None:
    """Mend vectors that would be orthogonal, with these `lengths`, but for rounding errors.

    While those are small, a Cholesky factor does that several times as fast as reflections.
    """
    count, one, skewness = len(lengths), vectors.dtype.type(1), 0.0
    gram, info = np.empty(count * count, vectors.dtype), np.empty(1, np.int32)
    fortran.herk(LOWER, ADJOINT, count, rows, one, vectors, rows, 0.0, gram, count)
    for column in range(count):
        for row in range(column, count):
            miss = gram[column * count + row] * (1 / lengths[row] / lengths[column]) - int(
                row == column
            )
            skewness += miss.real**2 + miss.imag**2
    if skewness < _SKEWNESS**2:
        fortran.potrf(LOWER, count, gram, count, info)
        fortran.trsm(RIGHT, LOWER, ADJOINT, PLAIN, rows, count, one, gram, count, vectors, rows)
    else:
        householder(vectors, rows, count, gram[:0])
