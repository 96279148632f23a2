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
_NOISE = 1e-11
# More halvings would reach the spacing of floats, and more panels mean a function that is noise.
_MOST_HALVINGS, _MOST_PANELS = 30, 10**6
# An integral diverges if its last octave, or a panel that cannot be halved, has this part of it.
_DIVERGENT = 1e-5

Function = Callable[[np.ndarray], np.ndarray]


class Density:
    """A function or a table (w, J), for w > 0, or on both sides of a frequency `middle`.

    Attributes
    ----------
    panels : ndarray, shape (2, count)
        The lower and the upper ends of the intervals outside which the density is zero.
    """

    def __init__(self, given: Any, middle: float | None = None) -> None:
        self._given: Any = given if callable(given) else _read_table(given, middle is None)
        # A band far from `middle` would fall between the samples around that.
        edges = 2.0**_OCTAVES if middle is None else np.union1d(_around(middle), _around(0.0))
        if not callable(given):
            edges = np.union1d(edges, self._given[0])
        self._typical, panels = self._scanned(edges)
        self.panels = self._refined(panels) if callable(given) else panels
        self.panels = self.panels[:, self.rule(self.panels)[1].any(axis=1)]

    def rule(self, panels: np.ndarray, rule: Any = _GAUSS) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes, and weights times the density, with one row for each of `panels`."""
        w = _nodes(panels, rule)
        values = self._values(w)
        _refuse(w, values, ~np.isfinite(values), "must be finite")
        _refuse(w, values, values < -_NOISE * self._typical, "must not be negative")
        return w, np.maximum(values, 0) * np.outer((panels[1] - panels[0]) / 2, rule[1])

    def integral(self, factor: Function) -> tuple[float, float | None]:
        """Return the integral of `factor` times the density, and any w where it diverges."""
        w, weights = self.rule(self.panels)
        parts, places = (weights * factor(w)).sum(axis=1), w[:, 0]
        found = places[parts > _DIVERGENT * parts.sum()]
        if (far := found[abs(found) > 2 ** _OCTAVES[-2]]).size:
            return math.inf, math.copysign(math.inf, far[-1])
        return (math.inf, 0.0) if (abs(found) < 2 ** _OCTAVES[1]).any() else (parts.sum(), None)

    def transform(self, factor: Function, times: np.ndarray) -> np.ndarray:
        """Return the integral of `factor` times the density times exp(-iwt), by Filon's method."""
        w, weights = self.rule(self.panels)
        orders = np.arange(w.shape[1])
        series = (weights * factor(w)) @ legendre.legvander(_GAUSS[0], orders[-1])
        series = series * (2 * orders + 1) * (-1j) ** orders
        centres, radii = w.mean(axis=1), (self.panels[1] - self.panels[0])[:, None] / 2
        sums = [
            np.exp(-1j * centres * t) @ (series * spherical_jn(orders, radii * t)).sum(axis=1)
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
        # That is harmless only beyond a frequency at which the density has died out.
        first, last = (end if values[end] <= _NOISE * typical else None for end in finite[[0, -1]])
        return typical, panels[:, first : last if last is None else last + 1]

    def _refined(self, panels: np.ndarray) -> np.ndarray:
        """Halve the panels on which two rules disagree."""
        done, total = [], 0.0
        for _ in range(_MOST_HALVINGS):
            coarse, check = (self.rule(panels, rule)[1].sum(axis=1) for rule in (_GAUSS, _LOBATTO))
            errors, sizes = abs(coarse - check), abs(panels).max(axis=0)
            is_rough = errors > _NOISE * np.maximum(self._typical * sizes, coarse)
            total += (coarse / sizes)[~is_rough].sum()
            done.append(panels[:, ~is_rough])
            rough, errors = panels[:, is_rough], (errors / sizes)[is_rough]
            if not 0 < rough.size < _MOST_PANELS:
                break
            panels = divided(rough, np.full(len(errors), 2))
        if errors.sum() > _DIVERGENT * total:
            raise ValueError(
                f"density is not integrable near w = {rough[0, errors.argmax()]:.6g}: it has a "
                "pole there, or noise. Give a sharp line as one of modes, and noisy data as a table"
            )
        return np.hstack([*done, rough])


def divided(panels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each of `panels` cut into its count of equal parts."""
    lower, widths = np.repeat([panels[0], (panels[1] - panels[0]) / counts], counts, axis=1)
    places = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return lower + widths * np.array([places, places + 1])


def _around(middle: float) -> np.ndarray:
    """Return the ends of the first panels on both sides of `middle`."""
    distances = 2.0**_OCTAVES
    distances = distances[distances > _NOISE * abs(middle)]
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
    _refuse(w, values, values < -_NOISE * values.max(), "must not be negative")
    _refuse(w, values, np.r_[np.diff(w) == 0, False], "has a second value there")
    _refuse(w, values, (w < 0) & is_one_sided, "is defined only for w >= 0")
    return w, np.maximum(values, 0)
