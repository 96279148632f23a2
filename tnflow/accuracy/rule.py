"""The rule of `Converged`: error bars from the changes between runs, and which run comes next.

A run has a *level* of its ranks and a *fineness* of its steps. Each has an error bar of its own::

    fineness 2                x         X: the best run
                              |
    fineness 1      x - - x - X         The changes along a row give the error of the ranks,
                    |                   and those along a column that of the step.
    fineness 0      x
              level 0     1   2

This module knows only arrays of numbers.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

# If changes fall by the ratio q, those to come add up to q / (1 - q) of the last. A bar is so many
# times that sum, for a ratio between the other two numbers.
_SAFETY, _FASTEST, _SLOWEST = 2.0, 0.25, 0.6
# The simple update cuts without regard to loops, so its errors fall slowly with the rank.
_FASTEST_WITH_LOOPS = 0.5
# A circuit goes on to higher ranks after so many levels whose loops were too costly.
_LOST_LEVELS = 2
# The ratio after a single change. Its bar holds even if the finer run is the worse one.
_UNCONFIRMED = 0.4
# Among fewer distinct changes than this, the largest may be small by chance. A single
# one then counts so many times.
_MANY, _CHANCE = 4, 100
# Two splines can share most of their error, next to a transient that no step has resolved.
_GAP_SAFETY = 4
# A change that was measured on other runs counts if their values are within so many tolerances.
_ALIKE = 10
# Shorter steps are given up if so many refinements have gained nothing: at rounding errors of about
# this size, or after that many refinements in all.
_FUTILE, _NOISE, _MOST_REFINEMENTS = 3, 1e-9, 11
# The finest cutoffs and fields are noisier than rounding, by up to this factor.
_NOISIER = 1e3
# No error bar is smaller than this part of its value.
LEAST_BAR = 1e-14


class Key(NamedTuple):
    """Which run. A later key is a more accurate one. `scheme` numbers the methods so far."""

    scheme: int
    level: int
    fineness: int

    def moved(self, level: int = 0, fineness: int = 0) -> "Key":
        """Return the key of a neighbour."""
        return Key(self.scheme, self.level + level, self.fineness + fineness)


class Entry(NamedTuple):
    """What a run has observed, as (time, value).

    Attributes
    ----------
    is_measured : ndarray
        For each time, whether a step has ended there. The other values are interpolated.
    gaps : ndarray
        The errors of that interpolation.
    expected : float
        The ratio of its step error to that of the next coarser run, by the order of the method.
    doubts : ndarray or None
        The errors of the contraction, on a graph with loops.
    """

    values: np.ndarray
    is_measured: np.ndarray
    gaps: np.ndarray
    expected: float
    doubts: np.ndarray | None = None


class Options(NamedTuple):
    """Whether the steps of the best run can be shortened, and whether its limits can be raised."""

    can_refine: bool
    can_widen: bool


def largest(values: Any) -> float:
    """Return the largest modulus of those values that are not NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


