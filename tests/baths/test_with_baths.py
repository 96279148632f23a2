"""Systems in baths and between leads, against closed forms, dense matrices and one particle."""

import functools
import pickle
import types

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import quad, solve_ivp
from scipy.special import gamma, j1

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Z, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2, k=1)
NUMBER, FERMION = np.diag([0, 1]), tn.models.fermion()
WEAK = tn.Bath.ohmic(0.1, 1)


def one_site(matrix):
    return tn.MPO.from_terms([(1, {0: matrix})], [len(matrix)])


def observed(model, times, item, dt=None, rank=8):
    method = tn.Splitting(rank=rank, local_tol=1e-7)
    run = tn.evolve(model.equation, model.start, times, dt=dt, method=method, observe={0: item})
    return run.observed[0]


def ohmic_line_shape(alpha, cutoff, s, t):
    """G(0, t) at zero temperature, for s other than 1."""
    x = cutoff * t
    return alpha / np.pi * (gamma(s - 1) * (1 - (1 + 1j * x) ** (1 - s)) - 1j * gamma(s) * x)


@pytest.mark.parametrize(
    ("s", "unit", "levels", "copies", "tol"),
    [
        (0.5, 1, (0.5, -0.5), 1, 1e-4),
        (3, 1e13, (1, 0), 1, 1e-3),
        (0.5, 1e-3, (300, -100), 3, 1e-3),
        (2, 1e3, (0.021, 0.02), 1, 1e-2),
    ],
)
def test_pure_dephasing_in_any_units(s, unit, levels, copies, tol):
    (a, b), t = levels, np.linspace(0, 2, 5)
    alpha = 0.3 / max((a - b) ** 2, abs(a**2 - b**2))
    couplings = [(tn.Bath.ohmic(alpha, unit, s=s), {0: np.diag(levels)})] * copies
    h, y0 = one_site(unit * Z), tn.MPS.product([[1, 1]])
    model = tn.with_baths(h, y0, couplings, duration=2 / unit, tol=tol)
    g = copies * ohmic_line_shape(alpha, 1, s, t)
    exact = np.exp(-2j * t - (a - b) ** 2 * g.real - 1j * (a**2 - b**2) * g.imag)
    assert abs(observed(model, t / unit, {0: 2 * LOWER.T}, 0.1 / unit, 4) - exact).max() < tol


@pytest.mark.parametrize("levels", [(0.999, 1), (1, 1), (-3, -3.1)])
def test_the_part_of_q_that_is_the_identity_displaces_the_modes(levels):
    couplings = [(tn.Bath.ohmic(0.5 / levels[1] ** 2, 2, temperature=0.5), {0: np.diag(levels)})]
    model = tn.with_baths(one_site(NUMBER), tn.MPS.product([[0, 1]]), couplings, duration=6)
    overlap = observed(model, [0, 1.5], lambda t, y: model.start.inner(y), 0.5, 1)[1]
    w = (np.arange(40_000) + 0.5) / 1000
    shape = (1 - np.cos(1.5 * w)) / np.tanh(w) + 1j * (np.sin(1.5 * w) - 1.5 * w)
    assert abs(overlap - np.exp(-1.5j - 0.5e-3 / np.pi * np.exp(-w / 2) / w @ shape)) < 1e-3


def test_a_deeply_sub_ohmic_bath_dephases_by_its_slowest_modes():
    bath = tn.Bath.ohmic(0.02, 2, s=0.01, temperature=0.1)
    model = tn.with_baths(one_site(0 * Z), tn.MPS.product([[1, 1]]), [(bath, {0: Z})], duration=1)

    def smooth(w):
        return np.exp(-w / 2) * np.sinc(w / (2 * np.pi)) ** 2 * (w / np.tanh(5 * w) if w else 0.2)

    g = 0.01 * 2**0.99 / np.pi * quad(smooth, 0, 60, weight="alg", wvar=(-0.99, 0))[0]
    assert abs(observed(model, [0, 1], {0: X}, 0.25, 2)[1] - np.exp(-4 * g)) < 1e-3


