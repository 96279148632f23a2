"""Choose a tree for an operator from the strengths of its couplings."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx

from tnflow.formats.terms import Term
from tnflow.formats.tree import checked_dims


def arrange(terms: Iterable[Term], dims: Any, *, chain: bool = False) -> nx.Graph:
    """Return a tree that keeps strongly coupled sites close.

    Every site is a node. Unless `chain` is set there may be further nodes, without sites.
    """
    sites = list(checked_dims(dims if isinstance(dims, Mapping) else dict(enumerate(dims))))
    number = {site: k for k, site in enumerate(sites)}
    couplings = nx.empty_graph(len(sites))
    for coefficient, factors in terms:
        for a, b in itertools.pairwise(sorted(number[site] for site in dict(factors))):
            before = couplings.get_edge_data(a, b, {"weight": 0})["weight"]
            couplings.add_edge(a, b, weight=before + abs(coefficient))
    forest, order = nx.maximum_spanning_tree(couplings), []
    for piece in nx.connected_components(forest):
        order += nx.dfs_preorder_nodes(forest, min(k for k in piece if forest.degree[k] < 2))
    return nx.path_graph([sites[k] for k in order])
