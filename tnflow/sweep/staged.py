"""The general local product, in three stages that skip whatever is zero or the identity.

::

    spread   slabs[a] = (block of channel a on the leading legs) x
    mix      mixed[b] = sum over a of (site matrix of a and b) slabs[a]
    gather   result   = sum over b of (block of channel b on the last leg) mixed[b]

Vectors have the axes ``(site, *legs)``. The first two stages also give the next environment block.
"""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.sweep.kernel import CALL, Kernel
from tnflow.sweep.wiring import Block, Wiring


def work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `product` in multiply-adds, which is infinite where there is no leg."""
    if len(shape) == 1:
        return math.inf
    return open_work(wiring, shape) + math.prod(shape) * wiring.counts[-1] * shape[-1] + 3 * CALL


def open_work(wiring: Wiring, shape: Sequence[int]) -> float:
    """Return the cost of `spread_and_mix`."""
    further = sum(shape[1 + leg] for _, leg, _ in wiring.slabs[0])
    first = wiring.counts[0] * shape[1] if len(shape) > 2 else 0
    return math.prod(shape) * (first + further) + min(_mix_work(wiring, shape)) + 3 * CALL


def product(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record all three stages."""
    spread_and_mix(kernel, wiring, shape)
    mixed, active, identity = kernel.result, wiring.active[-1], wiring.identity[-1]
    gathered, kernel.result = kernel.buffer(*mixed[active].shape), kernel.buffer(math.prod(shape))
    kernel.from_right(mixed[active], kernel.blocks[-1][active].swapaxes(1, 2), gathered)
    if len(gathered):
        kernel.on_site(np.ones((1, len(gathered))), 1, gathered, kernel.result)
    else:
        kernel.call(kernel.result.fill, 0)
    if identity is not None:
        kernel.accumulate(mixed[identity], kernel.result)


def spread_and_mix(kernel: Kernel, wiring: Wiring, shape: Sequence[int]) -> None:
    """Record the first two stages; the result has the axes (channel, rows, last leg)."""
    size = math.prod(shape)
    slabs, mixed = kernel.buffer(wiring.slab_count, size), kernel.buffer(wiring.widths[-1], size)
    identity = wiring.identity[0] if len(shape) > 2 else 0
    kernel.vector = kernel.buffer(size) if identity is None else slabs[identity]
    kernel.result = mixed.reshape(len(mixed), -1, shape[-1])
    if len(shape) > 2:
        active, view = wiring.active[0], (shape[0], shape[1], math.prod(shape[2:]))
        first = kernel.blocks[0][active, None]
        kernel.from_left(
            first, kernel.vector.reshape(view), slabs[active].reshape(len(first), *view)
        )
        for slab, (source, leg, channel) in enumerate(wiring.slabs[0], wiring.widths[0]):
            view = (math.prod(shape[: 1 + leg]), shape[1 + leg], -1)
            kernel.from_left(
                kernel.blocks[leg][channel], slabs[source].reshape(view), slabs[slab].reshape(view)
            )
    at_once, one_by_one = _mix_work(wiring, shape)
    if at_once <= one_by_one:
        kernel.on_site(wiring.mixer, 1, slabs, mixed)
    else:
        mix_blocks(kernel, wiring.blocks, slabs, mixed)


def mix_blocks(
    kernel: Kernel, blocks: Sequence[Block], slabs: np.ndarray, mixed: np.ndarray
) -> None:
    """Record the sum of the blocks, each applied to its slab, into `mixed`."""
    scratch, untouched = kernel.buffer(2, slabs.shape[1]), set(range(len(mixed)))
    for source, target, coefficient, factors in blocks:
        term, total, is_first = slabs[source], mixed[target], target in untouched
        if coefficient != 1 or (is_first and not factors):
            before, factor = factors[0] if factors else (1, np.ones((1, 1)))
            factors = [(before, coefficient * factor), *factors[1:]]
        for count, (before, factor) in enumerate(factors, 1):
            out = total if is_first and count == len(factors) else scratch[count % 2]
            kernel.on_site(factor, before, term, out)
            term = out
        if not is_first:
            kernel.accumulate(term, total)
        untouched.discard(target)
    for target in untouched:
        kernel.call(mixed[target].fill, 0)


def _mix_work(wiring: Wiring, shape: Sequence[int]) -> tuple[float, float]:
    """Return the cost of mixing with one dense matrix, and block by block."""
    size, share = math.prod(shape), 1 if wiring.dtype.kind == "c" else 0.5
    at_once = share * size * wiring.size * wiring.slab_count * wiring.widths[-1]
    return at_once + CALL, share * size * wiring.block_work + 2 * CALL * wiring.index.shape[1]
