"""One trajectory of `monte_carlo`, the settings for all, and the measurement of their error."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tnflow.accuracy.method import Converged
from tnflow.accuracy.series import Series
from tnflow.equations.flows import equal_parts
from tnflow.equations.unravelling import Unravelling
from tnflow.errors import collected
from tnflow.integrators.method import Method
from tnflow.integrators.position import step_count
from tnflow.runs.request import Request
from tnflow.runs.run import Run, finished
from tnflow.runs.solution import Solution
from tnflow.tensors.base import TreeTensor

Values = dict[Hashable, np.ndarray]
# The factors by which a finer run raises the rank and lowers the tolerances. It halves the steps.
_WIDER, _FINER = 1.5, 4


class Outcome(NamedTuple):
    """What a trajectory has observed, and by how much a finer run differs, if one was made."""

    values: Values
    changes: Values | None
    stats: dict[str, Any]
    warnings: list[str]


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """All that a worker needs to compute any trajectory."""

    unravelling: Unravelling
    y0: TreeTensor
    times: list[float]
    dt: float | None
    method: Method
    observe: Any
    seed: int
    stops: tuple[float, ...] = ()

    def request(self) -> Request:
        """Return the run between the jumps."""
        equation, options = self.unravelling.between_jumps, (self.dt, self.method, self.observe)
        request = Request(equation, self.y0, self.times, *options, normalize=True)
        return request.replaced(stops=self.stops)

    def settled(self) -> "Ensemble":
        """Return the ensemble with the settings that `Converged` finds for one trajectory."""
        if not isinstance(self.method, Converged):
            return self
        equation = self.unravelling.drawn(self._random(0), is_open=True)
        request = Request(equation, self.y0, self.times, self.dt, self.method, self.observe, True)
        with collected([]):  # what it lacks shows in the changes
            finished(series := Series(request))
        best = series.record.cheapest()
        method = copy.copy(best["method"])
        method.bond_ranks, method.exchange = None, True
        stops = tuple(best["stops"].tolist()) if request.flow.is_driven else ()
        dt = best["dt"] if best["dt"] < math.inf else None
        return dataclasses.replace(self, method=method, dt=dt, stops=stops)

    def outcomes(self, numbers: Iterable[int]) -> list[Outcome]:
        """Compute some trajectories."""
        request = self.request()
        return [self.outcome(request, number)[0] for number in numbers]

    def outcome(self, request: Request, number: int) -> tuple[Outcome, Solution]:
        """Compute a trajectory. Those with the numbers 0, 4, 16, 36, ... are also made finer."""
        random, said, changes = self._random(number), list[str](), None
        request = request.with_kicks_of(self.unravelling.drawn(random))
        request.observables.seed = int(random.integers(2**63))
        with collected(said):
            solution = finished(Run(request))
            values = {name: _as_numbers(name, x) for name, x in solution.observed.items()}
            if 4 * math.isqrt(number // 4) ** 2 == number:
                finer = finished(Run(_finer(request))).observed  # with the same jumps
                changes = {
                    name: np.maximum.accumulate(abs(finer[name] - x)) for name, x in values.items()
                }
        return Outcome(values, changes, solution.stats, said), solution

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, number])


def _finer(request: Request) -> Request:
    method: Any = copy.copy(request.method)
    method.rank = method.rank and math.ceil(_WIDER * method.rank)
    for name in {"cutoff", "local_tol", "tol"} & vars(method).keys():
        setattr(method, name, getattr(method, name) / _FINER)
    first, last = request.times[0], request.times[-1]
    ends = sorted({*request.times, *request.stops, *(t for t in request.kicks if first < t < last)})
    halves = (
        equal_parts(span, 2 * step_count(span[1] - span[0], request.dt))
        for span in itertools.pairwise(ends)
    )
    return request.replaced(method=method, stops=[end for _, end in itertools.chain(*halves)])


def _as_numbers(name: Hashable, column: np.ndarray) -> np.ndarray:
    if column.dtype.kind not in "biufc":
        raise TypeError(
            f"observe[{name!r}] must give numbers or arrays of one shape, to be averaged"
        )
    return column + 0.0
