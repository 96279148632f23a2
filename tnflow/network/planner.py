"""Plan a contraction once, and find the plan again from its structure and shapes."""

import functools
import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from tnflow.network.paths import Expression, Optimizer, Order, Path, Term, as_path, find_path
from tnflow.network.program import Program

Shape = tuple[int, ...]
Labels = Sequence[Hashable]

CACHE_SIZE = 4096
# A plan grows with its network, so those of many tensors have a short cache of their own.
MANY_TENSORS = 32
LARGE_CACHE_SIZE = 32


def contract(
    arrays: Sequence[np.ndarray],
    inputs: Sequence[Labels],
    output: Labels,
    optimize: Optimizer = "auto",
) -> np.ndarray:
    """Return the einsum of `arrays`, whose axes carry any hashable labels.

    Nothing is validated. The result may be a strided view, also of an only operand.
    """
    return prepare([array.shape for array in arrays], inputs, output, optimize).run(arrays)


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
        optimize = find_path(_expression(indices, shapes), optimize)
    elif not isinstance(optimize, str):
        optimize = as_path(optimize, len(shapes))
    cache = _small_programs if len(shapes) < MANY_TENSORS else _large_programs
    return cache(indices, tuple(shapes), optimize)


def plans_made() -> int:
    """Return how many contractions have been planned so far, that is, missed the cache."""
    return _small_programs.cache_info().misses + _large_programs.cache_info().misses


def _expression(indices: Term, shapes: Sequence[Shape]) -> Expression:
    remaining = iter(indices)
    inputs = tuple(tuple(itertools.islice(remaining, len(shape))) for shape in shapes)
    return Expression(inputs, tuple(remaining), dict(zip(indices, itertools.chain(*shapes))))


def _compile(indices: Term, shapes: tuple[Shape, ...], optimize: str | Path) -> Program:
    expression = _expression(indices, shapes)
    path = find_path(expression, optimize) if isinstance(optimize, str) else optimize
    return Program(Order(expression, path))


_small_programs = functools.lru_cache(CACHE_SIZE)(_compile)
_large_programs = functools.lru_cache(LARGE_CACHE_SIZE)(_compile)
