"""Infinite chains, against closed forms, the middle of finite chains, and TeNPy."""

import functools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import tenpy
from dense import X, Z
from scipy.integrate import quad
from scipy.special import j0

import tnflow as tn

Y, N = 1j * X @ Z, np.diag([0.0, 1.0])
UP, NEEL = tn.InfiniteMPS.product([[1, 0]]), tn.InfiniteMPS.product([[1, 0], [0, 1]])
CHARGED = NEEL.with_charges(tn.Charges([[1, -1]] * 2))
infinite = tn.InfiniteMPO.from_terms


def exchange(delta=1.0, second=0.0, s=0.5):
    site = tn.models.spin(s)
    pairs = (0.5, site.sp, site.sm), (0.5, site.sm, site.sp), (delta, site.sz, site.sz)
    couplings = {1: 1.0, 2: second}.items()
    return [(c * j, {0: a, k: b}) for k, j in couplings for c, a, b in pairs if c * j]


def ising(g, along=Z, across=X):
    return infinite([(-1, {0: along, 1: along}), (-g, {0: across})], [2])


def finite(terms, sites, period=1):
    shifted = (
        (c, {k + shift: matrix for k, matrix in product.items()})
        for c, product in terms
        for shift in range(0, sites, period)
    )
    return tn.MPO.from_terms([term for term in shifted if max(term[1]) < sites], [2] * sites)


def ising_energy(g):
    return -quad(lambda k: abs(g - np.exp(1j * k)), 0, np.pi, epsabs=1e-13)[0] / np.pi


XX, FRUSTRATED = (tn.Schrodinger(infinite(x, [2])) for x in (exchange(0), exchange(0.5, 0.4)))


@functools.cache
def quenched():
    return tn.evolve(XX, CHARGED, [0, 1], dt=0.25, method=tn.TEBD(cutoff=1e-8, order=4)).state


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, tn.Splitting()], ids=["default", "Splitting"])
def test_the_neel_order_of_the_xx_chain(method):
    times, converged = np.linspace(0, 1.5 if method else 4, 5), tn.Converged(1e-6, method=method)
    run = tn.evolve(XX, NEEL, times, observe={0: Z}, method=converged)
    errors = abs(run.observed[0] - np.outer(j0(2 * times), [1, -1]))
    assert errors.max() < 1e-6 and np.all(errors <= run.observed_error[0])


def test_runs_without_observations_are_right_too():
    for t, y in tn.trajectory(XX, NEEL, [0, 1, 2]):
        assert y.expect({-3: Z}) == pytest.approx(-j0(2 * t), abs=1e-4)
    first = tn.evolve(XX, NEEL, [0, 1], observe={0: {0: Z}})
    later = tn.evolve(XX, first, [2], observe={0: {0: Z}})
    assert later.observed[0] == pytest.approx(j0(4), abs=1e-3)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("y0", [NEEL, CHARGED], ids=["dense", "charged"])
def test_splitting_grows_its_ranks(y0, order):
    y = tn.evolve(XX, y0, [0, 1], dt=0.25, method=tn.Splitting(cutoff=1e-7, order=order)).state
    assert y.expect({0: Z}) == pytest.approx(j0(2), abs=3e-6)


@pytest.mark.parametrize("order", [2, 4])
def test_splitting_has_its_order_in_a_mean_field(order):
    start, equation = tn.InfiniteMPS.product([[3, 1]]), tn.Schrodinger(ising(0.7))
    spin = scipy.integrate.solve_ivp(
        lambda t, m: 2 * np.cross(m, [0.7, 0, 2 * m[2]]),
        (0, 1),
        [0.6, 0, 0.8],
        rtol=1e-12,
        atol=1e-13,
    ).y[:, -1]
    method = tn.Splitting(rank=1, order=order)
    ends = (tn.evolve(equation, start, [0, 1], dt=dt, method=method).state for dt in (0.25, 0.125))
    coarse, fine = (np.linalg.norm([y.expect({0: m}) for m in (X, Y, Z)] - spin) for y in ends)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.4)


def test_splitting_at_a_fixed_rank_keeps_the_energy():
    h, y0 = infinite(exchange(0.5, 0.4), [2]), quenched().without_charges().round(4)
    y = tn.evolve(tn.Schrodinger(h), y0, [0, 0.5], dt=0.05, method=tn.Splitting()).state
    assert y.ranks == (4, 4) and y.fidelity(y0) < 0.99
    assert y.expect(h) == pytest.approx(y0.expect(h), abs=1e-6)


