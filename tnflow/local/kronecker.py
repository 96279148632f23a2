"""A matrix as a sum of Kronecker products, the form in which stiff local problems are solved."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import multiply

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
        self.work: float = self.size * sum(
            m.size / m.shape[0] for _, f in self.terms for m in f.values()
        )

    @property
    def structure(self) -> "KroneckerSum":
        """The matrix itself."""
        return self

    @property
    def is_separable(self) -> bool:
        """Whether each term acts on one axis at most."""
        return all(len(factors) < 2 for _, factors in self.terms)

    @functools.cached_property
    def norms(self) -> list[float]:
        """An upper bound on the norm of each term; 0 for a multiple of the identity."""
        return [
            abs(c) * math.prod(abs(m).sum(axis=0).max() for m in factors.values()) * bool(factors)
            for c, factors in self.terms
        ]

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the product with `x` into `out`."""
        out.fill(0)
        for coefficient, factors in self.terms:
            out += coefficient * on_axes(factors, x.reshape(self.shape)).ravel()

    apply_single = apply

    def restricted(
        self, axes: Sequence[int], typical: Mapping[int, np.ndarray] | None = None
    ) -> "KroneckerSum":
        """Return the matrix on some axes, with the factors on the others replaced by their means.

        A mean is taken in the `typical` unit vector of its axis, if that has one.
        """

        def mean(axis: int, matrix: Any) -> complex:
            vector = (typical or {}).get(axis)
            return matrix.diagonal().mean() if vector is None else vector.conj() @ (matrix @ vector)

        terms = (
            (
                math.prod((mean(a, m) for a, m in factors.items() if a not in axes), start=c),
                {place: factors[axis] for place, axis in enumerate(axes) if axis in factors},
            )
            for c, factors in self.terms
            if factors.keys() & axes
        )
        return KroneckerSum(tuple(self.shape[axis] for axis in axes), terms)

    def on_axis(
        self, axis: int, typical: Mapping[int, np.ndarray] | None = None
    ) -> list[tuple[complex, Any]]:
        """Return the terms of `restricted` for one axis, as pairs of a weight and a matrix."""
        return [(c, factors[0]) for c, factors in self.restricted([axis], typical).terms]

    def diagonal(self, bases: Mapping[int, np.ndarray]) -> np.ndarray:
        """Return the diagonal, flat, after a change to the unitary `bases` on some axes."""

        def entries(axis: int, matrix: Any) -> np.ndarray:
            basis = bases.get(axis)
            line = matrix.diagonal() if basis is None else (basis.conj() * (matrix @ basis)).sum(0)
            return spread(line, axis, len(self.shape))

        terms = (math.prod(map(entries, f, f.values()), start=c) for c, f in self.terms)
        return np.ravel(sum(terms, start=np.zeros(self.shape)))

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
