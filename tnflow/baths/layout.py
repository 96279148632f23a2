"""Hang the sites of the modes on the system's tree."""

import collections
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence

import networkx as nx
import numpy as np

from tnflow.baths.levels import ModeSite
from tnflow.tensors.tree import Tree

# Sites with so few states in all form a chain: a junction could not lower their ranks.
_LARGEST_TWIG = 16


def tree_with(system: Tree, sites: Mapping[Hashable, ModeSite], twig: int = 1) -> Tree:
    """Return the tree of `system`, with a binary tree of modes on each site that has a coupling.

    Modes of like frequency are the most entangled, so they are neighbours, also across the baths of
    one `Coupling.branch`. Chains are interleaved, so that what they took up at one time stays
    together. Up to `twig` sites form a chain whatever their size.
    """
    graph = nx.empty_graph(system.names)
    graph.add_edges_from(system.named_edges)
    if taken := sites.keys() & graph.nodes:
        raise ValueError(f"the name {taken.pop()!r} is needed for modes; rename that site")
    junctions = (name for k in itertools.count() if (name := ("junction", k)) not in system.names)

    def joined(tops: Sequence[Hashable], weights: Sequence[float]) -> Hashable:
        """Join `tops` in their order, the heavy ones near the node that is returned."""
        are_loose = all(top in sites and not graph.adj.get(top) for top in tops)
        is_twig = are_loose and (
            len(tops) <= twig
            or graph.nodes.isdisjoint(tops)
            and math.prod(len(sites[top].quanta) for top in tops) <= _LARGEST_TWIG
        )
        if len(tops) == 1 or is_twig:
            nx.add_path(graph, tops)
            return tops[0]
        sums, node = np.cumsum(weights), next(junctions)
        middle = 1 + int(np.argmin(abs(sums[:-1] - sums[-1] / 2)))
        for half in slice(middle), slice(middle, None):
            graph.add_edge(node, joined(tops[half], weights[half]))
        return node

    stars: dict = {host: collections.defaultdict(list) for host in system.dims}
    chains: dict = {host: [] for host in system.dims}
    for label, site in sorted(sites.items(), key=lambda item: item[1].place):
        host, branch = site.coupling.host, site.coupling.branch
        (stars[host][branch] if site.link is None else chains[host]).append(label)
    order: list[Hashable] = []
    for place, (host, groups) in enumerate(stars.items()):
        if place == len(stars) // 2:
            # The system stays in one piece, so that no Jordan-Wigner string of h meets a mode.
            order += system.dims
        order += itertools.chain(*groups.values(), chains[host])
        weights = [[sites[name].activity for name in names] for names in groups.values()]
        tops = [*map(joined, groups.values(), weights)]
        tops = [joined(tops, [*map(sum, weights)])] if tops else []
        nx.add_path(graph, chains[host])
        if tops := tops + chains[host][:1]:
            graph.add_edge(host, top := joined(tops, [1] * len(tops)))
            if len(system) == 1 and top not in sites:  # a lone site has room for both halves
                graph = nx.contracted_nodes(graph, host, top, self_loops=False)
    sizes = system.dims | {name: len(site.quanta) for name, site in sites.items()}
    return Tree.from_graph(graph, {name: sizes[name] for name in order})
