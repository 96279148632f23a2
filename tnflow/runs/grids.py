"""The steps of a series: a first grid that resolves the drives, and its equal subdivisions."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tnflow.equations.flows import Flow, Kind, Span, equal_parts
from tnflow.integrators.position import step_count
from tnflow.tensors.gauge import capped_exp

# What a field does to other states than the scanned one is looked at in at least so many steps.
_BLIND_STEPS = 10
# The share of the accuracy that may go unseen in a drive; a short step gets that of this length.
_UNSEEN, _SHORT = 0.1, 1e-3
# Equal steps are preferred to special ones if they need be no more than so many times shorter.
_EQUAL_STEPS = 1, 2, 4


class Grid:
    """Steps that end at all output times and at the jumps of drives, and resolve their pulses."""

    def __init__(self, flow: Flow, times: Sequence[float], dt: float, accuracy: float) -> None:
        span, self._times = (times[0], times[-1]), times
        duration = abs(span[1] - span[0])
        if flow.kind not in (Kind.OPERATORS, Kind.SOURCE):
            dt = min(dt, duration / _BLIND_STEPS)
        longest = float(np.abs(np.diff(times)).max()) if duration else 0.0
        dt = longest / step_count(longest, dt) if duration else math.inf
        self._scans = flow.scans(span)
        self._scale = capped_exp(flow.like.canonical.log_norm()) or math.inf
        self._tolerance = lambda length: _UNSEEN * accuracy * max(length / duration, _SHORT)
        for parts in _EQUAL_STEPS:
            if all(self._end_of(*span) == span[1] for span in self._overlapping(dt / parts)):
                self._knots, self._dt = list(times), dt / parts
                return
        self._knots = [times[0], *self._special_ends(dt)]
        self._dt = min(dt, float(np.abs(np.diff(self._knots)).max()))

    def divided(self, parts: int) -> tuple[float, list[float], int]:
        """Return `dt`, the further times at which steps end, and the number of steps.

        With twice the `parts` every step is halved, also one that is shorter than `dt`.
        """
        dt, ends = self._dt / parts, list(self._knots[:1])
        for begin, end in itertools.pairwise(self._knots):
            count = parts * step_count(end - begin, self._dt)
            count = 1 if count == step_count(end - begin, dt) else count
            ends += [*(begin + (end - begin) * k / count for k in range(1, count)), end]
        ends, outputs = list(dict.fromkeys(ends)), set(self._times)
        steps = sum(step_count(end - begin, dt) for begin, end in itertools.pairwise(ends))
        return dt, [t for t in ends if t not in outputs], max(1, steps)

    def _overlapping(self, dt: float) -> Iterator[Span]:
        """Yield the equal steps, and those between their middles, over which TEBD joins gates."""
        for interval in itertools.pairwise(self._times) if self._scans else ():
            halves = equal_parts(interval, 2 * step_count(interval[1] - interval[0], dt))
            yield from ((first[0], second[1]) for first, second in itertools.pairwise(halves))

    def _special_ends(self, dt: float) -> Iterator[float]:
        """Yield the ends of steps of at most `dt` that are each as long as the drives allow."""
        for t, target in itertools.pairwise(self._times):
            while t != target:
                count = step_count(target - t, dt)
                planned = target if count == 1 else t + (target - t) / count
                end = self._end_of(t, planned)
                t = planned if end == t else end
                yield t

    def _end_of(self, begin: float, end: float) -> float:
        for scan in self._scans:
            end = scan.resolved((begin, end), self._tolerance, self._scale)[0]
        return end
