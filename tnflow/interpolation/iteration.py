"""Cross interpolation of a function on a tree: repeat sweeps until the measured error is small.

Each sweep (`skeleton`) is guided by the result of the one before. Between two sweeps the error is
measured at new random points (`probes`), and the worst of those join the next sweep.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import direct_sum
from tnflow.arrays.scaling import LOG_2, ROUNDING, norm
from tnflow.interpolation.jumps import beside_jumps
from tnflow.interpolation.pivots import Grid
from tnflow.interpolation.probes import digits_of, draw_points, draw_probes
from tnflow.interpolation.skeleton import Effort, Leads, skeleton
from tnflow.tensors.canonical import gauge
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.entries import entries
from tnflow.tensors.measure.sampling import samples
from tnflow.tensors.tree import Tree

# Interpolation and the final rounding each get this share of the tolerance. The rest is a margin
# for the scatter of the measured error.
_SHARE = 0.5
# Interpolation has about so many times the error of the projection on the same basis.
_LEBESGUE = 10
# Finer directions of a bond are rounding errors.
_FINEST = 4 * ROUNDING
# The probes that join the next sweep: those with the largest share of the error, and those where
# the function is many times its approximation. These may lie on the skirts of a new peak.
_WORST, _UNEXPLAINED, _MANY_TIMES = 3, 3, 1e3
# The points to keep from where two sweeps disagree, although the probes saw no error, and of
# the witnesses that a sweep has got wrong.
_DISPUTED = 4
# A candidate pivot is missed if its value has this relative error.
_MISSED = 0.5
# Probes start from random nodes, and each node should get some.
_PROBES_PER_NODE, _MOST_PROBES = 4, 2048
# Sweeps in a row that may neither divide the error by the second number, nor multiply the size of
# the cores by the third.
_PATIENCE, _HEADWAY, _GROWTH = 5, 2, 1.25
# Without a limit on the rank, noise would be followed until memory ends. So beyond the first size
# of a core each sweep must gain a factor of `_WORTHWHILE`, and the second size is the end.
_LARGE_CORE, _LARGEST_CORE, _WORTHWHILE = 2**16, 2**22, 3


class Interpolant(NamedTuple):
    """A tensor, its measured relative error in the Frobenius norm, and if that is within `tol`."""

    data: TreeData
    error: float
    converged: bool


def interpolate(
    grid: Grid,
    kind: type,
    guide: Canonical,
    candidates: np.ndarray,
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
    candidates : ndarray
        Candidate pivots that must not be overlooked, such as peaks.
    """
    tree = grid.layout.tree
    if math.prod(tree.sizes) <= effort.probes or len(tree) == 1:
        return _finished(grid, kind, _whole_grid(grid), 0.0, tol, rank)
    count = max(effort.probes, min(_PROBES_PER_NODE * len(tree), _MOST_PROBES))
    bases = gauge.centres(tree, guide.cores)[1]
    leads = Leads(bases, candidates, draw_points(tree, bases, effort.probes, random))
    # Points that join every sweep. The first two give the ends of each interval of a number, which
    # show where a jump is; those beside the jumps tell two of them apart.
    kept = np.outer([0, 1] if digits_of(tree) else [], np.array(tree.sizes) - 1).astype(int)
    if effort.confirm:
        kept = np.vstack([kept, beside_jumps(grid, np.vstack([kept, candidates, leads.probes]))])
    accuracy = max(_FINEST, gauge.share_of_bond(tree, _SHARE * tol) / _LEBESGUE)
    # Rounding from wider bonds comes closer to the best tensor of that rank.
    room = None if rank is None else rank + rank // 2 + 2
    best, least, state, progress = guide, math.inf, None, _Progress()
    for root in itertools.cycle([len(tree) - 1, 0]):
        leads, previous = leads._replace(candidates=np.vstack([leads.candidates, kept])), state
        state, is_cramped = skeleton(grid, root, leads, accuracy, room, effort, random)
        measured, leads = _measure(grid, state, candidates, count, random)
        proven, refuting = _refuted(grid, state, _SHARE * tol)
        error = measured = max(measured, proven)
        kept = np.vstack([kept, refuting])
        if effort.confirm and measured <= tol:
            change, disputed = _compare(tree, previous, state, tol, random)
            error, kept = max(measured, _SHARE * change), np.vstack([kept, disputed])
        if error <= least:
            best, least = state, error
        if least <= _SHARE * tol or not progress.goes_on(state, measured, tol, rank is None):
            break
        if rank and best is state and _merged(grid, state, 0.0, rank)[1] > max(tol, 2 * least):
            break  # the rank is what limits the result
        if previous is not None and not is_cramped and measured > _SHARE * tol:
            accuracy = max(_FINEST, accuracy * max(0.1, 0.5 * _SHARE * tol / measured))
    return _finished(grid, kind, best, least, tol, rank)


