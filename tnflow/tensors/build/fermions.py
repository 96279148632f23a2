"""Write a product of fermionic operators as Kronecker products, by the Jordan-Wigner map.

A matrix that changes the parity of its site stands for itself times (-1)^n on all earlier sites.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.errors import warn
from tnflow.runtime.checks import as_array
from tnflow.tensors.build.fermion_matrix import modes_of, odd_entries
from tnflow.tensors.tree import Tree


class Statistics:
    """Which basis states of which sites are odd, from the argument `parity` of `from_terms`."""

    def __init__(self, tree: Tree, parity: Any = None) -> None:
        given = _by_site(tree, parity)
        # For each fermionic node, in the order of the dense axes: (-1)^n as a matrix.
        self.signs = {
            tree.node(name): np.diag(_read_signs(given[name], name, size))
            for name, size in (tree.dims.items() if given else ())
            if given.get(name) is not None
        }
        self._order = list(self.signs)
        self._places = {node: place for place, node in enumerate(self._order)}
        self._names, self._has_warned = tree.names, False

    def warn_if_bosonic(
        self,
        given: Iterable[Any],
        factors: Iterable[tuple[int, Any]],
        what: str,
        remedy: str = "Pass parity=[site.parity, ...] for all fermionic sites",
    ) -> None:
        """Warn, once, if a product changes the parity of fermions and gets no string for that.

        `factors` are the pairs of a node and a matrix that were read from the matrices `given`.
        """
        if self._has_warned or not any(marks := [*map(modes_of, given)]):
            return
        by_node = collections.defaultdict(list)
        for (node, matrix), modes in zip(factors, marks):
            by_node[node].append((matrix, modes))
        for node, pairs in by_node.items():
            matrices, marks_here = zip(*pairs)
            if not (modes := frozenset().union(*marks_here)):
                continue
            signs = self.signs[node].diagonal() if node in self.signs else np.ones(1)
            unsigned = odd_entries(modes) & (signs[:, None] == signs)
            if unsigned.any() and functools.reduce(operator.matmul, matrices)[unsigned].any():
                self._has_warned = True
                warn(
                    f"{what} has a fermionic matrix on site {self._names[node]!r} that is taken as "
                    f"bosonic, without its Jordan-Wigner string. {remedy}. If no string is wanted, "
                    "or you have written it out, pass np.asarray(matrix)"
                )
                return

    def kronecker_products(
        self, factors: Sequence[tuple[int, np.ndarray]]
    ) -> Iterator[dict[int, np.ndarray]]:
        """Yield ``{node: matrix}`` that add up to the product of `factors`, in their order."""
        if not self.signs and len(plain := dict(factors)) == len(factors):
            yield plain
            return
        for choice in itertools.product(*itertools.starmap(self._parts, factors)):
            matrices: dict[int, np.ndarray] = {}
            odd = [self._places[node] for node, _, is_odd in choice if is_odd]
            named = self.signs.keys() & {node for node, _, _ in choice}
            for node, matrix, is_odd in choice:
                string = [n for n in named if is_odd and self._places[n] < self._places[node]]
                for place, factor in [(node, matrix), *((n, self.signs[n]) for n in string)]:
                    matrices[place] = matrices[place] @ factor if place in matrices else factor
            # On the other sites the strings cancel in pairs, from the last one backwards.
            ends = [*sorted(odd, reverse=True), 0]
            for last, first in zip(ends[::2], ends[1::2]):
                matrices |= {n: self.signs[n] for n in self._order[first:last] if n not in named}
            yield matrices

    def _parts(self, node: int, matrix: np.ndarray) -> list[tuple[int, np.ndarray, bool]]:
        """Return the even and the odd part of a matrix, where they are not zero."""
        if node not in self.signs:
            return [(node, matrix, False)]
        signs, matrix = self.signs[node].diagonal(), as_array(matrix, "a matrix")
        parts = ((matrix * (np.outer(signs, signs) == sign), sign < 0) for sign in (1, -1))
        return [(node, part, is_odd) for part, is_odd in parts if part.any()]


def _by_site(tree: Tree, parity: Any) -> Mapping[Any, Any]:
    if parity is None:
        return {}
    if isinstance(parity, Mapping):
        try:
            for name in parity:
                tree.site(name)
        except ValueError as error:
            raise ValueError(f"in parity, {error}") from None
        return parity
    listed = list(parity) if isinstance(parity, Iterable) else []
    if len(listed) != len(tree.dims) or not all(isinstance(p, Iterable | None) for p in listed):
        raise ValueError(
            f"parity must have a list for each of the {len(tree.dims)} sites, as in "
            f"[[0, 1]] * {len(tree.dims)}, or be a dict {{site: [0, 1]}} of the fermionic ones"
        )
    return dict(zip(tree.dims, listed))


def _read_signs(parity: Any, name: Any, size: int) -> np.ndarray:
    values = list(parity) if isinstance(parity, Iterable) else []
    if len(values) != size or not all(np.isscalar(p) and p in (0, 1) for p in values):
        raise ValueError(
            f"the parity of site {name!r} is {parity!r}; give 0 or 1 for each of its {size} states"
        )
    return np.where(values, -1.0, 1.0)
