"""The rule of `Converged`: error bars from the changes between runs, and which run comes next.

A run has a *level* of its ranks and a *rung* of its step. Each has its own error bar::

    rung 2      x - - x - - X        X: the best run
                |                    its row gives the error of the ranks,
    rung 1      x                    and a column, perhaps at low rank, that of the step
                |
    rung 0      x
             level 0  1     2
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

# If changes fall by the ratio q, those to come add up to q / (1 - q) of the last. A bar is so many
# times that sum, and takes no larger a ratio than the second number.
_SAFETY, _SLOWEST = 2.0, 0.6
# No ratio below this is believed, unless the order of the method confirms what was measured.
_FASTEST = 0.25
# The ratio after a single change by the step. Its bar holds even if the finer run is the worse one.
_UNCONFIRMED = 0.4
# No error bar is smaller than this part of its value.
LEAST_BAR = 1e-14
# The error of the step counts as known from runs that are within so many tolerances of the best.
_ALIKE = 10


class Key(NamedTuple):
    """Which run. A later key is a more accurate one."""

    level: int
    rung: int


def largest(values: np.ndarray | float) -> float:
    """Return the largest modulus of those values that are not NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


@dataclasses.dataclass
class Table:
    """The finished runs.

    Attributes
    ----------
    values : dict
        For each key all that was observed, as (time, value).
    tails : dict
        For each level, the largest singular value at which it has cut a bond.
    rungs : list
        For each rung its order, and the number of rungs just below it of which it is a halving.
    units : ndarray or float
        For each value the unit of its changes and bars, in which all have the same tolerance.
    response : float
        The most by which a value is known to change, in its unit, per relative error of the state.
    """

    values: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    tails: dict[int, float] = dataclasses.field(default_factory=dict)
    rungs: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    units: np.ndarray | float = 1.0
    response: float = 1.0

    def size(self, key: Key) -> np.ndarray:
        """Return the moduli of the values of a run, in their units."""
        return np.abs(self.values[key]) / self.units

    def change(self, first: tuple[int, int], second: tuple[int, int]) -> np.ndarray:
        """Return the largest difference of two runs up to each time, since any one may be small."""
        with np.errstate(invalid="ignore"):
            difference = np.abs(self.values[first] - self.values[second]) / self.units
        return np.where(np.isnan(difference), np.nan, np.fmax.accumulate(difference))

    def column(self, key: Key) -> list[Key]:
        """Return the runs that show the error of the step of `key`, the finest first."""
        level, rung = key
        below = min(self.rungs[rung][1], 2)
        return [Key(level, rung - k) for k in (range(below + 1) if below else (-1, 0))]

    def measured_at(self, key: Key) -> Key | None:
        """Return the highest run on the rung of `key`, and not above it, with a whole column."""
        keys = (Key(level, key.rung) for level in range(key.level, -1, -1))
        return next((at for at in keys if not self.lacking(self.column(at))), None)

    def lacking(self, keys: list[Key]) -> list[Key]:
        """Return those of `keys` that have not been run."""
        return [key for key in keys if key not in self.values]

    def step_changes(self, key: Key) -> list[np.ndarray]:
        """Return the last one or two changes by halving the step, or none if they are not known."""
        column = self.column(at) if (at := self.measured_at(key)) else []
        return [*map(self.change, column, column[1:])]

    def step_error(self, key: Key) -> np.ndarray | float:
        """Return the error bars of the step of a run."""
        (order, below), changes = self.rungs[key.rung], self.step_changes(key)
        if len(changes) == 2:
            return _yet_to_come(changes[0], changes[1], expected=2.0**-order, fastest=2.0**-order)
        if not changes:
            return math.inf
        return _SAFETY * changes[0] * (_sum_after(max(2.0**-order, _UNCONFIRMED)) if below else 1)

    def rank_change(self, level: int, back: int = 1) -> np.ndarray | None:
        """Return the change from so many levels `back`, on the finest rung that both have."""
        lower = level - back
        rungs = [rung for at, rung in self.values if at == level and (lower, rung) in self.values]
        return self.change((level, max(rungs)), (lower, max(rungs))) if rungs else None

    def lowest_alike(self, level: int, bound: float) -> int:
        """Return the lowest level from which no change up to `level` exceeds `bound`."""
        while (change := self.rank_change(level)) is not None and largest(change) <= bound:
            level -= 1
        return level

    def rank_error(self, key: Key, tol: float) -> np.ndarray | float:
        """Return the error bars of the ranks of a run."""
        latest, before = self.rank_change(key.level), self.rank_change(key.level - 1)
        if latest is None:
            return math.inf
        if before is None:  # one change is trusted only if the cruder run has cut next to nothing
            cut = self.tails[key.level - 1] * max(self.response, largest(self.size(key)))
            floor = np.zeros((len(latest), 1))
            floor[1:] = cut if cut > tol else 0.0
            ratio = math.sqrt(self.tails[key.level] / self.tails[key.level - 1])
            return _SAFETY * np.maximum(_sum_after(min(max(ratio, _FASTEST), 0.5)) * latest, floor)
        # Values feel a tail to its first or its second power.
        expected = min(_FASTEST, (self.tails[key.level - 1] / self.tails[key.level - 2]) ** 1.5)
        return _yet_to_come(latest, before, expected, _FASTEST, self._drift(key.level))

    def error(self, key: Key, tol: float) -> np.ndarray:
        """Return the error bars of a run."""
        rounding = LEAST_BAR * self.size(key)
        return np.maximum(self.step_error(key), self.rank_error(key, tol)) + rounding

    def has_order(self, key: Key) -> bool:
        """Tell whether the changes by the step fall by its order, unblurred by the ranks."""
        changes, order = [*map(largest, self.step_changes(key))], self.rungs[key.rung][0]
        return len(changes) == 2 and changes[0] < 1.5 * 2.0**-order * changes[1]

    def step_spoils(self, key: Key, tol: float) -> bool:
        """Tell whether the step has the larger bar, or fails at a time when the ranks are ample."""
        errors = self.step_error(key), self.rank_error(key, tol)
        step, ranks = (np.array([*map(largest, np.atleast_2d(bars))]) for bars in errors)
        return step.max() >= ranks.max() or bool(np.any((step > tol) & (_ALIKE * ranks < tol)))

    def _drift(self, level: int) -> float:
        """Return the part of the last change by the ranks that has added to the one before."""
        changes = self.rank_change(level), self.rank_change(level - 1), self.rank_change(level, 2)
        latest, before, both = (0.0 if change is None else largest(change) for change in changes)
        return min(max((both - before) / latest, 0.0), 1.0) if latest and both else 1.0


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


