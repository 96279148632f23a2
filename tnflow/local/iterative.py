"""Improve a guess at the lowest eigenvector of a matrix, or at the solution of a linear system.

Both are steps of an outer iteration that judges the result, so they do a bounded amount of work
and need not converge; a dominant eigenvector must. The matrix is known by its products with flat
vectors of the guess's dtype.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, get_lapack_funcs

from tnflow.arrays.factor import svd
from tnflow.arrays.scaling import EPSILON, norm
from tnflow.errors import ConvergenceError
from tnflow.local.arnoldi import Arnoldi, Basis
from tnflow.local.dense import columns
from tnflow.local.gmres import gmres
from tnflow.local.maps import MatVec

# A Krylov basis has this many vectors. For Lanczos it may have more, up to so many entries in all.
_VECTORS, _ENTRIES = 40, 2**16
# On short vectors convergence is tested only now and then, which saves a tenth of `levels.py`.
_CHECK_EVERY, _LONG = 4, 2000
# GMRES cuts the residual by this factor at most, as the next sweep changes the system anyway.
_REDUCTION, _CYCLES = 1e-2, 2
# The search for a dominant eigenvector begins anew so often at most.
_RESTARTS = 200
# A system is solved as a dense matrix up to the first size; up to the second if GMRES is this slow.
_SMALL, _DENSE, _SLOW = 100, 1024, 0.3


class Descent(NamedTuple):
    """A unit vector and its Rayleigh quotient, and the quotient and residual of the guess."""

    vector: np.ndarray
    value: float
    first_value: float
    first_residual: float


def lowest_eigenvector(
    product: MatVec, guess: np.ndarray, accuracy: float, reduction: float = 0.0
) -> Descent:
    """Find a unit vector with no higher a Rayleigh quotient than the nonzero `guess`.

    The matrix must be Hermitian. The Lanczos iteration stops at the absolute residual `accuracy`,
    which ARPACK cannot do: it measures by the eigenvalue, and that may be zero. It also stops once
    the residual has fallen by the factor `reduction`.
    """
    most = min(len(guess), max(_VECTORS, _ENTRIES // len(guess)))
    basis = Basis.starting_with(guess / norm(guess), most)
    arnoldi, every = Arnoldi(basis), _CHECK_EVERY if len(guess) < _LONG else 1
    for count in range(1, most + 1):
        beta = arnoldi.extend(product)
        if count == 1:
            first = beta
        goal = max(accuracy, reduction * first, EPSILON * arnoldi.scale)
        if beta <= goal or count % every == 0 or count == most:
            small = arnoldi.projected[:count, :count].real
            bands = (small.diagonal(k) / (arnoldi.scale or 1) for k in (0, -1))
            weights = eigh_tridiagonal(*bands, select="i", select_range=(0, 0))[1][:, 0]
            if beta * abs(weights[-1]) <= goal:
                break
    return Descent(weights @ basis.matrix[:count], weights @ small @ weights, small[0, 0], first)


def dominant_eigenvector(
    product: MatVec, guess: np.ndarray, tol: float
) -> tuple[complex, np.ndarray]:
    """Return the rightmost eigenvalue, and a unit vector with the phase of `guess`.

    Unlike ARPACK, this stops at once if the guess has the relative residual `tol`, and of a
    multiple eigenvalue it finds just the part that the guess has.
    """
    vector, most = guess, min(len(guess), _VECTORS)
    for _ in range(_RESTARTS):
        basis = Basis.starting_with(vector / norm(vector), most)
        arnoldi = Arnoldi(basis)
        for count in range(1, most + 1):
            beta, goal = arnoldi.extend(product), tol * arnoldi.scale
            if beta <= goal or count % _CHECK_EVERY == 0 or count == most:
                values, vectors = np.linalg.eig(arnoldi.projected[:count, :count])
                weights = vectors[:, best := values.real.argmax()]
                if is_done := beta * abs(weights[-1]) <= goal or count == len(guess):
                    break
        weights = weights * np.exp(-1j * np.angle(weights[0]))
        vector = (weights if guess.dtype == complex else weights.real) @ basis.matrix[:count]
        if is_done:
            return complex(values[best]), vector
    raise ConvergenceError("the largest eigenvalues of a transfer matrix cannot be told apart")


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
    rest = direction
    for _ in range(_CYCLES if size > _SMALL else 0):
        if norm(rest) > goal:
            correction += gain * gmres(product, rest, goal / norm(rest), _VECTORS)[0]
            rest = direction - apply(correction) / gain
    if size <= _DENSE and norm(rest) > max(_SLOW, goal):
        correction = _dense_solution(columns(product, rhs) / gain, direction)
    better = guess + correction * (length / gain)
    return better if norm(rhs - apply(better)) < length else guess


def _dense_solution(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve by LU factorisation, or by SVD if the matrix is singular to working precision."""
    factorise, condition, substitute = get_lapack_funcs(("getrf", "gecon", "getrs"), (matrix, rhs))
    factors, pivots, singular = factorise(matrix)
    if not singular and condition(factors, np.linalg.norm(matrix, 1))[0] > EPSILON:
        return substitute(factors, pivots, rhs)[0]
    left, values, right = svd(matrix)
    kept = values > len(values) * EPSILON * values[0]
    return right[kept].conj().T @ (left[:, kept].conj().T @ rhs / values[kept])
