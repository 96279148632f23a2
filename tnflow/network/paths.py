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

Term = tuple[int, ...]
# As in opt_einsum: positions in a list from which factors are removed and products appended.
Path = tuple[tuple[int, ...], ...]
Optimizer = str | Sequence[Sequence[int]] | Callable[..., Sequence[Sequence[int]]]


@dataclass(frozen=True)
class Expression:
    """An einsum: the indices of each operand and of the result, and their sizes."""

    inputs: tuple[Term, ...]
    output: Term
    sizes: Mapping[int, int]

    def shape(self, term: Iterable[int]) -> tuple[int, ...]:
        """Return the shape of a tensor with these indices."""
        return tuple(map(self.sizes.__getitem__, term))

    def entries(self, term: Iterable[int]) -> int:
        """Return the number of entries of a tensor with these indices."""
        return math.prod(map(self.sizes.__getitem__, term))

    def squeeze(self, term: Iterable[int]) -> Term:
        """Drop the indices of size 1."""
        return tuple(index for index in term if self.sizes[index] != 1)

    @functools.cached_property
    def factors(self) -> list[Term]:
        """The indices of each operand once its own traces and sums are taken."""
        terms = [self.squeeze(dict.fromkeys(term)) for term in (*self.inputs, self.output)]
        uses = Counter(index for term in terms for index in term)
        return [tuple(index for index in term if uses[index] > 1) for term in terms[:-1]]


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


def find_path(expression: Expression, optimize: str | Callable[..., Any]) -> Path:
    """Ask an opt_einsum optimizer, or the one of that name, for a path."""
    try:
        search = opt_einsum.paths.get_path_fn(optimize) if isinstance(optimize, str) else optimize
    except KeyError:
        raise ValueError(
            f"optimize={optimize!r} is unknown to opt_einsum; try 'auto', 'auto-hq' or 'greedy'"
        ) from None
    operands = len(expression.inputs)
    if operands < 3:
        return ((0, 1),) if operands == 2 else ()
    # The optimizer is called directly, since opt_einsum.contract_path takes quadratic time.
    symbol = opt_einsum.get_symbol
    inputs = [frozenset(map(symbol, term)) for term in expression.factors]
    output = frozenset(map(symbol, expression.squeeze(expression.output)))
    sizes = {symbol(i): expression.sizes[i] for term in expression.factors for i in term}
    arguments = (inputs, output, sizes, None)
    try:
        inspect.signature(search).bind(*arguments)
    except TypeError:  # some of cotengra's optimizers do not take opt_einsum's memory limit
        return as_path(search(*arguments[:3]), operands)
    return as_path(search(*arguments), operands)


class Order:
    """An expression broken into products of two tensors.

    Attributes
    ----------
    pairs : list of (int, int)
        The slots of the two factors of each product.
    terms : list of frozenset
        The indices of the tensor in each slot.
    """

    def __init__(self, expression: Expression, path: Path) -> None:
        self.expression, self.path = expression, path
        self.pairs: list[tuple[int, int]] = []
        self.terms = [frozenset(term) for term in expression.factors]
        uses = Counter(index for term in (*self.terms, expression.output) for index in term)
        waiting = list(range(len(self.terms)))
        for group in path:
            slot, *others = (waiting[position] for position in group)
            for position in sorted(group, reverse=True):
                del waiting[position]
            for other in others:
                left, right = self.terms[slot], self.terms[other]
                uses.subtract(left & right)
                self.pairs.append((slot, other))
                slot = len(self.terms)
                self.terms.append(frozenset(i for i in left | right if uses[i] > 1))
            waiting.append(slot)

    def work(self) -> list[int]:
        """Return the number of multiply-adds in each product."""
        return [self.expression.entries(self.terms[a] | self.terms[b]) for a, b in self.pairs]

    def footprints(self) -> list[int]:
        """Return the entries held during each product, not counting the operands themselves.

        This allows for a rearranged copy of both factors, and then for one of the product.
        """
        entries = [self.expression.entries(term) for term in self.terms]
        operands = len(self.expression.inputs)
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
        return max(self.footprints(), default=self.expression.entries(self.terms[0]))
