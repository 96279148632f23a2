"""Ways to apply the resolvent ``(1 - pole * matrix)**-1``, exactly or as a preconditioner."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import scipy.linalg

from tnflow.errors import ConvergenceError
from tnflow.local.gmres import gmres
from tnflow.local.kronecker import KroneckerSum, on_axes
from tnflow.local.maps import LinearMap

Resolvent = Callable[[np.ndarray], np.ndarray]

# The pole as a part of the step: the best one for ten to twenty vectors.
POLE = 1 / 12
# The most vectors of GMRES, and the largest matrix that a preconditioner inverts.
_VECTORS, _MOST_INVERTED = 80, 1200


def by_factors(matrix: np.ndarray, pole: complex) -> Resolvent:
    """Return the resolvent of a dense matrix, which is overwritten, from its LU factors."""
    shifted = np.multiply(matrix, -pole, matrix)
    shifted.flat[:: len(matrix) + 1] += 1
    factorise, substitute = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), [shifted])
    # LAPACK takes the transpose as it lies in memory. A singular one shows in the iteration.
    factors, pivots, _ = factorise(shifted.T, overwrite_a=True)
    return lambda x: substitute(factors, pivots, x, trans=1)[0]


def by_gmres(
    matrix: LinearMap, preconditioner: Resolvent, pole: complex, tol: float, patience: float
) -> Resolvent:
    """Return the resolvent by GMRES. It raises once it seems to need more steps than `patience`."""
    most = int(min(_VECTORS, patience))

    def guess(x: np.ndarray) -> np.ndarray:
        y = preconditioner(x)
        return y if x.dtype == complex else np.ascontiguousarray(y.real)

    def product(x: np.ndarray, out: np.ndarray) -> None:
        # From the right, so that the residual, which bounds the error, is the true one.
        matrix.apply(direction := guess(x), out)
        np.subtract(direction, pole * out, out)

    def solve(x: np.ndarray) -> np.ndarray:
        solution, residual = gmres(product, x, tol, most, gives_up=True)
        if not residual <= tol:
            raise ConvergenceError("the preconditioned GMRES iteration did not converge")
        return guess(solution)

    return solve


def of_diagonal(matrix: KroneckerSum, bases: Mapping[int, np.ndarray], pole: complex) -> Resolvent:
    """Return the resolvent of the diagonal that `matrix` has in the unitary `bases`."""
    diagonal = (1 - pole * matrix.diagonal(bases)).reshape(matrix.shape)
    diagonal[np.abs(diagonal) < POLE] = 1
    into = {axis: basis.conj().T for axis, basis in bases.items()}
    return lambda x: on_axes(bases, on_axes(into, x.reshape(matrix.shape)) / diagonal).ravel()


def of_stiffest_axes(matrix: KroneckerSum, pole: complex) -> Resolvent:
    """Return the resolvent on the axes of the largest terms, in the mean over the other axes."""
    axes: list[int] = []
    for index in np.argsort(matrix.norms)[::-1]:
        wider = sorted({*axes, *matrix.terms[index][1]})
        if math.prod(matrix.shape[axis] for axis in wider) > min(_MOST_INVERTED, matrix.size / 2):
            break
        axes = wider
    if not axes:
        raise ConvergenceError("the largest term acts on too many entries")
    part, first = matrix.restricted(axes), range(len(axes))
    inverse = np.linalg.inv(np.eye(part.size) - pole * part.dense())

    def solve(x: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(x.reshape(matrix.shape), axes, first)
        solved = (inverse @ moved.reshape(part.size, -1)).reshape(moved.shape)
        return np.moveaxis(solved, first, axes).ravel()

    return solve
