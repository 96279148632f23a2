"""An embedded Runge-Kutta pair of orders 5 and 4 (Cash and Karp, 1990)."""

import math
from collections.abc import Callable

import numpy as np

from tnflow.errors import ConvergenceError
from tnflow.linalg.scaling import norm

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
_MAX_ATTEMPTS = 10_000


def integrate(
    slope: Slope, x: np.ndarray, start: float, stop: float, tol: float, typical: float = 0.0
) -> np.ndarray:
    """Solve ``x' = slope(t, x)`` from `start` to `stop` to the relative error `tol`.

    `slope` is called only at times between the two, which may be in either order. Near a zero of x
    its relative error need not fall with the step, so there the error is measured against a
    thousandth of the largest norm so far, or of the `typical` one.
    """
    t, h, first = start, stop - start, None
    for _ in range(_MAX_ATTEMPTS):
        if t == stop:
            return x
        end = stop if abs(h) >= abs(stop - t) else t + h
        if end != stop and abs(h) < 4 * math.ulp(t):
            break
        first = slope(t, x) if first is None else first
        typical = max(typical, norm(x))
        trial, error = _attempt(slope, x, first, t, end, typical)
        typical = typical or norm(trial)
        error /= max(norm(x), norm(trial), 1e-3 * typical) or 1.0
        # The floor lets a step pass over a jump, where the error is only of first order.
        allowed = tol * max((end - t) / (stop - start), 0.01)
        h = (end - t) * (min(5, max(0.1, 0.9 * (allowed / error) ** 0.2)) if error else 5)
        if error <= allowed:
            t, x, first = end, trial, None
    raise ConvergenceError(
        f"the Runge-Kutta substep from t = {start:g} to {stop:g} got no further than {t:g}: the "
        "solution blows up there, or the equation is too stiff for this step size dt"
    )


def _attempt(
    slope: Slope, x: np.ndarray, first: np.ndarray, t: float, end: float, typical: float
) -> tuple[np.ndarray, float]:
    """Return the result of one step and its absolute error."""
    h, slopes = end - t, [first]
    for node, weights in zip(_NODES, _STAGES):
        stage = x + h * np.tensordot(weights, slopes, 1)
        # In a step that is much too long the stages explode, and would overflow in `slope`.
        if norm(stage) > (1e3 * (typical + abs(h) * norm(first)) or np.inf):
            return x, np.inf
        slopes.append(slope(end if node == 1 else t + node * h, stage))
    trial = x + h * np.tensordot(_FIFTH, slopes, 1)
    return trial, abs(h) * norm(np.tensordot(_FIFTH - _FOURTH, slopes, 1))
