"""Plan a contraction once, and find the plan again from its structure and shapes."""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from tnflow.arrays import charged, contraction
from tnflow.arrays.cores import Core, has_charges
from tnflow.network.paths import Einsum, Indices, Optimizer, Order, Path, as_path, find_path
from tnflow.network.program import Program, dense_program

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
    rows: int | None = None,
) -> Core:
    """Return the einsum of `arrays`, whose axes carry any hashable labels.

    Nothing is validated. The result may be a strided view, also of an only operand. With charges,
    it is laid out with its first axes as the `rows`, if their number is given.
    """
    if not has_charges(arrays[0]):
        return prepare([array.shape for array in arrays], inputs, output, optimize).run(arrays)[0]
    # The path is lowered for any sizes, so similar ones can share it.
    shapes = [tuple([1 << size.bit_length() - 1 for size in array.shape]) for array in arrays]
    return charged.contract(_planned_for(shapes, inputs, output, optimize, _path, rows), arrays)


def prepare(
    shapes: Sequence[Shape],
    inputs: Sequence[Labels],
    output: Labels,
    optimize: Optimizer = "auto",
) -> Program:
    """Return the program for a contraction of dense arrays, from the cache if it is there."""
    return _planned_for(shapes, inputs, output, optimize, dense_program)


def _planned_for(
    shapes: Sequence[Shape],
    inputs: Sequence[Labels],
    output: Labels,
    optimize: Optimizer,
    lower: Callable[..., Any],
    *options: Any,
) -> Any:
    """Return ``lower(order, *options)``. In the order, an index is the place of its first use."""
    first_use: dict[Hashable, int] = {}
    indices = tuple(map(first_use.setdefault, itertools.chain(*inputs, output), itertools.count()))
    if callable(optimize):
        # An optimizer object has state and may do better next time, so only its answer is a key.
        optimize = find_path(_einsum(indices, shapes), optimize)
    elif not isinstance(optimize, str):
        optimize = as_path(optimize, len(shapes))
    cache = _small_programs if len(shapes) < MANY_TENSORS else _large_programs
    return cache(indices, tuple(shapes), optimize, lower, *options)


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


def _compile(
    indices: Indices, shapes: tuple[Shape, ...], optimize: str | Path, lower: Any, *options: Any
) -> Any:
    return lower(order_of(_einsum(indices, shapes), optimize), *options)


def _path(order: Order, rows: int | None) -> contraction.Path:
    """Return an order for arrays with charges, with the larger of two factors first."""
    entries = [*map(order.einsum.entries, order.indices)]
    pairs = tuple([(a, b) if entries[a] >= entries[b] else (b, a) for a, b in order.pairs])
    return contraction.Path(order.einsum.inputs, order.einsum.output, pairs, rows)


_small_programs = functools.lru_cache(CACHE_SIZE)(_compile)
_large_programs = functools.lru_cache(LARGE_CACHE_SIZE)(_compile)
