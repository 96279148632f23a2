"""Write the correlation functions of a bath as a few complex exponentials, and white noise.

As in `fit`, what has to be right is the line-shape function G(v, t), at all times and at the
frequencies v of the system. That leaves out what the system cannot feel, such as the infinite C(0)
of a Drude bath. Exponents are added one by one, and all are refined by variable projection. Inside,
the unit of time is the duration, and that of G is the error that is allowed.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from tnflow.baths.environments import Lines, Spectrum
from tnflow.baths.fit import Probes, signed_lines
from tnflow.baths.motion import Motion
from tnflow.equations.signals import GOLDEN

# More exponents than this make a hierarchy slower than undamped modes.
_MOST_EXPONENTS = 60
# The probes of a fit, and those that check it, beside so many for each radian of the band.
_PROBES, _CHECKS, _PER_RADIAN = 100, 400, 0.5
# The grid on which a new exponent is sought, and the evaluations by which all are then refined.
_RATES, _FREQUENCIES, _EVALUATIONS = 16, 48, 25
# Terms that cancel each other by this factor count as much as the error. They would need many
# levels, and make the hierarchy unstable.
_CANCELLING = 10.0
# The least rate, which is no damping within the duration.
_SLOWEST = 1e-3
# The factor by which the highest rate is lowered at a time.
_SLOWER = 1.4


class Exponents(NamedTuple):
    """Two correlation functions, as sums of ``exp(-rates * t)`` and of twice a delta function.

    That of the ket has the coefficients `left`. The conjugate of that of the bra has `right`.
    """

    rates: np.ndarray
    left: np.ndarray
    right: np.ndarray
    white: np.ndarray

    def adjoint(self) -> "Exponents":
        """Return those of the adjoint coupling."""
        return Exponents(*map(np.conj, (self.rates, self.right, self.left, self.white[::-1])))

    def at(self, index: Any) -> "Exponents":
        """Return the terms that `index` picks."""
        return Exponents(self.rates[index], self.left[index], self.right[index], self.white)


class _Target(NamedTuple):
    """Frequencies and times, the weight of an error at each, and the weighted G of ket and bra."""

    v: np.ndarray
    t: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def columns(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return G for each rate and for white noise, and its derivative by the rates."""
        t = self.t[:, None]
        x = (rates - 1j * self.v[:, None]) * t
        is_small, decayed = abs(x) < 1e-3, -np.expm1(-x)
        shape = np.where(is_small, 1 / 2 - x / 6 + x**2 / 24, (x - decayed) / x**2)
        slope = np.where(is_small, x / 12 - 1 / 6, (decayed / x - 2 * shape) / x)
        scale = self.weights[:, None] * t
        return np.c_[scale * t * shape, scale], scale * t**2 * slope

    def errors(self, rates: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the larger error of the two functions at each probe."""
        return abs(self.columns(rates)[0] @ coefficients - self.values).max(axis=1)


def exponents_of(
    ket: Sequence[Spectrum],
    bra: Sequence[Spectrum],
    motion: Motion,
    duration: float,
    error: float,
    strength: float,
) -> Exponents:
    """Return few exponents whose G is that of the spectra within `error`.

    A coherence has the exponent `strength` times G. Once it has decayed, less accuracy will do.
    """
    mirrored = [spectrum._replace(sign=-spectrum.sign) for spectrum in bra]
    lines = [signed_lines(spectra, motion, duration, error) for spectra in (ket, mirrored)]
    moving, shortest = motion.scaled(duration), _shortest(lines)
    draw = functools.partial(_target, lines, moving, shortest, strength * error)
    more = int(_PER_RADIAN * min(moving.margin + moving.radii.max(), 1 / shortest))
    target, check = draw(_PROBES + more, 0), draw(_CHECKS + 4 * more, 1)
    trials, rates = _trials(lines, shortest), np.zeros(0, complex)
    while len(rates) <= _MOST_EXPONENTS:
        coefficients = _solved(target, rates)[0]
        if (errors := check.errors(rates, coefficients)).max() <= 1:
            rates = _slowed(target, check, rates)
            coefficients = _solved(target, rates)[0]
            scale, centre = error / duration, motion.centre
            left, right = scale / duration * coefficients[:-1].T
            return Exponents(rates / duration + 1j * centre, left, right, scale * coefficients[-1])
        # Least squares tend to the least maximum if the worst probes count more and more.
        worst = np.argsort(errors)[-4:]
        target = _Target(
            *(np.concatenate([ours, theirs[worst]]) for ours, theirs in zip(target, check))
        )
        rates = _refined(target, np.r_[rates, _best(target, rates, trials)], 10 / shortest)
    raise ValueError(
        f"a bath would need more than {_MOST_EXPONENTS} damped modes, since its density has many "
        "sharp features. Raise tol, shorten duration, smooth the density, or pass damped=False"
    )


def _shapes(lines: Sequence[Lines], v: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return G for each of `lines`, as columns."""
    parts = (Probes(v, t, np.ones(len(t))).line_shape(some).reshape(2, -1) for some in lines)
    return np.transpose([real + 1j * imaginary for real, imaginary in parts])


def _shortest(lines: Sequence[Lines]) -> float:
    """Return a time before which the bath has done nothing that matters."""
    t = 2.0 ** -np.arange(1, 50)
    return float(t[(abs(_shapes(lines, 0 * t, t)).max(axis=1) < 0.5).argmax()])


def _target(
    lines: Sequence[Lines], motion: Motion, shortest: float, strength: float, count: int, seed: int
) -> _Target:
    """Return probes at all scales of time, both at rest and across the band of the system."""
    numbers = np.arange(count) + 7919 * seed
    across, along = (numbers * GOLDEN) % 1 * 2 - 1, (numbers * 2**0.5) % 1
    t = np.where(numbers % 2, shortest**along, np.minimum(2 * along + shortest, 1))
    # Far beyond the band the share of q falls as a high power, so a few probes there will do.
    v = (motion.margin + motion.radii.max()) * across * (1 + 2 * across**4) * (numbers % 5 > 0)
    values = _shapes(lines, v, t)
    weights = motion.share(v) / np.sqrt(1 + strength * abs(values.real).mean(axis=1))
    return _Target(v, t, weights, weights[:, None] * values)


def _trials(lines: Sequence[Lines], shortest: float) -> np.ndarray:
    """Return rates of all sizes, at the frequencies where the spectra have their effect."""
    w, weights = np.hstack(lines)
    order = np.argsort(w)
    effects = np.cumsum((abs(weights) / np.maximum(abs(w), 1))[order])
    parts = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    frequencies = np.unique(
        [0, *w[order[effects.searchsorted(parts * effects[-1])]]] if len(w) else [0]
    )
    return np.add.outer(np.geomspace(0.1, 1 / shortest, _RATES), 1j * frequencies).ravel()


def _solved(target: _Target, rates: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the best coefficients, their residual, a basis of the columns, and the derivatives."""
    columns, slopes = target.columns(rates)
    size = np.linalg.norm(target.values) / np.sqrt(len(columns))
    ridge = np.diag(np.linalg.norm(columns, axis=0)) / (1 + _CANCELLING * size)
    basis, triangle = np.linalg.qr(np.r_[columns, ridge])
    values = np.r_[target.values, np.zeros((len(ridge), 2))]
    inside = basis.conj().T @ values
    slopes = np.r_[slopes, np.zeros((len(ridge), len(rates)))]
    return np.linalg.solve(triangle, inside), basis @ inside - values, basis, slopes


def _best(target: _Target, rates: np.ndarray, trials: np.ndarray) -> complex:
    """Return the one of `trials` that lowers the residual most."""
    _, residual, basis, _ = _solved(target, rates)
    columns = target.columns(trials)[0][:, :-1]
    columns = np.r_[columns, np.zeros((len(basis) - len(columns), len(trials)))]
    rest = columns - basis @ (basis.conj().T @ columns)
    lengths = np.linalg.norm(rest, axis=0) + 1e-3 * np.linalg.norm(columns, axis=0)
    return trials[(np.linalg.norm(residual.conj().T @ rest, axis=0) / lengths).argmax()]


def _slowed(target: _Target, check: _Target, rates: np.ndarray) -> np.ndarray:
    """Lower the highest rate as far as the fit allows, since it limits the steps of a run."""
    while len(rates) and (fastest := rates.real.max() / _SLOWER) > 1:
        trial = _refined(target, rates, fastest)
        if check.errors(trial, _solved(target, trial)[0]).max() > 1:
            break
        rates = trial
    return rates


def _refined(target: _Target, rates: np.ndarray, fastest: float) -> np.ndarray:
    """Move the logarithms of the rates and the frequencies, with Kaufman's Jacobian."""
    count, scales, bounds = len(rates), abs(rates) + 1, np.log([_SLOWEST, fastest])

    def moved(x: np.ndarray) -> np.ndarray:
        return np.exp(x[:count].clip(*bounds)) + 1j * scales * x[count:]

    solved = functools.lru_cache(1)(lambda x: _solved(target, moved(np.frombuffer(x))))

    def residual(x: np.ndarray) -> np.ndarray:
        errors = solved(x.tobytes())[1].ravel()
        return np.r_[errors.real, errors.imag]

    def jacobian(x: np.ndarray) -> np.ndarray:
        coefficients, _, basis, slopes = solved(x.tobytes())
        outside = slopes - basis @ (basis.conj().T @ slopes)
        by_rate = (outside[:, None] * coefficients[:-1].T).reshape(-1, count)
        is_free = x[:count] == x[:count].clip(*bounds)
        by_x = np.c_[by_rate * moved(x).real * is_free, 1j * scales * by_rate]
        return np.r_[by_x.real, by_x.imag]

    start = np.r_[np.log(rates.real), rates.imag / scales]
    found = scipy.optimize.least_squares(
        residual, start, jacobian, ftol=1e-3, max_nfev=_EVALUATIONS
    )
    return moved(found.x)
