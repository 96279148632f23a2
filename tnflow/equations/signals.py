"""Find out how long a step may be before it would miss something in a function of t.

Comparing two ways to take a step shows its error only if both have seen what the functions do. So
each function is sampled densely and irregularly once, and a step is allowed only where a polynomial
fits all its samples. That finds pulses and fast oscillations; jumps are located by bisection.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import EPSILON, ROUNDING

# The samples over a run. No gap between them is as long as 1/10,000 of it.
SAMPLES, _JITTER = 13_000, 0.25
# The substeps of a trial sample a function at a dozen times, enough for this degree.
_DEGREE = 7
# A step with few of those samples gets further ones: irregular ones, and both ends.
_EXTRA = np.append((np.arange(1, 19) * (math.sqrt(5) - 1) / 2) % 1, [0.0, 1.0])
# The part of a step at each end that is not looked at, so that a jump there does not count.
_MARGIN = 1e-12
# Relative to the height of a signal: its rounding noise, and a misfit that counts as a feature.
_NOISE, _FEATURE = 100 * ROUNDING, 0.1
# A trial sees all that lies within so few samples of the run.
_FEW_SAMPLES = 4


class Signal(NamedTuple):
    """A number that depends on t. Its integral times `weight` is a relative change of the state.

    Without a weight it is about the norm of a source, and its integral stands for the state.
    """

    value: Callable[[float], complex]
    weight: float | None
    samples: int = SAMPLES


class Scan:
    """The samples of one signal over a run.

    If the equation `amplifies` relative errors, no step passes over a feature for being faint.
    """

    def __init__(self, signal: Signal, span: tuple[float, float], amplifies: bool) -> None:
        self._value, (low, high), count = signal.value, sorted(span), signal.samples
        places = np.arange(count) + 0.5 + _JITTER * (np.random.default_rng(0).random(count) - 0.5)
        times = low + (high - low) * places / count
        values = np.array([*map(self._tolerant, times.tolist())], complex)
        self._times, self._values = times[~np.isnan(values)], values[~np.isnan(values)]
        with np.errstate(all="ignore"):
            self._variation = np.append(0, np.abs(np.diff(self._values)).cumsum())
        self._end, self._spacing = span[1], (high - low) / count if signal.weight is None else 0.0
        self._weight, self._total = signal.weight, self.yet_to_add(span[0])
        self._faintest = _NOISE * np.abs(self._values).max(initial=0) if amplifies else math.inf

    def activity(self, span: tuple[float, float]) -> float:
        """Return the part of the signal's total variation that falls within `span`."""
        if not len(self._times) or not 0 < self._variation[-1] < math.inf:
            return 0.0
        begin, end = np.interp(span, self._times, self._variation)
        return float(abs(end - begin) / self._variation[-1])

    def swing(self, span: tuple[float, float]) -> float:
        """Return the most by which the changes of a coefficient in `span` can move the state."""
        share = self.activity(span)
        return share and share * self._variation[-1] * (self._weight or 0) * abs(span[1] - span[0])

    def yet_to_add(self, t: float) -> float:
        """Return about the norm that a source has yet to add after `t`; 0 for a coefficient."""
        sizes = np.abs(self._values[slice(*np.searchsorted(self._times, sorted((t, self._end))))])
        return self._spacing * float(sizes[np.isfinite(sizes)].sum())

    def resolved(
        self, span: tuple[float, float], tolerance: Callable[[float], float], scale: float
    ) -> tuple[float, float]:
        """Return how far a step can go towards ``span[1]``, and the error that it may still miss.

        `tolerance` gives that error for each length of the step, and `scale` the norm of the state.
        """
        (begin, end), weight = span, self._weight
        if weight is None:
            weight = 1 / (min(scale, self._total) or math.inf)
        while True:
            length = abs(end - begin)
            times, values = self._within(begin, end)
            if len(times) <= _DEGREE + 1:  # the step is as short as floats allow
                return end, 0.0
            powers = np.polynomial.legendre.legvander(
                2 * (times - begin) / (end - begin) - 1, _DEGREE
            )
            residuals = values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0]
            height, misfit = np.abs(values).max(), np.abs(residuals)
            missed = weight * length * max(0.0, float(misfit.mean() - _NOISE * height))
            has_feature = misfit.max() > max(_FEATURE * height, self._faintest)
            is_coarse = len(times) > len(_EXTRA) + _FEW_SAMPLES
            if missed <= tolerance(length) and not (has_feature and is_coarse):
                return end, missed
            worst = int(np.abs(np.diff(residuals)).argmax())
            jump = self._jump(times[worst : worst + 2].tolist(), values[worst : worst + 2].tolist())
            end = begin + 0.6 * (end - begin) if jump is None else jump

    def _tolerant(self, t: float) -> complex:
        try:
            return self._value(t)
        except Exception:  # the run will meet this fault if it gets there, with its work kept
            return math.nan

    def _within(self, begin: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = sorted((begin, end))
        margin = max(_MARGIN * (high - low), 8 * EPSILON * max(abs(low), abs(high)))
        low, high = low + margin, high - margin
        if high <= low:
            return np.zeros(0), np.zeros(0)
        inside = slice(*np.searchsorted(self._times, [low, high]))
        extra = (
            low + (high - low) * _EXTRA[-2 if inside.stop - inside.start > 4 * len(_EXTRA) else 0 :]
        )
        times, order = np.unique(np.append(extra, self._times[inside]), return_index=True)
        return times, np.append([*map(self._value, extra.tolist())], self._values[inside])[order]

    def _jump(self, times: list[float], values: list[complex]) -> float | None:
        """Return the time of a jump between two samples, or None if the function is continuous."""
        height = abs(values[1] - values[0])
        while times[0] < (middle := (times[0] + times[1]) / 2) < times[1]:
            value = self._value(middle)
            side = int(abs(value - values[0]) > abs(value - values[1]))
            times[side], values[side] = middle, value
            if abs(values[1] - values[0]) <= height / 4:
                return None
        return times[1]
