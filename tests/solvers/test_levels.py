"""Several levels at once, and starts that would mislead a search for the lowest."""

import itertools
import pickle
import re

import networkx as nx
import numpy as np
import pytest
from dense import (
    DOWN,
    TREES,
    UP,
    X,
    Y,
    Z,
    dtypes,
    heisenberg_terms,
    matrix,
    random_terms,
    seeds,
    trees,
)
from hypothesis import given, settings

import tnflow as tn
from tnflow.solvers import deflation
from tnflow.solvers.boundaries import Boundaries
from tnflow.solvers.configurations import lowest_configurations
from tnflow.solvers.subtree_charges import SubtreeCharges
from tnflow.tensors.base import data_of

slow = pytest.mark.slow
N, LOWER = np.diag([0.0, 1.0]), np.eye(2, k=1)


def up(sites):
    return tn.MPS.product([UP] * sites)


def neel(sites):
    return tn.MPS.product([UP, DOWN] * (sites // 2))


def ising_levels(j, g, count=1):
    """The lowest levels of an open Ising chain, from its free fermions."""
    modes = np.linalg.svd(g * np.eye(len(j) + 1) + np.diag(j, 1), compute_uv=False)[::-1]
    fillings = np.array([*itertools.product((0, 2), repeat=count)])
    return np.sort(fillings @ modes[:count])[:count] - modes.sum()


def classical_minimum(tables):
    """The least sum of ``tables[k][s[k], s[k + 1]]``, by dynamic programming."""
    best = np.zeros(len(tables[0]))
    for table in tables:
        best = (best[:, None] + table).min(axis=0)
    return best.min()


def assert_levels(result, h, expected, tol=1e-7):
    vectors = np.array([state.to_dense().ravel() for state in result.states]).T
    scale = max(np.abs(expected).max(), 1e-6)
    assert result.converged
    np.testing.assert_allclose(result.energies, expected, rtol=0, atol=1e-10 * scale + 1e-13)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(expected)), atol=tol)
    assert np.linalg.norm(h @ vectors - vectors * result.energies, axis=0).max() <= tol * scale


# Several levels


@pytest.mark.parametrize("sites", [6, pytest.param(12, marks=slow)])
def test_the_six_lowest_levels_of_heisenberg_spins(sites):
    h = tn.models.heisenberg(sites)
    dense, down = h.to_dense(), np.array([k.bit_count() for k in range(2**sites)])
    blocks = (dense[np.ix_(down == k, down == k)] for k in range(sites + 1))
    exact = np.sort(np.concatenate([*map(np.linalg.eigvalsh, blocks)]))
    assert_levels(tn.eigenstates(h, neel(sites), 6), dense, exact[:6])


@slow
def test_the_gap_of_100_ising_spins():
    result = tn.eigenstates(tn.models.ising(100), up(100), 2, tol=1e-6)
    assert result.converged
    assert np.diff(result.energies) == pytest.approx(4 * np.sin(np.pi / 402), rel=1e-8)


@pytest.mark.slow
@settings(max_examples=10)
@given(trees(5), dtypes, seeds)
def test_levels_on_any_tree(tree, dtype, seed):
    graph, dims = tree
    terms = random_terms(dims, seed, dtype)
    h, dense = tn.TreeOperator.from_terms(graph, terms, dims), matrix(terms, dims)
    exact = np.linalg.eigvalsh(dense)[:3]
    result = tn.eigenstates(h, tn.TreeState.random(graph, dims, 1, seed=0), len(exact))
    assert_levels(result, dense, exact)


@pytest.mark.parametrize("modulo", [None, 2])
@pytest.mark.parametrize("name", ["star", pytest.param("comb", marks=slow)])
def test_levels_keep_the_charge_of_the_start(name, modulo):
    graph = TREES[name]
    dims, terms = dict.fromkeys(graph, 2), heisenberg_terms(graph.edges)
    charges = tn.Charges(dict.fromkeys(graph, (0, 1)), modulo=modulo)
    y0 = tn.TreeState.random(graph, dims, 1, charges=charges, charge=1, seed=0)
    result = tn.eigenstates(tn.TreeOperator.from_terms(graph, terms, dims), y0, 4)
    dense = matrix(terms, dims)
    inside = [k for k in range(len(dense)) if k.bit_count() % (modulo or 99) == 1]
    assert_levels(result, dense, np.linalg.eigvalsh(dense[np.ix_(inside, inside)])[:4])
    assert [state.charge for state in result.states] == [1] * 4


