"""Linear equations with a polynomial forcing term, over a step whose time s runs from 0 to 1.

::

    x' = step * matrix @ x + forcing[0] + s * forcing[1] + s**2 * forcing[2] + ...

A border of unknowns that hold the powers of s makes such an equation homogeneous.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.local.maps import LinearMap, MatVec


class ForcedProblem(NamedTuple):
    """The start `x` and the rows `forcing`, of one dtype. The step is cut into equal `parts`.

    A solver returns x at the end of each part, to the relative error `tol`, as pairs of a mantissa
    and a binary exponent.
    """

    x: np.ndarray
    forcing: np.ndarray
    step: complex
    parts: int
    tol: float

    @property
    def is_zero(self) -> bool:
        """Whether there is neither a start nor a forcing term."""
        return not (len(self.forcing) or self.x.any())


def interpolating(values: Sequence[np.ndarray], begin: float = 0.0, end: float = 1.0) -> np.ndarray:
    """Return the `forcing` through `values` at equal distances, for the part from `begin` to `end`.

    The values stand for the whole step, so for a part they are scaled by its length.
    """
    return _coefficients(len(values), begin, end) @ np.asarray(values)


@functools.lru_cache(maxsize=256)
def _coefficients(count: int, begin: float, end: float) -> np.ndarray:
    nodes = (np.linspace(0, 1, count) - begin) / (end - begin)
    lagrange = [
        np.atleast_1d(np.poly(others))[::-1] / np.prod(node - others)
        for node, others in ((node, np.delete(nodes, k)) for k, node in enumerate(nodes))
    ]
    return (end - begin) * np.transpose(lagrange)


def largest_value(forcing: np.ndarray) -> float:
    """Return about the largest norm that the forcing term has in the step."""
    return max(map(norm, np.vander(np.linspace(0, 1, len(forcing)), increasing=True) @ forcing))


class Bordered:
    """The matrix with its border, whose entries are `unit` times the powers of s."""

    def __init__(self, matrix: LinearMap, problem: ForcedProblem, unit: float) -> None:
        self._matrix, self._size, self.single_error = matrix, len(problem.x), matrix.single_error
        count = len(problem.forcing)
        self._columns = problem.forcing / (unit * problem.step)
        self._derivative = np.diag(np.arange(1, count), -1) / problem.step
        self.start = np.concatenate([problem.x, [unit], np.zeros(count - 1)])

    @functools.cached_property
    def apply(self) -> MatVec:
        """The product."""
        return self._bordered(self._matrix.apply)

    @functools.cached_property
    def apply_single(self) -> MatVec:
        """The product in single precision."""
        return self._bordered(self._matrix.apply_single)

    def resolvent(
        self, inner: Callable[[np.ndarray], np.ndarray], pole: complex
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Extend ``inner``, the inverse of ``1 - pole * matrix``, over the border."""
        corner = np.linalg.inv(np.eye(len(self._derivative)) - pole * self._derivative)

        def solve(x: np.ndarray) -> np.ndarray:
            border = corner @ x[self._size :]
            return np.append(inner(x[: self._size] + pole * border @ self._columns), border)

        return solve

    def _bordered(self, product: MatVec) -> MatVec:
        size = self._size

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            product(x[:size], out[:size])
            out[:size] += x[size:] @ self._columns
            out[size:] = self._derivative @ x[size:]

        return apply