@dataclasses.dataclass
class Table:
    """The finished runs. Changes and bars are in `units`, in which all values have the same `tol`.

    Attributes
    ----------
    has_steps : bool
        False if the step cannot matter, as in a circuit.
    tails : dict
        For each level, the largest singular value at which it has cut a bond.
    response : float
        The most by which a value is known to change, in its unit, per relative error of the state.
    noise : tuple or None
        A run, and what rounding errors do to its values, if that has been measured.
    """

    tol: float
    has_steps: bool = True
    entries: dict[Key, Entry] = dataclasses.field(default_factory=dict)
    tails: dict[int, float] = dataclasses.field(default_factory=dict)
    units: np.ndarray | float = 1.0
    response: float = 1.0
    noise: tuple[Key, np.ndarray] | None = None

    def opening(self, best: Key, options: Options, second: int, may_climb: bool) -> Key:
        """Return the run after `best`, which has the first steps; the next have the `second`.

        The limits are raised at these cheap steps until one more level should do. That level then
        gets shorter steps too, so that one change shows both errors.
        """
        latest, before = self._rank_change(best), self._rank_change(best.moved(level=-1))
        change, ratio = self._cut(best, best.level), 1 / _ALIKE
        if latest is not None:
            change = largest(latest)
            ratio = _FASTEST**2 if before is None else change / (largest(before) or math.inf)
            if largest(self.rank_bars(best)) <= self.tol or ratio > 1:
                return best._replace(fineness=second)
        if options.can_widen and may_climb and ratio * change > self.tol:
            return best.moved(level=1)
        return best.moved(level=options.can_widen)._replace(fineness=second)

    def following(self, best: Key, options: Options) -> Key | None:
        """Return the next run to make, or None if the series ends with `best`."""
        if options.can_widen and self._may_regain(best):
            return best.moved(level=1)
        by_step, by_ranks = self._step_run(best), self._rank_run(best)
        step, ranks = (_by_time(bars) for bars in (self.step_bars(best), self.rank_bars(best)))
        if self._steps_stall(best) and max(*step, *ranks) <= _NOISIER * largest(self._noise_bars()):
            return None
        if max(*step, *ranks) <= self.tol:  # perhaps by a change of both at once
            if by_step and not self._is_alike(by_step, best):
                return self._check(best, by_step)
            return best.moved(level=-1) if by_ranks and not self._is_alike(by_ranks, best) else None
        if options.can_refine and largest(self._gap_bars(best)) > self.tol:
            return best.moved(fineness=1)
        if not by_ranks and best.level - 1 in self.tails:
            return best.moved(level=-1)
        if not by_step:
            return best.moved(level=-int(self._is_alike(best.moved(level=-1), best)), fineness=-1)
        needs_ranks = options.can_widen and max(ranks) > self.tol
        # Where the ranks are too low for good, a shorter step would be wasted.
        is_useful = (step > self.tol) & (options.can_widen | (step >= ranks))
        if options.can_refine and is_useful.any():
            # A step is best refined while the ranks are low, but their errors blur its changes.
            blur = self._rank_change(best._replace(level=min(by_step.level + 1, best.level)))
            if blur is not None and largest(self._step_change(by_step)) > largest(blur):
                return best.moved(fineness=1)
            if not needs_ranks or self._ranks_stall(best):
                return best.moved(fineness=1) if by_step == best else self._check(best, by_step)
        if needs_ranks:
            return best.moved(level=1 if by_ranks in (best, None) else -1)
        return self._dating(best) if max(ranks) > self.tol else None

    def bars(self, key: Key) -> np.ndarray:
        """Return the error bars of a run."""
        bars = np.maximum(self.step_bars(key), self.rank_bars(key))
        bars = np.maximum(bars, self._noise_bars()) + LEAST_BAR * self.size(key)
        if (doubts := self.entries[key].doubts) is None:
            return bars
        # At a single site, slowly falling changes are too often small by chance.
        bars = np.maximum(bars, _by_time(self.rank_bars(key))[:, None])
        return np.where(
            self.lost(key) | np.isnan(bars), math.inf, np.fmax(bars, doubts / self.units)
        )

    def lost(self, key: Key) -> Any:
        """Tell for each value whether its contraction has failed."""
        doubts = self.entries[key].doubts
        return doubts is not None and np.logical_or.accumulate(doubts > self.tol * self.units)

    def to_jitter(self, best: Key, is_ending: bool) -> Key | None:
        """Return the run to make again with magnified rounding errors, if their effect is in doubt.

        It is so when the series `is_ending`, and when a shorter step has gained nothing.
        """
        is_known = self.noise and self._is_near(Key(*self.noise[0]), best)
        if is_known or not (is_ending or self._steps_stall(best)):
            return None
        return min(key for key in self.entries if key[0] == best[0] and self._is_near(key, best))

    def spread(self, key: Key) -> np.ndarray:
        """Return the larger of the last changes by the step and by the ranks."""
        changes = [self._step_change(key), self._rank_change(key)]
        known = [self._change_of_both(key) if change is None else change for change in changes]
        shape = self.entries[key].values.shape
        return np.max([np.full(shape, math.inf) if it is None else it for it in known], axis=0)

    def size(self, key: Key) -> np.ndarray:
        """Return the moduli of the values of a run."""
        return np.abs(self.entries[key].values) / self.units

    def step_bars(self, key: Key) -> np.ndarray:
        """Return the error bars of the step and of the interpolation."""
        entry, latest = self.entries[key], self._step_change(key)
        before = self._step_change(key.moved(fineness=-1))
        if latest is None and (latest := self._change_of_both(key)) is None:
            return np.full(entry.values.shape, math.inf)
        bars = single = _SAFETY * _sum_after(max(entry.expected, _UNCONFIRMED)) * latest
        if _distinct(latest) < _MANY:
            bars = single = _CHANCE * single
        if before is not None:
            bars = _yet_to_come(latest, before, entry.expected, entry.expected)
            if largest(latest) < entry.expected * largest(before):
                bars = np.minimum(bars, single)
        # An error of the interpolation need not fall with the order.
        return bars if entry.is_measured.all() else np.maximum(bars, self._gap_bars(key) + latest)

    def rank_bars(self, key: Key) -> np.ndarray:
        """Return the error bars of the limits and the cutoff."""
        latest, before = self._rank_change(key), self._rank_change(key.moved(level=-1))
        if latest is None and (latest := self._change_of_both(key)) is None:
            return np.full(self.entries[key].values.shape, math.inf)
        tails = [self.tails.get(key.level - back, math.inf) for back in range(3)]
        has_loops = self.entries[key].doubts is not None
        fastest = _FASTEST_WITH_LOOPS if has_loops else _FASTEST
        if has_loops and before is not None and np.any(np.isnan(before) > np.isnan(latest)):
            before = None  # the level below has lost values that this one has
        if before is None:  # one change is trusted only if the cruder run has cut little
            cut, floor = self._cut(key, key.level - 1), 0 * latest
            floor[1:] = cut if has_loops or cut > _ALIKE * self.tol else 0.0
            ratio = min(max(math.sqrt(tails[0] / tails[1]), fastest), 0.5)
            return _SAFETY * np.maximum(_sum_after(ratio) * latest, floor)
        # Values feel a tail to its first or its second power. Their changes may fall faster by
        # chance, but not their errors.
        expected = min(_FASTEST, (tails[1] / tails[2]) ** 1.5)
        fastest = min(max((tails[0] / tails[1]) ** 2, fastest), 0.5)
        both = self._rank_change(key, back=2)
        both = self._change_of_both(key, back=2) if both is None else both
        grown = math.inf if both is None else largest(both) - largest(before)
        drift = min(max(grown / (largest(latest) or 1.0), 0.0), 1.0)
        return _yet_to_come(latest, before, expected, fastest, drift)

    def change(self, key: Key, other: Key) -> np.ndarray:
        """Return the largest difference from a cruder run up to each time that it has measured."""
        ours, theirs = self.entries[key], self.entries[other]
        rows = np.flatnonzero(theirs.is_measured & ~np.isinf(ours.gaps).any(axis=1))
        with np.errstate(invalid="ignore"):
            difference = np.abs(ours.values[rows] - theirs.values[rows]) / self.units
        if ours.doubts is not None:
            difference[self.lost(key)[rows]] = np.nan
        so_far = np.where(np.isnan(difference), np.nan, np.fmax.accumulate(difference))
        return so_far[rows.searchsorted(np.arange(len(ours.values)))]

    def has_order(self, key: Key) -> bool:
        """Tell whether the changes by the step fall as the order of the method says."""
        latest, before = self._step_change(key), self._step_change(key.moved(fineness=-1))
        if latest is None or before is None:
            return False
        return largest(latest) < 1.5 * self.entries[key].expected * largest(before)

    def is_futile(self, key: Key) -> bool:
        """Tell whether shorter steps have ceased to gain, at rounding errors or after very many."""
        latest, before = (self._step_change(key.moved(fineness=-back)) for back in (0, _FUTILE))
        if latest is None or before is None or largest(latest) < largest(before) / 2:
            return False
        is_noise = largest(latest) < _NOISE * max(self.response, largest(self.size(key)))
        return is_noise or self._step_change(key.moved(fineness=-_MOST_REFINEMENTS)) is not None

    def _may_regain(self, key: Key) -> bool:
        """Tell whether higher ranks may bring back values that a circuit has lost.

        Outside its light cone loops cancel, but only once nothing is cut.
        """
        if self.has_steps or not np.any(self.lost(key)):
            return False
        return len({at.level for at in self.entries if np.any(self.lost(at))}) <= _LOST_LEVELS

    def _step_run(self, key: Key) -> Key | None:
        """Return the highest run with the steps of `key` that has a coarser one beside it."""
        keys = (key._replace(level=level) for level in range(key.level, -1, -1))
        if not self.has_steps:
            return key
        pairs = (at for at in keys if {at, at.moved(fineness=-1)} <= self.entries.keys())
        lost = self.lost(key) if key in self.entries else True
        return next((at for at in pairs if not np.any(self.lost(at) > lost)), None)

    def _rank_run(self, key: Key, back: int = 1) -> Key | None:
        """Return the finest run on the level of `key` that has a lower one beside it."""
        keys = (at for at in self.entries if at.level == key.level)
        return max((at for at in keys if at.moved(level=-back) in self.entries), default=None)

    def _step_change(self, key: Key) -> np.ndarray | None:
        if not self.has_steps:
            return np.zeros(next(iter(self.entries.values())).values.shape)
        at = self._step_run(key)
        return None if at is None else self.change(at, at.moved(fineness=-1))

    def _rank_change(self, key: Key, back: int = 1) -> np.ndarray | None:
        at = self._rank_run(key, back)
        return None if at is None else self.change(at, at.moved(level=-back))

    def _change_of_both(self, key: Key, back: int = 1) -> np.ndarray | None:
        """Return the change from the finest run with lower ranks and longer steps."""
        lower = key.moved(level=-back)
        cruder = [at for at in self.entries if at[:2] == lower[:2] and at < lower]
        return self.change(key, max(cruder)) if cruder and key in self.entries else None

    def _cut(self, key: Key, level: int) -> float:
        """Return about the most that a tail which `level` has cut could mean for the values."""
        return self.tails[level] * max(self.response, largest(self.size(key)))

    def _noise_bars(self) -> Any:
        return self.noise[1] / self.units if self.noise else 0.0

    def _is_near(self, key: Key, best: Key) -> bool:
        """Tell whether a run has the values of the best one roughly, and so its instabilities."""
        return (
            key == best or largest(self.change(best, key)) <= largest(self.size(best)) / _ALIKE**2
        )

    def _gap_bars(self, key: Key) -> np.ndarray:
        return _GAP_SAFETY * self.entries[key].gaps / self.units

    def _steps_stall(self, key: Key) -> bool:
        latest, before = self._step_change(key), self._step_change(key.moved(fineness=-1))
        return latest is not None and before is not None and largest(latest) > largest(before) / 2

    def _ranks_stall(self, key: Key) -> bool:
        latest, before = self._rank_change(key), self._rank_change(key.moved(level=-1))
        return latest is not None and before is not None and largest(latest) > largest(before)

    def _is_alike(self, key: Key, best: Key) -> bool:
        return key in self.entries and largest(self.change(best, key)) <= _ALIKE * self.tol

    def _dating(self, best: Key) -> Key | None:
        """Return a lower run with the steps of `best`, if that shows better when the ranks fail."""
        for key in best, best.moved(level=-1):
            at = self._rank_run(key)
            if at and self.entries[at].is_measured.sum() < self.entries[best].is_measured.sum():
                return key.moved(level=-1)
        return None

    def _check(self, best: Key, last: Key) -> Key:
        """Return the run that measures the step above the `last` that has, at the least cost."""
        lower = best.moved(level=-1)
        return (lower if last < lower and self._is_alike(lower, best) else best).moved(fineness=-1)


def _by_time(bars: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(bars, axis=1, initial=0.0)


def _distinct(changes: np.ndarray) -> int:
    """Count the changes that matter and differ, since symmetry makes many the same."""
    shares = np.nan_to_num(changes / (largest(changes) or 1.0))
    return len(np.unique(shares[shares > 0.1].round(2)))


def _sum_after(ratio: float) -> float:
    return ratio / (1 - ratio)


def _yet_to_come(
    latest: np.ndarray, before: np.ndarray, expected: float, fastest: float, drift: float = 1.0
) -> np.ndarray:
    """Return the bars from two changes. One that fell by more than `expected` may be chance.

    Changes that `drift` in one direction add up. If they scatter instead, each has the errors of
    both its runs in squares.
    """
    change = np.maximum(latest, expected * before)
    ratio = min(max(largest(change) / (largest(before) or math.inf), fastest), 1.0)
    drifting, scattering = _sum_after(min(ratio, _SLOWEST)), ratio / math.hypot(1, ratio)
    return _SAFETY * (drift * drifting + (1 - drift) * scattering) * change