def test_a_warm_drude_bath_dephases_a_product_on_an_entangled_start():
    t, v = np.linspace(0, 2, 5), 2 * np.pi * np.arange(1, 2000)
    rates, weights = np.r_[1, v], 0.05 * np.r_[1 / np.tan(0.5), 4 * v / (v**2 - 1)]
    g = (np.outer(t, rates) + np.expm1(-np.outer(t, rates))) @ (weights / rates**2)
    y0 = tn.MPS.from_dense(np.array([[[1, 0], [0, 0]], [[0, 0], [1, 0]]]))
    couplings = [(tn.Bath.drude(0.05, 1, temperature=1), {1: Z, 2: Z})]
    model = tn.with_baths(0 * tn.MPO.identity([2] * 3), y0, couplings, duration=2, tol=3e-3)
    assert abs(observed(model, t, {0: X, 1: X}, 0.1, 4) - np.exp(-4 * g)).max() < 3e-3


@pytest.mark.parametrize("is_driven", [False, True])
def test_a_fast_transition_decays_by_the_golden_rule(is_driven):
    """The line shape at frequency 0 hardly depends on the density at the transition."""
    bath, t = tn.Bath(([36, 44], [4e-3, 4e-3])), np.linspace(0, 4, 3)
    h = [(one_site(NUMBER), lambda t: 40.0)] if is_driven else one_site(40 * NUMBER)
    model = tn.with_baths(h, tn.MPS.product([[0, 1]]), [(bath, {0: X})], duration=4)
    x = np.linspace(-4, 4, 2000)
    decayed = 4e-3 / np.pi * 8 * np.mean((2 * np.sin(np.outer(t, x) / 2) / x) ** 2, axis=1)
    assert abs(observed(model, t, {0: NUMBER}, 0.5) - np.exp(-decayed)).max() < 1e-3 < decayed[1]


def test_drives_do_not_cancel_if_their_peaks_lie_at_other_times():
    """The first pulse lifts the level into the band, where it decays by the golden rule."""

    def pulse(t):
        return 40 * np.exp(-(((t - 0.5) / 0.35) ** 4))

    h = [(one_site(NUMBER), pulse), (one_site(NUMBER), lambda t: -pulse(t - 1))]
    couplings = [(tn.Bath(([36, 44], [0.02, 0.02])), {0: LOWER})]
    model = tn.with_baths(h, tn.MPS.product([[0, 1]]), couplings, duration=2)
    s, w = (np.arange(1000) + 0.5) / 1000, 36 + (np.arange(40) + 0.5) / 5
    amplitudes = np.exp(1j * (np.outer(w, s) - pulse(s).cumsum() / 1000)).mean(axis=1)
    decayed = 0.02 / np.pi * 8 * np.mean(abs(amplitudes) ** 2)
    assert abs(observed(model, [0, 1], {0: NUMBER}, 0.05, 2)[1] - np.exp(-decayed)) < 1e-3


def test_a_pulse_between_the_sparser_samples_is_seen():
    """It lifts the level by a phase of pi, so the model must not be that of h = 0."""
    middle = 2000.5 / 4095

    def sites(height):
        h = [(one_site(NUMBER), lambda t: height * (abs(t - middle) < 1e-4))]
        couplings = [(tn.Bath(([36, 44], [0.2, 0.2])), {0: X})]
        return tn.with_baths(h, UP, couplings, duration=1).start.dims

    assert sum(sites(np.pi / 2e-4).values()) > sum(sites(0).values())


def with_thermal_mode(h, q, start, item, w, g, temperature, t, levels=16):
    """The mean of `item` in a system with one real mode, from its density matrix."""
    a, one = np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(levels)
    rest = g * (np.kron(q.conj().T, a) + np.kron(q, a.T)) + w * np.kron(np.eye(len(q)), a.T @ a)
    roots = np.exp(-w * np.arange(levels) / (2 * temperature))
    root = np.kron(np.reshape(start, (-1, 1)), np.diag(roots)).astype(complex)
    root /= np.linalg.norm(root)

    def slope(t, y):
        return -1j * ((np.kron(h(t), one) + rest) @ y.reshape(root.shape)).ravel()

    states = solve_ivp(slope, t[[0, -1]], root.ravel(), t_eval=t, rtol=1e-8, atol=1e-10).y.T
    return [np.vdot(y, np.kron(item, one) @ y.reshape(root.shape)).real for y in states]


