"""The iteration behind the eigensolvers and `solve`.

A sweep is a subspace expansion, which raises the ranks (bond dimensions), local solves on each
node, and a truncation. A problem may bring a quicker sweep of its own.
"""

import enum
import itertools
import math
from collections.abc import Callable
from statistics import geometric_mean
from typing import NamedTuple, Protocol

from tnflow.errors import ConvergenceError, warn
from tnflow.network.rewrites import Evolve, Rewrite
from tnflow.sweep import interpreter, schedules
from tnflow.sweep.expansion import Expansion, Increment, widest
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.canonical.frame import Frame, truncation
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Tree

_MAX_SWEEPS = 200
# The part of the residual that the expansion may leave outside the bases, and the local solves
# inside them.
_MISSED = 0.02
# The iteration has stalled unless so many sweeps cut the residual, on average, by this factor.
_WINDOW, _FALL = 3, 0.9
# At the limit of the rank, one sweep that changes the residual by less than this shows it as well,
# if the energy gains only a few times the least error that this residual implies. What that saves
# is counted by `benchmarks/levels.py --rules`.
_AT_REST, _FEW = 0.1, 4
# Below this rank a state without charges is always expanded. The random samples mix the sectors of
# a symmetry that was not declared, so that the state can leave a wrong one.
_MIXING_RANK = 4


class Iterate(NamedTuple):
    """A state and how good it is.

    Attributes
    ----------
    residual, goal : float
        The norm of the true residual, and the norm at which the problem is solved.
    sensitivity : float
        About the residual that a relative error of 1 in the state would cause.
    noise : float
        The rounding error of one product. Unlike `sensitivity`, it grows with a constant term.
    energy : float
        The Rayleigh quotient, for an eigenvalue problem.
    loss : float
        The rise of the energy by the last truncation. The eigenvalue is at least that much lower.
    """

    state: Canonical
    residual: float
    goal: float
    sensitivity: float
    noise: float
    energy: float = 0.0
    loss: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether the residual is within the goal."""
        return self.residual <= self.goal


class Swept(NamedTuple):
    """The outcome of a sweep.

    Attributes
    ----------
    estimate : float or None
        About the residual, if the goal is plainly out of reach.
    loss : float
        As in `Iterate`.
    discarded, stiffness : float
        The relative error of the truncations, and the residual that a unit of such an error has
        been seen to cause at most. They are for the next sweep.
    is_limited : bool
        Whether the sweep has found that only a higher rank would gain much more.
    """

    state: Canonical
    estimate: float | None
    loss: float
    discarded: float = 0.0
    stiffness: float = math.inf
    is_limited: bool = False


Sweep = Callable[[Iterate, int | None, Swept | None], Swept]


def rounding_error(tree: Tree, noise: float) -> float:
    """Return what rounding may add to a residual or an energy, if each node adds `noise`."""
    return 3 * noise * math.sqrt(len(tree))


class Sweepable(Protocol):
    """What the iteration needs to know of an equation.

    Attributes
    ----------
    has_cheap_nodes : bool
        Whether local solves cost so much less than new ranks that a further half sweep pays.
    own_sweep : callable or None
        What replaces the sweep by expansion. It takes the start, the rank and the last outcome.
    """

    like: TreeData
    has_cheap_nodes: bool
    own_sweep: Sweep | None

    def assess(self, state: Canonical, estimate: float | None = None) -> Iterate:
        """Measure `state`, whose scale must be kept in its centre.

        An `estimate` of the residual may be taken in place of the true one.
        """

    def energy_at(self, frame: Frame) -> float:
        """Return the energy of `frame`, or 0 if the problem has none."""

    def improve(self, frame: Frame, accuracy: float) -> None:
        """Solve the problem, projected onto the centre of `frame`, to the residual `accuracy`."""

    def defect(self, state: Canonical) -> RightHandSide:
        """Return the residual, up to a part in the tangent space."""


class Stop(enum.Enum):
    """Why an iteration has ended."""

    CONVERGED = "it has converged"
    RANK = "rank = {rank} is too low"
    ROUNDING = "rounding errors stand in the way"
    STALLED = "the sweeps have stalled"
    SWEEPS = "the sweeps gain too slowly"
    GIVEN_UP = "it was given up"

    def explain(self, rank: int | None) -> str:
        """Return the reason as part of a sentence."""
        return self.value.format(rank=rank)


def report(shortfall: str, is_bearable: bool) -> None:
    """Warn of a `shortfall` from the user's rank or from rounding errors, and refuse any other."""
    if not is_bearable:
        raise ConvergenceError(f"{shortfall}. If that residual will do, raise tol to admit it")
    warn(shortfall)


def alternate(
    problem: Sweepable,
    start: Canonical,
    rank: int | None,
    max_sweeps: int = _MAX_SWEEPS,
    is_futile: Callable[[Iterate], bool] = lambda latest: False,
) -> tuple[Iterate, Stop]:
    """Sweep until the true residual meets its goal or no longer falls; return the last iterate.

    `is_futile` is asked before each sweep, and can end the iteration.
    """
    latest, is_measured = problem.assess(start), True
    history, swept = [_Record.of(latest)], None
    while True:
        stop = _reason_to_stop(problem, latest, history, rank, max_sweeps)
        if stop is None and swept and swept.is_limited:
            stop = Stop.RANK
        if stop is None and is_futile(latest):
            return latest, Stop.GIVEN_UP
        if stop and is_measured:
            return latest, stop
        if stop:
            latest, is_measured = problem.assess(latest.state)._replace(loss=latest.loss), True
            history[-1] = _Record.of(latest)
            continue
        swept = _sweep(problem, latest, rank, swept)
        latest = problem.assess(swept.state, swept.estimate)._replace(loss=swept.loss)
        is_measured = latest.residual != swept.estimate
        history.append(_Record.of(latest))


