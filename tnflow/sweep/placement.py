"""Lay any kind of right-hand side over the tree of the unknown, term by term."""

import collections
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import split_site
from tnflow.arrays.legs import sum_of
from tnflow.expressions.evaluation import Accuracy, Evaluator, require_legs, require_shape
from tnflow.expressions.lazy import Factor, Product, summands
from tnflow.expressions.sparse import Sparse
from tnflow.network.network import Network
from tnflow.sweep.right_hand_side import (
    NetworkSummand,
    Piece,
    RightHandSide,
    SparseSummand,
    Summand,
)
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.labels import site_labels
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.charges import as_public

# For each leg of a site (one for a state; out and in for an operator), the label at each node.
_Labels = Sequence[Mapping[int, Hashable]]


def place(
    value: Any,
    like: TreeData,
    name: str,
    counts: collections.Counter[str] | None = None,
    accuracy: Accuracy | None = None,
) -> RightHandSide:
    """Return `value`, which must have the sites of `like`, ready for projection."""
    placer, evaluator = _Placer(like, name), Evaluator(like, name, accuracy or Accuracy())
    terms = summands(value, name)
    placed = [(weight, placer.term(evaluator.term(factor, weight))) for weight, factor in terms]
    return RightHandSide(like.tree, placed, counts)


