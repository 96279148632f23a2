"""Fourier integrals of values at uneven times.

The trapezoidal rule repeats a line wherever its phase gains a full turn in a step. Even steps put
these images beyond the energies that they resolve, but a long step among short ones puts them in
between. A smooth interpolant has no images, so that is integrated instead.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from tnflow.runtime.checks import require_memory

# The error that a spectrum may owe to uneven steps, as a fraction of its signal.
_ALLOWED = 0.01
# The degree of the spline. That of two degrees less has about so many times its error, or more.
_DEGREE, _CRUDER = 5, 5
# Beside a long step, the spline takes none that is shorter by more than this factor.
_GRADE = 4
# Gauss's rule with so many nodes integrates half a turn of the phase to eight digits.
_NODES = 6


def is_even(t: np.ndarray) -> bool:
    """Tell whether the trapezoidal rule will do. It does with shorter steps at the two ends."""
    steps = np.diff(t)
    inner = steps[1:-1] if len(steps) > 2 else steps
    return bool(steps.max() - inner.min() <= _ALLOWED * steps.max())


def resampled(
    t: np.ndarray, a: np.ndarray, window: Callable[[np.ndarray], np.ndarray], energy: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return nodes and weights for integrals up to this `energy`, and the rows of `a` there."""
    knots = _graded(t)
    degree, middles = min(_DEGREE, len(knots) - 1), (t[1:] + t[:-1]) / 2
    spline, cruder = (
        make_interp_spline(t[knots], a[knots], k) for k in (degree, max(1, degree - 2))
    )
    errors = np.maximum(abs(spline(middles) - cruder(middles)), _CRUDER * abs(spline(t) - a)[1:])
    # An error counts against the signal in its step, unless that is below the mean of the record.
    sizes = np.abs(a).max(axis=1, initial=0.0)
    sizes = np.maximum(sizes[1:], sizes[:-1]) * window(middles)
    limits = _CRUDER * _ALLOWED * np.maximum(sizes, np.average(sizes, weights=np.diff(t)))
    doubts = errors.max(axis=1, initial=0.0) * window(middles) - limits
    if doubts.max() > 0:
        raise ValueError(
            f"the times are uneven, and a changes too fast to be followed near t = "
            f"{middles[doubts.argmax()]:.3g}, which would give false peaks. Shorten the long "
            "steps there, or pass an evenly spaced part of the record"
        )
    pieces = np.floor(np.diff(t) * energy / np.pi) + 1
    require_memory((int(pieces.sum()), _NODES, a.shape[1]), complex, "the integrand")
    ends = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), t)
    (points, weights), halves = np.polynomial.legendre.leggauss(_NODES), np.diff(ends)[:, None] / 2
    nodes = (ends[:-1, None] + halves * (1 + points)).ravel()
    return nodes, (halves * weights).ravel(), spline(nodes)


def _graded(t: np.ndarray) -> list[int]:
    """Return the places of times whose steps change gradually.

    Through all times, a spline would carry the noise of short steps into a long one, magnified by a
    power of their ratio. The times that are left out test it instead.
    """
    steps = np.diff(t)
    before = np.append(0, np.maximum.accumulate(t[1:] + steps) - t[1:])
    after = np.append(t[:-1] - np.minimum.accumulate((t[:-1] - steps)[::-1])[::-1], 0)
    least, kept = np.maximum(before, after) / _GRADE, [0]
    for place in range(1, len(t) - 1):
        if min(t[place] - t[kept[-1]], t[-1] - t[place]) >= least[place]:
            kept.append(place)
    return [*kept, len(t) - 1]
