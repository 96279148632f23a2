"""Choose how a local linear problem is solved, so that its cost does not grow with its stiffness.

=====================================  ==========================================================
The problem                            The solver
=====================================  ==========================================================
needs few products                     Lanczos or Arnoldi (`krylov`)
has terms on single axes, Hermitian    their eigenvectors (`separable`)
is small                               shift and invert, with LU factors (`rational`)
is large                               shift and invert, with preconditioned GMRES (`rational`)
has a very large sparse site           a subspace of that site (`reduction`), and one of the above
=====================================  ==========================================================

If a stiff solver fails, as it may on fast oscillations, Krylov substeps remain.
"""

import contextlib
import math
from collections import Counter
from typing import Protocol

import numpy as np

from tnflow.errors import ConvergenceError
from tnflow.linalg import rational
from tnflow.linalg.inflow import Bordered, Problem
from tnflow.linalg.kronecker import KroneckerSum
from tnflow.linalg.krylov import Krylov, TooStiff
from tnflow.linalg.maps import LinearMap
from tnflow.linalg.reduction import HUGE_SITE, Reducer
from tnflow.linalg.scaling import EPSILON, Scaled, norm
from tnflow.linalg.separable import Diagonaliser

# In multiply-adds: the overhead of one product, and of a whole rational iteration.
_PRODUCT, _ITERATION = 2e5, 2e7
# The products that the rational iteration typically needs with GMRES.
_ITERATIVE_PRODUCTS = 500
# The largest dense matrix that is factorised, and the largest that is exponentiated.
_MOST_FACTORISED, _MOST_EXPONENTIATED = 6000, 1200
# From this norm of the step's matrix, diagonalising a separable one is faster than Krylov.
_LONG_STEP = 4
# GMRES copes with terms up to this norm times the pole, or up to 20 times that beside far stiffer
# ones. The axes of all other terms are inverted together, if they have at most so many entries.
_MILD_TERM, _MOST_INVERTED = 20, 1200
_FAILURES = (ConvergenceError, np.linalg.LinAlgError)


class LocalMatrix(LinearMap, Protocol):
    """A linear map that knows the multiply-adds of its product, and perhaps its terms."""

    work: float

    @property
    def structure(self) -> KroneckerSum | None:
        """The terms, unless the vector is in charge blocks."""


