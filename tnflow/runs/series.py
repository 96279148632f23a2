"""The runs of `Converged`, one after another in the place of a single run."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np

from tnflow.errors import ConvergenceError, collected, warn
from tnflow.integrators.converged import Converged
from tnflow.integrators.position import DEFAULT_TOL, Position
from tnflow.runs import judged
from tnflow.runs.ladder import Ladder, Setting
from tnflow.runs.observables import as_column
from tnflow.runs.refinement import Key, judge, largest, needs_column
from tnflow.runs.run import Run
from tnflow.runs.solution import Solution
from tnflow.runs.tolerances import Tolerances
from tnflow.runtime import threads
from tnflow.tensors.base import data_of

# The singular values are looked at so many times in a run, and after 0, 1, 2, 4, ... steps.
_SPECTRA = 6
_NO_GAIN = (
    "finer runs agree no better, because of rounding errors or since an observed value is not "
    "continuous in the state"
)


class NothingToCompare(ValueError):
    """No observed value can be judged. `rows` has the observations at the start, if any."""

    rows: list[list[Any]] = []  # noqa: RUF012 - it is never changed


@dataclasses.dataclass
class _Progress:
    """How far the series has got.

    Attributes
    ----------
    target, running, best : Key
        The run that is being judged, the one that is under way, and the best that is finished.
    runs : dict
        The entry of ``stats["runs"]`` for each finished run.
    warnings : dict
        What each run had to say. Only the best is heard.
    responses : dict
        Those of `Tolerances`, from the first run.
    """

    target: tuple[int, int]
    running: tuple[int, int] | None = None
    best: tuple[int, int] | None = None
    runs: dict[tuple[int, int], dict[str, Any]] = dataclasses.field(default_factory=dict)
    warnings: dict[Any, list[str]] = dataclasses.field(default_factory=dict)
    responses: dict[Hashable, float] = dataclasses.field(default_factory=dict)


class Series(Run):
    """A `Run` that `review` sets back to the start with other settings, until the values agree.

    Attributes
    ----------
    result : Solution or None
        The best finished run, with its error bars.
    """

    method: Converged
    result: Solution | None

    def _prepare(self) -> None:
        t, observables = self.times[0], self.observables
        start = self.like.from_canonical(self.like.canonical)
        first = observables.measure(t, start.copy())
        self._shapes = judged.judged_shapes(observables, t, start, first, self.method.tol is None)
        if not self._shapes:
            error = NothingToCompare(
                "observe has nothing that Converged could compare between runs, which takes "
                "numbers or arrays that depend only on t and the state. Add some, or use "
                "tn.Adaptive(tol)"
            )
            error.rows = [first]
            raise error
        self._tolerances = tolerances = Tolerances(self.method.tol, observables, self._shapes)
        observed = {
            name: as_column(values) for name, values in observables.by_name([first]).items()
        }
        sizes = judged.as_numbers(observed, self._shapes) / tolerances.units(
            tolerances.of(observed, {}, {})
        )
        self._tol = tolerances.common
        self._ladder = Ladder(
            self.method, self._flow, self.times, self.dt, self._tol, largest(sizes)
        )
        self._progress, self.result = _Progress(self._ladder.first_key), None
        self._futures: dict[Key, Future] = {}
        self._go_on()

    def outputs(
        self, progress: bool | None, after_step: Callable[[], None] | None = None
    ) -> Iterator[float]:
        """Like `Run.outputs`. A run that fails is left unfinished, for `review` to replace."""
        if not (running := self._progress.running):
            return
        try:
            self._start_others(Key(*running))
            yield from super().outputs(progress, after_step)
        except ConvergenceError:
            if (
                rung := self._ladder.after_failure(running[1], self.position.stats["steps"])
            ) is None:
                raise
            self._progress.target = self._progress.target[0], rung
        except MemoryError:
            if not self.result:
                raise
            self._ladder.obstacle, self._progress.running = "the memory is too small", None

    def review(self) -> bool:
        """Enter the finished run, and begin the next; or warn if need be, and return False."""
        progress = self._progress
        if progress.running and len(self.rows) == len(self.times):
            self._enter(Key(*progress.running), super().solution())
        if progress.running and self._go_on():
            return True
        # A new position, so that a checkpoint sees that it is behind.
        progress.running, self.position = None, dataclasses.replace(self.position)
        self.close()
        self._conclude()
        return False

    def solution(self, at_once: bool = False) -> Solution:
        """Return the best finished run, or else as much as there is of the first."""
        if self.result:
            return self.result
        begun = super().solution(at_once)
        errors = {name: np.full(column.shape, math.inf) for name, column in begun.observed.items()}
        return dataclasses.replace(begun, observed_error=errors, stats=begun.stats | {"runs": []})

    def interrupted(self) -> str:
        """Warn of what the solution lacks, and return a note for the exception."""
        self.close()
        if not self.result:
            return super().interrupted()
        if self._progress.running:
            with contextlib.suppress(UserWarning):  # as an error it would hide the real one
                warn(self._shortfall("it was interrupted"))
        return "The best finished run, with its error bars, is in this exception's .solution"

    def close(self) -> None:
        """Take back the runs that the executor has not begun."""
        for future in self._futures.values():
            future.cancel()

    def memory(self) -> dict[str, Any]:
        """Return what a checkpoint needs beside the run that is under way and `result`."""
        return {"progress": vars(self._progress), "ladder": self._ladder.memory()}

    def recall(self, memory: Mapping[str, Any], result: Solution | None) -> None:
        """Undo `memory`, and stand at the start of the run that was under way."""
        self._ladder.recall(memory["ladder"])
        self._progress = _Progress(**memory["progress"])
        self.result = result if self._progress.best else None
        for key, run in self._progress.runs.items():  # a file cannot hold a user's subclass
            run["method"] = self._ladder.setting(Key(*key)).method
        if running := self._progress.running:
            with collected([]):
                self._bind(*self._ladder.setting(Key(*running)))

    @property
    def _warnings(self) -> list[str]:
        return self._progress.warnings.setdefault(self._progress.running, [])

    def _go_on(self) -> bool:
        """Begin the next run that is needed, and tell whether there is one."""
        progress, ladder, tol = self._progress, self._ladder, self._tol
        while True:
            target = Key(*progress.target)
            verdict = judge(ladder.table, target, tol, ladder.options_at(target))
            if verdict.halve:
                progress.target = target.level, ladder.finer(target)
            elif verdict.widen and ladder.widen(target):
                progress.target = target.level + 1, target.rung
            elif verdict.widen:
                continue  # the ladder now knows its end
            elif not (needed := ladder.table.lacking(verdict.needed)):
                return False
            elif not self._take_over(needed[0]):
                with collected([]):  # a start that is cut shows in the changes
                    self._bind(*ladder.setting(needed[0]))
                progress.running = (*needed[0],)
                if needed[0] == target:
                    ladder.levels[target.level].forget()
                    self._note(self.position, with_tails=True)
                return True

    def _step(self, previous: float, target: float) -> Position:
        with collected(self._warnings):
            position = super()._step(previous, target)
        if self._progress.running == self._progress.target:
            begin, duration = self.times[0], self.times[-1] - self.times[0]
            parts = [int(_SPECTRA * (at.t - begin) / duration) for at in (self.position, position)]
            is_early = position.stats["steps"].bit_count() == 1
            self._note(position, with_tails=is_early or parts[0] != parts[1])
        return position

    @threads.managed()
    def _note(self, position: Position, with_tails: bool) -> None:
        self._ladder.levels[self._progress.target[0]].note(self.like, position.state, with_tails)

    def _status(self, position: Position) -> str:
        runs = self._progress.runs
        change = f", change={[*runs.values()][-1]['change']:.1e}" if len(runs) > 1 else ""
        return f"run {len(runs) + 1}{change}, {super()._status(position)}"

    def _enter(self, key: Key, solution: Solution) -> None:
        """Add a finished run to the table, and renew `result`."""
        progress, table = self._progress, self._ladder.table
        earlier = sorted(progress.runs, key=lambda at: (abs(at[0] - key[0]), abs(at[1] - key[1])))
        if not earlier:
            progress.responses = self._tolerances.responses(solution)
        self._ladder.enter(key, judged.as_numbers(solution.observed, self._shapes))
        method, dt, stops = self._ladder.setting(key)
        progress.runs[(*key,)] = {
            "method": method,
            "dt": dt,
            "stops": np.array(stops),
            "seconds": solution.stats["seconds"],
            "change": largest(table.change(key, earlier[0]) * table.units) if earlier else math.inf,
        }
        if self.result and progress.best and key < progress.best:
            solution, key = self.result, Key(*progress.best)
        self._choose_units(key, solution)
        runs = [run for at, run in progress.runs.items() if at != key] + [progress.runs[key]]
        errors = self._bars(key, solution)
        stats = solution.stats | {"runs": runs}
        self.result = dataclasses.replace(solution, observed_error=errors, stats=stats)
        progress.best = (*key,)

    def _bars(self, key: Key, solution: Solution) -> dict[Hashable, np.ndarray]:
        bars = self._ladder.table.error(key, self._tol) * self._ladder.table.units
        return judged.as_error_bars(bars, solution.observed, self._shapes)

    def _choose_units(self, key: Key, best: Solution) -> None:
        """Let the best run set the default tolerances."""
        responses = self._progress.responses
        tolerances = self._tolerances.of(best.observed, self._bars(key, best), responses)
        ratios = [self._tol * response / tolerances[name] for name, response in responses.items()]
        self._ladder.rescale(key, self._tolerances.units(tolerances), max([1.0, *ratios]))

    def _start_others(self, running: Key) -> None:
        """Give the executor the runs that are likely to be needed after this one."""
        table, executor = self._ladder.table, self._flow.executor
        is_target = running == self._progress.target
        if executor and is_target and needs_column(table, running, self._tol):
            observe = self.observables.items
            for key in table.lacking(table.column(running)):
                if key != running and key not in self._futures:
                    arguments = self.equation, self.y0, self.times, observe, self.normalize
                    setting = self._ladder.setting(key)
                    self._futures[key] = executor.submit(_run_alone, *arguments, setting)

    def _take_over(self, key: Key) -> bool:
        """Enter a run from the executor. If that has failed, as on a lambda, it is done here."""
        future = self._futures.pop(key, None)
        if future is None or future.cancel() or future.exception():
            return False
        solution, self._progress.warnings[(*key,)] = future.result()
        self._enter(key, solution)
        return True

    def _conclude(self) -> None:
        """Refuse a result that is known to be wrong, and warn of what else the best run lacks."""
        solution, obstacle = self.solution(), self._ladder.obstacle or _NO_GAIN
        state = self._problem.to_flow(data_of(solution.state).canonical)
        # A stray part differs from run to run, and so shows in the bars; its square need not.
        if fault := self._flow.left_sector(state, math.sqrt(min(self._tol, DEFAULT_TOL))):
            raise ConvergenceError(f"Converged cannot vouch for its result: {fault}")
        for message in dict.fromkeys(self._progress.warnings.get(self._progress.best, [])):
            warn(message)
        if largest(self._excess()) > 1:
            if self.method.tol is None and self.method.rank != solution.stats["max_rank"]:
                raise ConvergenceError(
                    f"{self._shortfall(obstacle)}. End the run there, or ask for less, as with "
                    "method=tn.Converged(tol)"
                )
            warn(self._shortfall(obstacle))
        errors: Any = solution.observed_error
        if names := judged.unjudged(solution.observed, errors):
            warn(
                f"Converged could not compare observe[{names[0]!r}] between runs, so its error "
                "bars are NaN. That takes finite numbers, or arrays of one shape, which depend "
                "only on t and the state"
            )

    def _excess(self) -> np.ndarray:
        """Return the bars of the best run over their tolerances, as (time, value)."""
        assert self._progress.best
        return self._ladder.table.error(Key(*self._progress.best), self._tol) / self._tol

    def _shortfall(self, cause: str) -> str:
        by_time = [*map(largest, self._excess())]
        good = next((row for row, excess in enumerate(by_time) if excess > 1), len(by_time))
        holds = f"up to t = {self.times[good - 1]:g}" if good else "at no time"
        return (
            f"Converged has stopped with error bars of up to {max(by_time):.2g} times tol: "
            f"{cause}. The values are within tol {holds}"
        )


def _run_alone(
    equation: Any, y0: Any, times: Any, observe: Any, normalize: bool, setting: Setting
) -> tuple[Solution, list[str]]:
    """Return the solution of one run and its warnings."""
    with collected([]):
        run = Run(
            equation, y0, times, setting.dt, setting.method, observe, normalize, stops=setting.stops
        )
    with collected([]) as warnings:
        for _ in run.outputs(progress=False):
            pass
    return run.solution(), warnings
