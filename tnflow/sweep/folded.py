"""Shorter forms of the local product, for operators that couple only neighbours.

No block of such an operator has an active channel on two legs, so the site matrices can be folded
into each leg's environment block once for each local problem.
"""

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
    return math.prod(shape) * shape[0] * (shape[1] + shape[2]) + 4 * CALL


def two_sided(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record ``H_left @ x + x @ H_right``, where each matrix acts on one leg and the site."""
    site, left, _ = shape
    x, total = kernel.buffer(2, *shape)
    turned, term = kernel.buffer(2, left, site, shape[2])
    _fold_left(kernel, wiring, x, total)
    kernel.call(turned.__setitem__, ..., x.swapaxes(0, 1))
    on_right = _folded(kernel, wiring, 1).transpose(1, 3, 0, 2)
    kernel.from_right(turned.reshape(left, -1), on_right, term.reshape(left, -1), split=-2)
    kernel.call(turned.reshape(shape).__setitem__, ..., term.swapaxes(0, 1))
    kernel.accumulate(turned, total)
    kernel.vector, kernel.result = x.reshape(-1), total.reshape(-1)


def one_sided_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `one_sided`, which is infinite where it does not apply."""
    if len(shape) != 3 or not wiring.separable or wiring.identity[-1] is None:
        return math.inf
    return math.prod(shape) * shape[0] * (shape[1] + wiring.counts[-1]) + 3 * CALL


def one_sided(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record `two_sided` with its last leg left open, for the next environment block."""
    x, mixed, active = kernel.buffer(*shape), _open_result(kernel, wiring, shape), wiring.active[-1]
    _fold_left(kernel, wiring, x, mixed[wiring.identity[-1]])
    if wiring.counts[-1]:
        kernel.on_site(wiring.folds[-1][active].reshape(-1, shape[0]), 1, x, mixed[active])
    kernel.vector = x.reshape(-1)


def diagonal_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `diagonal`, which is infinite where it does not apply."""
    if not wiring.diagonal:
        return math.inf
    on_site = sum(factor.shape[1] for factor in wiring.factors) / 2
    return math.prod(shape) * (sum(shape[1:]) + on_site) + 2 * len(shape) * CALL


def diagonal(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record the product with one matrix on each leg for each value of the site index.

    This is the form of a potential on a grid.
    """
    kernel.vector, kernel.result = kernel.buffer(2, math.prod(shape))
    _sum_diagonal(kernel, wiring, shape, len(shape) - 1, kernel.result)


def open_diagonal_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `open_diagonal`, which is infinite where it does not apply."""
    if len(shape) < 3 or wiring.identity[-1] is None:
        return math.inf
    return diagonal_work(wiring, shape) + math.prod(shape) * (wiring.counts[-1] - shape[-1])


def open_diagonal(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record `diagonal` with its last leg left open, for the next environment block."""
    kernel.vector, mixed = kernel.buffer(math.prod(shape)), _open_result(kernel, wiring, shape)
    _sum_diagonal(kernel, wiring, shape, len(shape) - 2, mixed[wiring.identity[-1]].reshape(-1))
    for out, column in zip(
        mixed[wiring.active[-1]], wiring.diagonal_folds[0][-1].T[wiring.active[-1]]
    ):
        kernel.on_site(column[:, None], 1, kernel.vector, out)


def _folded(kernel: Kernel, wiring: Wiring, leg: int) -> np.ndarray:
    """Return the block of a leg with the site matrices folded in: (out, in, bra, ket)."""
    fold = wiring.folds[leg]
    sums = kernel.combined(fold.reshape(len(fold), -1).T, leg)
    return sums.reshape(*fold.shape[1:], *sums.shape[1:])


def _fold_left(kernel: Kernel, wiring: Wiring, x: np.ndarray, out: np.ndarray) -> None:
    rows = x.shape[0] * x.shape[1]
    matrix = kernel.arranged(_folded(kernel, wiring, 0).swapaxes(1, 2)).reshape(rows, rows)
    kernel.from_left(matrix, x.reshape(rows, -1), out.reshape(rows, -1))


def _sum_diagonal(
    kernel: Kernel, wiring: Wiring, shape: Sequence[int], legs: int, total: np.ndarray
) -> None:
    """Record the sum of the blocks on the site alone and of those on the first `legs` legs."""
    folds, on_site = wiring.diagonal_folds
    x, term = kernel.vector, kernel.buffer(len(total))
    mix_blocks(kernel, on_site, x[None], total[None])
    for leg, fold in enumerate(folds[:legs]):
        matrices = kernel.combined(fold, leg)
        view = (shape[0], math.prod(shape[1 : 1 + leg]), shape[1 + leg])
        if leg == len(folds) - 1:
            kernel.from_right(x.reshape(view), matrices.swapaxes(1, 2), term.reshape(view))
        else:
            kernel.from_left(matrices[:, None], x.reshape(*view, -1), term.reshape(*view, -1))
        kernel.accumulate(term, total)


def _open_result(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> np.ndarray:
    kernel.result = kernel.buffer(wiring.widths[-1], math.prod(shape[:-1]), shape[-1])
    return kernel.result
