"""Apply a gate to the sites of two neighbouring cores, and split their product anew.

::

       |     |
      [ gate  ]             |     |
       |     |       ->   --U-----R--       U is an isometry
    --near--far--

With `weights` w on the first bond of `far`, U is the best basis for the product times w. The rest R
is the projection of the product itself, so w is never inverted (Hastings, arXiv:0903.3253).
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.charged import BlockDiagonal, ChargedArray, tensordot
from tnflow.arrays.cores import Core, Matrix, as_matrix, multiply, other_axes, spaces, split
from tnflow.arrays.factor import by_charge
from tnflow.arrays.fusions import CACHE_SIZE, fused_order
from tnflow.arrays.layouts import Layout, rearrangement
from tnflow.arrays.legs import Leg, neutral
from tnflow.arrays.truncation import weighted_truncation


class Halves(NamedTuple):
    """The new cores, the singular values on their bond, and the relative error of the cut."""

    isometry: Core
    rest: Core
    values: np.ndarray
    error: float


def as_gate(matrix: np.ndarray, sites: Sequence[Any]) -> Core:
    """Return a matrix on some `spaces`, without the entries that would change the charge."""
    if type(sites[0]) is not Leg:
        return matrix
    modulo = sites[0].modulo
    layout = Layout(modulo, tuple(sites), tuple(site.dual for site in sites), neutral(modulo))
    return ChargedArray.from_dense(matrix.reshape([leg.size for leg in layout.legs]), layout)


def swapped(gate: Core, first: int) -> Core:
    """Return a gate with its two sites exchanged, of which the `first` has this size."""
    if type(gate) is ChargedArray:
        return gate.arranged([1, 0], [3, 2])
    sizes = first, len(gate) // first
    return gate.reshape(sizes * 2).transpose(1, 0, 3, 2).reshape(gate.shape)


def apply_gate(
    gate: Core,
    near: Core,
    far: Core,
    axes: tuple[int, int],
    rank: int | None,
    cutoff: float,
    weights: np.ndarray | None = None,
) -> Halves:
    """Apply `gate` to the first axes of `near` and `far`, which are joined by `axes`.

    The bits of the result do not depend on how the arguments lie in memory.
    """
    rows, columns = other_axes(near, axes[0]), other_axes(far, axes[1])
    left, right = _unfolded(near, rows, [axes[0]]), _unfolded(far, [axes[1]], columns)
    cut, count = len(rows), len(rows) + len(columns)
    if type(near) is ChargedArray:
        pair = _on_sites(gate, tensordot(left, right, ([cut], [0])), cut)
    else:
        pair = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
        sites = len(near), len(far)
        pair = pair.reshape(sites[0], -1, sites[1], math.prod(right.shape[2:])).swapaxes(0, 1)
        pair = gate @ pair.reshape(len(pair), len(gate), -1)
        pair = pair.reshape(len(pair), *sites, -1).swapaxes(0, 1)
        pair = pair.reshape(*left.shape[:-1], *right.shape[1:])
    found = []

    def factorise(matrix: Matrix) -> tuple[Matrix, Matrix]:
        scales = None if weights is None else _by_column(weights, matrix, right)
        (isometry, rest, error), values = weighted_truncation(matrix, scales, rank, cutoff)
        found.append((values, error))
        return isometry, rest

    return Halves(*split(pair, range(cut), range(cut, count), factorise, axes), *found[0])


def weights_behind(core: Core, axis: int, weights: np.ndarray | None) -> np.ndarray:
    """Return the norm of each slice along `axis`, with `weights` on the first bond of `core`."""
    array = _unfolded(core, [axis], other_axes(core, axis))
    matrix = as_matrix(array, [0], range(1, array.ndim))
    blocks = by_charge(matrix)
    if weights is not None:
        scales = _by_column(weights, matrix, array)
        blocks = {charge: block * scales.get(charge, 1.0) for charge, block in blocks.items()}
    return np.concatenate([(abs(block) ** 2).sum(axis=1) for block in blocks.values()]) ** 0.5


def scaled_axis(core: Core, axis: int, factors: np.ndarray) -> Core:
    """Return `core` with each slice along `axis` multiplied by its factor."""
    return multiply(as_gate(np.diag(factors), [spaces(core)[axis]]), core, axis)


def gate_work(near: Core, far: Core, axes: tuple[int, int]) -> float:
    """Return about the multiply-adds of one product of two matrices like the one that is split."""
    sides = [math.prod(core.shape) / core.shape[axis] for core, axis in zip((near, far), axes)]
    fill = near.size * far.size / math.prod(near.shape + far.shape)
    return math.prod(sides) * min(sides) * fill


def _unfolded(core: Core, rows: Sequence[int], columns: Sequence[int]) -> Core:
    if type(core) is ChargedArray:
        return core.arranged(rows, columns)
    return np.ascontiguousarray(core.transpose(*rows, *columns))


def _on_sites(gate: ChargedArray, pair: ChargedArray, second: int) -> ChargedArray:
    """Apply `gate` to the axes 0 and `second`. One move leads to its layout, and back."""
    old, rest = pair.layout, [axis for axis in range(1, pair.ndim) if axis != second]
    new = Layout(old.modulo, gate.layout.rows, tuple([old.legs[k] for k in rest]), old.total)
    move, factors = rearrangement(new, old, (0, second, *rest)), gate.layout.views(gate.data)
    before = move.gather(pair.data)
    after = np.empty(len(before), np.promote_types(gate.dtype, pair.dtype))
    for charge, source, target in zip(new.charges, new.matrices(before), new.matrices(after)):
        np.dot(factors[charge], source, target)
    data = pair.data.astype(after.dtype, copy=False)
    move.scatter(after, data)
    return pair.with_data(data)


def _by_column(weights: np.ndarray, matrix: Matrix, core: Core) -> dict[Any, np.ndarray]:
    """Return the weight of each column of each block; `core` is (rows, site, weighted, ...)."""
    if type(matrix) is not BlockDiagonal:
        return {None: np.tile(weights.repeat(math.prod(core.shape[3:])), core.shape[1])}
    layout = matrix.source
    flat = weights.take(_second_indices(layout.columns))
    ends = [0, *itertools.accumulate(layout.sides[1].lengths)]
    return {q: flat[ends[k] : ends[k + 1]] for q, k in zip(layout.charges, layout.matching.columns)}


@functools.lru_cache(maxsize=CACHE_SIZE // 16)
def _second_indices(legs: tuple[Leg, ...]) -> np.ndarray:
    """Return for each index of the fusion of `legs` that of the second leg."""
    order = fused_order(legs[0].modulo, legs)
    return order // math.prod([leg.size for leg in legs[2:]]) % legs[1].size
