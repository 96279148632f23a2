"""The local product on a bond: the sum over the channels c of ``left[c] @ x @ right[c].T``."""

import math
from collections.abc import Sequence

from tnflow.sweep.kernel import CALL, Kernel
from tnflow.sweep.wiring import Wiring


def skipping_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `skipping`."""
    return math.prod(shape) * (wiring.counts[0] * shape[1] + wiring.counts[1] * shape[2]) + 5 * CALL


def skipping(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record the product without multiplying the identity channel of either side."""
    _, rows, columns = shape
    (left, right), (left_identity, right_identity) = wiring.active, wiring.identity
    slabs = kernel.buffer(rows, wiring.widths[0], columns)
    x, total = kernel.buffer(2, rows, columns)
    kernel.from_left(kernel.blocks[0][left], x, slabs[:, left].swapaxes(0, 1))
    if left_identity is not None:
        kernel.call(slabs[:, left_identity].__setitem__, ..., x)
    stacked = slabs[:, right].reshape(rows, wiring.counts[1] * columns)
    kernel.from_right(stacked, kernel.blocks[1][right].swapaxes(1, 2), total)
    if right_identity is not None:
        kernel.call(total.__iadd__, slabs[:, right_identity])
    kernel.vector, kernel.result = x.reshape(-1), total.reshape(-1)


def stacked_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `stacked`."""
    return math.prod(shape) * wiring.widths[0] * (shape[1] + shape[2]) + 2 * CALL


def stacked(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record two bare matrix products, for bonds so small that skipping a channel costs more."""
    _, rows, columns = shape
    left = kernel.buffer(rows, wiring.widths[0], rows)
    slabs = kernel.buffer(rows * wiring.widths[0], columns)
    x, total = kernel.buffer(2, rows, columns)
    kernel.blocks[0] = left.swapaxes(0, 1)
    kernel.from_left(left.reshape(-1, rows), x, slabs)
    kernel.from_right(slabs.reshape(rows, -1), kernel.blocks[1].swapaxes(1, 2), total)
    kernel.vector, kernel.result = x.reshape(-1), total.reshape(-1)
