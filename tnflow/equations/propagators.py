"""The gates of a linear equation: the exponentials of its terms on edges and sites."""

import collections
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.linalg

from tnflow.arrays.cores import spaces
from tnflow.arrays.gates import as_gate
from tnflow.arrays.scaling import Scaled, split_exponent
from tnflow.errors import ConvergenceError
from tnflow.tensors.arithmetic.neighbours import NeighbourTerms
from tnflow.tensors.canonical.gates import Gate
from tnflow.tensors.data import TreeData

# The weight of each operator in each of the exponentials that make a gate, the first one first.
Weights = tuple[tuple[complex, ...], ...]

# The exponential of a larger matrix takes many seconds, and a Krylov method is far cheaper.
LARGEST_GATE = 1024
# A gate that is so nearly unitary leaves the Schmidt values as good as they were.
_UNITARY = 1e-9
# The exponential of a matrix with at most this norm has a moderate size.
_MODERATE_NORM = 8
# The lengths of a layer in a step of order 4, twice over for the rounding errors of times.
_LENGTHS_KEPT = 16
# The parts of a run over which a coefficient is averaged; a prime, so that few periods fit them.
_WINDOWS = 97


class Propagators:
    """The gates of some operators, whose `weights` between two times are given, for `like`."""

    def __init__(
        self,
        like: TreeData,
        operators: Sequence[NeighbourTerms],
        weights: Callable[[float, float], Weights],
    ) -> None:
        self._like, self._tree = like, like.tree
        self._operators, self._weights = operators, weights
        self._layers: collections.OrderedDict[tuple, list[Gate]] = collections.OrderedDict()
        self._alike: dict[tuple[int, ...], tuple[int, ...]] = {}
        self._firsts: dict[tuple, tuple[int, ...]] = {}

    @functools.cached_property
    def exist(self) -> bool:
        """Whether all terms lie on sites and edges, and no gate is too large."""
        return not self._too_large() and all(operator.are_all for operator in self._operators)

    def strength(self, begin: float, end: float) -> float:
        """Return the largest norm of the terms in a gate, without their constant.

        A coefficient counts with its mean modulus between the two times.
        """
        edges = np.linspace(begin, end, _WINDOWS + 1).tolist()
        weights = [np.sum(self._weights(*window), axis=0) for window in itertools.pairwise(edges)]
        means = np.abs(weights).sum(axis=0) / abs(end - begin)

        def spread(term: np.ndarray) -> float:
            return float(np.linalg.norm(term - term.trace() / len(term) * np.eye(len(term)), 2))

        supports = {self._first_alike(edge) for edge in sorted(self._coupled)}
        spreads = ([spread(self._term(a, nodes)) for a in self._operators] for nodes in supports)
        return max((float(means @ row) for row in spreads), default=0.0)

    def obstacle(self) -> str:
        """Say why the gates do not `exist`, and what to use instead."""
        if nodes := self._too_large():
            names = " and ".join(repr(self._tree.names[node]) for node in sorted(nodes))
            return (
                f"the gate of TEBD on site{'s' * (len(nodes) > 1)} {names} would be a matrix of "
                f"size {self._size(nodes)}, and the limit is {LARGEST_GATE}. Use "
                "tn.Splitting(cutoff=...) or tn.Adaptive(tol), which suit large sites"
            )
        first, last = next(terms for terms in self._operators if not terms.are_all).other_term()
        return (
            f"TEBD needs each term to lie on one site or on one edge, but a term that acts on the "
            f"sites {first!r} and {last!r} does not; the Jordan-Wigner strings of fermions count. "
            "Use tn.Splitting(cutoff=...), tn.TwoSite() or tn.Adaptive(tol), which take any term"
        )

    def on(self, edges: Sequence[Sequence[int]], start: float, stop: float) -> list[Gate]:
        """Return the gates of a layer between two times. Each edge has the child first."""
        key = tuple(edges), self._weights(start, stop)
        if key not in self._layers:
            supports = {nodes: self._first_alike(nodes) for nodes in self._supports(edges)}
            gates = {first: self._gate(first, key[1]) for first in set(supports.values())}
            self._layers[key] = [gates[first]._replace(nodes=n) for n, first in supports.items()]
            if len(self._layers) > _LENGTHS_KEPT:
                self._layers.popitem(last=False)
        self._layers.move_to_end(key)
        return self._layers[key]

    @functools.cached_property
    def _coupled(self) -> set[tuple[int, ...]]:
        return {edge for operator in self._operators for edge in operator.edges}

    @functools.cached_property
    def _couplings(self) -> collections.Counter[int]:
        return collections.Counter(node for edge in self._coupled for node in edge)

    @functools.cached_property
    def _sites(self) -> list:
        return [spaces(core)[0] for core in self._like.matrix_cores]

    def _size(self, nodes: Iterable[int]) -> int:
        return math.prod(self._tree.sizes[node] for node in nodes)

    def _too_large(self) -> tuple[int, ...]:
        largest: tuple[int, ...] = max(zip(self._tree.sites), key=self._size)
        if self._size(largest) <= LARGEST_GATE:  # or the terms alone might not fit in memory
            largest = max([largest, *sorted(self._coupled)], key=self._size)
        return largest if self._size(largest) > LARGEST_GATE else ()

    def _supports(self, edges: Iterable[Sequence[int]]) -> Iterable[tuple[int, ...]]:
        """Yield the coupled edges, and those sites of the others that are not coupled at all."""
        for edge in map(tuple, edges):
            if edge in self._coupled:
                yield edge
            else:
                lone = (node for node in edge if not self._couplings[node])
                yield from ((node,) for node in lone if node in self._operators[0].sites)

    def _first_alike(self, nodes: tuple[int, ...]) -> tuple[int, ...]:
        """Return nodes with the same sites and terms, so that a uniform chain needs few gates."""
        if nodes not in self._alike:
            terms = b"".join((self._term(a, nodes) + 0.0).tobytes() for a in self._operators)
            content = hashlib.sha256(terms).digest(), *(self._sites[node] for node in nodes)
            self._alike[nodes] = self._firsts.setdefault(content, nodes)
        return self._alike[nodes]

    def _term(self, operator: NeighbourTerms, nodes: tuple[int, ...]) -> np.ndarray:
        """Return what an operator has on an edge or a site, with its share of the site terms."""
        shares = [
            operator.sites[node] / (self._couplings[node] or len(self._tree.neighbours[node]) or 1)
            for node in nodes
        ]
        if len(nodes) == 1:
            return shares[0]
        first, second = (np.eye(len(share)) for share in shares)
        term = np.multiply.outer(shares[0], second) + np.multiply.outer(first, shares[1])
        term = term.swapaxes(1, 2).reshape(self._size(nodes), -1)
        return term + operator.coupling(nodes) if nodes in operator.edges else term

    def _gate(self, nodes: tuple[int, ...], weights: Weights) -> Gate:
        terms, identity = [self._term(a, nodes) for a in self._operators], np.eye(self._size(nodes))
        matrix, exponent = identity, 0
        for row in weights:
            factor, more = _exponential(np.tensordot(row, terms, 1))
            matrix, exponent = factor @ matrix, exponent + more
        is_unitary = not exponent and abs(matrix.conj().T @ matrix - identity).max() < _UNITARY
        condition = 1.0 if is_unitary else float(np.linalg.cond(matrix))
        gate = as_gate(matrix, [self._sites[node] for node in nodes])
        return Gate(nodes, gate, exponent, bool(is_unitary), condition)


def _exponential(matrix: np.ndarray) -> Scaled:
    """Return the exponential, which need not fit in a float, by scaling and squaring."""
    size = abs(matrix).sum(axis=0).max()
    if not math.isfinite(size):
        raise ConvergenceError("the exponent of a gate has overflowed; scale the operator down")
    squarings = max(0, math.frexp(size / _MODERATE_NORM)[1])
    power, exponent = scipy.linalg.expm(matrix * 2.0**-squarings), 0
    for _ in range(squarings):
        power, more = split_exponent(power @ power)
        exponent = 2 * exponent + more
    return power, exponent
