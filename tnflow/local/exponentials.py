"""Choose how a local linear problem is solved, so that its cost does not grow with its stiffness.

The first solver that applies and succeeds gives the result:

1. If the terms act on single axes, their eigenvectors (`separable`). If a site is very large and
   sparse, a small subspace of it (`reduction`), in which the choice begins anew.
2. Lanczos or Arnoldi (`krylov`), unless ten products show that the problem is stiff.
3. Shift and invert (`rational`), with GMRES if the problem is large, and else with LU factors.
4. The exponential of the dense matrix (`dense`) or, if that is too large, Krylov substeps. These
   never fail, and take the fast oscillations that shift and invert cannot resolve. A small
   Hermitian problem in real time comes here at once.
"""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from tnflow.arrays.scaling import EPSILON, Scaled, norm
from tnflow.errors import ConvergenceError
from tnflow.local import dense, resolvents
from tnflow.local.forcing import Bordered, ForcedProblem, largest_value
from tnflow.local.kronecker import KroneckerSum
from tnflow.local.krylov import ENDLESS, Krylov, Patience, TooStiff
from tnflow.local.maps import LinearMap
from tnflow.local.rational import shift_and_invert
from tnflow.local.reduction import HUGE_SITE, Reducer, has_huge_sparse_site
from tnflow.local.resolvents import POLE, Resolvent
from tnflow.local.separable import Diagonaliser

# In multiply-adds: the overhead of one product, and of one whole run of shift and invert.
_PRODUCT, _SHIFT_AND_INVERT = 2e5, 2e7
# In products: a typical run of shift and invert with GMRES, and one more step in all its solves.
_GMRES, _GMRES_STEP = 500, 60
# In multiply-adds, the least that the search for the subspace of a sparse site takes. Using plain
# products below it saves a quarter of `stiff.py cube`.
_ROUND, _FEWEST_ROUNDS = 3e7, 8
# The largest dense matrix that is factorised, and the largest that is exponentiated.
_MOST_FACTORISED, _MOST_EXPONENTIATED = 6000, 1200
_FAILURES = (ConvergenceError, np.linalg.LinAlgError)
# The resolvent that has served the last problem, if any, and its tolerance.
_Proven = list[tuple[Resolvent, float]]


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

    def solve(
        self, matrix: LocalMatrix, problems: Sequence[ForcedProblem], is_special: bool
    ) -> list[Scaled]:
        """Solve problems that differ only in their data, and list the stages of all.

        If the matrix `is_special`, it is likely to be separable or to have a very large site.
        """
        stages: list[Scaled] = []
        proven: _Proven = []
        for problem in problems:
            if len(problem.forcing) and not problem.forcing.any():
                problem = problem._replace(forcing=problem.forcing[:0])
            stages += self._solved(matrix, problem, is_special, proven)
        return stages

    def _solved(
        self, matrix: LocalMatrix, problem: ForcedProblem, is_special: bool, proven: _Proven
    ) -> list[Scaled]:
        """Solve one problem, and update `proven`."""
        if proven and not problem.is_zero:  # which saves a seventh of `stiff.py jumps`
            with contextlib.suppress(*_FAILURES):
                resolvent, tol = proven[0]
                return shift_and_invert(matrix, resolvent, problem._replace(tol=tol))
        size, work = len(problem.x), matrix.work
        if is_special and (terms := matrix.structure) and not problem.is_zero:
            with contextlib.suppress(*_FAILURES):
                if has_huge_sparse_site(terms):
                    work = min(work, terms.work)  # only the terms count a sparse product rightly
                    return self._by_reduction(terms, problem)
                if terms.is_separable and max(terms.shape) <= HUGE_SITE:
                    return self._by_eigenvectors(terms, problem)
        patience, factors, tridiagonal = _costs(work, size)
        try:
            return self._by_products(matrix, problem, patience)
        except TooStiff as stiffness:
            problem, oscillates = _attainable(problem, stiffness.reach), stiffness.oscillates
            products = problem.parts * stiffness.reach
        self.damping = problem.parts * self.krylov.damping
        terms = matrix.structure
        if terms and terms.is_separable and not has_huge_sparse_site(terms):
            with contextlib.suppress(*_FAILURES):  # on any site: `stiff.py dense_site` gains 45%
                return self._by_eigenvectors(terms, problem)
        if oscillates and tridiagonal < 2 * factors:  # `stiff.py qtt_packet` is 5 times as fast
            return _by_dense_exponential(matrix, problem)
        for build in self._resolvents(matrix, problem, factors, products):
            with contextlib.suppress(*_FAILURES):
                stages = shift_and_invert(matrix, resolvent := build(), problem)
                proven[:] = [(resolvent, problem.tol)]
                return stages
        if size > _MOST_EXPONENTIATED or (oscillates and products < tridiagonal):
            return self._by_products(matrix, problem, ENDLESS)
        return _by_dense_exponential(matrix, problem)

    def _by_products(
        self, matrix: LinearMap, problem: ForcedProblem, patience: Patience
    ) -> list[Scaled]:
        (x, forcing, step, parts, tol), exponent, stages = problem, 0, []
        size, self.damping = len(x), 0.0
        if len(forcing):
            bordered = Bordered(matrix, problem, max(norm(x), 0.1 * largest_value(forcing)))
            matrix, x = bordered, bordered.start
        if parts > 1:
            patience = Patience(*(products / parts for products in patience))
        for _ in range(parts):
            x, more = self.krylov.exponential(matrix, x, step / parts, tol / parts, patience)
            exponent, self.damping = exponent + more, self.damping + self.krylov.damping
            stages.append((x[:size], exponent))
        return stages

    def _by_eigenvectors(self, terms: KroneckerSum, problem: ForcedProblem) -> list[Scaled]:
        stages, self.damping = self._diagonaliser.solve(terms, problem)
        return stages

    def _by_reduction(self, terms: KroneckerSum, problem: ForcedProblem) -> list[Scaled]:
        def in_subspace(reduced: KroneckerSum, small: ForcedProblem) -> list[Scaled]:
            return self.solve(reduced, [small._replace(tol=small.tol / 10)], is_special=True)

        # The search may cost as much as plain products; without a limit `stiff.py cube` doubles.
        reach = abs(problem.step) * sum(terms.norms)
        rounds = reach * _product_cost(terms.work, terms.size) / _ROUND
        if rounds <= _FEWEST_ROUNDS:
            raise ConvergenceError("plain products are cheaper than a subspace")
        stages = self._reducer.solve(terms, _attainable(problem, reach), in_subspace, rounds)
        self.damping = reach if problem.step.real else self.damping
        return stages

    def _resolvents(
        self, matrix: LocalMatrix, problem: ForcedProblem, factors: float, products: float
    ) -> Iterator[Callable[[], Resolvent]]:
        """Yield a builder for each resolvent to try, given the costs of LU and of Krylov."""
        terms, pole, tol = matrix.structure, POLE * problem.step, problem.tol / 10
        if len(problem.x) > _MOST_FACTORISED:
            factors = math.inf
        if terms and max(terms.shape) <= HUGE_SITE and factors > _GMRES:
            # GMRES yields where LU would be faster, which saves a quarter of `stiff.py heat` in 2D.
            def iterate(preconditioner: Resolvent) -> Resolvent:
                return resolvents.by_gmres(matrix, preconditioner, pole, tol, factors / _GMRES_STEP)

            # The first serves diffusion along all axes, the second fast jumps on a few of them.
            bases = self._diagonaliser.bases
            yield lambda: iterate(resolvents.of_diagonal(terms, bases(terms), pole))
            yield lambda: iterate(resolvents.of_stiffest_axes(terms, pole))
        if factors < 2 * products:  # or else `stiff.py packet` takes over ten times as long
            yield lambda: resolvents.by_factors(_written_out(matrix, problem.x), pole)


