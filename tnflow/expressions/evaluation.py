"""Choose how a term of a lazy expression is evaluated.

As a rule it stays a network, to be contracted through environments. But a product of k tensors then
costs the power k + 2 of the rank, which can exceed the cost of the full grid; and a function of the
entries is no network at all. Such terms are evaluated on the grid if that is cheaper, or else
interpolated.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.scaling import ROUNDING
from tnflow.expressions.lazy import Factor, Mapped, Ones, Product, summands
from tnflow.expressions.sparse import Sparse
from tnflow.interpolation.entrywise import applied, interpolated, mapped
from tnflow.network.network import Network
from tnflow.runtime.memory import ALWAYS_FITS, memory_size
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.labels import site_labels
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.tree import Tree

Entrywise = Callable[[np.ndarray], Any]

# In multiply-adds: one pass over an entry, the least term whose order matters, the overhead of an
# interpolation on each node, and its work for each entry that it samples.
_PASS, _CHEAP, _NODE, _SAMPLE = 15, 1e6, 3e7, 600
# The bytes that an evaluation on the grid may take for each entry, with a margin.
_GRID_BYTES = 200


class Accuracy(NamedTuple):
    """The error that an interpolated term may have, relative to itself and as the log of a norm.

    If it `may_round`, terms that could be exact are interpolated too where that is cheaper.
    """

    relative: float = 1e-10
    log_absolute: float = math.inf
    may_round: bool = False


class Evaluator:
    """Rewrites the terms of one value, called `name`, for the tree of `like`."""

    def __init__(self, like: TreeData, name: str, accuracy: Accuracy) -> None:
        self._like, self._tree, self._name, self._accuracy = like, like.tree, name, accuracy
        self._entries = math.prod(like.tree.sizes) ** like.legs
        self._grids: dict[tuple[int, ...], tuple[np.ndarray, Any]] = {}

    def term(self, factor: Factor, weight: complex = 1.0, legs: int | None = None) -> Factor:
        """Return `factor` as a tensor, or as a product that is best left to the environments."""
        legs = legs or self._like.legs
        if isinstance(factor, Ones):
            return self._ones(legs)
        if self._like.charges is not None or not isinstance(factor, Product | Mapped):
            return factor
        if legs == self._like.legs and (result := self._evaluated(factor, weight)) is not None:
            return result
        if isinstance(factor, Mapped):
            if not all(isinstance(x, TreeTensor | Ones) for x in _leaves(factor)):
                return self._on_grid(factor, legs)
            return self._interpolated(factor.function, self._as_tree(factor.argument, legs), weight)
        symbol, left, right = factor
        left, right = self.term(left, 1, 2 if symbol == "@" else legs), self.term(right, 1, legs)
        is_sparse = symbol == "@" and any(
            self._on_tree(x) and data_of(x).patterns for x in _leaves(left)
        )
        product = Product(symbol, left, right)
        if is_sparse and all(map(self._on_tree, _leaves(product))):
            return self._multiplied(product, legs)
        return product

    def _evaluated(self, factor: Product | Mapped, weight: complex) -> Factor | None:
        """Return a term on the grid or interpolated as a whole, if that is the cheapest way."""
        leaves, tree, legs = list(_leaves(factor)), self._tree, self._like.legs
        has_function = _has_function(factor)
        trees = [data_of(x) for x in leaves if self._on_tree(x)]
        if not all(self._on_tree(x) or isinstance(x, Ones) for x in leaves) or not trees:
            return self._on_grid(factor, legs) if isinstance(factor, Mapped) else None
        if not has_function and legs == 1 and not _is_entrywise(factor):
            return None
        rank = max(x.max_rank for x in trees)
        as_network = math.inf if has_function else _network_cost(tree, legs, trees, rank)
        if as_network < _CHEAP:
            return None
        on_grid: float = math.inf
        if _GRID_BYTES * self._entries < max(ALWAYS_FITS, memory_size()):
            side = 0 if legs == 1 or _is_entrywise(factor) else math.isqrt(self._entries)
            on_grid = self._entries * (4 * rank + len(leaves) * (_PASS + side))
        samples = sum(
            n**legs * (2 * rank + 8) ** min(len(others), 2)
            for n, others in zip(tree.sizes, tree.neighbours)
        )
        is_open = has_function or self._accuracy.may_round
        by_samples = (
            _SAMPLE * samples + _NODE * len(tree) * (not has_function) if is_open else math.inf
        )
        # A function costs the same for each entry, so the grid wins only if it has fewer.
        if has_function and self._entries > samples:
            on_grid = math.inf
        if by_samples < min(on_grid, as_network) and (function := self._of_one(factor, trees[0])):
            return self._interpolated(function, trees[0], weight)
        return self._on_grid(factor, legs) if on_grid < as_network else None

    def _of_one(self, factor: Factor, x: TreeData) -> Entrywise | None:
        """Return `factor` as a function of the entries of `x`, if it depends on nothing else."""
        if isinstance(factor, Ones):
            return np.ones_like
        if isinstance(factor, Mapped):
            terms = [(c, self._of_one(summand, x)) for c, summand in summands(factor.argument, "")]
            if all(f for _, f in terms):
                return lambda v: factor.function(sum(c * f(v) for c, f in terms))  # type: ignore[misc, arg-type]
            return None
        if isinstance(factor, Product):
            f, g = self._of_one(factor.left, x), self._of_one(factor.right, x)
            return (lambda v: f(v) * g(v)) if f and g and factor.symbol == "*" else None
        # Not the stored cores: those of sparse sites can be equal under different patterns.
        pairs = list(zip(data_of(factor).cores, x.cores))  # type: ignore[arg-type]
        if all(a is b for a, b in pairs):
            return lambda v: v
        return np.conj if all(np.array_equal(a.conj(), b) for a, b in pairs) else None

    def _interpolated(self, function: Entrywise, x: TreeData, weight: complex) -> TreeTensor:
        relative, log_absolute, _ = self._accuracy
        if log_absolute < math.inf:
            first = interpolated(function, x, relative)
            log_size = first.data.canonical.log_norm() + math.log(abs(weight) or ROUNDING)
            # A large term may be cancelled by others, and must then be more accurate.
            wanted = math.exp(min(log_absolute - log_size, 0.0))
            if first.converged and first.error <= wanted:
                return first.data.tensor()
            relative = min(relative, max(wanted, 1e3 * ROUNDING))
        return mapped(function, x, relative).tensor()

    def _as_tree(self, value: Any, legs: int) -> TreeData:
        terms = (c * self._multiplied(summand, legs) for c, summand in summands(value, ""))
        return data_of(sum(terms).round())  # type: ignore[union-attr]

    def _multiplied(self, factor: Any, legs: int) -> Any:
        """Return a factor whose tensors all lie on the tree as one such tensor."""
        if isinstance(factor, Product):
            symbol, left, right = factor
            right = self._multiplied(right, legs)
            left = self._multiplied(left, 2 if symbol == "@" else legs)
            return left @ right if symbol == "@" else left * right
        if isinstance(factor, Mapped):
            return self._interpolated(factor.function, self._as_tree(factor.argument, legs), 1.0)
        if isinstance(factor, Ones):
            return self._ones(legs)
        require_legs(data_of(factor), legs, self._name)
        return data_of(factor).dense.tensor()

    def _on_grid(self, factor: Any, legs: int) -> np.ndarray:
        tree, shape = self._tree, algebra.dense_shape(self._tree, legs)
        if isinstance(factor, Mapped):
            terms = (
                c * self._on_grid(summand, legs) for c, summand in summands(factor.argument, "")
            )
            return applied(factor.function, sum(terms, start=next(terms)))
        if isinstance(factor, Product):
            symbol, left, right = factor
            if symbol == "*":
                return self._on_grid(left, legs) * self._on_grid(right, legs)
            if legs == 1 and all(map(self._on_tree, _leaves(factor))):
                return self._on_grid(self._multiplied(factor, legs), legs)
            matrix = self._on_grid(left, 2)
            return (matrix @ self._on_grid(right, legs).reshape(len(matrix), -1)).reshape(shape)
        if isinstance(factor, Ones):
            return np.ones(shape)
        if self._on_tree(factor):
            x = require_legs(data_of(factor), legs, self._name).dense
            key = tuple(map(id, x.stored))
            if key not in self._grids:
                grid = algebra.to_site_order(tree, algebra.multiply_out(x.cores), legs)
                self._grids[key] = grid, x  # which keeps the ids from being used again
            return self._grids[key][0]
        if isinstance(factor, Network):
            by_leg = zip(*(site_labels(name, legs) for name in tree.dims))
            factor = factor.contract(output=[label for leg in by_leg for label in leg]).data
        elif isinstance(factor, Sparse):
            names, factor = factor.dims, factor.to_dense()
            if names == tree.dims:  # equal dictionaries may list the sites in another order
                factor = factor.transpose([*map(list(names).index, tree.dims)])
        require_shape(factor.shape, tree, legs, self._name)
        return factor.reshape(shape)

    def _ones(self, legs: int) -> TreeTensor:
        tree = self._tree
        cores = algebra.outer_product(tree, (np.ones(size**legs) for size in tree.sizes))
        kind = self._like.kind if legs == self._like.legs else TreeOperator
        return TreeData(kind, tree, cores).tensor()

    def _on_tree(self, factor: Any) -> bool:
        if not isinstance(factor, TreeTensor):
            return False
        tree = data_of(factor).tree
        return tree is self._tree or (tree.dims == self._tree.dims and tree.same_graph(self._tree))


def require_legs(x: TreeData, legs: int, name: str) -> TreeData:
    """Return `x`, which must be a state (1 leg on a site) or an operator (2 legs)."""
    if x.legs != legs:
        found, wanted = ("a state", "an operator")[:: 1 if legs == 2 else -1]
        raise TypeError(f"{name} has {found} where {wanted} is needed")
    return x


def require_shape(shape: tuple[int, ...], tree: Tree, legs: int, name: str) -> None:
    """Refuse the shape of an array that does not stand for a state or an operator on `tree`."""
    wanted = algebra.dense_shape(tree, legs)
    if shape not in (wanted, tree.shape * legs):
        raise ValueError(f"{name} has shape {shape}, but it must have the shape {wanted}")


def _network_cost(tree: Tree, legs: int, factors: list[TreeData], rank: int) -> float:
    """Return about the multiply-adds of the environments of a product, with bases of `rank`."""
    widths = [
        1,
        *(math.prod(x.stored[node].shape[1] for x in factors) for node in range(1, len(tree))),
    ]
    cost = 0
    for node, others in enumerate(tree.neighbours):
        bonds = sorted(widths[max(node, other)] for other in others)
        rows = rank * math.prod(bonds[1:]) * (len(factors) + 1) if len(bonds) > 1 else sum(bonds)
        cost += tree.sizes[node] ** legs * rows * (rank + _PASS)
    return cost


def _leaves(factor: Factor) -> Iterator[Any]:
    if isinstance(factor, Product):
        yield from _leaves(factor.left)
        yield from _leaves(factor.right)
    elif isinstance(factor, Mapped):
        for _, summand in summands(factor.argument, ""):
            yield from _leaves(summand)
    else:
        yield factor


def _has_function(factor: Factor) -> bool:
    if isinstance(factor, Product):
        return _has_function(factor.left) or _has_function(factor.right)
    return isinstance(factor, Mapped)


def _is_entrywise(factor: Factor) -> bool:
    return not isinstance(factor, Product) or factor.symbol == "*"
