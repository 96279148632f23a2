"""A Lindblad equation by quantum jumps: the mean over trajectories of pure states."""

import contextlib
import copy
import dataclasses
import math
import os
import secrets
import time
from collections.abc import Generator, Hashable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from tnflow.accuracy.method import Converged
from tnflow.equations.lindblad import Lindblad
from tnflow.equations.unravelling import Unravelling
from tnflow.errors import warn
from tnflow.integrators.method import Method, as_method
from tnflow.jobs.trajectories import Ensemble, Outcome, Values
from tnflow.runs.request import Request, as_times
from tnflow.runs.solution import Solution
from tnflow.runtime import threads
from tnflow.runtime.checks import as_count, as_positive
from tnflow.runtime.parallel import as_executor
from tnflow.runtime.progress import progress_bar
from tnflow.runtime.termination import Termination
from tnflow.storage import fingerprint
from tnflow.storage.atomic import Reservation, as_path
from tnflow.storage.checkpoint import START_AFRESH
from tnflow.storage.files import load, write
from tnflow.tensors.state import TreeState

# The default error of the runs, relative to each observable, times the root of the count.
_RUN_ERROR = 0.2
# A task takes about so many seconds, and processes are started for work of at least so many.
_TASK, _WORTH_PROCESSES = 1.0, 8.0
_SUMMED = "steps", "rejected_steps", "products", "evaluations", "environment_updates", "seconds"


