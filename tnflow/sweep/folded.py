"""Shorter forms of the local product, for bonds and for operators that couple only neighbours."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.linalg.krylov import Product
from tnflow.linalg.workspace import Workspace
from tnflow.sweep.staged import CALL, mix_blocks, run
from tnflow.sweep.wiring import Wiring


def two_sided_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `two_sided`, which is infinite where it does not apply."""
    if len(shape) != 3 or not wiring.separable:
        return math.inf
    return math.prod(shape) * shape[0] * (shape[1] + shape[2]) + 3 * CALL


def two_sided(
    wiring: Wiring, blocks: Sequence[np.ndarray], shape: Sequence[int], dtype: Any, space: Workspace
) -> Product:
    """Return ``H_left @ x + x @ H_right`` for vectors with the axes (left, site, right)."""
    site, left, right = shape
    first, second = (
        fold.reshape(len(fold), -1)
        .T.dot(block.reshape(len(block), -1))
        .reshape(site, site, rank, rank)
        for fold, block, rank in zip(wiring.folds, blocks, shape[1:])
    )
    rows, columns = (left * site, right), (left, site * right)
    on_left = first.transpose(2, 0, 3, 1).astype(dtype, order="C").reshape(rows[0], -1)
    on_right = second.transpose(1, 3, 0, 2).astype(dtype, order="C").reshape(columns[1], -1)
    scratch = space.array("mixed", columns, dtype)
    flat = scratch.reshape(-1)

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        on_left.dot(x.reshape(rows), out.reshape(rows))
        x.reshape(columns).dot(on_right, scratch)
        out += flat

    return apply


def diagonal_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `diagonal`, which is infinite where it does not apply."""
    if not wiring.diagonal:
        return math.inf
    on_site = sum(factor.shape[1] for factor in wiring.factors) / 2
    return math.prod(shape) * (sum(shape[1:]) + on_site) + 2 * len(shape) * CALL


def diagonal(
    wiring: Wiring, blocks: Sequence[np.ndarray], shape: Sequence[int], dtype: Any, space: Workspace
) -> Product:
    """Return the product with one matrix on each leg for each value of the site index.

    This is the form of a potential on a grid. Vectors have the axes (site, *legs).
    """
    folds, on_site = wiring.diagonal_folds
    vector, total, term = space.array("slabs", (3, math.prod(shape)), dtype)
    calls = mix_blocks(on_site, vector[None], total[None], space)
    for leg, (fold, block) in enumerate(zip(folds, blocks), 1):
        rank = shape[leg]
        matrices = (
            fold.dot(block.reshape(len(block), -1))
            .reshape(-1, rank, rank)
            .astype(dtype, copy=False)
        )
        view = (shape[0], math.prod(shape[1:leg]), rank)
        if leg == len(blocks):
            calls.append(
                (np.matmul, (vector.reshape(view), matrices.swapaxes(1, 2), term.reshape(view)))
            )
        else:
            calls.append(
                (np.matmul, (matrices[:, None], vector.reshape(*view, -1), term.reshape(*view, -1)))
            )
        calls.append((np.add, (total, term, total)))

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        vector[:] = x
        run(calls)
        out[:] = total

    return apply


def bond_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `bond`."""
    return math.prod(shape) * (wiring.counts[0] * shape[1] + wiring.counts[1] * shape[2]) + 4 * CALL


def bond(
    wiring: Wiring, blocks: Sequence[np.ndarray], shape: Sequence[int], dtype: Any, space: Workspace
) -> Product:
    """Return the sum over the channels c of ``left[c] @ x @ right[c].T``."""
    (_, rows, columns), (left_identity, right_identity) = shape, wiring.identity
    left = blocks[0][wiring.active[0]].astype(dtype, copy=False)
    right = blocks[1][wiring.active[1]].swapaxes(1, 2).astype(dtype, order="C").reshape(-1, columns)
    slabs = space.array("slabs", (rows, wiring.widths[0], columns), dtype)
    written = slabs[:, wiring.active[0]].swapaxes(0, 1)
    read = slabs[:, wiring.active[1]].reshape(rows, len(right))
    copied = None if left_identity is None else slabs[:, left_identity]
    added = None if right_identity is None else slabs[:, right_identity]

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        x, out = x.reshape(rows, columns), out.reshape(rows, columns)
        np.matmul(left, x, written)
        if copied is not None:
            copied[:] = x
        np.matmul(read, right, out)
        if added is not None:
            out += added

    return apply