@pytest.mark.parametrize("constant", [0, 3])
@pytest.mark.parametrize("strength", [0, 1])
def test_the_whole_spectrum_however_degenerate(strength, constant):
    h = strength * tn.models.heisenberg(3) + constant * tn.MPO.identity([2] * 3)
    assert_levels(tn.eigenstates(h, up(3), 8), h.to_dense(), np.linalg.eigvalsh(h.to_dense()))


def test_levels_are_lifted_further_if_the_spectrum_is_wider_than_it_seemed(monkeypatch):
    monkeypatch.setattr(deflation, "_LIFTS", (1e-2, 4.0))
    h = tn.models.heisenberg(4)
    assert_levels(tn.eigenstates(h, up(4), 2), h.to_dense(), np.linalg.eigvalsh(h.to_dense())[:2])


@pytest.mark.slow
@pytest.mark.parametrize("g", [0, pytest.param(0.01, marks=slow)])
def test_domain_walls_come_in_pairs_and_in_order(g):
    j = np.random.default_rng(1).normal(size=11)
    result = tn.eigenstates(tn.models.ising(12, j=j, g=g), up(12), 6)
    np.testing.assert_allclose(result.energies, ising_levels(j, g, 6), rtol=1e-11)


def test_levels_at_too_low_a_rank():
    with pytest.warns(
        UserWarning, match="eigenstates .* rank = 2 is too low. The likely"
    ) as caught:
        result = tn.eigenstates(tn.models.ising(8), up(8), 2, rank=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged and [max(state.ranks) for state in result.states] == [2, 2]
    np.testing.assert_allclose(result.energies, ising_levels(np.ones(7), 1, 2), rtol=1e-2)


def test_the_result_is_a_repeatable_value_at_any_scale():
    h = tn.models.ising(3)
    result = pickle.loads(pickle.dumps(tn.eigenstates(h, up(3), 2)))
    assert np.array_equal(
        result.states[1].to_dense(), tn.eigenstates(h, up(3), 2).states[1].to_dense()
    )
    assert repr(result).startswith("Eigenstates(energies=[-3.49")
    np.testing.assert_allclose(
        tn.eigenstates(1e-150 * h, up(3), 2).energies, 1e-150 * result.energies
    )


def test_counts_that_cannot_be_met():
    h = tn.models.heisenberg(4)
    with pytest.raises(ValueError, match="count is 17, but there are only 16 states"):
        tn.eigenstates(h, up(4), 17)
    with pytest.raises(ValueError, match="only 6 states with the charge of y0"):
        tn.eigenstates(h, neel(4).with_charges(tn.Charges.find(h)), 7)
    with pytest.raises(ValueError, match="count must be a positive integer"):
        tn.eigenstates(h, up(4), 0)


# Poor starts


def test_an_exact_eigenstate_is_not_taken_for_the_lowest():
    result = tn.ground_state(tn.models.ising(6, j=[-0.3, -0.8, -0.3, 1.3, -0.9], g=0), up(6))
    assert result.converged and result.energy == pytest.approx(-3.6, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("chains", [range(2, 3), pytest.param(range(50), marks=slow)], ids=len)
def test_random_bond_ising_chains(chains):
    for seed in chains:
        g = (0, 0.01, 0.1)[seed % 3]
        j = np.random.default_rng(seed).normal(size=29)
        result = tn.ground_state(tn.models.ising(30, j=j, g=g), up(30))
        assert result.converged
        assert result.energy == pytest.approx(ising_levels(j, g)[0], rel=1e-11)


@pytest.mark.parametrize("axis", [Z, 0.6 * X + 0.8 * Y], ids=["diagonal", "turned"])
def test_random_fields_along_any_axis(axis):
    (j, fields), s = np.random.default_rng(0).normal(size=(2, 24)), np.array([1, -1])
    terms = [(c, {k: axis, k + 1: axis}) for k, c in enumerate(j)]
    terms += [(c / 3, {k + 1: axis}) for k, c in enumerate(fields)]
    exact = classical_minimum([a * np.outer(s, s) + b / 3 * s for a, b in zip(j, fields)])
    assert tn.ground_state(tn.MPO.from_terms(terms, [2] * 25), up(25)).energy == pytest.approx(
        exact
    )


def test_a_classical_chain_of_larger_sites():
    tables, basis = np.random.default_rng(0).normal(size=(11, 4, 4)), np.eye(4)
    terms = [
        (1, {k: np.diag(state), k + 1: np.diag(row)})
        for k, table in enumerate(tables)
        for state, row in zip(basis, table)
    ]
    result = tn.ground_state(tn.MPO.from_terms(terms, [4] * 12), tn.MPS.product([basis[0]] * 12))
    assert result.energy == pytest.approx(classical_minimum(tables))


@pytest.mark.parametrize(
    "graph", [nx.balanced_tree(2, 3), nx.star_graph(10)], ids=["binary", "star"]
)
def test_random_bonds_on_a_tree(graph):
    j = np.random.default_rng(0).normal(size=len(graph) - 1)
    terms = [(c, {a: Z, b: Z}) for c, (a, b) in zip(j, graph.edges)]
    h = tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(graph, 2))
    result = tn.ground_state(h, tn.TreeState.product(graph, dict.fromkeys(graph, UP)))
    assert result.energy == pytest.approx(-np.abs(j).sum())


def test_particles_that_cannot_hop_find_their_places():
    potential, pairs = np.random.default_rng(0).normal(size=(2, 14))
    terms = [(c, {k: N}) for k, c in enumerate(potential)]
    terms += [(2 * c, {k: N, k + 1: N}) for k, c in enumerate(pairs[:-1])]
    y0 = tn.MPS.product([DOWN] * 6 + [UP] * 8).with_charges(tn.Charges([[0, 1]] * 14))
    n = np.array([row for row in itertools.product((0, 1), repeat=14) if sum(row) == 6])
    exact = (n @ potential + 2 * (n[:, :-1] * n[:, 1:]) @ pairs[:-1]).min()
    result = tn.ground_state(tn.MPO.from_terms(terms, [2] * 14), y0)
    assert result.energy == pytest.approx(exact) and result.state.charge == 6


def particles(graph, sites, number):
    start = tn.TreeState.product(
        graph, {k: UP if k < sites - number else DOWN for k in range(sites)}
    )
    return start.with_charges(tn.Charges({k: [0, 1] for k in range(sites)}))


def hopping(graph, one_body):
    """Hard-core bosons, which are free fermions if they hop along a chain or in separate pairs."""
    terms = [(c, [(i, LOWER.T), (j, LOWER)]) for (i, j), c in np.ndenumerate(one_body) if c]
    return tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(range(len(one_body)), 2))


