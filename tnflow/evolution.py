"""The two ways to run an equation: to the end, or time by time."""

import os
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

from tnflow.equations.kinds import Equation
from tnflow.integrators.converged import Converged
from tnflow.integrators.method import Method
from tnflow.runs.run import Run
from tnflow.runs.series import Series
from tnflow.runs.solution import Solution
from tnflow.runtime.checks import as_positive
from tnflow.storage.checkpoint import Checkpoint
from tnflow.tensors.base import TreeTensor


def evolve(
    equation: Equation,
    y0: TreeTensor,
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
    equation : Linear, Schrodinger, Lindblad, Curve or Field
        The differential equation.
    y0 : state or operator
        The value at ``times[0]``.
    times : array_like
        Increasing or decreasing output times. Each is hit exactly.
    dt : float, optional
        The largest step. Without it a fixed-step method goes from each time to the next in one.
    method : Converged, Adaptive, Splitting, TwoSite, TEBD or BUG, optional
        By default ``Splitting()``.
    observe : dict, optional
        ``{name: operator | {site: matrix} | function(t, state)}``, measured at each of `times`.
    normalize : bool
        Scale the state to norm 1 after each step, and keep count in ``solution.log_norm``.
    checkpoint : path, optional
        A file that is kept up to date, and from which the same call resumes; `load` reads the
        result so far from it. If a write fails during the run, there is a warning, the file stays
        as it was, and the run goes on.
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
        If a step fails. This and any other exception during the run, Ctrl-C included, carries the
        result up to the last good step as its attribute ``solution``, and leaves that step in
        `checkpoint`.
    ValueError
        If `checkpoint` exists and is not a checkpoint of this very problem, or if another run is
        writing to it. It is left untouched.
    OSError
        If `checkpoint` cannot be written, before the first step.
    """
    checkpoint_every = as_positive(checkpoint_every, "checkpoint_every", or_zero=True)
    kind = Series if isinstance(method, Converged) else Run
    run = kind(equation, y0, times, dt, method, observe, normalize, executor)
    file = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, run)
    try:
        while True:
            for _ in run.outputs(progress, file.after_step if file else None):
                if file:
                    file.after_output()
            if not run.review(may_repeat=True):
                break
        if file:
            file.update()
        return run.solution()
    except BaseException as error:
        error.solution, note = run.solution(), run.interrupted()  # type: ignore[attr-defined]
        error.add_note(f"{note}. {file.rescue()}" if file else note)
        raise
    finally:
        if file:
            file.close()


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
    once. Each state is computed when it is asked for, and is not changed afterwards.
    """
    run = Run(equation, y0, times, dt, method, None, normalize, executor)

    def states() -> Iterator[tuple[float, Any]]:
        for t in run.outputs(progress):
            yield t, run.state()
        run.review(may_repeat=False)

    return states()
