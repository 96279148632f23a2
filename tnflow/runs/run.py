"""A run in progress: the loop over steps and output times."""

import bisect
import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any, Protocol

from tnflow.errors import ConvergenceError, Doubt, collected, warn
from tnflow.integrators.method import stepper_of
from tnflow.integrators.position import Position
from tnflow.runs.planning import require_room
from tnflow.runs.request import Request
from tnflow.runs.solution import Solution, Standing
from tnflow.runtime import threads
from tnflow.runtime.progress import progress_bar
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import Canonical

# Among collected warnings, this begins one that would have been an error.
DOUBTED = "Converged cannot vouch for its result: "
_STATISTICS = {
    "steps": 0,
    "rejected_steps": 0,
    "discarded_weight": 0.0,
    "products": 0,
    "evaluations": 0,
    "environment_updates": 0,
    "seconds": 0.0,
}


class Work(Protocol):
    """A run or a series of runs, as `evolve` and checkpoints see it."""

    request: Request

    @property
    def current(self) -> "Run":
        """The run that is under way, or was the last."""

    def advance(self, progress: bool | None) -> Iterator[bool]:
        """Go on to the end. Yield after each piece of work, with True if that was to observe."""

    def standing(self, at_once: bool = False) -> Standing:
        """Return how far it has got; if `at_once`, without any further work on the state."""

    def resume(self, stored: Standing) -> None:
        """Undo `standing`. A ``LookupError`` or a ``TypeError`` means that it does not fit."""

    def interrupted(self) -> str:
        """Return a note for the exception that has ended the work."""


def finished(work: Work) -> Solution:
    """Do all the work, without a progress bar."""
    for _ in work.advance(progress=False):
        pass
    return work.standing().solution()


