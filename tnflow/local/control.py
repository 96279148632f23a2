"""How long the next step is, and when an iteration ends: the same rules at every level."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tnflow.errors import ConvergenceError

# The next step aims at this part of the size that would just meet the tolerance, and differs from
# the last by a factor between these two.
_SAFETY, _LEAST_FACTOR, _LARGEST_FACTOR = 0.9, 0.1, 5.0
_MOST_ATTEMPTS = 10_000
# Two iterates that differ by more than this part of their norm say little about the limit.
FAR_APART = 0.03
# Near a zero the relative error need not fall with the step. So no norm counts as less than this
# part of the typical one.
NEAR_ZERO = 1e-3
# A norm that jumps by this factor within a step is taken to come from an instability.
RUNAWAY = 1e3


def step_factor(excess: float, order: float) -> float:
    """Return the factor on a step whose error was `excess` tolerances and goes as size**order."""
    factor = _SAFETY * excess ** (-1 / order) if excess else math.inf
    return min(factor, _LARGEST_FACTOR) if factor > _LEAST_FACTOR else _LEAST_FACTOR  # NaN too


def cover(
    attempt: Callable[[float, float, float], float],
    span: tuple[float, float],
    tol: float,
    order: float,
    remedy: str,
) -> None:
    """Cross `span` in steps whose errors add up to about `tol`.

    ``attempt(begin, end, tol)`` returns its error in units of that `tol`, and must keep its result
    just if that is at most 1. `remedy` ends the message if the steps get nowhere.
    """
    (start, stop), t = span, span[0]
    size = stop - start
    for _ in range(_MOST_ATTEMPTS):
        if t == stop:
            return
        end = stop if abs(size) >= abs(stop - t) else t + size
        if end != stop and abs(size) < 4 * math.ulp(t):
            break
        # The floor lets a step pass over a jump, where the error is only of first order.
        excess = attempt(t, end, tol * max((end - t) / (stop - start), 0.01))
        t, size = end if excess <= 1 else t, (end - t) * step_factor(excess, order)
    raise ConvergenceError(
        f"the substep from t = {start:g} to {stop:g} got no further than {t:g}: the solution blows "
        f"up there, or {remedy}"
    )


class Progress(NamedTuple):
    """The relative `change` in the last of so many `iterations`, and in the one before."""

    iterations: int
    change: float
    earlier: float

    @property
    def contraction(self) -> float:
        """The factor by which the change has fallen."""
        return min(self.change / (self.earlier or 1), 1.0)

    @property
    def has_stalled(self) -> bool:
        """Whether further iterations are unlikely to help."""
        return self.contraction > 0.5 and self.change < FAR_APART


def converge(
    iterate: Callable[[int], float], is_enough: Callable[[Progress], bool], least: int, most: int
) -> Progress:
    """Call ``iterate(0)``, ``iterate(1)``, ..., which return their change, until it `is_enough`.

    After `least` and two more iterations, one that has stalled is the last as well.
    """
    progress = Progress(0, 1.0, 1.0)
    for count in range(1, most + 1):
        progress = Progress(count, iterate(count - 1), progress.change)
        if count >= least and (is_enough(progress) or (count > least + 2 and progress.has_stalled)):
            break
    return progress
