"""Run a contraction within a memory limit, as a sum over slices of some of its indices."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from tnflow.arrays.scaling import Scaled, shift
from tnflow.network import planner
from tnflow.network.paths import Einsum, Order, Path
from tnflow.runtime.memory import format_bytes, memory_size

MAX_SLICES = 10**9
MAX_TASKS = 64


@dataclasses.dataclass(frozen=True)
class Slicing:
    """A contraction in which each index in `widths` is cut into stretches of that width."""

    einsum: Einsum
    path: Path
    widths: Mapping[int, int]

    @functools.cached_property
    def counts(self) -> dict[int, int]:
        """The number of stretches of each sliced index."""
        sizes = self.einsum.sizes
        return {index: -(-sizes[index] // width) for index, width in self.widths.items()}

    @property
    def count(self) -> int:
        """The number of slices."""
        return math.prod(self.counts.values())

    def order(self) -> Order:
        """Return the products of a slice of full width."""
        sizes = {**self.einsum.sizes, **self.widths}
        return Order(dataclasses.replace(self.einsum, sizes=sizes), self.path)

    def reserved(self) -> int:
        """Return the entries held beside those of a slice: the sum, and a rescaled copy."""
        return 2 * self.einsum.entries(self.einsum.output) if self.widths else 0

    def window(self, number: int) -> dict[int, slice]:
        """Return the stretch of each sliced index in the slice of this number."""
        window = {}
        for index, width in self.widths.items():
            number, position = divmod(number, self.counts[index])
            window[index] = slice(position * width, (position + 1) * width)
        return window


def choose_slices(order: Order, itemsize: int, memory_limit: float | None) -> Slicing:
    """Halve one index after another until the contraction fits in `memory_limit` bytes."""
    slicing = Slicing(order.einsum, order.path, {})
    if memory_limit is None:
        return slicing
    while order.peak > (budget := int(memory_limit // itemsize) - slicing.reserved()):
        index = _best_index(order, budget) if budget > 0 else None
        if index is None or slicing.count > MAX_SLICES:
            result = order.einsum.output
            raise ValueError(
                f"memory_limit={format_bytes(int(memory_limit))} is too small: the result has "
                f"{format_bytes(slicing.einsum.entries(result) * itemsize)} and must fit "
                f"twice, beside one of at most {MAX_SLICES:,} slices; raise the limit, or find "
                "a better order with optimize="
            )
        halved = -(-order.einsum.sizes[index] // 2)
        slicing = dataclasses.replace(slicing, widths={**slicing.widths, index: halved})
        order = slicing.order()
    return slicing


def _best_index(order: Order, budget: int) -> int | None:
    """Return the index whose halving frees most memory where it is short, for its extra work."""
    operands = len(order.einsum.inputs)
    too_large = [0, *itertools.accumulate(size > budget for size in order.footprints())]
    last_use = {slot: step for step, pair in enumerate(order.pairs) for slot in pair}
    relief: Counter[int] = Counter()
    for slot, labels in enumerate(order.indices):
        last = last_use.get(slot, len(order.pairs) - 1)
        first = slot - operands if slot >= operands else max(last, 0)
        weight = order.einsum.entries(labels) * (too_large[last + 1] - too_large[first])
        relief.update(dict.fromkeys(labels, weight))

    # The products that lack the index are repeated for both halves.
    work = order.work()
    divided: Counter[int] = Counter()
    for (a, b), amount in zip(order.pairs, work):
        divided.update(dict.fromkeys(order.indices[a] | order.indices[b], amount))
    doubled = 2 * sum(work)
    return max(
        sorted(+relief),
        key=lambda index: math.log(relief[index]) - math.log(doubled - divided[index]),
        default=None,
    )


def sum_slices(slicing: Slicing, arrays: Sequence[np.ndarray], executor: Executor | None) -> Scaled:
    """Add up all slices, in an order that does not depend on who finishes first."""
    count = slicing.count
    if executor is None:
        return _sum_range(slicing, arrays, range(count))
    # At worst all partial sums wait here at once, so they must fit in a part of the memory.
    result_bytes = slicing.einsum.entries(slicing.einsum.output) * np.dtype(complex).itemsize
    tasks = max(1, min(count, MAX_TASKS, memory_size() // (2 * result_bytes)))
    bounds = [count * task // tasks for task in range(tasks + 1)]
    futures: list[Future[Scaled]] = []
    try:
        for start, stop in itertools.pairwise(bounds):
            futures.append(executor.submit(_sum_range, slicing, arrays, range(start, stop)))
        # Each future is dropped once it is read, and its partial sum with it.
        return _total(slicing, arrays, (({}, futures.pop(0).result()) for _ in range(tasks)))
    finally:
        for future in futures:
            future.cancel()


def _sum_range(slicing: Slicing, arrays: Sequence[np.ndarray], numbers: range) -> Scaled:
    return _total(slicing, arrays, _slices(slicing, arrays, numbers))


def _slices(
    slicing: Slicing, arrays: Sequence[np.ndarray], numbers: range
) -> Iterator[tuple[dict[int, slice], Scaled]]:
    inputs, output = slicing.einsum.inputs, slicing.einsum.output
    for window in map(slicing.window, numbers):
        views = [_cut(array, labels, window) for array, labels in zip(arrays, inputs)]
        program = planner.prepare([view.shape for view in views], inputs, output, slicing.path)
        yield window, program.run(views, rescale=True)


def _total(
    slicing: Slicing,
    arrays: Sequence[np.ndarray],
    parts: Iterable[tuple[dict[int, slice], Scaled]],
) -> Scaled:
    """Add each part to its window of the result, at the largest exponent met so far."""
    output = slicing.einsum.output
    dtype = np.result_type(*{array.dtype for array in arrays})
    total, scale = np.zeros(slicing.einsum.shape(output), dtype), None
    for window, (part, exponent) in parts:
        if not part.any():  # the exponent of zero means nothing
            continue
        if scale is None:
            scale = exponent
        elif exponent > scale:
            total, scale = np.asarray(shift(total, scale - exponent)), exponent
        _cut(total, output, window)[...] += shift(part, exponent - scale)
    return total, scale or 0


def _cut(array: np.ndarray, labels: Iterable[int], window: Mapping[int, slice]) -> np.ndarray:
    key: list[Any] = [window.get(index, slice(None)) for index in labels]
    return array[(*key, ...)]  # with the ellipsis, a scalar too gives a view
