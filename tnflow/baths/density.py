"""A spectral density, checked and cut into panels on which it is smooth."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from tnflow.runtime.checks import as_array

# The units are unknown, so the first panels cover all scales: 32 to an octave wherever a physical
# scale may lie, and one for the power laws beyond. The offset keeps their ends off round numbers,
# at which a density may be singular.
_OCTAVES = np.r_[-200:-80, -80 : 80 : 1 / 32, 80:201] + 0.01
# Two rules of degree 7. The second has the ends among its nodes, so no jump can hide from both.
_GAUSS = legendre.leggauss(4)
_LOBATTO = np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1]), np.r_[9, 49, 64, 49, 9] / 90
# Values and errors below this part of a density's typical value are rounding errors.
NOISE = 1e-11
# More halvings would reach the spacing of floats, and more panels mean a function that is noise.
_MOST_HALVINGS, _MOST_PANELS = 30, 10**6
# An integral is not to be had if this part of it is in doubt, or lies in its last octave.
_DIVERGENT = 1e-5
# The part of the whole weight by which a panel may be off.
_ACCURACY = 1e-8
# The relative distances from a singularity at which a power law may take over. The nearer it does,
# the less it leaves out, but the more it suffers from rounding errors in the density's formula.
_DISTANCES = 2.0 ** np.array([-26, -30, -34])

Function = Callable[[np.ndarray], np.ndarray]


class Density:
    """A function or a table (w, J), for w > 0, or on both sides of a frequency `middle`.

    Only one that `is_signed` may be negative.

    Attributes
    ----------
    panels : ndarray, shape (2, count)
        The lower and the upper ends of the intervals outside which the density is zero, but for
        tiny gaps at w = 0 and at its singularities. `in_gaps` has the weight of those.
    """

    def __init__(self, given: Any, middle: float | None = None, is_signed: bool = False) -> None:
        self._given: Any = given if callable(given) else _read_table(given, middle is None)
        self._is_signed, nearest = is_signed, 2.0 ** _OCTAVES[0]
        # A band far from `middle` would fall between the samples around that.
        edges = 2.0**_OCTAVES if middle is None else np.union1d(_around(middle), _around(0.0))
        if not callable(given):
            edges = np.union1d(edges, self._given[0])
        self._typical, panels = self._scanned(edges)
        # Each gap reaches from a point over a signed distance.
        self._gaps = [(0.0, nearest)] if middle is None else [(0.0, nearest), (0.0, -nearest)]
        panels = _without(panels, 0.0, nearest)
        self.panels = self._resolved(panels) if callable(given) else panels
        self.panels = self.panels[:, self.rule(self.panels)[1].any(axis=1)]

    def rule(self, panels: np.ndarray, rule: Any = _GAUSS) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes, and weights times the density, with one row for each of `panels`."""
        w = _nodes(panels, rule)
        values = self._values(w)
        # A single point has no weight, so a formula may fail there.
        is_finite = np.isfinite(values)
        _refuse(w, values, ~is_finite & ((~is_finite).sum(axis=1) > 1)[:, None], "must be finite")
        values[~is_finite] = 0
        if not self._is_signed:
            _refuse(w, values, values < -NOISE * self._typical, "must not be negative")
            values = np.maximum(values, 0)
        return w, values * np.outer((panels[1] - panels[0]) / 2, rule[1])

    def in_gaps(self, factor: Function) -> tuple[np.ndarray, np.ndarray]:
        """Return a frequency in each gap, and the integral of `factor` times the density on it."""
        w, weights, _ = self._laws(self._gaps, factor)
        return w, weights

    def integral(self, factor: Function) -> tuple[float, float | None]:
        """Return the integral of `factor` times the density, and any w where it diverges."""
        w, weights = self.rule(self.panels)
        parts = (weights * factor(w)).sum(axis=1)
        _, inner, doubts = self._laws(self._gaps, factor)
        least = _DIVERGENT * (abs(parts).sum() + abs(inner).sum())
        if doubts.max() > least:
            return math.inf, self._gaps[doubts.argmax()][0]
        if (far := w[(abs(parts) > least) & (abs(w[:, 0]) > 2 ** _OCTAVES[-2]), 0]).size:
            return math.inf, math.copysign(math.inf, far[-1])
        return parts.sum() + inner.sum(), None

    def transform(self, factor: Function, times: np.ndarray) -> np.ndarray:
        """Return the integral of `factor` times the density times exp(-iwt), by Filon's method."""
        w, weights = self.rule(self.panels)
        orders = np.arange(w.shape[1])
        series = (weights * factor(w)) @ legendre.legvander(_GAUSS[0], orders[-1])
        series = series * (2 * orders + 1) * (-1j) ** orders
        centres, radii = w.mean(axis=1), (self.panels[1] - self.panels[0])[:, None] / 2
        points, inner = self.in_gaps(factor)
        sums = [
            np.exp(-1j * centres * t) @ (series * spherical_jn(orders, radii * t)).sum(axis=1)
            + np.exp(-1j * points * t) @ inner
            for t in abs(times).flat
        ]
        values = np.reshape(np.array(sums, complex), times.shape)
        return np.where(times < 0, values.conj(), values)

    def _values(self, w: np.ndarray) -> np.ndarray:
        if not callable(self._given):
            return np.interp(w, self._given[0], self._given[1], left=0, right=0)
        with np.errstate(all="ignore"):
            try:
                values = np.broadcast_to(self._given(w.flatten()), w.size)
            except (TypeError, ValueError):  # it takes one number at a time
                values = np.array([_value(self._given, x) for x in w.ravel().tolist()])
        if values.dtype.kind not in "biuf":
            raise TypeError(f"density must return real numbers, not {values.dtype}")
        return values.astype(float).reshape(w.shape)

    def _scanned(self, edges: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a typical value, and the panels less those on which a formula has overflowed."""
        panels = np.array([edges[:-1], edges[1:]])[:, np.diff(edges) > 0]
        values = abs(self._values(_nodes(panels, _LOBATTO))).max(axis=1)
        finite = np.flatnonzero(np.isfinite(values))
        if not finite.size or not (largest := values[finite].max()):
            return 0.0, panels
        shares = values[finite] / largest * (panels[1] - panels[0])[finite]
        typical = values[finite] @ (shares / shares.sum())
        # That is harmless only beyond a frequency at which the density or its weight has died out.
        is_dead = (values[finite] <= NOISE * typical) | (shares <= NOISE * shares.sum())
        first, last = (finite[end] if is_dead[end] else None for end in (0, -1))
        return typical, panels[:, first : last if last is None else last + 1]

    def _resolved(self, panels: np.ndarray) -> np.ndarray:
        """Return `panels` refined, with a gap around each singularity."""
        refined, rough, is_noise = self._refined(panels)
        known = len(self._gaps)
        while rough.size and not is_noise:
            point = self._peak(*rough[:, 0])
            trials = [[(point, d), (point, -d)] for d in _DISTANCES * abs(point)]
            self._gaps += min(trials, key=lambda gaps: self._laws(gaps, np.ones_like)[2].sum())
            panels = _without(panels, point, abs(self._gaps[-1][1]))
            rough = _without(rough[:, 1:], point, _DISTANCES[0] * abs(point))
        if len(self._gaps) > known:
            refined, rough, _ = self._refined(panels)
        if rough.size:
            raise ValueError(
                f"density is not integrable near w = {rough[0, 0]:.6g}: it is noise there. Give "
                "noisy data as a table"
            )
        return refined

    def _refined(self, panels: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """Halve the panels on which two rules disagree.

        Return all panels, those that are still off with the worst first, and whether they are so
        many that they must be noise.
        """
        done, total = [], abs(self.rule(panels)[1]).sum()
        for _ in range(_MOST_HALVINGS):
            coarse, check = (self.rule(panels, rule)[1].sum(axis=1) for rule in (_GAUSS, _LOBATTO))
            errors, sizes = abs(coarse - check), abs(panels).max(axis=0)
            # Next to a singularity the typical value is huge, and says nothing of rounding errors.
            floors = np.minimum(NOISE * (self._typical * sizes), _ACCURACY * total)
            is_rough = errors > np.maximum(floors, NOISE * abs(coarse))
            # The nodes of a narrower panel would run into each other.
            is_split = is_rough & (panels[1] - panels[0] > NOISE * sizes)
            done.append((panels[:, ~is_split], (errors * is_rough)[~is_split]))
            rough, errors = panels[:, is_split], errors[is_split]
            if not 0 < rough.size < _MOST_PANELS:
                break
            panels = divided(rough, np.full(len(errors), 2))
        panels, errors = map(np.hstack, zip(*done, (rough, errors)))
        is_noise, order = rough.size >= _MOST_PANELS, np.argsort(-errors)
        if is_noise:  # only its sum counts
            return panels, panels[:, order[: int(errors.sum() > _DIVERGENT * total)]], True
        return panels, panels[:, order[errors[order] > _ACCURACY * total]], False

    def _peak(self, lower: float, upper: float) -> float:
        """Return the float in or next to a panel at which the density is largest."""
        w = np.linspace(2 * lower - upper, 2 * upper - lower, 33)
        while True:
            best = w[np.argmax(abs(self._values(w)))]  # NaN counts as largest
            if (spacing := (w[-1] - w[0]) / 32) < abs(np.spacing(best)):
                return float(best)
            w = best + spacing * np.linspace(-1, 1, 33)

    def _laws(self, gaps: list[tuple[float, float]], factor: Function) -> tuple[np.ndarray, ...]:
        """Extend `factor` times the density into each of `gaps`, by a power law.

        Return their ends, the integrals, and how far these are in doubt: by as much as the law of a
        second pair of samples differs, or if they diverge, by what the panels may have of that.
        """
        points, distances = np.transpose(gaps)
        w = points + np.outer([1, 4, 16], distances)
        with np.errstate(all="ignore"):
            parts = self._values(w) * factor(w) * abs(w - points)
            parts[~np.isfinite(parts)] = 0
            powers = np.log(parts[1:] / parts[:-1]) / np.log(4)
            first, second = parts[0] / powers
            converges = (powers > _DIVERGENT).all(axis=0)
            doubts = abs(np.where(converges, first - second, parts[0] * _OCTAVES[0]))
        return w[0], np.where(converges, first, 0), doubts


def divided(panels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each of `panels` cut into its count of equal parts."""
    lower, widths = np.repeat([panels[0], (panels[1] - panels[0]) / counts], counts, axis=1)
    places = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return lower + widths * np.array([places, places + 1])


def _without(panels: np.ndarray, point: float, distance: float) -> np.ndarray:
    """Return what is left of `panels` farther than `distance` from `point`."""
    sides = np.hstack([np.minimum(panels, point - distance), np.maximum(panels, point + distance)])
    return sides[:, sides[1] > sides[0]]


def _around(middle: float) -> np.ndarray:
    """Return the ends of the first panels on both sides of `middle`."""
    distances = 2.0**_OCTAVES
    distances = distances[distances > NOISE * abs(middle)]
    return middle + np.r_[-distances[::-1], 0, distances]


def _nodes(panels: np.ndarray, rule: Any) -> np.ndarray:
    return panels[0][:, None] + np.outer(panels[1] - panels[0], (rule[0] + 1) / 2)


def _value(function: Callable[[float], Any], w: float) -> Any:
    try:
        return function(w)
    except ArithmeticError:
        return math.nan
    except ValueError as error:
        error.add_note(f"The density was called at w = {w:.6g}. Give a limited range as a table.")
        raise


def _refuse(w: np.ndarray, values: np.ndarray, is_wrong: np.ndarray, rule: str) -> None:
    if is_wrong.any():
        w, values = w[is_wrong], values[is_wrong]
        at = np.lexsort([abs(w), np.nan_to_num(values)])[0]
        raise ValueError(f"density is {values[at]:.3g} at w = {w[at]:.6g}, but it {rule}")


def _read_table(table: Any, is_one_sided: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies in rising order, and their values."""
    if not isinstance(table, tuple | list | np.ndarray) or len(table) != 2:
        raise TypeError("density must be a function of w, or a table (w, J) of two arrays")
    w, values = as_array(table[0], "w of the table"), np.ma.filled(table[1], math.nan)
    if w.ndim != 1 or len(w) < 2 or values.shape != w.shape:
        raise ValueError(
            f"the table has columns of the shapes {w.shape} and {values.shape}; they must have "
            "one length of at least 2. Give a single sharp line as one of modes"
        )
    if w.dtype == complex or values.dtype.kind not in "biuf":
        raise TypeError("the table must hold real numbers")
    order = np.argsort(w)
    w, values = w[order], values[order].astype(float)
    _refuse(w, values, ~np.isfinite(values), "must be finite")
    _refuse(w, values, values < -NOISE * values.max(), "must not be negative")
    _refuse(w, values, np.r_[np.diff(w) == 0, False], "has a second value there")
    _refuse(w, values, (w < 0) & is_one_sided, "is defined only for w >= 0")
    return w, np.maximum(values, 0)
