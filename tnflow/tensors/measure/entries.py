"""The entries of a tree tensor: one, or many at once.

Points are arrays with one row each and a column for each node. The part of a point behind an edge
picks one row of the unfolding at that edge: its *interface vector*.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis
from tnflow.arrays.scaling import split_exponent
from tnflow.runtime.checks import as_indices
from tnflow.tensors.arithmetic.inwards import WHOLE, Block, as_number, block_on, overlap
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge, Tree

# The most numbers in an array that grows with the number of points; more points go in batches.
BATCH_ENTRIES = 2**21
# Copying this many numbers takes as long as one more call of NumPy.
_CALL = 4000

# Rows of moderate size, and the binary exponent of each: entries may differ by any factor.
ScaledRows = tuple[np.ndarray, np.ndarray]


def batches(count: int, entries_each: int) -> list[slice]:
    """Divide `count` points, each of which needs so many numbers, into batches."""
    step = max(1, BATCH_ENTRIES // entries_each)
    return [slice(start, start + step) for start in range(0, count, step)]


def behind_of(tree: Tree, edge: Edge, blocks: Mapping[Edge, Block]) -> list[Block]:
    """Return the blocks on the other edges into the tail of `edge`."""
    return [blocks[other, edge[0]] for other in tree.behind(*edge)]


def interface(
    core: np.ndarray, axis: int, at: np.ndarray, behind: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the interface vectors on one axis of a core, from those on its other bonds.

    `at` is the index of the site for each point.
    """
    core = move_axis(core, axis, core.ndim - 1)
    if not behind:
        return core[at]
    result = np.empty((len(at), core.shape[-1]), np.result_type(core, *behind))
    for batch in batches(len(at), core[0, 0].size):
        rows = _times_slices(behind[0][batch], core, at[batch])
        for vectors in behind[1:]:
            rows = (vectors[batch, None] @ rows.reshape(len(rows), vectors.shape[1], -1))[:, 0]
        result[batch] = rows
    return result


def _times_slices(vectors: np.ndarray, core: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return each vector times ``core[at]``, whose other axes are flattened."""
    width = vectors.shape[1]
    if len(core) == 1:
        return vectors @ core.reshape(width, -1)
    if len(at) * core[0].size < _CALL * min(len(core), len(at)):
        return (vectors[:, None] @ core[at].reshape(len(at), width, -1))[:, 0]
    rows = np.empty((len(at), core[0, 0].size), np.result_type(vectors, core))
    order = np.argsort(at, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(at[order])) + 1):
        rows[group] = vectors[group] @ core[at[group[0]]].reshape(width, -1)
    return rows


def scaled_interface(
    core: np.ndarray, axis: int, at: np.ndarray, behind: Sequence[ScaledRows]
) -> ScaledRows:
    """Return `interface` with an exponent for each point."""
    core, exponent = split_exponent(core)
    rows, row_exponents = split_row_exponents(
        interface(core, axis, at, [rows for rows, _ in behind])
    )
    return rows, sum((exponents for _, exponents in behind), row_exponents + exponent)


def split_row_exponents(rows: np.ndarray) -> ScaledRows:
    """Write each row as one whose largest entry is near 1, times a power of two."""
    exponents = np.frexp(np.abs(rows).max(axis=1))[1].astype(np.int64)
    return shift_rows(rows, -exponents), exponents


def shift_rows(rows: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Multiply each row by its power of two; what leaves the range becomes 0 or infinity."""
    with np.errstate(over="ignore", under="ignore"):
        parts = np.ascontiguousarray(rows).view(float)
        return np.ldexp(parts, exponents[:, None].astype(np.intc)).view(rows.dtype)


def entries(
    tree: Tree, cores: Sequence[np.ndarray], points: np.ndarray, exponent: int = 0
) -> np.ndarray:
    """Return the entries at `points` of the tensor of `cores` times ``2**exponent``."""
    result = np.empty(len(points), np.result_type(*{core.dtype for core in cores}))
    for batch in batches(len(points), max(max(core.shape[1:], default=1) for core in cores)):

        def extend(edge: Edge, behind: list[ScaledRows], batch: slice = batch) -> ScaledRows:
            node = edge[0]
            core = cores[node] if node else cores[0][:, None]
            return scaled_interface(core, 1, points[batch, node], behind)

        rows, exponents = block_on(tree, WHOLE, extend)
        result[batch] = shift_rows(rows, exponents + exponent)[:, 0]
    return result


def entry(x: TreeData, *by_leg: Sequence[int]) -> float | complex:
    """Return one entry, from a user's indices of all sites for each of their legs."""
    tree, positions = x.tree, [0] * len(x.tree)
    for indices in by_leg:
        if len(indices) != len(tree.sites):
            raise IndexError(f"give {len(tree.sites)} indices, one per site, not {len(indices)}")
        for node, index in zip(tree.sites, indices):
            name, size = tree.names[node], tree.sizes[node]
            if not isinstance(index, numbers.Integral):
                raise TypeError(f"the index of site {name!r} must be an integer, not {index!r}")
            if not -size <= index < size:
                raise IndexError(f"index {index} is beyond site {name!r} of size {size}")
            positions[node] = positions[node] * size + int(index) % size
    for node, pattern in x.patterns.items():
        if positions[node] not in pattern.places:
            return 0j if x.is_complex else 0.0
        positions[node] = int(np.searchsorted(pattern.places, positions[node]))
    slices = [core[at, ...] for core, at in zip(x.dense.stored, positions)]
    return as_number(overlap(tree, [slices], [""]))


def read_points(tree: Tree, indices: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return indices whose last axis runs over the sites as points, and their other axes."""
    array, sites = as_indices(indices, "indices"), len(tree.sites)
    if array.shape == (0,):
        array = array.reshape(0, sites)
    if array.shape[-1:] != (sites,):
        raise ValueError(
            f"indices has shape {array.shape}, not (points, {sites}); give one column for each site"
        )
    rows, sizes = array.reshape(-1, sites), np.array(tree.shape)
    if len(beyond := np.argwhere((rows < -sizes) | (rows >= sizes))):
        row, column = beyond[0]
        raise IndexError(
            f"index {rows[row, column]} of point {row} is beyond site "
            f"{list(tree.dims)[column]!r} of size {sizes[column]}"
        )
    points = np.zeros((len(rows), len(tree)), np.int64)
    points[:, tree.sites] = rows % sizes
    return points, array.shape[:-1]