@pytest.mark.parametrize(
    ("q", "charges"),
    [(1j * LOWER, tn.Charges([[0, 1]])), (X, tn.Charges([[0, 1]], modulo=2)), (LOWER + Z, None)],
)
def test_a_warm_cavity_keeps_the_charges(q, charges):
    t, y0 = np.linspace(0, 3, 4), tn.MPS.product([[0, 1]])
    bath = tn.Bath(modes=[(1.2, 0.3)], temperature=0.8)
    y0 = y0.with_charges(charges) if charges else y0
    model = tn.with_baths(one_site(NUMBER), y0, [(bath, {0: q})], duration=3)
    exact = with_thermal_mode(lambda t: NUMBER, q, [0, 1], NUMBER, 1.2, 0.3, 0.8, t)
    assert abs(observed(model, t, {0: NUMBER}, 0.1) - exact).max() < 1e-3
    assert model.start.charge == y0.charge


def test_a_driven_system_on_a_tree_keeps_its_names():
    graph, dims, t = nx.star_graph(["hub", "a", "b", "c"]), dict.fromkeys("cab", 2), np.arange(3)
    static = tn.TreeOperator.from_terms(
        graph, [(1, {"a": X, "b": X}), (0.7, {"c": X, "a": Z})], dims
    )
    drive = tn.TreeOperator.from_terms(graph, [(1, {"a": X})], dims)
    y0 = tn.TreeState.random(graph, dims, rank=2, dtype=complex, seed=0)
    bath = tn.Bath(modes=[(2, 0.4)], temperature=1)
    model = tn.with_baths([static, (drive, np.cos)], y0, [(bath, {"a": Z})], duration=2)
    q = functools.reduce(np.kron, [np.eye(2), Z, np.eye(2)])
    h0, h1 = static.to_dense(), drive.to_dense()
    exact = with_thermal_mode(lambda t: h0 + np.cos(t) * h1, q, y0.to_dense(), q, 2, 0.4, 1, t, 8)
    assert abs(observed(model, t, {"a": Z}, 0.05) - exact).max() < 1e-3


@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.star_graph([3, 0, 1, 2])])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_dense_start_has_its_sites_in_the_order_of_h(graph, is_mixed):
    h = tn.TreeOperator.from_terms(graph, [(1, {0: X, 1: X})], {2: 2, 0: 2, 1: 2})
    vector = np.kron([0, 1], np.kron([1, 0], [0.6, 0.8]))
    model = tn.with_baths(h, np.outer(vector, vector) if is_mixed else vector, [], duration=1)
    found = [model.start.density_matrix([site])[0, 0] for site in (2, 0, 1)]
    assert found == pytest.approx([0, 1, 0.36])


def test_slow_strong_modes_form_a_chain_with_the_same_dynamics():
    modes, t = [(0.5, 0.7), (1.2, 0.5)], np.linspace(0, 3.2, 5)
    couplings = [(tn.Bath(modes=modes), {0: Z})]
    model = tn.with_baths(one_site(X), tn.MPS.product([[1, 0]]), couplings, duration=3.2)
    assert model.start.graph.has_edge(("particle", 0, 0), ("particle", 0, 1))
    b = tn.models.boson(18)
    terms = [(1, {0: X})]
    for k, (w, g) in enumerate(modes, 1):
        terms += [(w, {k: b.n}), (g, {0: Z, k: b.b + b.bdag})]
    levels, vectors = np.linalg.eigh(tn.MPO.from_terms(terms, [2, 18, 18]).to_dense())
    states = np.exp(-1j * np.outer(t, levels)) * vectors[0] @ vectors.T
    exact = abs(states) ** 2 @ np.repeat([1, -1], 18**2)
    assert abs(observed(model, t, {0: Z}, 0.1) - exact).max() < 1e-3


