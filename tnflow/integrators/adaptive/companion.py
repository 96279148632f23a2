"""Measure how the equation makes earlier errors grow, on a second solution at a small distance."""

import math
from collections.abc import Callable

from tnflow.arrays.scaling import norm
from tnflow.integrators.adaptive.trials import Followed, Trial
from tnflow.integrators.position import LeastRanks, Position, distance, truncated
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import Canonical, capped_exp
from tnflow.tensors.data import TreeData

# The companion takes whole steps, and so has about this multiple of their error. Truncation gives
# it as many times the projection error, so that its distance is a fair sample of both.
_CRUDER = 4.0
# A distance below so many times the estimate is stretched, or the errors of one step would pass for
# growth, and runs would be repeated for nothing.
_LEAST_DISTANCE = 3.0
# Errors up to the first size are taken to grow linearly, and a distance beyond the second is not.
_LINEAR, _ASTRAY = 3e-3, 0.1


def growth(
    like: TreeData,
    position: Position,
    before: float,
    trial: Trial,
    follow: Callable[[Canonical, float], Followed],
    least: LeastRanks,
) -> tuple[float, Canonical]:
    """Return the factor by which the step of `trial` has changed the distance, and the companion.

    That distance was `before`. `follow` takes that step from a companion at a given distance.
    """
    state, companion = position.state, position.companion
    assert companion
    error = min(position.error or 0.0, _LINEAR)
    if error and not _LEAST_DISTANCE * error <= before <= _ASTRAY:
        factor = _CRUDER * _LEAST_DISTANCE * error / before
        companion = _stretched(like, state, companion, factor, error / _CRUDER, least)
        before = distance(like, state, companion) or before
    companion, partner, lost = follow(companion, before)
    # The two steps make different errors of their own, which must not count as growth.
    after, noise = distance(like, partner, companion), math.hypot(*trial.errors, lost) / 2
    # A distance is relative to the larger norm, so it hides how far a companion has outgrown.
    if after > _ASTRAY and partner.log_norm() > -math.inf:
        after *= capped_exp(max(companion.log_norm() - partner.log_norm(), 0.0))
    low, high = (after - noise) / before, math.hypot(after, noise) / before
    return min(max(1.0, low), high), companion


def coarsened(
    like: TreeData, companion: Canonical, trial: Trial, rank: int | None, least: LeastRanks
) -> Canonical:
    """Return the companion with a projection error in keeping with its step error."""
    return truncated(like, companion, rank, _CRUDER * trial.errors.projection, least)[0]


def _stretched(
    like: TreeData, state: Canonical, other: Canonical, factor: float, tol: float, least: LeastRanks
) -> Canonical:
    """Return ``state + factor * (other - state)``, to the relative error `tol`."""
    base, moved = (like.from_canonical(x.divided(state)) for x in (state, other))
    exact = data_of((1 - factor) * base + factor * moved).canonical
    result, _ = truncated(like, exact, None, tol, least)
    cores = list(result.cores)
    cores[result.centre] = cores[result.centre] * norm(state.cores[state.centre])
    return Canonical(cores, result.exponent + state.exponent, result.centre)
