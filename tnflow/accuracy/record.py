"""The finished runs of a series, and the best of them with its error bars."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from tnflow.accuracy import values
from tnflow.accuracy.method import Converged
from tnflow.accuracy.rule import Entry, Key, Table, largest
from tnflow.accuracy.tolerances import Tolerances
from tnflow.runs.graph_observables import DOUBTS, GraphObservables
from tnflow.runs.observables import as_column
from tnflow.runs.request import Request
from tnflow.runs.solution import Solution
from tnflow.tensors.base import TreeTensor, data_of

# Values that have grown by this factor, in a state that has doubled, are believed only when
# another run agrees.
_BLOWN_UP = 1e3
# The most of the tolerance that is put down to errors which all runs share.
_SHARED = 0.1


class NothingToCompare(ValueError):
    """No observed value can be judged. `rows` has the observations at the start, if any."""

    rows: list[list[Any]] = []  # noqa: RUF012 - it is never changed


class Record:
    """The runs of a `request` so far, judged by `options`. `start` is its first state.

    Attributes
    ----------
    accuracy : float
        The relative error of the state that the tolerances seem to allow.
    is_smooth : bool
        Whether all observed values may be interpolated.
    is_doubtful : bool
        Whether the best run may have blown up by too long a step. It then sets no tolerances.
    runs : dict
        The entry of ``stats["runs"]`` for each run.
    best : Key or None
    result : Solution or None
        That run, with its error bars.
    """

    def __init__(self, request: Request, start: TreeTensor, options: Converged) -> None:
        self._request, t, observables = request, request.times[0], request.observables
        if isinstance(observables, GraphObservables):  # scales and responses need no loops
            observables = observables.aiming_at(math.inf)
        first = observables.measure(t, start.copy())
        self._shapes = shapes = values.judged_shapes(
            observables, t, start, first, options.tol is None
        )
        if not shapes:
            error = NothingToCompare(
                "observe has nothing that Converged could compare between runs, which takes "
                "numbers or arrays that depend only on t and the state. Add some, or use "
                "tn.Adaptive(tol)"
            )
            error.rows = [] if t in request.kicks or DOUBTS in observables.items else [first]
            raise error
        self._tolerances = Tolerances(options, observables, shapes)
        self.table = Table(self._tolerances.common, not request.flow.is_idle)
        self._responses: dict[Hashable, float] = {}
        seen = {name: as_column(column) for name, column in observables.by_name([first]).items()}
        self.table.units = self._first_units = self._units(seen, {})[0]
        sizes = values.as_numbers(seen, shapes) / self._first_units
        self._first_size = max(1.0, largest(sizes))
        self._doubled = data_of(start).log_norm + math.log(2)
        self.accuracy = self.table.tol / self._first_size
        self.is_smooth = observables.may_skip_times() and all(
            name in shapes and column.dtype.kind in "fc" for name, column in seen.items()
        )
        self.runs: dict[Key, dict[str, Any]] = {}
        self.best: Key | None = None
        self.is_doubtful = False
        self.result: Solution | None = None

    def enter(self, key: Key, run: Solution, expected: float, setting: dict[str, Any]) -> None:
        """Add a finished run, whose step error is `expected` to be that part of a coarser one's."""
        table, doubts, run = self.table, self._doubts(run), self.as_given(run)
        others = sorted(table.entries, key=lambda other: np.abs(np.subtract(other, key)).tolist())
        is_measured = np.isin(self._request.times, run.t)
        run, gaps = values.at_all_times(run, is_measured, self._request.times)
        numbers, errors = (values.as_numbers(x, self._shapes) for x in (run.observed, gaps))
        table.entries[key] = Entry(numbers, is_measured, errors.real, expected, doubts)
        pair = sorted([key, *others[:1]], reverse=True)
        change = largest(table.change(*pair) * table.units) if others else math.inf
        self.runs[key] = setting | {"seconds": run.stats["seconds"], "change": change}
        if self.result and self.best and key < self.best:
            key, run = self.best, self.result
        self._renew(key, run)

    def enter_jittered(self, key: Key, run: Solution, part: float) -> None:
        """Take in a run that was made again with errors of which rounding errors are a `part`."""
        assert self.best and self.result
        is_measured = np.isin(self._request.times, run.t)
        run, _ = values.at_all_times(run, is_measured, self._request.times)
        change = values.as_numbers(run.observed, self._shapes) - self.table.entries[key].values
        self.table.noise = key, part * np.fmax.accumulate(np.abs(change))
        self._renew(self.best, self.result)

    def cheapest(self) -> dict[str, Any]:
        """Return the settings of the first run whose values are within `tol` of the best one's."""
        assert self.best
        table, best = self.table, self.best
        keys = (key for key, entry in table.entries.items() if entry.is_measured.all())
        near = (key for key in keys if largest(table.change(best, key)) <= table.tol)
        return self.runs[min(near, default=best)]

    def as_given(self, solution: Solution) -> Solution:
        """Return a solution without the charges that the series has found, and its `DOUBTS`."""
        observed = {name: column for name, column in solution.observed.items() if name != DOUBTS}
        solution = dataclasses.replace(solution, observed=observed)
        if self._request.problem.like.charges is not None or solution.state.charges is None:
            return solution
        return dataclasses.replace(solution, state=solution.state.without_charges())

    @property
    def lacks_loops(self) -> bool:
        """Whether some value of the best run could not be contracted to its tolerance."""
        return bool(self.best and np.any(self.table.lost(self.best)))

    def shortfall(self, cause: str) -> str | None:
        """Say how far the result is from its tolerances, unless it is within them."""
        assert self.result and (bars := self.result.observed_error)
        units = self.table.units if self.best else self._units(self.result.observed, bars)[0]
        by_time = values.as_numbers(bars, self._shapes).real / units
        excess = [largest(row) / self.table.tol for row in by_time]
        good = next((row for row, factor in enumerate(excess) if factor > 1), None)
        if good is None:
            return None
        holds = f"up to t = {self._request.times[good - 1]:g}" if good else "at no time"
        return (
            f"Converged has stopped with error bars of up to {max(excess):.2g} times tol: "
            f"{cause}. The values are within tol {holds}"
        )

    def memory(self) -> dict[str, Any]:
        """Return what a checkpoint needs beside `result`."""
        return {
            "entries": {(*key,): (*entry,) for key, entry in self.table.entries.items()},
            "runs": {(*key,): run for key, run in self.runs.items()},
            "tails": self.table.tails,
            "responses": self._responses,
            "noise": self.table.noise and ((*self.table.noise[0],), self.table.noise[1]),
        }

    def recall(self, memory: Mapping[str, Any], result: Solution) -> None:
        """Undo `memory`. The tolerances may be other ones."""
        self.table.entries = {Key(*key): Entry(*entry) for key, entry in memory["entries"].items()}
        self.runs = {Key(*key): run for key, run in memory["runs"].items()}
        self.table.tails, self._responses = memory["tails"], memory["responses"]
        self.table.noise = memory.get("noise")
        if self.runs:
            self._renew(max(self.runs), result)

    def _renew(self, best: Key, run: Solution) -> None:
        """Make a run the result, with the units that it sets and the bars that it has now."""
        table, setting = self.table, self.runs[best]
        numbers = table.entries[best].values
        has_grown = largest(np.abs(numbers) / self._first_units) > _BLOWN_UP * self._first_size
        has_grown &= not run.log_norm < self._doubled
        self.is_doubtful = has_grown and not setting["change"] < largest(numbers) / 2
        if not self.is_doubtful:
            self._responses = self._responses or self._tolerances.responses(run)
            spreads = self._by_name(table.spread(best), run)
            table.units, table.response = self._units(run.observed, spreads)
            sizes = np.nan_to_num(table.size(best), posinf=0.0)
            self.accuracy = table.tol / max(table.response, largest(sizes))
        # Runs may share the errors that their cutoffs and local solvers were allowed.
        method = setting["method"]
        allowed = (method.cutoff + method.local_tol) * run.stats["steps"] / self.accuracy
        bars = table.bars(best)
        bars[1:] = np.maximum(bars[1:], table.tol * min(allowed, _SHARED))
        errors = self._by_name(bars, run)
        runs = [*(other for key, other in self.runs.items() if key != best), setting]
        stats = run.stats | {"runs": runs}
        self.best, self.result = best, dataclasses.replace(run, observed_error=errors, stats=stats)

    def _doubts(self, run: Solution) -> np.ndarray | None:
        if (rows := run.observed.get(DOUBTS)) is None:
            return None
        columns = {name: as_column([row[name] for row in rows]) for name in self._shapes}
        return values.as_numbers(columns, self._shapes).real

    def _by_name(self, errors: np.ndarray, run: Solution) -> dict[Hashable, np.ndarray]:
        return values.as_error_bars(errors * self.table.units, run.observed, self._shapes)

    def _units(self, observed: Any, spreads: Mapping[Hashable, Any]) -> tuple[np.ndarray, float]:
        """Return the units for these values, and the largest response in them."""
        tolerances = self._tolerances.of(observed, spreads, self._responses)
        ratios = [self.table.tol * x / tolerances[name] for name, x in self._responses.items()]
        return self._tolerances.units(tolerances), max([1.0, *ratios])
