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
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from tnflow.arrays.scaling import EPSILON, Scaled, norm
from tnflow.errors import ConvergenceError
from tnflow.local import rational
from tnflow.local.forcing import Bordered, Problem, largest_value
from tnflow.local.kronecker import KroneckerSum
from tnflow.local.krylov import Krylov, TooStiff
from tnflow.local.maps import LinearMap
from tnflow.local.reduction import HUGE_SITE, Reducer
from tnflow.local.separable import Diagonaliser

# In multiply-adds: the overhead of one product, of a whole rational iteration, and of one round in
# the search for the subspace of a sparse site, which seldom ends in fewer rounds than this.
_PRODUCT, _ITERATION, _ROUND, _FEWEST_ROUNDS = 2e5, 2e7, 3e7, 8
# What the rational iteration with GMRES typically costs, in products; and one of its own steps.
_ITERATIVE_PRODUCTS, _ITERATIVE_PRODUCT = 500, 3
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
        self._has_iteration_failed = False

    def solve(
        self, matrix: LocalMatrix, problems: Sequence[Problem], is_special: bool
    ) -> list[Scaled]:
        """Solve problems that differ only in their data, and list the stages of all.

        If the matrix `is_special`, it is likely to be separable or to have a sparse site.
        """
        stages: list[Scaled] = []
        resolvents: list[tuple[rational.Resolvent, float]] = []
        for problem in problems:
            if len(problem.forcing) and not problem.forcing.any():
                problem = problem._replace(forcing=problem.forcing[:0])
            stages += self._solved(matrix, problem, is_special, resolvents)
        return stages

    def forget(self) -> None:
        """Drop what was learnt in a step, so that the next depends on nothing but its start."""
        self._has_iteration_failed = False

    def _solved(
        self, matrix: LocalMatrix, problem: Problem, is_special: bool, known: list
    ) -> list[Scaled]:
        """Solve one problem. `known` has the resolvent that served the last, and its tolerance."""
        size = len(problem.x)
        if known and (problem.x.any() or len(problem.forcing)):
            with contextlib.suppress(*_FAILURES):
                resolvent, tol = known[0]
                return rational.shift_and_invert(matrix, resolvent, problem._replace(tol=tol))
        if is_special and (stages := self._by_structure(matrix, problem, is_stiff=False)):
            return stages
        terms = matrix.structure if is_special else None  # they know which sites are sparse
        work = min(matrix.work, terms.work) if terms else matrix.work
        # What a factorisation costs, in products.
        direct = (size**3 / 6 + 100 * size**2 + _ITERATION) / _product_cost(work, size)
        try:
            return self._by_products(matrix, problem, min(direct, _ITERATIVE_PRODUCTS))
        except TooStiff as stiffness:
            # Rounding errors in the matrix set a limit, below which no iteration would end.
            reach = stiffness.reach
            problem = problem._replace(tol=max(problem.tol, EPSILON * reach))
        self.damping = problem.parts * self.krylov.damping
        if stages := self._by_structure(matrix, problem, is_stiff=True):
            return stages
        for resolvent in self._resolvents(matrix, problem, direct, problem.parts * reach):
            with contextlib.suppress(*_FAILURES):
                stages = rational.shift_and_invert(matrix, resolvent, problem)
                known[:] = [(resolvent, problem.tol)]
                return stages
        if size > _MOST_EXPONENTIATED:
            return self._by_products(matrix, problem, math.inf)
        x = problem.x
        if len(problem.forcing):
            bordered = Bordered(matrix, problem, norm(problem.forcing))
            x, dense = bordered.start, _columns(bordered, bordered.start)
        else:
            dense = _dense(matrix, x)
        return [
            (own[:size], e) for own, e in rational.powers(problem.step * dense, x, problem.parts)
        ]

    def _by_products(self, matrix: LinearMap, problem: Problem, patience: float) -> list[Scaled]:
        (x, forcing, step, parts, tol), exponent, stages = problem, 0, []
        size, self.damping = len(x), 0.0
        if len(forcing):
            bordered = Bordered(matrix, problem, max(norm(x), 0.1 * largest_value(forcing)))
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
        if terms is None or not (problem.x.any() or len(problem.forcing)):
            return []
        reach, axis = abs(problem.step) * sum(terms.norms), int(np.argmax(terms.shape))
        if terms.shape[axis] > HUGE_SITE:
            on_site = [own for _, own in terms.on_axis(axis)]
            is_sparse = on_site and not any(isinstance(own, np.ndarray) for own in on_site)
            # The search may cost as much as plain products. Transport never fits a small subspace.
            rounds = reach * _product_cost(terms.work, terms.size) / _ROUND
            if is_sparse and is_stiff == bool(problem.step.imag) and rounds > _FEWEST_ROUNDS:
                with contextlib.suppress(*_FAILURES):
                    problem = problem._replace(tol=max(problem.tol, EPSILON * reach))
                    stages = self._reducer.solve(terms, problem, self._in_subspace, rounds)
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
        return self.solve(matrix, [problem._replace(tol=problem.tol / 10)], is_special=True)

    def _resolvents(
        self, matrix: LocalMatrix, problem: Problem, direct: float, reach: float
    ) -> Iterator[rational.Resolvent]:
        """Yield the resolvents to try.

        A factorisation costs as much as `direct` products, and Krylov substeps about `reach`.
        """
        terms, pole = matrix.structure, rational.POLE * problem.step
        fits = len(problem.x) <= _MOST_FACTORISED
        is_promising = direct > _ITERATIVE_PRODUCTS and not self._has_iteration_failed
        if terms is not None and max(terms.shape) <= HUGE_SITE and (is_promising or not fits):
            budget = direct / _ITERATIVE_PRODUCT if fits else math.inf
            with contextlib.suppress(np.linalg.LinAlgError):
                guess = self._preconditioner(terms, pole)
                yield rational.iterative_resolvent(matrix, guess, pole, problem.tol / 10, budget)
            self._has_iteration_failed = True  # or else nobody would have asked for another
        if fits and direct < 2 * reach:
            yield rational.direct_resolvent(_dense(matrix, problem.x), pole)

    def _preconditioner(self, terms: KroneckerSum, pole: complex) -> rational.Resolvent:
        mild = max(_MILD_TERM, min(abs(pole) * max(terms.norms) / 100, 20 * _MILD_TERM)) / abs(pole)
        pairs = zip(terms.terms, terms.norms)
        stiff = sorted({axis for (_, factors), size in pairs if size > mild for axis in factors})
        if (
            1
            < math.prod(terms.shape[axis] for axis in stiff)
            <= min(_MOST_INVERTED, terms.size / 2)
        ):
            return rational.block_guess(terms, stiff, pole)
        return rational.diagonal_guess(terms, self._diagonaliser.bases(terms), pole)


def _product_cost(work: float, size: int) -> float:
    return work + 30 * size + _PRODUCT


def _dense(matrix: LocalMatrix, like: np.ndarray) -> np.ndarray:
    terms = matrix.structure
    return _columns(matrix, like) if terms is None else terms.dense().astype(like.dtype, copy=False)


def _columns(matrix: LinearMap, like: np.ndarray) -> np.ndarray:
    """Return the dense matrix, from its products with unit vectors."""
    rows = np.eye(len(like), dtype=like.dtype)
    for row in rows:
        matrix.apply(row.copy(), row)
    return rows.T
