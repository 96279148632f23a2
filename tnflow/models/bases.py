"""Orthonormal bases for one coordinate q, which give its operators as matrices (hbar = 1)."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from tnflow.linalg.checks import as_array, as_count, as_positive


class Basis(abc.ABC):
    """What every basis offers. Each matrix is new, and has the shape ``(size, size)``."""

    def __init__(self, size: int) -> None:
        self.size = as_count(size, "size")

    @abc.abstractmethod
    def position(self, power: int = 1) -> np.ndarray:
        """Return the matrix of ``q ** power``."""

    @abc.abstractmethod
    def momentum(self, power: int = 1) -> np.ndarray:
        """Return the matrix of ``(-i d/dq) ** power``, which is real for an even power."""

    @abc.abstractmethod
    def potential(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Return the matrix of ``function(q)``; it is called once, with an array of points."""

    def kinetic(self, *, mass: float = 1.0) -> np.ndarray:
        """Return the matrix of ``p ** 2 / (2 * mass)``."""
        return self.momentum(2) / (2 * as_positive(mass, "mass"))


class GridBasis(Basis):
    """A basis with one function for each point of a grid, in which potentials are diagonal."""

    def __init__(self, size: int, box: tuple[float, float]) -> None:
        super().__init__(size)
        ends = as_array(box, "box")
        if ends.shape != (2,) or ends.dtype == complex or ends[0] >= ends[1]:
            raise ValueError(f"box must be two real numbers (left, right), left < right, not {box}")
        self.box = (float(ends[0]), float(ends[1]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size}, box={self.box})"

    @property
    @abc.abstractmethod
    def grid(self) -> np.ndarray:
        """The points. Up to its norm, ``psi(grid)`` is the vector of a wave function psi."""

    def position(self, power: int = 1) -> np.ndarray:
        """Return the diagonal matrix of ``q ** power``."""
        return np.diag(self.grid ** as_count(power, "power"))

    def potential(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Return the diagonal matrix of ``function(grid)``."""
        return np.diag(_sample(function, self.grid))


class SineBasis(GridBasis):
    """The sine discrete variable representation (DVR): a grid between two hard walls.

    The kinetic energy is exact for the lowest `size` standing waves of the box.

    Parameters
    ----------
    size : int
        The number of points. They are equally spaced and lie strictly between the walls.
    box : (float, float)
        The positions of the walls.
    """

    @property
    def grid(self) -> np.ndarray:
        """The points. Up to its norm, ``psi(grid)`` is the vector of a wave function psi."""
        return np.linspace(*self.box, self.size + 2)[1:-1]

    def momentum(self, power: int = 1) -> np.ndarray:
        """Return the matrix of ``(-i d/dq) ** power``, for the power 1 or an even one."""
        power, length = as_count(power, "power"), self.box[1] - self.box[0]
        n = np.arange(1, self.size + 1)
        if power % 2 == 0:
            between_waves = np.diag((np.pi * n / length) ** power)
        elif power == 1:
            m = n[:, None]
            between_waves = np.zeros((self.size, self.size), complex)
            np.divide(-4j * m * n / length, m**2 - n**2, out=between_waves, where=(m + n) % 2 == 1)
        else:
            raise ValueError(f"power must be 1 or even: between walls, p**{power} is not Hermitian")
        waves = np.sqrt(2 / (self.size + 1)) * np.sin(np.pi * np.outer(n, n) / (self.size + 1))
        return _hermitian(waves @ between_waves @ waves)


class FourierBasis(GridBasis):
    """A periodic grid, on which derivatives are exact for the plane waves that it resolves.

    Parameters
    ----------
    size : int
        The number of points. They are equally spaced, and the first is the left end of `box`.
    box : (float, float)
        One period.
    """

    @property
    def grid(self) -> np.ndarray:
        """The points. Up to its norm, ``psi(grid)`` is the vector of a wave function psi."""
        return np.linspace(*self.box, self.size, endpoint=False)

    def momentum(self, power: int = 1) -> np.ndarray:
        """Return the matrix of ``(-i d/dq) ** power``, which is real for an even power.

        The shortest wave on a grid of even size has no direction, so odd powers send it to zero.
        """
        power, spacing = as_count(power, "power"), (self.box[1] - self.box[0]) / self.size
        column = np.fft.ifft((2 * np.pi * np.fft.fftfreq(self.size, spacing)) ** power)
        return _hermitian(scipy.linalg.circulant(1j * column.imag if power % 2 else column.real))


class OscillatorBasis(Basis):
    """The lowest eigenstates of the oscillator ``(p ** 2 + q ** 2) / 2``, in rising order.

    The coordinate is dimensionless: a mode of frequency w has the energy
    ``w * (kinetic() + position(2) / 2)``. Powers of q and p are truncations of the exact operators.
    They differ from powers of the truncated matrices, which give the top levels wrong energies.

    Parameters
    ----------
    size : int
        The number of levels.
    """

    def __repr__(self) -> str:
        return f"OscillatorBasis({self.size})"

    def position(self, power: int = 1) -> np.ndarray:
        """Return the exact matrix elements of ``q ** power``."""
        power = as_count(power, "power")
        # A product of `power` ladder operators that comes back climbs at most half as many levels.
        ladder = np.diag(_ladder(self.size + power // 2), 1)
        exact = np.linalg.matrix_power(ladder + ladder.T, power)
        return _hermitian(exact[: self.size, : self.size])

    def momentum(self, power: int = 1) -> np.ndarray:
        """Return the exact matrix elements of ``(-i d/dq) ** power``, real for an even power."""
        # A quarter of a period turns q into p, and multiplies level n by i ** n.
        phases = np.resize([1, 1j, -1, -1j], self.size)
        matrix = np.outer(phases, phases.conj()) * self.position(power)
        return matrix if power % 2 else matrix.real.copy()

    def potential(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Return the matrix of ``function(q)``, by Gauss-Hermite quadrature on 2 * size points.

        It is exact for polynomials up to the degree ``2 * size + 1``.
        """
        count = 2 * self.size
        points, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(count), _ladder(count))
        kept = vectors[: self.size]
        matrix = (kept * _sample(function, points)) @ kept.T
        return (matrix + matrix.T) / 2


def _ladder(levels: int) -> np.ndarray:
    """Return the elements <n|q|n + 1> of the oscillator."""
    return np.sqrt(np.arange(1, levels) / 2)


def _hermitian(matrix: np.ndarray) -> np.ndarray:
    """Return `matrix` without the rounding errors that keep it from being Hermitian."""
    return (matrix + matrix.conj().T) / 2


def _sample(function: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    if not callable(function):
        raise TypeError(f"function must be a function of q, not {type(function).__name__}")
    values = as_array(function(points), "function(q)")
    if values.shape not in ((), points.shape):
        raise ValueError(
            f"function(q) has shape {values.shape}; return one value for each of the "
            f"{len(points)} points"
        )
    return np.broadcast_to(values, points.shape)