def _reason_to_stop(
    problem: Sweepable, latest: Iterate, history: list["_Record"], rank: int | None, max_sweeps: int
) -> Stop | None:
    if latest.converged:
        return Stop.CONVERGED
    if len(history) > max_sweeps:
        return Stop.SWEEPS
    if _has_stalled(history, rank) or _is_limited_by(rank, latest, history):
        return Stop.RANK if latest.state.max_rank == rank else Stop.STALLED
    is_slow = len(history) > 1 and latest.residual > history[-2].residual / 2
    if is_slow and latest.residual <= rounding_error(problem.like.tree, latest.noise):
        return Stop.ROUNDING
    return None


class _Record(NamedTuple):
    """What is remembered of an iterate."""

    rank: int
    residual: float
    energy: float
    negligible_gain: float

    @classmethod
    def of(cls, iterate: Iterate) -> "_Record":
        state, residual, _, sensitivity, noise, energy, _ = iterate
        relative = residual / sensitivity if residual else 0.0
        return cls(state.max_rank, residual, energy, max(relative**2 * sensitivity, 10 * noise))


def _sweep(problem: Sweepable, start: Iterate, rank: int | None, last: Swept | None) -> Swept:
    has_charges = problem.like.charges is not None
    if problem.own_sweep and (has_charges or start.state.max_rank >= _MIXING_RANK):
        return problem.own_sweep(start, rank, last)
    tree, state = problem.like.tree, start.state
    share = 1 / math.sqrt(len(tree))
    accuracy = share * max(_MISSED * start.residual, start.noise)
    # The expansion measures by the norm of the state, or by the defect if the state is zero.
    length = math.exp(state.log_norm()) or start.residual
    frame = problem.like.frame(state)
    # One round of samples bounds the growth of a sweep; what it misses, the next one finds.
    limit = rank and widest(rank)
    expand = Expansion(frame, Increment(problem.defect(state)), accuracy / length, limit)
    interpreter.run(schedules.expansion(tree), frame, expand)
    found, missed = (length * math.hypot(*on.values()) for on in (expand.found, expand.missed))

    improve = _improving(problem, accuracy)
    way_back = _outwards(tree)[-2::-1] if problem.has_cheap_nodes else []
    interpreter.run([*_outwards(tree), *way_back], frame, improve)
    wide = problem.energy_at(frame)
    # The truncations may use up half of the goal.
    cutoff = max(share * start.goal / 2, start.noise / 4) / start.sensitivity
    interpreter.run(_truncating(frame), frame, improve, rank=rank, cutoff=cutoff)
    if frame.snapshot().max_rank == rank:  # deep cuts leave the nodes far from their best
        ahead = (tree.names[b] for _, b, out in tree.tour(frame.region.nodes[0]) if out)
        interpreter.run([Evolve(name, +1) for name in ahead], frame, improve)
    after = frame.snapshot()
    is_growing = after.max_rank > state.max_rank and missed > start.goal
    estimate = math.sqrt(found * missed) if is_growing else None
    return Swept(after, estimate, problem.energy_at(frame) - wide)


def relax(problem: Sweepable, frame: Frame, accuracy: float) -> None:
    """Improve each node of `frame` once, in the bases that it has."""
    interpreter.run(_outwards(frame.tree), frame, _improving(problem, accuracy))


def _improving(problem: Sweepable, accuracy: float) -> interpreter.Update:
    return interpreter.Update(lambda frame, *clock: problem.improve(frame, accuracy))


def _outwards(tree: Tree) -> list[Rewrite]:
    """Return the half sweep that improves each node."""
    return [Evolve(name, +1) for name in tree.names]


def _truncating(frame: Frame) -> list[Rewrite]:
    """Return the half sweep that truncates each bond and improves the node that it leads to.

    Truncations alone need more sweeps, as `benchmarks/levels.py --rules` shows.
    """
    cuts = truncation(frame.tree, frame.region.nodes[0])
    return [rewrite for cut in cuts for rewrite in (cut, Evolve(cut.towards, +1))]


def _is_limited_by(rank: int | None, latest: Iterate, history: list[_Record]) -> bool:
    """Tell whether the next sweep is to gain only a small part of what the rank costs."""
    if latest.state.max_rank != rank or len(history) < 3 or latest.residual < _FEW * latest.goal:
        return False
    before, now = (old.energy - new.energy for old, new in itertools.pairwise(history[-3:]))
    return abs(now) < before and _FEW * now * (now / before) < latest.loss


def _has_stalled(history: list[_Record], rank: int | None) -> bool:
    if len(history) > 1 and history[-2].rank == history[-1].rank == rank:
        before, now = history[-2:]
        is_at_rest = abs(now.residual - before.residual) < _AT_REST * now.residual
        if is_at_rest and abs(now.energy - before.energy) <= _FEW * now.negligible_gain:
            return True
    if len(history) < 2 * _WINDOW:
        return False
    earlier, later = history[-2 * _WINDOW : -_WINDOW], history[-_WINDOW:]
    if geometric_mean(new.residual / old.residual for old, new in zip(earlier, later)) < _FALL:
        return False
    # On the way out of a metastable state the residual rises, but the energy falls.
    gain = min(it.energy for it in earlier) - min(it.energy for it in later)
    return gain <= history[-1].negligible_gain
