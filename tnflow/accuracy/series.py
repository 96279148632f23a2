"""The loop of `Converged`: ask the rule for the next run, make it, and record it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np

from tnflow.accuracy import values
from tnflow.accuracy.earlier import Earlier, End, end_of, sizes_of
from tnflow.accuracy.graph_settings import settings_of
from tnflow.accuracy.method import Converged
from tnflow.accuracy.record import Record
from tnflow.accuracy.rule import Key, Options, largest
from tnflow.arrays.scaling import ROUNDING
from tnflow.equations.flows import Kind
from tnflow.errors import ConvergenceError, collected, warn
from tnflow.integrators.fixed_steps import TOO_LONG
from tnflow.integrators.method import FixedStep
from tnflow.integrators.position import DEFAULT_TOL, JITTER, jittered
from tnflow.runs.request import Request
from tnflow.runs.run import DOUBTED, Run, finished
from tnflow.runs.solution import Solution, Standing
from tnflow.runtime import threads
from tnflow.tensors.base import data_of

# The singular values are looked at so many times in a run, and after 0, 1, 2, 4, ... steps.
_SPECTRA = 4
# A step of order 4 costs up to five of order 2, so it pays if those have so many tolerances.
_HIGHER_ORDER = 10
# A sequel begins with at most so many times the earlier steps, which a transient may have set.
_MORE_STEPS = 4
# What the rounding errors of a whole run are worth as one error of its start.
_ROUNDING = 10 * ROUNDING
_LOOPS = "loops matter that are too costly to contract, or the state has two branches"
_NO_GAIN = (
    "finer runs agree no better, because of rounding errors or since an observed value is not "
    "continuous in the state"
)


class _StepTooLong(ConvergenceError):
    """A failure that a shorter step is sure to mend."""


class Series:
    """Runs of a `request` until their values agree, perhaps as the sequel of an `earlier` series.

    Attributes
    ----------
    current : Run
        The one that is under way, or was the last.
    record : Record
        The finished ones.
    """

    current: Run

    def __init__(self, request: Request, earlier: Earlier | None = None) -> None:
        assert isinstance(request.method, Converged)
        self.request, self._options, like = request, request.method, request.problem.like
        self._earlier = earlier if request.times[0] != request.origin else None
        y = self._earlier.ends[0, 0][0] if self._earlier else like.from_canonical(like.canonical)
        self.record = Record(request, y, request.method)
        self._settings = settings_of(request)(request, self.record.accuracy, self.record.is_smooth)
        self._starts, self._ends = dict[Key, End](), dict[Key, End]()
        self._futures: dict[Key, Future] = {}
        # What each run had to say. Only the best is heard.
        self._warnings: dict[Any, list[str]] = {}
        self._running: Any = None
        self._is_jittered = False
        # The runs that are due before the rule is asked.
        self._waiting = self._last_runs_of(earlier) if earlier else [self._settings.begin(0)]
        self._is_done = False
        self._go_on()

    def advance(self, progress: bool | None) -> Iterator[bool]:
        """Make the runs that are needed, and yield whenever one of them does."""
        while not self._is_done:
            key = self._running
            try:
                yield from self._through_run(progress) if key else ()
            except ConvergenceError as error:
                is_sure = isinstance(error, _StepTooLong)
                steps = 0 if is_sure else self.current.position.stats["steps"]
                if not (other := self._settings.after_failure(key, steps)):
                    raise
                self._waiting = [other]
            except MemoryError:
                if not self.record.result:
                    raise
                self._settings.obstacle, self._is_done = "the memory is too small", True
                break
            self._go_on()
        self._review()

    def _review(self) -> None:
        """Refuse a result that is known to be wrong, and warn of what else the best run lacks."""
        self._close()
        solution, tol = self.standing().solution(), min(self.record.table.tol, DEFAULT_TOL)
        state = self.request.problem.to_flow(data_of(solution.state).gauged)
        # A stray part differs from run to run, and so shows in the bars; its square need not.
        if fault := self.request.flow.left_sector(state, math.sqrt(tol)):
            raise ConvergenceError(f"{DOUBTED}{fault}")
        for message in self._warnings.get(self.record.best, []):
            if message.startswith(DOUBTED):
                raise ConvergenceError(message)
            warn(message)
        cause = _LOOPS if self.record.lacks_loops else _NO_GAIN
        if shortfall := self.record.shortfall(self._settings.obstacle or cause):
            if self._settings.obstacle and (advice := self.request.problem.for_lower_ranks):
                shortfall = f"{shortfall}. {advice}"
            if self._options.tol is None and self._options.rank != solution.stats["max_rank"]:
                raise ConvergenceError(
                    f"{shortfall}. End the run there, or ask for less, as with "
                    "method=tn.Converged(tol)"
                )
            warn(shortfall)
        if names := values.unjudged(solution.observed, solution.observed_error or {}):
            warn(
                f"Converged could not compare observe[{names[0]!r}] between runs, so its error "
                "bars are NaN. That takes finite numbers, or arrays of one shape, which depend "
                "only on t and the state"
            )

    def standing(self, at_once: bool = False) -> Standing:
        """Return that of the run under way, with the best finished run as its result, if any."""
        result = self.record.result
        standing = self.current.standing(at_once or bool(result))
        if result and (best := self.record.best):
            result = dataclasses.replace(result, stats=result.stats | {"series": self._kept(best)})
        elif not result:
            begun = self.record.as_given(standing.solution())
            errors = {name: np.full(x.shape, math.inf) for name, x in begun.observed.items()}
            stats: dict[str, Any] = begun.stats | {"runs": []}
            result = dataclasses.replace(begun, observed_error=errors, stats=stats)
        memory = {
            "running": self._running and (*self._running,),
            "is_jittered": self._is_jittered,
            "waiting": [(*key,) for key in self._waiting],
            "warnings": {(*key,): said for key, said in self._warnings.items()},
            "settings": self._settings.memory(),
            "record": self.record.memory(),
        }
        return dataclasses.replace(standing, series=memory, result=result)

    def resume(self, stored: Standing) -> None:
        """Undo `standing`."""
        self._recall(stored.series or {}, stored.solution())
        self.current.resume(stored)

    def interrupted(self) -> str:
        """Warn of what the solution lacks, and return a note for the exception."""
        self._close()
        if not self.record.result:
            return self.current.interrupted()
        if not self._is_done and (shortfall := self.record.shortfall("it was interrupted")):
            with contextlib.suppress(UserWarning):  # as an error it would hide the real one
                warn(shortfall)
        return "The best finished run, with its error bars, is in this exception's .solution"

    def _recall(self, memory: Mapping[str, Any], result: Solution) -> None:
        """Stand at the start of the run that was under way.

        Of a series by the rule of format version 4, only the `result` is taken.
        """
        record = self.record
        record.result = result if result.stats["runs"] else None
        if not memory.get("running"):
            self._is_done = "progress" in memory and not memory["progress"]["running"]
            self._start_below(result.stats["runs"])
            return
        self._settings.recall(memory["settings"])
        for key, run in memory["record"]["runs"].items():  # a file cannot hold a user's subclass
            run["method"] = self._settings.method(Key(*key))
        record.recall(memory["record"], result)
        if best := record.best:
            self._ends = {best.moved(*at): end for at, end in Earlier.of(result).ends.items()}
        self._settings.accuracy, self._warnings = record.accuracy, memory["warnings"]
        self._waiting = [Key(*key) for key in memory["waiting"]]
        self._begin(Key(*memory["running"]), memory.get("is_jittered", False))

    @property
    def _leads(self) -> bool:
        """Whether the run under way is to become the best."""
        return not self.record.best or self._running > self.record.best

    @property
    def _teaches(self) -> bool:
        """Whether the level of the run under way learns its ranks from it."""
        return not self._is_jittered and (self._leads or self._running in self._starts)

    def _go_on(self) -> None:
        """Begin the next run that is needed, if there is one."""
        if not self._waiting and self._jitters(is_ending=False):
            return
        while key := self._following():
            if key.level == len(self._settings.levels) and not self._settings.widen(key):
                continue
            future = self._futures.pop(key, None)
            if future is None or future.exception():  # as on a lambda
                self._begin(key)
                if self._teaches:
                    self._settings.levels[key.level].begin(is_sequel=key in self._starts)
                    self._note()
                return
            solution, self._warnings[key] = future.result()
            self._enter(key, solution)
        self._is_done = not self._jitters(is_ending=True)

    def _jitters(self, is_ending: bool) -> bool:
        """Begin a run with magnified rounding errors, if a nonlinear equation calls for one."""
        best = self.record.best
        is_nonlinear = self.request.flow.kind in (Kind.FIELD, Kind.SEMILINEAR)
        if key := is_nonlinear and best and self.record.table.to_jitter(best, is_ending):
            self._begin(key, is_jittered=True)
        return bool(key)

    def _following(self) -> Key | None:
        table, settings, best = self.record.table, self._settings, self.record.best
        if self._waiting or not best:
            return self._waiting.pop(0)
        options = Options(not table.is_futile(best), settings.can_widen(best.level))
        if best.fineness < (second := settings.schemes[best.scheme].second):
            if best.scheme or self.record.is_doubtful:  # the ranks have to wait
                return best._replace(fineness=second)
            return table.opening(best, options, second, settings.is_unitary)
        if self.record.is_doubtful and options.can_refine:
            return best.moved(fineness=1)
        if options.can_widen and settings.levels[best.level].is_stale(settings.accuracy):
            return best.moved(level=1)  # runs might agree only since they lose the same
        key = table.following(best, options)
        is_far = largest(table.step_bars(best)) > _HIGHER_ORDER * table.tol
        if key == best.moved(fineness=1) and is_far and table.has_order(best):
            return settings.of_higher_order(best) or key
        return key

    def _begin(self, key: Key, is_jittered: bool = False) -> None:
        runs = [*self.record.runs.values()]
        change = f", change={runs[-1]['change']:.1e}" if len(runs) > 1 else ""
        with collected([]):  # a start that is cut shows in the changes
            request = self._settings.request(key, None if is_jittered else self._starts.get(key))
            run = Run(request, f"run {len(runs) + 1}{change}, ", self._warnings.setdefault(key, []))
        if is_jittered:
            run.restore(run.position.mapped(functools.partial(jittered, run.like)), [])
        self.current, self._running, self._is_jittered = run, key, is_jittered

    def _through_run(self, progress: bool | None) -> Iterator[bool]:
        key, run, before = self._running, self.current, self.current.position.t
        self._start_beside(key)
        for is_output in run.advance(progress):
            t, said = run.position.t, self._warnings[key]
            if said and TOO_LONG in said[-1] and self.request.flow.is_semilinear:
                raise _StepTooLong(said[-1])  # or the run may well blow up
            if not is_output and self._teaches:
                self._note(before)
            is_rerun = is_output and t == run.times[0] != run.request.origin and not key.scheme
            if self._earlier and is_rerun and self._leads and self.request.problem.is_on_tree:
                self._earlier.require_near(run.state(), self.record.accuracy)
            before = t
            yield is_output
        if self._is_jittered:
            self.record.enter_jittered(key, run.standing().solution(), _ROUNDING / JITTER)
        elif key not in self.record.runs:
            self._enter(key, run.standing().solution())
            yield False

    @threads.managed()
    def _note(self, before: float = math.nan) -> None:
        """Let the level learn from the state of the run, whose last step began at `before`."""
        request, position = self.current.request, self.current.position
        times = np.array([before, position.t]) - request.origin
        earlier, later = np.floor(_SPECTRA * (times / (request.times[-1] - request.origin or 1)))
        with_tails = earlier != later or position.stats["steps"].bit_count() == 1
        self._settings.levels[self._running.level].note(self.current.like, position, with_tails)

    def _enter(self, key: Key, run: Solution) -> None:
        settings, record = self._settings, self.record
        (_, grid, first, second), steps = settings.schemes[key.scheme], settings.steps(key)
        level, like = settings.levels[key.level], self.request.problem.like
        record.table.tails[key.level] = level.conclude(like)
        setting = {"method": settings.method(key), "dt": steps.dt, "stops": np.array(steps.stops)}
        record.enter(key, run, grid.expected(key.fineness), setting)
        settings.accuracy, best = record.accuracy, max(record.runs)
        # Only the runs on which the bars rest are worth going on with.
        lowest = best.moved(-2, first - second if best.fineness == second else -1)
        ends = (self._ends | {key: end_of(run)}).items()
        self._ends = {other: end for other, end in ends if min(np.subtract(other, lowest)) >= 0}

    def _kept(self, best: Key) -> dict[str, Any]:
        """Return what a sequel needs."""
        problem, (is_stiff, grid, *_) = self.request.problem, self._settings.schemes[best.scheme]
        levels = self._settings.memory()["levels"][: best.level + 1]
        cruder = ((key, end) for key, end in self._ends.items() if key < best)
        ends = {(key.level - best.level, key.fineness - best.fineness): end for key, end in cruder}
        scheme = is_stiff, grid.order, self.record.runs[best]["dt"]
        return vars(
            Earlier(self.request.origin, problem.y0, sizes_of(problem), levels, *scheme, ends)
        )

    def _last_runs_of(self, earlier: Earlier) -> list[Key]:
        """Return the runs with which `earlier` has ended. For later times, they keep their ends."""
        settings, request, dt = self._settings, self.request, 2 * earlier.dt
        settings.levels = [settings.level(**fields) for fields in earlier.levels]
        if self._earlier:
            past, future = np.diff([request.origin, request.times[0], request.times[-1]]).tolist()
            dt *= max(1, future / past / _MORE_STEPS)
        first = settings.begin(len(settings.levels) - 1, dt, earlier.order, earlier.is_stiff)
        best, ends = first._replace(fineness=settings.schemes[0].second), earlier.ends
        starts = {best.moved(at[0], max(at[1], -1)): ends[at] for at in sorted(ends)}
        self._starts = starts if self._earlier else {}
        return sorted(starts)

    def _start_below(self, runs: list[dict[str, Any]]) -> None:
        """Begin anew, one level and one step below the last of some `runs` of another rule."""
        settings = self._settings
        self.current = Run(self.request.replaced(method=self.current.request.method))
        settings.schemes.clear()
        self._running, dt = None, 2 * runs[-1]["dt"] if runs else math.inf
        self._waiting = [settings.begin(0, dt)]
        methods = [run["method"] for run in runs if isinstance(run["method"], FixedStep)]
        for method in methods:
            if (method.rank or 0) < (methods[-1].rank or 0) and method.bond_ranks:
                settings.levels[0].limits = [1, *method.bond_ranks.values()]

    def _start_beside(self, key: Key) -> None:
        """Give the executor the runs with which this one is likely to be compared."""
        executor, settings = self.request.flow.executor, self._settings
        if not (executor and self._leads) or self._earlier or self.request.flow.has_only_gates:
            return
        for other in key.moved(level=-1), key.moved(fineness=-1):
            exists = other.level >= 0 and other.fineness >= settings.schemes[key.scheme].first
            if exists and other not in self.record.runs and other not in self._futures:
                self._futures[other] = executor.submit(_run_alone, *_parts(settings.request(other)))

    def _close(self) -> None:
        for future in self._futures.values():
            future.cancel()


def _parts(request: Request) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments and further attributes of a request; its flow cannot be shared."""
    equation, y0 = request.problem.equation, request.problem.y0
    arguments = equation, y0, request.times, request.dt, request.method, None, request.normalize
    return arguments, {name: getattr(request, name) for name in ("observables", "stops", "kicks")}


def _run_alone(arguments: tuple[Any, ...], further: dict[str, Any]) -> tuple[Solution, list[str]]:
    """Return the solution and the warnings of a run, from the `_parts` of its request."""
    said: list[str] = []
    with collected([]):
        run = Run(Request(*arguments).replaced(**further), "", said)
    return finished(run), said
