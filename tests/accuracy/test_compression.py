"""Compressed operators against dense matrices."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from dense import DOWN, UP, X, Y, Z, normal

import tnflow as tn
from tnflow.accuracy.compression import compressed
from tnflow.kernels.channels import Channels
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms

FERMION = tn.models.fermion()


def pairs(sites, power=1.5):
    return [(i, j, (j - i) ** -power) for i, j in itertools.combinations(range(sites), 2)]


def ising(sites):
    return [(w, {i: X, j: X}) for i, j, w in pairs(sites)] + [(0.7, {i: Z}) for i in range(sites)]


def heisenberg(sites):
    terms = [(w / 4, {i: p, j: p}) for i, j, w in pairs(sites) for p in (X, Y, Z)]
    return terms + [(0.7, {i: Z}) for i in range(sites)]


def hops(sites, phase=1):
    c, cdag, n = FERMION.c, FERMION.cdag, FERMION.n
    terms = [(w * phase, [(i, cdag), (j, c)]) for i, j, w in pairs(sites)]
    terms += [(w * np.conj(phase), [(j, cdag), (i, c)]) for i, j, w in pairs(sites)]
    return terms + [(w, {i: n, j: n}) for i, j, w in pairs(sites, 1)]


def on_chain(terms, sites):
    return tn.MPO.from_terms(terms, [2] * sites)


def on_tree(terms, sites):
    """The sites are the leaves of a binary tree, in their order."""
    graph, level = nx.Graph(), list(range(sites))
    while len(level) > 1:
        joints = [tuple(level[k : k + 2]) for k in range(0, len(level), 2)]
        graph.add_edges_from((joint, node) for joint in joints for node in joint)
        level = joints
    return tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(range(sites), 2))


def checked(h, allowed):
    """Return the result and its bound, after testing all that is promised of them."""
    old = data_of(h)
    new, bound = compressed(old, allowed)
    if new is old:
        assert bound == 0.0
        return h, bound
    result = new.tensor()
    assert 0 < bound <= allowed
    assert type(result) is type(h) and new.tree is old.tree and new.charges == old.charges
    assert sum(core.size for core in new.dense.stored) < sum(c.size for c in old.dense.stored)
    assert Channels(new).identity.keys() >= Channels(old).identity.keys()
    assert norms.is_hermitian(new) or not norms.is_hermitian(old)
    charges = tn.Charges.find(h)
    assert not np.any(result.with_charges(charges).charge)
    if len(h.dims) <= 9:
        assert np.linalg.norm(h.to_dense() - result.to_dense(), 2) <= bound
    else:
        assert np.exp(norms.log_distance(old, new)) <= bound
    return result, bound


@pytest.mark.parametrize("model", [ising, heisenberg, hops, lambda sites: hops(sites, 0.6 + 0.8j)])
@pytest.mark.parametrize("build", [on_chain, on_tree])
def test_long_ranges_keep_their_structure(model, build):
    sites = 20 if build is on_chain else 16
    h = build(model(sites), sites)
    result, _ = checked(h, 0.1)
    assert result is not h
    assert tn.Charges.find(result) == tn.Charges.find(h)


def test_sixty_spins_need_few_channels_and_no_new_site_matrices():
    result, _ = checked(on_chain(ising(60), 60), 1e-4)
    assert 9 <= max(result.ranks) <= 12 and result.dtype == float
    for core in result.cores:
        blocks = core.transpose(0, 3, 1, 2).reshape(-1, 2, 2)
        for m in blocks:
            assert any(np.array_equal(m, p * m[0].sum()) for p in (np.eye(2), X, Z))


def test_strings_over_many_leaves_do_not_spoil_the_bound():
    h = data_of(on_tree(hops(32), 32))
    assert compressed(h, 1e-4)[0].max_rank <= 0.7 * h.max_rank


def random_terms(rng, sites):
    """Smooth couplings of one, two and three sites, with strings and with a product on all."""
    choices = [X, Y, Z, np.outer(UP, DOWN), np.outer(UP, UP), normal(rng, (2, 2), complex)]
    terms = [(rng.normal(), {}), *((rng.normal(), {i: Z}) for i in range(sites))]
    for _ in range(rng.integers(1, 4)):
        a, b, c = (choices[k] for k in rng.integers(len(choices), size=3))
        kind, rate, size = rng.integers(4), rng.uniform(0.1, 1), 10 ** rng.uniform(-2, 1)
        for i, j, w in pairs(sites, rng.uniform(0, 1)):
            weight, between = size * w * np.exp(rate * (i - j)), range(i + 1, j)
            if kind == 0:
                terms += [(weight * 0.8**k, {i: a, k: c, j: b}) for k in between]
            else:
                terms.append(
                    (weight, {i: a, j: b} | dict.fromkeys(between if kind == 1 else (), c))
                )
    if rng.random() < 0.3:
        terms.append((rng.normal(), dict.fromkeys(range(sites), choices[rng.integers(6)])))
    if rng.random() < 0.5:
        terms += [(w, {i: m.conj().T for i, m in factors.items()}) for w, factors in terms]
    return terms


def random_operator(seed, sites=8):
    rng = np.random.default_rng(seed)
    terms = random_terms(rng, sites)
    if seed % 3:
        return on_chain(terms, sites), 10 ** rng.uniform(-3, 1)
    graph = nx.Graph((k, max(0, k - int(rng.integers(1, 3)))) for k in range(1, sites + 1))
    h = tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(range(sites), 2))
    return h, 10 ** rng.uniform(-3, 1)


@pytest.mark.slow
def test_the_bound_holds_for_any_terms():
    bounds = [checked(*random_operator(seed))[1] for seed in range(20)]
    assert np.count_nonzero(bounds) >= 6


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_sums_and_multiples(scale):
    h = scale * (on_chain(heisenberg(8), 8) + on_chain(ising(8), 8))
    assert checked(h, scale * 0.1)[0] is not h


def test_a_projector_on_one_state_is_not_lost():
    """Its Frobenius norm is 2**-20 times that of the identity."""
    h = on_chain([*ising(40), (1.0, dict.fromkeys(range(40), np.outer(UP, UP)))], 40)
    result, bound = checked(h, 1e-3)
    assert result is not h
    assert abs(result[0, 0] - h[0, 0]) <= bound


def test_an_operator_with_charges_keeps_them():
    h = on_chain(hops(20), 20).with_charges(tn.Charges([FERMION.charges] * 20))
    assert checked(h, 1e-2)[0] is not h


def test_a_run_with_charges_stays_within_the_bound():
    h = on_chain(heisenberg(8), 8)
    result, bound = checked(h, 0.3)
    y0 = tn.MPS.product([UP, DOWN] * 4).with_charges(tn.Charges([[1, -1]] * 8)).pad(16)
    exact, near = (
        tn.evolve(tn.Schrodinger(a), y0, [0, 0.2], dt=0.1, method=tn.Splitting()).state
        for a in (h, result)
    )
    assert 0 < exact.distance(near) <= 0.2 * bound


def test_what_cannot_be_saved_is_left_alone():
    rng, ladder = np.random.default_rng(0), scipy.sparse.eye(300, k=1)
    glass = on_chain([(rng.normal(), {i: Z, j: Z}) for i, j, _ in pairs(20)], 20)
    sparse = tn.MPO.from_terms([*ising(20), (1, {0: X, 20: ladder})], [2] * 20 + [300])
    smooth = on_chain(ising(20), 20)
    generic = tn.MPO([normal(rng, (a, 2, 2, b)) for a, b in itertools.pairwise([1, *[9] * 7, 1])])
    for h in (tn.models.hubbard(8), tn.models.pyrazine(modes=24)[0], glass, sparse, generic):
        assert compressed(data_of(h), 1e-4) == (data_of(h), 0.0)
    for allowed in (0.0, 1e-15):
        assert compressed(data_of(smooth), allowed) == (data_of(smooth), 0.0)
    checked(0 * smooth, 1e-4)
    checked(smooth.round(), 1e-2)
    checked(smooth, np.inf)
