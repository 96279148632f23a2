"""Damped modes, against closed forms, dense models and QuTiP's hierarchy."""

import functools

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import tnflow as tn

qutip, heom = map(pytest.importorskip, ["qutip", "qutip.solver.heom"])

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
LOWER, ONE, PLUS = np.eye(2, k=1), np.eye(2), np.array([1, 1]) / 2**0.5
TIMES = np.linspace(0, 3, 4)
WARM = qutip.DrudeLorentzEnvironment(1.0, 0.2, 1.0).approximate("pade", Nk=1)


def states(model, sites=(0,), times=TIMES, tol=1e-3):
    observe = {"rho": lambda t, y: y.density_matrix(sites)}
    run = tn.evolve(model.equation, model.start, times, method=tn.Converged(tol), observe=observe)
    return run.observed["rho"]


def solver(h, bath, q, jumps=()):
    generator = qutip.liouvillian(qutip.Qobj(h), [*map(qutip.Qobj, jumps)])
    return heom.HEOMSolver(generator, (bath, qutip.Qobj(q)), 7, options={"progress_bar": False})


def hierarchy(h, rho, bath, q, jumps=()):
    return [x.full() for x in solver(h, bath, q, jumps).run(qutip.Qobj(rho), TIMES).states]


def line_shape(t, alpha=0.3, cutoff=2, temperature=1):
    """Re G of an Ohmic bath."""

    def integrand(w):
        thermal = alpha * np.exp(-w / cutoff) / np.tanh(w / (2 * temperature))
        return thermal * (1 - np.cos(w * t)) / (np.pi * w)

    return scipy.integrate.quad(integrand, 0, 60, limit=200)[0]


def test_a_spin_echo_has_its_closed_form():
    couplings = [(tn.Bath.ohmic(0.3, 2, temperature=1), {0: Z / 2})]
    model = tn.with_baths(Z, PLUS, couplings, duration=3, kicks=[(1.5, [(X, [0])])])
    exponents = [line_shape(1), 4 * line_shape(1.5) - line_shape(3)]
    found = states(model, times=[0, 1, 3])[1:, 0, 1]
    assert np.allclose(2 * found, np.exp(-np.array(exponents) - [2j, 0]), atol=2e-3)


def test_a_mixed_start_and_a_lindblad_system_with_exponents_as_they_are():
    rho, h = np.array([[0.7, 0.2j], [-0.2j, 0.3]]), tn.MPO.from_dense(X / 2 + Z / 4, [2])
    model = tn.with_baths(tn.Lindblad(h, [(0.3, {0: LOWER})]), rho, [(WARM, {0: Z})], duration=3)
    exact = hierarchy(X / 2 + Z / 4, rho, WARM, Z, [0.3**0.5 * LOWER])
    assert np.allclose(states(model), exact, atol=2e-3)


def test_a_bath_of_qutips_hierarchy_is_taken_too():
    bath = heom.DrudeLorentzPadeBath(qutip.Qobj(Z), 0.2, 1.0, 1.0, 1)
    model = tn.with_baths(X / 2, [1, 0], [(bath, {0: Z})], duration=3, damped=True)
    assert np.allclose(states(model), hierarchy(X / 2, np.diag([1, 0]), WARM, Z), atol=2e-3)


@pytest.mark.parametrize("damped", [False, True])
def test_one_bath_on_a_sum_of_sites(damped):
    h = tn.MPO.from_terms([(0.5, {0: X}), (0.3, {1: X}), (0.2, {0: Y, 1: Y})], [2, 2])
    q, start = [(0.5, {0: Z}), (0.3, {1: Z})], tn.MPS.product([[1, 0], PLUS])
    peer = qutip.DrudeLorentzEnvironment(2.0, 0.1, 1.0)
    model = tn.with_baths(h, start, [(peer, q)], duration=3, tol=5e-3, damped=damped)
    dense = 0.5 * np.kron(X, ONE) + 0.3 * np.kron(ONE, X) + 0.2 * np.kron(Y, Y)
    vector, q = np.kron([1, 0], PLUS), 0.5 * np.kron(Z, ONE) + 0.3 * np.kron(ONE, Z)
    exact = hierarchy(dense, np.outer(vector, vector), peer.approximate("pade", Nk=2), q)
    assert np.allclose(states(model, (0, 1), tol=5e-3), exact, atol=5e-3)


