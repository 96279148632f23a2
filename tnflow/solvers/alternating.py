"""The iteration behind `ground_state` and `solve`: expand, improve node by node, truncate."""

import enum
import math
from typing import NamedTuple, Protocol

from tnflow.formats.gauge import Scaled
from tnflow.formats.tree import Tree
from tnflow.sweep import interpreter
from tnflow.sweep.expansion import expand_all
from tnflow.sweep.frame import Frame
from tnflow.sweep.given import Given
from tnflow.sweep.rewrites import Evolve, Rewrite, Truncate

MAX_SWEEPS = 200

_ROUNDING = 1e-15
# A sweep aims at this fraction of the residual, so that ranks grow no sooner than they are needed.
_AIM = 0.02
# The part of the residual that the expansion may leave outside the bases.
_MISSED = 0.2
# The iteration has stalled if so many sweeps do not cut the residual of as many before by so much.
_WINDOW, _FALL = 3, 0.9
# Truncation is made stricter while the residual falls slowly, down to this factor.
_LEAST_MARGIN = 1e-3


class Iterate(NamedTuple):
    """A state and how good it is.

    Attributes
    ----------
    residual, goal : float
        The norm of the true residual, and the norm at which the problem is solved.
    sensitivity : float
        About the residual that a relative error of 1 in the state would cause.
    energy : float
        The Rayleigh quotient, for an eigenvalue problem.
    """

    state: Scaled
    residual: float
    goal: float
    sensitivity: float
    energy: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether the residual is within the goal."""
        return self.residual <= self.goal


class Problem(Protocol):
    """What the iteration needs to know of an equation."""

    tree: Tree

    def assess(self, state: Scaled) -> Iterate:
        """Measure `state`, whose scale must be kept in its centre."""

    def improve(self, frame: Frame, accuracy: float) -> None:
        """Solve the problem, projected onto the centre of `frame`, to the residual `accuracy`."""

    def defect(self, state: Scaled) -> Given:
        """Return the residual, up to a part in the tangent space."""


class Stop(enum.Enum):
    """Why an iteration has ended."""

    CONVERGED = "it has converged"
    RANK = "rank = {rank} is too low"
    ROUNDING = "rounding errors stand in the way"
    STALLED = "the sweeps have stalled"
    SWEEPS = "the sweeps gain too slowly"

    def explain(self, rank: int | None) -> str:
        """Return the reason as part of a sentence."""
        return self.value.format(rank=rank)


def alternate(
    problem: Problem, start: Scaled, rank: int | None, max_sweeps: int = MAX_SWEEPS
) -> tuple[Iterate, Stop]:
    """Sweep until the true residual meets its goal or no longer falls; return the last iterate."""
    history, margin = [problem.assess(start)], 1.0
    latest, aim = history[0], math.inf
    for _ in range(max_sweeps):
        if latest.converged:
            break
        aim = max(min(aim / 2, _AIM * latest.residual), latest.goal / 2)
        state, at_limit = _sweep(problem, latest, rank, margin * aim)
        previous, latest = latest, problem.assess(state)
        history = [*history[1 - 2 * _WINDOW :], latest]
        if latest.converged:
            break
        noise = _ROUNDING * math.sqrt(len(problem.tree)) * latest.sensitivity
        if latest.residual > previous.residual / 2:
            if latest.residual <= 3 * noise:
                return latest, Stop.ROUNDING
            margin = max(margin / 2, _LEAST_MARGIN)
        if _has_stalled(history):
            return latest, Stop.RANK if at_limit else Stop.STALLED
    return latest, Stop.CONVERGED if latest.converged else Stop.SWEEPS


def _sweep(problem: Problem, start: Iterate, rank: int | None, aim: float) -> tuple[Scaled, bool]:
    """Return a state whose residual is about `aim` at best, and whether it has reached `rank`."""
    tree, state = problem.tree, start.state
    share = 1 / math.sqrt(len(tree))

    def update(frame: Frame, *clock: float) -> None:
        problem.improve(frame, share * aim)

    # The expansion measures by the norm of the state, or by the defect if the state is zero.
    length = math.exp(state.log_norm()) or start.residual
    missed = share * max(_MISSED * start.residual, _ROUNDING * start.sensitivity) / length
    frame = Frame(tree, expand_all(tree, state, problem.defect(state), missed)[0])
    cutoff = max(share * aim / start.sensitivity, _ROUNDING / 4)
    interpreter.run(_outwards(tree) + _inwards(tree), frame, update, rank=rank, cutoff=cutoff)
    at_limit = frame.snapshot().max_rank == rank
    if at_limit:  # the truncation may have cut deep, and left the nodes far from their optimum
        interpreter.run(_outwards(tree), frame, update)
    return frame.snapshot(), at_limit


def _outwards(tree: Tree) -> list[Rewrite]:
    """Return the pass that improves each node."""
    return [Evolve(name, +1) for name in tree.names]


def _inwards(tree: Tree) -> list[Rewrite]:
    """Return the way back, which truncates each bond and improves the node that it leads to."""
    sweep: list[Rewrite] = []
    for node in range(len(tree) - 1, 0, -1):
        parent = tree.names[tree.parents[node]]
        sweep += [Truncate(tree.names[node], parent), Evolve(parent, +1)]
    return sweep


def _has_stalled(history: list[Iterate]) -> bool:
    if len(history) < 2 * _WINDOW:
        return False
    earlier, later = history[:_WINDOW], history[_WINDOW:]
    if min(it.residual for it in later) < _FALL * min(it.residual for it in earlier):
        return False
    # On the way out of a metastable state the residual rises, but the energy falls.
    gain = min(it.energy for it in earlier) - min(it.energy for it in later)
    _, residual, _, sensitivity, _ = history[-1]
    return gain <= max(residual * (residual / sensitivity), 10 * _ROUNDING * sensitivity)
