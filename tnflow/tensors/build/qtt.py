"""Quantized tensor trains: long vectors and large matrices as chains with one site for each bit.

Site 0 is the most significant bit, and the axes of a grid follow one another in C order. The
results are ordinary `MPS` and `MPO` objects; ``to_dense`` of such an operator is the matrix.
"""

import numpy as np
from numpy.typing import ArrayLike

from tnflow.runtime.checks import as_array, as_count
from tnflow.tensors.base import DEFAULT_TOL, data_of
from tnflow.tensors.build.precision import warn_of_noise
from tnflow.tensors.operator import MPO
from tnflow.tensors.state import MPS

__all__ = ["from_matrix", "from_vector", "laplacian", "to_vector"]

# The channels of a bond of the Laplacian: its term lies ahead, is passing a carry, or lies behind.
_AHEAD, _UP, _DOWN, _BEHIND = range(4)


def laplacian(bits: int, axes: int = 1) -> MPO:
    """Return the sum of ``tridiag(-1, 2, -1)`` over the axes of a grid, with ranks of at most 4.

    This is minus the Dirichlet Laplacian, not divided by the squared grid spacing. Its cores are
    written down directly, in O(bits * axes).

    Parameters
    ----------
    bits : int
        Each axis has ``2**bits`` points.
    axes : int
        The number of axes.
    """
    bits, axes = as_count(bits, "bits"), as_count(axes, "axes")
    one, step = np.eye(2), np.eye(2, k=1)
    # To add 1 to an index, turn one bit from 0 to 1 and all the lower ones from 1 to 0.
    inner, lowest = np.zeros((2, 4, 2, 2, 4))
    for core in (inner, lowest):
        core[_AHEAD, ..., _AHEAD] = core[_BEHIND, ..., _BEHIND] = one
    inner[_AHEAD, ..., _UP] = inner[_DOWN, ..., _DOWN] = step
    inner[_AHEAD, ..., _DOWN] = inner[_UP, ..., _UP] = step.T
    lowest[_AHEAD, ..., _BEHIND] = 2 * one - step - step.T
    lowest[_UP, ..., _BEHIND], lowest[_DOWN, ..., _BEHIND] = -step.T, -step

    cores, left = [], [_AHEAD]
    for axis in range(axes):
        for bit in range(bits):
            if bit < bits - 1:
                core, right = inner, [_AHEAD, _UP, _DOWN] + [_BEHIND] * (axis > 0)
            else:
                core, right = lowest, [_AHEAD] * (axis < axes - 1) + [_BEHIND]
            cores.append(core[left][..., right])
            left = right
    return MPO(cores)


def from_vector(v: ArrayLike, *, rank: int | None = None, tol: float = DEFAULT_TOL) -> MPS:
    """Compress a vector, or the values on a grid, by TT-SVD.

    Parameters
    ----------
    v : array_like
        Each axis must have a power of two as its length.
    rank : int, optional
        The largest bond. It takes precedence over `tol`.
    tol : float
        The relative error allowed. For data in single precision it should be at least 1e-6; there
        is a warning if a lower one keeps their rounding errors.
    """
    array = as_array(v, "v")
    x = MPS.from_dense(array.reshape(_sites(array.size, array.shape, "v")), rank=rank, tol=tol)
    warn_of_noise(data_of(x), v, "v", rank, tol)
    return x


def from_matrix(m: ArrayLike, *, rank: int | None = None, tol: float = DEFAULT_TOL) -> MPO:
    """Compress a square matrix by TT-SVD; each site has one bit of the row and one of the column.

    Parameters
    ----------
    m : array_like or SciPy sparse matrix
        Its size must be a power of two. A sparse matrix is made dense first.
    rank, tol
        As in `from_vector`.
    """
    array = as_array(m, "m")
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"m has shape {array.shape}, but it must be a square matrix")
    a = MPO.from_dense(array, _sites(len(array), array.shape, "m"), rank=rank, tol=tol)
    warn_of_noise(data_of(a), m, "m", rank, tol)
    return a


def to_vector(x: MPS) -> np.ndarray:
    """Return all entries of `x` as a flat vector: the inverse of `from_vector`."""
    if not isinstance(x, MPS):
        hint = "; its to_dense() is the matrix" if isinstance(x, MPO) else ""
        raise TypeError(f"x must be an MPS, not {type(x).__name__}{hint}")
    return x.to_dense().reshape(-1)


def _sites(length: int, shape: tuple[int, ...], name: str) -> list[int]:
    """Return one site of size 2 for each bit of `length`."""
    if length < 2 or length.bit_count() != 1:
        raise ValueError(
            f"{name} has shape {shape}, but its lengths must be powers of two (2, 4, 8, ...); "
            "pad or resample it"
        )
    return [2] * (length.bit_length() - 1)
