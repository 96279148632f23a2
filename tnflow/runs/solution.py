"""The result of a run."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from tnflow.integrators.position import Position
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
        The logarithm of the norm at the last time, before any normalisation.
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


def solution_at(
    position: Position, like: TreeData, t: Sequence[float], observed: dict[Hashable, np.ndarray]
) -> Solution:
    """Return the result of a run that stands at `position`, with a state like `like`."""
    return Solution(
        t=np.array(t, float),
        state=like.from_canonical(position.state),
        observed=observed,
        log_norm=position.log_factor + position.state.log_norm(),
        error_estimate=position.error,
        stats=dict(position.stats),
    )