class SharpLead:
    """A level, and a lead of one half-filled level, which is small enough to be dense."""

    site, g, w, filling = tn.models.fermion(), 0.6, 0.4, 0.3
    c, a = np.kron(LOWER, ONE), np.kron(Z, LOWER)
    h = 0.2 * c.T @ c + w * a.T @ a + g * (c.T @ a + a.T @ c)
    rho = np.kron(np.diag([0.8, 0.2]), np.diag([1 - filling, filling]))

    def model(self, kicks=()):
        weights = self.g**2 * np.array([self.filling, 1 - self.filling])
        lead = qutip.core.environment.ExponentialFermionicEnvironment(
            weights[:1], [-1j * self.w], weights[1:], [1j * self.w]
        )
        h, rho = tn.MPO.from_terms([(0.2, {0: self.site.n})], [2]), np.diag([0.8, 0.2])
        return tn.with_baths(h, rho, [(lead, {0: self.site.c})], duration=3, kicks=kicks)

    def after(self, rho, t):
        u = scipy.linalg.expm(-1j * t * self.h)
        return u @ rho @ u.conj().T


@pytest.mark.parametrize("gate", [Z, X], ids=["even", "odd"])
def test_a_kick_beside_a_lead(gate):
    lead, whole = SharpLead(), np.kron(gate, ONE)
    rho = lead.after(whole @ lead.after(lead.rho, 1) @ whole, 2)
    found = states(lead.model([(1, [(gate, [0])])]))[-1, 1, 1]
    assert found == pytest.approx(np.trace(lead.c.T @ lead.c @ rho), abs=2e-3)


def test_a_greens_function_beside_a_lead():
    lead = SharpLead()
    model, site = lead.model(), lead.site
    found = tn.correlator(model.equation, model.start, site.c, site.c.T, TIMES, site=0)
    exact = [np.trace(lead.c @ lead.after(lead.c.T @ lead.rho, t)) for t in TIMES]
    assert np.allclose(found.observed[0], exact, atol=2e-3)


def test_an_absorption_line_has_its_closed_form():
    couplings = [(tn.Bath.ohmic(0.3, 2, temperature=1), {0: np.diag([0, 1])})]
    model = tn.with_baths(np.diag([0, 2]), [1, 0], couplings, duration=3, damped=True)
    found = tn.correlator(model.equation, model.start, X, X, TIMES, site=0)
    phases = 2 * TIMES + 0.3 / np.pi * (np.arctan(2 * TIMES) - 2 * TIMES)
    exact = np.exp(-np.array([*map(line_shape, TIMES)]) - 1j * phases)
    assert np.allclose(found.observed[0], exact, atol=2e-3)


def test_a_steady_state_is_that_of_qutips_hierarchy():
    make = functools.partial(tn.with_baths, X / 2 + Z / 4, [1, 0], [(WARM, {0: Z})], damped=True)
    found = tn.steady_state(make(duration=30).equation).state.density_matrix([0])
    assert np.allclose(found, solver(X / 2 + Z / 4, WARM, Z).steady_state()[0].full(), atol=1e-3)
    with pytest.raises(ValueError, match="longer one"):
        tn.steady_state(make(duration=1).equation)


@pytest.mark.slow
def test_a_level_between_weak_leads_follows_the_one_particle_problem():
    site, t, w = tn.models.fermion(), np.linspace(0, 100, 6), np.linspace(-30, 30, 1501)
    one = np.diag(np.r_[0.3, w])
    one[0, 1:] = one[1:, 0] = np.sqrt(0.2 / (w**2 + 4) * (w[1] - w[0]) / np.pi)
    levels, u = np.linalg.eigh(one)
    filling = np.r_[0, sum(1 / (np.exp(2 * w - mu) + 1) for mu in (1, -1)) / 2]
    exact = abs(np.exp(-1j * np.outer(t, levels)) * u[0] @ u.T) ** 2 @ filling
    leads = [tn.Lead(lambda w: 0.2 / (w**2 + 4), temperature=0.5, mu=mu) for mu in (0.5, -0.5)]
    couplings = [(lead, {0: site.c}) for lead in leads]
    h = tn.MPO.from_terms([(0.3, {0: site.n})], [2])
    model = tn.with_baths(h, [1, 0], couplings, duration=100, damped=True)
    assert np.allclose(states(model, times=t)[:, 1, 1], exact, atol=1e-3)


