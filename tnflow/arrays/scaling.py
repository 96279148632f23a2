"""Norms and exact rescaling by powers of two, for numbers beyond the range of a float."""

import math

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import Core

EPSILON = float(np.finfo(float).eps)
# The relative error that a few operations on floats leave: no tolerance is set below it.
ROUNDING = 1e-15
# A matrix is Hermitian if it misses that by this fraction.
ASYMMETRY = 10 * ROUNDING
LOG_2 = math.log(2)
# Squares and products of a few numbers within 2 ** +-SAFE_EXPONENT neither overflow nor underflow.
SAFE_EXPONENT = 200
# A norm within 2 ** +-_MODERATE is left alone, since rescaling costs a pass over the array.
_MODERATE = 16

# The pair (mantissa, exponent) that stands for mantissa * 2**exponent.
Scaled = tuple[Core, int]


def norm(array: Core) -> float:
    """Return the Euclidean norm, also where the sum of squares overflows or underflows."""
    if type(array) is ChargedArray:
        array = array.data
    square = float(np.vdot(array, array).real)
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    largest = float(np.abs(array).max(initial=0.0))
    if largest == 0 or not math.isfinite(largest):
        return largest
    exponent = math.frexp(largest)[1]
    scaled = shift(array, -exponent)
    return float(shift(np.array(np.linalg.norm(scaled)), exponent))


def shift(array: Core, exponent: int) -> Core:
    """Return ``array * 2**exponent``, exactly; what leaves the range becomes 0 or infinity."""
    if exponent == 0:
        return array
    if type(array) is ChargedArray:
        return array.with_data(shift(array.data, exponent))
    exponent = max(-4000, min(exponent, 4000))
    with np.errstate(over="ignore", under="ignore"):
        if array.dtype.kind != "c":
            return np.ldexp(array, exponent)
        parts = np.ascontiguousarray(array).view(float)
        return np.ldexp(parts, exponent).view(complex).reshape(array.shape)


def split_exponent(array: Core) -> Scaled:
    """Write `array` as ``mantissa * 2**exponent``, with a mantissa of moderate norm."""
    exponent = math.frexp(norm(array))[1]
    if abs(exponent) <= _MODERATE:
        return array, 0
    return shift(array, -exponent), exponent
