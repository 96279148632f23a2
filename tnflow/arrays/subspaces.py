"""Project out, extend and join the spans of matrices, which are dense or in charge blocks."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import (
    Core,
    Matrix,
    as_matrix,
    contiguous,
    embed,
    mapped,
    move_axis,
    unfold,
)
from tnflow.arrays.factor import by_charge, qr, svd, with_blocks
from tnflow.arrays.legs import Leg
from tnflow.arrays.unfoldings import BlockDiagonal


def _blockwise(function: Callable[..., np.ndarray]) -> Callable[..., Matrix]:
    """Let a function of dense matrices with equal rows take those with charges too."""

    @functools.wraps(function)
    def for_each_charge(first: Matrix, *others: Matrix) -> Matrix:
        if type(first) is not BlockDiagonal:
            return function(first, *others)
        blocks = [matrix.blocks() for matrix in (first, *others)]
        return first.with_blocks([*map(function, *blocks)])

    return for_each_charge


@_blockwise
def outside(isometry: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the part of `matrix` that is orthogonal to the columns of `isometry`."""
    inside = isometry @ (isometry.conj().T @ matrix)
    return np.subtract(matrix, inside, inside)


@_blockwise
def extend_basis(isometry: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Append one orthonormal column to `isometry` for each of `directions`, while there is room.

    The span of the result contains `directions`. The old columns are kept as they are.
    """
    if not directions.shape[1]:
        return isometry
    basis, _ = qr(np.hstack([isometry, directions]))
    return np.hstack([isometry, basis[:, isometry.shape[1] :]])


@_blockwise
def side_by_side(*matrices: np.ndarray) -> np.ndarray:
    """Return the columns of all `matrices`."""
    return np.hstack(matrices)


@_blockwise
def no_columns(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix with the rows of `matrix` and nothing in them."""
    return matrix[:, :0]


@_blockwise
def with_zero_weights(weights: np.ndarray, wider: np.ndarray) -> np.ndarray:
    """Return `weights` with a row of zeros for each column that its basis has gained in `wider`."""
    return embed(weights, (wider.shape[1], weights.shape[1]))


def on_unfoldings(function: Callable[..., np.ndarray], axis: int, *cores: Core) -> Core:
    """Return a core like the first, from a function of their dense unfoldings for each charge."""
    like, *others = (contiguous(move_axis(core, axis, core.ndim - 1)) for core in cores)
    blocks = (by_charge(unfold(core, core.ndim - 1)).values() for core in (like, *others))
    results = [function(*alike) for alike in zip(*blocks) if alike[0].size]
    flat = np.concatenate([np.zeros(0), *results], None)
    return move_axis(mapped(lambda old: flat.reshape(old.shape), like), like.ndim - 1, axis)


def polar(matrix: np.ndarray) -> np.ndarray:
    """Return the nearest isometry."""
    left, _, right = svd(matrix)
    return left @ right


def in_common_basis(cores: Sequence[Core], rows: int) -> list[Core]:
    """Return the coordinates of `cores` in one orthonormal basis for their first `rows` axes.

    One new axis takes the place of those. The basis itself is never formed.
    """
    matrices = [as_matrix(core, range(rows), range(rows, core.ndim)) for core in cores]
    triangles = {}
    for charge, joint in by_charge(side_by_side(*matrices)).items():
        triangle = np.linalg.qr(joint, mode="r") if joint.size else np.zeros((1, 0))
        ends = np.cumsum([by_charge(matrix)[charge].shape[1] for matrix in matrices[:-1]])
        triangles[charge] = np.hsplit(triangle, ends)
    parts = [
        with_blocks(m, {q: pieces[k] for q, pieces in triangles.items()})
        for k, m in enumerate(matrices)
    ]
    if type(cores[0]) is not ChargedArray:
        return [part.reshape(-1, *core.shape[rows:]) for part, core in zip(parts, cores)]
    used = [(q, len(pieces[0])) for q, pieces in triangles.items() if any(m.size for m in pieces)]
    bond = Leg.of(cores[0].modulo, sorted(used) or [(next(iter(triangles)), 1)])
    return [part.as_weights(bond) for part in parts]
