"""The environments of QuTiP as baths and leads, against their own correlation functions."""

import numpy as np
import pytest
from scipy.integrate import quad

import tnflow as tn

qutip = pytest.importorskip("qutip")

X, Z, FERMION = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), tn.models.fermion()
NOTHING, BOSONIC = 0 * tn.MPO.identity([2]), qutip.BosonicEnvironment
OHMIC = qutip.OhmicEnvironment(0.5, 0.1, 2, 1)
DRUDE = qutip.DrudeLorentzEnvironment(1, 0.1, 1)
LORENTZIAN = qutip.LorentzianEnvironment(0.5, 0.3, 0.4, 1)
W, BOTH = np.linspace(0, 40, 401), np.linspace(-40, 40, 801)


def last(model, item, end, rank):
    method = tn.Splitting(rank=rank)
    run = tn.evolve(
        model.equation, model.start, [0, end], dt=0.25, method=method, observe={0: item}
    )
    return run.observed[0][-1]


def coherence(environment):
    model = tn.with_baths(
        NOTHING, tn.MPS.product([[1, 1]]), [(environment, {0: Z / 2})], duration=3
    )
    return last(model, {0: X}, 3, 2)


def exact_coherence(environment):
    return np.exp(-quad(lambda t: (3 - t) * environment.correlation_function(t).real, 0, 3)[0])


@pytest.mark.parametrize("temperature", [0, 2, None])
def test_exponents_need_no_detailed_balance(temperature):
    environment = qutip.ExponentialBosonicEnvironment([0.25], [1.0], [], [], T=temperature)
    assert abs(coherence(environment) - np.exp(-0.25 * (2 + np.exp(-3)))) < 1e-3


@pytest.mark.parametrize(
    "environment",
    [
        OHMIC,
        BOSONIC.from_spectral_density(OHMIC.spectral_density(W), W, T=0.5),
        BOSONIC.from_spectral_density(OHMIC.spectral_density, T=0.5),
        BOSONIC.from_power_spectrum(OHMIC.power_spectrum(BOTH), BOTH),
        BOSONIC.from_power_spectrum(OHMIC.power_spectrum(BOTH[300:]), BOTH[300:], T=0.5),
        BOSONIC.from_power_spectrum(OHMIC.power_spectrum(W), W, T=0.5),
        BOSONIC.from_power_spectrum(OHMIC.power_spectrum, T=0.5),
        pytest.param(BOSONIC.from_power_spectrum(OHMIC.power_spectrum), marks=pytest.mark.slow),
    ],
)
def test_each_way_to_give_an_ohmic_bath_gives_it(environment):
    assert abs(coherence(environment) - exact_coherence(OHMIC)) < 1e-3


@pytest.mark.parametrize(
    "environment",
    [
        DRUDE,
        qutip.UnderDampedEnvironment(0.5, 1, 0.3, 2).approximate("matsubara", 4),
        pytest.param(DRUDE.approximate("pade", 2), marks=pytest.mark.slow),  # with a negative tail
    ],
)
def test_a_series_of_exponents_is_taken_as_it_is(environment):
    assert abs(coherence(environment) - exact_coherence(environment)) < 1e-3


@pytest.mark.slow
def test_a_correlation_function_is_refused_with_a_remedy_that_works():
    t = np.linspace(0, 30, 601)
    environment = BOSONIC.from_correlation_function(OHMIC.correlation_function(t), t, T=0.5)
    with pytest.raises(ValueError, match=r"from_power_spectrum\(env.power_spectrum\(w\), w\)"):
        coherence(environment)
    remedy = BOSONIC.from_power_spectrum(environment.power_spectrum(BOTH), BOTH)
    assert abs(coherence(remedy) - exact_coherence(OHMIC)) < 1e-3


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (DRUDE.approximate("matsubara", 0), "negative near .* that it approximates"),
        (qutip.ExponentialBosonicEnvironment([1, 1], [1j, -1j], [], [], T=0), "does not decay"),
        (BOSONIC.from_spectral_density(OHMIC.spectral_density), "its T"),
        (BOSONIC.from_spectral_density(OHMIC.spectral_density(W[1:]), W[1:], T=0.5), r"\(0, 0\)"),
    ],
)
def test_what_no_undamped_modes_can_stand_for_is_refused(environment, message):
    with pytest.raises(ValueError, match=message):
        tn.with_baths(NOTHING, [1, 1], [(environment, {0: Z / 2})], duration=3, damped=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "exponents"),
    [
        (LORENTZIAN, LORENTZIAN.approx_by_pade(3)),
        (LORENTZIAN.approx_by_pade(1),) * 2,
        (qutip.ExponentialFermionicEnvironment([0.1], [2 - 1j], [0.05], [2 + 1j], T=0, mu=0),) * 2,
    ],
)
def test_a_lead_equals_the_hierarchy(environment, exponents):
    from qutip.solver.heom import HEOMSolver

    solver = HEOMSolver(0.7 * qutip.num(2), (exponents, qutip.destroy(2)), 2)
    exact = solver.run(qutip.fock_dm(2, 0), [0, 2], e_ops=[qutip.num(2)]).expect[0][-1]
    h, couplings = tn.MPO.from_terms([(0.7, {0: FERMION.n})], [2]), [(environment, {0: FERMION.c})]
    empty = tn.MPS.product([[1, 0]])
    model = tn.with_baths(h, empty, couplings, duration=2, parity=[FERMION.parity])
    assert abs(last(model, {0: FERMION.n}, 2, 6) - exact) < 1e-3
