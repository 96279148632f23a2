"""Locate the jumps of a function of one number whose digits are the sites, by bisection.

Random points seldom fall right beside a jump, so an interpolant that puts it a little off would
pass their test.
"""

from collections.abc import Sequence

import numpy as np

from tnflow.interpolation.pivots import Grid
from tnflow.interpolation.probes import digits_of

# The intervals that are followed, and the factor by which a smooth function gives itself away.
_INTERVALS, _FLATTER = 32, 8


def beside_jumps(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Return the two neighbours at each of the largest jumps between the given points.

    A jump costs one value for each bit, and a steep but smooth stretch about four.
    """
    tree = grid.layout.tree
    digits = digits_of(tree)
    if not digits or any(tree.sizes[node] > 1 for node in {*tree.sites} - {*digits}):
        return points[:0]
    points = points[np.lexsort(points[:, digits[::-1]].T)]
    values = grid.values(points) / 2  # so that the difference of two floats is one too
    steps = np.abs(np.diff(values))
    steepest = np.argsort(-steps)[: min(_INTERVALS, np.count_nonzero(steps))]
    pairs, floors = np.add.outer(steepest, [0, 1]), steps[steepest] / _FLATTER
    ends, values, found = points[pairs], values[pairs], [points[:0]]
    while len(ends):
        middles = _halfway(ends, digits, tree.sizes)
        centres = grid.values(middles) / 2
        is_tight = (middles == ends[:, 0]).all(axis=1)
        found.extend(ends[is_tight])
        # The end whose value is closer to that of the middle moves there.
        moved = np.arange(len(ends)), np.abs(values - centres[:, None]).argmin(axis=1)
        values = values.astype(np.result_type(values, centres))
        ends[moved], values[moved] = middles, centres
        go_on = ~is_tight & (np.abs(values[:, 1] - values[:, 0]) > floors)
        ends, values, floors = ends[go_on], values[go_on], floors[go_on]
    return np.vstack(found)


def _halfway(ends: np.ndarray, digits: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """Return the mean of each pair of numbers, rounded down, by long addition and division."""
    middles, carry = ends.sum(axis=1), np.zeros(len(ends), int)
    for node in reversed(digits):
        carry, middles[:, node] = np.divmod(middles[:, node] + carry, sizes[node])
    for node in digits:
        middles[:, node], carry = np.divmod(middles[:, node] + carry * sizes[node], 2)
    return middles
