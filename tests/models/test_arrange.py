"""The choice of a tree from the terms of an operator."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from dense import X, Z, matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import tnflow as tn
from tnflow.models import arrange

ONE = np.eye(2)
UP, DOWN = np.diag([1.0, 0]), np.diag([0.0, 1])
both_shapes = pytest.mark.parametrize("chain", [False, True])


def couple(strengths):
    return [(value, {a: X, b: X}) for (a, b), value in strengths.items()]


def edges(graph):
    return set(map(frozenset, graph.edges))


def shuffled(count, seed=0):
    return np.random.default_rng(seed).permutation(count).tolist()


def length(graph, strengths):
    return sum(w * nx.shortest_path_length(graph, *pair) for pair, w in strengths.items())


def is_valid(graph, sites, chain):
    has_sites = set(graph) == set(sites) if chain else set(graph) >= set(sites)
    return has_sites and nx.is_tree(graph) and max(dict(graph.degree).values()) <= 3 - chain


@both_shapes
@pytest.mark.parametrize("decades", [0, 1, 30])
def test_a_shuffled_chain_is_recovered(chain, decades):
    order, random = shuffled(100), np.random.default_rng(1)
    terms = couple({pair: 10 ** (decades * random.random()) for pair in itertools.pairwise(order)})
    terms += [(random.normal(), {site: Z}) for site in order]
    graph = arrange([terms[k] for k in shuffled(len(terms))], [2] * 100, chain=chain)
    assert edges(graph) == edges(nx.path_graph(order))
    assert list(graph) in (order, order[::-1])


@pytest.mark.parametrize("power", [1, 2, 3, 6])
def test_a_shuffled_chain_with_long_range_couplings_is_recovered(power):
    order = shuffled(60)
    pairs = itertools.combinations(range(60), 2)
    terms = couple({(order[i], order[j]): (j - i) ** -power for i, j in pairs})
    assert list(arrange(terms, [2] * 60, chain=True)) in (order, order[::-1])


def test_a_shuffled_ladder_is_walked_rung_by_rung():
    ladder = nx.relabel_nodes(nx.ladder_graph(20), dict(enumerate(shuffled(40))))
    graph = arrange(couple(dict.fromkeys(ladder.edges, 1.0)), [2] * 40, chain=True)
    assert length(graph, dict.fromkeys(ladder.edges, 1)) == 20 + 2 * 38


def test_a_tree_of_couplings_is_kept():
    tree = nx.relabel_nodes(nx.balanced_tree(2, 4), dict(enumerate(shuffled(31))))
    assert edges(arrange(couple(dict.fromkeys(tree.edges, 1.0)), [2] * 31)) == edges(tree)


@both_shapes
def test_each_cluster_hangs_on_few_edges(chain):
    groups = np.reshape(shuffled(24), (4, 6)).tolist()
    strengths = dict.fromkeys(itertools.combinations(range(24), 2), 0.01)
    for group in groups:
        strengths |= dict.fromkeys(itertools.combinations(sorted(group), 2), 1.0)
    graph = arrange(couple(strengths), [2] * 24, chain=chain)
    for group in groups:
        between = {node for site in group for node in nx.shortest_path(graph, group[0], site)}
        assert between & set(range(24)) == set(group)


def test_a_star_is_shallow_or_has_its_hub_in_the_middle():
    terms = couple({(0, k): 1.0 for k in range(1, 257)})
    assert nx.eccentricity(arrange(terms, [2] * 257), 0) <= 9
    row = list(arrange(couple({(0, k): 1 / k for k in range(1, 41)}), [2] * 41, chain=True))
    middle = row.index(0)
    assert abs(middle - 20) <= 1
    assert row[middle:] == sorted(row[middle:]) and row[middle::-1] == sorted(row[middle::-1])


@pytest.mark.parametrize(
    "idle",
    [
        [(50.0, {0: ONE, 1: X})],
        [(50.0, {0: 1e-9 * X, 1: X})],
        [(50.0, {0: 0 * X, 1: X})],
        [(50.0, {0: X, 1: X}), (-50.0, {1: X, 0: X})],
        [(50.0, {0: UP, 1: X}), (50.0, {0: DOWN, 1: X})],
        [(50.0, [(0, X), (1, X), (0, X)])],
    ],
)
def test_terms_that_couple_next_to_nothing_do_not_count(idle):
    terms = couple({(0, 2): 1, (2, 3): 1, (3, 1): 1})
    assert list(arrange(terms + idle, [2] * 4, chain=True)) == [0, 2, 3, 1]


def test_a_larger_basis_does_not_make_a_coupling_stronger():
    dims = {"a": 200, "b": 200, "c": 6, "d": 6}
    q = {site: tn.models.OscillatorBasis(size).position() for site, size in dims.items()}
    terms = [(1.0, {site: np.diag(np.arange(size))}) for site, size in dims.items()]
    strengths = {"ab": 0.1, "ac": 1.0, "cd": 1.0, "db": 1.0}
    terms += [(value, {site: q[site] for site in pair}) for pair, value in strengths.items()]
    assert list(arrange(terms, dims, chain=True)) == list("acdb")


@both_shapes
@pytest.mark.parametrize("scale", [2.0**-900, 1j, 2.0**900])
def test_the_unit_of_energy_does_not_matter(chain, scale):
    random = np.random.default_rng(0)
    terms = couple({pair: random.random() for pair in itertools.combinations(range(9), 2)})
    scaled = ((scale * value, factors) for value, factors in terms)
    assert edges(arrange(scaled, [2] * 9, chain=chain)) == edges(
        arrange(terms, [2] * 9, chain=chain)
    )


LABELS = [0, "a", ("junction", 0), frozenset({1}), -2.5, (1, "b"), b"c", ("junction", 1)]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.permutations(LABELS), st.integers(1, 8), st.integers(0, 14), st.booleans(), st.integers(0)
)
def test_any_terms_give_a_tree_that_holds_their_operator(labels, sites, count, chain, seed):
    random = np.random.default_rng(seed)
    dims = {label: int(random.integers(1, 3)) for label in labels[:sites]}
    terms = []
    for _ in range(count):
        chosen = [labels[k] for k in random.permutation(sites)[: random.integers(4)]]
        factors = {s: random.standard_normal((dims[s], dims[s], 2)) @ [1, 1j] for s in chosen}
        terms.append((10 ** random.uniform(-4, 0), factors))
    graph = arrange(terms, dims, chain=chain)
    assert is_valid(graph, dims, chain)
    assert not chain or edges(graph) == edges(nx.path_graph(list(graph)))
    dense = matrix(terms, dims)
    assert np.allclose(tn.TreeOperator.from_terms(graph, terms, dims).to_dense(), dense)
    # Names are never compared or sorted, so their hashes cannot change the result.
    number = {site: k for k, site in enumerate(dims)}
    numbered = [(c, {number[s]: m for s, m in factors.items()}) for c, factors in terms]
    again = arrange(numbered, list(dims.values()), chain=chain)
    assert edges(nx.relabel_nodes(graph, dict(zip(graph, again)))) == edges(again)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(4, 60), st.integers(1, 4), st.sampled_from([0, 2, 40]), st.integers(0, 999))
def test_any_graph_is_arranged_and_no_chain_is_longer_than_the_given_one(
    sites, links, decades, seed
):
    random = np.random.default_rng(seed)
    pairs = nx.barabasi_albert_graph(sites, min(links, sites - 1), seed=seed).edges
    strengths = {pair: 10 ** (-decades * random.random()) for pair in pairs}
    tree, row = (arrange(couple(strengths), [2] * sites, chain=chain) for chain in (False, True))
    assert is_valid(tree, range(sites), False) and is_valid(row, range(sites), True)
    assert length(row, strengths) <= length(nx.path_graph(sites), strengths) + 1e-6


@pytest.mark.slow
@both_shapes
def test_ten_thousand_sites(chain):
    strengths = {(0, k): 0.01 for k in range(1, 10_000)}
    strengths |= dict.fromkeys(itertools.pairwise(range(1, 10_000)), 0.02)
    assert is_valid(arrange(couple(strengths), [2] * 10_000, chain=chain), range(10_000), chain)


@pytest.mark.parametrize(
    ("terms", "dims", "error", "message"),
    [
        ([(1.0, {"b": X})], {"a": 2}, ValueError, "term 0, there is no site 'b'"),
        ([(1.0, {0: X})], [3], ValueError, "site 0 of term 0 has shape"),
        ([(math.nan, {0: X})], [2], ValueError, "coefficient of term 0"),
        ([(1e300, {0: 1e300 * X, 1: X})], [2, 2], ValueError, "too large"),
        ([(1e300, {0: 1e300 * X})], [2, 2], ValueError, "too large"),
        ([{0: X}], [2], TypeError, "term 0 must be a pair"),
        ([(1.0, X)], [2], TypeError, "term 0 must be a pair"),
        (None, [2], TypeError, "terms must be"),
        ([], 2, TypeError, "dims must be"),
        ([], {}, ValueError, "dims is empty"),
        ([], [2, 0], ValueError, "size of site 1"),
    ],
)
def test_bad_input_is_named(terms, dims, error, message):
    with pytest.raises(error, match=message):
        arrange(terms, dims)


@pytest.mark.parametrize("size", [300, 20_000])
def test_large_sparse_sites_are_arranged_too(size):
    q = scipy.sparse.diags(np.linspace(-1, 1, size))
    terms = [(1, {a: q, b: q}) for a, b in [(0, 2), (2, 3), (3, 1)]]
    chain = tn.models.arrange(terms, [size] * 4, chain=True)
    assert {*map(frozenset, chain.edges)} == {frozenset(factors) for _, factors in terms}
