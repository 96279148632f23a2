"""An embedded Runge-Kutta pair of orders 5 and 4 (Cash and Karp, 1990).

Most substeps are one step of six evaluations. SciPy's RK45 needs seven, and with it
`accuracy.py nonlinear` takes a fifth longer.
"""

from collections.abc import Callable

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.local.control import NEAR_ZERO, RUNAWAY, cover

Slope = Callable[[float, np.ndarray], np.ndarray]

_NODES = (1 / 5, 3 / 10, 3 / 5, 1, 7 / 8)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
_FOURTH = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])


def integrate(
    slope: Slope, x: np.ndarray, start: float, stop: float, tol: float, typical: float = 0.0
) -> np.ndarray:
    """Solve ``x' = slope(t, x)`` from `start` to `stop` to the relative error `tol`.

    `slope` is called only at times between the two, which may be in either order. x counts as near
    zero by the largest norm so far, or by the `typical` one.
    """
    first = None

    def attempt(t: float, end: float, tol: float) -> float:
        nonlocal x, first, typical
        first = slope(t, x) if first is None else first
        typical = max(typical, norm(x))
        trial, error = _attempt(slope, x, first, t, end, typical)
        typical = typical or norm(trial)
        excess = error / tol / (max(norm(x), norm(trial), NEAR_ZERO * typical) or 1.0)
        if excess <= 1:
            x, first = trial, None
        return excess

    cover(attempt, (start, stop), tol, 5, "the equation is too stiff for this step size dt")
    return x


def _attempt(
    slope: Slope, x: np.ndarray, first: np.ndarray, t: float, end: float, typical: float
) -> tuple[np.ndarray, float]:
    """Return the result of one step and its absolute error."""
    h, slopes = end - t, [first]
    for node, weights in zip(_NODES, _STAGES):
        stage = x + h * np.tensordot(weights, slopes, 1)
        # In a step that is much too long the stages explode, and would overflow in `slope`.
        if norm(stage) > (RUNAWAY * (typical + abs(h) * norm(first)) or np.inf):
            return x, np.inf
        slopes.append(slope(end if node == 1 else t + node * h, stage))
    trial = x + h * np.tensordot(_FIFTH, slopes, 1)
    return trial, abs(h) * norm(np.tensordot(_FIFTH - _FOURTH, slopes, 1))
