"""The result of a run."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from tnflow.integrators.position import Position
from tnflow.runs.observables import as_column
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """What `evolve` returns.

    Attributes
    ----------
    t : ndarray
        The output times.
    state : state or operator
        The solution at the last time.
    observed : dict
        For each name in ``observe``, an array with one entry for each time.
    observed_error : dict or None
        Like `observed`, with the error bar of each value. Only `Converged` has them.
    log_norm : float
        The logarithm of the norm at the last time, before any normalisation. With loops, it is the
        estimate of the messages.
    error_estimate : float or None
        The estimated relative error of `state`. Only `Adaptive` has one.
    stats : dict
        ``steps``, ``rejected_steps``, ``max_rank``, ``discarded_weight`` (the summed squares of
        relative truncation errors), ``products`` (with local operators), ``evaluations`` (of
        functions that return tensors), ``environment_updates``, ``seconds``, and ``time_reached``,
        the time of `state`, which in an interrupted run lies at or beyond ``t[-1]``. The lists
        ``ranks`` and ``error_estimates`` have the largest bond and the estimate at each of `t`.
        Under `Converged` these are of the run that is returned, and ``runs`` lists all runs with
        that one last: each as a dict of its ``method``, ``dt``, ``seconds``, the largest ``change``
        from the nearest earlier run, and ``stops``, the further times at which its steps ended.
        ``series`` has the start and a few last states, from which `evolve` can go on.
    """

    t: np.ndarray
    state: Any
    observed: dict[Hashable, np.ndarray]
    log_norm: float
    error_estimate: float | None
    stats: dict[str, Any]
    observed_error: dict[Hashable, np.ndarray] | None = None

    def __repr__(self) -> str:
        names = list(self.observed)
        parts = [
            f"t={self.stats['time_reached']:g}",
            f"steps={self.stats['steps']}",
            f"state={self.state!r}",
        ]
        if names:
            parts.append(f"observed={names if len(names) <= 4 else f'[{len(names)} names]'}")
        if self.error_estimate is not None:
            parts.append(f"error_estimate={self.error_estimate:.1e}")
        return f"Solution({', '.join(parts)})"


def from_row(solution: Solution, row: int) -> Solution:
    """Return `solution` without its first so many times."""

    def cut(table: Any) -> Any:
        return table and {name: column[row:] for name, column in table.items()}

    lists = cut({name: solution.stats.get(name, []) for name in ("ranks", "error_estimates")})
    return dataclasses.replace(
        solution,
        t=solution.t[row:],
        observed=cut(solution.observed),
        observed_error=cut(solution.observed_error),
        stats=solution.stats | lists,
    )


def joined(runs: list[Solution], times: Any) -> Solution:
    """Return the last of `runs`, with the observations of all at `times`."""
    row_of = {t: row for row, t in enumerate(np.concatenate([run.t for run in runs]))}
    rows = [row_of[t] for t in times]

    def picked(tables: list[Any], name: Hashable) -> list[Any]:
        values = [value for table in tables for value in table[name]]
        return [values[row] for row in rows]

    def bars(name: Hashable) -> np.ndarray:
        """Return those of one name; NaN if its values differ in shape, as within one run."""
        column = as_column(picked([run.observed_error for run in runs], name))
        fits = column.dtype != object and column.shape == observed[name].shape
        return column if fits else np.full(observed[name].shape, np.nan)

    last, tables, stats = runs[-1], [run.observed for run in runs], [run.stats for run in runs]
    observed = {name: as_column(picked(tables, name)) for name in last.observed}
    lists = {name: picked(stats, name) for name in ("ranks", "error_estimates")}
    return dataclasses.replace(
        last,
        t=np.array(times),
        observed=observed,
        observed_error=last.observed_error and {name: bars(name) for name in last.observed_error},
        stats=last.stats | lists,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Standing:
    """How far a run or a series has got: all that it needs to go on, and to give its result.

    Attributes
    ----------
    like : TreeData
        Any tensor with the type and the tree of the states.
    t : list of float
        The output times that have been reached.
    observed : dict
        For each name, the value at each of those times, just as it was measured.
    series : dict or None
        What `Converged` knows of the earlier runs.
    result : Solution or None
        The result so far, where that is not the state of `position`.
    """

    like: TreeData
    position: Position
    t: list[float]
    observed: dict[Hashable, list[Any]]
    series: dict[str, Any] | None = None
    result: Solution | None = None

    def solution(self) -> Solution:
        """Return the result so far."""
        position = self.position
        return self.result or Solution(
            t=np.array(self.t, float),
            state=self.marked(self.like.from_canonical(position.state)),
            observed={name: as_column(values) for name, values in self.observed.items()},
            log_norm=position.log_factor + position.state.log_norm(),
            error_estimate=position.error,
            stats=dict(position.stats),
        )

    def marked(self, state: Any) -> Any:
        """Return a state that counts as Hermitian if the start does."""
        return data_of(state).as_hermitian(self.like.counts_as_hermitian).tensor()
