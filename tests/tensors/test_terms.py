"""Operators from sums of products: exact, compact, and with their structure kept."""

import itertools

import networkx as nx
import numpy as np
import pytest
from dense import TREES, X, Y, Z, dtypes, heisenberg_terms, matrix, normal, seeds, trees
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tnflow as tn


def all_pairs(sites):
    rng = np.random.default_rng(0)
    return [(rng.normal(), {i: X, j: X}) for i, j in itertools.combinations(sites, 2)]


@settings(max_examples=100)
@given(trees(), st.integers(0, 25), dtypes, seeds)
def test_any_sum_of_products(tree, count, dtype, seed):
    (graph, dims), rng = tree, np.random.default_rng(seed)
    # Few matrices, and multiples of them, so that terms have parts in common.
    choices = {site: [np.eye(n), *normal(rng, (2, n, n), dtype)] for site, n in dims.items()}
    terms = [
        (
            rng.choice([1, -1, 0, rng.normal()]),
            {
                site: rng.choice([1, 1, -2]) * choices[site][rng.integers(3)]
                for site in dims
                if rng.random() < 0.6
            },
        )
        for _ in range(count)
    ]
    op = tn.TreeOperator.from_terms(graph, iter(terms), dims)
    assert_allclose(op.to_dense(), matrix(terms, dims), atol=1e-11)
    assert max(op.ranks.values(), default=1) <= count + 1


@pytest.mark.parametrize(
    "terms",
    [
        [(1, {0: X}), (1, {0: Z})],
        [(1, {0: X, 1: Z}), (1, {1: Z, 0: X})],
        [(2.5, {})],
        [(2.5, {}), (1, {1: Z})],
        [(1, {1: Y})],
        [(1j, {1: X})],
        [(1, {0: 1j * np.eye(2)})],
        [(1, {0: X}), (-1, {0: X})],
        [(1, {0: 0 * X, 1: X})],
        [],
        [(1, {0: Z, 1: Z}), (1e-10, {0: X, 1: X})],
        [(1e100, {0: Z, 1: Z}), (1e-100, {0: X, 1: X})],
        [(1, {0: Z, 1: Z}), (1, {0: Z + 1e-20 * X, 1: Z})],
    ],
)
def test_no_term_is_overwritten_dropped_or_cast(terms):
    assert_allclose(tn.MPO.from_terms(terms, [2, 2]).to_dense(), matrix(terms, [2, 2]), rtol=1e-15)


def test_a_weak_term_survives_on_a_long_chain():
    terms = [(1, {i: Z, i + 1: Z}) for i in range(59)] + [(1e-30, {0: X, 59: X})]
    assert tn.MPO.from_terms(terms, [2] * 60)[2**59 + 1, 0] == 1e-30


def test_real_terms_give_a_real_operator():
    assert tn.MPO.from_terms([(1, {0: X, 1: Z})], [2, 2]).dtype == float


@pytest.mark.parametrize("graph", [nx.path_graph(30), nx.balanced_tree(2, 3), *TREES.values()])
def test_heisenberg_has_rank_5(graph):
    op = tn.TreeOperator.from_terms(graph, heisenberg_terms(graph.edges), dict.fromkeys(graph, 2))
    for edge, rank in op.ranks.items():  # no term is complete within a leaf
        assert rank == (4 if 1 in dict(graph.degree(edge)).values() else 5)


@pytest.mark.parametrize("graph", [nx.path_graph(21), nx.balanced_tree(2, 3), nx.star_graph(4)])
def test_all_pairs_need_two_channels_more_than_the_smaller_side(graph):
    op = tn.TreeOperator.from_terms(graph, all_pairs(graph), dict.fromkeys(graph, 2))
    for edge, rank in op.ranks.items():
        sides = nx.connected_components(nx.restricted_view(graph, [], [edge]))
        assert rank <= min(map(len, sides)) + 2


def test_multiples_of_a_matrix_share_a_channel():
    terms = [(1, {0: (i + 1) * X, 1: (2j - i) * Z}) for i in range(5)]
    assert tn.MPO.from_terms(terms, [2, 2]).ranks == (1, 1, 1)


def test_henon_heiles_has_rank_3_and_exact_identity_and_diagonal_blocks():
    q, kinetic = np.diag(np.linspace(-9, 9, 7)), normal(np.random.default_rng(0), (7, 7))
    terms = [(0.5, {k: m}) for k in range(8) for m in (kinetic, q @ q)]
    terms += [(0.11, {k: q @ q, k + 1: q}) for k in range(7)]
    terms += [(-0.11 / 3, {k: q @ q @ q}) for k in range(1, 8)]
    op = tn.MPO.from_terms(terms, [7] * 8)
    assert op.ranks == (1, *[3] * 7, 1)
    for core in op.cores[1:-1]:
        blocks = [block for block in core.transpose(0, 3, 1, 2).reshape(9, 7, 7) if block.any()]
        assert len(blocks) == 5
        assert sum(np.array_equal(block, np.eye(7)) for block in blocks) == 2
        assert sum(np.array_equal(block, np.diag(np.diag(block))) for block in blocks) == 4


def test_sites_that_a_term_passes_carry_the_exact_identity():
    op = tn.MPO.from_terms([(0.3, {0: X, 4: Y})], [2, 3, 4, 3, 2])
    for core, size in zip(op.cores[1:4], [3, 4, 3]):
        assert_array_equal(core, np.eye(size)[None, :, :, None])


@pytest.mark.slow
def test_twenty_thousand_terms_on_200_sites():
    terms = all_pairs(range(200)) + [(1, {site: Z}) for site in range(100)]
    op = tn.MPO.from_terms(terms, [2] * 200)
    assert len(terms) == 20_000 and max(op.ranks) == 102
    angles = np.linspace(0, 3, 200)
    x = tn.MPS.product(np.column_stack([np.cos(angles / 2), np.sin(angles / 2)]))
    pairs = sum(c * np.sin(angles[list(factors)]).prod() for c, factors in terms[:-100])
    assert x.expect(op) == pytest.approx(pairs + np.cos(angles[:100]).sum())


def test_a_generator_may_refill_one_array_for_each_term():
    def terms():
        matrix = np.zeros((2, 2))
        for row in range(2):
            matrix[:] = np.outer(np.eye(2)[row], [1, 2])
            yield 1.0, {0: matrix}

    assert (tn.MPO.from_terms(terms(), [2]).to_dense() == [[1, 2], [1, 2]]).all()
