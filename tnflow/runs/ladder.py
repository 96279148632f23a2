"""The settings of the runs in a series: a method and a step for each rung, ranks for each level."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.equations.flows import Flow
from tnflow.integrators.bug import BUG
from tnflow.integrators.converged import Converged, fastest
from tnflow.integrators.method import FixedStep
from tnflow.integrators.splitting import Splitting
from tnflow.integrators.step import propagators_of
from tnflow.integrators.tebd import TEBD
from tnflow.network.rewrites import Augment, Expand, Fill, Gates, Merge, Repeat
from tnflow.runs import levels
from tnflow.runs.grids import Grid
from tnflow.runs.planning import require_room
from tnflow.runs.refinement import Key, Options, Table, largest
from tnflow.runtime import threads

# The shares of a level's accuracy for each truncation and each local solver, times the steps.
_CUTOFF, _LOCAL_TOL = 0.1, 0.3
# With fewer output times than this, one change by the step may be small by chance at all of them.
_MANY_TIMES = 5
# A step of order 4 costs five or six of order 2, so it pays if those would have an error of so many
# times the tolerance.
_HIGHER_ORDER = 8
# A gate with a larger exponent hardly depends on the step, so that wrong runs would agree.
_LONGEST_GATE = 3
# An equation that needs more steps than this only to be stable, or for that bound, is stiff.
_STIFF_STEPS = 32
# Failures of one method after which the fault is taken not to lie with the step. One that comes
# after some good steps is dearer and likelier to return, and counts as that many.
_MOST_FAILURES, _LATE = 8, 3
# Halving has come to an end if so many halvings have gained nothing: at rounding errors of about
# this size, or after that many halvings in all.
_FUTILE, _NOISE, _MOST_HALVINGS = 3, 1e-9, 12


class Setting(NamedTuple):
    """The arguments of a run, with the times beside its outputs at which steps end."""

    method: FixedStep
    dt: float
    stops: list[float]


class Ladder:
    """All levels and rungs so far, for `tol` and values of about the size `scale`, in their units.

    Attributes
    ----------
    obstacle : str or None
        Why there is no higher level.
    """

    def __init__(
        self,
        options: Converged,
        flow: Flow,
        times: Sequence[float],
        dt: float,
        tol: float,
        scale: float,
    ) -> None:
        self._options, self._flow, self._tol, self._scale = options, flow, tol, max(1.0, scale)
        self._method, self.table = options.method or fastest(flow), Table()
        self.levels = [levels.first_level(flow.like, self._relative, options.rank)]
        strength = 0.0
        if isinstance(self._method, TEBD) and len(times) > 1:
            strength = propagators_of(flow).strength(times[0], times[-1])
        longest = _LONGEST_GATE / strength if strength else math.inf
        if options.method or np.abs(np.diff(times)).max(initial=0) <= _STIFF_STEPS * longest:
            dt = min(dt, longest)
        else:  # fast terms, which `Splitting` solves exactly
            self._method, strength = Splitting(cutoff=0), 0.0
        self._grid = Grid(flow, times, dt, self.levels[0].accuracy)
        # For each rung, whether it is BUG in the place of the method, and the parts of a step.
        self._rungs: list[tuple[bool, int]] = []
        self._failures = 0
        self.obstacle: str | None = None
        self._coarser = 2 if len(times) < _MANY_TIMES else 0
        order = getattr(self._method, "order", 1)
        # The error of TEBD of order 2 is about a tenth of the square of this. The guess saves runs.
        reach = self._grid.divided(1)[0] * strength if strength else 0.0
        if not options.method and reach > math.sqrt(10 * _HIGHER_ORDER * self._relative):
            order = 4
        self.first_key = 0, self._begin_rungs(False, order, 1)
        self._require_growing_bonds()

    def setting(self, key: Key) -> Setting:
        """Return the arguments of a run."""
        is_stiff, parts = self._rungs[key.rung]
        level, tree = self.levels[key.level], self._flow.tree
        dt, stops, steps = self._grid.divided(parts)
        method: Any = BUG() if is_stiff else copy.copy(self._method)
        method.order, method.rank = self.table.rungs[key.rung][0], max(level.limits)
        method.cutoff = _CUTOFF * level.cutoffs / steps
        if not isinstance(method, TEBD):
            # Halving changes the local errors too, so their sum must fall with it.
            local_tol = _LOCAL_TOL * level.accuracy / (steps * parts)
            method.local_tol = max(local_tol, levels.FINEST / 10)
        edges = zip(tree.parents[1:], tree.names[1:], level.limits[1:])
        method.bond_ranks = {(tree.names[parent], name): limit for parent, name, limit in edges}
        if isinstance(method, Splitting):
            method.exchange = level.exchange
        return Setting(method, dt, stops)

    def enter(self, key: Key, values: np.ndarray) -> None:
        """Take in a finished run."""
        level = self.levels[key.level]
        level.conclude(self._flow.like)
        self.table.values[(*key,)] = values
        self.table.tails[key.level] = max(*level.tails, _CUTOFF**2 * level.cutoffs)

    def rescale(self, key: Key, units: np.ndarray, response: float) -> None:
        """Set those attributes of the table, and the size of the values by the best run `key`."""
        self.table.units, self.table.response = units, response
        self._scale = max(response, largest(np.nan_to_num(self.table.size(key), posinf=0.0)))

    def options_at(self, key: Key) -> Options:
        """Tell what can be refined in a run."""
        level, rank = self.levels[key.level], self._options.rank
        if key not in self.table.values:
            return Options(True, True, True)
        if any(level.limits[node] == rank for node in level.tight):
            self.obstacle = f"rank = {rank} is too low"
        can_widen = not self.obstacle and (bool(level.tight) or level.cutoffs > levels.FINEST)
        return Options(not self._is_futile(key), can_widen, bool(level.tight))

    def finer(self, key: Key) -> int:
        """Return the rung that follows that of `key`: half the step, or else a higher order."""
        (is_stiff, parts), order = self._rungs[key.rung], self.table.rungs[key.rung][0]
        may_raise = order == 2 and not (self._options.method or is_stiff or self._failures)
        is_far = largest(self.table.step_error(key)) > _HIGHER_ORDER * self._tol
        if may_raise and not isinstance(self._method, BUG) and is_far and self.table.has_order(key):
            return self._begin_rungs(False, 4, max(1, parts // 4))
        return self._halved(key.rung)

    def widen(self, key: Key) -> bool:
        """Add the level above `key`, and tell whether there is memory for it."""
        like, rank = self._flow.like, self._options.rank
        self.levels.append(levels.next_level(like, self.levels[key.level], self._relative, rank))
        self.levels[-1].exchange = self._needs_exchange(key.level + 1)
        try:
            with threads.managed():
                method = self.setting(Key(key.level + 1, key.rung)).method
                require_room(self._flow, method, at_limit=True)
        except ValueError:
            self.obstacle = f"the memory is too small for rank {max(self.levels.pop().limits)}"
        return not self.obstacle

    def after_failure(self, rung: int, steps: int) -> int | None:
        """Return the rung to try, if any, now that a run on `rung` has failed after `steps`."""
        (is_stiff, parts), order = self._rungs[rung], self.table.rungs[rung][0]
        is_free = not (self._options.method or is_stiff or isinstance(self._method, BUG))
        self._failures += _LATE if steps >= _LATE else 1
        is_hopeless = self._failures > _MOST_FAILURES
        is_stiff_now = is_hopeless or self._grid.divided(parts)[2] >= _STIFF_STEPS
        if is_free and is_stiff_now and not self._flow.preserves_distances():
            self._failures = 0
            return self._begin_rungs(True, 2, 1)
        if is_hopeless:
            return None
        return self._begin_rungs(is_stiff, order, 2 * parts)

    def memory(self) -> dict[str, Any]:
        """Return all that has changed since the start, for a checkpoint."""
        return {
            "table": vars(self.table),
            "levels": [*map(vars, self.levels)],
            "rungs": self._rungs,
            "scale": self._scale,
            "failures": self._failures,
            "obstacle": self.obstacle,
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Undo `memory`."""
        self.table = Table(**memory["table"])
        self.levels = [levels.Level(**fields) for fields in memory["levels"]]
        self._rungs, self._scale = memory["rungs"], memory["scale"]
        self._failures, self.obstacle = memory["failures"], memory["obstacle"]

    @property
    def _relative(self) -> float:
        return self._tol / self._scale

    def _needs_exchange(self, level: int) -> bool:
        """Tell whether a level is to exchange directions: every other one, until that fits in.

        Bonds that keep their directions and bonds that exchange them make different errors. Either
        can fall so slowly that runs of one kind agree on a wrong value, as in many warm baths.
        """
        if level < 3 or not self.levels[level - 2].exchange:
            return level == 1
        near, far = (self.table.rank_change(level - 1, back) for back in (1, 2))
        return near is None or far is None or largest(near) > largest(far)

    def _begin_rungs(self, is_stiff: bool, order: int, parts: int) -> int:
        """Add rungs that owe nothing to the earlier ones, and return the first to be judged."""
        first = len(self._rungs)
        self._rungs.append((is_stiff, parts))
        self.table.rungs.append((order, 0))
        self._halved(self._halved(first))
        return first + self._coarser

    def _halved(self, rung: int) -> int:
        if rung + 1 == len(self._rungs):
            (is_stiff, parts), (order, below) = self._rungs[rung], self.table.rungs[rung]
            self._rungs.append((is_stiff, 2 * parts))
            self.table.rungs.append((order, below + 1))
        return rung + 1

    def _is_futile(self, key: Key) -> bool:
        halvings = self.table.rungs[key.rung][1]
        if halvings <= _FUTILE:
            return False
        keys = key, Key(key.level, key.rung - _FUTILE)
        now, before = (largest(np.array(self.table.step_changes(at)[:1])) for at in keys)
        is_late = now < _NOISE * self._scale or halvings >= _MOST_HALVINGS
        return is_late and now >= before / 2

    def _require_growing_bonds(self) -> None:
        schedule = self.setting(Key(0, 0)).method.schedule(self._flow.like.tensor())
        growing = Expand | Augment | Repeat | Gates | Merge | Fill
        if len(self._flow.tree) > 1 and not any(isinstance(r, growing) for r in schedule):
            raise ValueError(
                f"the schedule of {type(self._method).__name__} never widens a bond, so Converged "
                "cannot refine its ranks; begin it with Expand rewrites, or subclass TwoSite"
            )
