"""Baths and leads by themselves, and the modes that are fitted to them."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import beta, gamma, j0, polygamma, zeta

import tnflow as tn
from tnflow.baths.environments import reservoir_of
from tnflow.baths.fit import fitted
from tnflow.baths.motion import Motion

TIMES = np.array([0, 0.1, 1, -3, 40])


@pytest.mark.parametrize(("s", "unit"), [(0.2, 1e-3), (1, 1e13), (3, 1e-21)])
def test_a_cold_ohmic_bath_has_its_closed_forms(s, unit):
    bath = tn.Bath.ohmic(0.3, 2 * unit, s=s)
    exact = 0.3 * 4 / np.pi * gamma(s + 1) / (1 + 2j * TIMES) ** (s + 1)
    assert np.allclose(bath.correlation(TIMES / unit) / unit**2, exact, rtol=0, atol=1e-8)
    assert bath.reorganisation / unit == pytest.approx(0.6 / np.pi * gamma(s))


def test_a_warm_ohmic_bath_has_its_variance():
    variance = 0.3 / np.pi * (4 + 2 * 1.5**2 * polygamma(1, 1 + 1.5 / 2))
    assert tn.Bath.ohmic(0.3, 2, temperature=1.5).correlation(0) == pytest.approx(variance)


def test_a_drude_bath_is_its_matsubara_series():
    bath, t = tn.Bath.drude(0.4, 1.5, temperature=0.7), np.array([0.05, 1, 4])
    v = 2 * np.pi * 0.7 * np.arange(1, 200)
    exact = 0.6 * (1 / np.tan(1.5 / 1.4) - 1j) * np.exp(-1.5 * t)
    exact += 4 * 0.6 * 0.7 * np.exp(-np.outer(t, v)) @ (v / (v**2 - 1.5**2))
    assert np.allclose(bath.correlation(t), exact, atol=1e-7)
    assert bath.correlation(0) == math.inf
    assert pickle.loads(pickle.dumps(bath)).reorganisation == pytest.approx(0.4)


def test_sharp_modes_add_to_a_table():
    table = np.array([3.0, 1, 2]), np.array([0.0, 0, 1])
    bath = tn.Bath(table, modes=[(2, 0.5j)])
    triangle = np.sinc(TIMES / (2 * np.pi)) ** 2 / np.pi
    assert np.allclose(bath.correlation(TIMES), (triangle + 0.25) * np.exp(-2j * TIMES))
    assert table[0].tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("density", "energy"),
    [
        (lambda w: w if w < 1.234 else 0, 1.234),  # it takes no arrays, and jumps
        (lambda w: w**8 / math.exp(w), math.factorial(7)),  # it overflows
        (lambda w: w * 1e-4 / ((w - 5) ** 2 + 1e-8) * np.exp(5 - w), np.pi),
        (lambda w: w / np.sqrt(abs(1 - w**2)) * (w < 1), np.pi / 2),
        (lambda w: np.exp(-w), math.inf),
    ],
)
def test_awkward_functions_are_integrated(density, energy):
    assert np.pi * tn.Bath(density).reorganisation == pytest.approx(energy, rel=2e-3)


def test_a_band_edge_like_a_root_has_its_reorganisation_energy():
    bath = tn.Bath(lambda w: 0.1 / math.sqrt(w - 1) if 1 < w < 6 else 0)
    assert bath.reorganisation == pytest.approx(0.2 / np.pi * np.arctan(5**0.5), rel=1e-8)


@pytest.mark.parametrize("a", [0.3, 0.5, 0.9, 0.99])
def test_any_integrable_power_is_integrated(a):
    for density, weight in [
        (lambda w: np.where(abs(w - 3) < 1, (1 - (w - 3) ** 2) ** -a, 0), beta(0.5, 1 - a)),
        (lambda w: abs(w**2 - 2) ** -a * w * (w < 2), 2 ** (1 - a) / (1 - a)),
        (lambda w: w**-a * (w < 1), 1 / (1 - a)),
    ]:
        assert np.pi * tn.Bath(density).correlation(0) == pytest.approx(weight, rel=2e-5)


def test_a_root_times_a_logarithm_is_integrated():
    bath = tn.Bath(lambda w: np.maximum(-np.log(abs(w - 2)), 0) / np.sqrt(abs(w - 2)))
    assert np.pi * bath.correlation(0) == pytest.approx(8, rel=2e-5)


def test_the_band_of_a_chain_has_a_bessel_function():
    bath = tn.Bath(lambda w: np.where(abs(w - 3) < 1, (1 - (w - 3) ** 2) ** -0.5, 0))
    assert np.allclose(bath.correlation(TIMES), j0(TIMES) * np.exp(-3j * TIMES), atol=1e-7)


@pytest.mark.parametrize(("place", "mu"), [(0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)])
@pytest.mark.parametrize(("shape", "weight"), [(lambda x: -np.log(x), 2), (lambda x: x**-0.9, 20)])
def test_a_lead_may_be_singular_anywhere(place, mu, shape, weight):
    lead = tn.Lead(lambda w: shape(abs(w - place)) * (abs(w - place) < 1), mu=mu)
    found = sum(spectrum.lines().weights.sum() for spectrum in reservoir_of(lead).spectra)
    assert 2 * np.pi * found == pytest.approx(weight, rel=1e-6)


@pytest.mark.parametrize("s", [0.05, 0.001])
def test_a_warm_bath_may_be_deeply_sub_ohmic(s):
    bath = tn.Bath.ohmic(0.02, 2, s=s, temperature=0.1)
    variance = 0.08 / np.pi * gamma(s + 1) * (1 + 2 * 0.05 ** (s + 1) * zeta(s + 1, 1.05))
    assert bath.correlation(0) == pytest.approx(variance)
    assert bath.reorganisation == pytest.approx(0.04 / np.pi * gamma(s))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tn.Bath(lambda w: w * (w < 9) - 9 * (abs(w - 3) < 0.1)), "w = 2.9.*negative"),
        (lambda: tn.Bath(lambda w: w * np.sqrt(4 - w**2)), r"nan at w = 2\.0.*finite"),
        (lambda: tn.Bath(lambda w: w), "not integrable at w = inf"),
        (lambda: tn.Bath(lambda w: np.exp(-w), temperature=1), "not integrable at w = 0"),
        (lambda: tn.Bath(lambda w: np.exp(-w) / abs(w - 3)), "not integrable near w = 3"),
        (lambda: tn.Bath(([0, 1], [1, 0]), temperature=1), "not integrable at w = 0"),
        (lambda: tn.Bath(([1, 2, 3], [1, -0.1, 1])), "-0.1 at w = 2,"),
        (lambda: tn.Bath(([1, 2, 3], [1, 1, np.inf])), "inf at w = 3,"),
        (lambda: tn.Bath(([1, 2, 2], [1, 1, 2])), "w = 2, .*second value"),
        (lambda: tn.Bath(([-1, 2], [1, 1])), "w = -1, .*only for w >= 0"),
        (lambda: tn.Bath(([1, 2], [1, 1, 1])), "shapes"),
        (lambda: tn.Bath(0.5), "function of w, or a table"),
        (lambda: tn.Bath(lambda w: 1j * w), "real numbers"),
        (lambda: tn.Bath(), "density or modes"),
        (lambda: tn.Bath(modes=[(0, 1)]), "w = 0"),
        (lambda: tn.Bath(modes=(1, 1)), "pairs"),
        (lambda: tn.Bath.ohmic(1, 1, temperature=-1), "temperature"),
        (lambda: tn.Lead(lambda w: 1.0), "not integrable at w = inf.*cutoff"),
        (lambda: tn.Lead(([0, 1], [1, 1]), mu=1j), "mu"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def line_shape(w, weights, v, t):
    """G(v, t) of some modes."""
    x = w - v
    return (1 - 1j * np.outer(t, x) - np.exp(-1j * np.outer(t, x))) @ (weights / x**2)


def check_fit(seed):
    random = np.random.default_rng(seed)
    knots = np.sort(random.uniform(0.2, 8, 60))
    values, temperature = (
        random.random(60) * 10 ** random.uniform(-2, 0),
        random.choice([0, 0.3, 3]),
    )
    duration, band, error = random.uniform(1, 5), random.uniform(0, 4), 10 ** random.uniform(-4, -2)
    bath = tn.Bath((knots, values), temperature=temperature)
    modes = fitted(reservoir_of(bath).spectra, Motion(0.0, np.full(4, band), 0.0), duration, error)

    edges = np.interp(np.arange(59 * 60 + 1) / 60, np.arange(60), knots)
    w = (edges[1:] + edges[:-1]) / 2
    weights = np.interp(w, knots, values) * np.diff(edges) / np.pi
    n = 1 / np.expm1(w / temperature) if temperature else 0 * w
    exact = np.r_[w, -w], np.r_[weights * (1 + n), weights * n]
    t = np.linspace(0, duration, 12)
    for v in 0.0123, band * random.uniform(-1, 1), band:
        # The fit is checked at samples, between which it may be a little worse.
        assert abs(line_shape(*modes, v, t) - line_shape(*exact, v, t)).max() < 1.3 * error
    assert (modes.weights > 0).all() and len(modes.w) < 4 * duration + 12


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_few_modes_have_the_line_shape_of_a_noisy_table(seed):
    check_fit(seed)


def test_a_weak_band_with_weight_next_to_the_centre_is_fitted():
    spectrum = reservoir_of(tn.Lead(([-3, 3], [0.02, 0.02]), temperature=5)).spectra[:1]
    modes = fitted(spectrum, Motion(0.0, np.full(4, 2.0), 0.3), 3, 8e-3)
    w, t = np.linspace(-3, 3, 600), np.linspace(0, 3, 7)
    weights = 0.02 / 100 / (2 * np.pi) / (1 + np.exp(-w / 5))
    assert abs(line_shape(*modes, 2.1, t) - line_shape(w, weights, 2.1, t)).max() < 8e-3


@pytest.mark.slow
def test_many_fits():
    for seed in range(60):
        check_fit(seed)
