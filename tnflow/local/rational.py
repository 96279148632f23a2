"""Stiff exponentials by the shift-and-invert Krylov method.

The Krylov space is that of the resolvent ``(1 - pole * matrix)**-1``. The faster a mode decays, the
less it weighs there, so the number of vectors does not depend on the stiffness (van den Eshof and
Hochbruck, SIAM J. Sci. Comput. 27, 1438).
"""

import math

import numpy as np

from tnflow.arrays.scaling import Scaled, norm
from tnflow.errors import ConvergenceError
from tnflow.local import dense
from tnflow.local.arnoldi import Arnoldi, Basis
from tnflow.local.forcing import Bordered, ForcedProblem
from tnflow.local.maps import LinearMap
from tnflow.local.resolvents import POLE, Resolvent

# The most vectors, and after how many more the result is compared with the one before.
_VECTORS, _CHECK_EVERY = 48, 4


def shift_and_invert(
    matrix: LinearMap, resolvent: Resolvent, problem: ForcedProblem
) -> list[Scaled]:
    """Solve `problem`, given the `resolvent` for ``POLE * step``; raise if that fails."""
    start, size = problem.x, len(problem.x)
    if len(problem.forcing):
        # The border is as large as the response to the forcing, which stiffness makes small.
        response = norm(resolvent(problem.forcing[np.abs(problem.forcing).max(axis=1).argmax()]))
        bordered = Bordered(matrix, problem, response or 1.0)
        start, resolvent = bordered.start, bordered.resolvent(resolvent, POLE * problem.step)
    length = norm(start)
    basis = Basis.starting_with(start / length, _VECTORS)
    arnoldi, before = Arnoldi(basis), None
    for count in range(1, _VECTORS + 1):
        is_invariant = not arnoldi.extend(lambda x, out: np.copyto(out, resolvent(x)))
        if is_invariant or (count % _CHECK_EVERY == 0 and count > len(problem.forcing)):
            generator = (np.eye(count) - np.linalg.inv(arnoldi.projected[:count, :count])) / POLE
            weights = dense.powers(generator, np.eye(count)[0], problem.parts)
            if is_invariant or (before and _difference(weights, before) <= problem.tol):
                vectors = basis.matrix[:count, :size]
                return [(length * column @ vectors, exponent) for column, exponent in weights]
            before = weights
    raise ConvergenceError("the rational Krylov iteration did not converge")


def _difference(new: list[Scaled], old: list[Scaled]) -> float:
    largest = 0.0
    for (ours, m), (theirs, n) in zip(new, old):
        if abs(n - m) > 100 or not 0 < norm(ours) < math.inf or not norm(theirs) < math.inf:
            return math.inf
        theirs = np.append(theirs * 2.0 ** (n - m), np.zeros(len(ours) - len(theirs)))
        largest = max(largest, norm(ours - theirs) / norm(ours))
    return largest
