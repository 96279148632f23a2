"""The functions of a coordinate, or of time, that labels can name."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

# A point of a grid counts as lying on an edge if only this much rounding parts them.
_ON_EDGE = 1e-13


class Factor(NamedTuple):
    """A power of a built-in function or operator, or ``S`` or ``Z`` with two states."""

    name: str
    arguments: tuple[float, ...] = ()
    power: float = 1.0


class Builtin(NamedTuple):
    """A formula, and the defaults of its arguments; None marks one that must be given."""

    formula: Callable[..., Any]
    defaults: tuple[float | None, ...]


def _scaled(function: Callable[[Any], Any]) -> Builtin:
    return Builtin(lambda x, a, x0: function(a * (x - x0)), (1.0, 0.0))


def _inverse(function: Callable[[Any], Any]) -> Builtin:
    return Builtin(lambda x, a, b, c: function(a * x - b) - c, (1.0, 0.0, 0.0))


def _gauss(x: Any, a: float, x0: float) -> Any:
    return np.exp(-a * (x - x0) ** 2)


def _morse1(x: Any, depth: float, a: float, x0: float, e0: float) -> Any:
    return depth * np.expm1(-a * (x - x0)) ** 2 + e0


def _morse(x: Any, depth: float, frequency: float, x0: float, zero: float, mass: float) -> Any:
    a = np.sqrt(mass * frequency**2 / (2 * depth))
    return _morse1(x, depth, a, x0, -_morse1(zero, depth, a, x0, 0.0))


def _step(x: Any, edge: float) -> Any:
    return np.heaviside(x - edge + _ON_EDGE * max(1.0, abs(edge)), 1.0)


def _ramp(x: Any, start: float, strength: float, order: float, side: float) -> Any:
    depth = side * (x - start)
    return strength * np.abs(depth) ** order * (depth > 0)


def _centrifugal(x: Any, j: float, k: float, most: float, mass: float) -> Any:
    return np.minimum((j * (j + 1) - 2 * k**2) / (2 * mass * x**2), most)


FUNCTIONS = {
    "q": Builtin(lambda x, x0: x - x0, (0.0,)),
    "qs": Builtin(lambda x, a: np.sqrt(a - x**2), (1.0,)),
    **{
        name: _scaled(getattr(np, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp")
    },
    **{f"a{name}": _inverse(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan")},
    "Exp": _scaled(lambda y: np.exp(1j * y)),  # only its capital tells it from exp
    "exp1": _scaled(lambda y: -np.expm1(y)),
    "texp": Builtin(lambda x, a, x0: np.exp(a * (np.arccos(x) - x0)), (1.0, 0.0)),
    "cos1": Builtin(lambda x, a, x0: np.cos(a * x) - np.cos(a * x0), (None, None)),
    "expcos": Builtin(
        lambda x, a, x0: np.exp(a * np.cos(x)) - np.exp(a * np.cos(x0)), (None, None)
    ),
    "expcos1": Builtin(lambda x, a, b: np.exp(a * (np.cos(x) - b)), (None, None)),
    "qtanh": Builtin(lambda x, x0, a, n: np.tanh(a * (np.arccos(x) - x0) ** n), (None,) * 3),
    "motanh": Builtin(
        lambda x, a, x0, b, n: np.tanh(b * (-np.expm1(-a * (x - x0))) ** n), (None,) * 4
    ),
    "coschirp": Builtin(
        lambda x, w0, w1, width: np.cos(x * (w1 + (w0 - w1) * np.exp(-((x / width) ** 2)))),
        (None,) * 3,
    ),
    "gauss": Builtin(_gauss, (1.0, 0.0)),
    "tgauss": Builtin(lambda x, a, x0: _gauss(np.arccos(x), a, x0), (1.0, 0.0)),
    "ngauss": Builtin(
        lambda x, width, x0: _gauss(x, 0.5 / width**2, x0) / np.sqrt(2 * np.pi * width**2),
        (1.0, 0.0),
    ),
    "morse": Builtin(_morse, (None,) * 5),
    "morse1": Builtin(_morse1, (None, None, None, 0.0)),
    "regcoul": Builtin(lambda x, x0, b: 1 / np.sqrt((x - x0) ** 2 + b), (None, None)),
    "cspot": Builtin(_centrifugal, (None,) * 4),
    "switch1": Builtin(lambda x, a, x0: (1 - np.tanh(a * (x - x0))) / 2, (None, None)),
    "switch2": Builtin(lambda x, a, x0: (1 + np.tanh(a * (x - x0))) / 2, (None, None)),
    "step": Builtin(_step, (0.0,)),
    "rstep": Builtin(lambda x, x0: 1 - _step(x, x0), (0.0,)),
    "charfun": Builtin(lambda x, a, b: _step(x, a) * _step(-x, -b), (None, None)),
    "cap": Builtin(_ramp, (None, None, None, 1.0)),  # without its factor -i
    # These have their degree and order in the name, as in asleg:2_1.
    "asleg:": Builtin(lambda x, n, m: scipy.special.lpmv(m, n, x), (None, None)),
    "aslegth:": Builtin(lambda x, n, m: scipy.special.lpmv(m, n, np.cos(x)), (None, None)),
}


def product_at(factors: tuple[Factor, ...], x: Any) -> Any:
    """Return a product of functions at `x`, with NaN or infinity where it has no value."""
    value = 1.0
    with np.errstate(all="ignore"):
        for name, arguments, power in factors:
            # Python's own floats would raise, or turn complex.
            value = value * FUNCTIONS[name].formula(x, *np.array(arguments)) ** power
    return value


@dataclasses.dataclass(frozen=True)
class Drive:
    """A product of functions of time. Unlike a closure it can be sent to another process."""

    factors: tuple[Factor, ...]
    time_unit: float

    def __call__(self, t: float) -> complex:
        """Return the value at `t`, which is counted in `time_unit` atomic units."""
        return product_at(self.factors, np.float64(t * self.time_unit)).item()