def monte_carlo(
    equation: Lindblad,
    y0: TreeState,
    times: Any,
    *,
    count: int,
    seed: int | None = None,
    observe: Mapping[Hashable, Any] | None = None,
    method: Method | None = None,
    dt: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Return the means that a Lindblad equation gives, from `count` trajectories of quantum jumps.

    Each is a run of a pure state, with a step for each jump that is proposed. A jump L is proposed
    at its rate times ``|L|^2``, the largest that any state could give it.

    Parameters
    ----------
    equation : Lindblad
        With a Hermitian Hamiltonian, rates that are not negative, and kicks that keep the trace.
    y0 : MPS or TreeState
        The state at ``times[0]``.
    times, observe, dt, checkpoint_every, progress
        As in `evolve`. Functions in ``observe`` get the state of a trajectory, of norm 1, and must
        return numbers.
    count : int
        The number of trajectories, at least 2.
    seed : int, optional
        Repeats the result, whoever computes the trajectories.
    method : optional
        As in `evolve`. `Converged` is run on one trajectory, and its settings serve for all. The
        default one aims at ``0.2 / sqrt(count)`` of each observable's scale.
    checkpoint : path, optional
        A file with the result so far, from which the same call resumes, also to a higher `count`.
    executor : concurrent.futures.Executor, optional
        Where trajectories run. By default those of a long job go to one process for each core, as
        far as your BLAS setting allows.

    Returns
    -------
    Solution
        ``observed`` has the means. ``observed_error`` is two standard errors, plus twice the mean
        change when some trajectories are repeated with half the step and a higher rank. ``state``
        is the end of the first trajectory, and ``stats["count"]`` their number.
    """
    if as_count(count, "count") < 2:
        raise ValueError("count must be at least 2, or there is no standard error")
    if not isinstance(y0, TreeState):
        raise TypeError(
            f"y0 must be an MPS or TreeState, not {type(y0).__name__}; for a mixed start, average "
            "over its pure states"
        )
    if not observe:
        raise ValueError("observe is empty, but the trajectories themselves are not kept")
    times, executor = as_times(times), as_executor(executor)
    every = as_positive(checkpoint_every, "checkpoint_every", or_zero=True)
    method = as_method(method or Converged())
    unravelling = Unravelling(equation, (times[0], times[-1]))
    with (
        Termination(is_caught=checkpoint is not None) as termination,
        contextlib.ExitStack() as stack,
    ):
        file = None if checkpoint is None else _File(checkpoint, every, stack)
        tally = (file and file.tally) or _Tally(_as_seed(seed), _RUN_ERROR / math.sqrt(count))
        if isinstance(method, Converged):
            method = copy.copy(method)
            method.relative = tally.accuracy
        ensemble = Ensemble(unravelling, y0.copy(), times, dt, method, observe, tally.seed)
        with threads.managed():
            request = ensemble.request()
            unravelling.require_fit(request.problem.like)
        if file:
            file.require_same(request, equation, seed, count)
        first = None
        try:
            with termination.as_exception(), progress_bar(tally.count, count, progress) as show:
                ensemble = ensemble.settled()
                outcome, solution = ensemble.outcome(ensemble.request(), 0)
                tally.begin(outcome, unravelling.rates, file.path if file else None)
                first = solution
                outcomes = _outcomes(ensemble, range(tally.count, count), outcome, executor)
                for outcome in stack.enter_context(contextlib.closing(outcomes)):
                    tally.add(outcome)
                    show(tally.count, lambda: f"{tally.count} trajectories")
                    if file and time.monotonic() >= file.due:
                        file.update(tally.solution(first))
        except BaseException as error:
            if first:
                error.solution = tally.solution(first)  # type: ignore[attr-defined]
                error.add_note(
                    f"This exception's .solution has the trajectories so far ({tally.count})"
                )
            raise
        finally:
            if file and first:
                file.update(tally.solution(first))
    for message in tally.warnings:
        warn(message)
    return tally.solution(first)


def _as_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(63)
    return int(np.random.default_rng(seed).integers(2**63))


def _outcomes(
    ensemble: Ensemble, numbers: range, first: Outcome, executor: Executor | None
) -> Generator[Outcome, None, None]:
    """Yield the outcomes of some trajectories in their order, given that of the `first`."""
    seconds = first.stats["seconds"] or _TASK
    with threads.managed():
        cores = threads.allowed()
    if executor is None and cores > 1 and seconds * len(numbers) > _WORTH_PROCESSES:
        import loky  # unlike Python's own pool, it sends lambdas and needs no guard on __main__

        with loky.ProcessPoolExecutor(cores, initializer=threads.use_one) as pool:
            try:
                yield from _outcomes(ensemble, numbers, first, pool)
            finally:
                pool.shutdown(kill_workers=True)
    elif executor is None:
        request = ensemble.request()
        yield from (ensemble.outcome(request, number)[0] for number in numbers)
    else:
        size = math.ceil(_TASK / seconds)
        tasks = [numbers[at : at + size] for at in range(0, len(numbers), size)]  # for Dask
        for outcomes in executor.map(ensemble.outcomes, tasks):
            yield from outcomes


@dataclasses.dataclass
class _Tally:
    """The sums over the trajectories so far, of their differences from the `first`."""

    seed: int
    accuracy: float
    count: int = 0
    checked: int = 0
    first: Values = dataclasses.field(default_factory=dict)
    rates: Any = None
    sums: Values = dataclasses.field(default_factory=dict)
    squares: Values = dataclasses.field(default_factory=dict)
    changes: Values = dataclasses.field(default_factory=dict)
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def begin(self, outcome: Outcome, rates: np.ndarray, path: Path | None) -> None:
        """Take in the first trajectory, or check that it is the one in the checkpoint."""
        if not self.count:
            self.first, self.rates = outcome.values, rates
            self.add(outcome)
        pairs = [(x, self.first[name]) for name, x in outcome.values.items()]
        for new, old in [(rates, self.rates), *pairs]:
            atol = 1e-6 * np.nanmax(np.abs(new), initial=0) + 1e-12
            if new.shape != np.shape(old) or not np.allclose(new, old, 0, atol, equal_nan=True):
                raise ValueError(
                    f"{path} is the checkpoint of a different problem: a drive, a rate or an "
                    f"observer gives other values. {START_AFRESH}"
                )

    def add(self, outcome: Outcome) -> None:
        """Take in the next trajectory."""

        def plus(total: Mapping, more: Mapping) -> dict:
            return {**total, **{name: total.get(name, 0) + x for name, x in more.items()}}

        moved = {name: x - self.first[name] for name, x in outcome.values.items()}
        stats = plus(self.stats, {name: outcome.stats[name] for name in _SUMMED})
        # In one call, since an interruption between two assignments would leave them at odds.
        vars(self).update(
            count=self.count + 1,
            checked=self.checked + (outcome.changes is not None),
            sums=plus(self.sums, moved),
            squares=plus(self.squares, {name: abs(x) ** 2 for name, x in moved.items()}),
            changes=plus(self.changes, outcome.changes or {}),
            stats=stats | {"max_rank": max(stats.get("max_rank", 0), outcome.stats["max_rank"])},
            warnings=[*dict.fromkeys([*self.warnings, *outcome.warnings])],
        )

    def solution(self, first: Solution) -> Solution:
        """Return the means and their error bars, with the state of the `first` trajectory."""
        n, means, bars = self.count, {}, {}
        for name, total in self.sums.items():
            spread = np.maximum(self.squares[name] - abs(total) ** 2 / n, 0)
            standard = np.sqrt(spread / n / (n - 1)) if n > 1 else math.inf
            means[name] = self.first[name] + total / n
            bars[name] = 2 * (standard + self.changes[name] / self.checked)
        stats = first.stats | self.stats | {"count": n, "trajectories": dict(vars(self))}
        return dataclasses.replace(
            first,
            observed=means,
            observed_error=bars,
            log_norm=0.0,
            error_estimate=None,
            stats=stats,
        )


class _File:
    """A checkpoint, which is a saved solution. No other run can write to it until `stack` ends."""

    def __init__(self, path: Any, every: float, stack: contextlib.ExitStack) -> None:
        self.path, self._every = as_path(path, "checkpoint").absolute(), every
        self._reservation, self.due, self._is_failing = Reservation(self.path), 0.0, False
        stack.callback(self._reservation.release)
        self.tally, self._problem, self._count = None, {}, 0
        if self.path.exists():
            stats = getattr(load(self.path), "stats", {})
            if not {"trajectories", "problem"} <= stats.keys():
                raise ValueError(f"{self.path} is no checkpoint of monte_carlo. {START_AFRESH}")
            self.tally, self._problem = _Tally(**stats["trajectories"]), stats["problem"]
            self._count = self.tally.count

    def require_same(self, request: Request, equation: Lindblad, seed: Any, count: int) -> None:
        """Refuse the checkpoint of another problem, and one that cannot be written."""
        problem = fingerprint.describe(request, equation=equation)
        different = fingerprint.differences(self._problem, problem) if self.tally else []
        if self.tally and seed is not None and _as_seed(seed) != self.tally.seed:
            different.append("seed")
        different += ["count, which is higher there"] * (self._count > count)
        if different:
            raise ValueError(
                f"{self.path} is the checkpoint of a different problem: it differs in "
                f"{', '.join(different[:6])}. {START_AFRESH}"
            )
        if self._count < count:
            self._reservation.require()
        self._problem = problem

    def update(self, solution: Solution) -> None:
        """Write the file if it is behind. If that fails, warn once and carry on."""
        try:
            if solution.stats["count"] > self._count:
                stats = solution.stats | {"problem": self._problem}
                write(self.path, dataclasses.replace(solution, stats=stats))
                self._count, self._is_failing = solution.stats["count"], False
        except OSError as error:
            if not self._is_failing:
                warn(
                    f"the checkpoint stays at {self._count} trajectories until a later write "
                    f"succeeds: {error}"
                )
            self._is_failing = True
        self.due = time.monotonic() + self._every
