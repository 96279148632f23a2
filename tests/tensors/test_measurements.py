"""Entries, sums, density matrices, correlations and samples against dense arrays."""

import functools
import math

import charged
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from dense import DOWN, PLUS, TREES, UP, X, Y, Z, dtypes, matrix, normal, seeds, trees
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn
from tnflow.tensors.measure import entries


@st.composite
def states(draw):
    seed, dtype = draw(seeds), draw(dtypes)
    if draw(st.booleans()):
        return 3 * draw(charged.settings()).state(3, seed, dtype)
    return 3 * tn.TreeState.random(*draw(trees(7)), 3, seed=seed, dtype=dtype)


def unit_vector(x):
    vector = x.to_dense().ravel()
    return vector / np.linalg.norm(vector)


def fermion_operator(dims, parity, site, array):
    """The Jordan-Wigner form of an odd matrix."""
    earlier = list(dims)[: list(dims).index(site)]
    string = {k: np.diag((-1.0) ** np.array(parity[k])) for k in earlier if k in parity}
    return matrix([(1, {**string, site: array})], dims)


@given(states(), seeds)
def test_entries_and_their_sum(x, seed):
    full = x.to_dense()
    sizes = np.array(full.shape)
    indices = np.random.default_rng(seed).integers(-sizes, sizes, (2, 5, full.ndim))
    assert np.allclose(x.entries(indices), full[tuple(np.moveaxis(indices, -1, 0))], atol=1e-13)
    assert np.isclose(x.entries(indices[0, 0]), full[tuple(indices[0, 0])], atol=1e-13)
    assert x.entries([]).shape == (0,)
    assert np.isclose(x.sum(), full.sum(), atol=1e-12)


def test_many_entries_in_several_batches(monkeypatch):
    x = tn.MPS.random([12, 3, 40, 12], 12, dtype=complex, seed=0)
    indices = np.argwhere(np.ones(x.dims))
    assert np.allclose(x.entries(indices), x.to_dense().ravel(), atol=1e-14)
    monkeypatch.setattr(entries, "BATCH_ENTRIES", 5000)
    assert np.allclose(x.entries(indices), x.to_dense().ravel(), atol=1e-14)


def test_scales_beyond_a_float():
    x = tn.MPS.product([[1e200, 1e-100]] * 4 + [[1e-200, 1e100]] * 4)
    points = [[0] * 8, [1] * 8, [0] * 4 + [1] * 4, [1] * 4 + [0] * 4]
    assert np.allclose(x.entries(points), [1, 1, np.inf, 0], atol=0)
    assert np.isclose(tn.MPS.product([[1e200] * 2] * 3 + [[1e-200] * 2] * 3).sum(), 64)
    huge = tn.MPS.product([[3e100, 4e100]] * 1200)
    assert np.allclose(huge.density_matrix([0, 1199]).diagonal()[0], 0.36**2)
    assert np.allclose(huge.correlations({3: Z}, {1100: X}), -0.28 * 0.96)
    assert abs(huge.sample(20, seed=0).mean() - 0.64) < 0.02


@given(states(), st.data())
def test_density_matrix(x, data):
    names = list(x.dims)
    sites = data.draw(st.permutations(names))[: data.draw(st.integers(0, 4))]
    full = unit_vector(x).reshape(tuple(x.dims.values()))
    rows = np.moveaxis(full, [names.index(site) for site in sites], range(len(sites)))
    rows = rows.reshape(math.prod(x.dims[site] for site in sites), -1)
    assert np.allclose(x.density_matrix(sites), rows @ rows.conj().T, atol=1e-13)


@given(states(), seeds, dtypes, st.booleans())
def test_correlations(x, seed, dtype, adjoint):
    rng, v = np.random.default_rng(seed), unit_vector(x)
    a, b = ({k: normal(rng, (n, n), dtype) for k, n in x.dims.items()} for _ in "ab")
    b = {k: m.conj().T for k, m in a.items()} if adjoint else b
    bras = [v.conj() @ matrix([(1, {k: m})], x.dims) for k, m in a.items()]
    kets = [matrix([(1, {k: m})], x.dims) @ v for k, m in b.items()]
    expected = np.array(bras) @ np.array(kets).T
    assert np.allclose(x.correlations([*a.values()], [*b.values()]), expected, atol=1e-12)
    some = x.correlations(dict([*a.items()][::-2]), dict([*b.items()][1:]))
    assert np.allclose(some, expected[::-2, 1:], atol=1e-12)