def test_three_baths_on_one_site_get_a_subtree_each_and_dephase_it():
    bath, t, states = tn.Bath(modes=[(1, 0.3), (2, 1), (3, 1.5)]), np.linspace(0, 2, 3), np.eye(3)
    couplings = [(bath, {0: np.diag(state)}) for state in states]
    model = tn.with_baths(one_site(states), tn.MPS.product([[1, 1, 1]]), couplings, duration=2)
    names = [[name for name in model.start.dims if name != 0 and name[1] == k] for k in range(3)]
    spans = [
        {node for name in own for node in nx.shortest_path(model.start.graph, own[0], name)}
        for own in names
    ]
    assert min(map(len, names)) > 1 and sum(map(len, spans)) == len(set.union(*spans))
    w, g = np.array([[1, 2, 3], [0.3, 1, 1.5]])
    exact = np.exp(-2 * (1 - np.cos(np.outer(t, w))) @ (g / w) ** 2) / 3
    assert abs(observed(model, t, {0: np.outer(*states[:2])}, 0.25) - exact).max() < 1e-3


def test_a_large_sparse_site_is_carried_over():
    n = 256
    h = tn.MPO.from_terms([(1, {0: scipy.sparse.diags(np.arange(n) / n)})], [n])
    q, y0 = scipy.sparse.diags(np.eye(n)[0]), tn.MPS.product([np.eye(n)[0] + np.eye(n)[-1]])
    model = tn.with_baths(h, y0, [(tn.Bath.ohmic(0.5, 1, s=2), {0: q})], duration=1)
    exact = np.exp(1j * (n - 1) / n - ohmic_line_shape(0.5, 1, 2, 1.0))
    assert abs(observed(model, [0, 1], {0: 2 * np.eye(n, k=1 - n)}, 0.5, 2)[1] - exact) < 1e-3


def check_leads(hosts, has_charges, end, tol, rank):
    """Three levels in a ring, between flat bands: their correlations, and the charge of a lead."""
    hopping = np.array([[0.2, 0.6, 0.3j], [0.6, -0.3, 0.5], [-0.3j, 0.5, 0.1]])
    parity, mus, t = [FERMION.parity] * 3, (0.5, -0.5), np.linspace(0, end, 3)
    terms = [(w, [(i, FERMION.cdag), (j, FERMION.c)]) for (i, j), w in np.ndenumerate(hopping)]
    y0 = tn.MPS.product(np.eye(2)[[1, 0, 1]])
    y0 = y0.with_charges(tn.Charges([FERMION.charges] * 3)) if has_charges else y0
    leads = [tn.Lead(([-1, 1], [0.8, 0.8]), temperature=0.3 * (mu > 0), mu=mu) for mu in mus]
    couplings = [(lead, {host: FERMION.c}) for lead, host in zip(leads, hosts)]
    h = tn.MPO.from_terms(terms, [2] * 3, parity=parity)
    model = tn.with_baths(h, y0, couplings, duration=end, tol=tol, parity=parity)
    graph, dims, by_site = model.start.graph, model.start.dims, dict(enumerate(parity))
    hop = tn.TreeOperator.from_terms(graph, [(1, terms[2][1])], dims, parity=by_site)
    signs = {("particle", 0): 1, ("hole", 0): -1}
    gained = [(signs[s[:2]], {s: NUMBER}) for s in dims if s not in range(3) and s[1] == 0]
    gain = tn.TreeOperator.from_terms(graph, gained, dims)
    found = observed(model, t, lambda t, y: [y.expect(hop), y.expect(gain)], 0.25, rank)

    w = (np.arange(80) + 0.5) / 40 - 1
    one = scipy.linalg.block_diag(hopping, np.diag(np.r_[w, w]))
    for host, band in zip(hosts, [slice(3, 83), slice(83, None)]):
        one[host, band] = one[band, host] = np.sqrt(0.8 / 40 / (2 * np.pi))
    filling = np.r_[1, 0, 1, 1 / (np.exp((w - 0.5) / 0.3) + 1), w < -0.5]
    levels, vectors = np.linalg.eigh(one)
    for time, values in zip(t, found):
        u = vectors * np.exp(-1j * levels * time) @ vectors.conj().T
        c = u.conj() * filling @ u.T
        assert abs(values - [c[0, 2], (c.diagonal() - filling)[3:83].sum()]).max() < tol