class _Progress:
    """Tells whether further sweeps are worth their cost."""

    def __init__(self) -> None:
        self._error, self._size, self._idle = math.inf, 1, 0

    def goes_on(self, state: Canonical, error: float, tol: float, is_unlimited: bool) -> bool:
        """Take note of a sweep with this measured error."""
        sizes, error = [core.size for core in state.cores], max(error, ROUNDING)
        gain, growth = self._error / error, sum(sizes) / self._size
        self._idle = 0 if gain > _HEADWAY or growth > _GROWTH else self._idle + 1
        self._error, self._size = min(self._error, error), max(self._size, sum(sizes))
        affordable = _LARGEST_CORE if gain > _WORTHWHILE or error <= tol else _LARGE_CORE
        return self._idle < _PATIENCE and not (is_unlimited and max(sizes) > affordable)


def _compare(
    tree: Tree, old: Canonical | None, new: Canonical, tol: float, random: np.random.Generator
) -> tuple[float, np.ndarray]:
    """Return the relative distance of two interpolants, and if it is large, points where it is."""
    nowhere = np.zeros((0, len(tree)), int)
    if old is None:
        return 1.0, nowhere
    larger = max(old, new, key=Canonical.log_norm)
    if larger.log_norm() == -math.inf:
        return 0.0, nowhere
    first, second = (state.divided(larger).plain_cores() for state in (old, new))
    difference = gauge.orthogonalise(tree, [*map(direct_sum, first, [-second[0], *second[1:]])])
    change = math.exp(difference.log_norm())
    if change <= tol:
        return change, nowhere
    return change, np.unique(samples(tree, difference.cores, _DISPUTED, random), axis=0)


def _refuted(grid: Grid, state: Canonical, tol: float) -> tuple[float, np.ndarray]:
    """Return the relative error on the witnesses alone, and if it is large, the worst of them.

    Of a sharp peak a few entries can be missing, which random probes would hardly hit.
    """
    points = grid.witnesses
    if not len(points) or state.log_norm() == -math.inf:
        return 0.0, points[:0]
    found = entries(grid.layout.tree, state.cores, points, state.exponent - 1)
    errors = np.abs(grid.values(points) / 2 - found)
    error = (
        gauge.capped_exp(math.log(norm(errors)) + LOG_2 - state.log_norm()) if errors.any() else 0.0
    )
    return error, points[np.argsort(-errors)[: _DISPUTED * (error > tol)]]


def _measure(
    grid: Grid, state: Canonical, candidates: np.ndarray, count: int, random: np.random.Generator
) -> tuple[float, Leads]:
    """Return the relative error at new probes, and where the next sweep should look."""
    tree = grid.layout.tree
    bases = gauge.centres(tree, state.cores)[1]
    probes = draw_probes(tree, bases, count, random)
    points = np.vstack([probes.points, candidates])
    # Halves, so that the difference of two floats is one too.
    exact, found = grid.values(points) / 2, entries(tree, state.cores, points, state.exponent - 1)
    errors, heights = np.abs(exact - found), np.abs(exact)
    shares = probes.log_shares(errors[:count])
    log_error, log_norm = (
        np.logaddexp.reduce(logs) / 2 + LOG_2 for logs in (shares, probes.log_shares(exact[:count]))
    )
    # A poor interpolant can be far larger than the function.
    log_norm = min(log_norm, state.log_norm())
    error = gauge.capped_exp(log_error - log_norm) if log_error > -math.inf else 0.0
    unexplained = np.flatnonzero(heights[:count] / _MANY_TIMES > np.abs(found[:count]))
    worst = [
        *count + np.flatnonzero(errors[count:] > _MISSED * heights[count:]),
        *np.argsort(-shares)[:_WORST],
        *unexplained[np.argsort(-heights[unexplained])[:_UNEXPLAINED]],
    ]
    return error, Leads(bases, points[np.unique(worst)], probes.points)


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
    error = frame.round(rank, tol)
    frame.reach(tree.names[0], None)
    return frame.snapshot(), error
