"""Plan a contraction once, and find the plan again from its structure and shapes."""

import collections
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

from tnflow.arrays.charged import ChargedArray, tensordot
from tnflow.arrays.cores import Core
from tnflow.network.paths import Einsum, Indices, Optimizer, Order, Path, as_path, find_path
from tnflow.network.program import Program

Shape = tuple[int, ...]
Labels = Sequence[Hashable]

CACHE_SIZE = 4096
# A plan grows with its network, so those of many tensors have a short cache of their own.
MANY_TENSORS = 32
LARGE_CACHE_SIZE = 32

_planned: collections.Counter[str] = collections.Counter()


def contract(
    arrays: Sequence[Core],
    inputs: Sequence[Labels],
    output: Labels,
    optimize: Optimizer = "auto",
) -> Core:
    """Return the einsum of `arrays`, whose axes carry any hashable labels.

    Nothing is validated. The result may be a strided view, also of an only operand.
    """
    if type(arrays[0]) is not ChargedArray:
        return prepare([array.shape for array in arrays], inputs, output, optimize).run(arrays)
    # With charges each index joins two tensors, and only the order is taken from the plan.
    shapes = [tuple([1 << size.bit_length() - 1 for size in array.shape]) for array in arrays]
    slots: list[Any] = list(zip(arrays, map(list, inputs)))
    for pair in prepare(shapes, inputs, output, optimize).order.pairs:
        (first, ours), (second, theirs) = (slots[slot] for slot in pair)
        slots[pair[0]] = slots[pair[1]] = None
        shared = [label for label in ours if label in theirs]
        axes = [*map(ours.index, shared)], [*map(theirs.index, shared)]
        slots.append(
            (tensordot(first, second, axes), [i for i in ours + theirs if i not in shared])
        )
    result, labels = slots[-1]
    return result.transpose([*map(labels.index, output)])


def prepare(
    shapes: Sequence[Shape], inputs: Sequence[Labels], output: Labels, optimize: Optimizer = "auto"
) -> Program:
    """Return the program for a contraction, from the cache if it is there.

    In the program, an index is the position of its first use in the concatenated `inputs`.
    """
    first_use: dict[Hashable, int] = {}
    indices = tuple(map(first_use.setdefault, itertools.chain(*inputs, output), itertools.count()))
    if callable(optimize):
        # An optimizer object has state and may do better next time, so only its answer is a key.
        optimize = find_path(_einsum(indices, shapes), optimize)
    elif not isinstance(optimize, str):
        optimize = as_path(optimize, len(shapes))
    cache = _small_programs if len(shapes) < MANY_TENSORS else _large_programs
    return cache(indices, tuple(shapes), optimize)


def order_of(einsum: Einsum, optimize: Optimizer) -> Order:
    """Plan a contraction. Whoever compiles the order also caches it."""
    _planned["count"] += 1
    is_search = isinstance(optimize, str) or callable(optimize)
    return Order(einsum, find_path(einsum, optimize) if is_search else optimize)  # type: ignore[arg-type]


def plans_made() -> int:
    """Return how many contractions have been planned so far, that is, missed a cache."""
    return _planned["count"]


def _einsum(indices: Indices, shapes: Sequence[Shape]) -> Einsum:
    remaining = iter(indices)
    inputs = tuple(tuple(itertools.islice(remaining, len(shape))) for shape in shapes)
    return Einsum(inputs, tuple(remaining), dict(zip(indices, itertools.chain(*shapes))))


def _compile(indices: Indices, shapes: tuple[Shape, ...], optimize: str | Path) -> Program:
    return Program(order_of(_einsum(indices, shapes), optimize))


_small_programs = functools.lru_cache(CACHE_SIZE)(_compile)
_large_programs = functools.lru_cache(LARGE_CACHE_SIZE)(_compile)
