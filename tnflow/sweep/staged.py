"""The general local product, in three stages that skip whatever is zero or the identity.

::

    spread   slabs[a] = (block of channel a on the leading legs) x
    mix      mixed[b] = sum over a of (site matrix of a and b) slabs[a]
    gather   result   = sum over b of (block of channel b on the last leg) mixed[b]

Vectors have the axes ``(site, *legs)``. A stage is compiled once for each local problem into a
list of NumPy calls on fixed buffers. The first two stages also give the next environment block.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.linalg.krylov import Product
from tnflow.linalg.workspace import Workspace
from tnflow.sweep.wiring import Block, Wiring

Call = tuple[Callable[..., Any], tuple[Any, ...]]

# The multiply-adds that take as long as one call of NumPy.
CALL = 8000


def work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of one staged product, in multiply-adds."""
    further = sum(shape[1 + leg] for _, leg, _ in wiring.slabs[0])
    first = wiring.counts[0] * shape[1] if len(shape) > 2 else 0
    products = math.prod(shape) * (first + further + wiring.counts[-1] * shape[-1])
    return products + min(_mix_work(wiring, shape)) + 5 * CALL


def product(
    wiring: Wiring, blocks: Sequence[np.ndarray], shape: Sequence[int], dtype: Any, space: Workspace
) -> Product:
    """Return the product with the local operator that has `blocks` on its legs."""
    vector, mixed, calls = spread_and_mix(wiring, blocks, shape, dtype, space)
    active, identity = wiring.active[-1], wiring.identity[-1]
    last = blocks[-1][active].swapaxes(1, 2).astype(dtype, copy=False)
    gathered = space.array("gathered", mixed[active].shape, dtype)
    calls.append((np.matmul, (mixed[active], last, gathered)))
    gathered = gathered.reshape(len(gathered), vector.size)
    rest = None if identity is None else mixed[identity].reshape(-1)

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        vector[:] = x
        run(calls)
        np.add.reduce(gathered, out=out)
        if rest is not None:
            out += rest

    return apply


def spread_and_mix(
    wiring: Wiring, blocks: Sequence[np.ndarray], shape: Sequence[int], dtype: Any, space: Workspace
) -> tuple[np.ndarray, np.ndarray, list[Call]]:
    """Return the flat input buffer, the output (channel, rows, last leg), and the calls between."""
    size = math.prod(shape)
    slabs = space.array("slabs", (wiring.slab_count, size), dtype)
    mixed = space.array("mixed", (wiring.widths[-1], size), dtype)
    identity = wiring.identity[0] if len(shape) > 2 else 0
    vector = space.array("vector", (size,), dtype) if identity is None else slabs[identity]
    calls: list[Call] = []
    if len(shape) > 2:
        active, view = wiring.active[0], (shape[0], shape[1], size // (shape[0] * shape[1]))
        first = blocks[0][active, None].astype(dtype, copy=False)
        calls.append(
            (np.matmul, (first, vector.reshape(view), slabs[active].reshape(len(first), *view)))
        )
        for slab, (source, leg, channel) in enumerate(wiring.slabs[0], wiring.widths[0]):
            view = (math.prod(shape[: 1 + leg]), shape[1 + leg], -1)
            matrix = blocks[leg][channel].astype(dtype, copy=False)
            calls.append(
                (np.matmul, (matrix, slabs[source].reshape(view), slabs[slab].reshape(view)))
            )
    at_once, one_by_one = _mix_work(wiring, shape)
    if at_once <= one_by_one:
        calls.append(_site_call(wiring.mixer, 1, slabs, mixed))
    else:
        calls += mix_blocks(wiring.blocks, slabs, mixed, space)
    return vector, mixed.reshape(len(mixed), -1, shape[-1]), calls


def mix_blocks(
    blocks: Sequence[Block], slabs: np.ndarray, mixed: np.ndarray, space: Workspace
) -> list[Call]:
    """Return the calls that sum the blocks, applied to `slabs`, into `mixed`."""
    scratch = space.array("scratch", (2, slabs.shape[1]), slabs.dtype)
    calls: list[Call] = []
    untouched = set(range(len(mixed)))
    for source, target, coefficient, factors in blocks:
        term, total = slabs[source], mixed[target]
        if not factors and (coefficient != 1 or target in untouched):
            factors = [(1, np.ones((1, 1)))]
        for left, (before, factor) in zip(range(len(factors), 0, -1), factors):
            out = total if left == 1 and target in untouched else scratch[left % 2]
            calls.append(
                _site_call(
                    coefficient * factor if left == 1 and coefficient != 1 else factor,
                    before,
                    term,
                    out,
                )
            )
            term = out
        if target not in untouched:
            calls.append((np.add, (total, term, total)))
        untouched.discard(target)
    return calls + [(mixed[target].fill, (0,)) for target in untouched]


def run(calls: Sequence[Call]) -> None:
    """Make the calls."""
    for function, arguments in calls:
        function(*arguments)


def _mix_work(wiring: Wiring, shape: Sequence[int]) -> tuple[float, float]:
    """Return the cost of mixing with one dense matrix, and block by block."""
    size, share = math.prod(shape), 1 if wiring.dtype.kind == "c" else 0.5
    at_once = share * size * wiring.size * wiring.slab_count * wiring.widths[-1]
    return at_once + CALL, share * size * wiring.block_work + 2 * CALL * wiring.index.shape[1]


def _site_call(factor: np.ndarray, before: int, source: np.ndarray, out: np.ndarray) -> Call:
    """Return the call that applies a matrix, or a diagonal given as a column, to a site axis."""
    if factor.dtype.kind != "c":  # a real factor acts on both parts of a complex number alike
        source, out = source.view(source.real.dtype), out.view(out.real.dtype)
    rows, columns = factor.shape
    is_diagonal = columns == 1 and source.size == out.size
    views = (
        source.reshape(before, rows if is_diagonal else columns, -1),
        out.reshape(before, rows, -1),
    )
    return np.multiply if is_diagonal else np.matmul, (
        factor.astype(source.dtype, copy=False),
        *views,
    )
