"""The steps of a series: a first grid that resolves the drives, and finer and coarser ones."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.equations.flows import Flow, Kind, Span, equal_parts
from tnflow.equations.signals import GOLDEN
from tnflow.integrators.position import end_of_step, step_count
from tnflow.tensors.canonical.gauge import capped_exp

# What a field does to other states than the scanned one is looked at in at least so many steps.
_BLIND_STEPS = 10
# The share of the accuracy that may go unseen in a drive; a short step gets that of this length.
_UNSEEN, _SHORT = 0.1, 1e-3
# Equal steps are preferred to special ones if they need be no more than so many times shorter.
_EQUAL_STEPS = 1, 2, 4
# Output times count as even if no two intervals differ by this factor.
_EVEN = 1.5


class Steps(NamedTuple):
    """The steps of a run: the output times and the further `stops` at which they end."""

    dt: float
    times: list[float]
    stops: list[float]
    number: int


class Grid(NamedTuple):
    """Steps of at most `dt` between `knots`, which are the output `times` and all jumps and kicks.

    That is the fineness 0. A higher one divides each step. A lower one passes over output times,
    which is allowed down to `coarsest`.
    """

    times: list[float]
    knots: list[float]
    dt: float
    order: int
    coarsest: int = 0

    def factor(self, fineness: int) -> int:
        """Return by how much the steps differ from the first. Their errors fall by 3 to 5 each."""
        count = abs(fineness)
        if self.order <= 2 or count < 2:
            return 2**count
        return (4 if count % 2 else 3) * 2 ** (count // 2 - 1)  # 3, 4, 6, 8, 12, ...

    def expected(self, fineness: int) -> float:
        """Return the ratio of the error to that of the next coarser steps."""
        ratio = self.factor(fineness) / self.factor(fineness - 1)
        return min(ratio, 1 / ratio) ** self.order

    def steps(self, fineness: int) -> Steps:
        """Return the steps. A finer grid shortens each one, also if it is shorter than `dt`."""
        factor = self.factor(fineness)
        if fineness < 0:
            # With unequal steps, no oscillation can hide between their ends.
            rows = np.arange(0, len(self.times) - 1, factor + GOLDEN**2).astype(int)
            times = [*map(self.times.__getitem__, rows), self.times[-1]]
            return Steps(_longest(times), times, [], len(times) - 1)
        dt, ends = self.dt / factor, self.knots[:1]
        for begin, end in itertools.pairwise(self.knots):
            count = factor * step_count(end - begin, self.dt)
            count = 1 if count == step_count(end - begin, dt) else count
            ends += [*(begin + (end - begin) * k / count for k in range(1, count)), end]
        ends, outputs = list(dict.fromkeys(ends)), set(self.times)
        count = sum(step_count(end - begin, dt) for begin, end in itertools.pairwise(ends))
        return Steps(dt, self.times, [t for t in ends if t not in outputs], max(1, count))


class Drives:
    """What functions of t and `kicks` allow of the steps over `span`, for a relative `accuracy`."""

    def __init__(self, flow: Flow, span: Span, accuracy: float, kicks: Iterable[float]) -> None:
        self._kicks = sorted(kicks)
        self._scans, self._duration = flow.scans(span), abs(span[1] - span[0])
        self._is_blind = flow.kind not in (Kind.OPERATORS, Kind.SOURCE)
        self._scale, self._accuracy = capped_exp(flow.like.canonical.log_norm()), accuracy

    def grid(self, times: Sequence[float], dt: float, order: int) -> Grid:
        """Return the grid whose coarsest steps are at most `dt`, and resolve all pulses."""
        kicks, outputs = [t for t in self._kicks if times[0] < t < times[-1]], list(times)
        times = sorted({*times, *kicks}) if kicks else outputs
        longest = _longest(times)
        if not longest:
            return Grid(times, times, math.inf, order)
        dt = min(dt, self._duration / _BLIND_STEPS) if self._is_blind else dt
        first = longest / step_count(longest, dt)
        for parts in _EQUAL_STEPS:
            if self._resolves(self._overlapping(times, first / parts)):
                grid = Grid(outputs, times, first / parts, order)
                break
        else:
            knots = [times[0], *self._special_ends(times, first)]
            return Grid(outputs, knots, min(first, _longest(knots)), order)
        # Among uneven times, the longest step might hardly change, and hide its error.
        is_even = grid.dt == longest < _EVEN * np.abs(np.diff(times)).min()
        is_even &= not any(times[0] < t <= times[-1] for t in self._kicks)  # values jump there
        while is_even and 2 * grid.factor(grid.coarsest - 1) < len(times):
            steps = grid.steps(grid.coarsest - 1)
            if step_count(steps.dt, dt) > 1 or not self._resolves(itertools.pairwise(steps.times)):
                break
            grid = grid._replace(coarsest=grid.coarsest - 1)
        return grid

    def _resolves(self, spans: Iterator[Span]) -> bool:
        return not self._scans or all(self._end_of(*span) == span[1] for span in spans)

    def _overlapping(self, times: list[float], dt: float) -> Iterator[Span]:
        """Yield the equal steps, and those between their middles, over which TEBD joins gates."""
        for interval in itertools.pairwise(times):
            halves = equal_parts(interval, 2 * step_count(interval[1] - interval[0], dt))
            yield from ((first[0], second[1]) for first, second in itertools.pairwise(halves))

    def _special_ends(self, times: list[float], dt: float) -> Iterator[float]:
        """Yield the ends of steps of at most `dt` that are each as long as the drives allow."""
        for t, target in itertools.pairwise(times):
            while t != target:
                planned = end_of_step(t, target, dt)
                end = self._end_of(t, planned)
                t = planned if end == t else end
                yield t

    def _end_of(self, begin: float, end: float) -> float:
        for scan in self._scans:
            end = scan.resolved((begin, end), self._tolerance, self._scale or math.inf)[0]
        return end

    def _tolerance(self, length: float) -> float:
        return _UNSEEN * self._accuracy * max(length / self._duration, _SHORT)


def _longest(times: Sequence[float]) -> float:
    return float(np.abs(np.diff(times)).max(initial=0.0))
