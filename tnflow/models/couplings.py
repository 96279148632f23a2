"""Measure how strongly a sum of products couples each pair of sites."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.tensors.build.terms import Term, TermReader
from tnflow.tensors.tree import Tree

# A longer product links each of its sites only to so many of the next, to keep the cost linear.
_REACH = 4
# A larger site is judged by so many means over neighbouring states.
_LARGEST_SITE = 512
# Gaps between levels, and deviations, up to this fraction are rounding errors.
_NOISE = 100 * ROUNDING

# The factors of a product, as (site, number of the matrix), in the order of the sites.
_Product = tuple[tuple[int, int], ...]


class _Site:
    """The distinct matrices on one site, and the weights of its states by which they are judged."""

    def __init__(self, size: int) -> None:
        self.matrices: list[np.ndarray] = []
        self.uses = 0
        self._size = min(size, _LARGEST_SITE)
        self._numbers: dict[bytes, int] = {}
        self._moments: dict[int, tuple[float, float]] = {}

    def register(self, matrix: Any) -> int:
        """Return the number of a dense or sparse `matrix`."""
        if (size := matrix.shape[0]) > self._size:
            cells = np.arange(size) * self._size // size
            entries = np.bincount(cells)[cells] ** -0.5
            coarse = scipy.sparse.csr_array((entries, (cells, np.arange(size))))
            matrix = coarse @ matrix @ coarse.T
        matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        number = self._numbers.setdefault(matrix.tobytes(), len(self.matrices))
        if number == len(self.matrices):
            self.matrices.append(matrix)
        return number

    def total(self, summands: Iterable[tuple[int, complex]]) -> np.ndarray:
        """Return a sum of matrices, each given as (number, coefficient)."""
        return sum((c * self.matrices[k] for k, c in summands), np.zeros((self._size,) * 2))

    def weigh_states(self, hamiltonian: np.ndarray) -> None:
        """Give the k-th level of the site's own `hamiltonian` the weight 1 / k^2.

        With equal weights, the size of q would tell that of the basis and not that of the motion.
        No weight is zero, since the start is not known.
        """
        _require_finite(hamiltonian)
        energies, states = np.linalg.eigh(hamiltonian / 2 + hamiltonian.conj().T / 2)
        below = np.searchsorted(energies, energies - _NOISE * np.abs(energies).max())
        self._mixture = states / (1 + below) / norm(1 / (1 + below))

    def moments(self, summands: list[tuple[int, complex]]) -> tuple[float, float]:
        """Return the standard deviation and the root mean square of a sum of matrices."""
        if len(summands) > 1:
            return self._measure(self.total(summands))
        ((number, coefficient),) = summands
        if number not in self._moments:
            self._moments[number] = self._measure(self.matrices[number])
        deviation, size = self._moments[number]
        return abs(coefficient) * deviation, abs(coefficient) * size

    def _measure(self, matrix: np.ndarray) -> tuple[float, float]:
        # With the adjoint, since a lowering operator does nothing to the level that weighs most.
        images = np.array([matrix @ self._mixture, matrix.conj().T @ self._mixture])
        mean = np.vdot(self._mixture, images[0])
        rest = images - np.multiply.outer([mean, mean.conjugate()], self._mixture)
        deviation, size = norm(rest) / math.sqrt(2), norm(images) / math.sqrt(2)
        _require_finite(size)
        return (deviation if deviation > _NOISE * size else 0.0), size


@np.errstate(over="ignore", invalid="ignore")
def coupling_strengths(tree: Tree, terms: Iterable[Term]) -> dict[tuple[int, int], float]:
    """Return ``{(i, j): strength}`` for the coupled nodes i < j of `tree`; the largest is 1.

    A product couples two of its sites by the standard deviations of their factors, times the sizes
    of the other factors. Products add in squares.
    """
    sites = [_Site(size) for size in tree.sizes]
    products = _read_products(tree, terms, sites)
    on_site: list[list[tuple[int, complex]]] = [[] for _ in sites]
    for product, coefficient in products.items():
        if len(product) == 1:
            on_site[product[0][0]].append((product[0][1], coefficient))
    for site, summands in zip(sites, on_site):
        site.weigh_states(site.total(summands))

    strengths: dict[tuple[int, int], float] = collections.defaultdict(float)
    for moments in _merged_moments(products, sites):
        size = math.prod(size for _, _, size in moments)
        active = [(node, deviation / scale) for node, deviation, scale in moments if deviation]
        for at, (first, x) in enumerate(active):
            for second, y in active[at + 1 : at + 1 + _REACH]:
                strengths[first, second] = math.hypot(strengths[first, second], size * x * y)
    _require_finite(list(strengths.values()))
    largest = max(strengths.values(), default=0.0) or 1.0
    return {pair: value / largest for pair, value in sorted(strengths.items()) if value / largest}


def _read_products(
    tree: Tree, terms: Iterable[Term], sites: list[_Site]
) -> dict[_Product, complex]:
    """Check the terms, and sum those with equal factors."""
    products: dict[_Product, complex] = collections.defaultdict(float)
    reader = TermReader(tree, terms)
    for coefficient, written in reader:
        matrices: dict[int, np.ndarray] = {}
        for node, matrix in written:
            matrices[node] = matrices[node] @ matrix if node in matrices else matrix
            sites[node].uses += 1
        product = tuple(
            (node, reader.number(matrices[node], sites[node].register)) for node in sorted(matrices)
        )
        products[product] += coefficient
    return products


def _require_finite(values: ArrayLike) -> None:
    if not np.isfinite(values).all():
        raise ValueError("the terms are too large for floats; scale the operator down")


def _merged_moments(
    products: dict[_Product, complex], sites: list[_Site]
) -> Iterator[list[tuple[int, float, float]]]:
    """Yield (node, deviation, size) for the factors of each product on several sites.

    Products that differ only on their busiest site count as one. So a force on a mode that is the
    same in all electronic states, but written once for each, does not couple it to them.
    """
    merged: dict[tuple[int, _Product], list[tuple[int, complex]]] = collections.defaultdict(list)
    for product, coefficient in products.items():
        if len(product) > 1:
            hub, number = max(product, key=lambda factor: sites[factor[0]].uses)
            merged[hub, tuple(f for f in product if f[0] != hub)].append((number, coefficient))
    for (hub, others), summands in merged.items():
        moments = [(node, *sites[node].moments([(number, 1.0)])) for node, number in others]
        yield sorted([*moments, (hub, *sites[hub].moments(summands))])