class _Placer:
    def __init__(self, like: TreeData, name: str) -> None:
        self._tree, self._legs, self._name = like.tree, like.legs, name
        self._like, self._fresh = like, itertools.count()

    def term(self, factor: Factor) -> Summand:
        tree = self._tree
        if self._like.charges is not None:
            factor = self._in_sector(factor)
        if isinstance(factor, Sparse):
            fused = [np.zeros(len(factor.values), int) for _ in tree.names]
            for (node, _), column in self._columns(factor, self._legs).items():
                fused[node] = fused[node] * tree.sizes[node] + column
            return SparseSummand(tree, self._legs, fused, factor.values)
        pieces: list[list[Piece]] = [[] for _ in tree.names]
        labels = [{node: (node, leg) for node in tree.sites} for leg in range(self._legs)]
        for node, piece in self._pieces(factor, labels):
            pieces[node].append(piece)
        return NetworkSummand(tree, self._legs, pieces)

    def _in_sector(self, factor: Factor) -> Factor:
        """Return `factor`, unless it has no blocks or another total charge than the unknown."""
        like, totals, waiting = self._like, [], [factor]
        for part in waiting:
            if isinstance(part, Product) and part.symbol == "@":
                waiting += [part.left, part.right]
            elif isinstance(part, TreeTensor) and like.tree.same_graph(data_of(part).tree):
                like.tree.require_same(data_of(part).tree, f"the state and {self._name}")
                totals.append(conversion.like(data_of(part), like, self._name).total)
            else:
                raise ValueError(
                    f"{self._name} cannot keep charges: only states and operators on the same "
                    "tree, their sums and their @ products can. Take the state without_charges()"
                )
        total = sum_of(like.cores[0].modulo, totals)
        if total == like.total:
            return factor
        if any(isinstance(part, TreeTensor) and part.log_norm() == -math.inf for part in waiting):
            return 0 * like.tensor()  # zero lies in every sector
        raise ValueError(
            f"{self._name} has the charge {as_public(like.charges, total)}, but the state has "  # type: ignore[arg-type]
            f"{conversion.charge_of(like)}; take the state without_charges()"
        )

    def _pieces(self, factor: Factor, labels: _Labels) -> Iterator[tuple[int, Piece]]:
        """Yield the arrays of `factor`, each with the node at which it is contracted."""
        if isinstance(factor, Product):
            left = right = labels
            if factor.symbol == "@":
                between = dict(zip(self._tree.sites, self._fresh))
                left, right = [labels[0], between], [between, *labels[1:]]
            yield from self._pieces(factor.left, left)
            yield from self._pieces(factor.right, right)
        elif isinstance(factor, np.ndarray):
            yield self._dense(factor, labels)
        elif isinstance(factor, Sparse):
            yield from self._selectors(factor, labels)
        elif isinstance(factor, TreeTensor) and self._lies_on_tree(data_of(factor), len(labels)):
            yield from self._cores(conversion.like(data_of(factor), self._like, self._name), labels)
        else:
            assert isinstance(factor, Network)
            yield from self._network(factor, labels)

    def _lies_on_tree(self, tensor: TreeData, legs: int) -> bool:
        require_legs(tensor, legs, self._name)
        if tensor.tree.dims != self._tree.dims:
            self._tree.require_same(tensor.tree, f"the state and {self._name}")
        return self._tree.same_graph(tensor.tree)

    def _cores(self, tensor: TreeData, labels: _Labels) -> Iterator[tuple[int, Piece]]:
        tree = self._tree
        bonds = list(itertools.islice(self._fresh, len(tree)))
        for node, core in enumerate(tensor.cores):
            sites = [leg[node] for leg in labels if node in leg]
            core = split_site(core, [tree.sizes[node]] * len(sites))
            yield node, (core, [*sites, *(bonds[max(node, o)] for o in tree.neighbours[node])])

    def _dense(self, array: np.ndarray, labels: _Labels) -> tuple[int, Piece]:
        tree = self._tree
        require_shape(array.shape, tree, len(labels), self._name)
        axes = [leg[node] for leg in labels for node in tree.sites]
        # From the middle, the bases that are multiplied out to meet the array are smallest.
        return self._middle(tree.sites), (array.reshape(tree.shape * len(labels)), axes)

    def _selectors(self, sparse: Sparse, labels: _Labels) -> Iterator[tuple[int, Piece]]:
        """Write a sparse factor of a product as unit vectors that share the index of the entry."""
        entry = next(self._fresh)
        yield 0, (sparse.values if sparse.values.size else np.zeros(1), [entry])
        for (node, leg), column in self._columns(sparse, len(labels)).items():
            selector = np.zeros((max(len(column), 1), self._tree.sizes[node]))
            selector[np.arange(len(column)), column] = 1
            yield node, (selector, [entry, labels[leg][node]])

    def _network(self, network: Network, labels: _Labels) -> Iterator[tuple[int, Piece]]:
        tree, legs = self._tree, len(labels)
        sites = {
            label: (node, leg[node])
            for node in tree.sites
            for label, leg in zip(site_labels(tree.names[node], legs), labels)
        }
        if set(network.open_indices) != set(sites):
            raise ValueError(
                f"{self._name} has the open indices {network.open_indices}, "
                f"but they must be the sites {tuple(sites)}; rename them"
            )
        tensors, holders, homes = list(network.tensors.values()), collections.defaultdict(list), {}
        for number, tensor in enumerate(tensors):
            for label, size in zip(tensor.indices, tensor.shape):
                holders[label].append(number)
                if label in sites and size != tree.sizes[sites[label][0]]:
                    raise ValueError(
                        f"index {label!r} of {self._name} has size {size}, "
                        f"but that site has size {tree.sizes[sites[label][0]]}"
                    )
            if nodes := {sites[label][0] for label in tensor.indices if label in sites}:
                homes[number] = self._middle(list(nodes))
        renamed = {
            label: sites[label][1] if label in sites else next(self._fresh) for label in holders
        }
        placed = list(homes)
        for number in placed:  # an inner tensor joins the nearest one that has a site
            for other in (o for label in tensors[number].indices for o in holders.pop(label, ())):
                if other not in homes:
                    homes[other] = homes[number]
                    placed.append(other)
        for number, tensor in enumerate(tensors):
            yield homes.get(number, 0), (tensor.data, [renamed[label] for label in tensor.indices])

    def _middle(self, nodes: Sequence[int]) -> int:
        if len(nodes) == 1:
            return nodes[0]
        weights = [0.0] * len(self._tree)
        for node in nodes:
            weights[node] = math.log(self._tree.sizes[node])
        return self._tree.median(weights)

    def _columns(self, sparse: Sparse, legs: int) -> dict[tuple[int, int], np.ndarray]:
        """Return the indices of the entries at each (node, leg)."""
        tree, columns = self._tree, list(sparse.indices.T)
        if isinstance(sparse.dims, dict) and legs == 1:
            if sparse.dims != tree.dims:
                raise ValueError(f"{self._name} has the dims {sparse.dims}, not {tree.dims}")
            return {(tree.node(name), 0): column for name, column in zip(sparse.dims, columns)}
        dims = sparse.dims
        require_shape(
            tuple(dims.values()) if isinstance(dims, dict) else dims, tree, legs, self._name
        )
        if len(columns) != legs * len(tree.sites):
            columns = [
                digit for column in columns for digit in np.unravel_index(column, tree.shape)
            ]
        return dict(zip(((node, leg) for leg in range(legs) for node in tree.sites), columns))
