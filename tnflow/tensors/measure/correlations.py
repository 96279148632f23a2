"""The expectation values of two site matrices on all pairs of sites.

The centre walks from site to site. Each edge behind it carries a stack of blocks, one for every
earlier site at which a product has begun, and each is closed on the centre::

    x* - x* - x* - K*
    |    |    |    |
    a    P    P    b        P is (-1)^n between two fermions, and otherwise the identity
    |    |    |    |
    x -- x -- x -- K
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis, multiply, to_dense, unfold
from tnflow.arrays.scaling import norm
from tnflow.runtime.checks import as_array, is_foreign_matrix
from tnflow.tensors import gauge
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.build.terms import read_matrix
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.entries import batches
from tnflow.tensors.tree import Edge, Tree

Matrices = dict[int, np.ndarray]


def read_pair(tree: Tree, a: Any, b: Any, parity: Any) -> tuple[Matrices, Matrices, Matrices]:
    """Return the matrices of `a` and `b` by node, and the signs of the string between them."""
    statistics = Statistics(tree, parity)
    first, second = (
        _read(tree, _by_site(tree, value, name), name, statistics)
        for value, name in ((a, "a"), (b, "b"))
    )
    signs = statistics.signs
    kinds = {
        sign
        for node, matrix in (*first.items(), *second.items())
        for sign in _changes(matrix, signs.get(node))
    }
    if -1 not in kinds:
        return first, second, {}
    if 1 in kinds:
        raise ValueError(
            "a and b must both change the parity of fermions on all their sites, or both keep it; "
            "measure other products as operators, from from_terms with parity"
        )
    return first, second, signs


def _by_site(tree: Tree, value: Any, name: str) -> Mapping[Any, Any]:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        is_list = any(is_foreign_matrix(item) or np.ndim(item) == 2 for item in value[:1])
    else:
        is_list = getattr(value, "ndim", None) == 3
    if is_list and len(value) != len(tree.dims):
        raise ValueError(f"{name} lists {len(value)} matrices for {len(tree.dims)} sites")
    return dict(zip(tree.dims, value if is_list else itertools.repeat(value)))


def _read(tree: Tree, given: Mapping[Any, Any], name: str, statistics: Statistics) -> Matrices:
    """Return the matrices checked and dense; one that stands on many sites is copied once."""
    matrices, seen = {}, dict[tuple[int, Any], np.ndarray]()
    for site, matrix in given.items():
        if (key := (id(matrix), tree.dims.get(site))) not in seen:
            seen[key] = as_array(read_matrix(tree, site, matrix, name)[1], name)
        matrices[tree.site(site)] = seen[key]
    statistics.warn_if_bosonic(given.values(), matrices.items(), name)
    return matrices


def _changes(matrix: np.ndarray, signs: np.ndarray | None) -> set[int]:
    """Return 1 if a part of `matrix` keeps the parity, and -1 if a part changes it."""
    if signs is None:
        return {1} if matrix.any() else set()
    return set(np.outer(signs.diagonal(), signs.diagonal())[matrix != 0].astype(int).tolist())


def correlations(data: TreeData, a: Matrices, b: Matrices, signs: Matrices) -> np.ndarray:
    """Return ``<a_i b_j>`` for the nodes i of `a` and j of `b`, with a string of `signs`."""
    tree, walk = data.tree, _Walk(data, signs)
    # A string follows the order of the sites. Without one, depth first is the shortest way.
    order = [k for k in tree.sites if k in signs] if signs else sorted(a.keys() | b.keys())
    a_first = {k: m @ signs[k] if k in signs else m for k, m in a.items()}
    table = walk.ordered(order, a_first, b)
    same_nodes = list(a) == list(b)
    if same_nodes and all(np.array_equal(a[k], b[k].conj().T) for k in a):
        table += table.conj().T
    else:
        b_first = {k: signs[k] @ m if k in signs else m for k, m in b.items()}
        table += walk.ordered(order, b_first, a).T
    columns = {node: column for column, node in enumerate(b)}
    for row, node in enumerate(a):
        if node in b:
            centre = walk.centres[node]
            ket = multiply(a[node], multiply(b[node], centre, 0), 0)
            table[row, columns[node]] = np.vdot(centre, ket)
    return table


class _Walk:
    """The bases of a state of norm 1 in all directions, and the products that pass along them."""

    def __init__(self, data: TreeData, signs: Matrices) -> None:
        root, *others = map(to_dense, data.canonical.cores)
        self._tree, self._signs = data.tree, signs
        self.centres, self._bases = gauge.centres(data.tree, [root / norm(root), *others])

    def ordered(self, order: list[int], first: Matrices, second: Matrices) -> np.ndarray:
        """Return ``<first_i second_j>`` where i comes before j in `order`, and zero elsewhere."""
        arrays = (*self.centres, *first.values(), *second.values())
        table = np.zeros((len(first), len(second)), np.result_type(*{x.dtype for x in arrays}))
        rows, columns = (
            {node: k for k, node in enumerate(matrices)} for matrices in (first, second)
        )
        starts = [node for node in order if node in first]
        for batch in batches(len(starts), max(centre.size for centre in self.centres)):
            begun = {node: first[node] for node in starts[batch]}
            ahead, places = order[order.index(starts[batch][0]) :], [rows[node] for node in begun]
            for node, values in self._closed(ahead, begun, second, table.dtype).items():
                table[places[: len(values)], columns[node]] = values
        return table

    def _closed(self, order: list[int], first: Matrices, second: Matrices, dtype: Any) -> Matrices:
        """Return for each node of `second` its values with the earlier nodes of `first`."""
        tree, values = self._tree, {}
        paths = [*itertools.starmap(tree.path, itertools.pairwise(order)), []]
        last_move = {tail: (k, head) for k, path in enumerate(paths) for tail, head in path}
        stacks: dict[Edge, np.ndarray] = {}
        earlier: dict[int, int] = {}  # for each node that is passed, the products begun before it
        count = 0
        for step, (node, path) in enumerate(zip(order, paths)):
            if node in second and count:
                bra = multiply(second[node].conj().T, self.centres[node], 0)
                kets = self._with_blocks(self.centres[node], (node, -1), stacks, count, dtype)
                values[node] = kets.reshape(count, -1) @ bra.conj().reshape(-1)
            earlier[node], count = count, count + (node in first)
            for edge in path:
                tail, basis, axis = edge[0], self._bases[edge], tree.axis(*edge)
                kets = self._with_blocks(basis, edge, stacks, count, dtype)
                if tail in earlier and tail in self._signs:
                    string = self._signs[tail].diagonal().reshape(-1, *[1] * (basis.ndim - 1))
                    kets[: earlier[tail]] *= string
                if tail in earlier and tail in first:
                    kets[earlier[tail]] = multiply(first[tail], kets[earlier[tail]], 0)
                kets = move_axis(kets, axis + 1, basis.ndim).reshape(count, -1, basis.shape[axis])
                stacks[edge] = unfold(basis, axis).conj().T @ kets
                if last_move[tail] == (step, edge[1]) and tail != order[-1]:
                    for other in tree.neighbours[tail]:
                        stacks.pop((other, tail), None)
        return values

    def _with_blocks(
        self,
        core: np.ndarray,
        edge: Edge,
        stacks: Mapping[Edge, np.ndarray],
        count: int,
        dtype: Any,
    ) -> np.ndarray:
        """Return `core` times the blocks behind `edge`, for each of `count` products.

        A stack lacks the products that began later, for which its block is the identity.
        """
        kets = np.empty((count, *core.shape), dtype)
        kets[:] = core
        for axis, other in enumerate(self._tree.neighbours[edge[0]], 2):
            if other != edge[1] and (stack := stacks.get((other, edge[0]))) is not None:
                begun = move_axis(kets[: len(stack)], axis, 1)
                begun[:] = (stack @ begun.reshape(*stack.shape[:2], -1)).reshape(begun.shape)
        return kets
