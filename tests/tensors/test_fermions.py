"""Fermions and site matrices, against Jordan-Wigner matrices and one-particle physics."""

import copy
import functools
import itertools
import math
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from dense import TREES, dtypes, error, normal, seeds, slow, trees
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tnflow as tn

FERMION, ELECTRON = tn.models.fermion(), tn.models.electron()
C, CDAG = FERMION.c, FERMION.cdag


def embedded(site, matrix, dims, parity):
    """One factor in the whole space: its odd part has a string on all earlier sites."""
    signs = {k: (-1.0) ** np.array(parity.get(k, [0] * size)) for k, size in dims.items()}
    flipped = signs[site][:, None] * matrix * signs[site]
    at, ones = list(dims).index(site), [np.eye(size) for size in dims.values()]
    string = [np.diag(signs[k]) for k in list(dims)[:at]]
    even = [*ones[:at], (matrix + flipped) / 2, *ones[at + 1 :]]
    odd = [*string, (matrix - flipped) / 2, *ones[at + 1 :]]
    return functools.reduce(np.kron, even) + functools.reduce(np.kron, odd)


def jordan_wigner(terms, dims, parity):
    one = np.eye(math.prod(dims.values()))
    return sum(
        weight * functools.reduce(np.matmul, [embedded(*f, dims, parity) for f in factors], one)
        for weight, factors in terms
    )


def random_problem(dims, dtype, seed):
    """Parities for most sites, and products of even, odd and mixed matrices with repeats."""
    rng, names = np.random.default_rng(seed), list(dims)
    parity = {k: rng.integers(2, size=n).tolist() for k, n in dims.items() if rng.random() < 0.8}

    def factor(site):
        parities = np.array(parity.get(site, [0] * dims[site]))
        is_odd = parities[:, None] != parities
        return site, normal(rng, is_odd.shape, dtype) * [is_odd, ~is_odd, True][rng.integers(3)]

    return parity, [
        (rng.standard_normal(), [factor(names[k]) for k in rng.integers(len(names), size=length)])
        for length in [0, 1, 1, 2, 2, 3, 4, 5]
    ]


def commutator(a, b):
    return a @ b - b @ a


def assert_canonical(annihilators):
    for (i, a), (j, b) in itertools.product(enumerate(annihilators), repeat=2):
        assert_allclose(a @ b + b @ a, 0, atol=1e-14)
        assert_allclose(a @ b.conj().T + b.conj().T @ a, (i == j) * np.eye(len(a)), atol=1e-14)


def assert_spin_algebra(site):
    for a, b, c in ("xyz", "yzx", "zxy"):
        assert_allclose(commutator(site[f"s{a}"], site[f"s{b}"]), 1j * site[f"s{c}"], atol=1e-14)
    assert_allclose([site.sp, site.sm], [site.sx + 1j * site.sy, site.sx - 1j * site.sy])


@settings(max_examples=40)
@given(trees(5), dtypes, seeds)
def test_any_products_on_a_tree(tree, dtype, seed):
    graph, dims = tree
    parity, terms = random_problem(dims, dtype, seed)
    op = tn.TreeOperator.from_terms(graph, terms, dims, parity=parity)
    assert error(op, jordan_wigner(terms, dims, parity)) < 1e-13 and op.dtype == dtype


@given(st.lists(st.integers(2, 3), min_size=1, max_size=5), dtypes, seeds)
def test_any_products_on_a_chain_with_parity_as_a_list_or_a_dict(sizes, dtype, seed):
    dims = dict(enumerate(sizes))
    parity, terms = random_problem(dims, dtype, seed)
    for form in (parity, [parity.get(site) for site in dims]):
        op = tn.MPO.from_terms(terms, sizes, parity=form)
        assert error(op, jordan_wigner(terms, dims, parity)) < 1e-13


@given(trees(5))
def test_operators_anticommute_across_any_tree(tree):
    graph, dims = tree[0], dict.fromkeys(tree[1], 2)
    parity = dict.fromkeys(dims, FERMION.parity)
    singles = (tn.TreeOperator.from_terms(graph, [(1, {k: C})], dims, parity=parity) for k in dims)
    assert_canonical([op.to_dense() for op in singles])


