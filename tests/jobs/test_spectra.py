import numpy as np
import pytest
from dense import dtypes, normal, seeds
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
@pytest.mark.parametrize("start", [0, 3.5])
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


@given(
    st.integers(2, 40), st.sampled_from([0, 1e-12, 1e-3]), st.sampled_from([1e-9, 1, 1e9]), seeds
)
def test_it_is_the_trapezoidal_rule_on_even_times(count, jitter, unit, seed):
    rng = np.random.default_rng(seed)
    t = unit * (np.arange(count) + jitter * rng.random(count) + rng.normal())
    a = normal(rng, count, complex)
    energies, transform = tn.spectrum(t, a, window=None)
    expected = trapezoid(a * np.exp(1j * np.outer(energies, t)), t)
    assert_allclose(transform / unit, expected / unit, atol=1e-9)


UNEVEN = {
    "two steps": np.append(np.arange(0, 5, 0.05), np.arange(5, 41)),
    "coarse first": np.append(np.arange(0, 10, 0.8), np.linspace(10, 40, 601)),
    "geometric": np.append(0, np.geomspace(1e-4, 40, 400)),
    "alternating": np.append(0, np.tile([0.1, 0.7], 50).cumsum()),
    "random": np.sort([0, 40, *np.random.default_rng(0).uniform(0, 40, 300)]),
}


@pytest.mark.parametrize("wanted", [None, np.linspace(-30, 30, 601)], ids=["default", "wide"])
@pytest.mark.parametrize("t", UNEVEN.values(), ids=UNEVEN)
def test_uneven_times_give_no_false_peak(t, wanted):
    energies, transform = tn.spectrum(t, np.exp(-1j * t - 0.1 * t), wanted)
    assert_allclose(transform, line(energies, 1 - 0.1j, 0, 40, "cos"), atol=2e-3)


@pytest.mark.parametrize("seed", range(25))
def test_on_any_times_the_lines_are_right_or_refused(seed):
    rng = np.random.default_rng(seed)
    t = np.append(0, np.repeat([0.05, *rng.uniform(0.05, 1.5, 2)], 40).cumsum())
    levels, heights = rng.normal(0, 2, 2) - 0.1j * rng.random(2), rng.random(2)
    try:
        energies, transform = tn.spectrum(t, np.exp(-1j * np.outer(t, levels)) @ heights)
    except ValueError as error:
        assert "changes too fast" in str(error) and abs(levels).max() * np.diff(t).max() > 1
    else:
        exact = sum(h * line(energies, z, 0, t[-1], "cos") for z, h in zip(levels, heights))
        assert abs(transform - exact).max() < 0.05 * abs(exact).max()


def test_a_line_that_only_the_short_steps_resolve_is_refused():
    t = UNEVEN["two steps"]
    with pytest.raises(ValueError, match="too fast to be followed near t = [45]"):
        tn.spectrum(t, np.exp(-5j * t - 0.1 * t))


def test_noise_on_short_steps_does_not_spread_into_long_ones():
    t = UNEVEN["two steps"]
    energies, transform = tn.spectrum(t, np.exp(-1j * t - 0.1 * t).round(3))
    assert_allclose(transform, line(energies, 1 - 0.1j, 0, 40, "cos"), atol=0.01)


def test_a_short_last_step_leaves_all_energies_resolved():
    t = np.append(np.arange(40), 39.3)
    energies, transform = tn.spectrum(t, np.exp(-2.9j * t))
    assert energies[abs(transform).argmax()] == pytest.approx(2.9, abs=0.02)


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
    solution = tn.evolve(
        tn.Schrodinger(h),
        psi0,
        t,
        observe={"a": lambda t, y: psi0.inner(y)},
        dt=0.25,
        method=tn.Splitting(),
    )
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
        ([0, 1], [1, 1], {"energies": [-4, 4]}, "repeat every peak after 6.28"),
        ([0, 1], [1, 1], {"window": "hann"}, "window must be one of"),
        ([0, 1], [1, 1], {"window": np.ones(2)}, "window must be one of"),
        ([0, 1, 2], np.ones((2, 3)), {}, "on its first axis"),
        ([0, 1, 2], [1, 1, 1], {"predict": -1}, "predict must be zero or positive"),
        ([0, 1, 2], [1, 1, 1], {"predict": 1e15}, "memory"),
        ([0, 1, 3], [1, 1, 1], {"predict": 1}, "evenly spaced"),
        ([0, 1], [1, 1], {"predict": 1}, "at least three times"),
        ([-1, 0, 1], [1, 1, 1], {"predict": 1}, "three times on each side"),
    ],
)
def test_bad_input_is_named(t, a, options, message):
    with pytest.raises(ValueError, match=message):
        tn.spectrum(t, a, **options)


