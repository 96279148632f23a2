"""Operations on one core: all that the engine does to an array besides contracting it.

Frames, schedules and local solvers touch cores only through these functions and those of
`tnflow.linalg.factor`, so another kind of array needs no change to them.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

# Writes a matrix as an isometry times its weights.
Factorise = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@functools.cache
def _moved(axes: int, source: int, target: int) -> tuple[int, ...]:
    order = [axis for axis in range(axes) if axis != source]
    return (*order[:target], source, *order[target:])


def move_axis(core: np.ndarray, source: int, target: int) -> np.ndarray:
    """Return a view of `core` with one axis in another place."""
    return core.transpose(_moved(core.ndim, source, target))


def unfold(core: np.ndarray, axis: int) -> np.ndarray:
    """Return the matrix whose columns run over `axis` and whose rows run over all the others."""
    return move_axis(core, axis, core.ndim - 1).reshape(-1, core.shape[axis])


def from_unfolding(matrix: np.ndarray, shape: Sequence[int], axis: int) -> np.ndarray:
    """Undo `unfold` for a core of `shape`; the number of columns may have changed."""
    rows = matrix.reshape(*shape[:axis], *shape[axis + 1 :], matrix.shape[1])
    return np.ascontiguousarray(move_axis(rows, len(shape) - 1, axis))


def split(
    core: np.ndarray,
    rows: Sequence[int],
    columns: Sequence[int],
    factorise: Factorise,
    places: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """Return an isometry with the axes `rows`, and its weights with the axes `columns`.

    The new bond is inserted among these axes at `places`.
    """
    array, cut = core.transpose(*rows, *columns), len(rows)
    before, after = array.shape[:cut], array.shape[cut:]
    isometry, weights = factorise(array.reshape(math.prod(before), -1))
    isometry = move_axis(isometry.reshape(*before, -1), cut, places[0])
    weights = move_axis(weights.reshape(-1, *after), 0, places[1])
    return np.ascontiguousarray(isometry), np.ascontiguousarray(weights)


def multiply(matrix: np.ndarray, core: np.ndarray, axis: int) -> np.ndarray:
    """Apply `matrix` to one axis of `core`."""
    before, size, after = core.shape[:axis], core.shape[axis], core.shape[axis + 1 :]
    if after:
        product = matrix @ core.reshape(-1, size, math.prod(after))
    else:
        product = core.reshape(-1, size).dot(matrix.T)
    return product.reshape(*before, len(matrix), *after)


def embed(core: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return `core` in the leading corner of an array of zeros."""
    larger = np.zeros(shape, core.dtype)
    larger[tuple(map(slice, core.shape))] = core
    return larger