@pytest.mark.slow
def test_second_neighbours_against_the_middle_of_a_long_chain():
    chain = tn.Schrodinger(finite(exchange(0.5, 0.4), 24)), tn.MPS.product([[1, 0], [0, 1]] * 12)
    observe = {"z": {12: Z}, "far": {11: X, 14: X}}
    run, exact = (tn.evolve(*x, [0, 0.5, 1], observe=observe) for x in ((FRUSTRATED, NEEL), chain))
    for name in observe:
        bars = run.observed_error[name] + exact.observed_error[name]
        assert np.all(abs(run.observed[name] - exact.observed[name]) <= bars) and max(bars) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 12))]
)
def test_drawn_cells_with_a_drive_against_a_finite_chain(seed):
    random = np.random.default_rng(seed)
    period, reach, paulis = 1 + seed % 3, 1 + seed % 2, [X, Y, Z]
    terms = [
        (random.uniform(-1, 1), {k: paulis[a], k + distance: paulis[b]})
        for k in range(period)
        for distance, (a, b) in zip([1, reach], random.integers(3, size=(2, 2)))
    ]
    field, vectors = [(1.0, {0: X})], random.standard_normal((period, 2))
    equations = (
        tn.Schrodinger([build(terms), (build(field), np.cos)])
        for build in (lambda x: infinite(x, [2] * period), lambda x: finite(x, 18, period))
    )
    starts = tn.InfiniteMPS.product(vectors), tn.MPS.product([*vectors] * (18 // period))
    run, exact = (
        tn.evolve(*pair, [0, 0.2, 0.4], observe={0: {9: Z}}, method=tn.Converged(tol)).observed[0]
        for *pair, tol in zip(equations, starts, (1e-4, 2e-5))
    )
    assert np.allclose(run, exact, atol=1.2e-4, rtol=0)


def test_imaginary_time_leads_to_the_ground_state():
    run = tn.evolve(tn.Linear(-ising(1.5)), UP, [0, 6], observe={0: ising(1.5)})
    assert run.observed[0][-1] == pytest.approx(ising_energy(1.5), abs=1e-3)


def test_a_constant_term_changes_nothing():
    equation = tn.Schrodinger([infinite(exchange(0), [2]), (0 * ising(1), np.cos)])
    y = tn.evolve(equation, NEEL, [0, 0.5], dt=0.25, method=tn.Splitting(cutoff=1e-6)).state
    assert y.expect({0: Z}) == pytest.approx(j0(1), abs=1e-5)


def test_kicks_and_circuits_act_in_every_cell():
    echo = tn.Schrodinger(infinite(exchange(0), [2]), kicks=[(0.5, [(Z, [0])])])
    assert tn.evolve(echo, NEEL, [0, 1], observe={0: Z}).observed[0][1] == pytest.approx(
        [1, -1], abs=1e-3
    )
    hadamard, cz = (X + Z) / np.sqrt(2), np.diag([1, 1, 1, -1])
    circuit = tn.Circuit([[(hadamard, [0]), (hadamard, [1])], [(cz, [0, 1]), (cz, [2, 1])]])
    cluster = tn.evolve(circuit, tn.InfiniteMPS.product([[1, 0]] * 2), [0, 2]).state
    assert cluster.expect({4: Z, 5: X, 6: Z}) == pytest.approx(1)
    assert cluster.entropy() == pytest.approx([np.log(2)] * 2)


@pytest.mark.parametrize("has_charges", [False, True])
def test_free_fermions_hop_to_second_neighbours(has_charges):
    site, hops = tn.models.fermion(), {1: 1.0, 2: 0.5j}
    terms = [(t, [(0, site.cdag), (k, site.c)]) for k, t in hops.items()]
    terms += [(np.conj(t), [(k, site.cdag), (0, site.c)]) for k, t in hops.items()]
    y0 = NEEL.with_charges(tn.Charges([site.charges] * 2)) if has_charges else NEEL
    equation, method = tn.Schrodinger(infinite(terms, [2])), tn.Splitting(cutoff=1e-5)
    y = tn.evolve(equation, y0, [0, 0.4], dt=0.1, method=method).state
    single = sum(t * np.eye(40, k=k) + np.conj(t) * np.eye(40, k=-k) for k, t in hops.items())
    filled = scipy.linalg.expm(-0.4j * single)[:, 1::2]
    exact = (filled.conj() @ filled.T)[20:24, 20:24]
    found = y.correlations(*(dict.fromkeys(range(4), m) for m in (site.cdag, site.c)))
    assert np.allclose(found, exact, atol=2e-4) and abs(exact[0, 3]) > 1e-2
    assert y.expect({3: site.cdag, 0: site.c}) == pytest.approx(exact[3, 0], abs=2e-4)
    assert y.expect({0: site.c}) == 0 and y.charge == (1 if has_charges else None)


def test_the_aklt_state_in_any_gauge():
    random, spin = np.random.default_rng(0), tn.models.spin(1)
    core = np.stack([np.sqrt(2) * np.eye(2, k=1), -Z, -np.sqrt(2) * np.eye(2, k=-1)], axis=1)
    gauge = random.standard_normal((2, 2)) + 1j * random.standard_normal((2, 2))
    y = tn.InfiniteMPS([7 * np.einsum("ab,bsc,cd->asd", gauge, core, np.linalg.inv(gauge))])
    row = y.correlations(spin.sz, dict.fromkeys(range(1, 6), spin.sz))[0]
    assert np.allclose(row, 4 / 3 * (-1 / 3) ** np.arange(1, 6))
    assert y.correlation_length() == pytest.approx(1 / np.log(3))
    assert y.singular_values(5) == pytest.approx([0.5**0.5] * 2)
    assert np.allclose(y.density_matrix([-1]), np.eye(3) / 3)
    assert y.expect(infinite(exchange(s=1), [3])) == pytest.approx(-4 / 3)
    assert y.fidelity(tn.InfiniteMPS.product([[0, 1, 0]] * 2)) == pytest.approx(1 / 3)
    assert tn.InfiniteMPS(y.cores).fidelity(y) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("g", [0.5, 0.9, 1.5])
def test_the_ising_energy_and_order(g):
    found = tn.ground_state(ising(g))
    assert found.converged and found.energy == pytest.approx(ising_energy(g), abs=1e-10)
    assert abs(found.state.expect({0: Z})) == pytest.approx(max(1 - g**2, 0) ** 0.125, abs=1e-6)


@pytest.mark.slow
def test_the_heisenberg_energy():
    with pytest.warns(UserWarning, match="so small a gap"):
        found = tn.ground_state(infinite(exchange(), [2]))
    assert 0 < found.energy - (0.25 - np.log(2)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("along", "across", "y0"),
    [
        (Z, X, tn.InfiniteMPS([np.eye(2)[:, :, None] * np.eye(2)])),
        (X, Z, UP.with_charges(tn.Charges([[0, 1]], modulo=2))),
        pytest.param(Y, Z, UP, marks=pytest.mark.slow),
    ],
    ids=["cat", "parity", "complex"],
)
def test_a_symmetric_start_gives_a_pure_phase(along, across, y0):
    y = tn.ground_state(ising(0.5, along, across), y0).state
    assert abs(y.expect({0: along})) == pytest.approx(0.75**0.125, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "energy", "period"),
    [
        ([(1, {0: Z, 1: Z}), (0.5, {0: X})], ising_energy(0.5), 2),
        ([(-3, {0: N}), (20, {0: N, 1: N}), (10, {0: N, 2: N})], -1, 3),
        ([(-1, {0: Z, 1: Z}), (0.6, {0: Z, 2: Z})], -0.6, 4),
        (exchange(1, 0.5), -3 / 8, 2),
    ],
    ids=["antiferromagnet", "crystal", "ANNNI", "dimers"],
)
def test_a_cell_that_is_too_short_grows(terms, energy, period):
    found = tn.ground_state(infinite(terms, [2]), UP)
    assert found.energy == pytest.approx(energy, abs=1e-10) and len(found.state.dims) == period
    assert found.state.correlation_length() < 1


@pytest.mark.slow
def test_charges_fix_the_filling():
    site = tn.models.fermion()
    hops = [
        (-t, [(k + a, site.cdag), (k + 1 - a, site.c)])
        for k, t in enumerate([1, 0.3])
        for a in (0, 1)
    ]
    h = infinite([*hops, (5, {0: site.n}), (5, {1: site.n})], [2, 2])
    found = tn.ground_state(h, NEEL.with_charges(tn.Charges([site.charges] * 2)))
    assert found.energy == pytest.approx((ising_energy(0.3) + 5) / 2, abs=1e-10)
    assert found.state.charge == 1 and tn.ground_state(h).energy == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": tn.TEBD(8), "dt": 0.1}, {"method": tn.Splitting(rank=4), "dt": 0.2}],
    ids=["series", "TEBD", "Splitting"],
)
@pytest.mark.parametrize("problem", [(XX, CHARGED), (tn.Schrodinger(ising(1)), UP)])
def test_a_checkpoint_resumes(problem, options, path, steps):
    run = functools.partial(tn.evolve, *problem, [0, 0.2, 0.6], observe={0: Z}, **options)
    whole, count = run(), steps["taken"]
    steps["left"] = 2
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    steps["left"] = 10**9
    assert np.allclose(run(checkpoint=path).observed[0], whole.observed[0], atol=1e-12, rtol=0)
    assert steps["taken"] == 2 * count and tn.load(path).state.fidelity(whole.state) > 1 - 1e-10


