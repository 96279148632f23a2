"""The frequencies at which a coupling operator moves: those at which it feels its bath."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from tnflow.equations.linear_flow import Operators
from tnflow.runtime.checks import as_scalar
from tnflow.tensors.arithmetic.algebra import shifted
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator

# The nested commutators that are formed, and their rank. Only their rough sizes are needed.
_COMMUTATORS, _RANK = 4, 8
# Drives are sampled more densely than by a run, so that the model knows each pulse that it sees.
# One sample in _STRIDE is kept if that resolves them all.
_SAMPLES, _STRIDE = 16_381, 4
# The bandwidth of a drive holds all but this part of its power.
_STRAY_POWER = 0.01


class Motion(NamedTuple):
    """A bound on the spectrum of q(t), by Markov's inequality.

    The n-th of `radii` is the 2n-th root of its 2n-th moment about `centre`. Drives and baths
    smear it by `margin`.
    """

    centre: float
    radii: np.ndarray
    margin: float

    def share(self, w: np.ndarray) -> np.ndarray:
        """Return the largest part of the weight of q that can move at each frequency."""
        distance = np.maximum(abs(w - self.centre) - self.margin, 0)[..., None]
        ratios = np.ones(np.shape(w) + self.radii.shape)
        np.divide(self.radii, distance, out=ratios, where=distance > self.radii)
        return (ratios ** (2 * np.arange(1, len(self.radii) + 1))).min(axis=-1)

    def scaled(self, duration: float) -> "Motion":
        """Return it as seen from its centre, with `duration` as the unit of time."""
        return Motion(0.0, self.radii * duration, self.margin * duration)


class System:
    """A Hamiltonian with its drives over `duration`, as far as it moves the coupling operators.

    Kicks and jumps move them at rates of up to `pulses`.

    Attributes
    ----------
    room : float
        The number of quanta that it has to give away.
    """

    def __init__(self, operators: Operators, duration: float, pulses: float = 0.0) -> None:
        times = np.linspace(0, duration, _SAMPLES)
        static, drives = 0 * operators[0][0].without_charges(), []
        for operator, f in operators:
            if f is None:
                static = operator.without_charges()
                continue
            values = np.array([as_scalar(f(t), f"a drive at t = {t:g}") for t in times.tolist()])
            drives.append((operator.without_charges(), values))
        if all(_harmonics(values) < _SAMPLES / _STRIDE for _, values in drives):
            drives = [(operator, values[::_STRIDE].copy()) for operator, values in drives]
        harmonics = max((_harmonics(values) for _, values in drives), default=0)
        self._bandwidth, self._duration = np.pi * harmonics / duration + pulses, duration
        self.room = math.inf if drives else sum(n - 1 for n in data_of(static).tree.sizes)
        extremes = [static + sign * peak for peak in _peaks(drives) for sign in (1, -1)]
        self._extremes = [_rounded(duration * h) for h in extremes or [static]]

    def motion(self, q: TreeOperator, amplitude: float) -> Motion:
        """Return the motion of q in units of `amplitude`; a positive frequency lowers the energy.

        The size of a commutator is the larger of its mean square and its largest element.
        """
        unit, log_states = _near_unit(q), sum(map(math.log, data_of(q).tree.sizes))
        means = [unit.inner(unit @ h - h @ unit).real for h in self._extremes]
        centre, radii = float(np.mean(means)) / unit.norm() ** 2, np.zeros(_COMMUTATORS)
        for h in self._extremes:
            x = q / amplitude
            for n in range(_COMMUTATORS):
                x = _rounded(x @ h - h @ x - centre * x)
                size = max(x.log_norm() - log_states / 2, norms.log_size(data_of(x)))
                radii[n] = max(radii[n], math.exp(size / (n + 1)))
        return Motion(centre / self._duration, radii / self._duration, self._bandwidth)


def _harmonics(values: np.ndarray) -> int:
    """Return the number of half waves over the duration up to which a drive has its power."""
    power = abs(scipy.fft.dct((values - values.mean()) / (abs(values).max() or 1))) ** 2
    return int(np.searchsorted(power.cumsum(), (1 - _STRAY_POWER) * power.sum()))


def _peaks(drives: list[tuple[TreeOperator, np.ndarray]]) -> Iterator[TreeOperator]:
    """Yield the sum of the sampled `drives` at the times when it has most of each one's operator.

    The peaks of the single drives would not do: they may cancel, though they lie at other times.
    """
    drives = [(x, values) for x, values in drives if x.log_norm() > -math.inf]
    units = [_near_unit(x) for x, _ in drives]
    largest = max((x.log_norm() for x, _ in drives), default=0.0)
    weights = [values * math.exp(x.log_norm() - largest) for x, values in drives]
    overlaps = np.array([[a.inner(b) / b.norm() for b in units] for a in units])
    for moment in sorted({abs(row @ weights).argmax() for row in overlaps}):
        terms = (values[moment] * x for x, values in drives)
        yield functools.reduce(lambda total, term: _rounded(total + term), terms)


def _near_unit(x: TreeOperator) -> TreeOperator:
    """Return `x` with a norm near 1. Its own may be beyond the range of floats."""
    data = data_of(x)
    return data.with_stored(shifted(data.stored, -round(x.log_norm() / math.log(2))))


def _rounded(x: TreeOperator) -> TreeOperator:
    return x.round(_RANK, tol=1e-10)