def test_factors_multiply_in_the_order_written():
    def dense(factors, parity=([0, 1],) * 3):
        return tn.MPO.from_terms([(1, factors)], [2] * 3, parity=parity).to_dense()

    assert error(dense({2: C, 0: CDAG}), -dense({0: CDAG, 2: C})) == 0
    assert error(dense({0: CDAG, 2: C}), np.kron(np.kron(CDAG, np.diag([1, -1])), C)) == 0
    assert error(dense([(1, CDAG), (1, C)]), dense({1: FERMION.n})) == 0
    assert error(dense([(1, C), (1, CDAG)], None), np.eye(8) - dense({1: FERMION.n})) == 0
    assert not dense([(1, C), (0, C), (1, C)]).any()


def test_strings_do_not_widen_the_bonds():
    terms = [(1, {k: CDAG, k + step: C}) for k in range(2, 38) for step in (-2, -1, 1, 2)]
    assert max(tn.MPO.from_terms(terms, [2] * 40, parity=[[0, 1]] * 40).ranks) == 6


@pytest.mark.parametrize(
    ("parity", "words"),
    [
        ([0, 1], "a list for each of the 2 sites"),
        ([[0, 1]], "a list for each of the 2 sites"),
        (True, "a list for each of the 2 sites"),
        ([[0, 1], [0, 1, 1]], "parity of site 1.*each of its 2 states"),
        ([[1, -1], [1, -1]], "parity of site 0.*0 or 1"),
        ([[0, [1, 0]], None], "parity of site 0.*0 or 1"),
        ({0: "01"}, "parity of site 0.*0 or 1"),
        ({0: 1}, "parity of site 0.*0 or 1"),
        ({2: [0, 1]}, "in parity.* 2"),
    ],
)
def test_bad_parities(parity, words):
    with pytest.raises(ValueError, match=words):
        tn.MPO.from_terms([(1, {0: CDAG, 1: C})], [2, 2], parity=parity)


@pytest.mark.parametrize("factors", [[C, CDAG], [(0, C, C)], (0, C), [(C, 0)]])
def test_bad_lists_of_factors(factors):
    with pytest.raises(TypeError, match=r"term 0 must be .*\(site, matrix\)"):
        tn.MPO.from_terms([(1, factors)], [2, 2], parity=[[0, 1]] * 2)


@pytest.mark.parametrize("s", [0.5, 1, 1.5, 4])
def test_spins(s):
    site = tn.models.spin(s)
    assert_spin_algebra(site)
    assert_allclose(sum(site[f"s{a}"] @ site[f"s{a}"] for a in "xyz"), s * (s + 1) * site.identity)
    assert site.charges == list(2 * site.sz.diagonal()) and site.charges[0] == 2 * s
    assert site.size == 2 * s + 1 and not any(site.parity)


@pytest.mark.parametrize("levels", [1, 2, 5])
def test_bosons(levels):
    site = tn.models.boson(levels)
    assert_allclose(commutator(site.b, site.bdag), np.diag([1] * (levels - 1) + [1 - levels]))
    assert_allclose(site.bdag @ site.b, site.n)
    assert site.charges == list(site.n.diagonal()) == list(range(levels)) and not any(site.parity)


def test_fermions_and_electrons():
    assert_canonical([C])
    assert_allclose([CDAG, FERMION.n], [C.T, np.diag(FERMION.charges)])
    site, (empty, up, down, both) = ELECTRON, np.eye(4)
    assert_canonical([site.c_up, site.c_down])
    assert_spin_algebra(site)
    assert_allclose([site.cdag_up @ empty, site.cdag_down @ empty], [up, down])
    assert_allclose([site.cdag_up @ site.cdag_down @ empty, site.sp @ down], [both, up])
    assert site.charges == list(zip(site.n_up.diagonal(), site.n_down.diagonal()))
    assert site.parity == list(site.n.diagonal() % 2)
    assert_allclose(site.n_double, np.outer(both, both))


