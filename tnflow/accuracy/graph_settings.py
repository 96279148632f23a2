"""The settings of a series on a graph: one rank for all bonds, and a measured contraction."""

import math
from typing import Any

from tnflow.accuracy import ranks
from tnflow.accuracy.earlier import End
from tnflow.accuracy.rule import Key
from tnflow.accuracy.settings import Settings
from tnflow.equations.kinds import InitialValueProblem
from tnflow.integrators.position import Position
from tnflow.runs.request import Request

# A level is to cost so many times the one before, or the second if that was plainly too crude.
_COST_RATIO, _AFTER_CRUDE = 5, 16
_FIRST_RANK = 4
# The share of the accuracy for the contraction of each mean.
_CONTRACTION = 0.5


class GraphLevel(ranks.Level):
    """A level with one entry in each list, which stands for all bonds."""

    def note(self, like: Any, position: Position, with_tails: bool) -> None:
        """Take in a state of the run, whose weights stand for its singular values."""
        state: Any = position.state
        full = [float(w[-1]) for w in state.weights.values() if len(w) >= self.limits[0]]
        self.used, self.tails = [max(*self.used, state.max_rank)], [max(self.tails + full)]

    def conclude(self, like: Any) -> float:
        """Return the largest tail of the run, or what its cutoffs may have cut if that is more."""
        return max(*self.tails, ranks.NEGLIGIBLE**2 * self.cutoffs)


class GraphSettings(Settings):
    """All levels and schemes so far, for a `GraphState`."""

    level = GraphLevel

    def request(self, key: Key, start: End | None = None) -> Request:
        """Return the request of a run, which also measures the errors of its contractions."""
        request: Any = super().request(key, start)
        tol = _CONTRACTION * min(self.accuracy, ranks.COARSEST / _CONTRACTION)
        return request.replaced(observables=self._request.observables.aiming_at(tol))  # type: ignore[attr-defined]

    def _first_level(self) -> ranks.Level:
        rank, start = self._options.rank, self._request.problem.like.max_rank
        limit = min(max(_FIRST_RANK, start), math.ceil(rank / 2) if rank else math.inf)
        return GraphLevel([int(limit)], ranks.first_cutoffs(self.accuracy))

    def _next_level(self) -> ranks.Level:
        last, lattice = self.levels[-1], self._request.flow.tree
        (limit,), is_crude = last.limits, last.tails[0] ** 2 > self.accuracy
        if last.used[0] >= limit:
            power = 1 + max(2, *map(len, lattice.neighbours))
            limit = math.ceil(
                limit * min((_AFTER_CRUDE if is_crude else _COST_RATIO) ** (1 / power), 2)
            )
        cutoffs = last.cutoffs if is_crude else min(last.cutoffs / ranks.FINER, self.accuracy)
        return GraphLevel([min(limit, self._options.rank or limit)], max(cutoffs, ranks.FINEST))

    def _problem(self, level: ranks.Level, start: Any) -> InitialValueProblem:
        given = self._request.problem
        return given if start is None else InitialValueProblem(given.equation, start)
