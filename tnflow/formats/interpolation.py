"""Cross interpolation of a function on a tree: repeat passes until the measured error is small.

Each pass (`skeleton`) is guided by the result of the one before. Between two passes the error is
measured at new random points (`probes`), and the worst of those join the next pass.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tnflow.formats import gauge
from tnflow.formats.data import TreeData
from tnflow.formats.entries import entries
from tnflow.formats.frame import Frame, truncation
from tnflow.formats.gauge import Canonical
from tnflow.formats.pivots import Grid
from tnflow.formats.probes import draw_probes
from tnflow.formats.skeleton import Effort, skeleton
from tnflow.formats.tree import Edge, Tree
from tnflow.linalg.scaling import ROUNDING

# Interpolation and the final rounding each get this share of the tolerance. The rest is a margin
# for the scatter of the measured error.
_SHARE = 0.5
# Interpolation has about so many times the error of the projection on the same basis.
_LEBESGUE = 10
# The worst probes that join the next pass.
_SUSPECTS = 3
# Probes start from random nodes, and each node should get some.
_PROBES_PER_NODE, _MOST_PROBES = 8, 4096
# Passes in a row that may bring neither half the error nor larger bonds.
_PATIENCE = 4
# Without a limit on the rank, noise would be followed until memory ends. So beyond the first size
# of a core each pass must gain a factor of `_WORTHWHILE`, and the second size is the end.
_LARGE_CORE, _LARGEST_CORE, _WORTHWHILE = 2**16, 2**22, 3


class Interpolant(NamedTuple):
    """A tensor, its measured relative error in the Frobenius norm, and if that is within `tol`."""

    data: TreeData
    error: float
    converged: bool


class _Measured(NamedTuple):
    """The error of an approximation, and all that the next pass takes from it."""

    error: float
    bases: Mapping[Edge, np.ndarray]
    suspects: np.ndarray
    probes: np.ndarray


def interpolate(
    grid: Grid,
    kind: type,
    guide: Canonical,
    landmarks: np.ndarray,
    tol: float,
    rank: int | None,
    effort: Effort,
    random: np.random.Generator,
) -> Interpolant:
    """Return the function of `grid` as a tensor of the class `kind` on its original tree.

    Parameters
    ----------
    guide : Canonical
        A tensor on the tree of the grid whose bases say where to look first.
    landmarks : ndarray
        Points that must not be overlooked, such as peaks.
    """
    tree = grid.layout.tree
    if math.prod(tree.sizes) <= effort.probes or len(tree) == 1:
        return _finished(grid, kind, _whole_grid(grid), 0.0, tol, rank)
    count = max(effort.probes, min(_PROBES_PER_NODE * len(tree), _MOST_PROBES))
    bases = gauge.centres(tree, guide.cores)[1]
    last = _Measured(math.inf, bases, landmarks, draw_probes(tree, bases, count, random).points)
    accuracy = gauge.share_of_bond(tree, _SHARE * tol) / _LEBESGUE
    # Rounding from wider bonds comes closer to the best tensor of that rank.
    room = None if rank is None else rank + rank // 2 + 2
    best, least, largest, passes, idle = guide, math.inf, 0, 0, 0
    while idle < _PATIENCE:
        accuracy = max(accuracy, 4 * ROUNDING)
        state, is_cramped = skeleton(grid, *last[1:], accuracy, room, effort, random)
        last, passes = _measure(grid, state, landmarks, count, random), passes + 1
        sizes, gain = [core.size for core in state.cores], least / max(last.error, ROUNDING)
        idle = 0 if gain > 2 or sum(sizes) > 1.25 * largest else idle + 1
        largest = max(largest, sum(sizes))
        # An early pass may only seem better, because its probes have missed something.
        if last.error <= least or passes <= effort.passes:
            best, least = state, last.error
        if passes < effort.passes:
            continue
        if least <= _SHARE * tol:
            break
        if rank is None:
            if max(sizes) > (_LARGEST_CORE if gain > _WORTHWHILE else _LARGE_CORE):
                break
        elif best is state and _merged(grid, state, 0.0, rank)[1] > max(tol, 2 * least):
            break  # the rank is what limits the result
        if passes > 1 and not is_cramped:
            accuracy *= max(0.1, 0.5 * _SHARE * tol / last.error)
    return _finished(grid, kind, best, least, tol, rank)


def _measure(
    grid: Grid, state: Canonical, landmarks: np.ndarray, count: int, random: np.random.Generator
) -> _Measured:
    tree = grid.layout.tree
    bases = gauge.centres(tree, state.cores)[1]
    probes = draw_probes(tree, bases, count, random)
    points = np.vstack([probes.points, landmarks])
    exact = grid.values(points)
    # Halves, so that the difference of two floats is one too.
    errors = np.abs(exact / 2 - entries(tree, state.cores, points, state.exponent - 1))
    shares = probes.log_shares(errors[:count])
    log_error = np.logaddexp.reduce(shares) / 2 + math.log(2)
    error = math.exp(min(log_error - state.log_norm(), 700)) if log_error > -math.inf else 0.0
    missed = landmarks[errors[count:] > np.abs(exact[count:]) / 4]
    worst = probes.points[np.argsort(-shares)[:_SUSPECTS]]
    return _Measured(error, bases, np.vstack([missed, worst]), probes.points)


def _whole_grid(grid: Grid) -> Canonical:
    tree = grid.layout.tree
    points = np.zeros((math.prod(tree.sizes), len(tree)), np.int64)
    rest = np.arange(len(points))
    for node in reversed(range(len(tree))):
        rest, points[:, node] = np.divmod(rest, tree.sizes[node])
    return gauge.decompose(tree, tree.sizes, grid.values(points), None, 0.0)


def _finished(
    grid: Grid, kind: type, state: Canonical, error: float, tol: float, rank: int | None
) -> Interpolant:
    # Directions well below the error are noise, also where that is above the tolerance.
    state, dropped = _merged(grid, state, max(_SHARE * tol, min(error, 1.0) / 10), rank)
    data = TreeData(kind, grid.layout.original, state.plain_cores())
    data.canonical = state
    error = math.hypot(error, dropped)
    return Interpolant(data, error, error <= tol)


def _merged(grid: Grid, state: Canonical, tol: float, rank: int | None) -> tuple[Canonical, float]:
    """Return `state` rounded and on the original tree, and the error that this adds."""
    state, error = _rounded(grid.layout.tree, state, None, tol)
    state = grid.layout.merged(state)
    if rank is None or state.max_rank <= rank:
        return state, error
    state, more = _rounded(grid.layout.original, state, rank, 0.0)
    return state, math.hypot(error, more)


def _rounded(tree: Tree, state: Canonical, rank: int | None, tol: float) -> tuple[Canonical, float]:
    frame = Frame(tree, 1, state)
    error = frame.rewrite(truncation(tree), rank=rank, cutoff=gauge.share_of_bond(tree, tol))
    frame.reach(tree.names[0], None)
    return frame.snapshot(), error
