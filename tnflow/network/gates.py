"""Apply a gate to the sites of two neighbouring cores, and split their product anew.

::

       |     |
      [ gate  ]             |     |
       |     |       ->   --U-----R--       U is an isometry
    --near--far--

With `weights` w on other bonds of `far`, U is the best basis for the product times w. The rest R is
the projection of the product itself, so w is never inverted (Hastings, arXiv:0903.3253).
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Core, Matrix, column_scales, has_charges, split
from tnflow.arrays.truncation import weighted_truncation
from tnflow.network.planner import contract


class Halves(NamedTuple):
    """The new cores, the singular values on their bond, and the relative error of the cut."""

    isometry: Core
    rest: Core
    values: np.ndarray
    error: float


def apply_gate(
    gate: Core,
    near: Core,
    far: Core,
    axes: tuple[int, int],
    rank: int | None,
    cutoff: float,
    weights: Mapping[int, np.ndarray],
) -> Halves:
    """Apply `gate` to the first axes of `near` and `far`, which are joined by `axes`.

    `weights` are for some axes of `far`. The bits of the result are the same for arguments that
    have been pickled.
    """
    operands, cut = [gate, near, far], near.ndim - 1
    if not has_charges(gate):
        operands = [*map(np.ascontiguousarray, operands)]
    pair = contract(operands, *_labels(near.ndim, far.ndim, axes), rows=cut)
    on_columns = {axis - (axis > axes[1]): factors for axis, factors in weights.items()}
    sides, found = (range(cut), range(cut, pair.ndim)), []

    def factorise(matrix: Matrix) -> tuple[Matrix, Matrix]:
        scales = column_scales(matrix, pair.shape[cut:], on_columns)
        isometry, rest, error, values = weighted_truncation(matrix, scales, rank, cutoff)
        found.append((values, error))
        return isometry, rest

    return Halves(*split(pair, *sides, factorise, axes), *found[0])


def gate_work(near: Core, far: Core, axes: tuple[int, int]) -> float:
    """Return about the multiply-adds of one product of two matrices like the one that is split."""
    first, second = near.shape, far.shape
    rows, columns = math.prod(first) / first[axes[0]], math.prod(second) / second[axes[1]]
    return min(rows, columns) * near.size * far.size / first[axes[0]] ** 2


@functools.cache
def _labels(near: int, far: int, axes: tuple[int, int]) -> tuple[tuple[tuple, ...], tuple]:
    """Return the labels of the gate and of cores with so many axes, and those of their product."""
    cores, output = [], list[int]()
    for site, (first, count, bond) in enumerate([(5, near, axes[0]), (5 + near, far, axes[1])]):
        labels = [2 + site, *(4 if axis == bond else first + axis for axis in range(1, count))]
        cores.append(tuple(labels))
        output += [site, *(label for label in labels if label > 4)]
    return ((0, 1, 2, 3), *cores), tuple(output)
