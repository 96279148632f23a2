"""Compile an order of contraction to a list of products, and run it.

Dense arrays are multiplied as reshaped and transposed matrices.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Core
from tnflow.arrays.products import Multiply, matrix_product, mixed_product, stacked_product
from tnflow.arrays.scaling import split_exponent
from tnflow.network.paths import Einsum, Indices, Order

# Columns from which a stack of products is faster than one product of a transposed copy.
_WIDE_STACK = 16

# Brings a factor or the result into the form in which it is needed.
_Layout = Callable[[Core], Core]


class _Reduction(NamedTuple):
    """The traces and sums within one operand."""

    slot: int
    shape: tuple[int, ...]
    before: list[int]
    after: list[int]


class _Step(NamedTuple):
    """The product of the tensors in two slots."""

    left: int
    left_layout: _Layout
    right: int
    right_layout: _Layout
    product: Callable[[Core, Core], Core]


class _Grouping(NamedTuple):
    """A product as ``(stack, rows, inner) @ (stack, inner, columns)``."""

    left: int
    right: int
    stack: Indices
    rows: Indices
    inner: Indices
    columns: Indices

    @property
    def result(self) -> Indices:
        return self.stack + self.rows + self.columns


class Program(NamedTuple):
    """A contraction that is ready to run on any arrays of the right shapes."""

    order: Order
    reductions: list[_Reduction]
    steps: list[_Step]
    result: _Layout

    def run(self, arrays: Sequence[Core], rescale: bool = False) -> tuple[Core, int]:
        """Return the contraction as ``mantissa * 2**exponent``; it may be a view of an operand.

        With `rescale` no product leaves the range of floats. Without it the exponent is 0.
        """
        slots, total = list(arrays), 0
        for slot, shape, before, after in self.reductions:
            slots[slot] = np.asarray(np.einsum(slots[slot].reshape(shape), before, after))
        for a, left_layout, b, right_layout, product in self.steps:
            for slot in (a, b) if rescale else ():
                slots[slot], exponent = split_exponent(slots[slot])
                total += exponent
            # Each array is freed as soon as its copy or its product exists.
            slots[a] = left_layout(slots[a])
            slots[b] = right_layout(slots[b])
            slots.append(product(slots[a], slots[b]))
            slots[a] = slots[b] = None
        return self.result(slots[-1]), total


def dense_program(order: Order) -> Program:
    """Return the program for dense arrays, which copies as little as it can."""
    einsum = order.einsum
    output = einsum.squeeze(einsum.output)
    stored = list(einsum.factors)  # the indices in each slot, in their order in memory
    reductions = [
        _reduction(einsum, slot)
        for slot, labels in enumerate(einsum.inputs)
        if einsum.squeeze(labels) != stored[slot]
    ]
    partner = dict(order.pairs) | {b: a for a, b in order.pairs}
    steps = []
    for slot, pair in enumerate(order.pairs, len(stored)):
        options = _groupings(einsum, stored, pair, order.indices[slot])
        if slot in partner:
            shared = order.indices[partner[slot]]
            grouping = min(options, key=lambda option: _pieces(option.result, shared))
        else:
            grouping = min(options, key=lambda option: option.result != output)
        steps.append(_step(einsum, stored, grouping))
        stored.append(grouping.result)
    result = _layout(einsum, stored[-1], output, einsum.shape(einsum.output))
    return Program(order, reductions, steps, result)


def _reduction(einsum: Einsum, slot: int) -> _Reduction:
    labels = einsum.squeeze(einsum.inputs[slot])
    before, after = ([labels.index(i) for i in side] for side in (labels, einsum.factors[slot]))
    return _Reduction(slot, einsum.shape(labels), before, after)


def _groupings(
    einsum: Einsum, stored: list[Indices], pair: tuple[int, int], kept: frozenset[int]
) -> list[_Grouping]:
    """List the ways to multiply a pair that spare the larger factor a copy, if any does."""
    small, large = sorted(pair, key=lambda slot: einsum.entries(stored[slot]))
    labels, other = stored[large], stored[small]
    stack = tuple(i for i in labels if i in other and i in kept)
    inner = tuple(i for i in labels if i not in kept)
    large_only = tuple(i for i in labels if i not in other)
    small_only = tuple(i for i in other if i not in labels)
    if inner:
        # With the summed indices in the middle, those before them can count the stack.
        start = labels.index(inner[0])
        before, after = labels[:start], labels[start + len(inner) :]
        if (
            before != stack
            and labels == before + inner + after
            and set(stack) <= set(before)
            and einsum.entries(after) >= max(_WIDE_STACK, einsum.entries(small_only))
        ):
            return [_Grouping(small, large, before, small_only, inner, after)]
    return [
        _Grouping(small, large, stack, small_only, inner, large_only),
        _Grouping(large, small, stack, large_only, inner, small_only),
    ]


def _pieces(labels: Indices, shared: frozenset[int]) -> int:
    """Count the stretches of `labels` in and outside `shared`; up to two make a matrix as it is."""
    return sum(1 for _ in itertools.groupby(labels, shared.__contains__))


def _step(einsum: Einsum, stored: list[Indices], grouping: _Grouping) -> _Step:
    left, right, stack, rows, inner, columns = grouping
    # One axis serves the whole stack, unless the left factor is repeated along some of it.
    levels = [tuple(run) for _, run in itertools.groupby(stack, stored[left].__contains__)]

    def as_matrices(slot: int, *sides: Indices) -> _Layout:
        groups = [[i for i in group if i in stored[slot]] for group in (*levels, *sides)]
        shape = tuple(map(einsum.entries, groups))
        return _layout(einsum, stored[slot], itertools.chain(*groups), shape)

    product: Multiply = np.multiply
    if inner:
        product = stacked_product if stack else matrix_product

    def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return product(a, b) if a.dtype is b.dtype else mixed_product(product, a, b)

    return _Step(
        left, as_matrices(left, rows, inner), right, as_matrices(right, inner, columns), multiply
    )


def _layout(
    einsum: Einsum, stored: Indices, wanted: Iterable[int], shape: tuple[int, ...]
) -> _Layout:
    split, axes = einsum.shape(stored), tuple(map(stored.index, wanted))
    if axes == tuple(range(len(axes))):
        return lambda array: array.reshape(shape)
    return lambda array: array.reshape(split).transpose(axes).reshape(shape)
