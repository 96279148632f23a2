"""A run in progress: the loop over steps and output times."""

import bisect
import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from tnflow.errors import ConvergenceError, collected
from tnflow.integrators.method import stepper_of
from tnflow.integrators.position import Position
from tnflow.runs.observables import as_column
from tnflow.runs.planning import require_room
from tnflow.runs.request import Request
from tnflow.runs.solution import Solution, solution_at
from tnflow.runtime import threads

_STATISTICS = {
    "steps": 0,
    "rejected_steps": 0,
    "discarded_weight": 0.0,
    "products": 0,
    "evaluations": 0,
    "environment_updates": 0,
    "seconds": 0.0,
}


class Run:
    """How far a `request` has got.

    `title` goes before the status in the progress bar. The `warnings` of steps may be collected.

    Attributes
    ----------
    position : Position
        The end of the last good step. It is replaced in one assignment, so that it is whole
        whenever an exception strikes. Between output times TEBD has a layer yet to apply to its
        state; see `is_whole`.
    rows : list
        The observations at each output time that has been reached.
    """

    @threads.managed()
    def __init__(
        self, request: Request, title: str = "", warnings: list[str] | None = None
    ) -> None:
        self._warnings = warnings
        self.request, self.times, self.like = request, request.times, request.problem.like
        self._flow, self._title, span = request.flow, title, (request.origin, request.times[-1])
        require_room(request.flow, request.method)
        self._stepper = stepper_of(request.method, request.flow, span, request.dt)
        start = dataclasses.replace(self._stepper.start(), log_factor=request.log_factor)
        self.position = self._last_whole = self._recorded(start.counted(**_STATISTICS), 0)
        self.rows: list[list[Any]] = []
        self._ends = sorted(
            {request.origin, *request.times, *request.stops}, reverse=span[1] < span[0]
        )

    @property
    def is_whole(self) -> bool:
        """Whether the state of `position` is the solution at its time."""
        return self._stepper.is_whole(self.position)

    def outputs(
        self, progress: bool | None, after_step: Callable[[], None] | None = None
    ) -> Iterator[float]:
        """Go on to each output time that is left, observe there, and yield it."""
        with _progress_bar(self._ends, self.position.t, progress, self._status) as show:
            while len(self.rows) < len(self.times):
                target = self.times[len(self.rows)]
                while self.position.t != target:
                    if self.is_whole:
                        self._last_whole = self.position
                    self.position = self._step(*self._interval())
                    show(self.position)
                    if after_step:
                        after_step()
                state = self.state() if self.request.observables.items else None
                self.rows.append(
                    self.request.observables.measure(target, state, self.position.log_factor)
                )
                yield target

    def review(self) -> bool:
        """Let the method judge the run so far; tell whether it was set back to the start."""
        with threads.managed():
            start = self._stepper.review(self._for_flow())
        if start is not None:
            self.restore(self._recorded(start, 0), [])
        return start is not None

    def restore(self, position: Position, rows: list[list[Any]]) -> None:
        """Move the run to `position`, with the observations `rows` behind it."""
        # In one call, since an interruption between two assignments would leave them at odds.
        vars(self).update(position=position, rows=rows)

    def state(self) -> Any:
        """Return the state at the end of the last good step."""
        return self.like.from_canonical(self.position.state)

    def solution(self, at_once: bool = False) -> Solution:
        """Return the result so far; if `at_once`, without finishing a step that is not whole."""
        position = self.position
        if not self.is_whole:
            if not at_once and self._last_whole.t != position.t:
                # What has ended the run may strike again.
                with contextlib.suppress(Exception), threads.managed():
                    whole = self._stepper.completed(self._for_flow(), *self._interval())
                    self._last_whole = self._recorded(whole, len(self.rows))
            position = self._last_whole
        columns = self.request.observables.by_name(self.rows)
        observed = {name: as_column(values) for name, values in columns.items()}
        return solution_at(position, self.like, self.times[: len(self.rows)], observed)

    def interrupted(self) -> str:
        """Return a note for the exception that has ended the run."""
        reached = self.solution(at_once=True).stats["time_reached"]
        return f"The run up to t = {reached:g} is in this exception's .solution"

    def _interval(self) -> list[float]:
        """Return the last output time or stop that the run has reached, and the next."""
        sign = math.copysign(1, self.times[-1] - self.request.origin)
        count = bisect.bisect(self._ends, sign * self.position.t, key=lambda t: sign * t)
        return self._ends[count - 1 : count + 1]

    def _status(self, position: Position) -> str:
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
            position = self._recorded(
                self._stepper.step(self._for_flow(), previous, target), len(self.rows)
            )
        self._flow.forget(keep=position.t)
        if self.request.check and position.t == self.times[len(self.rows)]:
            self.request.check(self.like.from_canonical(position.state))
        return position.counted(steps=1, seconds=time.perf_counter() - began, **self._flow.counts)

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


@contextlib.contextmanager
def _progress_bar(
    times: list[float], t: float, wanted: bool | None, status: Callable[[Position], str]
) -> Iterator[Callable[[Position], None]]:
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda position: None
        return
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=abs(times[-1] - times[0]), initial=abs(t - times[0]), bar_format=layout) as bar:

        def show(position: Position) -> None:
            bar.set_postfix_str(status(position), refresh=False)
            bar.update(abs(position.t - times[0]) * (1 - 1e-12) - bar.n)

        yield show
