"""Read a user's site matrices, and find the kinds of the sites from them."""

import collections
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from tnflow.arrays.patterns import LARGE_SITE, as_sparse
from tnflow.runtime.checks import as_array
from tnflow.tensors.build.fermion_matrix import Mode, mark_of, parity_of
from tnflow.tensors.tree import Tree


class Factor(NamedTuple):
    """A checked, plain `matrix` on a `node`, with what its origin tells.

    `is_odd` says that it has a part which changes the parity of its `modes` and anticommutes.
    """

    node: int
    matrix: Any
    modes: frozenset[Mode] = frozenset()
    is_odd: bool = False


def read_factor(tree: Tree, name: Hashable, matrix: Any, what: str) -> Factor:
    """Return the matrix on the site `name` checked; a large sparse one stays so."""
    try:
        node = tree.site(name)
    except ValueError as error:
        raise ValueError(f"in {what}, {error}") from None
    is_sparse = tree.sizes[node] >= LARGE_SITE and scipy.sparse.issparse(matrix)
    array = (as_sparse if is_sparse else as_array)(matrix, f"the matrix on site {name!r} of {what}")
    if array.shape != (tree.sizes[node],) * 2:
        raise ValueError(
            f"the matrix on site {name!r} of {what} has shape {array.shape}, "
            f"but that site needs {(tree.sizes[node],) * 2}"
        )
    modes, anticommutes = mark_of(matrix)
    return Factor(node, array, modes, anticommutes and changes(array, parity_of(modes)))


def read_factors(tree: Tree, product: Mapping[Hashable, Any], what: str) -> list[Factor]:
    """Return the factors of ``{site: matrix}``, in the order in which they are written."""
    return [read_factor(tree, name, matrix, what) for name, matrix in product.items()]


def wherever_it_fits(tree: Tree, matrix: Any, what: str) -> list[Factor]:
    """Return one matrix on each site of its size; an odd one not where there are no fermions."""
    shape = matrix.shape if scipy.sparse.issparse(matrix) else as_array(matrix, what).shape
    nodes = [node for node in tree.sites if shape == (tree.sizes[node],) * 2]
    if not nodes:
        raise ValueError(
            f"{what} fits no site: its shape is {shape}. Give a square matrix of one of the sizes "
            f"{sorted(set(tree.shape))}, or a dictionary {{site: matrix}}"
        )
    factor = read_factor(tree, tree.names[nodes[0]], matrix, what)
    if factor.is_odd:
        nodes = [node for node in nodes if any(tree.kinds.parities.get(node, [1]))] or nodes
    return [factor._replace(node=node) for node in nodes]


def changes(matrix: np.ndarray, parity: Any) -> bool:
    """Tell whether a matrix has entries between states of different `parity`."""
    return bool(matrix[np.not_equal.outer(parity, parity)].any())


def parities_from(factors: Iterable[Factor]) -> dict[int, tuple[int, ...]]:
    """Return the parity of the basis states for each node on which the factors leave no doubt.

    The modes must tell all states apart, but for those that a commuting matrix links: it gets no
    string, so it keeps the parity. Thus X proves a spin, and a plain diagonal matrix nothing.
    """
    by_node: dict[int, dict[int, Factor]] = collections.defaultdict(dict)
    for factor in factors:
        by_node[factor.node][id(factor.matrix)] = factor
    has_strings = any(f.is_odd for distinct in by_node.values() for f in distinct.values())
    found = {node: _parity([*each.values()], has_strings) for node, each in by_node.items()}
    return {node: parity for node, parity in found.items() if parity}


def _parity(factors: list[Factor], has_strings: bool) -> tuple[int, ...] | None:
    modes, size = frozenset[Mode]().union(*(f.modes for f in factors)), factors[0].matrix.shape[0]
    parity = parity_of(modes) if modes else (0,) * size
    is_complete = len(set(_occupations(modes))) == size
    if any(f.is_odd for f in factors):
        if is_complete:
            return parity
    elif any(parity) and any(changes(as_array(f.matrix, "a matrix"), parity) for f in factors):
        return None  # hard-core bosons, or fermions whose strings are written out
    # Without any string, plain matrices may as well be those of fermions.
    if is_complete or not has_strings:
        return parity if is_complete else None
    links = sum(scipy.sparse.csr_matrix(f.matrix != 0) for f in factors if not f.is_odd)
    groups = connected_components(scipy.sparse.identity(size) + links, directed=False)[1]
    states = _occupations(modes) or [()] * size
    return parity if len(set(zip(states, groups))) == len(set(states)) else None


@functools.lru_cache(maxsize=64)
def _occupations(modes: frozenset[Mode]) -> list[tuple[int, ...]]:
    return list(zip(*modes))
