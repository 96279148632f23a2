"""Operators on any graph, as sums of products."""

import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import networkx as nx
import numpy as np

from tnflow.graphs.lattice import Lattice
from tnflow.graphs.sums import SumOfProducts, require_even
from tnflow.network.tensor import Tensor
from tnflow.runtime.checks import as_array
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.build.terms import Term, TermReader
from tnflow.tensors.operator import TreeOperator


class GraphOperator(SumOfProducts):
    """A sum of products of matrices on the nodes of any graph. Make it with `from_terms`.

    It can be added to another and multiplied by a number. As a `Network`, it is the operator on a
    spanning tree.
    """

    _remedy = "lay it on a chain or a tree with h.on(tree)"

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
            # `on` states a parity, and so would take a site of unknown kind to hold no fermions.
            list(statistics.kronecker_products(factors, f"term {position}"))
        is_signed = any(statistics.is_signed(f) for _, factors in read for f in factors)
        signs = statistics.signs.items() if is_signed else ()
        parities = {
            lattice.names[k]: [int(sign < 0) for sign in each.diagonal()] for k, each in signs
        }
        plain = (f for _, factors in read for f in factors if not statistics.is_signed(f))
        require_even(lattice, ((f.node, as_array(f.matrix, "a term")) for f in plain), parities)
        written = [(c, [(f.node, as_array(f.matrix, "a term").copy()) for f in q]) for c, q in read]
        return cls(lattice, written, parities or None)

    @property
    def dims(self) -> dict[Hashable, int]:
        """The size of each site, in the order of the dense axes."""
        return dict(self._shape.dims)

    @property
    def graph(self) -> nx.Graph:
        """A new networkx graph of the lattice."""
        return self._shape.graph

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

    @functools.cached_property
    def _spanning(self) -> TreeOperator:
        return self.on(nx.dfs_tree(self.graph).to_undirected())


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
    return [(c, [(h._shape.names[k], matrix) for k, matrix in q]) for c, q in h._terms]