class Exponentials:
    """Solves the local problems of one run.

    Attributes
    ----------
    damping : float
        The logarithm of the largest ratio between the growth of two modes in the last problem.
        Below a few units it may be given as 0.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self.krylov, self.damping = Krylov(counts), 0.0
        self._diagonaliser, self._reducer = Diagonaliser(), Reducer()

    def solve(self, matrix: LocalMatrix, problem: Problem, is_special: bool) -> list[Scaled]:
        """Solve `problem`. If it `is_special`, it is likely to be separable or to be sparse."""
        if len(problem.inflows) and not problem.inflows.any():
            problem = problem._replace(inflows=problem.inflows[:0])
        if is_special and (stages := self._by_structure(matrix, problem, is_stiff=False)):
            return stages
        size = len(problem.x)
        direct = (size**3 / 4 + 100 * size**2 + _ITERATION) / (matrix.work + 30 * size + _PRODUCT)
        try:
            return self._by_products(matrix, problem, min(direct, _ITERATIVE_PRODUCTS))
        except TooStiff as stiffness:
            # Rounding errors in the matrix set a limit, below which no iteration would end.
            problem = problem._replace(tol=max(problem.tol, EPSILON * stiffness.reach))
        damping = problem.parts * self.krylov.damping
        stages = (
            self._by_structure(matrix, problem, is_stiff=True)
            or (direct > _ITERATIVE_PRODUCTS and self._by_iteration(matrix, problem))
            or self._by_factorisation(matrix, problem)
            or self._by_products(matrix, problem, math.inf)
        )
        self.damping = damping
        return stages

    def _by_products(self, matrix: LinearMap, problem: Problem, patience: float) -> list[Scaled]:
        (x, inflows, step, parts, tol), exponent, stages = problem, 0, []
        size, self.damping = len(x), 0.0
        if len(inflows):
            bordered = Bordered(
                matrix, problem, max(norm(x), 0.1 * norm(inflows[0])) or norm(inflows)
            )
            matrix, x = bordered, bordered.start
        for _ in range(parts):
            x, more = self.krylov.exponential(
                matrix, x, step / parts, tol / parts, patience / parts
            )
            exponent, self.damping = exponent + more, self.damping + self.krylov.damping
            stages.append((x[:size], exponent))
        return stages

    def _by_structure(self, matrix: LocalMatrix, problem: Problem, is_stiff: bool) -> list[Scaled]:
        terms = matrix.structure
        if terms is None or not (problem.x.any() or len(problem.inflows)):
            return []
        reach, axis = abs(problem.step) * sum(terms.norms), int(np.argmax(terms.shape))
        if terms.shape[axis] > HUGE_SITE:
            on_site = [own for _, own in terms.on_axis(axis)]
            is_sparse = on_site and not any(isinstance(own, np.ndarray) for own in on_site)
            if is_sparse and (is_stiff or not problem.step.imag):
                with contextlib.suppress(*_FAILURES):
                    problem = problem._replace(tol=max(problem.tol, EPSILON * reach))
                    stages = self._reducer.solve(terms, problem, self._in_subspace)
                    self.damping = reach if problem.step.real else self.damping
                    return stages
            if is_sparse or not is_stiff:
                return []
        is_worthwhile = terms.is_separable and reach > _LONG_STEP
        if is_worthwhile and (found := self._diagonaliser.solve(terms, problem)):
            stages, self.damping = found
            return stages
        return []

    def _in_subspace(self, matrix: KroneckerSum, problem: Problem) -> list[Scaled]:
        return self.solve(matrix, problem._replace(tol=problem.tol / 10), is_special=True)

    def _by_iteration(self, matrix: LocalMatrix, problem: Problem) -> list[Scaled]:
        terms = matrix.structure
        if terms is None or max(terms.shape) > HUGE_SITE:
            return []
        pole = rational.POLE * problem.step
        mild = max(_MILD_TERM, min(abs(pole) * max(terms.norms) / 100, 20 * _MILD_TERM)) / abs(pole)
        pairs = zip(terms.terms, terms.norms)
        stiff = sorted({axis for (_, factors), size in pairs if size > mild for axis in factors})
        with contextlib.suppress(*_FAILURES):
            if stiff and math.prod(terms.shape[axis] for axis in stiff) <= _MOST_INVERTED:
                guess = rational.block_guess(terms, stiff, pole)
            else:
                guess = rational.diagonal_guess(terms, self._diagonaliser.bases(terms), pole)
            resolvent = rational.iterative_resolvent(matrix, guess, pole, problem.tol / 10)
            return rational.shift_and_invert(matrix, resolvent, problem)
        return []

    def _by_factorisation(self, matrix: LocalMatrix, problem: Problem) -> list[Scaled]:
        x, size = problem.x, len(problem.x)
        if size > _MOST_FACTORISED:
            return []
        terms = matrix.structure
        dense = _columns(matrix, x) if terms is None else terms.dense().astype(x.dtype, copy=False)
        with contextlib.suppress(*_FAILURES):
            resolvent = rational.direct_resolvent(dense, rational.POLE * problem.step)
            return rational.shift_and_invert(matrix, resolvent, problem)
        if size > _MOST_EXPONENTIATED:
            return []
        if len(problem.inflows):
            bordered = Bordered(matrix, problem, norm(problem.inflows))
            x, dense = bordered.start, _columns(bordered, bordered.start)
        stages = rational.powers(problem.step * dense, x, problem.parts)
        return [(own[:size], exponent) for own, exponent in stages]


def _columns(matrix: LinearMap, like: np.ndarray) -> np.ndarray:
    """Return the dense matrix, from its products with unit vectors."""
    rows = np.eye(len(like), dtype=like.dtype)
    for row in rows:
        matrix.apply(row.copy(), row)
    return rows.T