def test_the_window_of_a_two_sided_record_is_centred_on_zero():
    t = np.linspace(-30, 30, 601)
    _, transform = tn.spectrum(t, np.exp(-(t**2) / 2), [0, 1])
    assert transform == pytest.approx(np.sqrt(2 * np.pi) * np.exp([0, -0.5]), rel=2e-3)


@pytest.mark.parametrize("predict", [0, 0.5])
@pytest.mark.parametrize("wanted", [None, 2.0, np.ones((4, 1))], ids=["all", "one", "table"])
def test_each_of_many_series_is_treated_on_its_own(wanted, predict):
    t = np.linspace(1, 4, 13)
    a = normal(np.random.default_rng(0), (13, 2, 3), complex) * [1e-200, 0, 1e200]
    energies, transform = tn.spectrum(t, a, wanted, predict=predict)
    assert transform.shape == (*energies.shape, 2, 3)
    for i, j in np.ndindex(2, 3):
        alone = tn.spectrum(t, a[:, i, j], wanted, predict=predict)[1]
        assert_allclose(transform[..., i, j], alone, rtol=1e-9)
    assert tn.spectrum(t, a[:, :0], wanted, predict=predict)[1].shape == (*energies.shape, 0, 3)


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("count", [101, 1001])
def test_prediction_separates_two_lines_that_the_window_cannot(count, noise):
    t, levels, wanted = np.linspace(0, 20, count), [1, 1.1], np.linspace(0.8, 1.3, 501)
    a = np.exp(-1j * np.outer(t, levels)) @ [1, 0.7]
    a += noise * normal(np.random.default_rng(0), count, complex)

    def peaks(predict):
        heights = tn.spectrum(t, a, wanted, window="cos2", predict=predict)[1].real
        found, _ = find_peaks(heights, height=heights.max() / 5)
        return wanted[found], heights[found]

    assert len(peaks(0)[0]) == 1
    places, heights = peaks(7)
    assert_allclose(places, levels, atol=2e-3)
    assert_allclose(heights, [80, 56], rtol=0.03)


@pytest.mark.parametrize("start", [0, -10])
@pytest.mark.parametrize("count", [41, 701])
@pytest.mark.parametrize(
    "f",
    [
        np.ones_like,
        lambda t: np.cos(2 * t) * np.exp(-0.1 * abs(t)),
        lambda t: np.exp(-1j * t - 0.05 * abs(t)) + 0.5j * np.exp(3j * t),
    ],
    ids=["constant", "real", "complex"],
)
def test_a_predicted_sum_of_lines_has_the_spectrum_of_the_longer_record(f, count, start):
    t, longer = np.linspace(start, 10, count), np.linspace(2 * start, 20, 2 * count - 1)
    for found, expected in zip(tn.spectrum(t, f(t), predict=1), tn.spectrum(longer, f(longer))):
        assert_allclose(found, expected, atol=1e-8)


@given(st.integers(3, 60), st.sampled_from([0, 1e-4, 1]), dtypes, seeds)
def test_no_prediction_exceeds_twice_the_record(count, noise, dtype, seed):
    t, rng = np.arange(count, dtype=float), np.random.default_rng(seed)
    wild = [0 * t, t, t**4, 1.5**t * np.cos(t), t == 0, t == t[-1], t > t[-1] / 2, np.sin(t**2)]
    a = np.transpose(wild) + noise * normal(rng, (count, len(wild)), dtype)
    _, transform = tn.spectrum(t, a, window=None, predict=5)
    times = np.arange(6 * count - 6)  # the last one has half the weight, and so has the first
    record = np.fft.fft(np.fft.ifftshift(transform, axes=0), axis=0, norm="forward")[times]
    assert_allclose(record[1:count], a[1:], atol=1e-12 * abs(a).max())
    assert (abs(record) <= 2.000001 * abs(a).max(axis=0)).all()


@pytest.mark.parametrize("span", [(-19, 20), (-20, 0)])
def test_a_window_that_does_not_peak_at_zero_is_refused(span):
    t = np.linspace(*span, 101)
    with pytest.raises(ValueError, match="unclear where the window should peak"):
        tn.spectrum(t, np.exp(-1j * t))
