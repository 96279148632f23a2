"""The mean of a product of site matrices on a graph, with its error.

A state that can be made dense is measured exactly. Otherwise the mean is expanded in clusters: the
order n adds what each connected set of n shortest loops changes, beyond what its subsets do. The
order 0 has only the messages, and is exact without loops.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import networkx as nx
import numpy as np

from tnflow.graphs.gauge import Gauged, on_axis, settled
from tnflow.graphs.lattice import Edges, Lattice, edge_of, edges_along, nodes_of
from tnflow.graphs.regions import TooCostly, bracket, contracted

Product = Mapping[int, np.ndarray]

# The most entries of a dense state.
_DENSE = 2**22
# The number of clusters grows about fivefold with each order.
_HIGHEST_ORDER = 4
# An order with more clusters is the last, if the changes fall too slowly to reach the tolerance.
_FEW = 16
# The share of the tolerance for the factors of each long path.
_PATHS = 1e-2
# How closely the messages are a fixed point.
_SETTLED = 1e-8
# A change bounds those to come if changes fall by this factor.
_FALLING = 0.5
# They are taken to fall by no more than this, and the first counts so many times.
_FASTEST, _FIRST = 0.25, 2.0
# The error of a mean about which nothing is known.
UNKNOWN = 2.0


class Mean(NamedTuple):
    """The `value` of a product of norm 1, its `error`, and the last order's `change`."""

    value: complex
    error: float = 0.0
    change: complex = 0.0


class Means:
    """The measurements on one state, and all that they share."""

    def __init__(self, lattice: Lattice, y: Gauged) -> None:
        self._lattice, self._given = lattice, y
        self._has_loops = len(lattice.edges) >= len(lattice)
        self._norms: dict[tuple[Edges, int, float], complex] = {}
        self._known: dict[tuple, Mean] = {}

    def of(self, product: Product, tol: float) -> Mean:
        """Return the mean of matrices of norm 1, as near to an error of `tol` as can be had."""
        key = tol, *((k, matrix.dtype.kind, matrix.tobytes()) for k, matrix in product.items())
        if key not in self._known:
            self._known[key] = self._measured(product, tol)
        return self._known[key]

    @functools.cached_property
    def dense(self) -> np.ndarray:
        """The contraction of the cores, unless it is `TooCostly`."""
        labels = ([k, *(edge_of(k, j) for j in others)] for k, others in enumerate(self._lattice.neighbours))
        return np.ascontiguousarray(contracted([*zip(self._given.cores, labels)], self._lattice.sites))

    @functools.cached_property
    def _is_dense(self) -> bool:
        if not self._has_loops or self._given.max_rank == 1 or math.prod(self._lattice.sizes) > _DENSE:
            return False
        try:
            return self.dense is not None
        except TooCostly:
            return False

    @functools.cached_property
    def _settled(self) -> tuple[Gauged, bool]:
        return settled(self._lattice, self._given, _SETTLED if self._has_loops else _SETTLED**1.5)

    def _measured(self, product: Product, tol: float) -> Mean:
        if not product:
            return Mean(1.0)
        if tol < math.inf and self._is_dense:
            ket = psi = self.dense
            for node, matrix in product.items():
                ket = on_axis(matrix, ket, node)
            return Mean(np.vdot(psi, ket) / np.vdot(psi, psi))
        mean, orders = Mean(0.0, UNKNOWN), self._orders(product, tol)
        with contextlib.suppress(TooCostly):
            mean, before = Mean(next(orders)[0], UNKNOWN), math.nan
            for order, changes in enumerate(orders if tol < math.inf and self._settled[1] else (), 1):
                latest = math.fsum(map(abs, changes))
                # A change may be small by chance, so the one before it counts too.
                error = _FIRST * latest if order == 1 else max(latest, _FASTEST * before) * bool(changes)
                is_known = error <= tol or latest <= _FALLING * before
                mean = Mean(mean.value + sum(changes), error if is_known else UNKNOWN, sum(changes))
                hoped = error * min(latest / (before or math.nan), 1) ** (_HIGHEST_ORDER - order)
                if error <= tol or hoped > tol and len(changes) > _FEW:
                    break
                before = latest
        return mean

    def _orders(self, product: Product, tol: float) -> Iterator[list[complex]]:
        """Yield for each order what each of its clusters adds."""
        lattice, (y, _), root = self._lattice, self._settled, min(product)
        base, for_paths = _spanned(lattice, sorted(product)), _PATHS * min(tol, _PATHS)

        @functools.cache
        def mean(edges: Edges) -> complex:
            key = edges, -1 if edges else root, tol
            if key not in self._norms:
                self._norms[key] = bracket(lattice, y, edges, {}, root, for_paths)
            return bracket(lattice, y, edges, product, root, for_paths) / self._norms[key]

        added: dict[frozenset[Edges], complex] = {}
        clusters = [frozenset[Edges]()]
        for order in range(_HIGHEST_ORDER + 1):
            for cluster in clusters:
                subsets = (itertools.combinations(sorted(cluster, key=sorted), n) for n in range(order))
                parts = (added.get(frozenset(part), 0) for part in itertools.chain(*subsets))
                added[cluster] = mean(base.union(*cluster)) - sum(parts)
            yield [added[cluster] for cluster in clusters]
            larger = (
                cluster | {loop}
                for cluster in (clusters if self._has_loops and y.max_rank > 1 else ())
                for node in sorted(nodes_of(base.union(*cluster)) | {root})
                for loop in lattice.loops[node]
                if loop not in cluster and not loop <= base
            )
            clusters = [*dict.fromkeys(larger)]


def _spanned(lattice: Lattice, nodes: list[int]) -> Edges:
    """Return edges that join some nodes, each pair by at most twice its shortest way.

    A string that goes round a loop may have no mean at all unless that loop is closed.
    """
    region = nx.empty_graph(nodes)
    pairs = itertools.combinations(nodes, 2)
    for path in sorted((nx.shortest_path(lattice.numbered, *pair) for pair in pairs), key=len):
        if path[-1] not in nx.single_source_shortest_path_length(region, path[0], 2 * len(path) - 2):
            nx.add_path(region, path)
    return frozenset().union(*map(edges_along, region.edges))
