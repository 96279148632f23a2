"""Measurements of an operator as a density operator, against dense traces and closed forms."""

import functools
import math
import pickle

import charged
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from dense import TREES, X, Z, dtypes, matrix, normal, random_terms, seeds, trees
from hypothesis import given, settings
from hypothesis import strategies as st
from test_measurements import fermion_operator

import tnflow as tn
from tnflow.tensors.arithmetic.superoperators import projector
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical import gauge
from tnflow.tensors.measure import density, entries

LOWER = np.array([[0.0, 1], [0, 0]])
few = settings(max_examples=12)


def mixture(new_state, seed):
    """Of three pure states, with a trace that is not 1."""
    return sum((k + 1) * projector(new_state(seed=seed + k)) for k in range(3))


def mixture_on(graph, dims, seed, dtype=complex):
    return mixture(functools.partial(tn.TreeState.random, graph, dims, 2, dtype=dtype), seed)


@st.composite
def operators(draw, may_be_skew=True):
    """An operator with a trace, and whether it is Hermitian."""
    seed, dtype = draw(seeds), draw(dtypes)
    if draw(st.booleans()):
        setting = draw(charged.settings(4))
        rho = mixture(functools.partial(setting.state, 2, dtype=dtype), seed)
        other = setting.operator(seed, dtype)[0]
    else:
        graph, dims = draw(trees(5))
        rho = mixture_on(graph, dims, seed, dtype)
        other = tn.TreeOperator.from_terms(graph, random_terms(dims, seed, dtype, False), dims)
    if may_be_skew and draw(st.booleans()):
        return rho + other @ rho / (1 + other.norm()), False
    return (2j * rho if draw(st.booleans()) else rho), True


def normalised(rho):
    full = rho.to_dense()
    return full / np.trace(full)


@few
@given(operators(), seeds, dtypes, st.booleans())
def test_expect(case, seed, dtype, hermitian):
    (rho, is_hermitian), dims = case, case[0].dims
    full, terms = normalised(rho), random_terms(dims, seed, dtype, hermitian)
    graph = nx.Graph([*rho.ranks]) if rho.ranks else nx.empty_graph(dims)
    found = [rho.expect(tn.TreeOperator.from_terms(graph, terms, dims))]
    expected = [np.trace(full @ matrix(terms, dims))]
    everywhere = {site: m for _, factors in terms for site, m in factors.items()}
    for factors in [{}, everywhere, *(factors for _, factors in terms)]:
        found.append(rho.expect(factors))
        expected.append(np.trace(full @ matrix([(1, factors)], dims)))
    assert np.allclose(found, expected, atol=1e-12)
    assert not (hermitian and is_hermitian) or {*map(type, found)} == {float}


@few
@given(operators(), st.data())
def test_density_matrix(case, data):
    (rho, is_hermitian), names = case, list(case[0].dims)
    sites = data.draw(st.permutations(names))[: data.draw(st.integers(0, 4))]
    order = [*map(names.index, sites), *(k for k, name in enumerate(names) if name not in sites)]
    full = normalised(rho).reshape([*rho.dims.values()] * 2)
    size = math.prod(rho.dims[site] for site in sites)
    rest = math.prod(rho.dims.values()) // size
    full = full.transpose(*order, *np.add(order, len(names))).reshape(size, rest, size, rest)
    found = rho.density_matrix(sites)
    assert np.allclose(found, np.trace(full, axis1=1, axis2=3), atol=1e-12)
    assert not is_hermitian or np.array_equal(found, found.conj().T)


def pair_table(rho, firsts, seconds):
    return np.einsum("ab,ibc,jca->ij", normalised(rho), firsts, seconds, optimize=True)


@few
@given(operators(), seeds, dtypes, st.booleans())
def test_correlations(case, seed, dtype, adjoint):
    rng, rho = np.random.default_rng(seed), case[0]
    a, b = ({k: normal(rng, (n, n), dtype) for k, n in rho.dims.items()} for _ in "ab")
    b = {k: m.conj().T for k, m in a.items()} if adjoint else b
    full = ([matrix([(1, {k: m})], rho.dims) for k, m in x.items()] for x in (a, b))
    expected = pair_table(rho, *full)
    assert np.allclose(rho.correlations([*a.values()], [*b.values()]), expected, atol=1e-12)
    some = rho.correlations(dict([*a.items()][::-2]), dict([*b.items()][1:]))
    assert np.allclose(some, expected[::-2, 1:], atol=1e-12)


@few
@given(trees(6, max_size=2), seeds, st.sampled_from([1, 2**21]))
def test_correlations_of_fermions_among_other_sites(tree, seed, batch):
    (graph, dims), rng = tree, np.random.default_rng(seed)
    dims = {site: 2 + (k == 0) for k, site in enumerate(dims)}
    parity = {site: [0, 1, 1][:n] for k, (site, n) in enumerate(dims.items()) if k != 2}
    rho, odd = (
        mixture_on(graph, dims, seed),
        {k: np.not_equal.outer(p, p) for k, p in parity.items()},
    )
    a, b = ({k: normal(rng, m.shape, complex) * m for k, m in odd.items()} for _ in "ab")
    full = ([fermion_operator(dims, parity, *item) for item in x.items()] for x in (a, b))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "BATCH_ENTRIES", batch)
        found = rho.correlations(a, b, parity=parity)
    assert np.allclose(found, pair_table(rho, *full), atol=1e-12)


