"""Operators on any graph, as sums of products."""

import copy
import functools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NoReturn, Self

import networkx as nx
import numpy as np

from tnflow.graphs.lattice import Lattice
from tnflow.graphs.update import NO_FERMIONS
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runtime.checks import as_array, as_coefficient
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.build.terms import Term, TermReader
from tnflow.tensors.operator import TreeOperator

# A coefficient, and the matrices on the numbered nodes in the order in which they are written.
Written = tuple[complex, list[tuple[int, np.ndarray]]]


class GraphOperator(Network):
    """A sum of products of matrices on the nodes of any graph. Make it with `from_terms`.

    It can be added to another and multiplied by a number. As a `Network`, it is the operator on a
    spanning tree.
    """

    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__

    def __init__(self, lattice: Lattice, terms: list[Written], parity: Any) -> None:
        self._lattice, self._terms, self._parity = lattice, terms, parity

    @classmethod
    def from_terms(
        cls,
        graph: nx.Graph,
        terms: Iterable[Term],
        dims: Mapping[Hashable, int],
        *,
        parity: Any = None,
    ) -> Self:
        """Return a sum of products.

        Parameters
        ----------
        graph : networkx.Graph
            Connected, with any loops.
        terms : iterable of (coefficient, product)
            As for `TreeOperator`. To evolve a `GraphState`, each must lie on a site or an edge.
        dims : dict
            The size of the site on each node. The dense axes have the order of the graph's nodes.
        parity : list or dict, optional
            As for `TreeOperator`. An operator with fermions serves only through `on`.
        """
        lattice = lattice_of(graph, dims)
        read = [*TermReader(lattice.chain, terms).with_marks()]
        statistics = Statistics(lattice.chain, parity, [f for _, factors in read for f in factors])
        for position, (_, factors) in enumerate(read):
            statistics.require_fermions(factors, f"term {position}")
        is_signed = any(statistics.is_signed(f) for _, factors in read for f in factors)
        signs = statistics.signs.items() if is_signed else ()
        parities = {
            lattice.names[k]: [int(sign < 0) for sign in each.diagonal()] for k, each in signs
        }
        written = [(c, [(f.node, as_array(f.matrix, "a term").copy()) for f in q]) for c, q in read]
        return cls(lattice, written, parities or None)

    @property
    def dims(self) -> dict[Hashable, int]:
        """The size of each site, in the order of the dense axes."""
        return dict(self._lattice.dims)

    @property
    def graph(self) -> nx.Graph:
        """A new networkx graph of the lattice."""
        return self._lattice.graph

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """Those of the operator on a spanning tree."""
        return self._spanning.tensors

    @property
    def open_indices(self) -> tuple[Hashable, ...]:
        """Each ``("out", site)``, and then each ``("in", site)``."""
        return self._spanning.open_indices

    def on(self, tree: nx.Graph | Iterable[Hashable]) -> TreeOperator:
        """Return the same operator on a tree over these nodes, or on a chain of them in a list."""
        return TreeOperator.from_terms(
            as_tree(tree), named_terms(self), self.dims, parity=self._parity
        )

    def to_dense(self) -> np.ndarray:
        """Return the matrix."""
        return self._spanning.to_dense()

    def copy(self) -> Self:
        """Return the same operator."""
        return copy.copy(self)

    def __add__(self, other: "GraphOperator") -> Self:
        if not isinstance(other, GraphOperator):
            return NotImplemented
        self._lattice.require_same(other._lattice, "the operators of a sum")
        return type(self)(self._lattice, self._terms + other._terms, self._parity or other._parity)

    def __mul__(self, factor: complex) -> Self:
        factor = as_coefficient(factor, "the factor of an operator")
        return type(self)(self._lattice, [(factor * c, q) for c, q in self._terms], self._parity)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Self:
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: "GraphOperator") -> Self:
        return self + -other

    def __repr__(self) -> str:
        return f"GraphOperator(sites={len(self._lattice)}, terms={len(self._terms)})"

    @functools.cached_property
    def _spanning(self) -> TreeOperator:
        return self.on(nx.dfs_tree(self.graph).to_undirected())

    def _commit(self, *_: Any) -> NoReturn:
        raise TypeError("a GraphOperator is its terms, and cannot be changed; use tn.Network(h)")


def lattice_of(graph: nx.Graph, dims: Any) -> Lattice:
    """Return the lattice with its sites in the order of the graph's nodes."""
    is_readable = isinstance(graph, nx.Graph) and isinstance(dims, Mapping)
    return Lattice(
        graph, {k: dims[k] for k in graph if k in dims} | {**dims} if is_readable else dims
    )


def as_tree(tree: nx.Graph | Iterable[Hashable]) -> nx.Graph:
    """Return the argument of ``on``."""
    return tree if isinstance(tree, nx.Graph) else nx.path_graph([*tree])


def named_terms(h: GraphOperator) -> list[Term]:
    """Return the terms in the form of `from_terms`."""
    return [(c, [(h._lattice.names[k], matrix) for k, matrix in q]) for c, q in h._terms]


def parity_of(h: GraphOperator) -> Any:
    """Return the argument `parity` of `from_terms`."""
    return h._parity


def lattice_under(h: GraphOperator) -> Lattice:
    """Return the lattice of an operator."""
    return h._lattice


def products_of(h: GraphOperator) -> list[tuple[complex, dict[int, np.ndarray]]]:
    """Return the terms with one matrix for each node. There must be no fermions."""
    if h._parity:
        raise ValueError(NO_FERMIONS)
    products = []
    for coefficient, factors in h._terms:
        product: dict[int, np.ndarray] = {}
        for node, matrix in factors:
            product[node] = product[node] @ matrix if node in product else matrix
        products.append((coefficient, dict(sorted(product.items()))))
    return products


def size_of(h: GraphOperator) -> float:
    """Return a bound on the norm."""
    return math.fsum(
        abs(c) * math.prod(float(np.linalg.norm(matrix, 2)) for _, matrix in q) for c, q in h._terms
    )
