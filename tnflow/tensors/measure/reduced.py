"""The density matrix of some sites of a state or a density operator."""

import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import multiply, to_dense
from tnflow.network.planner import contract
from tnflow.runtime.checks import require_memory
from tnflow.tensors.arithmetic.inwards import block_on
from tnflow.tensors.build.fermions import Product, Statistics
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.density import density_of
from tnflow.tensors.tree import Edge, Tree

# An array with the axes (out, in, *bonds), and the nodes that out and in run over. A state has the
# bonds of its ket and its bra, and an operator has one.
_Block = tuple[np.ndarray, list[int]]
_IDENTITY: _Block = (np.ones(0), [])


def read_sites(tree: Tree, sites: Any) -> list[int]:
    """Return the nodes of a list of distinct sites, or of one site."""
    if isinstance(sites, str | numbers.Integral):
        sites = [sites]
    if isinstance(sites, set | frozenset) or not isinstance(sites, Iterable):
        raise TypeError(f"sites must be a list of sites in some order, not {sites!r}")
    nodes = [tree.site(name) for name in sites]
    if len(set(nodes)) < len(nodes):
        twice = next(node for node in nodes if nodes.count(node) > 1)
        raise ValueError(f"sites has {tree.names[twice]!r} twice; name each site once")
    return nodes


def density_matrix(data: TreeData, nodes: Sequence[int], statistics: Statistics) -> np.ndarray:
    """Return the matrix of trace 1 that gives the means of all matrices on `nodes`."""
    size = math.prod(data.tree.sizes[node] for node in nodes)
    require_memory((size, size), data.compact.canonical.cores[0].dtype, "the density matrix")
    parts = statistics.embedding(nodes, np.ones((size, size), bool), "the density matrix")
    matrix: Any = sum(weights * _partial_trace(data, nodes, string) for weights, string in parts)
    return matrix / matrix.trace()


def _partial_trace(data: TreeData, nodes: Sequence[int], string: Product) -> np.ndarray:
    """Return the trace of `string` times ``|x><x|`` or rho over all sites but `nodes`.

    Only the nodes between these are touched. The blocks meet where each holds at most half of the
    open axes, so none has more than D r^2 entries for a matrix of size D.
    """
    tree, rho = data.tree, density_of(data) if data.legs == 2 else None
    size = math.prod(tree.sizes[node] for node in nodes)
    nodes = [node for node in nodes if tree.sizes[node] > 1]
    if not nodes:
        return np.ones((1, 1))
    kept, between = set(nodes), tree.between([*nodes, *string])
    top, layers = min(between), ["ket"] if rho else ["ket", "bra"]

    def stored(edge: Edge) -> _Block | None:
        if edge[0] in between:
            return None
        return (rho.blocks[edge][None, None], []) if rho else _IDENTITY

    def extend(edge: Edge, behind: list[_Block]) -> _Block:
        node, towards = edge
        blocks = {
            k: block for k, block in zip(tree.behind(*edge), behind) if block is not _IDENTITY
        }
        site, bond = [node] * (node in kept), [towards] * (towards >= 0)
        labels: list[list[Hashable]]
        if rho:
            cores = [rho.core(node) if site else rho.traced(node, string.get(node))]
            labels = [[(layer, k) for k in site for layer in ("ket", "bra")]]
            labels[0] += [("ket", k) for k in tree.neighbours[node]]
        else:
            core = to_dense(data.centres[node] if node == top else data.canonical.cores[node])
            ket = multiply(string[node], core, 0) if node in string else core
            cores, apart = [ket, core.conj()], {*site, *bond, *blocks}
            axes = [node, *tree.neighbours[node]]
            labels = [[(layer, k) if k in apart else k for k in axes] for layer in layers]
        labels += [[(kind, k) for kind in ("out", "in", *layers)] for k in blocks]
        rows = [*(("ket", k) for k in site), *(("out", k) for k in blocks)]
        columns = [*(("bra", k) for k in site), *(("in", k) for k in blocks)]
        output = [*rows, *columns, *((layer, k) for k in bond for layer in layers)]
        array = contract([*cores, *(b[0] for b in blocks.values())], labels, output)
        order = site + [k for block in blocks.values() for k in block[1]]
        rows_size = math.prod(tree.sizes[k] for k in order)
        return array.reshape(rows_size, rows_size, *array.shape[len(rows) * 2 :]), order

    middle = tree.median(
        [(size - 1).bit_length() * (k in kept) for k, size in enumerate(tree.sizes)]
    )
    matrix, order = block_on(tree, (middle, -1), extend, stored)
    moves = [order.index(node) for node in nodes]
    tensor = matrix.reshape([tree.sizes[node] for node in order] * 2)
    return tensor.transpose(*moves, *(len(order) + k for k in moves)).reshape(size, size)
