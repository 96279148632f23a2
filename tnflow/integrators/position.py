"""Where a run stands, and what all methods do with its states."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from tnflow.arrays.cores import mapped
from tnflow.arrays.scaling import ROUNDING
from tnflow.arrays.truncation import Between
from tnflow.tensors.canonical.gauge import Canonical, reorthogonalised
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import UNLIMITED, Ranks

# For each node, the size up to which the bond to its parent keeps all but rounding noise.
LeastRanks = Sequence[int] | None

# Changes a state within a rank and a cutoff, and also gives the relative error of that.
Change = Callable[[Canonical, int | None, float], tuple[Canonical, float]]

# The relative error of a run whose caller has named none.
DEFAULT_TOL = 1e-3
# The relative size of artificial rounding errors: far enough above real ones to measure growth.
JITTER = 1e-10
# For each node, the least square of a distance that is found from an inner product.
_SAFE_SQUARE = 30 * ROUNDING


class Limits(NamedTuple):
    """The options under which a schedule runs."""

    local_tol: float
    rank: int | None = None
    cutoff: float = 0.0
    # For each node, a limit on the bond to its parent that is no larger than `rank`.
    by_bond: Sequence[int] | None = None
    # Whether a bond at that limit is expanded beyond it, and truncated again, in every step.
    exchange: bool = True
    least: LeastRanks = None

    @property
    def ranks(self) -> Ranks | None:
        """The limit on each bond, or on all."""
        return self.by_bond or self.rank

    @property
    def cuts(self) -> Any:
        """Those `ranks` for truncations, which also heed the `least` ones."""
        return _between(self.least, self.ranks)


@dataclasses.dataclass(frozen=True)
class Position:
    """All that is needed to go on from the end of a step.

    Attributes
    ----------
    log_factor : float
        The logarithm of what normalisation has divided out.
    error : float or None
        The estimate of the relative error, if the method has one.
    control : dict
        The numbers that a method carries from step to step.
    companion : Canonical or None
        A cruder solution, on which an adaptive method watches how errors grow.
    """

    t: float
    state: Canonical
    log_factor: float = 0.0
    error: float | None = None
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    control: dict[str, float] = dataclasses.field(default_factory=dict)
    companion: Canonical | None = None

    def mapped(self, function: Callable[[Canonical], Canonical]) -> "Position":
        """Return the position with `function` applied to its state and to the companion."""
        companion = self.companion and function(self.companion)
        return dataclasses.replace(self, state=function(self.state), companion=companion)

    def counted(self, **amounts: float) -> "Position":
        """Return the position with `amounts` added to its statistics."""
        added = {name: self.stats.get(name, 0) + amount for name, amount in amounts.items()}
        return dataclasses.replace(self, stats=self.stats | added)


class Stepper(Protocol):
    """A method bound to one run."""

    def start(self) -> Position:
        """Return the position at the first time."""

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Take one step from `position`, on the way from the time `previous` to `target`."""

    def review(self, position: Position) -> Position | None:
        """Judge the run up to an output time; return a position from which to do it again."""

    def kicked(self, position: Position, kick: Change) -> Position:
        """Return the position from which to go on after a sudden change of the state."""

    def shown(
        self, position: Position, interval: Sequence[float], at_once: bool
    ) -> Position | None:
        """Return the position to show the user, if the state of this one is not the solution.

        That can be so only inside an `interval` of `step`. If `at_once`, nothing may be computed.
        """
        return None


def step_count(interval: float, dt: float) -> int:
    """Return the least number of steps of at most `dt`, not counting a rounding error as one."""
    return max(1, math.ceil(abs(interval) / dt * (1 - 1e-9)))


def end_of_step(t: float, target: float, dt: float) -> float:
    """Return the end of the first of equal steps of at most `dt` from `t` to `target`."""
    count = step_count(target - t, dt)
    return target if count == 1 else t + (target - t) / count


def truncated(
    like: TreeData,
    state: Canonical,
    rank: Ranks | None,
    tol: float,
    least: LeastRanks = None,
) -> tuple[Canonical, float]:
    """Return `state` cut to `rank`, or else to the relative error `tol`; and that error.

    Below its `least` size, which must be within `rank`, a bond loses only rounding noise.
    """
    frame = like.frame(state)
    error = frame.round(_between(least, rank), tol)
    return frame.snapshot(), error


def _between(least: LeastRanks, rank: Ranks | None) -> Any:
    if least is None:
        return rank
    limits = rank if isinstance(rank, Sequence) else [rank or UNLIMITED] * len(least)
    return [*map(Between, least, limits)]


def thin_bonds(state: Canonical, least: LeastRanks) -> list[int]:
    """Return the nodes whose bonds to their parents are below their `least` sizes."""
    cores = state.cores
    return [k for k in range(1, len(cores)) if cores[k].shape[1] < least[k]] if least else []


def jittered(like: TreeData, state: Canonical) -> Canonical:
    """Return `state` with magnified rounding errors. As with real ones, zeros stay zero."""
    random = np.random.default_rng(0)
    cores = [
        mapped(lambda x: x * (1 + JITTER * random.standard_normal(x.shape)), core)
        for core in state.cores
    ]
    return reorthogonalised(like.tree, Canonical(cores, state.exponent))


def distance(like: TreeData, first: Canonical, second: Canonical) -> float:
    """Return the distance of two states, relative to the larger norm; if infinite, a local one."""
    if not isinstance(like, TreeData):
        return like.distance(first, second)
    larger = max(first, second, key=Canonical.log_norm)
    if larger.log_norm() == -math.inf:
        return 0.0
    # Divided first, since the rounding of two large logarithms would pass for a distance.
    scaled = [state.divided(larger) for state in (first, second)]
    a, b = map(like.from_canonical, scaled)
    squares = sum(math.exp(2 * state.log_norm()) for state in scaled)
    square = squares - 2 * a.inner(b).real
    # An inner product is much cheaper than the norm of a difference, but loses half of the digits.
    return math.sqrt(square) if square > _SAFE_SQUARE * len(like.tree) else (a - b).norm()
