"""Spectra from correlation functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tnflow.runtime.checks import as_array

_WINDOWS: dict[str | None, Callable[[np.ndarray], np.ndarray]] = {
    "cos": lambda s: np.cos(np.pi * s / 2),
    "cos2": lambda s: np.cos(np.pi * s / 2) ** 2,
    None: np.ones_like,
}
_OVERSAMPLING = 8


def spectrum(
    t: Any, a: Any, energies: Any = None, *, window: str | None = "cos"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the integral of ``a(t) exp(i E t) w(t)`` over `t`, by the trapezoidal rule.

    For the autocorrelation ``a(t) = <psi(0)|psi(t)>`` its peaks lie at the energies of H.

    Parameters
    ----------
    t, a : array_like
        Increasing times, and the values there.
    energies : array_like, optional
        Where to evaluate. By default, all that the mean spacing dt resolves, from -pi / dt to
        pi / dt, at eight points to 2 pi / T for a record of length T.
    window : {"cos", "cos2", None}
        The window w, which damps the ringing from the end of the record: ``cos(pi s / 2)`` as s
        goes from 0 to 1, its square, or none. On a record from -T to T, s is ``abs(t) / T``.

    Returns
    -------
    energies, transform : ndarray
        The energies, and the complex integral at each.
    """
    t, a = as_array(t, "t"), as_array(a, "a")
    if t.ndim != 1 or len(t) < 2 or t.dtype == complex or (np.diff(t) <= 0).any():
        raise ValueError("t must list at least two real, strictly increasing times")
    if a.shape != t.shape:
        raise ValueError(f"a has shape {a.shape}, but needs one value for each of {len(t)} times")
    if not isinstance(window, str | None) or window not in _WINDOWS:
        raise ValueError(f"window must be one of {list(_WINDOWS)}, not {window!r}")
    origin = 0.0 if abs(t[0] + t[-1]) < 1.5 * np.diff(t).max() and t[0] < 0 else t[0]
    steps, fraction = np.diff(t), np.abs(t - origin) / np.abs(t - origin).max()
    weighted = a * _WINDOWS[window](fraction) * np.convolve(steps, [0.5, 0.5])
    if energies is None:
        count = _OVERSAMPLING * len(steps)
        energies = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(count, steps.mean()))
        if np.ptp(steps) <= 1e-9 * steps.mean():
            transform = np.fft.fftshift(np.fft.ifft(weighted, count, norm="forward"))
            return energies, transform * np.exp(1j * energies * t[0])
    energies = as_array(energies, "energies")
    chunks = np.array_split(energies.ravel(), 1 + energies.size * len(t) // 2**20)
    transform = np.concatenate([np.exp(1j * np.outer(chunk, t)) @ weighted for chunk in chunks])
    return energies, transform.reshape(energies.shape)
