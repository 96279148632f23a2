import numpy as np
import pytest
from dense import normal, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.signal import find_peaks

import tnflow as tn

# Each window is a sum of weight * exp(i pi frequency s).
WINDOWS = {None: {0: 1}, "cos": {0.5: 0.5, -0.5: 0.5}, "cos2": {0: 0.5, 1: 0.25, -1: 0.25}}


def line(energies, level, start, length, window):
    """The transform of exp(-i level t) over [start, start + length]."""
    total = 0
    for frequency, weight in WINDOWS[window].items():
        rate = 1j * (energies - level + np.pi * frequency / length)
        total += weight * np.expm1(rate * length) / rate
    return total * np.exp(1j * (energies - level) * start)


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("start", [0, -3.5])
@pytest.mark.parametrize("stretch", [1, 1.3], ids=["even", "uneven"])
def test_a_decaying_level_has_the_known_line_shape(window, start, stretch):
    t, level = start + 10 * np.linspace(0, 1, 2001) ** stretch, 2 - 0.1j
    wanted = np.linspace(-1, 5, 31)
    energies, transform = tn.spectrum(t, np.exp(-1j * level * t), wanted, window=window)
    assert_allclose(energies, wanted)
    assert_allclose(transform, line(wanted, level, start, 10, window), atol=3e-5)


def test_default_energies_span_what_the_spacing_resolves():
    t, level = np.linspace(1, 11, 2001), 2 - 0.1j
    energies, transform = tn.spectrum(t, np.exp(-1j * level * t))
    assert_allclose(np.diff(energies), 2 * np.pi / 10 / 8)
    assert_allclose(energies[[0, -1]], [-200 * np.pi, 200 * np.pi], rtol=2e-4)
    near = abs(energies) < 5
    assert_allclose(transform[near], line(energies[near], level, 1, 10, "cos"), atol=3e-5)


@given(st.integers(2, 40), st.sampled_from([0, 1e-12, 0.3]), st.sampled_from([1e-9, 1, 1e9]), seeds)
def test_it_is_the_trapezoidal_rule_on_any_grid(count, jitter, unit, seed):
    rng = np.random.default_rng(seed)
    t = unit * (np.arange(count) + jitter * rng.random(count) + rng.normal())
    a = normal(rng, count, complex)
    energies, transform = tn.spectrum(t, a, window=None)
    expected = trapezoid(a * np.exp(1j * np.outer(energies, t)), t)
    assert_allclose(transform / unit, expected / unit, atol=1e-9)


def test_energies_keep_their_shape_however_many_there_are():
    t = np.linspace(0, 1, 1001)
    for wanted in (3.0, [], np.linspace(1, 4, 2400).reshape(3, -1)):
        energies, transform = tn.spectrum(t, np.ones_like(t), wanted, window=None)
        assert energies.shape == transform.shape == np.shape(wanted)
        assert_allclose(transform, line(energies, 0, 0, 1, None), atol=1e-6)


def test_a_coherent_state_shows_the_levels_with_poisson_weights():
    basis, weights = tn.models.OscillatorBasis(16), np.exp(-1) / np.array([1, 1, 2, 6])
    h = tn.MPO.from_terms([(1, {0: basis.kinetic() + basis.potential(lambda q: q**2 / 2)})], [16])
    displaced = basis.kinetic() + basis.potential(lambda q: (q - np.sqrt(2)) ** 2 / 2)
    psi0, t = tn.MPS.product([np.linalg.eigh(displaced)[1][:, 0]]), np.linspace(0, 60, 241)
    solution = tn.evolve(tn.Schrodinger(h), psi0, t, observe={"a": lambda t, y: psi0.inner(y)})
    energies, transform = tn.spectrum(t, solution.observed["a"], window="cos2")
    peaks, _ = find_peaks(transform.real, height=1)
    assert_allclose(energies[peaks], [0.5, 1.5, 2.5, 3.5], atol=0.01)
    assert_allclose(transform.real[peaks], 30 * weights, rtol=0.02)


@pytest.mark.parametrize(
    ("t", "a", "options", "message"),
    [
        ([0], [1], {}, "at least two"),
        ([0, 1, 1], [1, 1, 1], {}, "strictly increasing"),
        ([0, 1j], [1, 1], {}, "real"),
        ([0, 1], [1, 1, 1], {}, "one value for each of 2 times"),
        ([0, 1], [1, np.nan], {}, "a has NaN"),
        ([0, 1], [1, 1], {"energies": [np.inf]}, "energies has NaN or infinity"),
        ([0, 1], [1, 1], {"window": "hann"}, "window must be one of"),
        ([0, 1], [1, 1], {"window": np.ones(2)}, "window must be one of"),
    ],
)
def test_bad_input_is_named(t, a, options, message):
    with pytest.raises(ValueError, match=message):
        tn.spectrum(t, a, **options)


def test_the_window_of_a_two_sided_record_is_centred_on_zero():
    t = np.linspace(-30, 30, 601)
    _, transform = tn.spectrum(t, np.exp(-(t**2) / 2), [0, 1])
    assert transform == pytest.approx(np.sqrt(2 * np.pi) * np.exp([0, -0.5]), rel=2e-3)
