"""Replace a spectrum by few modes that act on the system as it does.

A transition of frequency v feels a bath through its line-shape function

    G(v, t) = integral over 0 < r < s < t of C(r) exp(ivr),

the twice integrated correlation function. Starting from a comb, modes are added and their
frequencies and positive weights refined, until G is right at all times and all v of the system.
Inside, frequencies count from the system's centre, the unit of time is the duration, and that of G
is the error that is allowed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from tnflow.baths.density import NOISE
from tnflow.baths.environments import TOO_MANY_MODES, Lines, Spectrum
from tnflow.baths.motion import Motion
from tnflow.equations.signals import GOLDEN
from tnflow.errors import ConvergenceError

# The part of the allowed error that each approximation of the spectrum itself may take.
_NEGLIGIBLE = 1e-3
# The least effect of the stretch of the spectrum around each place that is tried for a new mode.
_LEAST_EFFECT = 0.1
# Beyond so many places, which make about a third as many modes, the fit would take many minutes.
_MOST_PLACES = 2000
# The steps of one refinement, from which the next goes on. Hard fits have taken 40 such rounds.
_STEPS, _MOST_ROUNDS = 6, 300
# Evenly spaced modes recur after 2 pi over their spacing, so those of the first guess are a little
# closer than that. Stretches with less than this effect are left to the refinement.
_SPACING, _LEAST_COMB = 5.5, 0.4
# A round adds one more mode for so many that there are, and stresses so many probes.
_BATCH = 8


class NegativeSpectrum(ValueError):
    """No wave function has the correlation function of an environment."""


class Probes(NamedTuple):
    """Frequencies and times at which G is compared, each with the share of q that moves so."""

    v: np.ndarray
    t: np.ndarray
    share: np.ndarray

    def responses(self, w: np.ndarray) -> np.ndarray:
        """Return G for a mode of weight 1 at each w, as a column of real and imaginary parts."""
        x = (w - self.v[:, None]) * self.t[:, None]
        x[x == 0] = 1e-100
        imaginary = np.where(abs(x) < 1e-3, -x / 6, (np.sin(x) - x) / x**2)
        scale = (self.share * self.t**2)[:, None]
        return np.vstack([2 * scale * (np.sin(x / 2) / x) ** 2, scale * imaginary])

    def line_shape(self, lines: Lines) -> np.ndarray:
        """Return G for `lines`, summed in pieces that fit in the cache."""
        pieces = np.array_split(np.array(lines), 1 + len(lines.w) * len(self.t) // 2**15, axis=1)
        return np.sum([self.responses(w) @ weights for w, weights in pieces], axis=0)


def response_rate(
    spectra: Sequence[Spectrum], centre: float, norm: float, duration: float
) -> float:
    """Return the inverse of the time that a bath takes to shift or damp a q of this `norm`."""
    w, weights = Lines.joined(spectrum.lines() for spectrum in spectra)
    lines = _condensed(Lines((w - centre) * duration, weights * (norm * duration) ** 2))
    t = 2.0 ** np.arange(-20, 0.1, 0.5)
    sizes = _moduli(Probes(0 * t, t, np.ones_like(t)).line_shape(lines))
    return float(max(np.minimum(sizes, 1) / t)) / duration


def fitted(spectra: Sequence[Spectrum], motion: Motion, duration: float, error: float) -> Lines:
    """Return few modes whose line-shape function is that of `spectra` within `error`."""
    moving = motion.scaled(duration)
    exact, negative = _resolved(spectra, motion, duration, error)
    # Modes have positive weights. They can make up for the shift of a negative part, but no more.
    if (effects := _effects(negative, moving)).sum() > 1:
        raise NegativeSpectrum(
            "the power spectrum of an environment is negative near |w| = "
            f"{abs(negative.w[effects.argmax()] / duration + motion.centre):.3g}, by more than tol "
            "allows, so no undamped modes can stand for it. Pass damped=True, or the environment "
            "that it approximates"
        )
    exact = _felt(exact, moving)
    w, weights = _greedy(exact, negative, moving) if exact.w.size else exact
    return Lines(w / duration + motion.centre, weights * error / duration**2)


def signed_lines(
    spectra: Sequence[Spectrum], motion: Motion, duration: float, error: float
) -> Lines:
    """Return lines with weights of either sign that stand for `spectra`, in the inner units."""
    parts = _resolved(spectra, motion, duration, error)
    return _difference(*(_felt(lines, motion.scaled(duration)) for lines in parts))


def _difference(positive: Lines, negative: Lines) -> Lines:
    return Lines(np.r_[positive.w, negative.w], np.r_[positive.weights, -negative.weights])


def _resolved(
    spectra: Sequence[Spectrum], motion: Motion, duration: float, error: float
) -> tuple[Lines, Lines]:
    """Return the positive and the negative part of `spectra`, as finely as G can tell."""

    def scaled(lines: Lines) -> Lines:
        return Lines((lines.w - motion.centre) * duration, lines.weights * duration**2 / error)

    def matters(lines: Lines) -> np.ndarray:
        return _effects(scaled(lines), motion.scaled(duration)) > _NEGLIGIBLE

    lines, negative = (
        scaled(Lines.joined(s.lines(matters, 1 / duration) for s in signed))
        for signed in (spectra, [s.negated() for s in spectra])
    )
    _require_precision(lines, exact := _condensed(lines))
    return exact, _condensed(negative)


def _felt(lines: Lines, motion: Motion) -> Lines:
    """Leave out the lines that together have no effect."""
    # A far line only shifts the levels, by its weight over its frequency.
    bounds = _effects(lines, motion) + lines.weights / np.maximum(abs(lines.w), 1)
    order = np.argsort(bounds)
    return lines.at(np.sort(order[bounds[order].cumsum() > _NEGLIGIBLE]))


def _require_precision(lines: Lines, condensed: Lines) -> None:
    """Refuse a fit whose target is itself off by more than is allowed. It would never end."""
    probes = Probes(np.zeros(2), np.array([GOLDEN, 1]), np.ones(2))
    shape = probes.line_shape(lines)
    errors = _moduli(shape - probes.line_shape(condensed)) + NOISE * _moduli(shape)
    if not errors.max() < 1:
        raise ValueError(
            f"tol asks for the effect of a bath to 1 part in {_moduli(shape).max():.0e}, which is "
            f"{errors.max():.2g} times finer than it is known. Raise tol or shorten duration, and "
            "check that h, q, the bath and duration have the same units"
        )


def _effects(lines: Lines, motion: Motion) -> np.ndarray:
    """Return how far each line makes G oscillate or grow, beyond the shift that it causes."""
    return lines.weights * np.maximum(motion.share(lines.w) / 2, 2 / np.maximum(lines.w**2, 4))


def _cells(x: np.ndarray) -> np.ndarray:
    """Number the intervals between integers that hold any of `x`, and return that of each."""
    return np.unique(np.floor(x), return_inverse=True)[1]


def _condensed(lines: Lines) -> Lines:
    """Replace the lines in each interval of 1/2, which G cannot resolve, by two Gauss nodes."""
    lines = lines.at(lines.weights > 0)  # a change of units may have made some underflow
    cells = _cells(2 * lines.w)
    total = np.bincount(cells, lines.weights)
    mean = np.bincount(cells, lines.weights / total[cells] * lines.w)
    offsets = lines.w - mean[cells]
    variance, third = (
        np.bincount(cells, lines.weights / total[cells] * offsets**n) for n in (2, 3)
    )
    variance = np.maximum(variance, 1e-100)
    skew = third / variance / 2
    root = np.sqrt(skew**2 + variance)
    return Lines.joined(
        (mean + skew + s * root, total * (1 - s * skew / root) / 2) for s in (1, -1)
    )


def _places(exact: Lines, motion: Motion) -> np.ndarray:
    """Return the frequencies at which new modes are tried.

    Fast modes make a run stiff, so they end where one mode can stand for the whole tail.
    """
    ends = []
    for sign in (-1, 1):
        side = exact.at(slice(None, None, sign))
        trials = np.r_[sign, side.w[sign * side.w > 1]]
        firsts = np.searchsorted(sign * side.w, sign * trials)
        shifts, lost = (
            np.r_[values[::-1].cumsum()[::-1], 0][firsts]
            for values in (side.weights / np.maximum(abs(side.w), 1), _effects(side, motion))
        )
        gained = _effects(Lines(trials, shifts * abs(trials)), motion)
        is_far = np.maximum(lost, gained) < 2 * _LEAST_EFFECT
        ends.append(trials[is_far.argmax() if is_far.any() else -1])
    w = exact.w.clip(*ends)
    same_shift = exact.weights * np.maximum(abs(w), 1) / np.maximum(abs(exact.w), 1)
    effects = _effects(Lines(w, same_shift), motion)
    cells = _cells(w / 2)
    sums = np.minimum(np.bincount(cells, effects) / _LEAST_EFFECT, 1).cumsum()
    cells = _cells(-sums)[cells]
    return np.union1d(np.bincount(cells, effects * w) / np.bincount(cells, effects), ends)


def _comb(exact: Lines, motion: Motion) -> Lines:
    """Return a first guess, with one mode for each stretch of the spectrum that has an effect."""
    cells = _cells(exact.w / _SPACING + 0.5)
    weights = np.bincount(cells, exact.weights)
    comb = Lines(np.bincount(cells, exact.weights * exact.w) / weights, weights)
    return comb.at(_effects(comb, motion) > _LEAST_COMB)


def _probes(places: np.ndarray, count: int, motion: Motion, seed: int) -> Probes:
    """Return `count` times at the centre, and two near each place at which the system may move."""
    # Between the places G is smooth in v, so a few points across the system's band suffice.
    near = np.r_[places, np.linspace(-1, 1, 8) * (motion.margin + motion.radii.max())]
    near = near[motion.share(near) > 0]
    spread = (GOLDEN * (np.arange(count + 2 * len(near)) + seed * 7919)) % 1
    first, second = spread[count:].reshape(2, -1)
    v = np.r_[np.zeros(count + 1), near + 2 * first - 1, near]
    t = np.r_[spread[:count], 1, np.sqrt(second), np.ones(len(near))]
    return Probes(v, t, motion.share(v))


def _greedy(exact: Lines, negative: Lines, motion: Motion) -> Lines:
    """Return modes whose G differs from that of `exact` less `negative` by at most 1."""
    signed, places = _difference(exact, negative), _places(exact, motion)
    if len(places) > _MOST_PLACES:
        raise ValueError(TOO_MANY_MODES)
    count, ends = 2 * len(places) + 32, places[[0, -1]]
    probes = _probes(places, count, motion, 0)
    target, modes = probes.line_shape(signed), _comb(exact, motion)
    for seed in range(1, _MOST_ROUNDS):
        modes = _refined(modes, probes, target, ends)
        residual = target - probes.line_shape(modes)
        if (errors := _moduli(residual)).max() > 1:
            between = places[:-1] + np.diff(places) * (GOLDEN * seed % 1)
            modes = _extended(modes, probes, residual, np.r_[places, between])
            # Least squares tend to the least maximum if the worst probes count more and more.
            more, wanted, is_off = probes, target, errors > 1
            is_off[np.argsort(errors)[:-_BATCH]] = False
        else:
            # Fresh probes, also on the modes themselves, show what has slipped between the others.
            more = _probes(np.r_[places, modes.w], 2 * count, motion, seed)
            wanted = more.line_shape(signed)
            if not (is_off := _moduli(wanted - more.line_shape(modes)) > 1).any():
                return modes
        probes = Probes(*np.hstack([probes, np.array(more)[:, is_off]]))
        target = np.hstack([target.reshape(2, -1), wanted.reshape(2, -1)[:, is_off]]).ravel()
    raise ConvergenceError("no modes were found that stand for a bath within tol; raise tol")


def _moduli(parts: np.ndarray) -> np.ndarray:
    return np.hypot(*parts.reshape(2, -1))


def _extended(modes: Lines, probes: Probes, residual: np.ndarray, places: np.ndarray) -> Lines:
    """Add the places that lower the `residual` most, by orthogonal least squares."""
    columns, trials, w = probes.responses(modes.w), probes.responses(places), modes.w
    target, basis = residual + columns @ modes.weights, np.linalg.qr(columns)[0]
    rest = trials - basis @ (basis.T @ trials)
    floors = 1e-7 * np.linalg.norm(trials, axis=0)
    # Large fits take several at once, unless only a few probes are still off.
    for _ in range(1 + min(len(w), int((_moduli(residual) > 1).sum())) // _BATCH):
        lengths = np.linalg.norm(rest, axis=0) + floors
        best = np.argmax(residual @ rest / lengths)
        w, columns = np.r_[w, places[best]], np.c_[columns, trials[:, best]]
        unit = rest[:, best] / lengths[best]
        rest -= np.outer(unit, unit @ rest)
    scales = np.linalg.norm(columns, axis=0)
    triangle: Any = np.linalg.qr(np.c_[columns / scales, target], mode="r")
    weights = scipy.optimize.nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * len(w))[0]
    return Lines.joined([(w, weights / scales)])


def _refined(modes: Lines, probes: Probes, target: np.ndarray, ends: np.ndarray) -> Lines:
    """Move the frequencies and the logarithms of the weights, by Levenberg and Marquardt."""
    columns, damping = probes.responses(modes.w), 1e-4
    for _ in range(_STEPS):
        residual, shift = target - columns @ modes.weights, 1e-6 + 1e-12 * abs(modes.w)
        slopes = (probes.responses(modes.w + shift) - columns) / shift
        pull = residual @ slopes
        slopes[:, np.where(pull > 0, modes.w >= ends[1], modes.w <= ends[0])] = 0
        jacobian = np.c_[slopes * modes.weights, columns * modes.weights]
        normal, gradient = jacobian.T @ jacobian, residual @ jacobian
        metric = np.diag(normal.diagonal() + 1e-12)
        while damping < 1e3:
            moves, growths = np.split(np.linalg.solve(normal + damping * metric, gradient), 2)
            w, weights = (modes.w + moves).clip(*ends), modes.weights * np.exp(growths.clip(-3, 3))
            moved = probes.responses(w)
            if np.linalg.norm(target - moved @ weights) < np.linalg.norm(residual):
                modes, columns, damping = Lines(w, weights), moved, damping / 10
                break
            damping *= 10
    return Lines.joined([modes])
