"""Spectra from correlation functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tnflow.arrays.scaling import shift, split_exponent
from tnflow.jobs.quadrature import is_even, resampled
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array, as_positive, require_memory

_WINDOWS: dict[str | None, Callable[[np.ndarray], np.ndarray]] = {
    "cos": lambda s: np.cos(np.pi * s / 2),
    "cos2": lambda s: np.cos(np.pi * s / 2) ** 2,
    None: np.ones_like,
}
_OVERSAMPLING = 8
# Steps that differ by this fraction are the same, and so many phases are held at a time.
_SAME_STEP, _CHUNK = 1e-9, 2**20
# Linear prediction fits one line for every three values, but no more lines than this.
_MOST_LINES = 100
# Lines that beat may rise above the record, but no prediction rises beyond this factor.
_HEADROOM = 2


def spectrum(
    t: Any, a: Any, energies: Any = None, *, window: str | None = "cos", predict: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the integral of ``a(t) exp(i E t) w(t)`` over `t`.

    For the autocorrelation ``a(t) = <psi(0)|psi(t)>`` its peaks lie at the energies of H. Evenly
    spaced times are summed by the trapezoidal rule. Between any others, `a` is interpolated by a
    spline, and it is refused if the steps are too long for that.

    Parameters
    ----------
    t, a : array_like
        Increasing times, and the values there. Time is the first axis of `a`; any others run over
        series, each of which is treated on its own.
    energies : array_like, optional
        Where to evaluate. By default, all that the mean spacing dt resolves, from -pi / dt to
        pi / dt, at eight points to 2 pi / T for a record of length T. Even times cannot tell
        energies apart that differ by 2 pi / dt, so those given must span no more than that.
    window : {"cos", "cos2", None}
        The window w, which damps the ringing from the end of the record: ``cos(pi s / 2)`` as s
        goes from 0 to 1, its square, or none. On a record from -T to T, s is ``abs(t) / T``.
        Any other record across t = 0 is refused.
    predict : float
        First extend the record by this part of its length, by linear prediction, which needs evenly
        spaced times. That narrows the peaks if the series is a sum of steady or decaying lines, and
        is only a guess if not: check it against a shorter record. No line grows, and no value
        exceeds twice the largest recorded one. A record from -T to T is extended at both ends.
        A front that has yet to reach a site cannot be predicted, so transform to momenta first.

    Returns
    -------
    energies, transform : ndarray
        The energies, and the complex integrals, with the axes of the energies in place of time.
    """
    t, a = as_array(t, "t"), as_array(a, "a")
    if t.ndim != 1 or len(t) < 2 or t.dtype == complex or (np.diff(t) <= 0).any():
        raise ValueError("t must list at least two real, strictly increasing times")
    if a.shape[:1] != t.shape:
        raise ValueError(
            f"a has shape {a.shape}, but needs one value for each of {len(t)} times "
            "on its first axis"
        )
    if not isinstance(window, str | None) or window not in _WINDOWS:
        raise ValueError(f"window must be one of {list(_WINDOWS)}, not {window!r}")
    is_two_sided = bool(abs(t[0] + t[-1]) < 1.5 * np.diff(t).max() and t[0] < 0)
    if window and t[0] < 0 <= t[-1] and not is_two_sided:
        raise ValueError(
            f"the times run from {t[0]:g} to {t[-1]:g}, so it is unclear where the window should "
            "peak. Pass a record from 0 to T or from -T to T, or shift t if it does begin there"
        )
    series_shape, a = a.shape[1:], a.reshape(len(t), -1)
    if predict := as_positive(predict, "predict", or_zero=True):
        t, a = _extended(t, a, predict, is_two_sided)
    step, origin = np.diff(t).mean(), 0.0 if is_two_sided else t[0]

    def damping(times: np.ndarray) -> np.ndarray:
        return _WINDOWS[window](np.abs(times - origin) / np.abs(t - origin).max())

    is_default = energies is None
    if is_default:
        energies = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(_OVERSAMPLING * (len(t) - 1), step))
    energies = as_array(energies, "energies")
    if is_even(t):
        _require_one_period(energies, step)
        nodes, weights = t, np.convolve(np.diff(t), [0.5, 0.5])
    else:
        nodes, weights, a = resampled(t, a, damping, np.abs(energies).max(initial=0.0))
    a = a * (weights * damping(nodes))[:, None]
    transform = (_on_even_energies if is_default else _on_any_energies)(nodes, a, energies.ravel())
    return energies, transform.reshape(energies.shape + series_shape)


