"""QR and SVD of matrices that lie one after another in a flat vector, each in C order.

An entry works on the matrices from `first` to `stop`, so that threads can share them, and tells
whether it has succeeded. Its results have their places as if it worked on all.
"""

import math

import numpy as np

from tnflow.blocks import fortran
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

# The columns that LAPACK updates at once, if it has the room.
PANEL = 32


@entry(*DOUBLE)
def room_for_factors(
    shapes: IntegerRows, ranks: Integers, like: Input
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return room for the left and for the right factors, and their shapes as (side, matrix, axis).

    Without any `ranks`, all are full.
    """
    both, left, right = np.empty((2, len(shapes), 2), np.int64), 0, 0
    for k in range(len(shapes)):
        both[0, k, 0], both[1, k, 1] = rows, columns = shapes[k, 0], shapes[k, 1]
        both[0, k, 1] = both[1, k, 0] = rank = ranks[k] if len(ranks) else min(rows, columns)
        left, right = left + rows * rank, right + rank * columns
    return np.empty(left, like.dtype), np.empty(right, like.dtype), both


@entry(*DOUBLE)
def qr_blocks(
    first: int, stop: int, shapes: IntegerRows, data: Input, isometries: Vector, triangles: Vector
) -> bool:
    """Write the thin Householder factors."""
    start = left = right = 0
    for k in range(stop):
        rows, columns = shapes[k, 0], shapes[k, 1]
        rank = min(rows, columns)
        if k >= first and rank:
            matrix = np.empty(rows * columns, data.dtype)
            transpose(data[start:], rows, columns, matrix)
            householder(matrix, rows, columns, triangles[right : right + rank * columns])
            transpose(matrix, rank, rows, isometries[left:])
        start, left, right = start + rows * columns, left + rows * rank, right + rank * columns
    return True


@entry(*DOUBLE)
def svd_blocks(
    first: int,
    stop: int,
    shapes: IntegerRows,
    data: Input,
    lefts: Vector,
    values: Reals,
    rights: Vector,
) -> bool:
    """Write the thin SVD, with the factors in Fortran's order. A slower driver is the fallback."""
    start = left = middle = right = 0
    for k in range(stop):
        rows, columns = shapes[k, 0], shapes[k, 1]
        rank = min(rows, columns)
        if k >= first and rank:
            matrix, size = np.empty(rows * columns, data.dtype), np.empty(1, data.dtype)
            room = rank * (2 * max(rows, columns) + 5 * rank + 7)
            reals = np.empty(room if data.itemsize > values.itemsize else 0, np.float64)
            integers, info = np.empty(8 * rank, np.int32), np.empty(1, np.int32)
            u, s, vh = lefts[left:], values[middle:], rights[right:]
            transpose(data[start:], rows, columns, matrix)
            for value in matrix:  # LAPACK may never return from these
                if not (math.isfinite(value.real) and math.isfinite(value.imag)):
                    return False
            fortran.gesdd(
                fortran.THIN, rows, columns, matrix, rows, s, u, rows, vh, rank,
                size, -1, (reals,), integers, info,
            )  # fmt: skip
            work = np.empty(int(size[0].real) + 5 * (rows + columns), data.dtype)
            fortran.gesdd(
                fortran.THIN, rows, columns, matrix, rows, s, u, rows, vh, rank,
                work, int(size[0].real), (reals,), integers, info,
            )  # fmt: skip
            if info[0] or not math.isfinite(s[0]):
                transpose(data[start:], rows, columns, matrix)
                fortran.gesvd(
                    fortran.THIN, fortran.THIN, rows, columns, matrix, rows, s, u, rows, vh, rank,
                    work, len(work), (reals,), info,
                )  # fmt: skip
            if info[0] or not math.isfinite(s[0]):
                return False
        start, left, right = start + rows * columns, left + rows * rank, right + rank * columns
        middle += rank
    return True


@compiled
def transpose(source: Input, rows: int, columns: int, target: Vector) -> None:
    """Copy a matrix from C order to Fortran's, a few rows at a time so that they stay in cache."""
    for top in range(0, rows, PANEL):
        for column in range(columns):
            for row in range(top, min(rows, top + PANEL)):
                target[np.uint64(column * rows + row)] = source[np.uint64(row * columns + column)]


@compiled
def householder(matrix: Vector, rows: int, columns: int, triangle: Vector) -> None:
    """Overwrite a matrix in Fortran's order by its Q; write R in C order, unless that is empty."""
    rank, info = min(rows, columns), np.empty(1, np.int32)
    scales, work = np.empty(rank, matrix.dtype), np.empty(PANEL * columns, matrix.dtype)
    fortran.geqrf(rows, columns, matrix, rows, scales, work, len(work), info)
    for row in range(rank if len(triangle) else 0):
        for column in range(columns):
            triangle[row * columns + column] = matrix[column * rows + row] if row <= column else 0
    fortran.ungqr(rows, rank, rank, matrix, rows, scales, work, len(work), info)
