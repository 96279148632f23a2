"""From the key of a run to its request: its method, steps and ranks, and the form of its state."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tnflow.accuracy import ranks
from tnflow.accuracy.charges import with_found_charges
from tnflow.accuracy.compression import compressed
from tnflow.accuracy.earlier import End
from tnflow.accuracy.method import Converged, first_method, with_cutoff
from tnflow.accuracy.rule import Key
from tnflow.accuracy.steps import Drives, Grid, Steps
from tnflow.equations.flows import equal_parts
from tnflow.equations.kinds import Equation, InitialValueProblem, with_constant_operator
from tnflow.integrators.bug import BUG
from tnflow.integrators.position import step_count
from tnflow.integrators.splitting import Splitting
from tnflow.integrators.step import propagators_of
from tnflow.integrators.tebd import TEBD
from tnflow.network.rewrites import Augment, Expand, Fill, Gates, Merge, Repeat
from tnflow.runs.planning import require_room
from tnflow.runs.request import Request
from tnflow.runtime import threads
from tnflow.tensors.base import TreeTensor, data_of

# The share of the accuracy for all local solvers of the second steps, and that of the cutoffs for
# the compression of the operator.
_LOCAL_TOLS, _COMPRESSION = 0.1, 0.1
# A local solver leaves a component below its tolerance as it is, but the equation may amplify it.
# Unless that is unitary or conserves probability, they are therefore more accurate by this factor.
_WARY = 1e-5
# In a stiff equation, a fast mode of tiny weight still feeds the slow ones. Without so much lower a
# cutoff, the projection of a master equation can be unstable.
_STIFF_CUTOFF = 1e-3
# A gate with a larger exponent hardly depends on the step, so that wrong runs would agree.
_LONGEST_GATE = 3
# The errors of TEBD are about these factors times its order's power of that exponent. The guess
# only saves runs, and the first run should stay cheap.
_TROTTER_ERRORS = {1: 0.1, 2: 0.1, 4: 6e-4}
_FINEST_GUESS = 3e-5
# Fewer steps than this are seldom enough to interpolate between.
_DENSE = 15
# An equation that needs more steps than this only to be stable, or for that bound, is stiff.
_STIFF_STEPS = 32
# The first steps of `BUG` are then so many times as long as those that have failed.
_STIFF_GAIN = 2
# Failures of one method after which the fault is taken not to lie with the step. One that comes
# after some good steps is dearer and likelier to return, and counts as that many.
_MOST_FAILURES, _LATE = 8, 3


class Scheme(NamedTuple):
    """A method, by its order and whether it is `BUG` for stiffness; and its grid.

    It begins with the fineness `first`, and then takes the `second`, which gives all output times.
    """

    is_stiff: bool
    grid: Grid
    first: int
    second: int


class Settings:
    """All levels and schemes so far, for a relative `accuracy`.

    If the values `may_be_interpolated`, the best run may pass over output times.

    Attributes
    ----------
    obstacle : str or None
        Why there is no higher level.
    is_unitary : bool
        Whether the equation is known to neither damp nor amplify errors.
    """

    level = ranks.Level

    @threads.managed()
    def __init__(self, request: Request, accuracy: float, may_be_interpolated: bool) -> None:
        assert isinstance(request.method, Converged)
        self._request, self._options, flow = request, request.method, request.flow
        self.accuracy = self._first_accuracy = accuracy
        self._may_be_interpolated = may_be_interpolated
        self.is_unitary = flow.preserves_distances()
        self._method: Any = first_method(self._options, flow)
        span = request.origin, request.times[-1]
        self._drives = Drives(flow, span, min(accuracy, ranks.COARSEST), request.kicks)
        self._strength, spacing = 0.0, np.abs(np.diff(request.times)).max(initial=0)
        if isinstance(self._method, TEBD) and request.origin != request.times[-1]:
            self._strength = propagators_of(flow).strength(*span)
        if not self._options.method and isinstance(self._method, TEBD):
            is_stiff = spacing * self._strength > _STIFF_STEPS * _LONGEST_GATE
            if is_stiff and not flow.has_only_gates:
                self._method, self._strength = Splitting(cutoff=0), 0.0  # exact for fast terms
            elif self._forced_step(spacing) < 2 * self._guess(2):
                self._method.order = 2
        self._latest, self._equations = request, dict[float, Equation]()
        self._charged: dict[int, TreeTensor] = {}
        given = {(request.problem.equation, id(request.problem.y0)): request.problem}
        self._problems = given if request.problem.is_on_tree else {}
        self.schemes: list[Scheme] = []
        self.obstacle: str | None = None
        self._failures, self.levels = 0, [self._first_level()]
        self._require_growing_bonds()

    def begin(
        self, level: int, dt: float = math.inf, order: int = 0, is_stiff: bool = False
    ) -> Key:
        """Add a scheme that owes nothing to earlier ones; return its first run, of at most `dt`."""
        request, order = self._request, order or self._method.order
        strength = 0.0 if is_stiff else self._strength
        longest = min(request.dt, _LONGEST_GATE / strength) if strength else request.dt
        with threads.managed():
            grid = self._drives.grid(request.times, longest, order)
        first, dt = grid.coarsest, min(dt, self._guess(order)) if strength else dt

        def is_too_coarse(steps: Steps) -> bool:
            return len(request.times) > 1 and (steps.number < 2 or step_count(steps.dt, dt) > 1)

        while is_too_coarse(grid.steps(first)):
            first += 1
        second = first + 1
        while second < 0 and not (
            self._may_be_interpolated and grid.steps(second).number >= _DENSE
        ):
            second += 1
        # Without a guess, a far longer step would only tell that it is too long.
        first = second if request.flow.is_idle else first if strength else second - 1
        self.schemes.append(Scheme(is_stiff, grid, first, second))
        return Key(len(self.schemes) - 1, level, first)

    def request(self, key: Key, start: End | None = None) -> Request:
        """Return the request of a run, perhaps from a `start` at the first output time."""
        steps, problem = self.steps(key), self._problem(self.levels[key.level], start and start[0])
        if problem is not self._latest.problem:  # only one flow is kept, for its memory
            self._latest = self._request.replaced(problem=problem)
        request = self._latest.replaced(method=self.method(key), dt=steps.dt, times=steps.times)
        if start:
            return request.replaced(
                stops=steps.stops, origin=request.times[0], log_factor=start[1], is_sequel=True
            )
        return request.replaced(stops=[*self._earlier_stops(key), *steps.stops])

    def steps(self, key: Key) -> Steps:
        """Return the steps of a run, from the first output time on."""
        return self.schemes[key.scheme].grid.steps(key.fineness)

    def method(self, key: Key) -> Any:
        """Return the method of a run."""
        (is_stiff, grid, _, second), level = self.schemes[key.scheme], self.levels[key.level]
        count = grid.steps(key.fineness).number + len(self._earlier_stops(key))
        method = with_cutoff(BUG() if is_stiff else self._method, level.cutoffs / count)
        if is_stiff and not self._request.flow.sum:
            method.cutoff = max(_STIFF_CUTOFF * method.cutoff, ranks.FINEST / 10)
        method.order, method.rank = grid.order, max(level.limits)
        if not isinstance(method, TEBD):  # these errors must fall with the step, to be seen
            halvings = max(key.fineness - second, -1)
            local_tols = _LOCAL_TOLS * self._first_accuracy / 2.0**halvings
            is_tame = self._request.flow.sum and (is_stiff or not key.scheme)
            local_tols *= 1 if self.is_unitary or is_tame else _WARY
            method.local_tol = max(min(local_tols, ranks.COARSEST) / count, ranks.FINEST / 10)
        method.bond_ranks = dict(zip(self._request.flow.tree.named_edges, level.limits[1:]))
        if isinstance(method, Splitting):
            method.exchange = False
        return method

    def can_widen(self, level: int) -> bool:
        """Tell whether there may be a level above this one."""
        last, rank = self.levels[level], self._options.rank
        tight = last.tight(self.accuracy)
        if any(last.limits[node] == rank for node in tight):
            self.obstacle = f"rank = {rank} is too low"
        return not self.obstacle and (bool(tight) or last.cutoffs > ranks.FINEST)

    def widen(self, key: Key) -> bool:
        """Add the level of `key`, and tell whether there is memory for it."""
        self.levels.append(self._next_level())
        request = self.request(key)
        try:
            with threads.managed():
                require_room(request.flow, request.method, at_limit=True)
        except ValueError:
            self.obstacle = f"the memory is too small for rank {max(self.levels.pop().limits)}"
        return not self.obstacle

    def of_higher_order(self, key: Key) -> Key | None:
        """Return the first run of order 4 in the place of `key`, if the method allows that."""
        is_stiff, grid, *_ = self.schemes[key.scheme]
        # Order 4 has backward substeps, but for `BUG`, which has it only under constant operators.
        is_held_back = (
            self._request.flow.is_driven if isinstance(self._method, BUG) else self._failures
        )
        if grid.order != 2 or self._options.method or is_stiff or is_held_back:
            return None
        return self.begin(key.level, 4 * grid.steps(key.fineness).dt, 4)

    def after_failure(self, key: Key, steps: int) -> Key | None:
        """Return the run to try, if any, now that `key` has failed after so many `steps`."""
        is_stiff, grid, _, second = self.schemes[key.scheme]
        self._failures += _LATE if steps >= _LATE else 1
        failed, is_hopeless = grid.steps(key.fineness), self._failures > _MOST_FAILURES
        needs_many = is_hopeless or failed.number >= _STIFF_STEPS
        is_free = not (self._options.method or is_stiff or isinstance(self._method, BUG))
        if is_free and needs_many and not self.is_unitary and self._request.problem.is_on_tree:
            self._failures = 0
            # A very long step can have an unstable projection, unless the operator is Hermitian.
            dt = _STIFF_GAIN * failed.dt if self._request.flow.non_hermitian_part else math.inf
            return self.begin(key.level, dt, 2, is_stiff=True)
        if is_hopeless:
            return None
        self.schemes.append(Scheme(is_stiff, grid, key.fineness + 1, max(key.fineness + 2, second)))
        return Key(len(self.schemes) - 1, key.level, key.fineness + 1)

    def memory(self) -> dict[str, Any]:
        """Return all that the later runs depend on, for a checkpoint."""
        return {
            "levels": [dataclasses.asdict(level) for level in self.levels],
            "schemes": [(is_stiff, grid[1:], *rest) for is_stiff, grid, *rest in self.schemes],
            "accuracy": self._first_accuracy,
            "failures": self._failures,
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Undo `memory`."""
        self.levels = [self.level(**fields) for fields in memory["levels"]]
        self.schemes = [
            Scheme(is_stiff, Grid(self._request.times, *grid), *rest)
            for is_stiff, grid, *rest in memory["schemes"]
        ]
        self._first_accuracy, self._failures = memory["accuracy"], memory["failures"]

    def _first_level(self) -> ranks.Level:
        problem, options = self._request.problem, (self.accuracy, self._options.rank)
        level = ranks.first_level(problem.like, *options)
        wider = problem.like.capacities(2 * max(level.limits))
        # Under gates, ranks that the state does not need cost nothing.
        if self._strength and self.is_unitary and ranks.repays_charges(problem.like, wider):
            return ranks.first_level(
                data_of(self._with_charges(problem.equation, problem.y0)), *options
            )
        return level

    def _next_level(self) -> ranks.Level:
        like = self._latest.problem.like
        return ranks.next_level(like, self.levels[-1], self.accuracy, self._options.rank)

    def _forced_step(self, spacing: float) -> float:
        """Return about the longest step that the kicks and the `spacing` of the outputs allow."""
        (first, last), kicks = (self._request.origin, self._request.times[-1]), self._request.kicks
        count = sum(first < t < last for t in kicks)
        between_kicks = (last - first) / (count + 1) if count else math.inf
        return min(between_kicks, math.inf if self._may_be_interpolated else spacing)

    def _guess(self, order: int) -> float:
        """Return the step of TEBD whose error should be about the accuracy."""
        error = max(self._first_accuracy, _FINEST_GUESS)
        exponent = (error / _TROTTER_ERRORS[order]) ** (1 / order)
        return exponent / self._strength if self._strength else math.inf

    def _earlier_stops(self, key: Key) -> list[float]:
        """Return where steps end before the first output time; they shorten as the others do."""
        request, (_, grid, _, second) = self._request, self.schemes[key.scheme]
        first = second - 1
        if request.origin == request.times[0]:
            return []
        with threads.managed():
            lead = self._drives.grid(
                [request.origin, request.times[0]], grid.steps(first).dt, grid.order
            )
        dt, times, stops, _ = lead.steps(max(0, key.fineness - first))
        spans = zip([times[0], *stops], [*stops, times[1]])
        return [end for a, b in spans for _, end in equal_parts((a, b), step_count(b - a, dt))]

    def _problem(self, level: ranks.Level, start: TreeTensor | None) -> InitialValueProblem:
        """Return the problem with a compressed operator and with charges, as far as those repay."""
        given, duration = self._request.problem, abs(self._request.times[-1] - self._request.origin)
        if (allowed := _COMPRESSION * level.cutoffs / (duration or 1)) not in self._equations:
            # In a unitary run the state errs by at most the operator's error times the duration.
            self._equations[allowed] = with_constant_operator(
                given.equation, lambda a: compressed(a, allowed * self.is_unitary)[0]
            )
        equation, y0 = self._equations[allowed], given.y0 if start is None else start
        if given.like.charges is None and ranks.repays_charges(given.like, level.limits):
            y0 = self._with_charges(equation, y0)
        if (key := (equation, id(y0))) not in self._problems:
            self._problems[key] = InitialValueProblem(equation, y0)
        return self._problems[key]

    def _with_charges(self, equation: Equation, y0: TreeTensor) -> TreeTensor:
        if id(y0) not in self._charged:
            self._charged[id(y0)] = with_found_charges(InitialValueProblem(equation, y0)) or y0
        return self._charged[id(y0)]

    def _require_growing_bonds(self) -> None:
        schedule = self._method.schedule(self._request.problem.y0)
        growing = Expand | Augment | Repeat | Gates | Merge | Fill
        if len(self._request.flow.tree) > 1 and not any(isinstance(r, growing) for r in schedule):
            raise ValueError(
                f"the schedule of {type(self._method).__name__} never widens a bond, so Converged "
                "cannot refine its ranks; begin it with Expand rewrites, or subclass TwoSite"
            )
