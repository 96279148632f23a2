"""The action of a matrix exponential on a vector, by Lanczos or Arnoldi iteration."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import EPSILON, LOG_2, norm
from tnflow.blocks.krylov import FEW_VECTORS, begin, combine
from tnflow.errors import ConvergenceError
from tnflow.local import hessenberg
from tnflow.local.arnoldi import Arnoldi, Basis
from tnflow.local.maps import LinearMap
from tnflow.runtime.workspace import aligned

# A basis has at most 30 multiplied vectors, or as few as 12 if they would take more than 1 GiB.
_MAX_VECTORS, _MIN_VECTORS, _BASIS_BYTES = 30, 12, 2**30
_MAX_SUBSTEPS = 10_000
# Views of the basis are kept for so many sizes of the vector.
_SIZES_KEPT = 16
# After so many products the norm of the step's matrix is estimated.
_PROBE = 10
# The share of the tolerance that one product in single precision may use.
_SINGLE_SHARE = 0.3


def basis_length(vector_bytes: int) -> int:
    """Return the number of vectors of this size for which `Krylov` reserves memory."""
    return 1 + max(_MIN_VECTORS, min(_MAX_VECTORS, _BASIS_BYTES // vector_bytes))


class Patience(NamedTuple):
    """The products that an exponential may take: any, and one that only oscillates."""

    general: float = math.inf
    oscillating: float = math.inf


ENDLESS = Patience()


class TooStiff(Exception):
    """An exponential needs too many products.

    `reach` is about the norm of its argument, which `oscillates` if it seems anti-Hermitian.
    """

    def __init__(self, reach: float, oscillates: bool) -> None:
        self.reach, self.oscillates = reach, oscillates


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
        self._bases: dict[tuple[int, str], Basis] = {}

    def exponential(
        self,
        matrix: LinearMap,
        vector: np.ndarray,
        step: complex,
        tol: float,
        patience: Patience = ENDLESS,
    ) -> tuple[np.ndarray, int]:
        """Return ``exp(step * matrix) @ vector`` to the relative error `tol`.

        The result is a mantissa and a binary exponent, so it cannot overflow. `vector` must be flat
        and have the dtype of the result. If that would take more products than `patience`,
        `TooStiff` is raised.
        """
        self.damping = 0.0
        if not len(vector):
            return vector, 0
        basis = vectors, rows = self._basis(vector)
        if not (length := begin(vectors, vector)):
            return vector, 0
        mantissa, exponent = math.frexp(length)
        remaining, growth, most = 1.0, 0.0, 1.0
        for spent in range(0, _MAX_SUBSTEPS * len(rows), len(rows)):
            weights, gain, done = self._substep(
                matrix, basis, step * remaining, tol * remaining, most, patience, spent
            )
            growth += gain
            if done == 1:
                doublings = round(growth / LOG_2)
                factor = mantissa * math.exp(growth - doublings * LOG_2)
                return combine(vectors, weights, factor), exponent + doublings
            growth += math.log(begin(vectors, combine(vectors, weights, 1.0)))
            remaining, most = remaining * (1 - done), min(1.0, 1.5 * done / (1 - done))
        raise ConvergenceError(
            f"a local exponential over {abs(step):g} needs more than {_MAX_SUBSTEPS} Krylov "
            "substeps; use a smaller step size dt"
        )

    def measure_damping(self, matrix: LinearMap, vector: np.ndarray, step: complex) -> float:
        """Return what `damping` would be after that exponential, from a few products."""
        basis = self._basis(vector)
        begin(basis.matrix, vector)
        arnoldi = Arnoldi(basis, abs(step))
        while arnoldi.extend(matrix.apply) and arnoldi.count < FEW_VECTORS:
            pass
        self.damping = 0.0
        self._record(arnoldi, step)
        return self.damping

    def _basis(self, vector: np.ndarray) -> Basis:
        key = vector.size, vector.dtype.kind
        if key not in self._bases:
            length = basis_length(vector.nbytes)
            if len(self._memory) < length * vector.nbytes or len(self._bases) == _SIZES_KEPT:
                self._bases.clear()
            if len(self._memory) < length * vector.nbytes:
                del self._memory  # so that the two are never held at once
                self._memory = aligned(length * vector.nbytes)
            matrix = np.ndarray((length, vector.size), vector.dtype, self._memory)
            self._bases[key] = Basis(matrix, list(matrix))
        return self._bases[key]

    def _substep(
        self,
        matrix: LinearMap,
        basis: Basis,
        step: complex,
        tol: float,
        most: float,
        patience: Patience,
        spent: int,
    ) -> tuple[np.ndarray, float, float]:
        """Fill `basis` from its first vector, and advance by as much of `step` as it allows.

        Returns the weights of the basis vectors, the logarithm of a factor on them, and the
        fraction of the step that was done: all of it, or at most the guess `most`. Earlier
        substeps have `spent` some of the `patience`.
        """
        duration, tol, (length, size) = abs(step), max(tol, EPSILON), basis.matrix.shape
        arnoldi, product = Arnoldi(basis, duration), matrix.apply
        projected, column, done = arnoldi.projected, None, 1.0
        single_cost = matrix.single_error * duration / (_SINGLE_SHARE * tol)
        while (count := arnoldi.count) < length - 1:
            if single_cost * arnoldi.weight < count + 1:
                arnoldi.extend(matrix.apply_single, 10 * matrix.single_error, tol=tol)
            else:  # in one go, unless the precision may change on the way
                stop = 0 if single_cost < math.inf else _PROBE if count < _PROBE else length - 1
                arnoldi.extend(product, 0.0, stop, tol)
            count = arnoldi.count
            if not arnoldi.weight or (
                arnoldi.remainder <= tol and (column := _with_newest(arnoldi, step, tol))
            ):
                break
            # It takes at least about one product for each unit of the norm.
            if count == _PROBE and size > length:
                reach = 4 * duration * np.abs(projected.diagonal(-1)).max()
                oscillates = arnoldi.is_hermitian and not step.real
                if reach / 2 + spent > (patience.oscillating if oscillates else patience.general):
                    self._record(arnoldi, step)
                    raise TooStiff(reach, oscillates)
        else:
            done, reach = most, duration * np.abs(projected).max()
            error = hessenberg.error_estimate(projected, arnoldi.is_hermitian)
            # No substep is more accurate than the rounding errors of its matrix.
            while not error(done * step) <= max(done * tol, EPSILON * max(1, done * reach)):
                done *= 0.8 if done * reach < 4 * count else 0.4
        self._record(arnoldi, step)
        weights, gain = column or hessenberg.first_column(
            projected, count, done * step, arnoldi.is_hermitian
        )
        return weights, gain, done

    def _record(self, arnoldi: Arnoldi, step: complex) -> None:
        """Add the products and the damping of a finished iteration."""
        self._counts["products"] += (count := arnoldi.count)
        if step.real or not arnoldi.is_hermitian:
            small = arnoldi.projected[:count, :count]
            self.damping = max(self.damping, hessenberg.damping(small, step, arnoldi.is_hermitian))


def _with_newest(arnoldi: Arnoldi, step: complex, tol: float) -> tuple[np.ndarray, float] | None:
    """Return the first column with the newest vector included, if that should be within `tol`.

    This vector has not been multiplied, and takes the diagonal entry of the one before.
    """
    projected, count, hermitian = arnoldi.projected, arnoldi.count, arnoldi.is_hermitian
    projected[count, count] = projected[count - 1, count - 1]
    column = hessenberg.first_column(projected, count + 1, step, hermitian)
    if (hermitian and not step.real) or arnoldi.remainder <= tol * norm(column[0]):
        return column
    projected[count, count] = 0
    return None
