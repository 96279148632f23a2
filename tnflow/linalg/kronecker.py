"""A matrix as a sum of Kronecker products, the form in which stiff local problems are solved."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tnflow.linalg.cores import multiply

# A coefficient, and a dense or sparse matrix for each axis on which the term is not the identity.
Term = tuple[complex, Mapping[int, Any]]


class KroneckerSum:
    """A `LinearMap` on flat vectors that stand for arrays of `shape`.

    Attributes
    ----------
    work : float
        The multiply-adds of one product.
    """

    single_error = math.inf

    def __init__(self, shape: tuple[int, ...], terms: Iterable[Term]) -> None:
        self.shape, self.size, self.terms = shape, math.prod(shape), list[Term]()
        for coefficient, factors in terms:
            numbers = (matrix.item() for axis, matrix in factors.items() if shape[axis] == 1)
            matrices = {axis: matrix for axis, matrix in factors.items() if shape[axis] > 1}
            self.terms.append((math.prod(numbers, start=coefficient), matrices))
        self.work = self.size * sum(m.size / m.shape[0] for _, f in self.terms for m in f.values())

    @property
    def structure(self) -> "KroneckerSum":
        """This very matrix."""
        return self

    @property
    def is_separable(self) -> bool:
        """Whether each term acts on one axis at most."""
        return all(len(factors) < 2 for _, factors in self.terms)

    @functools.cached_property
    def norm(self) -> float:
        """An upper bound on the norm, but for multiples of the identity."""
        return sum(
            abs(coefficient) * math.prod(abs(m).sum(axis=0).max() for m in factors.values())
            for coefficient, factors in self.terms
            if factors
        )

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the product with `x` into `out`."""
        out.fill(0)
        for coefficient, factors in self.terms:
            out += coefficient * on_axes(factors, x.reshape(self.shape)).ravel()

    apply_single = apply

    def on_axis(self, axis: int) -> list[tuple[complex, Any]]:
        """Return the weighted matrices on `axis` of the nearest sum in which all terms separate."""
        return [
            (math.prod((_mean(m) for a, m in factors.items() if a != axis), start=c), factors[axis])
            for c, factors in self.terms
            if axis in factors
        ]

    def diagonal(self, bases: Mapping[int, np.ndarray]) -> np.ndarray:
        """Return the diagonal, flat, after a change to the unitary `bases` on some axes."""

        def entries(axis: int, matrix: Any) -> np.ndarray:
            basis = bases.get(axis)
            own = matrix.diagonal() if basis is None else (basis.conj() * (matrix @ basis)).sum(0)
            return spread(own, axis, len(self.shape))

        terms = (math.prod(map(entries, f, f.values()), start=c) for c, f in self.terms)
        return sum(terms, start=np.zeros(self.shape)).ravel()

    def dense(self) -> np.ndarray:
        """Return the matrix. All terms are summed in one product, over the largest axis."""
        last = int(np.argmax(self.shape))
        axes = [*(axis for axis in range(len(self.shape)) if axis != last), last]

        def entries(factors: Mapping[int, Any], axis: int) -> np.ndarray:
            matrix = factors[axis] if axis in factors else np.eye(self.shape[axis])
            return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).ravel()

        others = [
            functools.reduce(np.multiply.outer, [entries(f, a) for a in axes[:-1]], np.array([c]))
            for c, f in self.terms
        ]
        full = np.reshape(others, (len(others), -1)).T @ [entries(f, last) for _, f in self.terms]
        full = full.reshape([self.shape[axis] for axis in axes for _ in range(2)])
        rows = 2 * np.argsort(axes)
        return full.transpose(*rows, *(rows + 1)).reshape(self.size, self.size)


def on_axes(matrices: Mapping[int, Any], array: np.ndarray) -> np.ndarray:
    """Apply a matrix to each of some axes of `array`."""
    for axis, matrix in matrices.items():
        array = multiply(matrix, array, axis)
    return array


def spread(vector: np.ndarray, axis: int, axes: int) -> np.ndarray:
    """Return `vector` along one of so many axes, ready to be broadcast."""
    return vector.reshape([-1 if other == axis else 1 for other in range(axes)])


def _mean(matrix: Any) -> complex:
    return matrix.diagonal().mean()
