"""The built-in operators on a coordinate that are not functions of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tnflow.interop.mctdh.functions import Builtin
from tnflow.models.bases import Basis, BoxBasis, GridBasis, HermiteBasis, vector_of

# A function fits a basis if its squared norm there is right to this fraction.
MISFIT = 0.02


def derivative(basis: Basis, order: int = 1) -> np.ndarray:
    """Return the matrix of ``dq^order``, as MCTDH defines it."""
    matrix = (1j ** (order % 4) * basis.momentum(order)).real.copy()
    if order == 2 and isinstance(basis, HermiteBasis):
        # On the grid, q^2 is too small in the highest level. MCTDH adds as much to p^2, so that
        # the grid's own oscillator has every level right.
        highest = (-1.0) ** np.arange(basis.size) / np.sqrt(basis.size)
        matrix -= basis.mass * basis.frequency * basis.size / 2 * np.outer(highest, highest)
    return matrix


def _symmetrised(function: Callable[[np.ndarray], Any]) -> Builtin:
    """Return ``(f dq + dq f) / 2``."""

    def formula(basis: Basis) -> np.ndarray:
        product = basis.potential(function) @ derivative(basis)
        return (product - product.T) / 2

    return Builtin(formula, ())


def _annihilator(basis: Basis) -> np.ndarray:
    """Return the ladder operator for which the basis states are occupation numbers."""
    return np.diag(np.sqrt(np.arange(1, basis.size)), 1)


def _lowering(basis: Basis, mass: float, frequency: float, shift: float) -> np.ndarray:
    scale = np.sqrt(2 * mass * frequency)
    return derivative(basis) / scale + basis.potential(lambda x: scale / 2 * x + shift)


def _number(basis: Basis, *arguments: float) -> np.ndarray:
    lowering = _lowering(basis, *arguments)
    return lowering.T @ lowering


def _morse_lowering(
    basis: Basis, mass: float, frequency: float, depth: float, a: float, x0: float
) -> np.ndarray:
    slope = basis.potential(lambda x: a * (depth - 0.5 - depth * np.exp(-a * (x - x0))))
    return (derivative(basis) + slope) / np.sqrt(2 * mass * frequency)


def _gaussian_projector(basis: Basis, width: float, x0: float) -> np.ndarray:
    vector = vector_of(basis, lambda x: np.exp(-(((x - x0) / width) ** 2) / 4))
    spacing = basis.grid[1] - basis.grid[0] if isinstance(basis, BoxBasis) and basis.size > 1 else 1
    held = vector @ vector * spacing / np.sqrt(2 * np.pi * width**2)
    if abs(held - 1) > MISFIT:
        raise ValueError(f"the Gaussian has {held:.3g} of its squared norm there")
    return np.outer(vector, vector) / (vector @ vector)


def _shift(basis: Basis, points: float) -> np.ndarray:
    if not isinstance(basis, GridBasis) or points % 1:
        raise ValueError("a shift is by a whole number of the points of a grid")
    return np.eye(basis.size, k=-int(points))


# Names with capitals have no other spelling.
OPERATORS = {
    "dq": Builtin(derivative, ()),
    "qdq": _symmetrised(lambda x: x),
    "sdq": _symmetrised(np.sin),
    "sdq2": _symmetrised(lambda x: np.sin(x) ** 2),
    "cdq": _symmetrised(np.cos),
    "cdq2": _symmetrised(lambda x: np.cos(x) ** 2),
    "csdq": _symmetrised(lambda x: np.sin(x) * np.cos(x)),
    "udq": _symmetrised(lambda x: np.sqrt(1 - x**2)),
    "uqdq": _symmetrised(lambda x: x * np.sqrt(1 - x**2)),
    "udq2": _symmetrised(lambda x: 1 - x**2),
    "AA": Builtin(_annihilator, ()),
    "AD": Builtin(lambda basis: _annihilator(basis).T, ()),
    "AP": Builtin(lambda basis: _annihilator(basis) + _annihilator(basis).T, ()),
    "AM": Builtin(lambda basis: _annihilator(basis) - _annihilator(basis).T, ()),
    "NN": Builtin(lambda basis: np.diag(np.arange(float(basis.size))), ()),
    "low": Builtin(_lowering, (None,) * 3),
    "rai": Builtin(lambda *arguments: _lowering(*arguments).T, (None,) * 3),
    "num": Builtin(_number, (None,) * 3),
    "lwmorse": Builtin(_morse_lowering, (None,) * 5),
    "ramorse": Builtin(lambda *arguments: _morse_lowering(*arguments).T, (None,) * 5),
    "pgauss": Builtin(_gaussian_projector, (None, None)),
    "shift": Builtin(_shift, (None,)),
}
