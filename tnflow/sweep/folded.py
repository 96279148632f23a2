"""Shorter forms of the local product, for bonds and for operators that couple only neighbours."""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.sweep.kernel import CALL, Kernel
from tnflow.sweep.staged import mix_blocks
from tnflow.sweep.wiring import Wiring


def two_sided_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `two_sided`, which is infinite where it does not apply."""
    if len(shape) != 3 or not wiring.separable:
        return math.inf
    return math.prod(shape) * shape[0] * (shape[1] + shape[2]) + 3 * CALL


def two_sided(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record ``H_left @ x + x @ H_right``, for vectors with the axes (left, site, right)."""
    site, left, right = shape
    first, second = (
        kernel.combined(fold.reshape(len(fold), -1).T, leg).reshape(site, site, rank, rank)
        for leg, (fold, rank) in enumerate(zip(wiring.folds, (left, right)))
    )
    x, total, term = kernel.buffer(3, math.prod(shape))
    on_left = kernel.arranged(first.transpose(2, 0, 3, 1)).reshape(left * site, -1)
    kernel.from_left(on_left, x.reshape(-1, right), total.reshape(-1, right))
    kernel.from_right(
        x.reshape(left, -1), second.transpose(1, 3, 0, 2), term.reshape(left, -1), split=-2
    )
    kernel.call(np.add, total, term, total)
    kernel.vector, kernel.result = x, total


def diagonal_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `diagonal`, which is infinite where it does not apply."""
    if not wiring.diagonal:
        return math.inf
    on_site = sum(factor.shape[1] for factor in wiring.factors) / 2
    return math.prod(shape) * (sum(shape[1:]) + on_site) + 2 * len(shape) * CALL


def diagonal(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record the product with one matrix on each leg for each value of the site index.

    This is the form of a potential on a grid. Vectors have the axes (site, *legs).
    """
    folds, on_site = wiring.diagonal_folds
    x, total, term = kernel.buffer(3, math.prod(shape))
    mix_blocks(kernel, on_site, x[None], total[None])
    for leg, fold in enumerate(folds):
        matrices = kernel.combined(fold, leg)
        view = (shape[0], math.prod(shape[1 : 1 + leg]), shape[1 + leg])
        if leg == len(folds) - 1:
            kernel.from_right(x.reshape(view), matrices.swapaxes(1, 2), term.reshape(view))
        else:
            kernel.from_left(matrices[:, None], x.reshape(*view, -1), term.reshape(*view, -1))
        kernel.call(np.add, total, term, total)
    kernel.vector, kernel.result = x, total


def bond_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `bond`."""
    return math.prod(shape) * (wiring.counts[0] * shape[1] + wiring.counts[1] * shape[2]) + 4 * CALL


def bond(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record the sum over the channels c of ``left[c] @ x @ right[c].T``."""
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
        kernel.call(np.add, total, slabs[:, right_identity], total)
    kernel.vector, kernel.result = x.reshape(-1), total.reshape(-1)
