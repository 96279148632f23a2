"""The steps of the Arnoldi or Lanczos iteration, and the exponential of a tridiagonal matrix."""

import cmath
import math

import numpy as np

from tnflow.blocks import fortran
from tnflow.blocks.compiling import (
    DOUBLE,
    Input,
    Integers,
    RealInput,
    Rows,
    Vector,
    compiled,
    entry,
)
from tnflow.blocks.running import run

_EPSILON = float(np.finfo(float).eps)
# One Gram-Schmidt sweep, or the three-term recurrence, is enough for an exponential of so many
# vectors, up to this norm of the step's matrix, and unless a new vector shrinks to this fraction.
# Beyond any of these the lost orthogonality gives wrong results.
FEW_VECTORS, _LONG_STEP, _CANCELLATION = 8, 30, 1e-4
# The coefficients of a Hermitian matrix miss symmetry by this fraction, from rounding errors.
# Up to 1.3e-13 has been seen, depending on the BLAS.
_ASYMMETRY = 3e-13
# A predictor stands in for the last product, if that would have gained at most this factor in
# accuracy.
_MAX_PREDICTOR_GAIN = 100


@entry(*DOUBLE)
def begin(basis: Rows, vector: Input) -> float:
    """Return the norm of `vector`, and make its direction the first row of `basis`."""
    length, first = norm(vector), basis[0]
    factor = 1 / length if length else 0.0
    for k in range(len(first)):
        first[k] = vector[k] * factor
    return length


@entry(*DOUBLE)
def combine(basis: Rows, weights: Input, factor: float) -> np.ndarray:
    """Return `factor` times the sum of the first rows of `basis` with these `weights`."""
    size, scale = basis.shape[1], basis.dtype.type(factor)
    vector = np.empty(size, basis.dtype)
    fortran.gemv(fortran.PLAIN, size, len(weights), scale, basis, size, weights, 1, 0.0, vector, 1)
    return vector


@entry(*DOUBLE)
def iterate(
    basis: Rows,
    projected: Rows,
    count: int,
    scale: float,
    asymmetry: float,
    weight: float,
    duration: float,
    tol: float,
    error: float,
    most: int,
    table: Integers,
    scratch: Vector,
    kept: Vector,
    constants: Input,
    reals: RealInput,
) -> tuple[int, float, float, float, float, float, bool]:
    """Go on from `count` products to the `most`, or until an exponential should be within `tol`.

    The `table` makes the products. If it is empty, the one next product is in its row of `basis`,
    and may have an absolute `error`. The `weight` is the Taylor bound on the newest vector's part
    in the exponential over `duration`.

    Returns the new `count`, `scale`, `asymmetry` and `weight`; the last subdiagonal entry; the
    likely error of the exponential; and whether the matrix seems Hermitian.
    """
    while True:
        if len(table):
            run(table, basis[count], basis[count + 1], scratch, kept, constants, reals)
        count += 1
        # The verdict is renewed, since the first coefficients of a smooth vector are small and yet
        # have the rounding errors of the whole matrix.
        is_hermitian = asymmetry <= _ASYMMETRY * scale
        beta, scale, miss = _orthogonalise(basis, projected, count, is_hermitian, duration, scale)
        asymmetry = max(asymmetry, miss - error)
        remainder = weight = weight * duration * beta / count if beta else 0.0
        if count > 1 and 0 < weight <= _MAX_PREDICTOR_GAIN * tol:
            # The newest vector's column is predicted from the last, which misses the next order.
            before = projected[count - 1, count - 2].real
            drift = abs(projected[count - 1, count - 1] - projected[count - 2, count - 2])
            spread = max(before, beta * (beta / before), drift)
            remainder *= min(1.0, 2 * duration * spread / (count + 1))
        if remainder <= tol or count >= most or not len(table) or not math.isfinite(beta):
            return count, scale, asymmetry, weight, beta, remainder, asymmetry <= _ASYMMETRY * scale


@compiled
def _orthogonalise(
    basis: Rows, projected: Rows, count: int, is_hermitian: bool, duration: float, scale: float
) -> tuple[float, float, float]:
    """Make the row `count` of `basis`, the product with the row before, the next unit vector.

    Whatever is subtracted goes into the Hessenberg matrix `projected`, whose largest entry so far
    is `scale`. Returns the subdiagonal entry, or 0 if the subspace is invariant; the new scale; and
    by how much the column misses that of a real symmetric tridiagonal matrix.
    """
    new, last, asymmetry = basis[count], count - 1, 0.0
    others = last if not is_hermitian and count <= FEW_VECTORS else min(last, 1)
    for turn in range(1 + others):
        # The newest vector goes first: it takes out any large shift of the spectrum, which would
        # otherwise magnify the loss of orthogonality from step to step.
        row = last - turn
        projected[row, last] = overlap = np.vdot(basis[row], new)
        fortran.axpy(len(new), -overlap, basis[row], 1, new, 1)
        asymmetry += abs(overlap - (projected[last, row].real if turn < 2 else 0.0))
    beta = norm(new)
    scale = max(scale, abs(projected[last, last]), beta)
    is_short = count <= FEW_VECTORS and duration * scale <= _LONG_STEP
    if math.isfinite(beta) and (not is_short or beta < _CANCELLATION * scale):
        overlaps, one, size = np.empty(count, new.dtype), new.dtype.type(1), len(new)
        for _ in range(2):
            fortran.gemv(fortran.ADJOINT, size, count, one, basis, size, new, 1, 0.0, overlaps, 1)
            fortran.gemv(fortran.PLAIN, size, count, -one, basis, size, overlaps, 1, one, new, 1)
            for row in range(count):
                projected[row, last] += overlaps[row]
            before, beta, asymmetry = beta, norm(new), asymmetry + norm(overlaps)
            if beta > before / math.sqrt(2):  # the test of Daniel, Gragg, Kaufman and Stewart
                break
    if not math.isfinite(beta):
        return beta, scale, asymmetry
    if beta <= 4 * _EPSILON * scale or (count == len(new) and not is_short):
        return 0.0, scale, asymmetry
    projected[count, last] = beta
    fortran.scal(len(new), new.dtype.type(1 / beta), new, 1)
    return beta, scale, asymmetry


@compiled
def norm(x: Vector) -> float:
    """Return the Euclidean norm, also where the sum of squares overflows or underflows."""
    square = np.vdot(x, x).real
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    length = 0.0
    for value in x:
        length = math.hypot(length, abs(value))
    return length


@entry(*DOUBLE)
def tridiagonal_column(small: Rows, size: int, step: complex) -> tuple[np.ndarray, float]:
    """Return the first column of ``exp(step * small)`` as a vector and the log of a factor.

    Only the leading corner of this `size` counts, which is real, symmetric and tridiagonal. If its
    eigenvectors are not found, the log is NaN.
    """
    info = np.empty(1, np.int32)
    values, beside = np.empty(size, np.float64), np.empty(size, np.float64)
    vectors, work = np.empty((size, size), np.float64), np.empty(2 * size, np.float64)
    for k in range(size):
        values[k], beside[k] = small[k, k].real, small[min(k + 1, size - 1), k].real
    fortran.stev(fortran.VECTORS, size, values, beside, vectors, size, work, info)
    gain, column = max(step.real * values[0], step.real * values[-1]), np.empty(size, np.complex128)
    for k in range(size):
        weight = cmath.exp(step * values[k] - gain) * vectors[k, 0]
        for row in range(size):
            column[row] = weight * vectors[k, row] + (column[row] if k else 0)
    return column, math.nan if info[0] else gain
