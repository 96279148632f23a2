"""Operations on one core, whose axes are ``(site, *bonds)``."""

import functools
import math
from collections.abc import Sequence

import numpy as np


@functools.cache
def _moved_last(axes: int, axis: int) -> tuple[int, ...]:
    return (*range(axis), *range(axis + 1, axes), axis)


@functools.cache
def _moved_back(axes: int, axis: int) -> tuple[int, ...]:
    return (*range(axis), axes - 1, *range(axis, axes - 1))


def axis_last(core: np.ndarray, axis: int) -> np.ndarray:
    """Return a view of `core` with `axis` moved to the end."""
    return core.transpose(_moved_last(core.ndim, axis))


def unfold(core: np.ndarray, axis: int) -> np.ndarray:
    """Return the matrix whose columns run over `axis` and whose rows run over all the others."""
    return axis_last(core, axis).reshape(-1, core.shape[axis])


def fold(matrix: np.ndarray, shape: Sequence[int], axis: int) -> np.ndarray:
    """Undo `unfold` for a core of `shape`; the number of columns may have changed."""
    rows = matrix.reshape(*shape[:axis], *shape[axis + 1 :], matrix.shape[1])
    return np.ascontiguousarray(rows.transpose(_moved_back(len(shape), axis)))


def multiply(matrix: np.ndarray, core: np.ndarray, axis: int) -> np.ndarray:
    """Apply `matrix` to one axis of `core`."""
    before, size, after = core.shape[:axis], core.shape[axis], core.shape[axis + 1 :]
    if after:
        product = matrix @ core.reshape(-1, size, math.prod(after))
    else:
        product = core.reshape(-1, size) @ matrix.T
    return product.reshape(*before, len(matrix), *after)


def embed(core: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return `core` in the leading corner of an array of zeros."""
    larger = np.zeros(shape, core.dtype)
    larger[tuple(map(slice, core.shape))] = core
    return larger
