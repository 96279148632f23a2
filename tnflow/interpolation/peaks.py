"""Find the peaks of a function, which an interpolant must not overlook.

An interpolant is checked where it is large, and at uniform points. Neither shows a second peak if
the function is negligible between the two. So such *dark* points are followed uphill beforehand.
"""

import numpy as np

from tnflow.interpolation.black_box import BlackBox
from tnflow.interpolation.probes import draw_points
from tnflow.tensors.canonical import gauge
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Tree

# Random points in a round, and the most rounds while few values are not zero, or none.
_SCOUTS, _FEW_ROUNDS, _ROUNDS = 500, 20, 200
# The points on the diagonal of the grid, where symmetric functions have their peaks.
_DIAGONAL = 33
# The points from which peaks are sought in any case, and the sweeps over all sites that each takes.
_CLIMBERS, _CLIMBS = 6, 2
# The dark points that are followed. All miss a peak that draws a fifth of them once in 1e6 times.
_DARK_CLIMBERS = 64


def candidate_pivots(
    grid: BlackBox, tree: Tree, hint: TreeData | None, tol: float, random: np.random.Generator
) -> np.ndarray:
    """Return peaks of the function, the highest first, and two corners of the grid."""
    sizes = np.array(tree.sizes)
    corners = np.array([0 * sizes, sizes - 1])
    points = _scouts(grid, tree, hint, random)
    if not len(points):
        return corners
    heights = np.abs(grid.at(points))
    # The highest points tend to lie on one peak, so the others are spread over all heights.
    order = np.argsort(-heights, kind="stable")
    starts = order[np.unique(np.geomspace(1, len(order), _CLIMBERS).astype(int)) - 1]
    peaks = _climb(grid, tree, points[starts])
    dark = points[heights < tol * np.abs(grid.at(peaks)).max()]
    if len(dark):
        peaks = np.unique(np.vstack([peaks, _climb(grid, tree, dark[:_DARK_CLIMBERS])]), axis=0)
        heights = np.abs(grid.at(peaks))
        grid.at(_beside(tree, peaks[heights >= tol * heights.max()]))  # they become witnesses
    return np.vstack([peaks[np.argsort(-np.abs(grid.at(peaks)), kind="stable")], corners])


def _scouts(
    grid: BlackBox, tree: Tree, hint: TreeData | None, random: np.random.Generator
) -> np.ndarray:
    """Return points all over the grid at which the function is not zero."""
    sizes = np.array(tree.sizes)
    # The diagonal of the grid, and the middle of a line whose digits the sites are.
    diagonal = np.rint(np.outer(np.linspace(0, 1, _DIAGONAL), sizes - 1)).astype(int)
    middle = sizes // 2 * (np.arange(len(tree)) == tree.sites[0])
    points = np.unique(np.vstack([diagonal, sizes // 2, middle]), axis=0)
    if hint is not None and len(tree) > 1:
        bases = gauge.centres(tree, hint.canonical.cores)[1]
        points = np.vstack([points, draw_points(tree, bases, _SCOUTS, random)])
    found = points[:0]
    for done in range(1, _ROUNDS + 1):
        points = np.vstack([points, random.integers(sizes, size=(_SCOUTS, len(tree)))])
        found, points = np.vstack([found, points[grid.at(points) != 0]]), points[:0]
        if len(found) >= _DARK_CLIMBERS or (len(found) and done >= _FEW_ROUNDS):
            break
    found = random.permutation(found)
    if 0 < len(found) < _DARK_CLIMBERS:
        return np.vstack([found, _drawn_in(grid, sizes, found, random)])
    return found


def _drawn_in(
    grid: BlackBox, sizes: np.ndarray, known: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Move random points towards `known` ones, until the function is not zero there.

    On many axes nearly all values underflow. A point then keeps its indices only on an ever shorter
    stretch of nodes, which leads into other peaks piece by piece.
    """
    points = random.integers(sizes, size=(_DARK_CLIMBERS, len(sizes)))
    nodes, anchors = np.arange(len(sizes)), random.choice(known, len(points))
    distances = abs(nodes - random.choice(nodes, (len(points), 1)))
    for reach in np.unique(np.geomspace(1, len(sizes), _FEW_ROUNDS).astype(int))[::-1] - 1:
        points = np.where((grid.at(points) == 0)[:, None] & (distances > reach), anchors, points)
    return points[grid.at(points) != 0]


def _climb(grid: BlackBox, tree: Tree, points: np.ndarray) -> np.ndarray:
    """Move each point to the largest value along one site after another."""
    for node in tree.sites * _CLIMBS:
        lines = np.repeat(points[:, None], tree.sizes[node], axis=1)
        lines[:, :, node] = np.arange(tree.sizes[node])
        heights = np.abs(grid.at(lines.reshape(-1, len(tree)))).reshape(len(points), -1)
        points[:, node] = heights.argmax(axis=1)
    return np.unique(points, axis=0)


def _beside(tree: Tree, peaks: np.ndarray) -> np.ndarray:
    """Return the points a step from a peak on two sites in a row: there a bond shows its rank."""
    units = np.eye(len(tree), dtype=int)[sorted(tree.sites)]
    steps = np.vstack([units[1:] + units[:-1], units[1:] - units[:-1], units])
    points = (peaks[:, None] + np.vstack([steps, -steps])).reshape(-1, len(tree))
    return points.clip(0, np.array(tree.sizes) - 1)
