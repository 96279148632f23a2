"""Sums over the slices of an array, wherever its blocks lie."""

import math

import numpy as np

from tnflow.blocks.compiling import DOUBLE, Input, IntegerRows, Integers, Reals, entry


@entry(*DOUBLE)
def norms_of_slices(
    data: Input,
    corners: IntegerRows,
    shapes: IntegerRows,
    starts: Integers,
    strides: IntegerRows,
    size: int,
    axis: int,
    weighted: int,
    weights: Reals,
) -> np.ndarray:
    """Return the norms along an `axis` of this `size`, with any `weights` on the axis `weighted`.

    The blocks are given as by `layouts.blocks_of`, so their last axis has the stride 1.
    """
    sums, last = np.zeros(size, np.float64), shapes.shape[1] - 1
    for block in range(len(starts)):
        rows = 1
        for k in range(last):
            rows *= shapes[block, k]
        for row in range(rows):
            at, place, other, rest = (
                starts[block],
                corners[block, axis],
                corners[block, weighted],
                row,
            )
            for k in range(last - 1, -1, -1):
                rest, index = divmod(rest, shapes[block, k])
                at += index * strides[block, k]
                place, other = place + index * (k == axis), other + index * (k == weighted)
            total = 0.0
            for index in range(shapes[block, last]):
                value = data[np.uint64(at + index)]
                square = value.real**2 + value.imag**2
                square *= weights[other + index * (weighted == last)] ** 2 if len(weights) else 1.0
                if axis == last:
                    sums[np.uint64(place + index)] += square
                else:
                    total += square
            sums[place] += total
    for k in range(size):
        sums[k] = math.sqrt(sums[k])
    return sums
