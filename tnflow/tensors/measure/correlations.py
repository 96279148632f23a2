"""The expectation values of two site matrices on all pairs of sites.

The centre walks from site to site. Each edge behind it carries a stack of blocks, one for every
earlier site at which a product has begun, and each is closed on the centre::

    x* - x* - x* - K*
    |    |    |    |
    a    P    P    b        P is (-1)^n between two fermions, and otherwise the identity
    |    |    |    |
    x -- x -- x -- K

A density operator has one layer, so its blocks are vectors.
"""

import abc
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis, multiply, to_dense, unfold
from tnflow.arrays.scaling import norm
from tnflow.runtime.checks import as_array, is_foreign_matrix
from tnflow.tensors.build.factors import Factor, read_factor
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.canonical import gauge
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.density import density_of
from tnflow.tensors.measure.entries import batches, interface
from tnflow.tensors.tree import Edge, Tree

Matrices = dict[int, np.ndarray]
# The blocks of the products on each edge. Those that began later than a stack are not in it.
_Stacks = dict[Edge, np.ndarray]
# Some of the products, and the matrix that they have on a site; the others have the identity.
_Factors = Sequence[tuple[slice, np.ndarray]]


def read_pair(tree: Tree, a: Any, b: Any, parity: Any) -> tuple[Matrices, Matrices, Matrices]:
    """Return the matrices of `a` and `b` by node, and the signs of the string between them."""
    read = {name: _read(tree, value, name) for name, value in (("a", a), ("b", b))}
    factors = [*read["a"], *read["b"]]
    statistics = Statistics(tree, parity, factors)
    for name, some in read.items():
        statistics.require_fermions(some, name)
    first, second = ({factor.node: factor.matrix for factor in some} for some in read.values())
    signs = statistics.signs
    kinds = {
        sign
        for factor in factors
        for sign in _changes(
            factor.matrix, signs[factor.node] if statistics.is_signed(factor) else None
        )
    }
    if -1 not in kinds:
        return first, second, {}
    if 1 in kinds:
        raise ValueError(
            "a and b must both change the parity of fermions on all their sites, or both keep it; "
            "measure other products as operators, from from_terms"
        )
    odd = {factor.node for factor in factors if factor.matrix.any()}
    ends = [node for node in signs if node in odd]
    statistics.string([ends[0], ends[-1]], "the product of a and b")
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


def _read(tree: Tree, value: Any, name: str) -> list[Factor]:
    """Return the matrices checked and dense; one that stands on many sites is copied once."""
    factors, seen = [], dict[tuple[int, Any], Factor]()
    for site, matrix in _by_site(tree, value, name).items():
        if (key := (id(matrix), tree.dims.get(site))) not in seen:
            factor = read_factor(tree, site, matrix, name)
            seen[key] = factor._replace(matrix=as_array(factor.matrix, name))
        factors.append(seen[key]._replace(node=tree.site(site)))
    return factors


def _changes(matrix: np.ndarray, signs: np.ndarray | None) -> set[int]:
    """Return 1 if a part of `matrix` keeps the parity, and -1 if a part changes it."""
    if signs is None:
        return {1} if matrix.any() else set()
    return set(np.outer(signs.diagonal(), signs.diagonal())[matrix != 0].astype(int).tolist())


def correlations(data: TreeData, a: Matrices, b: Matrices, signs: Matrices) -> np.ndarray:
    """Return ``<a_i b_j>`` for the nodes i of `a` and j of `b`, with a string of `signs`."""
    dtype = np.result_type(*{x.dtype for x in (*data.stored, *a.values(), *b.values())})
    tree, walk = data.tree, (_PureWalk if data.legs == 1 else _MixedWalk)(data, signs, dtype)
    # A string follows the order of the sites. Without one, depth first is the shortest way.
    order = [k for k in tree.sites if k in signs] if signs else sorted(a.keys() | b.keys())
    a_first = {k: m @ signs[k] if k in signs else m for k, m in a.items()}
    table = walk.ordered(order, a_first, b)
    if (
        data.legs == 1
        and list(a) == list(b)
        and all(np.array_equal(a[k], b[k].conj().T) for k in a)
    ):
        table += table.conj().T
    else:
        b_first = {k: signs[k] @ m if k in signs else m for k, m in b.items()}
        table += walk.ordered(order, b_first, a).T
    table = np.ascontiguousarray(table)
    columns = {node: column for column, node in enumerate(b)}
    for row, node in enumerate(a):
        if node in b:
            table[row, columns[node]] = walk.closed(node, a[node] @ b[node], {}, 1)[0]
    return table