class Verdict(NamedTuple):
    """Runs that are needed to judge one; or else whether to refine its step or its ranks."""

    needed: list[Key] = []  # noqa: RUF012 - it is never changed
    halve: bool = False
    widen: bool = False


class Options(NamedTuple):
    """Whether the step of a run can be refined, whether its ranks can, and if limits cut them."""

    can_halve: bool
    can_widen: bool
    is_limited: bool


def judge(table: Table, key: Key, tol: float, options: Options) -> Verdict:
    """Decide what follows the run `key`. An empty verdict ends the series."""
    (level, rung), (can_halve, can_widen, is_limited) = key, options
    if key not in table.values or not (measured := table.measured_at(key)):
        return Verdict([key, *table.column(key)] if not table.measured_at(key) else [key])
    if largest(table.error(key, tol)) <= tol:
        alike = table.lowest_alike(level, _ALIKE * tol)
        return Verdict(table.column(Key(alike, rung)) if measured.level < alike else [])
    step, ranks = largest(table.step_error(key)), largest(table.rank_error(key, tol))
    below = table.lacking([Key(level - 1, rung)] if level else [])  # a longer step may have misled
    if step > tol and can_halve:
        if table.has_order(key):
            return Verdict(halve=True)
        if below and is_limited:
            return Verdict(below)
        # The step is best refined while the ranks are low, but their errors may blur its changes.
        # It then waits until the ranks are good enough, and is measured again where they are.
        change, blur = table.step_changes(key)[0], table.rank_change(min(measured.level + 1, level))
        is_clear = blur is not None and (
            largest(change) > largest(blur) if is_limited else step > ranks
        )
        if is_clear or ranks <= tol or (not can_widen and table.step_spoils(key, tol)):
            sharp = level - 1 if is_clear else table.lowest_alike(level, tol)
            higher = table.column(Key(max(measured.level + 1, sharp), rung))
            return Verdict(higher) if measured.level < level else Verdict(halve=True)
    return Verdict(below, widen=not below and can_widen and ranks > tol)


def needs_column(table: Table, key: Key, tol: float) -> bool:
    """Tell before the run `key` whether `judge` is likely to ask for its column."""
    return largest(table.step_error(key)) > tol
