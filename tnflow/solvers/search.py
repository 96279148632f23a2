"""Which start leads to the lowest level."""

import math

from tnflow.solvers.alternating import Iterate, Stop, alternate, rounding_error
from tnflow.solvers.eigenproblem import Eigenproblem, Hamiltonian
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.gauge import Canonical
from tnflow.tensors.state import TreeState, random_state

_SURVEY_RANK, _SURVEY_SWEEPS, _SURVEY_TOL = 8, 4, 1e-7
# Energies are equal if they differ by this fraction of the residual that is asked for.
_TIE = 1e-3
# A rival can still hope for so many times the energy that its last sweep has gained. Giving it up
# beyond that saves a third of the sweeps for the levels of a disordered chain.
_HOPE = 4
# With a larger overlap than this, a rival is on its way to the state that has been found. Giving it
# up saves a third of the sweeps of a spin chain.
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
    tie = max(_TIE * found.goal, rounding_error(problem.like.tree, found.noise))
    has_failed = stop in (Stop.STALLED, Stop.SWEEPS)
    race = _Race(problem.like, found, found.energy + (tie if has_failed else -tie), tie)
    if rival.max_rank > _RIVAL_RANK and problem.energy(rival) >= race.mark:
        # A sweep doubles the rank.
        rival = data_of(problem.like.with_cores(rival.cores)).rounded(_RIVAL_RANK // 2, 0.0)
    other, why = alternate(problem, rival, rank, is_futile=race.is_lost)
    return _polished(problem, other, why, rank) if other.energy < race.mark else (found, stop)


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

    def __init__(self, like: TreeData, leader: Iterate, mark: float, tie: float) -> None:
        self.mark, self._tie, self._like, self._before = mark, tie, like, math.inf
        self._leader = like.with_cores(leader.state.cores)

    def is_lost(self, latest: Iterate) -> bool:
        hope, self._before = _HOPE * (self._before - latest.energy), latest.energy
        if latest.energy < self.mark:
            return False
        if latest.energy - hope > self.mark or hope < self._tie:
            return True
        if latest.state.max_rank >= _RIVAL_RANK and hope < math.inf:
            return True
        return abs(self._leader.inner(self._like.with_cores(latest.state.cores))) > _SAME_STATE


def survey(h: TreeData) -> Iterate:
    """Return an approximate ground state of the Hermitian `h`, from a random start."""
    like = data_of(random_state(TreeState, h.tree, 2, 0, float))
    problem = Eigenproblem(Hamiltonian(h, like), _SURVEY_TOL)
    return alternate(problem, like.canonical, _SURVEY_RANK, _SURVEY_SWEEPS)[0]