@given(trees(7, max_size=2), seeds, st.booleans(), st.sampled_from([1, 2**21]))
def test_correlations_of_fermions_among_other_sites(tree, seed, adjoint, batch):
    (graph, dims), rng = tree, np.random.default_rng(seed)
    dims = {site: 2 + (k == 0) for k, site in enumerate(dims)}
    parity = {site: [0, 1, 1][:n] for k, (site, n) in enumerate(dims.items()) if k != 2}
    x = tn.TreeState.random(graph, dims, 3, seed=seed, dtype=complex)
    odd = {k: np.not_equal.outer(p, p) for k, p in parity.items()}
    a, b = ({k: normal(rng, m.shape, complex) * m for k, m in odd.items()} for _ in "ab")
    b = {k: m.conj().T for k, m in a.items()} if adjoint else b
    v, full = unit_vector(x), functools.partial(fermion_operator, dims, parity)
    bras, kets = [v.conj() @ full(*item) for item in a.items()], [full(*i) @ v for i in b.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "BATCH_ENTRIES", batch)
        found = x.correlations(a, b, parity=parity)
    assert np.allclose(found, np.array(bras) @ np.array(kets).T, atol=1e-12)


def test_named_fermion_matrices_get_their_string_from_parity():
    site, spin = tn.models.electron(), tn.models.spin()
    x = tn.MPS.random([4] * 4, 6, charges=tn.Charges([site.charges] * 4), charge=(2, 2), seed=0)
    dims, parity = dict(enumerate(x.dims)), dict.fromkeys(range(4), site.parity)
    kets = np.array([fermion_operator(dims, parity, k, site.c_down) @ unit_vector(x) for k in dims])
    assert np.allclose(x.correlations(site.cdag_down, site.c_down, parity=parity), kets @ kets.T)
    assert np.isclose(x.correlations(site.n, site.sz)[0, 3], x.expect({0: site.n, 3: site.sz}))
    with pytest.raises(ValueError, match="both change the parity"):
        x.correlations(site.n, site.c_up, parity=parity)

    # A hop over an occupied site tells fermions from spins, which have the same matrices.
    y, orbital = tn.MPS.product([PLUS, DOWN, PLUS]), tn.models.fermion()
    assert np.isclose(
        y.correlations(orbital.cdag, orbital.c, parity=[orbital.parity] * 3)[0, 2], -0.25
    )
    assert np.isclose(y.correlations(spin.sm, spin.sp)[0, 2], 0.25)


def test_a_list_of_fermion_matrices_may_have_zeros_on_the_other_sites():
    site, parity = tn.models.fermion(), {0: [0, 1], 2: [0, 1]}
    x, zero = tn.MPS.random([2, 3, 2], 2, dtype=complex, seed=0), np.zeros((3, 3))
    dims, v = dict(enumerate(x.dims)), unit_vector(x)
    a = [site.cdag, zero, site.cdag]
    for b in ([site.c, zero, site.c], a):
        bras = [v.conj() @ fermion_operator(dims, parity, *item) for item in enumerate(a)]
        kets = [fermion_operator(dims, parity, *item) @ v for item in enumerate(b)]
        assert np.allclose(x.correlations(a, b, parity=parity), np.array(bras) @ np.array(kets).T)


def test_correlations_are_real_just_for_hermitian_products():
    x = tn.MPS.random([2] * 4, 3, dtype=complex, seed=0)
    assert x.correlations(Y, Y).dtype == x.correlations({0: X}, {1: Y}).dtype == float
    mixed = x.correlations([scipy.sparse.csr_array(X)] * 4, Y.tolist())
    assert np.allclose(mixed.diagonal(), [1j * x.expect({k: Z}) for k in range(4)])


@given(states(), seeds)
def test_samples_pass_a_chi_squared_test(x, seed):
    expected = 20_000 * np.abs(unit_vector(x)) ** 2
    points = x.sample(20_000, seed=seed)
    flat = np.ravel_multi_index(points.T, tuple(x.dims.values()))
    counts = np.bincount(flat, minlength=len(expected))
    assert not counts[expected < 1e-20].any()
    common = expected > 5
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    assert scipy.stats.chi2.sf(statistic, common.sum()) > 1e-5


@pytest.mark.parametrize("graph", [*TREES.values(), nx.balanced_tree(3, 1)], ids=[*TREES, "fork"])
def test_samples_of_entangled_branches(graph, monkeypatch):
    monkeypatch.setattr(entries, "BATCH_ENTRIES", 2**17)
    x = tn.TreeState.random(graph, dict.fromkeys(graph, 2), 4, dtype=complex, seed=0)
    counts = np.bincount(
        x.sample(50_000, seed=0) @ 2 ** np.arange(len(graph))[::-1], None, 2 ** len(graph)
    )
    assert scipy.stats.chisquare(counts, 50_000 * np.abs(unit_vector(x)) ** 2).pvalue > 1e-3


