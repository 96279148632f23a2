"""Solve a local problem with a very large sparse site in a small subspace of that site.

The subspace begins with the data. It grows by the normal component of the residual, smoothed by one
sparse factorisation, until nothing of weight is left: a block rational Krylov method.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from tnflow.arrays.cores import multiply
from tnflow.arrays.factor import qr
from tnflow.arrays.scaling import ROUNDING, Scaled, norm, shift
from tnflow.arrays.subspaces import outside
from tnflow.arrays.truncation import leading_directions
from tnflow.errors import ConvergenceError
from tnflow.local.forcing import ForcedProblem
from tnflow.local.kronecker import KroneckerSum, on_axes
from tnflow.local.resolvents import POLE, Resolvent

Solver = Callable[[KroneckerSum, ForcedProblem], list[Scaled]]

# Up to this size a sparse site is treated like a dense one.
HUGE_SITE = 1500
# The subspace may grow by so many directions beyond those of the data.
_MOST_DIRECTIONS = 200
# Below this norm of the step's matrix, plain products find the directions without a factorisation,
# which saves a tenth of `stiff.py lattice`.
_STIFF = 20
# A factorisation may cost as much as the explicit solution of so many local problems.
_REUSE = 300
# Remembering so many halves the time of `stiff.py cube`.
_FACTORS_KEPT = 4


def has_huge_sparse_site(matrix: KroneckerSum) -> bool:
    """Tell whether the largest axis is very large, and has matrices that are all sparse."""
    axis = int(np.argmax(matrix.shape))
    on_site = [factors[axis] for _, factors in matrix.terms if axis in factors]
    is_sparse = bool(on_site) and all(map(scipy.sparse.issparse, on_site))
    return matrix.shape[axis] > HUGE_SITE and is_sparse


class Reducer:
    """Solves such problems, and remembers the last few factorisations."""

    def __init__(self) -> None:
        self._factors: dict[Hashable, tuple[Any, Any]] = {}

    def solve(
        self, matrix: KroneckerSum, problem: ForcedProblem, inner: Solver, rounds: float
    ) -> list[Scaled]:
        """Solve `problem`; `inner` does so in the subspace. Raise if that outgrows its `rounds`."""
        shape, axis = matrix.shape, int(np.argmax(matrix.shape))
        smooth = self._resolvent(matrix, axis, problem.step)
        data = [row.reshape(shape) for row in (problem.x, *problem.forcing)]
        sparse = {id(f[axis]): f[axis] for _, f in matrix.terms if axis in f}
        basis = np.zeros((shape[axis], 0), problem.x.dtype)
        level, resolved = max(map(norm, data)), math.inf
        most = _MOST_DIRECTIONS + sum(array.size for array in data) // shape[axis]
        while basis.shape[1] <= most and rounds > 0:
            rounds -= 1
            if level < resolved / 10:  # the data must be resolved relative to the solution
                resolved = level / 3
                for array in data:
                    goal = max(problem.tol * resolved, ROUNDING * norm(array))
                    basis = _extended(basis, _fibres(array, axis), goal)
            adjoint = basis.conj().T
            images = {key: factor @ basis for key, factor in sparse.items()}
            small = {key: adjoint @ image for key, image in images.items()}
            reduced = KroneckerSum(
                (*shape[:axis], len(adjoint), *shape[axis + 1 :]),
                ((c, {**f, axis: small[id(f[axis])]} if axis in f else f) for c, f in matrix.terms),
            )
            rows = np.array([multiply(adjoint, array, axis).ravel() for array in data])
            stages = inner(reduced, problem._replace(x=rows[0], forcing=rows[1:]))
            # Without the integral of the start, what dies out before the first stage would be lost.
            integral = inner(reduced, problem._replace(x=0 * rows[0], forcing=rows[:1], parts=1))
            arrays = [stage.reshape(reduced.shape) for stage, _ in (*stages, *integral)]
            slopes = _slopes(matrix, axis, images, [a / (norm(a) or 1) for a in arrays])
            normal = smooth(problem.step * outside(basis, slopes))
            wider = _extended(basis, normal, problem.tol)
            if wider.shape[1] == basis.shape[1]:
                level = max(norm(shift(*stages[-1])), ROUNDING * max(map(norm, data)))
                if level >= resolved / 10:
                    return [
                        (multiply(basis, a, axis).ravel(), s[1]) for a, s in zip(arrays, stages)
                    ]
            basis = wider
        raise ConvergenceError("the subspace of a sparse site did not stay small")

    def _resolvent(self, matrix: KroneckerSum, axis: int, step: complex) -> Resolvent:
        terms = matrix.on_axis(axis)
        site = sum(
            (c * m for c, m in terms), start=scipy.sparse.csr_array((matrix.shape[axis],) * 2)
        )
        reach = abs(step) * abs(site).sum(axis=0).max()
        if reach < _STIFF:
            return lambda block: block
        # Any pole of about the right size will do, so steps of many lengths share one.
        pole = step / abs(step) * 4.0 ** round(math.log(POLE * abs(step), 4))
        is_real = not np.iscomplexobj(pole * site.data[:1])  # equal weights may differ in that
        key = is_real, *((complex(np.complex64(pole * c)), id(m)) for c, m in terms)
        if key not in self._factors:
            if _bandwidth(site) ** 3 > _REUSE * reach * matrix.work:
                raise ConvergenceError("a sparse factorisation would fill in too much")
            if len(self._factors) == _FACTORS_KEPT:
                del self._factors[next(iter(self._factors))]
            shifted = scipy.sparse.identity(site.shape[0]) - pole * site
            shifted = _with_int_indices(scipy.sparse.csc_matrix(shifted))
            try:
                self._factors[key] = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A"), terms
            except RuntimeError as error:
                raise ConvergenceError("the pole lies on an eigenvalue") from error
        solve = self._factors[key][0].solve
        return lambda x: (
            solve(x.real) + 1j * solve(x.imag) if is_real and x.dtype == complex else solve(x)
        )


def _fibres(array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def _slopes(
    matrix: KroneckerSum, axis: int, images: dict[int, np.ndarray], stages: list[np.ndarray]
) -> np.ndarray:
    """Return few columns that stand for all fibres of the terms on `axis`, applied to `stages`."""
    weights: dict[int, Any] = dict.fromkeys(images, 0)
    for coefficient, factors in matrix.terms:
        if axis in factors:
            others = {other: factor for other, factor in factors.items() if other != axis}
            fibres = [_fibres(on_axes(others, stage), axis) for stage in stages]
            weights[id(factors[axis])] += coefficient * np.hstack(fibres)
    fewer = qr(np.vstack(list(weights.values())).T)[1].T
    return sum(map(np.matmul, images.values(), np.split(fewer, len(images))))


def _extended(basis: np.ndarray, columns: np.ndarray, tol: float) -> np.ndarray:
    """Return `basis` with the directions that leave at most the norm `tol` of `columns` outside."""
    directions, _ = leading_directions([outside(basis, columns)], tol)
    for _ in range(2):  # the weakest directions have inherited rounding errors from the strongest
        directions /= np.linalg.norm(directions, axis=0)
        directions, _ = leading_directions([outside(basis, directions)], 0.1)
    directions /= np.linalg.norm(directions, axis=0)
    return np.hstack([basis, directions])


def _with_int_indices(matrix: Any) -> Any:
    """Narrow the indices of a new matrix, as SuperLU and older versions of csgraph require."""
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return matrix


def _bandwidth(matrix: Any) -> float:
    """Return the typical width of the band after reordering, about that of a separator."""
    graph = _with_int_indices(scipy.sparse.csr_matrix(abs(matrix)))
    places = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph))
    rows, columns = graph.nonzero()
    return float(np.quantile(np.abs(places[rows] - places[columns]), 0.75))
