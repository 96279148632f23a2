"""Write a product of fermionic operators as Kronecker products, by the Jordan-Wigner map.

A matrix that changes the parity of its site stands for itself times (-1)^n on all earlier sites.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.runtime.checks import as_array
from tnflow.tensors.build.factors import Factor, parities_from, read_factors
from tnflow.tensors.build.fermion_matrix import parity_of
from tnflow.tensors.kinds import SiteKinds
from tnflow.tensors.tree import Tree

Product = dict[int, Any]

PASS_PARITY = "Pass parity=[site.parity, ...], with an entry for each site"
PASS_OPERATOR = "Pass an operator from from_terms(..., parity=[site.parity, ...]) instead"


class Statistics:
    """Which basis states of which sites are odd, and so which matrices get which strings.

    The user's `parity` states that for all sites, and applies to all matrices. Without it, the
    kinds of the sites are those that the tree remembers or the `factors` show, and only the factors
    that know that they are odd get a string. No kind is guessed: errors name the `remedy`.

    Attributes
    ----------
    tree : Tree
        With all that is known of the kinds of its sites.
    signs : dict
        For each fermionic node, in the order of the strings, (-1)^n as a matrix. It is empty if
        nothing gets a string.
    """

    def __init__(
        self,
        tree: Tree,
        parity: Any = None,
        factors: Sequence[Factor] = (),
        remedy: str = PASS_PARITY,
    ) -> None:
        self._is_stated, self._remedy = parity is not None, remedy
        self.signs: dict[int, np.ndarray] = {}
        if self._is_stated:
            given = _by_site(tree, parity)
            stated = {
                node: _read_parity(given[name], name, size)
                for node, (name, size) in zip(tree.sites, tree.dims.items())
                if given.get(name) is not None
            }
            known = {node: stated.get(node, (0,) * tree.sizes[node]) for node in tree.sites}
            order = tree.sites if any(map(any, stated.values())) else ()
            self.signs = {node: as_signs(values) for node, values in stated.items()}
        else:
            known, order = {**parities_from(factors), **tree.kinds.parities}, tree.kinds.order
            if odd := {f.node: parity_of(f.modes) for f in factors if f.is_odd}:
                order, odd = order or tree.sites, odd | known
                self.signs = {k: as_signs(odd[k]) for k in order if any(odd.get(k, ()))}
        self.tree = tree.with_kinds(SiteKinds(known, order))
        self._unknown = {k for k in order if k not in known and tree.sizes[k] > 1}
        # The sites on which a string may act.
        self._order = [k for k in order or tree.sites if k in self.signs or k in self._unknown]
        self._places = {node: place for place, node in enumerate(self._order)}

    def is_signed(self, factor: Factor) -> bool:
        """Tell whether the odd part of a factor, if it has one, gets a string."""
        return factor.node in self.signs and (self._is_stated or factor.is_odd)

    def string(self, nodes: Iterable[int], what: str) -> list[int]:
        """Return the nodes on which the strings of odd factors on `nodes` do not cancel."""
        ends = [*sorted((self._places[node] for node in nodes), reverse=True), 0]
        string = [k for last, first in zip(ends[::2], ends[1::2]) for k in self._order[first:last]]
        for node in string:
            if node in self._unknown:
                raise ValueError(
                    f"{what} has a Jordan-Wigner string across site {self.tree.names[node]!r}, and "
                    f"nothing tells whether that site holds fermions. {self._remedy}"
                )
        return string

    def require_fermions(self, factors: Sequence[Factor], what: str) -> None:
        """Refuse a product that is odd in fermions which its sites are known not to have."""
        for node in {factor.node for factor in factors if factor.is_odd}:
            here = [factor for factor in factors if factor.node == node]
            shown = parity_of(frozenset().union(*(factor.modes for factor in here)))
            known = self.tree.kinds.parities.get(node, shown)
            if shown == known:
                continue
            product = functools.reduce(operator.matmul, (factor.matrix for factor in here))
            if product[np.not_equal.outer(shown, shown) & np.equal.outer(known, known)].any():
                source = "parity" if self._is_stated else "the operator that was built on it"
                raise ValueError(
                    f"{what} has a fermionic matrix on site {self.tree.names[node]!r}, which by "
                    f"{source} has no such fermion. {self._remedy}. If no string is wanted, pass "
                    "np.asarray(matrix)"
                )

    def kronecker_products(self, factors: Sequence[Factor], what: str) -> Iterator[Product]:
        """Yield ``{node: matrix}`` that add up to the product of `factors`, in their order."""
        self.require_fermions(factors, what)
        if not self.signs and len(plain := {f.node: f.matrix for f in factors}) == len(factors):
            yield plain
            return
        named = self.signs.keys() & {factor.node for factor in factors}
        for choice in itertools.product(*map(self._parts, factors)):
            matrices: Product = {}
            for node, matrix, is_odd in choice:
                string = [n for n in named if is_odd and self._places[n] < self._places[node]]
                for place, factor in [(node, matrix), *((n, self.signs[n]) for n in string)]:
                    matrices[place] = matrices[place] @ factor if place in matrices else factor
            string = self.string((node for node, _, is_odd in choice if is_odd), what)
            yield matrices | {n: self.signs[n] for n in string if n not in named}

    def embedding(
        self, nodes: Sequence[int], wanted: Any, what: str
    ) -> Iterator[tuple[np.ndarray, Product]]:
        """Yield weights w and strings s that make a matrix m on `nodes` the sum of ``(w * m) s``.

        Its basis has the fermions created in the order of `nodes`, as if there were no other
        sites. Only the entries where `wanted` is true are covered.
        """
        if self.signs.keys().isdisjoint(nodes):
            yield np.ones(()), {}
            return
        states = np.indices([self.tree.sizes[node] for node in nodes]).reshape(len(nodes), -1)
        odd = {k: self.signs[k].diagonal()[s] < 0 for k, s in zip(nodes, states) if k in self.signs}
        signs, codes = np.ones(len(wanted)), np.zeros(len(wanted), int)
        for bit, node in enumerate(odd):
            codes += odd[node] << bit
        for first, second in itertools.combinations(odd, 2):
            if self._places[first] > self._places[second]:
                signs[odd[first] & odd[second]] *= -1
        changed, by_string = np.where(wanted, codes[:, None] ^ codes, -1), dict[tuple, list[int]]()
        for code in np.unique(changed[changed >= 0]):
            string = self.string((k for bit, k in enumerate(odd) if code >> bit & 1), what)
            by_string.setdefault(tuple(k for k in string if k not in odd), []).append(code)
        for outside, alike in by_string.items():
            weights = np.outer(signs, signs) * np.isin(changed, alike)
            yield weights, {node: self.signs[node] for node in outside}

    def _parts(self, factor: Factor) -> list[tuple[int, np.ndarray, bool]]:
        """Return the even and the odd part of a matrix, where they are not zero."""
        if not self.is_signed(factor):
            return [(factor.node, factor.matrix, False)]
        signs, matrix = self.signs[factor.node].diagonal(), as_array(factor.matrix, "a matrix")
        parts = ((matrix * (np.outer(signs, signs) == sign), sign < 0) for sign in (1, -1))
        return [(factor.node, part, is_odd) for part, is_odd in parts if part.any()]


def as_products(tree: Tree, product: Mapping[Any, Any], what: str) -> list[Product]:
    """Return Kronecker products that add up to ``{site: matrix}`` with its strings."""
    factors = read_factors(tree, product, what)
    if not any(factor.is_odd for factor in factors):  # then the other sites cost nothing
        return [{factor.node: factor.matrix for factor in factors}]
    return [*Statistics(tree, None, factors, PASS_OPERATOR).kronecker_products(factors, what)]


def as_signs(parity: Sequence[int]) -> np.ndarray:
    """Return (-1)^n as a matrix."""
    return np.diag(np.where(parity, -1.0, 1.0))


def _by_site(tree: Tree, parity: Any) -> Mapping[Any, Any]:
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


def _read_parity(parity: Any, name: Any, size: int) -> tuple[int, ...]:
    values = list(parity) if isinstance(parity, Iterable) else []
    if len(values) != size or not all(np.isscalar(p) and p in (0, 1) for p in values):
        raise ValueError(
            f"the parity of site {name!r} is {parity!r}; give 0 or 1 for each of its {size} states"
        )
    return tuple(map(int, values))