def _require_one_period(energies: np.ndarray, step: float) -> None:
    width = np.ptp(energies.real) if energies.size else 0.0
    if width * step > 2 * np.pi * (1 + _SAME_STEP):
        raise ValueError(
            f"energies span {width:g}, but steps of {step:g} repeat every peak after "
            f"{2 * np.pi / step:g}. Ask for a narrower range, or record at shorter steps"
        )


def _on_any_energies(t: np.ndarray, a: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return for each energy the sum of ``a exp(i E t)`` over the rows of `a`."""
    chunks = np.array_split(energies, 1 + len(energies) * len(t) // _CHUNK)
    return np.concatenate([np.exp(1j * np.outer(chunk, t)) @ a for chunk in chunks])


def _on_even_energies(t: np.ndarray, a: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return the same for the default energies, whose phases repeat from chunk to chunk."""
    steps, count = np.diff(t), len(energies)
    if np.ptp(steps) <= _SAME_STEP * steps.mean():
        sums = np.fft.fftshift(np.fft.ifft(a, count, axis=0, norm="forward"), axes=0)
        return sums * np.exp(1j * energies * t[0])[:, None]
    size = min(math.isqrt(count), 1 + _CHUNK // len(t))
    phases = np.exp(1j * np.outer(energies[:size] - energies[0], t))
    chunks = [phases @ (np.exp(1j * first * t)[:, None] * a) for first in energies[::size]]
    return np.concatenate(chunks)[:count]


@threads.managed()
def _extended(
    t: np.ndarray, a: np.ndarray, part: float, is_two_sided: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the columns of `a`, longer by `part` of the record."""
    steps = np.diff(t)
    if np.ptp(steps) > 1e-6 * steps.mean():
        raise ValueError(
            f"predict needs evenly spaced times, but the steps range from {steps.min():.8g} to "
            f"{steps.max():.8g}; take t from np.linspace"
        )
    # A decay has a kink at t = 0, so each side is fitted on its own.
    margin = steps.mean() / 4
    sides = [a[t > -margin], a[t < margin][::-1]] if is_two_sided else [a]
    if min(map(len, sides)) < 3:
        raise ValueError(f"predict needs at least three times{' on each side of 0' * is_two_sided}")
    count = round(part * len(steps) / len(sides))
    require_memory(
        (_OVERSAMPLING * count, a.shape[1]), complex, "the spectrum of the longer record"
    )
    after, before = (np.zeros((n, a.shape[1]), a.dtype) for n in (count, count * is_two_sided))
    for side, ends in zip(sides, (after, before[::-1])):
        for series, end in zip(side.T, ends.T):
            end[:] = _predicted(series, count)
    ahead = steps.mean() * np.arange(1, count + 1)
    times = np.concatenate([t[0] - ahead[: len(before)][::-1], t, t[-1] + ahead])
    return times, np.concatenate([before, a, after])


def _predicted(series: np.ndarray, count: int) -> np.ndarray:
    """Return the next values of a series, as a sum of powers ``z**k`` with ``abs(z) <= 1``.

    The z are the roots of the linear recurrence that fits best (Barthel, Schollwoeck and White,
    arXiv:0901.2342). Those that would grow are put on the unit circle before their amplitudes are
    fitted.
    """
    series, exponent = split_exponent(series)
    if not (peak := abs(series).max()) or not count:
        return np.zeros(count)
    # A long record is taken as interleaved short ones with the same roots, so that the recurrence
    # still spans much of its time.
    stride = math.ceil(len(series) / (3 * _MOST_LINES))
    records = series[len(series) % stride :].reshape(-1, stride)
    order = len(records) // 3
    rows = sliding_window_view(records, order + 1, axis=0).reshape(-1, order + 1)
    recurrence = np.eye(order, k=1, dtype=series.dtype)
    recurrence[-1] = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    roots = np.linalg.eigvals(recurrence)
    exponents = np.arange(len(records) + math.ceil(count / stride))
    powers = (roots / np.maximum(1, abs(roots))) ** exponents[:, None]
    amplitudes = np.linalg.lstsq(powers[: len(records)], records, rcond=None)[0]
    values = (powers[len(records) :] @ amplitudes).ravel()[:count]
    # Large amplitudes that cancel on the record need not do so after it: damp as little as will do.
    distances = np.arange(1, count + 1)
    rate = (np.log(np.maximum(1, abs(values) / (_HEADROOM * peak))) / distances).max()
    values = shift(values * np.exp(-rate * distances), exponent)
    return values if series.dtype == complex else values.real
