"""The mean of a product of site matrices on a graph, with its error.

A state that can be made dense is measured exactly. Otherwise the mean is expanded in clusters: the
order n adds what each connected set of n shortest loops changes, beyond what its subsets do. The
order 0 has only the messages, and is exact without loops.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import multiply
from tnflow.graphs.gauge import Gauged, settled
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.graphs.loops import Edges, enclosed, loops_at, nodes_of, spanned
from tnflow.graphs.regions import TooCostly, bracket, contracted
from tnflow.tensors.build.fermions import Product

# The most entries of a dense state, and the multiply-adds for making it.
_DENSE, _DENSE_WORK = 2**22, 2e11
# The multiply-adds for one order of a mean on up to two sites, which take some seconds.
_WORK = 1e10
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
# A triangle may cancel by symmetry where two do not. From this length on, one order is trusted.
_LONG_LOOP = 5
# The error of a mean about which nothing is known.
_UNKNOWN = 2.0


class Mean(NamedTuple):
    """The `value` of a product of norm 1, its `error`, and the last order's `change`."""

    value: complex
    error: float = 0.0
    change: complex = 0.0


class Means:
    """The measurements on one state, and all that they share."""

    def __init__(self, lattice: Lattice, y: Gauged) -> None:
        self._lattice, self._given = lattice, y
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
        labels = (
            [k, *(edge_of(k, j) for j in others)]
            for k, others in enumerate(self._lattice.neighbours)
        )
        return np.ascontiguousarray(
            contracted([*zip(self._given.cores, labels)], self._lattice.sites, _DENSE_WORK)
        )

    @functools.cached_property
    def _loops(self) -> dict[int, list[Edges]]:
        return loops_at(self._given.wide_edges)

    @functools.cached_property
    def _are_long(self) -> bool:
        return min(map(len, itertools.chain(*self._loops.values()))) >= _LONG_LOOP

    @functools.cached_property
    def _is_dense(self) -> bool:
        if math.prod(self._lattice.sizes) > _DENSE or not self._loops:
            return False
        try:
            return self.dense is not None
        except TooCostly:
            return False

    @functools.cached_property
    def _settled(self) -> tuple[Gauged, float]:
        return settled(self._lattice, self._given, _SETTLED)

    def _measured(self, product: Product, tol: float) -> Mean:
        if not product:
            return Mean(1.0)
        if tol < math.inf and self._is_dense:
            ket = psi = self.dense
            for node, matrix in product.items():
                ket = multiply(matrix, ket, node)
            return Mean(np.vdot(psi, ket) / np.vdot(psi, psi))
        mean, orders = Mean(math.nan, _UNKNOWN), self._orders(product, tol)
        with contextlib.suppress(TooCostly):
            mean = Mean(next(orders)[0], _UNKNOWN)
            if tol < math.inf and 2 * self._settled[1] < tol:
                for mean in self._corrected(mean.value, orders, tol):  # noqa: B020 - the last counts
                    if mean.error <= tol:
                        break
        return mean._replace(error=min(mean.error + 2 * self._settled[1], _UNKNOWN))

    def _corrected(
        self, value: complex, orders: Iterator[list[complex]], tol: float
    ) -> Iterator[Mean]:
        """Yield the mean after each further order, for as long as `tol` seems within reach."""
        before = math.nan
        for order, changes in enumerate(orders, 1):
            value, latest = value + sum(changes), math.fsum(map(abs, changes))
            if not changes:  # there are no more loops
                error = 0.0
            elif order == 1:
                error = _FIRST * latest if self._are_long else _UNKNOWN
            else:  # a change may be small by chance, so the one before it counts too
                error = max(latest, _FASTEST * before)
            is_known = error <= tol or latest <= _FALLING * before
            yield Mean(value, error if is_known else _UNKNOWN, sum(changes))
            ratio, before = min(latest / (before or math.nan), 1), latest
            if len(changes) > _FEW and error * ratio ** (_HIGHEST_ORDER - order) > tol:
                return

    def _orders(self, product: Product, tol: float) -> Iterator[list[complex]]:
        """Yield for each order what each of its clusters adds."""
        lattice, (y, _), root = self._lattice, self._settled, min(product)
        base, for_paths = spanned(lattice.numbered, sorted(product)), _PATHS * min(tol, _PATHS)
        hull = base | enclosed(lattice.numbered, sorted(product)) if len(product) > 2 else base
        budget = _WORK * max(1, math.comb(len(product), 2))

        @functools.cache
        def mean(edges: Edges) -> complex:
            key, work = (edges, -1 if edges else root, tol), budget / len(clusters)
            if key not in self._norms:
                self._norms[key] = bracket(lattice, y, edges, {}, root, for_paths, work)
            return bracket(lattice, y, edges, product, root, for_paths, work) / self._norms[key]

        added: dict[frozenset[Edges], complex] = {}
        clusters = [frozenset[Edges]()]
        for order in range(_HIGHEST_ORDER + 1):
            for cluster in clusters:
                loops = sorted(cluster, key=sorted)
                subsets = itertools.chain(*(itertools.combinations(loops, n) for n in range(order)))
                known = sum(added.get(frozenset(subset), 0) for subset in subsets)
                added[cluster] = mean(base.union(*cluster)) - known
            yield [added[cluster] for cluster in clusters]
            larger = (
                cluster | {loop}
                for cluster in clusters
                for node in sorted(nodes_of(base.union(*cluster)) | {root})
                for ring in self._loops.get(node, ())
                if (loop := hull if ring <= hull else ring) not in cluster and not ring <= base
            )
            clusters = [*dict.fromkeys(larger)]
