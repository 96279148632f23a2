"""Find out how long a step may be before it would miss something in a function of t.

Comparing two ways to take a step shows its error only if both have seen what the functions do. So
each function is sampled densely and irregularly once, and a step is allowed only where a polynomial
fits all its samples. That finds pulses and fast oscillations; jumps are located by bisection.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from tnflow.arrays.scaling import EPSILON, ROUNDING

# The fraction that is furthest from all rational ones, and so in step with no period.
GOLDEN = (math.sqrt(5) - 1) / 2
# The samples over a run. No gap between them is as long as 1/10,000 of it.
_SAMPLES, _JITTER = 13_000, 0.25
# A costly function is sampled less densely, so that its values have about so many entries in all.
_SCANNED_ENTRIES = 3 * 10**8
# The substeps of a trial sample a function at a dozen times, enough for this degree.
_DEGREE = 7
# A step with few of those samples gets further ones: irregular ones, and both ends.
_EXTRA = np.append((np.arange(1, 19) * GOLDEN) % 1, [0.0, 1.0])
# The part of a step at each end that is not looked at, so that a jump there does not count.
_MARGIN = 1e-12
# Relative to the height of a signal: its rounding noise, and a misfit that counts as a feature.
_NOISE, _FEATURE = 100 * ROUNDING, 0.1
# A trial sees all that lies within so few samples of the run.
_FEW_SAMPLES = 4


@dataclasses.dataclass
class Signal:
    """A function of the equation, reduced to a number that depends on t.

    Attributes
    ----------
    weight : float or None
        The integral of the number times this is a relative change of the state. Without a weight
        it is about the norm of a source, and its integral stands for the state.
    cost : callable
        Gives about the time that the number takes at some t, as a count of entries; 0 if it is
        known to be the same at all times.
    fewest : int
        The samples that a scan takes, whatever they cost.
    seen : dict or None
        The number at each time at which the run has used the function, if a checkpoint asks.
    """

    function: Callable[[float], complex]
    weight: float | None
    cost: Callable[[float], int] = lambda t: 1
    fewest: int = 100
    seen: dict[float, complex] | None = None

    def __call__(self, t: float) -> complex:
        """Return the number at `t`."""
        value = self.function(t)
        if self.seen is not None:
            self.seen[t] = value
        return value

    def tolerant(self, t: float) -> complex:
        """Return the same, or NaN if the function fails."""
        try:
            return self(t)
        except Exception:  # the run will meet this fault if it gets there, with its work kept
            return math.nan

    def until_jump(self, begin: float, end: float) -> float:
        """Return the time of the first jump that a few samples show in a step, or else `end`."""
        while len(times := _inside(begin, end, np.sort(_EXTRA))):
            values = np.array([*map(self, times.tolist())])
            residuals = _misfit_of_extra() @ values
            if np.abs(residuals).max() <= _NOISE * np.abs(values).max():
                break
            if (jump := self.jump(times, values, residuals)) is None:
                break
            end = jump
        return end

    def jump(self, times: np.ndarray, values: np.ndarray, residuals: np.ndarray) -> float | None:
        """Return the time of a jump where the `residuals` of a fit change most, if there is one."""
        worst = int(np.abs(np.diff(residuals)).argmax())
        ends, sides = times[worst : worst + 2].tolist(), values[worst : worst + 2].tolist()
        height = abs(sides[1] - sides[0])
        while ends[0] < (middle := (ends[0] + ends[1]) / 2) < ends[1]:
            value = self(middle)
            side = int(abs(value - sides[0]) > abs(value - sides[1]))
            ends[side], sides[side] = middle, value
            if abs(sides[1] - sides[0]) <= height / 4:
                return None
        return ends[1]


class Scan:
    """The samples of one signal over a run.

    If the equation `amplifies` relative errors, no step passes over a feature for being faint.
    """

    def __init__(self, signal: Signal, span: tuple[float, float], amplifies: bool) -> None:
        self._signal, (low, high), cost = signal, sorted(span), signal.cost(span[0])
        count = min(max(_SCANNED_ENTRIES // cost, signal.fewest), _SAMPLES) if cost else 1
        places = np.arange(count) + 0.5 + _JITTER * (np.random.default_rng(0).random(count) - 0.5)
        times = low + (high - low) * places / count
        values = np.array([*map(signal.tolerant, times.tolist())], complex)
        self._times, self._values = times[~np.isnan(values)], values[~np.isnan(values)]
        self._end, self._spacing = span[1], (high - low) / count if signal.weight is None else 0.0
        self._total = self.yet_to_add(span[0])
        self._faintest = _NOISE * np.abs(self._values).max(initial=0) if amplifies else math.inf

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
        (begin, end), weight = span, self._signal.weight
        if weight is None:
            weight = 1 / (min(scale, self._total) or math.inf)
        while True:
            length = abs(end - begin)
            times, values = self._within(begin, end)
            if len(times) <= _DEGREE + 1:  # the step is as short as floats allow
                return end, 0.0
            residuals = _residuals((times - begin) / (end - begin), values)
            height, misfit = np.abs(values).max(), np.abs(residuals)
            missed = weight * length * max(0.0, float(misfit.mean() - _NOISE * height))
            has_feature = misfit.max() > max(_FEATURE * height, self._faintest)
            is_coarse = len(times) > len(_EXTRA) + _FEW_SAMPLES
            if missed <= tolerance(length) and not (has_feature and is_coarse):
                return end, missed
            jump = self._signal.jump(times, values, residuals)
            end = begin + 0.6 * (end - begin) if jump is None else jump

    def _within(self, begin: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        if not len(extra := _inside(begin, end, _EXTRA)):
            return extra, extra
        inside = slice(*np.searchsorted(self._times, extra[-2:]))
        extra = extra[-2 if inside.stop - inside.start > 4 * len(_EXTRA) else 0 :]
        times, order = np.unique(np.append(extra, self._times[inside]), return_index=True)
        fresh = [*map(self._signal.tolerant, extra.tolist())]
        values = np.append(fresh, self._values[inside])[order]
        return times[np.isfinite(values)], values[np.isfinite(values)]


def _inside(begin: float, end: float, fractions: np.ndarray) -> np.ndarray:
    """Return times at `fractions` of a step without its margins, from its lower end; if any."""
    low, high = sorted((begin, end))
    margin = max(_MARGIN * (high - low), 8 * EPSILON * max(abs(low), abs(high)))
    low, high = low + margin, high - margin
    return low + (high - low) * fractions if low < high else np.zeros(0)


def _residuals(fractions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return what the best polynomial leaves of `values`."""
    powers = np.polynomial.legendre.legvander(2 * fractions - 1, _DEGREE)
    return values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0]


@functools.cache
def _misfit_of_extra() -> np.ndarray:
    return _residuals(np.sort(_EXTRA), np.eye(len(_EXTRA)))
