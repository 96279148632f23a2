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

# The factor between two ranks. With less, the change would hide the error.
_GROWTH = 1.5
_FIRST_RANK = 4
# Round a loop, a direction of tiny weight may matter. So the ranks cut, and the cutoffs hardly do.
_CUTOFFS = 1e-2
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
        tol = min(_CONTRACTION * self.accuracy, ranks.COARSEST)
        return request.replaced(observables=self._request.observables.aiming_at(tol))  # type: ignore[attr-defined]

    def _first_level(self) -> ranks.Level:
        rank, start = self._options.rank, self._request.problem.like.max_rank
        limit = min(max(_FIRST_RANK, start), math.ceil(rank / _GROWTH**3) if rank else math.inf)
        return GraphLevel([int(limit)], ranks.first_cutoffs(_CUTOFFS * self.accuracy))

    def _next_level(self) -> ranks.Level:
        last, rank = self.levels[-1], self._options.rank or math.inf
        (limit,), is_crude = last.limits, last.tails[0] ** 2 > self.accuracy
        if last.used[0] >= limit:
            is_thin = max(map(len, self._request.flow.tree.neighbours)) <= 3  # so rank is cheap
            limit = 2 * limit if is_crude and is_thin else math.ceil(_GROWTH * limit)
            limit = int(rank) if limit * math.sqrt(_GROWTH) > rank else limit  # no last small step
        cutoffs = last.cutoffs if is_crude else min(last.cutoffs / ranks.FINER, self.accuracy)
        return GraphLevel([limit], max(cutoffs, ranks.FINEST))

    def _problem(self, level: ranks.Level, start: Any) -> InitialValueProblem:
        given = self._request.problem
        return given if start is None else InitialValueProblem(given.equation, start)