def test_free_fermions_have_the_fermi_function():
    site, single = tn.models.fermion(), normal(np.random.default_rng(0), (5, 5), complex)
    single, parity = (single + single.conj().T) / 2, [site.parity] * 5
    terms = [(c, [(i, site.cdag), (j, site.c)]) for (i, j), c in np.ndenumerate(single)]
    h = tn.MPO.from_terms(terms, [2] * 5, parity=parity)
    rho = tn.MPO.from_dense(scipy.linalg.expm(-h.to_dense()), h.dims)
    rho = rho.with_charges(tn.Charges.find(h))
    filled = np.linalg.inv(np.eye(5) + scipy.linalg.expm(single))
    assert np.allclose(rho.correlations(site.cdag, site.c, parity=parity), filled.T)
    assert rho.expect(h) == pytest.approx(np.trace(filled @ single).real)
    adding = tn.MPO.from_terms([(1, {2: site.cdag})], h.dims, parity=parity)
    assert rho.expect(adding) == rho.expect(adding.with_charges(rho.charges)) == 0
    assert rho.expect({2: site.cdag, 1: site.c}) == pytest.approx(filled[1, 2])
    with pytest.raises(ValueError, match="trace 0"):
        (adding @ rho).expect({2: site.n})


def fits(points, rho):
    expected = len(points) * normalised(rho).diagonal().real
    flat = np.ravel_multi_index(points.T, tuple(rho.dims.values()))
    counts, common = np.bincount(flat, minlength=len(expected)), expected > 5
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    return (
        not counts[expected < 1e-10].any() and scipy.stats.chi2.sf(statistic, common.sum()) > 1e-4
    )


@few
@given(operators(may_be_skew=False), seeds)
def test_samples_pass_a_chi_squared_test(case, seed):
    assert fits(case[0].sample(5000, seed=seed), case[0])


@pytest.mark.parametrize("graph", [TREES["comb"], nx.balanced_tree(4, 1)], ids=["comb", "fork"])
def test_samples_of_correlated_branches(graph, monkeypatch):
    monkeypatch.setattr(entries, "BATCH_ENTRIES", 2**17)
    rho = mixture_on(graph, dict.fromkeys(graph, 2), 0).round()
    assert fits(rho.sample(10_000, seed=0), rho)


