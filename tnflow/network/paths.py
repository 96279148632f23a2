"""The order in which the tensors of a contraction are multiplied, and what that order costs.

Here an index is an int, and a tensor is known by its slot: the operands have the first slots and
each product takes the next one.
"""

import functools
import inspect
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import opt_einsum

Indices = tuple[int, ...]
# As in opt_einsum: positions in a list from which factors are removed and products appended.
Path = tuple[tuple[int, ...], ...]
Optimizer = str | Sequence[Sequence[int]] | Callable[..., Sequence[Sequence[int]]]


@dataclass(frozen=True)
class Einsum:
    """An einsum: the indices of each operand and of the result, and their sizes."""

    inputs: tuple[Indices, ...]
    output: Indices
    sizes: Mapping[int, int]

    def shape(self, labels: Iterable[int]) -> tuple[int, ...]:
        """Return the shape of a tensor with these indices."""
        return tuple(map(self.sizes.__getitem__, labels))

    def entries(self, labels: Iterable[int]) -> int:
        """Return the number of entries of a tensor with these indices."""
        return math.prod(map(self.sizes.__getitem__, labels))

    def squeeze(self, labels: Iterable[int]) -> Indices:
        """Drop the indices of size 1."""
        return tuple(index for index in labels if self.sizes[index] != 1)

    @functools.cached_property
    def factors(self) -> list[Indices]:
        """The indices of each operand once its own traces and sums are taken."""
        tensors = [self.squeeze(dict.fromkeys(labels)) for labels in (*self.inputs, self.output)]
        uses = Counter(index for labels in tensors for index in labels)
        return [tuple(index for index in labels if uses[index] > 1) for labels in tensors[:-1]]


def as_path(path: Any, operands: int) -> Path:
    """Return `path` as tuples, after checking that it leaves exactly one tensor."""
    try:
        groups = tuple(tuple(map(operator.index, group)) for group in path)
    except TypeError:
        raise TypeError(
            "optimize must be the name of an opt_einsum optimizer, an optimizer object, "
            f"or a path such as [(0, 1), (0, 1)], not {path!r}"
        ) from None
    for group in groups:
        if not group or len(set(group)) < len(group) or min(group) < 0 or max(group) >= operands:
            raise ValueError(
                f"optimize has the step {group}, where it needs distinct positions "
                f"from 0 to {operands - 1}"
            )
        operands -= len(group) - 1
    if operands > 1:
        raise ValueError(f"the path in optimize leaves {operands} tensors; it must leave one")
    return groups


def find_path(einsum: Einsum, optimize: str | Callable[..., Any]) -> Path:
    """Ask an opt_einsum optimizer, or the one of that name, for a path."""
    try:
        search = opt_einsum.paths.get_path_fn(optimize) if isinstance(optimize, str) else optimize
    except KeyError:
        raise ValueError(
            f"optimize={optimize!r} is unknown to opt_einsum; try 'auto', 'auto-hq' or 'greedy'"
        ) from None
    operands = len(einsum.inputs)
    if operands < 3:
        return ((0, 1),) if operands == 2 else ()
    # The optimizer is called directly, since opt_einsum.contract_path takes quadratic time.
    symbol = opt_einsum.get_symbol
    inputs = [frozenset(map(symbol, labels)) for labels in einsum.factors]
    output = frozenset(map(symbol, einsum.squeeze(einsum.output)))
    sizes = {symbol(i): einsum.sizes[i] for labels in einsum.factors for i in labels}
    arguments = (inputs, output, sizes, None)
    try:
        inspect.signature(search).bind(*arguments)
    except TypeError:  # some of cotengra's optimizers do not take opt_einsum's memory limit
        return as_path(search(*arguments[:3]), operands)
    return as_path(search(*arguments), operands)


class Order:
    """An einsum broken into products of two tensors.

    Attributes
    ----------
    pairs : list of (int, int)
        The slots of the two factors of each product.
    indices : list of frozenset
        The indices of the tensor in each slot.
    """

    def __init__(self, einsum: Einsum, path: Path) -> None:
        self.einsum, self.path = einsum, path
        self.pairs: list[tuple[int, int]] = []
        self.indices = [frozenset(labels) for labels in einsum.factors]
        uses = Counter(index for labels in (*self.indices, einsum.output) for index in labels)
        waiting = list(range(len(self.indices)))
        for group in path:
            slot, *others = (waiting[position] for position in group)
            for position in sorted(group, reverse=True):
                del waiting[position]
            for other in others:
                left, right = self.indices[slot], self.indices[other]
                uses.subtract(left & right)
                self.pairs.append((slot, other))
                slot = len(self.indices)
                self.indices.append(frozenset(i for i in left | right if uses[i] > 1))
            waiting.append(slot)

    def work(self) -> list[int]:
        """Return the number of multiply-adds in each product."""
        return [self.einsum.entries(self.indices[a] | self.indices[b]) for a, b in self.pairs]

    def footprints(self) -> list[int]:
        """Return the entries held during each product, not counting the operands themselves.

        This allows for a rearranged copy of both factors, and then for one of the product.
        """
        entries = [self.einsum.entries(labels) for labels in self.indices]
        operands = len(self.einsum.inputs)
        owned = [0] * operands + entries[operands:]
        held, footprints = 0, []
        for slot, (a, b) in enumerate(self.pairs, operands):
            held += entries[slot]
            footprints.append(held + max(entries[a] + entries[b], entries[slot]))
            held -= owned[a] + owned[b]
        return footprints

    @functools.cached_property
    def peak(self) -> int:
        """The largest number of entries held at one time."""
        return max(self.footprints(), default=self.einsum.entries(self.indices[0]))