@pytest.mark.parametrize(("sites", "hop"), [(80, 0), pytest.param(100, 0.1, marks=slow)])
@pytest.mark.slow
def test_particles_gather_far_from_an_even_spread(sites, hop):
    chain = nx.path_graph(sites)
    one_body = np.diag(np.arange(sites) / sites) + hop * np.kron(np.eye(sites // 2), X)
    result = tn.ground_state(hopping(chain, one_body), particles(chain, sites, sites // 2))
    exact = np.linalg.eigvalsh(one_body)[: sites // 2].sum()
    assert result.energy == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("hop", [0, 0.3])
@pytest.mark.slow
def test_no_level_of_uncoupled_parts_of_a_tree_is_skipped(hop):
    tree = nx.Graph([(0, 1), (1, 2), (1, 3), (2, 4), (2, 6), (4, 5), (4, 8), (5, 7), (5, 9)])
    one_body = np.diag([-0.14, 1.01, 1.35, 0.65, 1.5, 0.29, 0.55, 0.18, -1.07, -0.85])
    one_body[[1, 3, 5, 7], [3, 1, 7, 5]] = hop
    exact = sorted(map(sum, itertools.combinations(np.linalg.eigvalsh(one_body), 5)))[:4]
    result = tn.eigenstates(hopping(tree, one_body), particles(tree, 10, 5), 4)
    np.testing.assert_allclose(result.energies, exact, atol=1e-9)


@pytest.mark.parametrize(
    ("part", "sites", "seed"),
    [(3, 18, 1), pytest.param(2, 24, 3, marks=slow), pytest.param(4, 20, 0, marks=slow)],
)
@pytest.mark.slow
def test_the_second_level_of_a_long_chain_of_uncoupled_parts(part, sites, seed):
    random, chain = np.random.default_rng(seed), nx.path_graph(sites)
    hops = random.uniform(0.5, 1.5, sites - 1) * np.exp(1j * random.normal(size=sites - 1))
    hops[part - 1 :: part] = 0
    one_body = np.diag(0.4 * random.normal(size=sites)) + np.diag(hops, 1)
    one_body += np.diag(hops.conj(), -1)
    modes, number = np.linalg.eigvalsh(one_body), sites // part * (part // 2)
    exact = modes[: number - 1].sum() + modes[number - 1 : number + 1]
    result = tn.eigenstates(hopping(chain, one_body), particles(chain, sites, number), 2)
    assert result.converged
    np.testing.assert_allclose(result.energies, exact, rtol=0, atol=1e-9)


def parts_with_close_modes(sites, seed):
    """Uncoupled parts of six sites, in which the first two modes above half filling are close."""
    random = np.random.default_rng(seed)
    hops = random.uniform(0.5, 1.5, sites - 1) * (np.arange(1, sites) % 6 > 0)
    one_body = np.diag(0.4 * random.normal(size=sites)) + np.diag(hops, 1) + np.diag(hops, -1)
    modes, vectors = np.linalg.eigh(one_body)
    lower, higher = modes[sites // 2 : sites // 2 + 2]
    is_moved = np.arange(sites) // 6 == abs(vectors[:, sites // 2 + 1]).argmax() // 6
    one_body += (lower + 1e-3 - higher) * np.diag(is_moved)
    return one_body, np.linalg.eigvalsh(one_body)


@pytest.mark.slow
def test_the_lower_of_two_close_levels_is_not_skipped():
    (one_body, modes), chain = parts_with_close_modes(12, 5), nx.path_graph(12)
    result = tn.eigenstates(hopping(chain, one_body), particles(chain, 12, 6), 2)
    np.testing.assert_allclose(result.energies, modes[:5].sum() + modes[5:7], rtol=0, atol=1e-9)


@slow
def test_nor_is_it_without_charges():
    (one_body, modes), chain = parts_with_close_modes(24, 1), nx.path_graph(24)
    mu = 0.3 * modes[11] + 0.7 * modes[12]
    h = hopping(chain, one_body - mu * np.eye(24))
    result = tn.eigenstates(h, particles(chain, 24, 12).without_charges(), 2)
    np.testing.assert_allclose(result.energies, (modes - mu).cumsum()[11:13], rtol=0, atol=1e-9)


@slow
def test_the_last_particle_of_a_ground_state_goes_to_the_right_part():
    (one_body, modes), chain = parts_with_close_modes(18, 2), nx.path_graph(18)
    result = tn.ground_state(hopping(chain, one_body), particles(chain, 18, 10))
    assert result.converged and result.energy == pytest.approx(modes[:10].sum(), abs=1e-9)


def test_a_sector_of_one_state():
    h = tn.models.heisenberg(4)
    result = tn.ground_state(h, up(4).with_charges(tn.Charges.find(h)))
    assert result.converged and result.energy == pytest.approx(0.75)


@pytest.mark.slow
def test_a_random_start_finds_the_level_that_the_warm_up_lacks():
    tree = nx.Graph([(1, 0), (1, 3), (1, 7), (0, 2), (2, 8), (3, 4), (4, 5), (4, 6), (7, 9)])
    one_body = np.diag([-0.47, -0.51, -0.11, -0.59, -0.24, -1.31, 0.72, 1.16, -0.88, 0.76])
    for i, j, hop in [(1, 0, 0.89), (7, 9, 0.67), (3, 4, 1.0)]:
        one_body[i, j] = one_body[j, i] = hop
    exact = sorted(map(sum, itertools.combinations(np.linalg.eigvalsh(one_body), 5)))[:4]
    result = tn.eigenstates(hopping(tree, one_body), particles(tree, 10, 5), 4)
    np.testing.assert_allclose(result.energies, exact, atol=1e-9)


def classical_tree(seed, modulo, start):
    """Return the operator, a start, and the basis states of its sector with their energies."""
    random, every = np.random.default_rng(seed), np.indices([3] * 8).reshape(8, -1).T
    tree = nx.Graph([(k, int(random.integers(k))) for k in range(1, 8)])
    pairs = [{k: random.normal(size=3) for k in edge} for edge in tree.edges for _ in range(2)]
    terms = [(1, {k: np.diag(v) for k, v in pair.items()}) for pair in pairs]
    h = tn.TreeOperator.from_terms(tree, terms, dict.fromkeys(range(8), 3))
    y0 = tn.TreeState.product(tree, dict(enumerate(np.eye(3)[start])))
    if modulo != 1:
        y0 = y0.with_charges(tn.Charges({k: [0, 1, 2] for k in range(8)}, modulo=modulo))
    allowed = every[(every.sum(axis=1) - sum(start)) % (modulo or 99) == 0]
    energies = sum(np.prod([v[allowed[:, k]] for k, v in pair.items()], axis=0) for pair in pairs)
    return h, y0, allowed[energies.argsort()], np.sort(energies)


@pytest.mark.parametrize("modulo", [None, 1, 3])
@pytest.mark.parametrize("seed", range(8))
def test_the_lowest_basis_states_are_those_of_a_full_search(seed, modulo):
    h, y0, states, _ = classical_tree(seed, modulo, [1] * 8)
    like = data_of(y0)
    found = lowest_configurations(Boundaries(data_of(h)), SubtreeCharges(like, like.canonical), 9)
    expected = np.zeros([3] * 8)
    expected[tuple(states[:9].T)] = 1
    np.testing.assert_array_equal(like.with_cores(found.cores).to_dense(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [pytest.param(0, marks=slow), 2])
def test_classical_levels_on_a_tree(seed):
    h, y0, _, energies = classical_tree(seed, None, np.arange(8) % 3)
    np.testing.assert_allclose(tn.eigenstates(h, y0, 4).energies, energies[:4], rtol=0, atol=1e-9)


def test_a_number_of_particles_that_is_conserved_but_not_declared():
    terms = [(1, {k: a, k + 1: a.T}) for k in range(13) for a in (LOWER, LOWER.T)]
    terms += [(0.7, {k: N}) for k in range(14)]
    modes = 0.7 + 2 * np.cos(np.pi * np.arange(1, 15) / 15)
    result = tn.ground_state(tn.MPO.from_terms(terms, [2] * 14), neel(14))
    assert result.energy == pytest.approx(modes[modes < 0].sum(), rel=1e-11)


@pytest.mark.parametrize("spin", [UP, DOWN])
def test_a_broken_symmetry_follows_the_start(spin):
    result = tn.ground_state(tn.models.ising(20, g=0.2), tn.MPS.product([spin] * 20))
    assert result.state.expect({10: Z}) == pytest.approx(spin @ Z @ spin, abs=0.01)


@pytest.mark.parametrize("constant", [1e7, -1e10])
def test_a_constant_does_not_loosen_the_test(constant):
    h = tn.models.heisenberg(8)
    result = tn.ground_state(h + constant * tn.MPO.identity(h.dims), neel(8))
    assert result.converged
    assert result.energy - constant == pytest.approx(-3.374932598688, abs=1e-14 * abs(constant))
    assert result.state.expect(h) == pytest.approx(-3.374932598688, abs=1e-7)


def test_nor_does_a_term_that_is_constant_in_the_sector():
    h = tn.models.heisenberg(6)
    y0 = neel(6).with_charges(tn.Charges.find(h))
    result = tn.eigenstates(h + tn.MPO.from_terms([(1e7, {k: N}) for k in range(6)], h.dims), y0, 2)
    exact = np.linalg.eigvalsh(h.to_dense())[:2]  # each multiplet has a state of this charge
    np.testing.assert_allclose(result.energies - 3e7, exact, rtol=0, atol=1e-6)


def test_nor_does_a_field_that_pins_a_spin():
    h = tn.models.heisenberg(8, field=[1e7] + [0] * 7)
    exact = np.linalg.eigvalsh(h.to_dense())[0]
    assert tn.ground_state(h, neel(8)).energy == pytest.approx(exact, rel=0, abs=1e-6)


@pytest.mark.parametrize("rank", [1, 4, 9])
def test_the_warning_gives_the_likely_error_of_the_energy(rank):
    with pytest.warns(UserWarning, match="is too low. The likely error of the energy") as caught:
        result = tn.ground_state(tn.models.ising(20), up(20), rank=rank)
    likely = float(re.search(r"about (\S+);", str(caught[0].message))[1])
    assert 1 / 5 < likely / (result.energy - ising_levels(np.ones(19), 1)[0]) < 5