class _Walk(abc.ABC):
    """Carries products from site to site; each of them needs `width` numbers on the way."""

    width: int

    def __init__(self, data: TreeData, signs: Matrices, dtype: Any) -> None:
        self._tree, self._signs, self._dtype = data.tree, signs, dtype

    @abc.abstractmethod
    def closed(self, node: int, matrix: np.ndarray, stacks: _Stacks, count: int) -> np.ndarray:
        """Return the values of `count` products that end with `matrix` on `node`."""

    @abc.abstractmethod
    def extended(self, edge: Edge, factors: _Factors, stacks: _Stacks, count: int) -> np.ndarray:
        """Return the stack of `count` products on `edge`, with `factors` on its tail."""

    def ordered(self, order: list[int], first: Matrices, second: Matrices) -> np.ndarray:
        """Return ``<first_i second_j>`` where i comes before j in `order`, and zero elsewhere."""
        if len(second) < len(first):  # each product that is begun is carried to the end
            return self.ordered(order[::-1], second, first).T
        table = np.zeros((len(first), len(second)), self._dtype)
        rows, columns = (
            {node: k for k, node in enumerate(matrices)} for matrices in (first, second)
        )
        starts = [node for node in order if node in first]
        for batch in batches(len(starts), self.width):
            begun = {node: first[node] for node in starts[batch]}
            ahead, places = order[order.index(starts[batch][0]) :], [rows[node] for node in begun]
            for node, values in self._along(ahead, begun, second).items():
                table[places[: len(values)], columns[node]] = values
        return table

    def _along(self, order: list[int], first: Matrices, second: Matrices) -> Matrices:
        """Return for each node of `second` its values with the earlier nodes of `first`."""
        tree, values = self._tree, {}
        paths = [*itertools.starmap(tree.path, itertools.pairwise(order)), []]
        last_move = {tail: (k, head) for k, path in enumerate(paths) for tail, head in path}
        stacks: _Stacks = {}
        factors: dict[int, _Factors] = {}  # of the nodes that are passed
        count = 0
        for step, (node, path) in enumerate(zip(order, paths)):
            if node in second and count:
                values[node] = self.closed(node, second[node], stacks, count)
            parts = (slice(count), self._signs), (slice(count, count + 1), first)
            factors[node] = [(part, given[node]) for part, given in parts if node in given]
            count += node in first
            for tail, head in path:
                stacks[tail, head] = self.extended(
                    (tail, head), factors.get(tail, ()), stacks, count
                )
                if last_move[tail] == (step, head) and tail != order[-1]:
                    for other in tree.neighbours[tail]:
                        stacks.pop((other, tail), None)
        return values


class _PureWalk(_Walk):
    """On the bases of a state of norm 1, where a product not yet begun has identity blocks."""

    def __init__(self, data: TreeData, signs: Matrices, dtype: Any) -> None:
        super().__init__(data, signs, dtype)
        root, *others = map(to_dense, data.canonical.cores)
        self._centres, self._bases = gauge.centres(data.tree, [root / norm(root), *others])
        self.width = max(centre.size for centre in self._centres)

    def closed(self, node: int, matrix: np.ndarray, stacks: _Stacks, count: int) -> np.ndarray:
        bra = multiply(matrix.conj().T, self._centres[node], 0)
        kets = self._with_blocks(self._centres[node], (node, -1), stacks, count)
        return kets.reshape(count, -1) @ bra.conj().reshape(-1)

    def extended(self, edge: Edge, factors: _Factors, stacks: _Stacks, count: int) -> np.ndarray:
        basis, axis = self._bases[edge], self._tree.axis(*edge)
        kets = self._with_blocks(basis, edge, stacks, count)
        for part, matrix in factors:
            kets[part] = multiply(matrix, kets[part], 1)
        kets = move_axis(kets, axis + 1, basis.ndim).reshape(count, -1, basis.shape[axis])
        return unfold(basis, axis).conj().T @ kets

    def _with_blocks(self, core: np.ndarray, edge: Edge, stacks: _Stacks, count: int) -> np.ndarray:
        """Return `core` times the blocks behind `edge`, for each product."""
        kets = np.empty((count, *core.shape), self._dtype)
        kets[:] = core
        for axis, other in enumerate(self._tree.neighbours[edge[0]], 2):
            if other != edge[1] and (stack := stacks.get((other, edge[0]))) is not None:
                begun = move_axis(kets[: len(stack)], axis, 1)
                begun[:] = (stack @ begun.reshape(*stack.shape[:2], -1)).reshape(begun.shape)
        return kets


class _MixedWalk(_Walk):
    """On a density operator, where a product not yet begun has the partial traces as blocks."""

    def __init__(self, data: TreeData, signs: Matrices, dtype: Any) -> None:
        super().__init__(data, signs, dtype)
        self._rho, self.width = density_of(data), data.max_rank

    def closed(self, node: int, matrix: np.ndarray, stacks: _Stacks, count: int) -> np.ndarray:
        core, behind = self._rho.traced(node, matrix), self._behind((node, -1), stacks, count)
        return interface(core[None, None], 1, np.zeros(count, int), behind)[:, 0]

    def extended(self, edge: Edge, factors: _Factors, stacks: _Stacks, count: int) -> np.ndarray:
        cores, at = [self._rho.traced(edge[0])], np.zeros(count, int)
        for part, matrix in factors:
            at[part] = len(cores)
            cores.append(self._rho.traced(edge[0], matrix))
        behind = self._behind(edge, stacks, count)
        return interface(np.array(cores), self._tree.axis(*edge), at, behind)

    def _behind(self, edge: Edge, stacks: _Stacks, count: int) -> list[np.ndarray]:
        """Return for each other edge into the tail of `edge` the blocks of all products."""
        behind = []
        for other in self._tree.behind(*edge):
            blocks = np.tile(self._rho.blocks[other, edge[0]].astype(self._dtype), (count, 1))
            begun = stacks.get((other, edge[0]), blocks[:0])
            blocks[: len(begun)] = begun
            behind.append(blocks)
        return behind