def test_the_seed_decides_the_samples():
    x = tn.MPS.random([3] * 8, 4, seed=0)
    assert np.array_equal(x.sample(50, seed=0), x.sample(50, seed=0))
    assert not np.array_equal(x.sample(50, seed=0), x.sample(50, seed=1))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.entries([[0, 1]]), ValueError, "one column for each site"),
        (lambda x: x.entries([[0, 0, 0], [0, 2, 0]]), IndexError, "point 1 is beyond site 1"),
        (lambda x: x.entries([[0, 0.5, 0]]), TypeError, "integers"),
        (lambda x: x.density_matrix([0, 0]), ValueError, "twice"),
        (lambda x: x.density_matrix([5]), ValueError, "no site 5"),
        (lambda x: x.density_matrix({0, 1}), TypeError, "order"),
        (lambda x: x.correlations(np.eye(3), Z), ValueError, "site 0 of a has shape"),
        (lambda x: x.correlations(Z, [Z, Z]), ValueError, "2 matrices for 3 sites"),
        (lambda x: x.correlations({7: Z}, Z), ValueError, "no site 7"),
        (lambda x: x.sample(0, seed=0), ValueError, "count"),
        (lambda x: (0 * x).sample(1, seed=0), ValueError, "zero"),
        (lambda x: (0 * x).density_matrix([0]), ValueError, "zero"),
        (lambda x: (0 * x).correlations(Z, Z), ValueError, "zero"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(tn.MPS.product([UP] * 3))


def test_draws_are_fresh_unless_a_seed_repeats_them():
    x = tn.MPS.product([PLUS] * 64)
    for draw in (
        lambda **seed: x.sample(1, **seed),
        lambda **seed: tn.MPS.random([2] * 3, 2, **seed).to_dense(),
        lambda **seed: tn.TreeState.random(nx.path_graph(2), {1: 2, 0: 3}, 2, **seed).to_dense(),
    ):
        assert not np.array_equal(draw(), draw())
        assert np.array_equal(draw(seed=1), draw(seed=1))


def dense_entropy(array, axes):
    rows = np.moveaxis(array, axes, range(len(axes)))
    rows = rows.reshape(math.prod(rows.shape[: len(axes)]), -1)
    return scipy.stats.entropy(np.linalg.svd(rows, compute_uv=False) ** 2)


def test_the_entropies_of_all_bonds():
    x = tn.MPS.random([2, 3, 2, 2], 3, seed=0)
    assert np.allclose(x.entropy(), [dense_entropy(x.to_dense(), range(k)) for k in (1, 2, 3)])
    assert tn.MPS.product([UP]).entropy().shape == (0,)
    y = tn.TreeState.random(nx.star_graph(3), {3: 2, 1: 3, 2: 2}, 3, seed=0)
    expected = [dense_entropy(y.to_dense(), [[3, 1, 2].index(max(edge))]) for edge in y.ranks]
    assert list(y.entropy()) == list(y.ranks) and np.allclose(y.entropy(), expected)
    found = observed(y, {"s": lambda t, y: y.entropy()})["s"]
    assert found.dtype == float and np.allclose(found, [expected] * 2)


def observed(y, observe):
    one = tn.TreeOperator.from_terms(nx.Graph([*y.ranks]), [(1, {})], y.dims)
    options = {"method": tn.Splitting(), "dt": 1, "observe": observe}
    return tn.evolve(tn.Schrodinger(one), y, [0, 1], **options).observed


def test_a_bare_matrix_is_observed_on_each_site_that_it_fits():
    dims = {3: 2, 1: 3, 2: 2}
    y = tn.TreeState.random(nx.star_graph(3), dims, 3, seed=0, dtype=complex)
    v, whole = unit_vector(y), matrix([(1, {2: Y})], dims)
    expected = [v.conj() @ matrix([(1, {site: Y})], dims) @ v for site in (3, 2)]
    sparse = scipy.sparse.csr_array
    found = observed(y, {0: Y, 1: Y.tolist(), 2: sparse(Y), "whole": sparse(whole)})
    for name in range(3):
        assert found[name].dtype == float and np.allclose(found[name], [expected] * 2)
    assert np.allclose(found["whole"], [expected[1]] * 2)
    with pytest.raises(ValueError, match=r"observe\['a'\] fits no site.*sizes \[2, 3\]"):
        observed(y, {"a": whole})
