"""Which start leads to the lowest level."""

import math

from tnflow.solvers.alternating import Iterate, Stop, alternate, rounding_error
from tnflow.solvers.eigenproblem import Eigenproblem
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData

# Energies are equal if they differ by this fraction of the residual that is asked for.
_TIE = 1e-3
# A rival can still hope for so many times the energy that its last sweep has gained. What this
# and the next rule save is counted by `benchmarks/levels.py --rules`.
_HOPE = 4
# With a larger overlap than this, a rival is on its way to the state that has been found.
_SAME_STATE = 0.95
# A rival that is still behind at this rank is too dear to follow.
_RIVAL_RANK = 32


def lowest(
    problem: Eigenproblem, start: Canonical, rival: Canonical, rank: int | None
) -> tuple[Iterate, Stop]:
    """Iterate from `start`, and then from `rival` for as long as that may get lower.

    Between equal energies `start` wins, unless its sweeps have failed.
    """
    found, stop = _polished(problem, *alternate(problem, start, rank), rank)
    tie, has_failed = _tie(problem.like, found), stop in (Stop.STALLED, Stop.SWEEPS)
    mark = found.energy + (tie if has_failed else -tie)
    return overtaking(problem, rival, found, mark, rank) or (found, stop)


def overtaking(
    problem: Eigenproblem, rival: Canonical, leader: Iterate, mark: float, rank: int | None
) -> tuple[Iterate, Stop] | None:
    """Iterate from `rival`, but give up unless it is to get below the energy `mark`."""
    race = _Race(problem.like, leader, mark)
    if rival.max_rank > _RIVAL_RANK and problem.energy(rival) >= mark:
        # A sweep doubles the rank.
        rival = problem.h.rounded(rival, _RIVAL_RANK // 2, 0.0)
    other, why = alternate(problem, rival, rank, is_futile=race.is_lost)
    return _polished(problem, other, why, rank) if other.energy < mark else None


def _tie(like: TreeData, found: Iterate) -> float:
    """Return the least difference from the energy of `found` that counts."""
    return max(_TIE * found.goal, rounding_error(like.tree, found.noise))


def _polished(
    problem: Eigenproblem, found: Iterate, stop: Stop, rank: int | None
) -> tuple[Iterate, Stop]:
    """Sweep on if the goal that `found` has met turns out to be lax."""
    if not found.converged:
        return found, stop
    problem, goal = problem.tightened(found)
    if found.residual <= goal:
        return found._replace(goal=goal), stop
    better, why = alternate(problem, found.state, rank)
    return (better, why) if better.residual <= found.goal else (found, stop)


class _Race:
    """Follows the iterates of a rival, which has to get below the energy `mark`."""

    def __init__(self, like: TreeData, leader: Iterate, mark: float) -> None:
        self._mark, self._tie, self._like, self._before = mark, _tie(like, leader), like, math.inf
        self._leader = like.with_cores(leader.state.cores)

    def is_lost(self, latest: Iterate) -> bool:
        hope, self._before = _HOPE * (self._before - latest.energy), latest.energy
        if latest.energy < self._mark:
            return False
        if latest.energy - hope > self._mark or hope < self._tie:
            return True
        if latest.state.max_rank >= _RIVAL_RANK and hope < math.inf:
            return True
        return abs(self._leader.inner(self._like.with_cores(latest.state.cores))) > _SAME_STATE