class Run:
    """How far a `request` has got.

    `title` goes before the status in the progress bar. The `warnings` of steps may be collected.

    Attributes
    ----------
    position : Position
        The end of the last good step. It is replaced in one assignment, so that it is whole
        whenever an exception strikes.
    rows : list
        The observations at each output time that has been reached.
    """

    @threads.managed()
    def __init__(
        self, request: Request, title: str = "", warnings: list[str] | None = None
    ) -> None:
        self.request, self.times, self.like = request, request.times, request.problem.like
        self._flow, self._title, self._warnings = request.flow, title, warnings
        require_room(request.flow, request.method)
        span = request.origin, request.times[-1]
        self._stepper = stepper_of(request.method, request.flow, span, request.dt)
        start = dataclasses.replace(self._stepper.start(), log_factor=request.log_factor)
        self.position = self._begun(start.counted(**_STATISTICS))
        self.rows: list[list[Any]] = []
        kicks = (t for t in request.kicks if span[0] < t < span[1])
        self._ends = sorted(
            {*span, *request.times, *request.stops, *kicks}, reverse=span[1] < span[0]
        )

    @property
    def current(self) -> "Run":
        """The run itself."""
        return self

    def advance(self, progress: bool | None) -> Iterator[bool]:
        """Take the steps that are left. Yield after each, and with True after each observation."""
        observables, origin = self.request.observables, self.request.origin
        with progress_bar(
            abs(self.position.t - origin), abs(self.times[-1] - origin), progress
        ) as show:
            while len(self.rows) < len(self.times) or self.review():
                if is_there := self.position.t == self.times[len(self.rows)]:
                    t, state = self.position.t, self.state() if observables.items else None
                    self.rows.append(observables.measure(t, state, self.position.log_factor))
                else:
                    self.position = self._step(*self._interval())
                    show(abs(self.position.t - origin), self._status)
                yield is_there

    def review(self) -> bool:
        """Let the method judge the run so far; tell whether it was set back to the start."""
        with threads.managed():
            if (start := self._stepper.review(self._for_flow())) is not None:
                self.restore(self._begun(start), [])
        return start is not None

    def restore(self, position: Position, rows: list[list[Any]]) -> None:
        """Move the run to `position`, with the observations `rows` behind it."""
        # In one call, since an interruption between two assignments would leave them at odds.
        vars(self).update(position=position, rows=rows)

    def state(self) -> Any:
        """Return the state at an output time."""
        return self.like.from_canonical(self.position.state)

    @threads.managed()
    def standing(self, at_once: bool = False) -> Standing:
        """Return how far the run has got; if `at_once`, without any further work on the state."""
        t, observed = self.times[: len(self.rows)], self.request.observables.by_name(self.rows)
        standing = Standing(like=self.like, position=self.position, t=t, observed=observed)
        if shown := self._stepper.shown(self._for_flow(), self._interval(), at_once):
            other = dataclasses.replace(standing, position=self._recorded(shown, len(t)))
            return dataclasses.replace(standing, result=other.solution())
        return standing

    def resume(self, stored: Standing) -> None:
        """Undo `standing`."""
        fresh, position, count = self.position, stored.position, len(stored.t)
        around = [self.request.origin, *self.times][count : count + 2]
        names = self.request.observables.items
        is_on_the_way = stored.t == self.times[:count] and min(around) <= position.t <= max(around)
        if not is_on_the_way or stored.like.charges != self.like.charges:
            raise LookupError("its state does not belong to its problem")
        # Another release may keep other numbers; those that the file lacks start afresh.
        control = {name: position.control.get(name, value) for name, value in fresh.control.items()}
        position = dataclasses.replace(
            position, control=control, stats=fresh.stats | position.stats
        )
        self.restore(
            position, [[stored.observed[name][row] for name in names] for row in range(count)]
        )

    def interrupted(self) -> str:
        """Return a note for the exception that has ended the run."""
        reached = self.standing(at_once=True).solution().stats["time_reached"]
        return f"The run up to t = {reached:g} is in this exception's .solution"

    def _interval(self) -> list[float]:
        """Return the last output time or stop that the run has reached, and the next."""
        sign = math.copysign(1, self.times[-1] - self.request.origin)
        count = bisect.bisect(self._ends, sign * self.position.t, key=lambda t: sign * t)
        return self._ends[count - 1 : count + 1]

    def _status(self) -> str:
        position = self.position
        status = f"{self._title}t={position.t:.4g}, rank={position.state.max_rank}"
        if position.error is not None:
            return f"{status}, error={position.error:.1e}"
        weight = position.stats["discarded_weight"]
        return f"{status}, discarded={weight:.1e}" if weight else status

    def _step(self, previous: float, target: float) -> Position:
        began = time.perf_counter()
        self._flow.counts.clear()
        heard = contextlib.nullcontext() if self._warnings is None else collected(self._warnings)
        with threads.managed(), heard:
            after = self._stepper.step(before := self._for_flow(), previous, target)
            state = self._flow.with_sum_of(before.state, after.state, (before.t, after.t))
            after = self._kicked(dataclasses.replace(after, state=state))
            position = self._recorded(after, len(self.rows))
        self._flow.forget(keep=position.t)
        if self.request.check and position.t == self.times[len(self.rows)]:
            self._check(self.like.from_canonical(position.state))
        return position.counted(steps=1, seconds=time.perf_counter() - began, **self._flow.counts)

    def _check(self, state: Any) -> None:
        assert self.request.check
        try:
            self.request.check(state)
        except Doubt as doubt:
            if self._warnings is None:
                raise
            with collected(self._warnings):
                warn(f"{DOUBTED}{doubt}")

    def _begun(self, start: Position) -> Position:
        return self._recorded(start if self.request.is_sequel else self._kicked(start), 0)

    def _kicked(self, position: Position) -> Position:
        """Return the stepper's position after the kick at its time, if there is one."""
        kick, problem = self.request.kicks.get(position.t), self.request.problem

        def act(state: Canonical, rank: int | None, cutoff: float) -> tuple[Canonical, float]:
            assert kick
            x, error = kick(
                data_of(self.like.from_canonical(problem.from_flow(state))), rank, cutoff
            )
            return problem.to_flow(x.gauged), error

        return self._stepper.kicked(position, act) if kick else position

    def _for_flow(self) -> Position:
        return self.position.mapped(self.request.problem.to_flow)

    def _recorded(self, position: Position, output: int) -> Position:
        """Return the stepper's position normalised if that was asked for, and with its statistics.

        `output` is the number of the output time that it has reached or is heading for.
        """
        position = position.mapped(self.request.problem.from_flow)
        state, level = position.state, position.state.log_norm()
        if self.request.normalize:
            if level == -math.inf:
                raise ValueError(
                    f"the state is zero at t = {position.t:g}, so it cannot be normalised"
                )
            position = dataclasses.replace(
                position.mapped(lambda other: other.divided(state)),
                log_factor=position.log_factor + level,
            )
        elif not state.is_representable:
            raise ConvergenceError(
                f"the norm has grown to exp({level:.4g}) at t = {position.t:g}, which floating "
                "point cannot hold; use normalize=True"
            )
        rank = max(state.max_rank, position.stats.get("max_rank", 0))
        stats: dict[str, Any] = position.stats | {"max_rank": rank, "time_reached": position.t}
        if position.t == self.times[output]:
            for name, value in {"ranks": state.max_rank, "error_estimates": position.error}.items():
                # A checkpoint of an earlier release lacks the entries before it.
                earlier = stats.get(name, [])[:output]
                stats[name] = [*earlier, *[None] * (output - len(earlier)), value]
        return dataclasses.replace(position, stats=stats)
