"""Improve a guess at the lowest eigenvector of a matrix, or at the solution of a linear system.

Both are steps of an outer iteration that judges the result, so they do a bounded amount of work
and never raise. The matrix is known only by its products with flat vectors of the guess's dtype.
"""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from tnflow.arrays.factor import svd
from tnflow.arrays.scaling import EPSILON, norm
from tnflow.local.maps import MatVec

# A Krylov basis has this many vectors. For Lanczos it may have more, up to so many entries in all.
_VECTORS, _ENTRIES = 40, 2**16
# On small vectors a test for convergence costs more than a product.
_CHECK_EVERY = 4
# GMRES cuts the residual by this factor at most, as the next sweep changes the system anyway.
_REDUCTION, _CYCLES = 1e-2, 2
# A system is solved as a dense matrix up to the first size; up to the second if GMRES is this slow.
_SMALL, _DENSE, _SLOW = 100, 1000, 0.3


def lowest_eigenvector(product: MatVec, guess: np.ndarray, accuracy: float) -> np.ndarray:
    """Return a unit vector with no higher a Rayleigh quotient than the nonzero `guess`.

    The matrix must be Hermitian. The Lanczos iteration stops at the absolute residual `accuracy`,
    which ARPACK cannot do: it measures by the eigenvalue, and that may be zero.
    """
    most = min(len(guess), max(_VECTORS, _ENTRIES // len(guess)))
    basis = np.empty((most + 1, len(guess)), guess.dtype)
    basis[0] = guess / norm(guess)
    diagonal, beside = np.zeros((2, most))
    for count in range(1, most + 1):
        known, new = basis[:count], basis[count]
        product(known[-1], new)
        for _ in range(2):  # the second pass removes the rounding errors of the first
            overlaps = (known @ new.conj()).conj()
            new -= overlaps @ known
            diagonal[count - 1] += overlaps[-1].real
        beside[count - 1] = length = norm(new)
        scale = max(norm(diagonal), norm(beside)) or 1.0
        goal = max(accuracy, EPSILON * scale)
        if length <= goal or count % _CHECK_EVERY == 0 or count == most:
            weights = _lowest(diagonal[:count] / scale, beside[: count - 1] / scale)
            if length * abs(weights[-1]) <= goal:
                break
        new /= length
    return weights @ known


def linear_solution(
    product: MatVec, rhs: np.ndarray, guess: np.ndarray, accuracy: float
) -> np.ndarray:
    """Return a solution with no larger a residual than `guess`, which is kept if within `accuracy`.

    A small system is solved outright, in the sense of least squares if it is singular.
    """

    def apply(x: np.ndarray) -> np.ndarray:
        image = np.empty_like(rhs)
        product(np.ascontiguousarray(x), image)
        return image

    size, residual = len(rhs), rhs - apply(guess)
    length = norm(residual)
    if length <= accuracy:
        return guess
    # The correction is found from numbers of order 1, whatever the scales of the system are.
    direction = residual / length
    gain = norm(apply(direction))
    if gain == 0:
        return guess
    correction, goal = np.zeros_like(rhs), max(accuracy / length, _REDUCTION)
    if size > _SMALL:
        matrix = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda x: apply(x) / gain, dtype=rhs.dtype
        )
        correction, _ = scipy.sparse.linalg.gmres(
            matrix, direction, atol=goal, restart=_VECTORS, maxiter=_CYCLES
        )
    if size <= _DENSE and norm(direction - apply(correction) / gain) > max(_SLOW, goal):
        columns = np.array([apply(unit) for unit in np.eye(size, dtype=rhs.dtype)])
        correction = _dense_solution(columns.T / gain, direction)
    better = guess + correction * (length / gain)
    return better if norm(rhs - apply(better)) < length else guess


def _lowest(diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Return the lowest eigenvector of a symmetric tridiagonal matrix."""
    if len(diagonal) == 1:
        return np.ones(1)
    return scipy.linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(0, 0), check_finite=False
    )[1][:, 0]


def _dense_solution(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve by LU factorisation, or by SVD if the matrix is singular to working precision."""
    factorise, condition, substitute = scipy.linalg.get_lapack_funcs(
        ("getrf", "gecon", "getrs"), (matrix, rhs)
    )
    factors, pivots, singular = factorise(matrix)
    if not singular and condition(factors, np.linalg.norm(matrix, 1))[0] > EPSILON:
        return substitute(factors, pivots, rhs)[0]
    left, values, right = svd(matrix)
    kept = values > len(values) * EPSILON * values[0]
    return right[kept].conj().T @ (left[:, kept].conj().T @ rhs / values[kept])
