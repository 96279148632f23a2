"""The settings of a series on a graph or an infinite chain, with one rank for all bonds."""

import contextlib
import math
from typing import Any

from tnflow.accuracy import ranks
from tnflow.accuracy.earlier import End
from tnflow.accuracy.rule import Key
from tnflow.accuracy.settings import Settings
from tnflow.equations.kinds import InitialValueProblem
from tnflow.infinite.charges import found_charges
from tnflow.integrators.position import Position
from tnflow.runs.request import Request

# The factor between two ranks. With less, the change would hide the error.
_GROWTH = 1.5
# The share of the accuracy for the contraction of each mean.
_CONTRACTION = 0.5


def settings_of(request: Request) -> type[Settings]:
    """Return the class for the kind of state."""
    if request.problem.is_on_tree:
        return Settings
    return GraphSettings if request.flow.has_only_gates else CellSettings


class GraphLevel(ranks.Level):
    """A level with one entry in each list, which stands for all bonds."""

    def note(self, like: Any, position: Position, with_tails: bool) -> None:
        """Take in a state of the run, whose weights stand for its singular values."""
        state: Any = position.state
        full = [float(w.min()) for w in state.weights.values() if len(w) >= self.limits[0]]
        self.used, self.tails = [max(*self.used, state.max_rank)], [max(self.tails + full)]

    def conclude(self, like: Any) -> float:
        """Return the largest tail of the run, or what its cutoffs may have cut if that is more."""
        return max(*self.tails, ranks.NEGLIGIBLE**2 * self.cutoffs)


class _OneRank(Settings):
    """Levels from the `first_rank` on, whose cutoffs begin at that `share` of the accuracy."""

    level = GraphLevel
    first_rank: int
    share: float

    def _first_level(self) -> ranks.Level:
        rank, start = self._options.rank, self._request.problem.like.max_rank
        limit = min(max(self.first_rank, start), math.ceil(rank / _GROWTH**3) if rank else math.inf)
        return GraphLevel([int(limit)], ranks.first_cutoffs(self.share * self.accuracy))

    def _next_level(self) -> ranks.Level:
        last, rank = self.levels[-1], self._options.rank or math.inf
        (limit,), is_crude = last.limits, last.tails[0] ** 2 > self.accuracy
        if last.used[0] >= limit:
            is_thin = max(map(len, self._request.flow.tree.neighbours)) <= 3  # so rank is cheap
            limit = 2 * limit if is_crude and is_thin else math.ceil(_GROWTH * limit)
            limit = int(rank) if limit * math.sqrt(_GROWTH) > rank else limit  # no last small step
        cutoffs = last.cutoffs if is_crude else min(last.cutoffs / ranks.FINER, self.accuracy)
        return GraphLevel([limit], max(cutoffs, ranks.FINEST))


class CellSettings(_OneRank):
    """All levels and schemes so far, for an `InfiniteMPS`."""

    # A cell has few gates, so its cutoffs can do the cutting up to a high rank.
    first_rank, share = 64, 1.0

    def _problem(self, level: ranks.Level, start: Any) -> InitialValueProblem:
        """Return the problem with the charges that it has."""
        given = self._request.problem
        y0 = given.y0 if start is None else start
        if (key := (given.equation, id(y0))) not in self._problems:
            self._problems[key] = problem = InitialValueProblem(given.equation, y0)
            operators: Any = [a for a, _ in given.generators]
            if operators and (found := found_charges(operators, problem.like)):
                with contextlib.suppress(ValueError):  # a kick changes them
                    self._problems[key] = InitialValueProblem(given.equation, found.tensor())
        return self._problems[key]


class GraphSettings(_OneRank):
    """All levels and schemes so far, for a `GraphState`, whose contraction is measured too."""

    # Round a loop, a direction of tiny weight may matter, so the cutoffs hardly cut.
    first_rank, share = 4, 1e-2

    def request(self, key: Key, start: End | None = None) -> Request:
        """Return the request of a run, which also measures the errors of its contractions."""
        request: Any = super().request(key, start)
        tol = min(_CONTRACTION * self.accuracy, ranks.COARSEST)
        return request.replaced(observables=self._request.observables.aiming_at(tol))  # type: ignore[attr-defined]

    def _problem(self, level: ranks.Level, start: Any) -> InitialValueProblem:
        given = self._request.problem
        return given if start is None else InitialValueProblem(given.equation, start)
