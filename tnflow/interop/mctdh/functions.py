"""The functions of a coordinate, or of time, that labels can name."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Factor(NamedTuple):
    """A power of a function, of the derivative ``dq``, or of ``S`` or ``Z`` with two states."""

    name: str
    arguments: tuple[float, ...] = ()
    power: float = 1.0


class Function(NamedTuple):
    """A formula in x, and the defaults of its arguments; None marks one that must be given."""

    formula: Callable[..., Any]
    defaults: tuple[float | None, ...]


def _scaled(function: Callable[[Any], Any]) -> Function:
    return Function(lambda x, a, x0: function(a * (x - x0)), (1.0, 0.0))


def _ramp(x: Any, start: float, strength: float, order: float, side: float) -> Any:
    depth = side * (x - start)
    return strength * np.abs(depth) ** order * (depth > 0)


# The only name in which case matters: exp is real, and Exp a plane wave.
PLANE_WAVE = "Exp"
FUNCTIONS = {
    "q": Function(lambda x, x0: x - x0, (0.0,)),
    "qs": Function(lambda x, one: np.sqrt(one - x**2), (1.0,)),
    **{
        name: _scaled(getattr(np, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp")
    },
    PLANE_WAVE: _scaled(lambda y: np.exp(1j * y)),
    "exp1": _scaled(lambda y: -np.expm1(y)),
    "gauss": Function(lambda x, a, x0: np.exp(-a * (x - x0) ** 2), (1.0, 0.0)),
    "morse1": Function(
        lambda x, depth, a, x0, e0: depth * np.expm1(-a * (x - x0)) ** 2 + e0,
        (None, None, None, 0.0),
    ),
    "regcoul": Function(lambda x, x0, b: 1 / np.sqrt((x - x0) ** 2 + b), (None, None)),
    "step": Function(lambda x, x0: np.heaviside(x - x0, 1.0), (0.0,)),
    "rstep": Function(lambda x, x0: np.heaviside(x0 - x, 0.0), (0.0,)),
    "cap": Function(_ramp, (None, None, None, 1.0)),  # without its factor -i
}


def product_at(factors: tuple[Factor, ...], x: Any) -> Any:
    """Return a product of functions at `x`, with NaN or infinity where it has no value."""
    value = 1.0
    with np.errstate(all="ignore"):
        for name, arguments, power in factors:
            value = value * FUNCTIONS[name].formula(x, *arguments) ** power
    return value


@dataclasses.dataclass(frozen=True)
class Drive:
    """A product of functions of time. Unlike a closure it can be sent to another process."""

    factors: tuple[Factor, ...]
    time_unit: float

    def __call__(self, t: float) -> complex:
        """Return the value at `t`, which is counted in `time_unit` atomic units."""
        return product_at(self.factors, np.float64(t * self.time_unit)).item()