def _product_cost(work: float, size: int) -> float:
    return work + 30 * size + _PRODUCT


@functools.lru_cache(maxsize=256)
def _costs(work: float, size: int) -> tuple[Patience, float, float]:
    """Return the patience of Krylov, and in products the costs of LU and of a tridiagonal form."""
    product = _product_cost(work, size)
    factors = (size**3 / 6 + 100 * size**2 + _SHIFT_AND_INVERT) / product
    tridiagonal = (4 * size**3 + 500 * size**2 + 15 * _PRODUCT) / product
    general = min(factors, _GMRES)
    return Patience(general, min(general, tridiagonal / 2)), factors, tridiagonal


def _attainable(problem: ForcedProblem, reach: float) -> ForcedProblem:
    """Raise the tolerance to the rounding errors of the matrix, below which no iteration ends."""
    return problem._replace(tol=max(problem.tol, EPSILON * reach))


def _by_dense_exponential(matrix: LocalMatrix, problem: ForcedProblem) -> list[Scaled]:
    if len(problem.forcing):
        bordered = Bordered(matrix, problem, norm(problem.forcing))
        x, entries = bordered.start, dense.columns(bordered.apply, bordered.start)
    else:
        x, entries = problem.x, _written_out(matrix, problem.x)
    generator = problem.step * entries
    powers = dense.unitary_powers if dense.oscillates(generator) else dense.powers
    stages = powers(generator, x, problem.parts)
    return [(stage[: len(problem.x)], exponent) for stage, exponent in stages]


def _written_out(matrix: LocalMatrix, like: np.ndarray) -> np.ndarray:
    terms = matrix.structure
    entries = terms.dense() if terms else dense.columns(matrix.apply, like)
    return entries.astype(like.dtype, copy=False)
