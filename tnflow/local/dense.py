"""Exponentials of matrices that are small enough to be written out."""

import numpy as np
import scipy.linalg

from tnflow.arrays.scaling import LOG_2, Scaled
from tnflow.local.maps import LinearMap


def columns(matrix: LinearMap, like: np.ndarray) -> np.ndarray:
    """Return the dense matrix, from its products with unit vectors."""
    rows = np.eye(len(like), dtype=like.dtype)
    for row in rows:
        matrix.apply(row.copy(), row)
    return rows.T


def exponential(matrix: np.ndarray) -> np.ndarray:
    """Return the exponential of `matrix`."""
    if len(matrix) == 2:  # for which older versions of SciPy have a formula that overflows
        return scipy.linalg.expm(np.pad(matrix, (0, 1)))[:2, :2]
    return scipy.linalg.expm(matrix)


def powers(generator: np.ndarray, x: np.ndarray, parts: int) -> list[Scaled]:
    """Return ``exp(k * generator / parts) @ x`` for k = 1, ..., parts, without overflow."""
    doublings = round(np.linalg.eigvals(generator).real.max() / parts / LOG_2)
    with np.errstate(all="ignore"):
        factor = exponential(generator / parts - doublings * LOG_2 * np.eye(len(x)))
        return [(x := factor @ x, k * doublings) for k in range(1, parts + 1)]