def test_files_pickles_drawings_and_plans(path):
    h, y = infinite(exchange(0.5, 0.4), [2]), quenched()
    tn.save(path, h)
    stored = tn.load(path)
    for x in y, y.without_charges():
        tn.save(path, x)
        for other in tn.load(path), pickle.loads(pickle.dumps(x)):
            assert other.expect(stored) == pytest.approx(y.expect(h)) and other.charge == x.charge
    for x in h, y:
        assert x.draw().collections
        plt.close("all")
    for kind in tn.TEBD, tn.Splitting:
        small, large = (tn.plan(XX, NEEL, method=kind(rank=rank)).flops for rank in (50, 100))
        assert large / small == pytest.approx(8, rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("conserves", [False, True])
@pytest.mark.parametrize("adds_adjoint", [False, True])
def test_conversion_from_and_to_tenpy(conserves, adds_adjoint):
    options = {"L": 3, "bc_MPS": "infinite", "V": 0.7, "mu": 0.2, "explicit_plus_hc": adds_adjoint}
    model = tenpy.FermionChain(options | {"conserve": "N" if conserves else None})
    sites = model.lat.mps_sites()
    psi = tenpy.MPS.from_product_state(sites, ["full", "empty", "empty"], "infinite")
    h, y0 = tn.from_tenpy(model.H_MPO), tn.from_tenpy(psi, charges=True)
    y = tn.evolve(tn.Schrodinger(h), y0, [0, 0.5], dt=0.25, method=tn.TEBD(cutoff=1e-6)).state
    theirs = tn.to_tenpy(y, sites)
    assert theirs.norm_test().max() < 1e-8 and y.charge == (1 if conserves else None)
    assert np.allclose(theirs.expectation_value("N"), [y.expect({k: N}) for k in range(3)])
    assert np.allclose(theirs.entanglement_entropy(), y.entropy())
    assert model.H_MPO.expectation_value(theirs) == pytest.approx(y.expect(h))
    c = tn.models.fermion().c
    far = infinite([(1j, [(0, c.T), (4, c)]), (-1j, [(4, c.T), (0, c)]), (3, {0: N, 2: N})], [2])
    assert tn.to_tenpy(far, sites).expectation_value(theirs) == pytest.approx(y.expect(far))
    found = tn.from_tenpy(theirs, charges=True).expect({0: c.T, 2: c})
    assert found == pytest.approx(theirs.expectation_value_term([("Cd", 0), ("C", 2)]))
    theirs.convert_form(["A", "C", "B"])
    assert tn.from_tenpy(theirs, charges=True).fidelity(y) == pytest.approx(1)
    if conserves:
        with pytest.raises(ValueError, match="symmetry"):
            tn.to_tenpy(ising(1), sites)
    model.add_exponentially_decaying_coupling(1.0, 0.5, "N", "N")
    with pytest.raises(ValueError, match="infinite range"):
        tn.from_tenpy(model.calc_H_MPO())


RUN = functools.partial(tn.evolve, times=[0, 1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (NEEL.norm, "fidelity"),
        (lambda: RUN(XX, NEEL, method=tn.Adaptive()), "no distance.*Converged"),
        (lambda: RUN(XX, NEEL, method=tn.TwoSite(), dt=0.1), "TEBD or tn.Splitting"),
        (lambda: RUN(XX, NEEL, method=tn.Splitting(), dt=0.1), "rank 1"),
        (lambda: RUN(FRUSTRATED, NEEL, method=tn.TEBD(), dt=0.1), "sites 0 and 2"),
        (lambda: RUN(XX, tn.MPS.product([[1, 0]] * 2)), "both be infinite"),
        (lambda: RUN(tn.Schrodinger(ising(1)), CHARGED), "without_charges"),
        (lambda: tn.Lindblad(ising(1), []), "only Schrodinger"),
        (lambda: tn.ground_state(infinite([(1j, {0: Z, 1: Z})], [2])), "not Hermitian"),
        (lambda: infinite([(1, {0: tn.models.fermion().c})], [2]), "odd number"),
        (lambda: infinite([(1, {0.5: Z})], [2]), "no site 0.5"),
        (lambda: UP.apply([(np.eye(4), [0, 1])]), "cell of two"),
        (lambda: tn.InfiniteMPS([np.ones((2, 2, 3))]), "fits the next"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_kick_on_a_cell_of_one_site_under_splitting():
    turn = scipy.linalg.expm(-0.25j * np.pi * Y)
    equation = tn.Schrodinger(infinite([(1, {0: Z, 2: Z})], [2]), kicks=[(0.5, [(turn, [0])])])
    run = tn.evolve(equation, UP, [0, 0.5, 1], observe={0: {0: X}})
    assert run.observed[0] == pytest.approx([0, 1, np.cos(1) ** 2], abs=1e-3)


@pytest.mark.parametrize("spread", [1, 1e4, 1e7])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_badly_scaled_gauge(spread, dtype):
    core = np.random.default_rng(0).standard_normal((4, 2, 8)).view(dtype)[..., :4]
    scales = np.geomspace(1, spread, 4)
    y = tn.InfiniteMPS([core * scales[:, None, None] / scales] * 2)
    plain, seen = (np.einsum("asb,st,ctd->acbd", core.conj(), m, core) for m in (np.eye(2), X))
    far = np.linalg.matrix_power(plain.reshape(16, 16) / np.linalg.norm(plain), 200)
    exact = np.trace(far @ seen.reshape(16, 16)) / np.trace(far @ plain.reshape(16, 16))
    assert y.expect({1: X}) == pytest.approx(exact.real, abs=1e-8)


def test_copies_of_one_branch_are_no_cat():
    core = np.zeros((3, 2, 3))
    core[:, 0] = np.eye(3)
    assert tn.InfiniteMPS([core]).entropy() == pytest.approx([0])
    core[2] = core[2, ::-1].copy()
    assert abs(tn.InfiniteMPS([core]).expect({0: Z})) < 0.9


def test_the_fidelity_of_a_long_cell():
    other = tn.InfiniteMPS.product([[0.1, 0.99**0.5]])
    assert tn.InfiniteMPS.product([[1, 0]] * 400).fidelity(other) == pytest.approx(0.01)


def test_the_parity_can_be_stated():
    site, y = tn.models.fermion(), tn.InfiniteMPS.product([[1, 1], [0, 1], [1, 1]])
    assert y.expect({0: site.cdag, 2: site.c}, parity=[site.parity] * 3) == pytest.approx(-0.25)
    found = y.correlations({0: site.cdag}, {2: site.c}, parity=[site.parity, None, site.parity])
    assert found.item() == pytest.approx(0.25)


@pytest.mark.slow
def test_near_a_transition_of_first_order_the_lower_phase_wins():
    attraction = [(-0.5, {0: X, 1: X}), (-0.5, {0: Y, 1: Y}), (-4, {0: N, 1: N}), (3.95, {0: N})]
    assert tn.ground_state(infinite(attraction, [2])).energy == pytest.approx(-0.05)


@pytest.mark.slow
@pytest.mark.parametrize("field", [1e-6, -1e-6])
def test_a_tiny_field_pins_the_order(field):
    y = tn.ground_state(ising(0.9) - infinite([(field, {0: Z})], [2])).state
    assert y.expect({0: Z}) == pytest.approx(np.sign(field) * 0.19**0.125, abs=1e-3)


@pytest.mark.slow
def test_the_critical_ising_chain_has_its_energy():
    with pytest.warns(UserWarning, match="so small a gap"):
        assert tn.ground_state(ising(1)).energy == pytest.approx(-4 / np.pi, abs=2e-7)


@pytest.mark.slow
def test_a_spiral_has_the_energy_of_its_untwisted_chain():
    site, twist = tn.models.spin(), np.exp(2j) / 2
    hops = [(-twist, {0: site.sp, 1: site.sm}), (-np.conj(twist), {0: site.sm, 1: site.sp})]
    with pytest.warns(UserWarning, match="likely error"):
        found = tn.ground_state(infinite([*hops, (-0.125, {0: Z, 1: Z})], [2]), rank=16)
    assert found.energy == pytest.approx((3 - 3 * np.sqrt(3)) / 8, abs=1e-4)


@pytest.mark.slow
def test_phases_that_separate_are_refused():
    with pytest.raises(tn.ConvergenceError, match="phases may separate"):
        tn.ground_state(infinite(exchange(-2), [2]), CHARGED, rank=16)
