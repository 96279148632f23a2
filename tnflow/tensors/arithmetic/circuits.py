"""Read a user's list of gates, with the Jordan-Wigner strings of those that have any."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.scaling import split_exponent
from tnflow.runtime.checks import as_array, require_memory
from tnflow.tensors.build.factors import Factor, changes
from tnflow.tensors.build.fermion_matrix import Mark, mark_of, parity_of
from tnflow.tensors.build.fermions import Product, Statistics
from tnflow.tensors.measure.reduced import read_sites
from tnflow.tensors.tree import Tree

# A matrix on the sites of a gate, times a string on others.
Part = tuple[np.ndarray, Product]
# A matrix, its nodes, and what it knows of fermions.
_Checked = tuple[np.ndarray, list[int], Mark]


class ReadGate(NamedTuple):
    """A gate on `nodes`: the sum of its `parts`, times ``2**exponent``. Errors call it `name`."""

    name: str
    nodes: list[int]
    parts: list[Part]
    exponent: int


def read_gates(tree: Tree, gates: Any, parity: Any) -> list[list[ReadGate]]:
    """Return the gates of ``apply``, checked, each as the list of its Kraus matrices."""
    if isinstance(gates, Mapping | np.ndarray) or not isinstance(gates, Iterable):
        raise TypeError("gates must be an operator, or a list of pairs (matrix, sites)")
    read = [_read_channel(tree, item, f"gate {position}") for position, item in enumerate(gates)]
    matrices, statistics = [*itertools.chain(*read)], None
    if parity is not None or any(mark.anticommutes and mark.modes for *_, mark in matrices):
        every = [factor for matrix in matrices for factor in _factors(tree, *matrix)]
        if parity is not None or any(factor.is_odd for factor in every):
            statistics = Statistics(tree, parity, every)  # it reads all sites
    return [
        [_with_strings(*matrix, statistics, f"gate {position}") for matrix in channel]
        for position, channel in enumerate(read)
    ]


def kraus_matrices(given: Any, what: str) -> list[Any]:
    """Return the matrices of a channel, or a list of the one of a gate."""
    is_list = (
        isinstance(given, list | tuple) or isinstance(given, np.ndarray) and given.ndim in (1, 3)
    )
    is_list = is_list and len(given) > 0
    return (
        [*given] if is_list and as_array(given[0], f"the matrix of {what}").ndim == 2 else [given]
    )


def on_both_sides(tree: Tree, kraus: Sequence[ReadGate]) -> ReadGate:
    """Return the map from rho to the sum of ``k @ rho @ k.H``, as a gate on its vectorised form."""
    name, nodes, *_ = kraus[0]
    sizes, top = [tree.sizes[node] for node in nodes], max(gate.exponent for gate in kraus)
    require_memory([math.prod(sizes)] * 4, complex, f"the map of density matrices of {name}")
    order = np.arange(4 * len(nodes)).reshape(2, 2, -1).swapaxes(1, 2).ravel()
    plain: Any = 0.0
    parts: list[Part] = []
    for gate in kraus:
        for (left, ours), (right, theirs) in itertools.product(gate.parts, repeat=2):
            both = 4.0 ** (gate.exponent - top) * np.kron(left, right.conj())
            matrix = both.reshape(sizes * 4).transpose(order).reshape(both.shape)
            ones = {node: np.eye(tree.sizes[node]) for node in ours | theirs}
            if strings := {k: np.kron((ones | ours)[k], (ones | theirs)[k]) for k in ones}:
                parts.append((matrix, strings))
            else:
                plain = plain + matrix
    return ReadGate(name, nodes, [(plain, {})] * bool(np.ndim(plain)) + parts, 2 * top)


def _with_strings(
    given: np.ndarray, nodes: list[int], mark: Mark, statistics: Statistics | None, name: str
) -> ReadGate:
    matrix, exponent = split_exponent(given)
    parts: list[Part] = [(matrix, {})]
    if statistics:
        statistics.require_fermions(factors := _factors(statistics.tree, given, nodes, mark), name)
        if any(map(statistics.is_signed, factors)) and matrix.any():
            embedding = statistics.embedding(nodes, matrix != 0, name)
            parts = [(weights * matrix, string) for weights, string in embedding]
    return ReadGate(name, nodes, parts, exponent)


def _read_channel(tree: Tree, item: Any, what: str) -> list[_Checked]:
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(f"{what} must be a pair (matrix, sites); put even one gate in a list")
    given, sites = item
    is_name = isinstance(sites, tuple) and all(isinstance(s, Hashable) for s in sites)
    try:
        nodes = read_sites(tree, [sites] if is_name and sites in tree.dims else sites)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in {what}, {error}") from None
    return [_read_matrix(tree, matrix, nodes, what) for matrix in kraus_matrices(given, what)]


def _read_matrix(tree: Tree, given: Any, nodes: list[int], what: str) -> _Checked:
    matrix, sizes = as_array(given, f"the matrix of {what}"), [tree.sizes[node] for node in nodes]
    if not nodes or matrix.shape != (math.prod(sizes),) * 2:
        raise ValueError(
            f"the matrix of {what} has shape {matrix.shape}, but it needs sites whose sizes "
            f"multiply to its own, and has those of sizes {sizes}"
        )
    return matrix, nodes, mark_of(given)


def _factors(tree: Tree, matrix: np.ndarray, nodes: list[int], mark: Mark) -> list[Factor]:
    entries = (matrix != 0).reshape([tree.sizes[node] for node in nodes] * 2)
    return [_on_site(entries, axis, node, mark) for axis, node in enumerate(nodes)]


def _on_site(entries: np.ndarray, axis: int, node: int, mark: Mark) -> Factor:
    """Return which states of one of its sites a gate links, with the modes that lie there."""
    count, size = entries.ndim // 2, entries.shape[axis]
    links: Any = entries.any(axis=tuple(k for k in range(2 * count) if k % count != axis))
    along = (np.reshape(mode, entries.shape[:count]).swapaxes(0, axis) for mode in mark.modes)
    columns = (mode.reshape(size, -1)[:, 0].tolist() for mode in along)
    modes = frozenset(tuple(column) for column in columns if len(set(column)) > 1)
    is_odd = mark.anticommutes and bool(modes) and changes(links, parity_of(modes))
    return Factor(node, links, modes, is_odd)
