"""Searches without a start, and from one whose charges were found."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
from dense import X, Z, dtypes, given_more_if_slow, matrix, random_terms, seeds, trees

import tnflow as tn

E, U, J = tn.models.electron(), 4.0, 0.7
SPIN, SPIN_1 = tn.models.spin(0.5), tn.models.spin(1)


def hund_atom(orbitals):
    pair, terms = E.cdag_up @ E.cdag_down, [(U, {a: E.n_double}) for a in range(orbitals)]
    for a, b in itertools.permutations(range(orbitals), 2):
        terms += [((U - 2.5 * J) / 2, {a: E.n, b: E.n}), (J, {a: pair, b: pair.T})]
        terms += [(-J, {a: E[s], b: E[s]}) for s in ("sx", "sy", "sz")]
    return tn.MPO.from_terms(terms, [4] * orbitals, parity=[E.parity] * orbitals)


def exchange(pairs, site=SPIN, sites=4):
    terms = [(1, {i: site[s], j: site[s]}) for i, j in pairs for s in ("sx", "sy", "sz")]
    return tn.MPO.from_terms(terms, [site.size] * sites)


def found_start(h, indices):
    vectors = [np.eye(size)[k] for size, k in zip(h.dims, indices)]
    return tn.MPS.product(vectors).with_charges(tn.Charges.find(h))


def lowest_in_sector(h, y0):
    tables = [np.reshape(values, (len(values), -1)) for values in y0.charges.values]
    totals = np.array([sum(rows) for rows in itertools.product(*tables)]) - y0.charge
    periods = [period or 10**6 for period in np.atleast_1d(y0.charges.modulo)]
    inside = ~(totals % periods).any(axis=1)
    return np.linalg.eigvalsh(h.to_dense()[inside][:, inside])[0]


@pytest.mark.parametrize("orbitals", [2, 3])
def test_surplus_charges_are_named_and_each_remedy_works(orbitals):
    h = hund_atom(orbitals)
    y0 = pickle.loads(pickle.dumps(found_start(h, [3, 0, 0])))
    for search in (tn.ground_state, lambda *given: tn.eigenstates(*given, 2)):
        with pytest.raises(ValueError, match=r"\[0, 1, 1, 0\] on site 1 alone, which is likely"):
            search(h, y0)
    plain, q = y0.without_charges(), y0.charges
    meant = plain.with_charges(tn.Charges([E.charges] * orbitals))
    assert tn.ground_state(h, meant).energy == pytest.approx(U - 3 * J)
    kept = plain.with_charges(tn.Charges(q.values, modulo=q.modulo))
    assert tn.ground_state(h, kept).energy == pytest.approx(U - J)
    assert tn.ground_state(h, plain).energy == pytest.approx(0, abs=1e-9)


CHAIN = [(0, 1), (1, 2), (2, 3)]
SWAP = exchange([(0, 1)], SPIN_1, 2)
SURPLUS = {
    "cut chain": exchange([(0, 1), (2, 3)]),
    "sublattices": exchange([(0, 2), (1, 3)]),
    "classical": tn.models.ising(4, g=0),
    "one frozen spin": tn.MPO.from_terms([(1, {0: Z, 1: Z}), (1, {1: X})], [2, 2]),
    "three colours": SWAP + SWAP @ SWAP,
}


@pytest.mark.parametrize("h", SURPLUS.values(), ids=SURPLUS)
def test_so_are_those_of_other_models(h):
    with pytest.raises(ValueError, match="surplus"):
        tn.ground_state(h, found_start(h, [0] * 4))


ISING = [(1, {i: X, j: X}) for i, j in CHAIN] + [(1, {k: Z}) for k in range(4)]
ORDINARY = {
    "heisenberg": tn.models.heisenberg(4),
    "spin 1": exchange(CHAIN, SPIN_1),
    "hubbard": tn.models.hubbard(3, u=4),
    "parity": tn.MPO.from_terms(ISING, [2] * 4),
    "nothing": tn.models.ising(4),
}


@pytest.mark.parametrize("h", ORDINARY.values(), ids=ORDINARY)
def test_the_found_charges_of_ordinary_models_serve_a_search(h):
    y0 = found_start(h, [1, 0, 0, 0])
    assert tn.ground_state(h, y0).energy == pytest.approx(lowest_in_sector(h, y0))


@given_more_if_slow(trees(max_nodes=4), dtypes, seeds, examples=(5, 40))
def test_without_a_start_the_lowest_level_is_found(tree, dtype, seed):
    terms = random_terms(tree[1], seed, dtype)
    found = tn.ground_state(tn.TreeOperator.from_terms(tree[0], terms, tree[1]))
    assert found.energy == pytest.approx(np.linalg.eigvalsh(matrix(terms, tree[1]))[0])
    assert type(found.state) is tn.TreeState and nx.is_isomorphic(found.state.graph, tree[0])


def test_without_a_start_all_sectors_are_searched():
    h = tn.models.heisenberg(5, field=0.7)
    found = tn.eigenstates(h.with_charges(tn.Charges.find(h)), count=3)
    np.testing.assert_allclose(found.energies, np.linalg.eigvalsh(h.to_dense())[:3])
    assert type(found.states[0]) is tn.MPS
    with pytest.raises(TypeError, match="count=3"):
        tn.eigenstates(h, 3)
