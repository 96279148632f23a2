"""The measurements and gates of states and density operators, with checks of their arguments."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from tnflow.arrays.cores import to_dense
from tnflow.runtime import randomness, threads
from tnflow.runtime.checks import as_count, as_rank, as_tolerance, require_memory
from tnflow.tensors.arithmetic.application import after_gates
from tnflow.tensors.base import DEFAULT_TOL, TreeTensor
from tnflow.tensors.build.fermions import Product, Statistics, as_products
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import expectation, norms
from tnflow.tensors.measure.correlations import correlations, read_pair
from tnflow.tensors.measure.density import Density, density_of, with_unit_trace
from tnflow.tensors.measure.reduced import density_matrix, read_sites
from tnflow.tensors.measure.sampling import diagonal_samples, samples


class Measurable(TreeTensor):
    """A pure state x, or an operator that is taken for a density operator rho."""

    def expect(self, op: TreeTensor | Mapping[Hashable, Any]) -> float | complex:
        """Return ``<x|op|x> / <x|x>`` for a state, or ``tr(rho op) / tr(rho)`` for an operator.

        It is a float if `op` is Hermitian, and rho too. The results of `thermal_state`, and of
        `Lindblad` from a Hermitian start, count as Hermitian despite their errors.

        Parameters
        ----------
        op : TreeOperator or dict
            An operator, or a product of matrices ``{site: matrix, ...}``. After one sweep, which
            is remembered, a product costs only the nodes between its sites. Odd matrices of
            fermions get their Jordan-Wigner strings, and multiply as they are written.

        Raises
        ------
        ValueError
            If the state is zero, the operator has the trace 0, or a string crosses a site of
            unknown kind.
        """
        return _mean(self._data, op)

    @threads.managed()
    def density_matrix(self, sites: Iterable[Hashable], parity: Any = None) -> np.ndarray:
        """Return the reduced density matrix of some sites, with trace 1.

        For an operator this is its partial trace, made exactly Hermitian where `expect` gives
        floats. It costs only the nodes between the sites.

        Parameters
        ----------
        sites : list
            The rows and columns run over their basis states, with the first site as the slowest
            index, as with ``np.kron``.
        parity : list or dict, optional
            As for ``from_terms``. The result is then that of the fermions on `sites`, as if these
            were all sites, in this order. Without it, the other sites are traced out as spins.
        """
        nodes = read_sites(self._tree, sites)
        _require_nonzero(self._data, "density matrix")
        matrix = density_matrix(self._data, nodes, Statistics(self._tree, parity))
        return (matrix + matrix.conj().T) / 2 if is_hermitian(self._data) else matrix

    @threads.managed()
    def correlations(self, a: Any, b: Any, *, parity: Any = None) -> np.ndarray:
        """Return the matrix of the means ``<a_i b_j>`` for all sites i and j, as `expect` has them.

        The diagonal has the product ``a @ b`` on one site. The result is real if all these products
        are Hermitian. It costs O(d^2 n r^3) for a state, and O(d^2 r^2) for an operator.

        Parameters
        ----------
        a, b : array_like, list or dict
            One matrix for all sites, or a list with one for each, in the order of `dims`. With
            ``{site: matrix}``, the rows (for `a`) or the columns (for `b`) are just these sites.
        parity : list or dict, optional
            As for ``from_terms``. Matrices that change the parity then anticommute between sites,
            by a Jordan-Wigner string. Those of `fermion` and `electron` do so without it.
            A matrix with both an even and an odd part is refused.
        """
        first, second, signs = read_pair(self._tree, a, b, parity)
        _require_nonzero(self._data, "correlations")
        table = correlations(self._data, first, second, signs)
        if table.dtype != complex or signs:
            return table
        products = (first[node] @ second[node] for node in first.keys() & second.keys())
        factors = itertools.chain(first.values(), second.values(), products)
        is_real = norms.are_hermitian(factors) and is_hermitian(self._data)
        return table.real.copy() if is_real else table

    @threads.managed()
    def sample(self, count: int, *, seed: int | None = None) -> np.ndarray:
        """Draw independent points with the probabilities ``|x|^2 / <x|x>``, in O(d n r^2) each.

        The result is an integer array of shape (count, sites), with the sites in the order of
        `dims`. Each call draws anew, unless a `seed` repeats the points.

        For an operator the probabilities are the diagonal of ``rho / tr(rho)``. Negative ones count
        as zero. It is refused if those that are met on some site weigh more than 1%.
        """
        tree, count, random = self._tree, as_count(count, "count"), randomness.generator(seed)
        require_memory((count, len(tree)), np.int64, "the array of samples")
        _require_nonzero(self._data, "probabilities")
        if self._legs == 1:
            points = samples(tree, [*map(to_dense, self._data.canonical.cores)], count, random)
        else:
            points = diagonal_samples(density_of(self._data), count, random)
        return points.take(tree.sites, axis=1)

    def measure(
        self, sites: Iterable[Hashable], *, seed: int | None = None
    ) -> tuple[np.ndarray, Self]:
        """Measure some sites in their basis, with the probabilities of `sample`.

        Returns
        -------
        outcomes : ndarray of int
            The basis state that each of `sites` was found in.
        state
            The collapsed one, of norm 1, or of trace 1 for a density operator.
        """
        tree = self._tree
        nodes, point = read_sites(tree, sites), dict(zip(tree.sites, self.sample(1, seed=seed)[0]))
        projectors = [
            (np.diag(np.arange(tree.sizes[k]) == point[k]), [tree.names[k]]) for k in nodes
        ]
        x = self.apply(projectors)._data
        unit = (
            with_unit_trace(x).tensor()
            if x.legs == 2
            else x.from_canonical(x.gauged.divided(x.gauged))
        )
        return np.array([point[node] for node in nodes], int), unit

    @threads.managed()
    def apply(
        self,
        gates: Any,
        parity: Any = None,
        *,
        rank: int | None = None,
        cutoff: float = DEFAULT_TOL,
    ) -> Self:
        """Return the state after some gates or an operator, compressed and with its norm.

        A density operator becomes ``u rho u^H``, at the cost of a state with sites of size n^2.
        A gate on one site or on two neighbours costs O(n^3 r^3). Any other, or an operator of rank
        w, costs O(n w r^3) for each node that it spans, and no bond of size w r is formed unless
        `rank` and `cutoff` ask for it. With charges, each must change them by a definite amount.
        The result of gates remembers its canonical form, so further ones cost only the way there.

        Parameters
        ----------
        gates : TreeOperator or list of (matrix, sites)
            In the order in which they act. A matrix on several sites has the size of their
            Kronecker product, with the sites in the order given and at any distance. For
            fermions it is the matrix that the gate has if these are all sites, in this order. On a
            density operator, a list of Kraus matrices in the place of one is a channel.
        parity : list or dict, optional
            As for ``from_terms``. All matrices then get their Jordan-Wigner strings. Without it,
            only those do that know they are odd, such as ``np.kron(site.cdag, site.c)``.
        rank : int, optional
            The largest bond.
        cutoff : float
            The relative error, in norm, that each truncation may make.
        """
        rank, cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        return after_gates(self._data, gates, rank, cutoff, parity)[0].tensor()


class Products:
    """A sum of checked Kronecker products ``{node: matrix}``, to be measured in many states."""

    def __init__(self, products: Iterable[Product]) -> None:
        self._products = list(products)
        self._is_hermitian = all(norms.are_hermitian(p.values()) for p in self._products)

    def mean(self, x: TreeData) -> float | complex:
        """Return what `expect` does."""
        value = sum(map(x.remembered(_for_products).of_product, self._products))
        return _real_if(self._is_hermitian, value, x)


def _for_products(x: TreeData) -> expectation.Weights | Density:
    _require_nonzero(x, "expectation values")
    return expectation.Weights(x) if x.legs == 1 else density_of(x)


def _mean(x: TreeData, op: Any) -> float | complex:
    if isinstance(op, Mapping):
        return Products(as_products(x.tree, op, "op")).mean(x)
    if not isinstance(op, TreeTensor) or op._legs != 2:
        raise TypeError(f"op must be an operator or {{site: matrix}}, not {type(op).__name__}")
    _require_nonzero(x, "expectation values")
    x.tree.require_same(op._tree, "the state and the operator")
    if x.legs == 1:
        return expectation.of_operator(x, op._data)
    return _real_if(norms.is_hermitian(op._data), density_of(x).of_operator(op._data), x)


def _real_if(is_real: bool, value: float | complex, x: TreeData) -> float | complex:
    return value.real if is_real and isinstance(value, complex) and is_hermitian(x) else value


def _require_nonzero(x: TreeData, what: str) -> None:
    if x.legs == 2:
        density_of(x)
    elif x.log_norm == -math.inf:
        raise ValueError(f"the state is zero, so it has no {what}")


def is_hermitian(x: TreeData) -> bool:
    """Tell whether Hermitian operators have real means in a state or a density operator."""
    return x.legs == 1 or x.counts_as_hermitian or density_of(x).is_hermitian
