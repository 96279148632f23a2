"""The two ways to run an equation: to the end, or time by time."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

from tnflow.accuracy.earlier import Earlier, end_of
from tnflow.accuracy.method import Converged, without_bars
from tnflow.accuracy.record import NothingToCompare
from tnflow.accuracy.series import Series
from tnflow.accuracy.values import judged_shapes
from tnflow.equations.kinds import Equation, looks_back
from tnflow.integrators.method import Method
from tnflow.runs.request import Request, as_times
from tnflow.runs.run import Run, Work
from tnflow.runs.solution import Solution, from_row, joined
from tnflow.runtime.checks import as_positive
from tnflow.runtime.termination import Termination
from tnflow.storage.atomic import as_path
from tnflow.storage.checkpoint import Checkpoint
from tnflow.tensors.base import TreeTensor


def evolve(
    equation: Equation,
    y0: TreeTensor | Solution,
    times: Any,
    *,
    dt: float | None = None,
    method: Method | None = None,
    observe: Mapping[Hashable, Any] | None = None,
    normalize: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Integrate `equation` from `y0` through `times`.

    Parameters
    ----------
    equation : Linear, Schrodinger, Lindblad, Heisenberg, Master, Circuit, Curve or Field
        The differential equation.
    y0 : state, operator or Solution
        The value at ``times[0]``. A solution is continued from its end to any later times. Under
        `Converged` the bars then include its errors, and times from its own first one on make it
        anew, from the settings that it has reached. Both need the equation that it has solved.
    times : array_like
        Increasing or decreasing output times, of which the first is that of `y0`.
    dt : float, optional
        The largest step. Without it a fixed-step method measures how long its steps may be,
        except that it follows a `Curve` from each time to the next in one.
    method : Converged, Adaptive, Splitting, TwoSite, TEBD or BUG, optional
        By default ``Converged()`` if numbers are observed, and otherwise ``Adaptive()``. On an
        infinite chain, `TEBD` or `Splitting` with measured steps takes the place of that.
    observe : dict, optional
        ``{name: operator | {site: matrix} | matrix | function(t, state)}``, measured at each of
        `times`. A bare matrix is measured on every site that it fits. A function may be called more
        than once for a time, so let it return what you want to keep.
    normalize : bool
        Scale the state to norm 1 after each step, and keep count in ``solution.log_norm``.
    checkpoint : path, optional
        A file that is kept up to date, and from which the same call resumes; `load` reads the
        result so far from it. If a write fails during the run, there is a warning, the file stays
        as it was, and the run goes on. SIGTERM writes it and exits, unless you have a handler.
    checkpoint_every : float
        The seconds between two writes of `checkpoint`; 0 writes after each step.
    progress : bool, optional
        Show a progress bar; by default only on a terminal or in a notebook.
    executor : concurrent.futures.Executor, optional
        Where `TEBD` sends the gates of a layer, if they are unitary, and `Converged` runs that do
        not depend on each other. The result does not depend on it; other methods leave it unused.

    Returns
    -------
    Solution
        The last state, the observations and statistics.

    Raises
    ------
    ConvergenceError
        If a step fails, or the default tolerance is out of reach. This and any other exception
        during the run, Ctrl-C included, carries the result up to the last good step as its
        attribute ``solution``, and leaves that step in `checkpoint`.
    ValueError
        If `checkpoint` exists and is not a checkpoint of this very problem, or if another run is
        writing to it. It is left untouched.
    OSError
        If `checkpoint` cannot be written, before the first step.
    """
    checkpoint_every = as_positive(checkpoint_every, "checkpoint_every", or_zero=True)
    if looks_back(equation) and len(outputs := _each_from_the_start(y0, times)) > 2:
        files = [
            checkpoint and f"{as_path(checkpoint, 'checkpoint')}.{k}"
            for k in range(1, len(outputs) - 1)
        ]
        again = functools.partial(
            evolve,
            equation,
            y0,
            dt=dt,
            method=method,
            observe=observe,
            normalize=normalize,
            checkpoint_every=checkpoint_every,
            progress=progress,
            executor=executor,
        )
        runs = [
            again([outputs[0], t], checkpoint=file)
            for t, file in zip(outputs[1:], [*files, checkpoint])
        ]
        return joined(runs, outputs)
    is_kept = checkpoint is not None
    options = dt, method, observe, normalize, executor, is_kept
    if isinstance(y0, Solution):
        work, finished = _sequel(equation, y0, as_times(times, is_whole=False), *options)
    else:
        work, finished = _begun(_request(equation, y0, times, *options), method), lambda s: s
    with Termination(is_caught=is_kept) as termination:
        file = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, work)
        try:
            with termination.as_exception():
                for is_output in work.advance(progress):
                    if file:
                        file.note(is_output)
                if file:
                    file.update()
                return finished(work.standing().solution())
        except BaseException as error:
            stored = f". {file.rescue()}" if file else ""
            error.solution = finished(work.standing().solution())  # type: ignore[attr-defined]
            error.add_note(work.interrupted() + stored)
            raise
        finally:
            if file:
                file.close()