def test_leads_equal_the_one_particle_answer():
    check_leads((1, 0), False, 1.5, 3e-3, 16)


def test_a_band_is_found_however_far_mu_is():
    """The level is the end of a uniform chain, which is empty."""
    lead = tn.Lead(lambda w: np.sqrt(np.maximum(4 - w**2, 0)), mu=-1e6)
    h, y0, couplings = one_site(0 * NUMBER), tn.MPS.product([[0, 1]]), [(lead, {0: FERMION.c})]
    model = tn.with_baths(h, y0, couplings, duration=1)
    assert abs(observed(model, [0, 1], {0: NUMBER}, 0.2, 2)[1] - j1(2) ** 2) < 1e-3


def test_a_lead_finds_the_fermions_of_the_system_or_asks():
    y0, couplings = tn.MPS.product([[0, 1]] * 2), [(LEAD, {0: FERMION.c})]
    h = tn.MPO.from_terms([(1, {i: FERMION.cdag, 1 - i: FERMION.c}) for i in (0, 1)], [2, 2])
    found, stated = (
        tn.with_baths(h, y0, couplings, duration=1, parity=parity)
        for parity in (None, [FERMION.parity] * 2)
    )
    values = [observed(model, [0, 1], {1: NUMBER}, 0.5, 4) for model in (found, stated)]
    np.testing.assert_array_equal(*values)
    with pytest.raises(ValueError, match="site 1 holds fermions.*parity="):
        tn.with_baths(tn.MPO.identity([2, 2]), y0, couplings, duration=1)


@pytest.mark.slow
@pytest.mark.parametrize("hosts", [(0, 2), (1, 1)])
def test_leads_with_charges_over_a_longer_time(hosts):
    check_leads(hosts, True, 3, 1e-3, 32)


@pytest.mark.slow
def test_the_spin_boson_model_equals_the_hierarchy():
    hierarchy = [1, -0.16245, -0.6179, 0.26738, 0.28654, -0.24541]  # from QuTiP, to 5e-5
    couplings = [(tn.Bath.ohmic(0.2 * np.pi, 5), {0: Z / 2})]
    model = tn.with_baths(one_site(X / 2), tn.MPS.product([[1, 0]]), couplings, duration=10)
    assert abs(observed(model, np.arange(0, 11, 2), {0: Z}, 0.25) - hierarchy).max() < 1e-3


@pytest.mark.slow
def test_a_dimer_at_room_temperature_stays_at_a_low_rank():
    """Two pigments of FMO for a picosecond. A star is off by 0.07 at this rank."""
    hierarchy = [1, 0.6211, 0.6281, 0.63283, 0.63289, 0.63298]  # from QuTiP, at depth 10
    h, t = one_site(np.array([[200, -87.7], [-87.7, 320]])), np.linspace(0, 0.1883652, 6)
    couplings = [(tn.Bath.drude(70, 106.18, temperature=208.51), {0: Z / 2})]
    model = tn.with_baths(h, tn.MPS.product([[1, 0]]), couplings, duration=t[-1], tol=5e-3)
    assert abs(observed(model, t, {0: np.diag([1, 0])}, t[-1] / 80, 10) - hierarchy).max() < 5e-3


@pytest.mark.slow
def test_a_long_drude_bath_is_fitted_with_any_scipy():
    hierarchy = [1.0, 0.27152, -0.52984]  # from QuTiP, at depth 6
    couplings = [(tn.Bath.drude(0.1, 1, temperature=0.5), {0: Z / 2})]
    model = tn.with_baths(one_site(X / 2), UP, couplings, duration=10)
    assert abs(observed(model, [0, 5, 10], {0: Z}, 0.25) - hierarchy).max() < 1e-3


@pytest.fixture(scope="module")
def model():
    return tn.with_baths(one_site(X), tn.MPS.product([[1, 0]]), [(WEAK, {0: Z})], duration=1)


