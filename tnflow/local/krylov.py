"""The action of a matrix exponential on a vector, by Lanczos or Arnoldi iteration."""

import cmath
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from tnflow.arrays.scaling import EPSILON, LOG_2, ROUNDING, norm
from tnflow.errors import ConvergenceError
from tnflow.local.maps import LinearMap
from tnflow.runtime.workspace import aligned

# A basis has at most 30 multiplied vectors, or as few as 12 if they would take more than 1 GiB.
_MAX_VECTORS, _MIN_VECTORS, _BASIS_BYTES = 30, 12, 2**30
_MAX_SUBSTEPS = 10_000
# Views of the basis are kept for so many sizes of the vector.
_SIZES_KEPT = 16
# Up to here the three-term recurrence alone keeps a Lanczos basis orthogonal.
_SHORT_RECURRENCE = 8
# A new vector that shrinks to this fraction has lost its orthogonality to cancellation. Such losses
# multiply, which shows in the result from this norm of the step's matrix on.
_CANCELLATION, _LONG_STEP = 1e-4, 30
# The coefficients of a Hermitian matrix miss symmetry by this fraction, from rounding errors.
_ASYMMETRY = 100 * ROUNDING
# The last product is saved only if it would have gained at most this factor in accuracy.
_MAX_FORECAST_GAIN = 100
# The share of the tolerance that one product in single precision may use.
_SINGLE_SHARE = 0.3
_LEVEL_1 = {"c": (blas.zdotc, blas.zaxpy, blas.zscal), "f": (blas.ddot, blas.daxpy, blas.dscal)}


