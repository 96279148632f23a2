"""Solve local problems in the eigenvectors of each axis: the fast diagonalisation method."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.scaling import ASYMMETRY, EPSILON, LOG_2, SAFE_EXPONENT, Scaled, norm
from tnflow.errors import ConvergenceError
from tnflow.local.forcing import ForcedProblem
from tnflow.local.kronecker import KroneckerSum, on_axes, spread

# The last few decompositions from this size on are remembered. That saves a third of
# `stiff.py allen_cahn` on 256 points per axis.
_WORTH_KEEPING, _KEPT = 48, 32


class Modes(NamedTuple):
    """A unitary basis and the diagonal of a matrix in it. The rest has the norm `defect`."""

    values: np.ndarray
    vectors: np.ndarray
    defect: float


class Diagonaliser:
    """Finds the `Modes` of the axes, and remembers those of the sites, which recur."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Modes, Any]] = {}

    def modes(
        self, matrix: KroneckerSum, typical: Mapping[int, np.ndarray] | None = None
    ) -> dict[int, Modes]:
        """Return the modes of `matrix.on_axis`, for each axis on which that is not zero."""
        parts = (
            [(c, m) for c, m in matrix.on_axis(a, typical) if c] for a in range(len(matrix.shape))
        )
        return {axis: self._of(terms) for axis, terms in enumerate(parts) if terms}

    def bases(self, matrix: KroneckerSum) -> dict[int, np.ndarray]:
        """Return unitary bases in which the diagonal of `matrix` is a good preconditioner."""
        # A stiff factor should not count on the other axes of its term, so take its slowest mode.
        # That saves a third of `stiff.py coefficients`.
        first = self.modes(matrix).items()
        slowest = {axis: modes.vectors[:, np.abs(modes.values).argmin()] for axis, modes in first}
        return {axis: modes.vectors for axis, modes in self.modes(matrix, slowest).items()}

    def solve(self, matrix: KroneckerSum, problem: ForcedProblem) -> tuple[list[Scaled], float]:
        """Return the solution and the spread of its growth rates; raise for inexact modes."""
        modes = self.modes(matrix)
        shape, (x, forcing, step, parts, tol) = matrix.shape, problem
        # A block of smooth bases is small, but has the rounding errors of a stiff matrix.
        noise = ASYMMETRY * math.sqrt(max(shape)) * sum(matrix.norms)
        defect = sum(on_axis.defect for on_axis in modes.values())
        if defect > noise and 10 * abs(step) * defect > tol:
            raise ConvergenceError("the matrix of an axis is not Hermitian")
        constant = sum(coefficient for coefficient, factors in matrix.terms if not factors)
        axes = (spread(on_axis.values, axis, len(shape)) for axis, on_axis in modes.items())
        rates = (step / parts * sum(axes, start=np.full(shape, constant))).ravel()
        growth = rates.real.max()
        if len(forcing) and parts * growth > SAFE_EXPONENT * LOG_2:
            raise ConvergenceError("the forcing term would underflow beside the growth")
        doublings = 0 if len(forcing) else round(growth / LOG_2)
        into = {axis + 1: on_axis.vectors.conj().T for axis, on_axis in modes.items()}
        data = on_axes(into, np.vstack([x, forcing]).reshape(-1, *shape)).reshape(-1, x.size)
        factor, integrals = _integrals(rates - doublings * LOG_2, len(forcing))
        stages = [data[0]]
        for part in range(parts):
            stages.append(factor * stages[-1])
            if len(forcing):
                shifted = _shifted_powers(len(forcing), part, parts) @ data[1:]
                stages[-1] += np.einsum("kn,kn->n", integrals, shifted)
        back = {axis + 1: on_axis.vectors for axis, on_axis in modes.items()}
        result = on_axes(back, np.reshape(stages[1:], (parts, *shape))).reshape(parts, -1)
        result = result if x.dtype == complex else result.real
        spread_of_rates = parts * (growth - rates.real.min())
        return [(stage, k * doublings) for k, stage in enumerate(result, 1)], spread_of_rates

    def _of(self, terms: Sequence[tuple[complex, Any]]) -> Modes:
        scale = terms[0][0]
        key = tuple((coefficient / scale, id(matrix)) for coefficient, matrix in terms)
        if key in self._known:
            modes = self._known.pop(key)[0]
        else:
            total: Any = sum(coefficient / scale * matrix for coefficient, matrix in terms)
            modes = _modes(total if isinstance(total, np.ndarray) else total.toarray())
        if len(modes.values) >= _WORTH_KEEPING:
            self._known[key] = modes, terms  # which keeps their ids from being used again
            if len(self._known) > _KEPT:
                del self._known[next(iter(self._known))]
        return Modes(scale * modes.values, modes.vectors, abs(scale) * modes.defect)


def _modes(matrix: np.ndarray) -> Modes:
    """Diagonalise the Hermitian part, after turning the phase so that this is the larger part."""
    centre = matrix.diagonal().mean()
    rest = matrix - centre * np.eye(len(matrix))
    size = norm(rest) or 1.0
    square = np.sum(rest / size * rest.T / size)
    phase = np.sqrt(square / abs(square)) if np.iscomplexobj(rest) and square else 1.0
    turned = rest / phase
    hermitian = (turned + turned.conj().T) / 2
    if norm(hermitian.imag) <= EPSILON * size:
        hermitian = hermitian.real
    values, vectors = np.linalg.eigh(hermitian)
    return Modes(centre + phase * values, vectors, norm(turned - hermitian))


def _integrals(z: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(z), and for each k < count the integral of ``exp((1 - s) z) s**k`` over [0, 1]."""
    factor, integrals = np.exp(z), np.empty((count, len(z)), z.dtype)
    if not count:
        return factor, integrals
    # The recurrence is stable upwards for large z, and downwards for small z.
    small = np.flatnonzero(np.abs(z) < 2)
    inverse = z.copy()
    inverse[small] = 1
    np.reciprocal(inverse, inverse)
    for k in range(count):
        np.multiply((k * integrals[k - 1] if k else factor) - 1, inverse, integrals[k])
    z = z[small]
    integral = np.zeros_like(z)
    for k in range(count + 22, 0, -1):
        integral *= z
        integral += 1
        integral /= k
        if k <= count:
            integrals[k - 1, small] = integral
    return factor, integrals


def _shifted_powers(count: int, part: int, parts: int) -> np.ndarray:
    """Return the matrix that takes the forcing of a step to that of one of its parts."""
    return np.array(
        [
            [math.comb(j, k) * part ** max(j - k, 0) / parts ** (j + 1) for j in range(count)]
            for k in range(count)
        ]
    )
