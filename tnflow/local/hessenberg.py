"""The exponential of the Hessenberg matrix that `Arnoldi` builds, and its error.

A Hermitian one is real and tridiagonal, and everything follows from its eigenvectors.
"""

import cmath
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from tnflow.arrays.scaling import norm
from tnflow.blocks.krylov import tridiagonal_column


def first_column(
    projected: np.ndarray, size: int, step: complex, hermitian: bool
) -> tuple[np.ndarray, float]:
    """Return the first column of the exponential of `step` times the leading corner of this `size`.

    It is a vector and the log of a factor.
    """
    if hermitian and size > 1:
        column, gain = tridiagonal_column(projected, size, step)
        if not math.isnan(gain):
            return column if projected.dtype.kind == "c" else column.real.copy(), gain
    generator = step * projected[:size, :size]
    shift = _abscissa(generator) + (generator[0, 0] - generator[0, 0].real)
    generator.flat[:: size + 1] -= shift
    column = scipy.linalg.expm(generator)[:, 0].copy()
    return (column * cmath.exp(1j * shift.imag) if shift.imag else column), shift.real


def error_estimate(projected: np.ndarray, hermitian: bool) -> Callable[[complex], float]:
    """Return the relative error as a function of the step, from the residual (Saad, 1992).

    The last row of `projected` belongs to the vector that is left out. The integral of the residual
    can vanish by oscillation; then its last value does not, so both count.
    """
    if not hermitian:
        return functools.partial(_general_error, projected)
    values, vectors = _eigenpairs(projected[:-1, :-1])
    alpha, beta = projected[-2:, -2].real
    residues = beta * vectors[0] * vectors[-1]

    def error(step: complex) -> float:
        rates = step * (values - alpha)
        rates -= rates.real.max()
        final = np.exp(rates)
        mean = np.divide(np.expm1(rates), rates, out=np.ones_like(rates), where=rates != 0)
        residual = abs(residues.dot(mean)) + abs(residues.dot(final)) / len(values)
        length = norm(final * vectors[0])
        return abs(step) * residual / length if length else np.inf

    return error


def damping(small: np.ndarray, step: complex, hermitian: bool) -> float:
    """Return the spread of the real parts of the eigenvalues of ``step * small``, if not small."""
    generator = step * small
    generator.flat[:: len(small) + 1] -= generator[0, 0]
    if norm(generator) <= 1.5:
        return 0.0
    rates = step * _eigenpairs(small)[0] if hermitian else np.linalg.eigvals(generator)
    return float(np.ptp(rates.real))


def _eigenpairs(small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors, failed = lapack.dstev(small.diagonal().real, small.diagonal(-1).real)
    return np.linalg.eigh(small.real) if failed else (values, vectors)


def _general_error(projected: np.ndarray, step: complex) -> float:
    generator, count = step * projected, len(projected) - 1
    inner = generator[:count, :count]
    inner -= (_abscissa(inner) + inner[-1, -1] - inner[-1, -1].real) * np.eye(count)
    with np.errstate(all="ignore"):
        column = np.abs(scipy.linalg.expm(generator)[:, 0])
        return (column[-1] + abs(generator[-1, -2]) * column[-2] / count) / norm(column[:-1])


def _abscissa(generator: np.ndarray) -> float:
    """Return about the largest real part of an eigenvalue: enough to prevent overflow."""
    if norm(generator) < 10:
        return generator[0, 0].real
    return np.linalg.eigvals(generator).real.max()