def _each_from_the_start(y0: Any, times: Any) -> list[float]:
    if isinstance(y0, Solution):
        raise ValueError(
            "later drives act first on an observable, so this solution cannot be continued; run "
            "again from the start"
        )
    return as_times(times)


def _request(
    equation: Equation, y0: Any, times: Any, dt: Any, method: Any, *options: Any
) -> Request:
    return Request(equation, y0, times, dt, Converged() if method is None else method, *options)


def _begun(request: Request, method: Method | None) -> Work:
    """Return the run or the series of `request`, whose `method` may be the default one."""
    if not isinstance(request.method, Converged):
        return Run(request)
    try:
        return Series(request)
    except NothingToCompare as nothing:
        if method:
            raise
        rows = nothing.rows
    run = Run(request.replaced(method=without_bars(request.flow)))
    run.restore(run.position, rows)
    return run


def _sequel(
    equation: Equation, solution: Solution, times: list[float], dt: Any, method: Any, *options: Any
) -> tuple[Work, Callable[[Solution], Solution]]:
    """Return what goes on from `solution`, and what turns its result into the user's."""
    end, has_series = solution.stats["time_reached"], "series" in solution.stats
    origin = solution.stats["series"]["origin"] if has_series else [*solution.t, end][0]
    is_anew = has_series and times[0] == origin and isinstance(method, Converged | None)
    if not is_anew and (times[0] - end) * (end - origin) < 0:
        raise ValueError(
            f"times begin at {times[0]:g}, but y0 is a solution that has reached {end:g}; begin "
            "there or later"
        )
    added = int(not is_anew and times[0] != end)
    arguments = [end] * added + times, dt, method, *options
    state, log_factor = end_of(solution)
    request = None if is_anew else _request(equation, state, *arguments)
    if request is None or isinstance(method, Converged) or (not method and _can_compare(request)):
        earlier = Earlier.of(solution)
        request = _request(equation, earlier.start, *arguments).replaced(origin=earlier.origin)
        earlier.require_same(request.problem)
        run: Work = Series(request, earlier)
    else:
        run = Run(
            request.replaced(
                method=method or without_bars(request.flow), log_factor=log_factor, is_sequel=True
            )
        )

    def finished(sequel: Solution) -> Solution:
        estimates = solution.error_estimate, sequel.error_estimate
        total = None if None in estimates else math.fsum(estimates)  # type: ignore[arg-type]
        return dataclasses.replace(from_row(sequel, added), error_estimate=total)

    return run, finished


def _can_compare(request: Request) -> bool:
    t, y0 = request.times[0], request.problem.y0
    return bool(
        judged_shapes(request.observables, t, y0, request.observables.measure(t, y0.copy()), True)
    )


def trajectory(
    equation: Equation,
    y0: TreeTensor,
    times: Any,
    *,
    dt: float | None = None,
    method: Method | None = None,
    normalize: bool = False,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Iterator[tuple[float, Any]]:
    """Return the run of `evolve` as an iterator of ``(t, state)``, one for each of `times`.

    The arguments are those of `evolve` but for observations and checkpoints, and are checked at
    once. The default method is the one without them. Each state is computed when it is asked for,
    and is not changed afterwards.
    """
    if looks_back(equation) and len(outputs := as_times(times)) > 2:
        again = functools.partial(
            trajectory,
            equation,
            y0,
            dt=dt,
            method=method,
            normalize=normalize,
            progress=progress,
            executor=executor,
        )
        later = (itertools.islice(again([outputs[0], t]), 1, None) for t in outputs[2:])
        return itertools.chain(again(outputs[:2]), itertools.chain.from_iterable(later))
    request = _request(equation, y0, times, dt, method, None, normalize, executor)
    run = Run(request if method else request.replaced(method=without_bars(request.flow)))

    def states() -> Iterator[tuple[float, Any]]:
        given = 0
        for is_output in run.advance(progress):
            if is_output and len(run.rows) > given and not run.review():  # it may start anew
                given += 1
                yield run.position.t, run.state()
            if given == len(run.times):
                return

    return states()
