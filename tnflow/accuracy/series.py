"""The runs of `Converged`, one after another."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from tnflow.accuracy import values
from tnflow.accuracy.earlier import Earlier, End, end_of, sizes_of
from tnflow.accuracy.method import Converged
from tnflow.accuracy.ranks import Level
from tnflow.accuracy.rule import Entry, Key, Options, Table, largest
from tnflow.accuracy.settings import Settings
from tnflow.accuracy.tolerances import Tolerances
from tnflow.errors import ConvergenceError, collected, warn
from tnflow.integrators.fixed_steps import TOO_LONG
from tnflow.integrators.method import FixedStep
from tnflow.integrators.position import DEFAULT_TOL
from tnflow.runs.job import Job
from tnflow.runs.observables import as_column
from tnflow.runs.run import Run
from tnflow.runs.solution import Solution
from tnflow.runtime import threads
from tnflow.tensors.base import data_of

# The singular values are looked at so many times in a run, and after 0, 1, 2, 4, ... steps.
_SPECTRA = 4
# A step of order 4 costs five of order 2, so it pays if those have so many times the tolerance.
_HIGHER_ORDER = 30
_NO_GAIN = (
    "finer runs agree no better, because of rounding errors or since an observed value is not "
    "continuous in the state"
)


class NothingToCompare(ValueError):
    """No observed value can be judged. `rows` has the observations at the start, if any."""

    rows: list[list[Any]] = []  # noqa: RUF012 - it is never changed


class _StepTooLong(ConvergenceError):
    """A failure that a shorter step is sure to mend."""


@dataclasses.dataclass
class _Progress:
    """How far the series has got.

    Attributes
    ----------
    running, best : Key or None
        The run that is under way or was the last, and the best that is finished.
    waiting : list of Key
        Runs that are due before the rule is asked.
    runs, warnings : dict
        For each run its entry of ``stats["runs"]``, and what it had to say. Only the best is heard.
    responses : dict
        Those of `Tolerances`, from the first run.
    """

    running: Any = None
    best: Any = None
    waiting: list[Any] = dataclasses.field(default_factory=list)
    runs: dict[Any, dict[str, Any]] = dataclasses.field(default_factory=dict)
    warnings: dict[Any, list[str]] = dataclasses.field(default_factory=dict)
    responses: dict[Hashable, float] = dataclasses.field(default_factory=dict)


class Series:
    """Runs of a `job` until their values agree, perhaps as the sequel of an `earlier` series.

    Attributes
    ----------
    run : Run
        The one that is under way, or was the last.
    result : Solution or None
        The best finished run, with its error bars.
    """

    run: Run

    def __init__(self, job: Job, earlier: Earlier | None = None) -> None:
        assert isinstance(job.method, Converged)
        self.job, self._options, observables = job, job.method, job.observables
        t, like = job.times[0], job.problem.like
        self._earlier = earlier if t != job.origin else None
        start = (
            self._earlier.ends[0, 0][0] if self._earlier else like.from_canonical(like.canonical)
        )
        first = observables.measure(t, start.copy())
        self._shapes = values.judged_shapes(observables, t, start, first, job.method.tol is None)
        if not self._shapes:
            error = NothingToCompare(
                "observe has nothing that Converged could compare between runs, which takes "
                "numbers or arrays that depend only on t and the state. Add some, or use "
                "tn.Adaptive(tol)"
            )
            error.rows = [first]
            raise error
        self._tolerances = tolerances = Tolerances(job.method.tol, observables, self._shapes)
        seen = {name: as_column(column) for name, column in observables.by_name([first]).items()}
        sizes = values.as_numbers(seen, self._shapes) / tolerances.units(
            tolerances.of(seen, {}, {})
        )
        is_smooth = observables.may_skip_times() and all(
            name in self._shapes and column.dtype.kind in "fc" for name, column in seen.items()
        )
        self._table, self._progress = Table(tolerances.common), _Progress()
        self._settings = Settings(job, tolerances.common / max(1.0, largest(sizes)), is_smooth)
        self.result: Solution | None = None
        self._starts, self._ends = dict[Key, End](), dict[Key, End]()
        self._futures: dict[Key, Future] = {}
        self._is_done = False
        self._open(earlier)
        self._go_on()

    def outputs(
        self, progress: bool | None, after_step: Callable[[], None] | None = None
    ) -> Iterator[float]:
        """Make the runs that are needed, and yield each output time that one of them reaches."""

        def noting() -> None:
            said = self._progress.warnings[self._progress.running]
            if said and TOO_LONG in said[-1] and self.job.flow.is_semilinear:
                raise _StepTooLong(said[-1])  # or the run may well blow up
            self._note()
            if after_step:
                after_step()

        while not self._is_done:
            key, run = self._progress.running, self.run
            try:
                self._start_beside(key)
                for t in run.outputs(progress, noting) if key else ():
                    is_rerun = t == run.times[0] != run.job.origin and not key.scheme
                    if self._earlier and is_rerun and self._leads:
                        self._earlier.require_near(run.state(), self._settings.accuracy)
                    yield t
            except ConvergenceError as error:
                steps = 0 if isinstance(error, _StepTooLong) else run.position.stats["steps"]
                if not (other := self._settings.after_failure(key, steps)):
                    raise
                self._progress.waiting = [other]
            except MemoryError:
                if not self.result:
                    raise
                self._settings.obstacle, self._is_done = "the memory is too small", True
                return
            else:
                if key and key not in self._table.entries:
                    self._enter(key, run.solution())
            self._go_on()

    def review(self) -> bool:
        """Refuse a result that is known to be wrong, and warn of what else the best run lacks."""
        self._close()
        solution, problem = self.solution(), self.job.problem
        state = problem.to_flow(data_of(solution.state).gauged)
        # A stray part differs from run to run, and so shows in the bars; its square need not.
        if fault := self.job.flow.left_sector(state, math.sqrt(min(self._table.tol, DEFAULT_TOL))):
            raise ConvergenceError(f"Converged cannot vouch for its result: {fault}")
        for message in dict.fromkeys(self._progress.warnings.get(self._progress.best, [])):
            warn(message)
        if largest(self._excess()) > 1:
            shortfall = self._shortfall(self._settings.obstacle or _NO_GAIN)
            if self._options.tol is None and self._options.rank != solution.stats["max_rank"]:
                raise ConvergenceError(
                    f"{shortfall}. End the run there, or ask for less, as with "
                    "method=tn.Converged(tol)"
                )
            warn(shortfall)
        errors: Any = solution.observed_error
        if names := values.unjudged(solution.observed, errors):
            warn(
                f"Converged could not compare observe[{names[0]!r}] between runs, so its error "
                "bars are NaN. That takes finite numbers, or arrays of one shape, which depend "
                "only on t and the state"
            )
        return False

    def solution(self, at_once: bool = False) -> Solution:
        """Return the best finished run, or else as much as there is of the first."""
        if self.result:
            return self.result
        begun = self._as_given(self.run.solution(at_once))
        errors = {name: np.full(column.shape, math.inf) for name, column in begun.observed.items()}
        return dataclasses.replace(begun, observed_error=errors, stats=begun.stats | {"runs": []})

    def interrupted(self) -> str:
        """Warn of what the solution lacks, and return a note for the exception."""
        self._close()
        if not self.result:
            return self.run.interrupted()
        if not self._is_done:
            with contextlib.suppress(UserWarning):  # as an error it would hide the real one
                warn(self._shortfall("it was interrupted"))
        return "The best finished run, with its error bars, is in this exception's .solution"

    def memory(self) -> dict[str, Any]:
        """Return what a checkpoint needs beside `run` and `result`."""
        entries = {key: tuple(entry) for key, entry in self._table.entries.items()}
        return _plain(
            {
                "progress": vars(self._progress),
                "settings": self._settings.memory(),
                "table": (entries, self._table.tails),
            }
        )

    def recall(self, memory: Mapping[str, Any], result: Solution) -> None:
        """Undo `memory`, and stand at the start of the run that was under way.

        Of a series by an earlier rule there are only the `result`, and whether it was finished.
        """
        self.result = result if result.stats["runs"] else None
        if "settings" not in memory or not memory["progress"]["running"]:
            self._is_done = "settings" not in memory and not memory["progress"]["running"]
            self._start_below(result.stats["runs"])
            return
        self._settings.recall(memory["settings"])
        entries, self._table.tails = memory["table"]
        self._table.entries = {Key(*key): Entry(*entry) for key, entry in entries.items()}
        progress = self._progress = _Progress(**memory["progress"])
        progress.running, progress.best = (
            key and Key(*key) for key in (progress.running, progress.best)
        )
        progress.waiting = [Key(*key) for key in progress.waiting]
        for key, run in progress.runs.items():  # a file cannot hold a user's subclass
            run["method"] = self._settings.method(Key(*key))
        if best := progress.best:
            kept = Earlier.of(result).ends.items()
            self._ends = {best.moved(*place): end for place, end in kept}
            self._renew(best, result)
        self._begin(progress.running)

    @property
    def _leads(self) -> bool:
        """Whether the run under way is to become the best."""
        return not self._progress.best or self._progress.running > self._progress.best

    def _open(self, earlier: Earlier | None) -> None:
        """Choose the first runs: the first of all, or those with which `earlier` has ended."""
        settings = self._settings
        if not earlier:
            self._progress.waiting = [settings.begin(0)]
            return
        settings.levels = [Level(**fields) for fields in earlier.levels]
        top = len(settings.levels) - 1
        key = settings.begin(top, 2 * earlier.dt, earlier.order, earlier.is_stiff)
        best = key._replace(fineness=settings.schemes[0].second)
        ends = sorted(earlier.ends.items(), key=lambda item: item[0])
        self._starts = {
            best.moved(level, max(fineness, -1)): end for (level, fineness), end in ends
        }
        self._progress.waiting = sorted(self._starts)
        self._starts = self._starts if self._earlier else {}

    def _start_below(self, runs: list[dict[str, Any]]) -> None:
        """Begin anew, one level and one step below the last of some `runs` of another rule."""
        self.run, settings = Run(self.job.replaced(method=self.run.job.method)), self._settings
        settings.schemes.clear()
        self._progress = _Progress(
            waiting=[settings.begin(0, 2 * runs[-1]["dt"] if runs else math.inf)]
        )
        methods = [run["method"] for run in runs if isinstance(run["method"], FixedStep)]
        for method in methods:
            if (method.rank or 0) < (methods[-1].rank or 0) and method.bond_ranks:
                settings.levels[0].limits = [1, *method.bond_ranks.values()]

    def _go_on(self) -> None:
        """Begin the next run that is needed, if there is one."""
        while key := self._following():
            if key.level == len(self._settings.levels) and not self._settings.widen(key):
                continue
            future = self._futures.pop(key, None)
            if future is None or future.exception():  # as on a lambda
                self._begin(key)
                if self._leads or key in self._starts:
                    self._settings.levels[key.level].begin(is_sequel=key in self._starts)
                    self._note()
                return
            solution, self._progress.warnings[key] = future.result()
            self._enter(key, solution)
        self._is_done = True

    def _following(self) -> Key | None:
        table, settings, best = self._table, self._settings, self._progress.best
        if self._progress.waiting:
            return self._progress.waiting.pop(0)
        options = Options(not table.is_futile(best), settings.can_widen(best.level))
        if best.fineness < (second := settings.schemes[best.scheme].second):
            if best.scheme:  # the ranks have had their opening
                return best._replace(fineness=second)
            return table.opening(best, options, second, settings.is_unitary)
        key = table.following(best, options)
        is_far = largest(table.step_bars(best)) > _HIGHER_ORDER * table.tol
        if key == best.moved(fineness=1) and is_far and table.has_order(best):
            return settings.of_higher_order(best) or key
        return key

    def _begin(self, key: Key) -> None:
        runs = self._progress.runs
        change = f", change={[*runs.values()][-1]['change']:.1e}" if len(runs) > 1 else ""
        warnings = self._progress.warnings.setdefault(key, [])
        with collected([]):  # a start that is cut shows in the changes
            job = self._settings.job(key, self._starts.get(key))
            run = Run(job, f"run {len(runs) + 1}{change}, ", warnings)
        self.run, self._progress.running, self._part = run, key, -1

    def _note(self) -> None:
        """Let the level learn from the state of the run."""
        key, job, position = self._progress.running, self.run.job, self.run.position
        if self._leads or key in self._starts:
            done = (position.t - job.origin) / (job.times[-1] - job.origin or 1)
            part, self._part = self._part, int(_SPECTRA * done)
            with_tails = part != self._part or position.stats["steps"].bit_count() == 1
            with threads.managed():
                self._settings.levels[key.level].note(self.run.like, position.state, with_tails)

    def _enter(self, key: Key, run: Solution) -> None:
        """Add a finished run to the table, and renew `result`."""
        progress, table, settings = self._progress, self._table, self._settings
        steps, level = settings.steps(key), settings.levels[key.level]
        level.conclude(self.job.problem.like)
        table.tails[key.level] = max(*level.tails, level.cutoffs / 100)
        earlier = sorted(table.entries, key=lambda at: np.abs(np.subtract(at, key)).tolist())
        if not earlier:
            progress.responses = self._tolerances.responses(self._as_given(run))
        is_measured = np.isin(self.job.times, run.t)
        solution, gaps = values.at_all_times(run, is_measured, self.job.times)
        numbers = (values.as_numbers(x, self._shapes) for x in (solution.observed, gaps))
        expected = settings.schemes[key.scheme].grid.expected(key.fineness)
        table.entries[key] = Entry(next(numbers), is_measured, next(numbers).real, expected)
        pair = sorted([key, *earlier[:1]], reverse=True)
        progress.runs[key] = {
            "method": settings.method(key),
            "dt": steps.dt,
            "stops": np.array(steps.stops),
            "seconds": run.stats["seconds"],
            "change": largest(table.change(*pair) * table.units) if earlier else math.inf,
        }
        self._ends[key] = end_of(run)
        if self.result and progress.best and key < progress.best:
            self._renew(progress.best, self.result)
        else:
            self._renew(key, self._as_given(solution))

    def _renew(self, best: Key, solution: Solution) -> None:
        """Make `solution` the result, with the bars that the table gives it now."""
        table, settings, runs = self._table, self._settings, self._progress.runs
        table.units, table.response = self._units(solution, self._bars(best, solution))
        sizes = np.nan_to_num(table.size(best), posinf=0.0)
        settings.accuracy = table.tol / max(table.response, largest(sizes))
        # Only the runs on which the bars rest are worth going on with.
        is_stiff, grid, first, second = settings.schemes[best.scheme]
        lowest = best.moved(-2, first - second if best.fineness == second else -1)
        self._ends = {k: end for k, end in self._ends.items() if min(np.subtract(k, lowest)) >= 0}
        kept = Earlier(
            self.job.origin,
            self.job.problem.y0,
            sizes_of(self.job.problem),
            settings.memory()["levels"][: best.level + 1],
            is_stiff,
            grid.order,
            runs[best]["dt"],
            {
                (key.level - best.level, key.fineness - best.fineness): end
                for key, end in self._ends.items()
                if key < best
            },
        )
        listed = [*(run for key, run in runs.items() if key != best), runs[best]]
        stats = solution.stats | {"runs": listed, "series": vars(kept)}
        errors = self._bars(best, solution)
        self.result = dataclasses.replace(solution, observed_error=errors, stats=stats)
        self._progress.best = best

    def _bars(self, key: Key, solution: Solution) -> dict[Hashable, np.ndarray]:
        bars = self._table.bars(key) * self._table.units
        return values.as_error_bars(bars, solution.observed, self._shapes)

    def _units(self, best: Solution, bars: Mapping[Hashable, Any]) -> tuple[np.ndarray, float]:
        """Return the units that the best run sets, and the largest response in them."""
        responses = self._progress.responses
        tolerances = self._tolerances.of(best.observed, bars, responses)
        ratios = [self._table.tol * size / tolerances[name] for name, size in responses.items()]
        return self._tolerances.units(tolerances), max([1.0, *ratios])

    def _as_given(self, solution: Solution) -> Solution:
        """Return a solution without the charges that the series has found."""
        if self.job.problem.like.charges is not None or solution.state.charges is None:
            return solution
        return dataclasses.replace(solution, state=solution.state.without_charges())

    def _start_beside(self, key: Key | None) -> None:
        """Give the executor the runs with which this one is likely to be compared."""
        executor, settings = self.job.flow.executor, self._settings
        if not (executor and key and self._leads) or self._earlier:
            return
        for other in key.moved(level=-1), key.moved(fineness=-1):
            exists = other.level >= 0 and other.fineness >= settings.schemes[key.scheme].first
            if exists and other not in self._table.entries and other not in self._futures:
                job = settings.job(other)
                arguments = job.problem.equation, job.problem.y0, job.times, job.dt, job.method
                options = job.observables, job.normalize, job.stops
                self._futures[other] = executor.submit(_run_alone, arguments, *options)

    def _close(self) -> None:
        for future in self._futures.values():
            future.cancel()

    def _excess(self) -> np.ndarray:
        """Return the bars of the result over their tolerances, as (time, value)."""
        errors: Any = self.solution().observed_error
        units = (
            self._table.units if self._progress.best else self._units(self.solution(), errors)[0]
        )
        return values.as_numbers(errors, self._shapes).real / units / self._table.tol

    def _shortfall(self, cause: str) -> str:
        by_time = [*map(largest, self._excess())]
        good = next((row for row, excess in enumerate(by_time) if excess > 1), len(by_time))
        holds = f"up to t = {self.job.times[good - 1]:g}" if good else "at no time"
        return (
            f"Converged has stopped with error bars of up to {max(by_time):.2g} times tol: "
            f"{cause}. The values are within tol {holds}"
        )


def _plain(value: Any) -> Any:
    """Return nested containers with each key as a plain tuple, which a file can hold."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value


def _run_alone(
    arguments: Any, observables: Any, normalize: bool, stops: Sequence[float]
) -> tuple[Solution, list[str]]:
    """Return the solution of one run and its warnings."""
    said: list[str] = []
    with collected([]):
        job = Job(*arguments, observe=None, normalize=normalize)  # type: ignore[misc]
        run = Run(job.replaced(observables=observables, stops=stops), "", said)
    for _ in run.outputs(progress=False):
        pass
    return run.solution(), said