@pytest.mark.parametrize("times", [[0, 1.01], [0.5, 1.5], [0, -0.5]])
def test_a_run_beyond_the_duration_is_refused(model, times):
    with pytest.raises(ValueError, match="duration = 1"):
        tn.evolve(model.equation, model.start, times, method=tn.Converged(1), observe={0: {0: Z}})
    with pytest.raises(ValueError, match="duration = 1"):
        tn.trajectory(model.equation, model.start, times, method=tn.Adaptive(1e-3))


def test_a_checkpoint_resumes_with_a_model_that_is_built_anew(model, path, steps):
    def run(model, **options):
        method = tn.Splitting(rank=2)
        return tn.evolve(model.equation, model.start, [0, 1], dt=0.25, method=method, **options)

    steps["left"] = 2
    with pytest.raises(KeyboardInterrupt):
        run(model, checkpoint=path)
    steps["left"] = 2
    bath = tn.Bath(lambda w: 0.1 * w * np.exp(-w))
    again = tn.with_baths(one_site(X), tn.MPS.product([[1, 0]]), [(WEAK, {0: Z})], duration=1)
    resumed = run(pickle.loads(pickle.dumps(again)), checkpoint=path).state
    steps["left"] = 8
    assert resumed.distance(run(model).state) < 1e-12
    from_lambda = tn.with_baths(one_site(X), tn.MPS.product([[1, 0]]), [(bath, {0: Z})], duration=1)
    assert resumed.distance(run(pickle.loads(pickle.dumps(from_lambda))).state) < 1e-5


def test_couplings_without_an_effect_add_no_sites():
    nothing = [(tn.Bath.ohmic(0, 1), {0: Z}), (WEAK, {0: 0 * Z})]
    for couplings in [], nothing, [(WEAK, [(1, {0: Z}), (-1, {0: Z})])]:
        model = tn.with_baths(one_site(X), tn.MPS.product([[1, 0]]), couplings, duration=1)
        assert model.start.dims == {0: 2}
        assert observed(model, [0, 1], {0: Z}, 1)[1] == pytest.approx(np.cos(2))


LEAD = tn.Lead(([-1, 1], [1, 1]))
UP = tn.MPS.product([[1, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y0": one_site(Z), "damped": False}, "mixed start"),
        ({"y0": tn.MPS.product([[1, 0, 0]])}, "differ at site 0"),
        ({"y0": UP.with_charges(tn.Charges([[0, 1]]))}, "coupling 0 .*definite"),
        ({"duration": 0}, "duration"),
        ({"duration": 1e5}, "too many modes"),
        ({"tol": 2}, "tol"),
        ({"tol": 1e-14}, "finer than it is known. Raise tol"),
        ({"couplings": [(WEAK, {0: 1e6 * Z})]}, "the same units"),
        ({"couplings": [(tn.Bath(modes=[(1, 1)]), {0: 1e6 * Z})]}, "the same units"),
        ({"couplings": [(tn.Bath.drude(0.1, 1), {0: 1e6 * Z})]}, "the same units"),
        ({"couplings": [(WEAK, {0: FERMION.c + FERMION.cdag})]}, "is a tn.Lead"),
        ({"couplings": (WEAK, {0: Z})}, "list of such pairs"),
        ({"couplings": [(WEAK, Z)]}, "must be a product"),
        ({"couplings": [(WEAK, {1: Z})]}, "coupling 0, there is no site 1"),
        ({"couplings": [(np.exp, {0: Z})]}, "must be a tn.Bath"),
        ({"couplings": [(types.SimpleNamespace(spectral_density=abs, T=None), {0: Z})]}, "its T"),
        ({"couplings": [(LEAD, {0: np.asarray(FERMION.c)})]}, "parity="),
        ({"couplings": [(LEAD, {0: X + Z})], "parity": [[0, 1]]}, "both even and odd"),
        ({"parity": [[0, 1]]}, "is a tn.Lead"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"h": one_site(Z), "y0": UP, "couplings": [(WEAK, {0: X})], "duration": 1}
    with pytest.raises((ValueError, TypeError), match=message):
        tn.with_baths(**arguments | changes)
