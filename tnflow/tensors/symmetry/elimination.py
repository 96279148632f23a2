"""Remove the channels of a bond that depend linearly on others, without mixing those that stay.

An SVD would weigh each channel by its Frobenius norm, and lose a term that acts on few states. Here
each channel is scaled to a largest entry of 1, so that a coefficient is about a matrix element.
"""

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from tnflow.arrays.cores import multiply, unfold

# An entry below this fraction of what was summed in its channel is taken for rounding error.
NEGLIGIBLE = 1e-12
# Columns are multiples of each other if only this fraction is left: a few rounding errors.
_PARALLEL = 1e-14


def cleaned_unfolding(
    core: np.ndarray, axis: int, factors: Mapping[int, np.ndarray]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Multiply `factors` into other axes; return the unfolding, free of noise, and the shape."""
    bound = np.abs(core)
    for other, factor in factors.items():
        core, bound = multiply(factor, core, other), multiply(np.abs(factor), bound, other)
    shape = core.shape
    if not core.size:
        return np.zeros((0, shape[axis])), shape
    matrix = unfold(core, axis)
    return matrix * (np.abs(matrix) > NEGLIGIBLE * unfold(bound, axis).max(axis=0)), shape


def independent_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns that span all, and the factor for which ``matrix[:, those] @ factor`` is it.

    The entries must be scaled so that `NEGLIGIBLE` ones do not matter.
    """
    used = np.flatnonzero(matrix.any(axis=0))
    factor = np.zeros((0, matrix.shape[1]), matrix.dtype)
    if not used.size:
        return used, factor
    triangle, order = scipy.linalg.qr(matrix[matrix.any(axis=1)][:, used], mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > NEGLIGIBLE)
    kept, rest = used[order[:rank]], used[order[rank:]]
    factor = np.zeros((rank, matrix.shape[1]), matrix.dtype)
    factor[np.arange(rank), kept] = 1
    if rank and rest.size:
        solved = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        factor[:, rest] = solved * (np.abs(solved) > NEGLIGIBLE)
    return np.sort(kept), factor[np.argsort(kept)]


def peaks(matrix: np.ndarray) -> np.ndarray:
    """Return the largest modulus in each column, or 1 if it is zero."""
    largest = np.abs(matrix).max(axis=0, initial=0.0)
    return np.where(largest > np.finfo(float).tiny, largest, 1.0)


def reduced(matrix: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write `matrix` as independent columns with peaks of 1, times a factor.

    What is negligible in a column is judged by its entry in `scales`.
    """
    scaled = matrix / scales
    originals, multiples = _distinct_directions(scaled)
    kept, factor = independent_columns(scaled[:, originals])
    kept, factor = originals[kept], factor @ multiples
    heights = peaks(matrix[:, kept])
    return matrix[:, kept] / heights, (heights / scales[kept])[:, None] * factor * scales


def _distinct_directions(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of which all others are multiples, and the factor that gives them all.

    If nearly dependent columns were expanded one by one, each would get its own large rounding
    errors, and multiples such as the parts of X and Y would no longer cancel.
    """
    sizes, originals = np.abs(matrix).max(axis=0), list[int]()
    factor = np.zeros((matrix.shape[1],) * 2, matrix.dtype)
    matrix = matrix[matrix.any(axis=1)]
    for column in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        if factor[:, column].any():
            continue
        row = np.abs(matrix[:, column]).argmax()
        others = np.flatnonzero((matrix[row] != 0) & ~factor.any(axis=0))
        ratios = matrix[row, others] / matrix[row, column]
        rest = np.abs(matrix[:, others] - np.outer(matrix[:, column], ratios)).max(axis=0)
        factor[column, others] = ratios * (rest <= _PARALLEL * sizes[others])
        factor[column, column] = 1
        originals.append(column)
    kept = np.sort(np.array(originals, int))
    return kept, factor[kept]
