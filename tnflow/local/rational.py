"""Stiff exponentials by the shift-and-invert Krylov method, and the linear solvers behind it.

The Krylov space is that of the resolvent ``(1 - pole * matrix)**-1``. The faster a mode decays, the
less it weighs there, so the number of vectors does not depend on the stiffness (van den Eshof and
Hochbruck, SIAM J. Sci. Comput. 27, 1438).
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.linalg

from tnflow.arrays.scaling import ASYMMETRY, EPSILON, LOG_2, Scaled, norm
from tnflow.errors import ConvergenceError
from tnflow.local.forcing import Bordered, Problem
from tnflow.local.kronecker import KroneckerSum, on_axes
from tnflow.local.krylov import dense_exponential
from tnflow.local.maps import LinearMap

Resolvent = Callable[[np.ndarray], np.ndarray]

# The pole as a part of the step: the best one for ten to twenty vectors.
POLE = 1 / 12
# The most vectors, their usual number, and after how many more convergence is checked.
_VECTORS, _TYPICAL_VECTORS, _CHECK_EVERY = 48, 20, 4
# GMRES gives up after so many vectors.
_INNER_VECTORS = 80


def shift_and_invert(matrix: LinearMap, resolvent: Resolvent, problem: Problem) -> list[Scaled]:
    """Solve `problem`, given the `resolvent` for ``POLE * step``; raise if that fails."""
    start, size = problem.x, len(problem.x)
    if len(problem.forcing):
        # The border is of the size of what the inflow adds, which stiffness makes small.
        response = norm(resolvent(problem.forcing[np.abs(problem.forcing).max(axis=1).argmax()]))
        bordered = Bordered(matrix, problem, response or 1.0)
        start, resolvent = bordered.start, bordered.resolvent(resolvent, POLE * problem.step)
    length = norm(start)
    basis = np.empty((_VECTORS + 1, len(start)), start.dtype)
    projected = np.zeros((_VECTORS + 1, _VECTORS), start.dtype)
    basis[0], before = start / length, None
    for count in range(1, _VECTORS + 1):
        whole, rest = _extend(basis, projected, count, resolvent(basis[count - 1]))
        if not whole < math.inf:
            break
        is_invariant = rest <= EPSILON * whole or count == len(start)
        if is_invariant or (count % _CHECK_EVERY == 0 and count > len(problem.forcing)):
            generator = (np.eye(count) - np.linalg.inv(projected[:count, :count])) / POLE
            weights = powers(generator, np.eye(count)[0], problem.parts)
            if is_invariant or (before and _difference(weights, before) <= problem.tol):
                return [
                    (length * own @ basis[:count, :size], exponent) for own, exponent in weights
                ]
            before = weights
    raise ConvergenceError("the rational Krylov iteration did not converge")


def _extend(
    basis: np.ndarray, projected: np.ndarray, count: int, new: np.ndarray
) -> tuple[float, float]:
    """Add `new` to an Arnoldi basis of `count` vectors; return its norm, and what was new of it."""
    known, whole = basis[:count], norm(new)
    for _ in range(2):  # the second pass removes the rounding errors of the first
        overlaps = (known @ new.conj()).conj()
        new = new - overlaps @ known
        projected[:count, count - 1] += overlaps
    projected[count, count - 1] = rest = norm(new)
    basis[count] = new / (rest or 1)
    return whole, rest


def powers(generator: np.ndarray, x: np.ndarray, parts: int) -> list[Scaled]:
    """Return ``exp(k * generator / parts) @ x`` for k = 1, ..., parts, without overflow."""
    doublings = round(np.linalg.eigvals(generator).real.max() / parts / LOG_2)
    with np.errstate(all="ignore"):
        factor = dense_exponential(generator / parts - doublings * LOG_2 * np.eye(len(x)))
        return [(x := factor @ x, k * doublings) for k in range(1, parts + 1)]


def _difference(new: list[Scaled], old: list[Scaled]) -> float:
    largest = 0.0
    for (ours, m), (theirs, n) in zip(new, old):
        if abs(n - m) > 100 or not 0 < norm(ours) < math.inf or not norm(theirs) < math.inf:
            return math.inf
        theirs = np.append(theirs * 2.0 ** (n - m), np.zeros(len(ours) - len(theirs)))
        largest = max(largest, norm(ours - theirs) / norm(ours))
    return largest


def direct_resolvent(matrix: np.ndarray, pole: complex) -> Resolvent:
    """Return the resolvent of a dense matrix, which is overwritten, from its factors."""
    shifted = np.multiply(matrix, -pole, matrix)
    shifted.flat[:: len(matrix) + 1] += 1
    # LAPACK takes the transpose as it lies in memory.
    cholesky, by_cholesky, lu, by_lu = scipy.linalg.get_lapack_funcs(
        ("potrf", "potrs", "getrf", "getrs"), [shifted]
    )
    probe = np.cos(np.arange(len(matrix)) ** 2)
    if norm(shifted @ probe - (probe @ shifted).conj()) <= ASYMMETRY * norm(shifted):
        triangle, failed = cholesky(shifted.T, clean=False)
        if not failed:
            return lambda x: by_cholesky(triangle, x.conj())[0].conj()
    factors, pivots, _ = lu(shifted.T, overwrite_a=True)  # a singular one shows in the iteration
    return lambda x: by_lu(factors, pivots, x, trans=1)[0]


def diagonal_guess(
    matrix: KroneckerSum, bases: Mapping[int, np.ndarray], pole: complex
) -> Resolvent:
    """Return the resolvent of the diagonal that `matrix` has in the unitary `bases`."""
    diagonal = (1 - pole * matrix.diagonal(bases)).reshape(matrix.shape)
    diagonal[np.abs(diagonal) < POLE] = 1
    into = {axis: basis.conj().T for axis, basis in bases.items()}
    return lambda x: on_axes(bases, on_axes(into, x.reshape(matrix.shape)) / diagonal).ravel()


def block_guess(matrix: KroneckerSum, axes: Sequence[int], pole: complex) -> Resolvent:
    """Return the resolvent of what `matrix` does on some axes, in the mean over the others."""
    part, first = matrix.restricted(axes), range(len(axes))
    inverse = np.linalg.inv(np.eye(part.size) - pole * part.dense())

    def guess(x: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(x.reshape(matrix.shape), axes, first)
        solved = (inverse @ moved.reshape(part.size, -1)).reshape(moved.shape)
        return np.moveaxis(solved, first, axes).ravel()

    return guess


def iterative_resolvent(
    matrix: LinearMap, rough: Resolvent, pole: complex, tol: float, budget: float
) -> Resolvent:
    """Return the resolvent by GMRES, preconditioned with a `rough` one.

    It gives up once it is clear that a rational iteration would need more products than `budget`.
    """
    most = min(_INNER_VECTORS, max(budget / _TYPICAL_VECTORS, 2 * _CHECK_EVERY))

    def guess(x: np.ndarray) -> np.ndarray:
        return rough(x) if x.dtype == complex else np.ascontiguousarray(rough(x).real)

    def solve(x: np.ndarray) -> np.ndarray:
        basis, image = np.empty((_INNER_VECTORS + 1, len(x)), x.dtype), np.empty_like(x)
        projected = np.zeros((_INNER_VECTORS + 1, _INNER_VECTORS), x.dtype)
        length = norm(x)
        basis[0] = x / (length or 1)
        for count in range(1, _INNER_VECTORS + 1):
            # From the right, so that the residual, which bounds the error, is the true one.
            matrix.apply(direction := guess(basis[count - 1]), image)
            whole, rest = _extend(basis, projected, count, direction - pole * image)
            if count % _CHECK_EVERY == 0 or rest <= EPSILON * whole:
                small, target = projected[: count + 1, :count], np.eye(count + 1)[0]
                weights = np.linalg.lstsq(small, target, rcond=None)[0]
                if not length or (residual := norm(small @ weights - target)) <= tol:
                    return guess(length * weights @ basis[:count])
                # Convergence tends to speed up, so its rate so far is given some credit.
                if count >= most or (
                    count > 2 * _CHECK_EVERY and residual ** (2 * most / count) > tol
                ):
                    break
        raise ConvergenceError("the preconditioned GMRES iteration did not converge")

    return solve