def basis_length(vector_bytes: int) -> int:
    """Return the number of vectors of this size for which `Krylov` reserves memory."""
    return 1 + max(_MIN_VECTORS, min(_MAX_VECTORS, _BASIS_BYTES // vector_bytes))


class TooStiff(Exception):
    """An exponential needs too many products. `reach` is about the norm of its argument."""

    def __init__(self, reach: float) -> None:
        self.reach = reach


class _Basis(NamedTuple):
    """The vectors as a matrix and one by one, since on small ones even taking a row shows."""

    matrix: np.ndarray
    rows: list[np.ndarray]


class Krylov:
    """Applies exponentials, reusing its memory and adding up its products in `counts`.

    Attributes
    ----------
    damping : float
        The logarithm of the largest ratio between the growth of two modes that the last
        exponential has met. Below a few units it may be given as 0.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._memory, self.damping = counts, np.empty(0, np.uint8), 0.0
        self._bases: dict[tuple[int, str], _Basis] = {}

    def exponential(
        self,
        matrix: LinearMap,
        vector: np.ndarray,
        step: complex,
        tol: float,
        patience: float = math.inf,
    ) -> tuple[np.ndarray, int]:
        """Return ``exp(step * matrix) @ vector`` to the relative error `tol`.

        The result is a mantissa and a binary exponent, so it cannot overflow. `vector` must be flat
        and have the dtype of the result. If that would take more products than `patience`,
        `TooStiff` is raised.
        """
        dot, _, rescale = _LEVEL_1[vector.dtype.kind]
        length, self.damping = norm(vector, dot) if len(vector) else 0.0, 0.0
        if length == 0:
            return vector, 0
        basis, rows = self._basis(vector)
        rows[0][...] = vector
        rescale(1 / length, rows[0])
        mantissa, exponent = math.frexp(length)
        remaining, growth, most = 1.0, 0.0, 1.0
        for substeps in range(_MAX_SUBSTEPS):
            weights, gain, done = self._substep(
                matrix,
                rows,
                step * remaining,
                tol * remaining,
                most,
                patience - substeps * len(rows),
            )
            growth += gain
            if done == 1:
                doublings = round(growth / LOG_2)
                weights *= mantissa * math.exp(growth - doublings * LOG_2)
                return weights.dot(basis[: len(weights)]), exponent + doublings
            vector = weights.dot(basis[: len(weights)])
            shrinkage = norm(vector)
            np.multiply(vector, 1 / shrinkage, basis[0])
            growth += math.log(shrinkage)
            remaining, most = remaining * (1 - done), min(1.0, 1.5 * done / (1 - done))
        raise ConvergenceError(
            f"a local exponential over {abs(step):g} needs more than {_MAX_SUBSTEPS} Krylov "
            "substeps; use a smaller step size dt"
        )

    def measure_damping(self, matrix: LinearMap, vector: np.ndarray, step: complex) -> float:
        """Return what `damping` would be after that exponential, from a few products."""
        basis = self._basis(vector).rows
        basis[0][...] = vector / norm(vector)
        projected = np.zeros((len(basis), len(basis)), basis[0].dtype)
        iteration = _arnoldi(matrix, basis, projected, abs(step), EPSILON)
        *_, (count, _, _) = itertools.islice(iteration, _SHORT_RECURRENCE)
        self._counts["products"] += count
        return _damping(projected[:count, :count], step)

    def _basis(self, vector: np.ndarray) -> "_Basis":
        key = vector.size, vector.dtype.kind
        if key not in self._bases:
            length = basis_length(vector.nbytes)
            if len(self._memory) < length * vector.nbytes or len(self._bases) == _SIZES_KEPT:
                self._bases.clear()
            if len(self._memory) < length * vector.nbytes:
                del self._memory  # so that the two are never held at once
                self._memory = aligned(length * vector.nbytes)
            matrix = np.ndarray((length, vector.size), vector.dtype, self._memory)
            self._bases[key] = _Basis(matrix, list(matrix))
        return self._bases[key]

    def _substep(
        self,
        matrix: LinearMap,
        basis: list[np.ndarray],
        step: complex,
        tol: float,
        most: float,
        patience: float,
    ) -> tuple[np.ndarray, float, float]:
        """Extend ``basis[0]`` to a Krylov basis, and advance by as much of `step` as it allows.

        Returns the weights of the basis vectors, the logarithm of a factor on them, and the
        fraction of the step that was done: all of it, or at most the guess `most`.
        """
        duration, tol = abs(step), max(tol, EPSILON)
        projected = np.zeros((len(basis), len(basis)), basis[0].dtype)
        column, done = None, 1.0
        for count, bound, hermitian in _arnoldi(matrix, basis, projected, duration, tol):
            if 0 < bound <= _MAX_FORECAST_GAIN * tol:
                column = _with_newest(projected, count, step, hermitian, bound, tol)
            if column or bound == 0:
                break
            # The Taylor bound is far too cautious for long or stiff steps.
            if (
                most == 1
                and count >= 10
                and count % 5 == 0
                and _error(projected, count, step) <= tol
            ):
                break
            # It takes at least about one product for each unit of the norm.
            if count == _SHORT_RECURRENCE + 2 and len(basis[0]) > len(basis):
                reach = 4 * duration * np.abs(projected.diagonal(-1)).max()
                if reach > 2 * patience:
                    self._counts["products"] += count
                    self.damping = max(self.damping, _damping(projected[:count, :count], step))
                    raise TooStiff(reach)
        else:
            done, reach = most, duration * np.abs(projected).max()
            while not _error(projected, count, done * step) <= max(done * tol, EPSILON):
                done *= 0.8 if done * reach < 4 * count else 0.4
        self._counts["products"] += count
        if step.real or not hermitian:
            self.damping = max(self.damping, _damping(projected[:count, :count], step))
        return *(column or _first_column(projected[:count, :count], done * step, hermitian)), done


def _arnoldi(
    matrix: LinearMap, basis: list[np.ndarray], projected: np.ndarray, duration: float, tol: float
) -> Iterator[tuple[int, float, bool]]:
    """Fill `basis` and the Hessenberg matrix `projected`, with one product for each item.

    An item is the number of products; the Taylor bound on the weight that the newest vector has
    after `duration`, which is 0 once the subspace is invariant; and whether `projected` is
    Hermitian. For as long as it is, this is the Lanczos iteration. Whatever is subtracted is also
    recorded, so the Arnoldi relation, and the bound with it, holds even after a wrong guess.
    """
    size, (dot, add, rescale) = len(basis[0]), _LEVEL_1[basis[0].dtype.kind]
    hermitian, bound, scale, beta, product = True, 1.0, 0.0, 0.0, matrix.apply
    single_cost, kept = matrix.single_error * duration / (_SINGLE_SHARE * tol), 1.0
    for count in range(1, len(basis)):
        last, new, single = count - 1, basis[count], single_cost * bound < count
        (matrix.apply_single if single else product)(basis[last], new)
        # The newest vector goes first: it takes out any large shift of the spectrum, which would
        # otherwise magnify the loss of orthogonality from step to step.
        projected[last, last] = alpha = dot(basis[last], new)
        add(basis[last], new, size, -alpha)
        asymmetry, expected = abs(alpha.imag), beta
        oldest = last - 1 if hermitian and 0 < last < _SHORT_RECURRENCE else 0
        for row in range(last - 1, oldest - 1, -1):
            projected[row, last] = overlap = dot(basis[row], new)
            add(basis[row], new, size, -overlap)
            asymmetry, expected = asymmetry + abs(overlap - expected), 0.0
        beta = norm(new, dot)
        if not beta < math.inf:
            raise ConvergenceError("a product with the operator overflowed; rescale it")
        scale = max(scale, abs(alpha), beta)
        kept = (kept if duration * scale > _LONG_STEP else 1.0) * (beta / (scale or 1))
        if kept < _CANCELLATION:
            for row, vector in enumerate(basis[:count]):
                overlap = dot(vector, new)
                add(vector, new, size, -overlap)
                projected[row, last] += overlap
            beta, kept = norm(new), 1.0
        if asymmetry > _ASYMMETRY * scale + (10 * matrix.single_error if single else 0):
            hermitian = False
        if beta <= 4 * EPSILON * scale or (count == size and not oldest):
            yield count, 0.0, hermitian
            return
        projected[count, last] = beta
        rescale(1 / beta, new)
        bound *= duration * beta / count
        yield count, bound, hermitian


def _with_newest(
    projected: np.ndarray, count: int, step: complex, hermitian: bool, bound: float, tol: float
) -> tuple[np.ndarray, float] | None:
    """Return `_first_column` with the newest vector included, if that should be within `tol`.

    This vector has not been multiplied. Its column is guessed from the previous one, and what
    that misses is of the next order.
    """
    entry = projected.item
    if count > 1:
        newest, before = entry(count, count - 1).real, entry(count - 1, count - 2).real
        drift = abs(entry(count - 1, count - 1) - entry(count - 2, count - 2))
        spread = max(before, newest * (newest / before), drift)
        bound *= min(1.0, 2 * abs(step) * spread / (count + 1))
    if bound > tol:
        return None
    small = projected[: count + 1, : count + 1].copy()
    small[count, count] = entry(count - 1, count - 1)
    weights, gain = _first_column(small, step, hermitian)
    return (
        (weights, gain) if (hermitian and not step.real) or bound <= tol * norm(weights) else None
    )


def _damping(small: np.ndarray, step: complex) -> float:
    """Return the spread of the real parts of the eigenvalues of ``step * small``, if not small."""
    generator = step * small
    generator.flat[:: len(small) + 1] -= generator[0, 0]
    return float(np.ptp(np.linalg.eigvals(generator).real)) if norm(generator) > 1.5 else 0.0


def _first_column(small: np.ndarray, step: complex, hermitian: bool) -> tuple[np.ndarray, float]:
    """Return the first column of ``exp(step * small)`` as a vector and the log of a factor."""
    if hermitian and len(small) > 1:
        values, vectors, failed = lapack.dstev(small.diagonal().real, small.diagonal(-1).real)
        if not failed:
            gain = step.real * values[-1 if step.real > 0 else 0] if step.real else 0.0
            powers = step * values - gain if gain else step * values
            return vectors.dot(np.exp(powers) * vectors[0]), gain
    generator = step * small
    shift = _abscissa(generator) + (generator[0, 0] - generator[0, 0].real)
    generator.flat[:: len(small) + 1] -= shift
    column = dense_exponential(generator)[:, 0]
    return (column * cmath.exp(1j * shift.imag) if shift.imag else column), shift.real


def dense_exponential(matrix: np.ndarray) -> np.ndarray:
    """Return the exponential of a small matrix."""
    if len(matrix) == 2:  # for which older versions of SciPy have a formula that overflows
        return scipy.linalg.expm(np.pad(matrix, (0, 1)))[:2, :2]
    return scipy.linalg.expm(matrix)


def _abscissa(generator: np.ndarray) -> float:
    """Return about the largest real part of an eigenvalue: enough to prevent overflow."""
    if norm(generator) < 10:
        return generator[0, 0].real
    return np.linalg.eigvals(generator).real.max()


def _error(projected: np.ndarray, count: int, step: complex) -> float:
    """Estimate the relative error with `count` vectors from the residual (Saad, 1992)."""
    generator = step * projected[: count + 1, : count + 1]
    inner = generator[:count, :count]
    inner -= (_abscissa(inner) + inner[-1, -1] - inner[-1, -1].real) * np.eye(count)
    with np.errstate(all="ignore"):
        column = np.abs(dense_exponential(generator)[:, 0])
        # The integral of the residual can vanish by oscillation; then its last value does not.
        return (column[-1] + abs(generator[-1, -2]) * column[-2] / count) / norm(column[:-1])