def test_a_site_names_its_matrices_and_guards_them():
    assert list(FERMION) == ["identity", "c", "cdag", "n"] and "cdag" in dir(FERMION)
    with pytest.raises(AttributeError, match="no matrix 'sz'; it has identity, c, cdag, n"):
        _ = FERMION.sz
    with pytest.raises(KeyError, match="no matrix 'sz'"):
        FERMION["sz"]
    with pytest.raises(ValueError, match="read-only"):
        FERMION.c[0, 0] = 1
    for clone in (copy.deepcopy(FERMION), pickle.loads(pickle.dumps(FERMION))):
        assert_allclose(clone.c, C)
    for make, bad in itertools.product((tn.models.spin, tn.models.boson), (0, -1, 0.7, "1")):
        with pytest.raises((TypeError, ValueError), match="^(s|levels) must"):
            make(bad)


@pytest.mark.parametrize(
    ("sites", "t", "u"), [(1, 1.0, 3.0), (3, 0.7, 4.0), (4, [1, 2j, 0.5 - 1j], [0, 1, -2, 3])]
)
def test_hubbard_equals_a_chain_of_spin_orbitals(sites, t, u):
    modes = dict.fromkeys(itertools.product(range(sites), "ud"), 2)
    c = {mode: embedded(mode, C, modes, dict.fromkeys(modes, (0, 1))) for mode in modes}
    n = {mode: a.T @ a for mode, a in c.items()}
    dense = sum(
        repulsion * n[k, "u"] @ n[k, "d"] for k, repulsion in enumerate(np.broadcast_to(u, sites))
    )
    for (k, hopping), s in itertools.product(enumerate(np.broadcast_to(t, sites - 1)), "ud"):
        hop = hopping * c[k, s].T @ c[k + 1, s]
        dense = dense - hop - hop.conj().T
    order = np.arange(4**sites).reshape([4] * sites)[np.ix_(*[[0, 2, 1, 3]] * sites)].ravel()
    h = tn.models.hubbard(sites, t=t, u=u)
    assert error(h, dense[np.ix_(order, order)]) < 1e-14
    assert max(h.ranks) <= 6 and h.dtype == dense.dtype


def test_the_hubbard_dimer_has_its_closed_form():
    h = tn.models.hubbard(2, u=3)
    y0 = tn.MPS.product(np.eye(4)[[1, 2]]).with_charges(tn.Charges.find(h))
    assert y0.charges.values == [ELECTRON.charges] * 2
    assert tn.ground_state(h, y0).energy == pytest.approx(1.5 - np.hypot(1.5, 2))


@pytest.mark.parametrize(
    ("name", "sites"), [("comb", [3, 1, 5, 0, 4, 2]), slow("binary", [2, 6, 5, 3, 4, 1])]
)
def test_free_fermions_on_a_tree_follow_the_one_particle_exponential(name, sites):
    graph, dims = TREES[name], dict.fromkeys(sites, 2)
    hopping = normal(np.random.default_rng(0), (len(sites),) * 2, complex) / 2
    hopping, filled = hopping + hopping.conj().T, np.array([1, 0, 0, 1, 1, 0])

    def quadratic(weights):
        pairs = itertools.product(sites, repeat=2)
        terms = [(w, [(a, CDAG), (b, C)]) for w, (a, b) in zip(weights.ravel(), pairs) if w]
        return tn.TreeOperator.from_terms(graph, terms, dims, parity=dict.fromkeys(dims, (0, 1)))

    h = quadratic(hopping)
    y0 = tn.TreeState.product(graph, dict(zip(sites, np.eye(2)[filled])))
    y0, method = y0.with_charges(tn.Charges.find(h)), tn.Splitting(rank=8)
    y = tn.evolve(tn.Schrodinger(h), y0, [0, 1], dt=0.25, method=method).state
    found = [y.expect(quadratic(unit)) for unit in np.eye(hopping.size)]
    u = scipy.linalg.expm(-1j * hopping)
    assert y.charge == 3 and error(found, (u.conj() * filled) @ u.T) < 1e-8


def test_an_odd_operator_adds_a_particle_with_its_sign():
    graph, dims = nx.star_graph(3), {3: 2, 1: 2, 2: 2}
    parity = dict.fromkeys(dims, FERMION.parity)
    y = tn.TreeState.product(graph, dict.fromkeys(dims, (1, 0))).with_charges(tn.Charges(parity))
    for site in (3, 2):
        y = tn.TreeOperator.from_terms(graph, [(1, {site: CDAG})], dims, parity=parity) @ y
    assert (y.charge, y[1, 0, 1]) == (2, -1)
