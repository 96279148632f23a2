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
from tnflow.tensors.arithmetic.inwards import block_on
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge

# A mantissa, its exponent, and the labels of its axes.
_Labelled = tuple[Core, int, Sequence[Hashable]]


def transition_matrices(
    x: TreeData, y: TreeData, signs: Mapping[int, np.ndarray], between: TreeData | None = None
) -> dict[int, np.ndarray]:
    """Return for each site the matrix T for which ``(a * T).sum()`` is ``<x|between a|y>``.

    The nodes of `signs` put those on all earlier ones among them, as a Jordan-Wigner string, and
    are then the only ones. All tensors have the same charges, if any. A chain costs two sweeps.
    """
    tree, bras, kets = y.tree, x.remembered(_bras), [*map(split_exponent, _cores(y))]
    middle = [*map(split_exponent, between.matrix_cores)] if between else []
    layers, column = "xay" if between else "xy", "k" * (y.legs - 1)
    # One block for each bond, which points to the site that is open.
    blocks: dict[Edge, Scaled] = {}
    # A core times one block serves twice: for the next block, and for the open site.
    halves: dict[Edge, tuple[Scaled, Scaled, _Labelled]] = {}

    def labelled(node: int, layer: str, sites: str, core: Scaled) -> _Labelled:
        return *core, [*sites, *((layer, other) for other in tree.neighbours[node])]

    def contracted(edge: Edge, behind: Sequence[Scaled]) -> Scaled:
        (node, towards), is_open = edge, edge[1] < 0
        others = tree.behind(node, towards)
        around = {k: (*block, [(layer, k) for layer in layers]) for k, block in zip(others, behind)}
        parts = [labelled(node, "a", "mo", middle[node])] if between else []
        for layer, site, core, other in (
            ("x", "m" if between else "o", bras[node], tree.parents[node]),
            ("y", "i", kets[node], max(tree.children[node], default=-1)),
        ):
            part = labelled(node, layer, site + column, core)
            if other in around:
                block, made = blocks[other, node], halves.pop((other, node), None)
                if not made or made[0] is not core or made[1] is not block:
                    halves[other, node] = made = core, block, _joined(part, around[other])
                part = made[2]
                del around[other]
            parts.append(part)
        arrays, exponents, labels = zip(*parts, *around.values())
        if not is_open:
            labels = tuple(["o" if label == "i" else label for label in some] for some in labels)
        output = ["o", "i"] if is_open else [(layer, towards) for layer in layers]
        result, exponent = split_exponent(contract(arrays, labels, output))
        blocks[edge] = result, exponent + sum(exponents)
        return blocks[edge]

    order, matrices = list(signs) or sorted(tree.sites), {}
    for node, following in itertools.zip_longest(order, order[1:]):
        matrix, exponent = block_on(tree, (node, -1), contracted, blocks.get)
        matrices[node] = shift(to_dense(matrix), exponent)
        if signs:
            kets[node] = scaled_axis(kets[node][0], 0, signs[node].diagonal()), kets[node][1]
        for tail, head in [] if following is None else tree.path(node, following):
            del blocks[head, tail]
    return matrices


def _cores(x: TreeData) -> list[Core]:
    return x.cores if x.legs == 1 else x.matrix_cores


def _bras(x: TreeData) -> list[Scaled]:
    return [split_exponent(core.conj()) for core in _cores(x)]


def _joined(core: _Labelled, block: _Labelled) -> _Labelled:
    """Return a core with the other axes of a block in the place of their bond."""
    (first, m, ours), (second, n, theirs) = core, block
    free = [label for label in theirs if label not in ours]
    output = [new for label in ours for new in (free if label in theirs else [label])]
    return contract([first, second], [ours, theirs], output), m + n, output
