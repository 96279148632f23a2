"""The exponential of the Hessenberg matrix that `Arnoldi` builds, and its error."""

import cmath

import numpy as np
from scipy.linalg import lapack

from tnflow.arrays.scaling import norm
from tnflow.local import dense


def first_column(small: np.ndarray, step: complex, hermitian: bool) -> tuple[np.ndarray, float]:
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
    column = dense.exponential(generator)[:, 0]
    return (column * cmath.exp(1j * shift.imag) if shift.imag else column), shift.real


def error(projected: np.ndarray, count: int, step: complex) -> float:
    """Estimate the relative error with `count` vectors from the residual (Saad, 1992)."""
    generator = step * projected[: count + 1, : count + 1]
    inner = generator[:count, :count]
    inner -= (_abscissa(inner) + inner[-1, -1] - inner[-1, -1].real) * np.eye(count)
    with np.errstate(all="ignore"):
        column = np.abs(dense.exponential(generator)[:, 0])
        # The integral of the residual can vanish by oscillation; then its last value does not.
        return (column[-1] + abs(generator[-1, -2]) * column[-2] / count) / norm(column[:-1])


def damping(small: np.ndarray, step: complex) -> float:
    """Return the spread of the real parts of the eigenvalues of ``step * small``, if not small."""
    generator = step * small
    generator.flat[:: len(small) + 1] -= generator[0, 0]
    return float(np.ptp(np.linalg.eigvals(generator).real)) if norm(generator) > 1.5 else 0.0


def _abscissa(generator: np.ndarray) -> float:
    """Return about the largest real part of an eigenvalue: enough to prevent overflow."""
    if norm(generator) < 10:
        return generator[0, 0].real
    return np.linalg.eigvals(generator).real.max()
