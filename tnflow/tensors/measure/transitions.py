"""The matrix elements between two tensors of all matrices on one site, for every site at once.

::

    x* - x* - x* - x*
    |    |    |    |
    P    P         |        P is (-1)^n before a fermion, and otherwise the identity
    |    |    |    |
    y -- y -- y -- y

Between operators the inner product is the trace of ``x.H @ y``, so with the identity as x the
elements are traces with y.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from tnflow.arrays.cores import Core, to_dense
from tnflow.arrays.gates import scaled_axis
from tnflow.arrays.scaling import Scaled, shift, split_exponent
from tnflow.network.planner import contract
from tnflow.tensors.data import TreeData
from tnflow.tensors.inwards import block_on
from tnflow.tensors.tree import Edge


def transition_matrices(
    x: TreeData, y: TreeData, signs: Mapping[int, np.ndarray], between: TreeData | None = None
) -> dict[int, np.ndarray]:
    """Return for each site the matrix T for which ``(a * T).sum()`` is ``<x|between a|y>``.

    The nodes of `signs` put those on all earlier ones among them, as a Jordan-Wigner string, and
    are then the only ones. All tensors have the same charges, if any. A chain costs two sweeps.
    """
    tree, kets = y.tree, y.matrix_cores
    above = [[core.conj() for core in x.matrix_cores], *([between.matrix_cores] if between else [])]
    sites = ("mk", "mo") if between else ("ok",)
    # One block for each bond, which points to the site that is open.
    blocks: dict[Edge, Scaled] = {}

    def contracted(edge: Edge, behind: Sequence[Scaled]) -> Scaled:
        (node, towards), others = edge, tree.neighbours[edge[0]]
        layers, is_open = range(len(above) + 1), towards < 0
        labels: list[list[Hashable]] = [
            [*site, *((layer, other) for other in others)]
            for layer, site in enumerate([*sites, "ik" if is_open else "ok"])
        ]
        labels += [[(layer, other) for layer in layers] for other in others if other != towards]
        cores: list[Core] = [cores[node] for cores in (*above, kets)]
        arrays, exponents = zip(*map(split_exponent, cores), *behind)
        output = ["o", "i"] if is_open else [(layer, towards) for layer in layers]
        result, exponent = split_exponent(contract(arrays, labels, output))
        blocks[edge] = result, exponent + sum(exponents)
        return blocks[edge]

    order, matrices = list(signs) or sorted(tree.sites), {}
    for node, following in itertools.zip_longest(order, order[1:]):
        matrix, exponent = block_on(tree, (node, -1), contracted, blocks.get)
        matrices[node] = shift(to_dense(matrix), exponent)
        if signs:
            kets[node] = scaled_axis(kets[node], 0, signs[node].diagonal())
        for tail, head in [] if following is None else tree.path(node, following):
            del blocks[head, tail]
    return matrices
