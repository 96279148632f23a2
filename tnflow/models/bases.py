"""Orthonormal bases for one coordinate q, which give its operators as matrices (hbar = 1)."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from tnflow.runtime.checks import as_array, as_count, as_positive, as_scalar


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

    @property
    @abc.abstractmethod
    def grid(self) -> np.ndarray:
        """The points, in rising order."""

    def position(self, power: int = 1) -> np.ndarray:
        """Return the diagonal matrix of ``q ** power``."""
        return np.diag(self.grid ** as_count(power, "power"))

    def potential(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Return the diagonal matrix of ``function(grid)``."""
        return np.diag(_sample(function, self.grid))


class BoxBasis(GridBasis):
    """A grid of equally spaced points in a box."""

    def __init__(self, size: int, box: tuple[float, float]) -> None:
        super().__init__(size)
        ends = as_array(box, "box")
        if ends.shape != (2,) or ends.dtype == complex or ends[0] >= ends[1]:
            raise ValueError(f"box must be two real numbers (left, right), left < right, not {box}")
        self.box = (float(ends[0]), float(ends[1]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size}, box={self.box})"


class SineBasis(BoxBasis):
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


class FourierBasis(BoxBasis):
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


class HermiteBasis(GridBasis):
    """The oscillator DVR: a grid at the zeros of a Hermite polynomial.

    It spans the lowest `size` eigenstates of an oscillator, as `OscillatorBasis` does, and powers
    of p are just as exact. But every function of q is diagonal, which makes products with it fast.
    The price is paid by the highest level, in which ``q ** 2`` is too small by
    ``size / (2 * mass * frequency)``. `read_mctdh` makes up for that in the kinetic energy, as
    MCTDH does; `kinetic` does not.

    Parameters
    ----------
    size : int
        The number of points.
    centre, frequency, mass : float
        Those of the oscillator. They only place the grid, on the scale
        ``1 / sqrt(mass * frequency)``; `kinetic` takes a mass of its own.
    """

    def __init__(
        self, size: int, *, centre: float = 0.0, frequency: float = 1.0, mass: float = 1.0
    ) -> None:
        super().__init__(size)
        middle = as_scalar(centre, "centre")
        if isinstance(middle, complex):
            raise TypeError(f"centre must be a real number, not {centre!r}")
        self.centre = middle
        self.frequency, self.mass = as_positive(frequency, "frequency"), as_positive(mass, "mass")
        self._length = as_positive(self.mass * self.frequency, "mass * frequency") ** -0.5

    def __repr__(self) -> str:
        return (
            f"HermiteBasis({self.size}, centre={self.centre}, frequency={self.frequency}, "
            f"mass={self.mass})"
        )

    @property
    def grid(self) -> np.ndarray:
        """The points, in rising order."""
        return self.centre + self._length * _hermite_rule(self.size)[0]

    @property
    def weights(self) -> np.ndarray:
        """The weights of the points: ``sqrt(weights) * psi(grid)`` is the vector of psi."""
        return self._length * _hermite_rule(self.size)[1]

    def momentum(self, power: int = 1) -> np.ndarray:
        """Return the exact matrix elements of ``(-i d/dq) ** power``, real for an even power."""
        between_levels = OscillatorBasis(self.size).momentum(power)
        levels = _levels_on_grid(self.size)
        part = between_levels.imag if power % 2 else between_levels
        matrix = levels.T @ np.ascontiguousarray(part) @ levels / np.float64(self._length) ** power
        return _hermitian(1j * matrix if power % 2 else matrix)


def vector_of(basis: Basis, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the vector of the wave function ``function(q)`` in a basis, up to its norm."""
    if isinstance(basis, OscillatorBasis):
        fine = HermiteBasis(2 * basis.size)
        return _levels_on_grid(fine.size)[: basis.size] @ vector_of(fine, function)
    if isinstance(basis, HermiteBasis):
        return np.sqrt(basis.weights) * function(basis.grid)
    if isinstance(basis, BoxBasis):
        return function(basis.grid)
    raise TypeError(f"a wave function cannot be expanded in a {type(basis).__name__}")


def hermite_function(level: int, q: np.ndarray) -> np.ndarray:
    """Return an eigenfunction of ``(p ** 2 + q ** 2) / 2``, in O(level) for each point."""
    # The Gaussian underflows where high levels are still large, so the scale is kept apart.
    below, value, log_scale = np.zeros_like(q), np.ones_like(q), -(q**2) / 2 - np.log(np.pi) / 4
    for n in range(1, level + 1):
        above = np.sqrt(2 / n) * q * value - np.sqrt((n - 1) / n) * below
        scale = np.hypot(value, above)
        below, value, log_scale = value / scale, above / scale, log_scale + np.log(scale)
    return value * np.exp(log_scale)


@functools.lru_cache(64)
def _hermite_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of Gauss-Hermite quadrature, and weights that include exp(q ** 2)."""
    points = scipy.linalg.eigvalsh_tridiagonal(np.zeros(size), _ladder(size))
    points = (points - points[::-1]) / 2
    return points, 1 / (size * hermite_function(size - 1, points) ** 2)


def _levels_on_grid(size: int) -> np.ndarray:
    """Return the orthogonal matrix whose row n is level n of the oscillator on its grid."""
    _, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(size), _ladder(size))
    # The top level alternates in sign from point to point; the lowest one may have underflowed.
    return vectors * np.sign(vectors[-1]) * (-1.0) ** np.arange(size - 1, -1, -1)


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
