"""Baths of bosons and leads of fermions, and the spectra that they show to a system.

In the thermofield picture a thermal mode is two modes in their vacuum: one at w that takes quanta
from the system, with the weight 1 + n or 1 - f, and one at -w that gives them, with n or f.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from tnflow.baths.density import Density, Function, divided
from tnflow.runtime.checks import as_array, as_positive, as_scalar

_NOTHING = (0, 1), (0, 0)
# A spectrum that takes more cuts of its panels is far beyond any fit, and would fill the memory.
_MOST_PANELS = 200_000
TOO_MANY_MODES = (
    "a bath would need too many modes, about a thousand or more; shorten duration, raise tol or "
    "lower its cutoff, and check that h, the bath and duration have the same units"
)


class Lines(NamedTuple):
    """Modes in their vacuum: frequencies `w` of either sign, and squared couplings `weights`."""

    w: np.ndarray
    weights: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Any]) -> "Lines":
        """Return the lines of all `parts` that have any weight, by rising frequency."""
        w, weights = np.hstack([np.reshape(part, (2, -1)) for part in parts])
        order = np.argsort(w)
        return cls(w, weights).at(order[weights[order] > 0])

    def at(self, index: Any) -> "Lines":
        """Return the lines that `index` picks."""
        return Lines(self.w[index], self.weights[index])


NO_LINES = Lines(np.zeros(0), np.zeros(0))


class Spectrum(NamedTuple):
    """A `density` and `sharp` lines, weighted by `factor` and placed at `sign` times w."""

    density: Density
    sharp: Lines
    factor: Function
    sign: int

    def lines(
        self, matters: Callable[[Lines], np.ndarray] | None = None, width: float = 1
    ) -> Lines:
        """Return a quadrature rule. Panels whose weight `matters` are at most `width` wide."""
        panels = self.density.panels
        w, weights = self.density.rule(panels)
        if matters is not None:
            lumped = Lines(self.sign * w.mean(axis=1), (weights * self.factor(w)).sum(axis=1))
            counts = np.where(matters(lumped), np.ceil((panels[1] - panels[0]) / width), 1)
            if (counts - 1).sum() > _MOST_PANELS:
                raise ValueError(TOO_MANY_MODES)
            w, weights = self.density.rule(divided(panels, counts.astype(int)))
        parts = [(x, y * self.factor(x)) for x, y in [(w, weights), self.sharp]]
        parts.append(self.density.in_gaps(self.factor))
        return Lines.joined((self.sign * x, y) for x, y in parts)

    def negated(self) -> "Spectrum":
        """Return the spectrum whose `lines` are where this one is negative."""
        return self._replace(factor=lambda w: -self.factor(w))


class Reservoir(NamedTuple):
    """A bath or a lead, as a model needs it.

    The first of its `spectra` takes quanta from the system, and the second gives them. Its
    `temperature` bounds the occupations, so it is infinite if there is no equilibrium. One that is
    given by `exponents` has pairs (rate, coefficient) in their place: for C(t) of bosons and then
    None, or for the two functions of fermions.
    """

    spectra: list[Spectrum]
    is_lead: bool
    temperature: float
    exponents: tuple[Any, Any] | None = None

    def occupations(self, w: np.ndarray) -> np.ndarray:
        """Return the thermal number of bosons at each w > 0."""
        return np.pi * _bose(self.temperature, -1, w)


class Bath:
    """A thermal bath of bosons, for `with_baths`.

    Its spectral density is ``J(w) = pi sum g^2 delta(w - w_k)``, as in QuTiP, with hbar = kB = 1.

    Parameters
    ----------
    density : callable or (w, J), optional
        A function of w > 0, or a table, which is interpolated linearly and is zero beyond its ends.
        A function may have jumps and integrable singularities.
    temperature : float
        In the units of w.
    modes : list of (w, g)
        Sharp modes, besides `density`.

    Raises
    ------
    ValueError
        If the density is negative, not finite or not integrable. The message has the frequency.

    Examples
    --------
    >>> tn.Bath(modes=[(2.0, 1.0)]).reorganisation
    0.5
    """

    def __init__(self, density: Any = None, *, temperature: float = 0.0, modes: Any = ()) -> None:
        self._temperature = as_positive(temperature, "temperature", or_zero=True)
        self._sharp = _read_modes(modes)
        if density is None and not self._sharp.w.size:
            raise ValueError("a bath needs a density or modes")
        self._density = Density(_NOTHING if density is None else density)
        self._reservoir = thermal(self._density, self._temperature, None, self._sharp)

    @classmethod
    def ohmic(
        cls, alpha: float, cutoff: float, *, s: float = 1, temperature: float = 0.0
    ) -> "Bath":
        """Return the bath with ``J = alpha w^s cutoff^(1 - s) exp(-w / cutoff)``."""
        alpha, cutoff = as_positive(alpha, "alpha", or_zero=True), as_positive(cutoff, "cutoff")
        density = functools.partial(_ohmic, alpha, cutoff, as_positive(s, "s"))
        return cls(density, temperature=temperature)

    @classmethod
    def drude(cls, reorganisation: float, cutoff: float, *, temperature: float = 0.0) -> "Bath":
        """Return the bath with ``J = 2 reorganisation cutoff w / (w^2 + cutoff^2)``."""
        energy = as_positive(reorganisation, "reorganisation", or_zero=True)
        density = functools.partial(_drude, energy, as_positive(cutoff, "cutoff"))
        return cls(density, temperature=temperature)

    def __repr__(self) -> str:
        return (
            f"<Bath: reorganisation {self.reorganisation:.4g}, temperature {self._temperature:g}>"
        )

    @property
    def reorganisation(self) -> float:
        """The reorganisation energy: the integral of ``J / (pi w)``, sharp modes included."""
        sharp = (self._sharp.weights / self._sharp.w).sum()
        return float(self._density.integral(np.reciprocal)[0] + sharp) / np.pi

    def correlation(self, t: Any) -> Any:
        """Return C(t), the integral of ``J (coth(w / 2T) cos wt - i sin wt) / pi``.

        `t` is a time or an array of them, each of which takes a few milliseconds. Under a tail like
        Drude's, C(0) is infinite.
        """
        times = as_array(t, "t")
        if times.dtype == complex:
            raise TypeError("t must be real")
        values = np.zeros(times.shape, complex)
        for density, (w, weights), factor, sign in self._reservoir.spectra:
            values += density.transform(factor, sign * times)
            values += np.exp(-1j * sign * times[..., None] * w) @ (weights * factor(w))
            if density.integral(factor)[1] is not None:
                values[times == 0] = math.inf
        return values[()]


class Lead:
    """A thermal reservoir of fermions of one kind, for `with_baths`.

    Parameters
    ----------
    density : callable or (w, density)
        ``2 pi sum g^2 delta(w - w_k)``, the rate at which a level at w empties into the lead. It is
        a function of all real w or a table, as for `Bath`, and must fall off on both sides.
    temperature : float
        In the units of w.
    mu : float
        The chemical potential. It sets the filling, and does not shift the density.
    """

    def __init__(self, density: Any, *, temperature: float = 0.0, mu: float = 0.0) -> None:
        self._temperature = as_positive(temperature, "temperature", or_zero=True)
        if isinstance(as_scalar(mu, "mu"), complex):
            raise TypeError(f"mu must be a real number, not {mu}")
        self._mu = float(mu)
        self._reservoir = thermal(Density(density, self._mu), self._temperature, self._mu)

    def __repr__(self) -> str:
        return f"<Lead: mu {self._mu:g}, temperature {self._temperature:g}>"


def reservoir_of(environment: Bath | Lead) -> Reservoir:
    """Return what a model needs of `environment`."""
    return environment._reservoir


def thermal_factors(temperature: float, mu: float | None) -> list[Function]:
    """Return what turns a density into the weights of its two spectra; bosons have no `mu`."""
    if mu is None:
        return [functools.partial(_bose, temperature, sign) for sign in (1, -1)]
    return [functools.partial(_fermi, temperature, mu, sign) for sign in (1, -1)]


def thermal(
    density: Density, temperature: float, mu: float | None, sharp: Lines = NO_LINES
) -> Reservoir:
    """Return the reservoir in equilibrium that has this `density`; bosons have no `mu`."""
    takes, gives = thermal_factors(temperature, mu)
    require_integrable(density, takes if mu is None else np.ones_like)
    spectra = [Spectrum(density, sharp, takes, 1), Spectrum(density, sharp, gives, -1)]
    return Reservoir(spectra, mu is not None, temperature)


def require_integrable(density: Density, factor: Function) -> None:
    """Refuse an infinite weight at any w, or an infinite shift of the levels from large w."""
    pole = density.integral(lambda w: 1 / (1 + abs(w)))[1]
    if pole is not None and math.isinf(pole):
        raise ValueError(
            f"density is not integrable at w = {pole:g}: it must fall off; give it a cutoff"
        )
    if (pole := density.integral(factor)[1]) == 0:
        raise ValueError(
            "density is not integrable at w = 0: it must grow like a power above -1 there, and "
            "that of a warm bath must vanish. Begin a table with the point (0, 0)"
        )
    if pole is not None and math.isfinite(pole):
        raise ValueError(
            f"density is not integrable near w = {pole:g}: it must grow like a power above -1 "
            "there. Give a sharp line as one of modes, and anything else as a table"
        )


def _read_modes(modes: Any) -> Lines:
    """Return sharp modes with the weights that they have in J."""
    table = as_array(list(modes) if isinstance(modes, Iterable) else modes, "modes")
    if table.size and table.shape[1:] != (2,):
        raise ValueError("modes must be a list of pairs (w, g)")
    w, g = table.reshape(-1, 2).T
    if (wrong := w[(w.real <= 0) | (w.imag != 0)]).size:
        raise ValueError(f"a mode has w = {wrong[0]:g}, but frequencies must be positive")
    return Lines(w.real, np.pi * abs(g) ** 2)


def _bose(temperature: float, sign: int, w: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", divide="ignore"):
        return (1 / np.expm1(w / temperature) + (sign > 0)) / np.pi


def _fermi(temperature: float, mu: float, sign: int, w: np.ndarray) -> np.ndarray:
    above = sign * (w - mu)
    with np.errstate(over="ignore"):
        return (expit(above / temperature) if temperature else above > 0) / (2 * np.pi)


def _ohmic(alpha: float, cutoff: float, s: float, w: np.ndarray) -> np.ndarray:
    return alpha * cutoff * np.exp(s * np.log(w / cutoff) - w / cutoff)


def _drude(reorganisation: float, cutoff: float, w: np.ndarray) -> np.ndarray:
    return 2 * reorganisation / (w / cutoff + cutoff / w)