def test_only_clearly_improper_probabilities_are_refused():
    def diagonal(*values):
        return tn.MPO.from_dense(np.diag(values), [2, 2])

    assert (diagonal(0.5, -1e-4, -1e-4, 0.5).sample(1000, seed=0).sum(axis=1) != 1).all()
    for bad in -0.1, 0.1j:
        with pytest.raises(ValueError, match="no density operator"):
            diagonal(0.5, bad, 0.2, 0.5).sample(100, seed=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_long_chain_with_a_trace_beyond_a_float(scale):
    """The Gibbs state of the classical Ising chain, whose correlations are powers of tanh."""
    sites, bond = 300, np.exp([[1.0, -1.0], [-1.0, 1.0]])
    core = scale * np.einsum("ls,so,si,sr->loir", bond, *[np.eye(2)] * 3)
    rho = tn.MPO([core.sum(axis=0), *[core] * (sites - 2), core.sum(axis=3)])
    distances = abs(np.arange(sites) - np.array([[0], [150]]))
    assert np.allclose(rho.correlations({0: Z, 150: Z}, Z), np.tanh(1) ** distances)
    assert rho.expect({200: Z, 207: Z}) == pytest.approx(np.tanh(1) ** 7)
    energy = tn.MPO.from_terms([(1, {k: Z, k + 1: Z}) for k in range(sites - 1)], rho.dims)
    assert rho.expect(energy) == pytest.approx((sites - 1) * np.tanh(1))
    assert np.allclose(rho.density_matrix([0, sites - 1]), np.eye(4) / 4)
    spins = 1 - 2 * rho.sample(100, seed=0)
    assert (spins[:, 1:] * spins[:, :-1]).mean() == pytest.approx(np.tanh(1), abs=0.02)


def test_a_part_that_the_frobenius_norm_cannot_see_is_measured():
    dims = [2] * 200
    rho = projector(tn.MPS.product([[1, 0]] * 200)) + tn.MPO.identity(dims) / 2.0**200
    assert rho.expect({100: Z}) == pytest.approx(0.5)


def test_large_sparse_sites():
    weights, number = 0.5 ** np.arange(200), scipy.sparse.diags(np.arange(200.0))
    rho = tn.MPO.from_terms([(1, {1: scipy.sparse.diags(weights)})], [2, 200])
    assert rho.expect({1: number}) == pytest.approx(1)
    assert rho.expect(tn.MPO.from_terms([(3, {1: number})], rho.dims)) == pytest.approx(3)


@pytest.mark.parametrize(
    "call",
    [
        lambda rho: rho.expect({0: Z}),
        lambda rho: rho.density_matrix([0]),
        lambda rho: rho.correlations(Z, Z),
        lambda rho: rho.sample(1, seed=0),
    ],
)
def test_a_zero_trace_is_refused(call):
    # On many sites, even a trace that is only rounding error dwarfs the Frobenius norm.
    noisy = tn.MPO.from_terms([(1, {70: np.diag([0.1 + 0.2, -0.3])})], [2] * 140)
    for rho in tn.models.heisenberg(3).round(), 0 * tn.MPO.identity([2, 2]), noisy:
        with pytest.raises(ValueError, match="trace 0"):
            call(rho)


@pytest.mark.parametrize("size", [1e-11, 2e-4, 0.1])
def test_no_anti_hermitian_part_is_dropped(size):
    rho = tn.MPO.from_dense(np.diag([0.5 + 1j * size, 0.5 - 1j * size]), [2])
    found = rho.expect({0: Z}), rho.correlations(Z, np.eye(2))[0, 0]
    for value in *found, np.trace(rho.density_matrix([0]) @ Z):
        assert value / size == pytest.approx(2j, rel=1e-4)


@pytest.mark.filterwarnings("ignore:y0 was cut")
def test_a_coarse_run_from_a_hermitian_start_has_real_means_but_does_not_pass_that_on():
    h, psi = tn.models.heisenberg(5), tn.MPS.random([2] * 5, 2, seed=0, dtype=complex)
    equation, options = tn.Lindblad(h, [(0.2, {1: LOWER})]), {"method": tn.TwoSite(rank=3), "dt": 1}
    rho = tn.evolve(equation, psi, [0, 1], **options).state
    later = tn.evolve(equation, rho, [1, 2], **options).state
    for x in rho, later, pickle.loads(pickle.dumps(rho)), (rho / rho.trace()).round():
        assert isinstance(x.expect({2: Z}), float)
    turned = tn.evolve(tn.Schrodinger(h), rho, [0, 1], **options).state
    assert abs(turned.expect({2: Z}).imag) > 1e-3


@pytest.mark.parametrize(
    "changed",
    [
        lambda rho: rho.round(3),
        lambda rho: rho.pad(20),
        lambda rho: rho.H,
        lambda rho: rho.with_charges(tn.Charges([[0, 0]] * 3)),
    ],
    ids=["round", "pad", "H", "with_charges"],
)
def test_another_form_of_what_counts_as_hermitian_does_so_too(changed):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 8, 8))
    plain = tn.MPO.from_dense(real @ real.T + 1e-4j * imaginary, [2] * 3)
    rho = changed(data_of(plain).as_hermitian().tensor())
    dense, mean = rho.to_dense(), rho.expect({0: Z})
    expected = np.trace(dense @ np.kron(Z, np.eye(4))) / np.trace(dense)
    assert isinstance(mean, float)
    assert mean == pytest.approx(expected.real)
    assert changed(plain).expect({0: Z}) == pytest.approx(expected, abs=1e-12)


def test_the_result_of_lindblad_gives_what_the_run_observed():
    h, psi = tn.models.heisenberg(5), tn.MPS.product(np.eye(2)[[0, 1, 0, 1, 1]])
    observe = {"energy": h, "z": {2: Z}, "hop": {1: LOWER, 2: LOWER.T}, "x": {0: X}}
    run = tn.evolve(
        tn.Lindblad(h, [(0.2, {k: LOWER}) for k in range(5)]),
        psi.with_charges(tn.Charges.find(h)),
        [0, 1],
        dt=0.25,
        method=tn.TwoSite(cutoff=1e-4),
        observe=observe,
    )
    for name, op in observe.items():
        value, observed = run.state.expect(op), run.observed[name][-1]
        assert value == pytest.approx(observed, abs=1e-13)
        assert isinstance(value, float) == isinstance(observed, float) == (name != "hop")
    ups = 1 - run.state.sample(4000, seed=0)[:, 2].mean()
    assert 2 * ups - 1 == pytest.approx(run.observed["z"][-1], abs=0.05)


def test_the_entropy_of_an_operator_is_that_of_a_vector():
    bell = projector(tn.MPS.from_dense(np.eye(2)))
    assert bell.entropy(1) == pytest.approx(math.log(4))
    p = np.linalg.eigvalsh(bell.density_matrix([0]))
    assert scipy.stats.entropy(p.clip(0)) == pytest.approx(math.log(2))


@pytest.mark.parametrize("is_mixed", [False, True])
def test_measuring_each_site_in_turn_takes_a_few_sweeps_in_all(is_mixed, monkeypatch):
    calls = []

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: calls.append(name) or original(*args))

    x = tn.MPS.random([2] * 40, 2, seed=0)
    x = projector(x) if is_mixed else x
    count(gauge, "split_axis")
    count(density.PartialTraces, "onto")
    count(density.Density, "core")
    count(tn.tensors.measure.expectation, "gram")
    for site in range(40):
        x.expect({site: Z})
    assert 40 < len(calls) <= 40 * (5 if is_mixed else 2)