def test_an_unstable_hierarchy_ends_in_an_error():
    gaining = qutip.ExponentialBosonicEnvironment([-4.0], [1.0], [], [])
    model = tn.with_baths(X / 2, [1, 0], [(gaining, {0: Z})], duration=3, damped=True)
    with pytest.raises(tn.ConvergenceError, match="hierarchy is unstable"):
        states(model)


def test_a_series_out_of_rank_names_damped_modes():
    couplings = [(tn.Bath.ohmic(1, 2, temperature=2), {0: Z / 2})]
    model = tn.with_baths(X / 2, [1, 0], couplings, duration=2, tol=1e-2)
    method = tn.Converged(1e-4, rank=2)
    with pytest.warns(UserWarning, match="damped=True"):
        tn.evolve(model.equation, model.start, [0, 2], method=method, observe={"z": {0: Z}})


def test_what_damped_modes_refuse():
    couplings = [(tn.Bath.drude(0.1, 1, temperature=1), {0: Z})]
    with pytest.raises(ValueError, match="need damped modes"):
        tn.with_baths(X, ONE / 2, couplings, duration=1, damped=False)
    with pytest.raises(ValueError, match="3,"):
        tn.with_baths(X, np.ones(3), couplings, duration=1)
    model = tn.with_baths(X, ONE / 2, couplings, duration=1)
    with pytest.raises(ValueError, match="duration = 1"):
        tn.evolve(model.equation, model.start, [0, 2])
    with pytest.raises(TypeError, match="not Hierarchy"):
        tn.monte_carlo(
            model.equation, tn.MPS.product([[1, 0]]), [0, 1], count=2, observe={0: {0: Z}}
        )


def test_a_run_goes_on_from_a_stored_state(tmp_path):
    model = tn.with_baths(X / 2, [1, 0], [(WARM, {0: Z})], duration=3, damped=True)
    tn.save(path := tmp_path / "rho.h5", tn.evolve(model.equation, model.start, [0, 1]).state)
    later = tn.evolve(model.equation, tn.load(path), [1, 3]).state.density_matrix([0])
    assert np.allclose(later, hierarchy(X / 2, np.diag([1, 0]), WARM, Z)[-1], atol=2e-3)


def test_a_steady_state_needs_a_duration_in_which_the_system_relaxes():
    couplings = [(tn.Bath.ohmic(3e-5, 2, temperature=0.5), {0: X})]
    model = tn.with_baths(Z / 2, [1, 0], couplings, duration=10, damped=True)
    with pytest.raises(ValueError, match="longer one"):
        tn.steady_state(model.equation)


@pytest.mark.parametrize("q", [Z + 5 * ONE, ONE, LOWER + 0.1 * ONE], ids=["offset", "one", "lower"])
def test_a_sharp_mode_follows_the_dense_model(q):
    a, couplings = np.diag(np.sqrt(np.arange(1, 30)), 1), [(tn.Bath(modes=[(1, 0.2)]), {0: q})]
    h = (
        np.kron(X / 2, np.eye(30))
        + np.kron(ONE, a.T @ a)
        + 0.2 * (np.kron(q.T, a) + np.kron(q, a.T))
    )
    psi = scipy.linalg.expm(-2j * h)[:, 0].reshape(2, -1)
    model = tn.with_baths(X / 2, [1, 0], couplings, duration=2, damped=True)
    assert np.allclose(states(model, times=[0, 2])[1], psi @ psi.conj().T, atol=2e-3)


def test_the_adjoint_of_a_hierarchy_is_refused_as_a_start():
    model = tn.with_baths(X / 2, [1, 0], [(WARM, {0: Z})], duration=3, damped=True)
    rho = tn.evolve(model.equation, model.start, [0, 1]).state
    with pytest.raises(ValueError, match="transposed"):
        tn.evolve(model.equation, (rho + rho.H) / 2, [1, 2])
