"""How the cores of a tree appear as a network of named indices, and the way back."""

import collections
from collections.abc import Hashable, Sequence

import networkx as nx
import numpy as np

from tnflow.network.network import Network
from tnflow.network.tensor import Tensor, as_tensor
from tnflow.tensors.tree import Tree


def site_labels(name: Hashable, legs: int) -> tuple[Hashable, ...]:
    """Return the open indices of a site: of a state (1 leg) or of an operator (2 legs)."""
    return (name,) if legs == 1 else (("out", name), ("in", name))


def as_tensors(tree: Tree, cores: Sequence[np.ndarray], legs: int) -> dict[Hashable, Tensor]:
    """Return labelled views of the cores; those with sites come first, in the dense order."""
    tensors = {}
    for node in dict.fromkeys([*tree.sites, *range(len(tree))]):
        name, core = tree.names[node], cores[node]
        sites = site_labels(name, legs) if name in tree.dims else ()
        array = core.reshape((*[tree.sizes[node]] * len(sites), *core.shape[1:]))
        tensors[name] = as_tensor(array, (*sites, *tree.bond_labels[node]))
    return tensors


def as_core(tree: Tree, node: int, tensor: Tensor, legs: int) -> np.ndarray:
    """Return a copy of a tensor that has the labels of `as_tensors`, as the core of `node`."""
    return _core(tree, node, tensor, legs, tree.bond_labels[node])


def read_network(network: Network, legs: int) -> tuple[Tree, list[np.ndarray]]:
    """Return the tree and the cores of a network that has the form of a state or an operator."""
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be a tn.Network, not {type(network).__name__}; for a networkx graph "
            "use one of the constructors such as product, random or from_terms"
        )
    place = {label: position for position, label in enumerate(network.open_indices)}
    if not place:
        raise ValueError("the network has no open index; at least one site is needed")
    tensors, sites, owners = {}, {}, collections.defaultdict(list)
    for node, tensor in network.tensors.items():
        open_labels = [label for label in tensor.indices if label in place]
        name = _site_of(node, open_labels, legs) if open_labels else node
        if name in tensors:
            raise ValueError(f"{name!r} names both a site and another node; rename the index")
        tensors[name] = tensor
        if open_labels:
            sizes = {tensor.shape[tensor.indices.index(label)] for label in open_labels}
            if len(sizes) > 1:
                raise ValueError(f"the out and in indices of site {name!r} must have the same size")
            sites[min(map(place.__getitem__, open_labels))] = name, sizes.pop()
        for label in tensor.indices:
            if label not in place:
                owners[label].append(name)
    graph = nx.MultiGraph()
    graph.add_nodes_from(tensors)
    for label, ends in owners.items():
        if len(ends) != 2:
            raise ValueError(f"index {label!r} is on {len(ends)} tensors; a bond must join two")
        graph.add_edge(*ends, label=label)
    tree = Tree.from_graph(graph, dict(sites[position] for position in sorted(sites)))
    cores = []
    for node, name in enumerate(tree.names):
        bonds = [graph[name][tree.names[other]][0]["label"] for other in tree.neighbours[node]]
        cores.append(_core(tree, node, tensors[name], legs, bonds))
    return tree, cores


def _core(
    tree: Tree, node: int, tensor: Tensor, legs: int, bonds: Sequence[Hashable]
) -> np.ndarray:
    sites = site_labels(tree.names[node], legs) if tree.names[node] in tree.dims else ()
    core = tensor.data.transpose([*map(tensor.indices.index, (*sites, *bonds))])
    return np.array(core, order="C").reshape(-1, *core.shape[len(sites) :])


def _site_of(node: Hashable, open_labels: list[Hashable], legs: int) -> Hashable:
    first = open_labels[0]
    name = first[-1] if legs == 2 and isinstance(first, tuple) and first else first
    if set(open_labels) != set(site_labels(name, legs)):
        wanted = "one" if legs == 1 else "the two indices ('out', site) and ('in', site)"
        raise ValueError(
            f"node {node!r} has the open indices {open_labels}; it must have none or {wanted}"
        )
    return name
