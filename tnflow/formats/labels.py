"""How the cores of a tree appear as a network of named indices, and the way back."""

import collections
from collections.abc import Hashable

import networkx as nx
import numpy as np

from tnflow.formats.tree import Tree
from tnflow.network.network import Network


def site_labels(name: Hashable, legs: int) -> tuple[Hashable, ...]:
    """Return the open indices of a site: of a state (1 leg) or of an operator (2 legs)."""
    return (name,) if legs == 1 else (("out", name), ("in", name))


def bond_label(tree: Tree, node: int, other: int) -> Hashable:
    """Return the index that joins two neighbours."""
    return ("bond", tree.names[min(node, other)], tree.names[max(node, other)])


def read_network(network: Network, legs: int) -> tuple[Tree, list[np.ndarray]]:
    """Return the tree and the cores of a network that has the form of a state or an operator."""
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be a tn.Network, not {type(network).__name__}; for a networkx graph "
            "use one of the constructors such as product, random or from_terms"
        )
    place = {label: position for position, label in enumerate(network.open_indices)}
    tensors, sites, owners = {}, {}, collections.defaultdict(list)
    for node, tensor in network.tensors.items():
        own = [label for label in tensor.indices if label in place]
        name = _site_of(node, own, legs) if own else node
        if name in tensors:
            raise ValueError(f"{name!r} names both a site and another node; rename the index")
        tensors[name] = tensor
        if own:
            sites[min(map(place.__getitem__, own))] = (
                name,
                tensor.shape[tensor.indices.index(own[0])],
            )
        for axis, label in enumerate(tensor.indices):
            if label not in place:
                owners[label].append((name, axis))
    graph = nx.MultiGraph()
    graph.add_nodes_from(tensors)
    axes = {}
    for label, ends in owners.items():
        if len(ends) != 2:
            raise ValueError(f"index {label!r} is on {len(ends)} tensors; a bond must join two")
        (first, first_axis), (second, second_axis) = ends
        graph.add_edge(first, second)
        axes[first, second], axes[second, first] = first_axis, second_axis
    tree = Tree.from_graph(graph, dict(sites[position] for position in sorted(sites)))
    cores = []
    for node, name in enumerate(tree.names):
        tensor, labels = tensors[name], site_labels(name, legs) if name in tree.dims else ()
        bonds = [axes[name, tree.names[other]] for other in tree.neighbours[node]]
        core = tensor.data.transpose([*map(tensor.indices.index, labels), *bonds])
        if len(set(core.shape[: len(labels)])) > 1:
            raise ValueError(f"the out and in indices of site {name!r} must have the same size")
        cores.append(np.array(core, order="C").reshape(-1, *core.shape[len(labels) :]))
    return tree, cores


def _site_of(node: Hashable, own: list[Hashable], legs: int) -> Hashable:
    first = own[0]
    name = first[-1] if legs == 2 and isinstance(first, tuple) and first else first
    if set(own) != set(site_labels(name, legs)):
        wanted = "one" if legs == 1 else "the two indices ('out', site) and ('in', site)"
        raise ValueError(f"node {node!r} has the open indices {own}; it must have none or {wanted}")
    return name
