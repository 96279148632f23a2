"""Read the environments of QuTiP.

Their power spectra define them. A density and a temperature say the same only in equilibrium, which
an environment that is given by exponents or by its spectrum need not be in.
"""

import collections
import functools
import math
from typing import Any

import numpy as np

from tnflow.baths.density import Density, Function
from tnflow.baths.environments import (
    NO_LINES,
    Bath,
    Lead,
    Reservoir,
    Spectrum,
    require_integrable,
    reservoir_of,
    thermal,
    thermal_factors,
)
from tnflow.baths.fit import NegativeSpectrum
from tnflow.runtime.checks import as_positive

# Detailed balance is tested at these distances from mu, to this part of the largest value. QuTiP
# has the occupation at w only to 1e-16 T / w, so the test begins at _NEAREST times T.
_DISTANCES, _IMBALANCE, _NEAREST = 2.0 ** np.arange(-80, 80, 1 / 32), 1e-9, 1e-4


def as_reservoir(value: Any, name: str, is_damped: bool) -> Reservoir:
    """Return the reservoir of a bath, of a lead or of one of QuTiP's environments."""
    if isinstance(value, Bath | Lead):
        return reservoir_of(value)
    if is_damped and hasattr(value, "exponents"):
        return _of_exponents(value.exponents, name)
    _require_spectrum(value, name)
    is_lead, support = hasattr(value, "mu"), _support(value)
    mu = float(value.mu or 0) if is_lead else None
    density = functools.partial(_within, value.spectral_density, support, 1)
    names = ["power_spectrum_minus", "power_spectrum_plus"] if is_lead else ["power_spectrum"] * 2
    powers: list[Function] = [
        functools.partial(_within, getattr(value, power), support, sign)
        for power, sign in zip(names, (1, 1 if is_lead else -1))
        if hasattr(value, power)
    ]
    if getattr(value, "T", None) is not None:
        temperature = as_positive(value.T, f"T of {name}", or_zero=True)
        # A table without negative frequencies leaves them to the temperature.
        if support[0] >= 0 or _is_thermal(density, powers, temperature, mu):
            return thermal(Density(density, mu, is_signed=True), temperature, mu)
    elif not powers or not _is_known(powers[0]):
        raise ValueError(f"{name} has no temperature; give the environment its T")
    spectra = [
        Spectrum(Density(power, mu, is_signed=True), NO_LINES, _per_cycle, sign)
        for power, sign in zip(powers, (1, -1))
    ]
    for spectrum in spectra:
        require_integrable(spectrum.density, spectrum.factor)
    return Reservoir(spectra, is_lead, math.inf)


def _of_exponents(exponents: Any, name: str) -> Reservoir:
    kinds = collections.defaultdict(list)
    for term in exponents:
        if np.real(term.exponent) < 0:
            raise ValueError(f"{name} has an exponent that grows")
        kinds[term.type.name if term.fermionic else None].append((term.exponent, term.coefficient))
    is_lead = bool(kinds) and None not in kinds
    return Reservoir(
        [], is_lead, math.inf, (kinds["-"], kinds["+"]) if is_lead else (kinds[None], None)
    )


def _require_spectrum(value: Any, name: str) -> None:
    """Refuse what is no environment, or has no power spectrum that could be sampled."""
    if not callable(getattr(value, "spectral_density", None)):
        raise TypeError(
            f"{name} must be a tn.Bath, a tn.Lead or an environment of QuTiP, "
            f"not {type(value).__name__}"
        )
    if hasattr(value, "tMax"):
        raise ValueError(
            f"{name} is given by its correlation function, which does not tell the range of its "
            "frequencies. With a grid w that covers them on both sides of 0, pass "
            "qutip.BosonicEnvironment.from_power_spectrum(env.power_spectrum(w), w)"
        )
    if any(np.real(term.exponent) <= 0 for term in getattr(value, "exponents", ())):
        raise NegativeSpectrum(
            f"{name} has an exponent that does not decay, so it has no power spectrum. Pass "
            "damped=True, or give a sharp line as one of the modes of a tn.Bath"
        )


def _support(value: Any) -> tuple[float, float]:
    """Return the frequencies beyond which an environment is zero, but would extrapolate a table."""
    limit = getattr(value, "wMax", None) or math.inf
    # Only the spline itself tells where the table of a power spectrum begins.
    knots = getattr(getattr(value, "_ps", None), "x", [-limit, limit])
    return knots[0], knots[-1]


def _is_known(power: Function) -> bool:
    """Tell whether QuTiP has a spectrum; one that follows from a density takes a temperature."""
    try:
        power(np.zeros(1))
    except ValueError:
        return False
    return True


def _is_thermal(
    density: Function, powers: list[Function], temperature: float, mu: float | None
) -> bool:
    """Tell whether `powers` are the spectra that `density` has in equilibrium."""
    w = _DISTANCES[_NEAREST * temperature < _DISTANCES]
    w = w if mu is None else mu + np.r_[-w, w]
    with np.errstate(all="ignore"):
        expected = density(w) * np.array([f(w) for f in thermal_factors(temperature, mu)])
        largest = abs(expected).max(initial=0, where=np.isfinite(expected))
        return not any(
            (abs(power(w) * _per_cycle(w) - values) > _IMBALANCE * largest).any()
            for power, values in zip(powers, expected)
        )


def _within(function: Function, support: tuple[float, float], sign: int, w: Any) -> np.ndarray:
    """Return `function` at `sign` times w, or zero beyond `support`."""
    w = sign * np.asarray(w, float)
    values, is_inside = np.zeros(w.shape), (support[0] <= w) & (w <= support[1])
    values[is_inside] = function(w[is_inside])
    return values


def _per_cycle(w: np.ndarray) -> np.ndarray:
    return np.full(w.shape, 1 / (2 * np.pi))
