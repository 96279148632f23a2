"""Master equations, and the sums and traces that hold at any rank."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse.linalg
from dense import UP, X, Z, error, matrix, propagate
from open_systems import LOWER, SYSTEMS, driven_chain, ring_of_species

import tnflow as tn

METHODS = [
    tn.Splitting(rank=1),
    tn.Splitting(rank=3),
    tn.Splitting(rank=3, order=1),
    tn.Splitting(cutoff=3e-3),
    tn.TwoSite(rank=3),
    tn.BUG(rank=3, order=2),
    tn.Adaptive(3e-2),
]


def exclusion(graph, is_closed):
    """Particles that hop between neighbours, and may enter at one node."""
    number, dims = np.diag([0.0, 1]), dict.fromkeys(graph, 2)
    edges = [(1.0, *edge) for edge in graph.edges] + [(0.3, *edge[::-1]) for edge in graph.edges]
    terms = [(rate, {i: LOWER, j: LOWER.T}) for rate, i, j in edges]
    terms += [(-rate, {i: number, j: np.eye(2) - number}) for rate, i, j in edges]
    terms += [(0.7, {0: LOWER.T - np.diag([1, 0])})] * (not is_closed)
    p0 = tn.TreeState.product(graph, {k: np.eye(2)[int(k < 3)] for k in graph})
    p0 = p0.with_charges(tn.Charges(dict.fromkeys(graph, (0, 1)))) if is_closed else p0
    return tn.TreeOperator.from_terms(graph, terms, dims), p0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("graph", [nx.path_graph(7), nx.balanced_tree(2, 2)], ids=["chain", "tree"])
def test_probability_is_conserved_at_any_rank(graph, is_closed, method):
    a, p0 = exclusion(graph, is_closed)
    observe = {"sum": lambda t, p: p.sum(), "n": np.diag([0, 1])}
    run = tn.evolve(tn.Master(a), p0, [0, 0.5, 1], dt=0.1, method=method, observe=observe)
    np.testing.assert_allclose(run.observed["sum"], 1, rtol=1e-13)
    assert run.stats["max_rank"] <= (method.rank or 100)
    if method.rank != 1 and not (is_closed and method.rank):
        exact = propagate(a.to_dense(), p0.to_dense())
        means = [exact.take(1, axis).sum() for axis in range(7)]
        np.testing.assert_allclose(run.observed["n"][-1], means, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:], ids=repr)
@pytest.mark.parametrize("name", ["tree", "charges", "fermions"])
def test_the_trace_is_conserved_at_any_rank(name, method):
    system, rotating = SYSTEMS[name](), []
    if name == "tree":
        up = system.build([(1, {1: LOWER})])
        rotating = [(up, lambda t: np.exp(2j * t)), (up.H, lambda t: np.exp(-2j * t))]
    equation = tn.Lindblad([system.h, *rotating], system.jumps)
    assert tn.evolve(equation, system.y0, [0, 1], dt=0.2, method=method).state.trace() == (
        pytest.approx(1, abs=1e-13)
    )


@pytest.mark.parametrize("is_driven", [False, True])
def test_a_trace_that_the_equation_loses_is_lost(is_driven):
    loss = tn.MPO.from_terms([(-0.5e-4j, {0: np.diag([1, 0])})], [2, 2])
    h = [tn.MPO.from_terms([(1, {0: Z, 1: X})], [2, 2]), (loss, (lambda t: 1) if is_driven else 1)]
    run = tn.evolve(tn.Lindblad(h, []), tn.MPS.product([UP, UP]), [0, 1], method=tn.Adaptive(1e-8))
    assert run.state.trace() == pytest.approx(np.exp(-1e-4), abs=1e-7)


@pytest.mark.slow
def test_a_ring_of_species_at_rank_6():
    terms, p0 = ring_of_species(3)
    count, a = np.diag(np.arange(24.0)), tn.MPO.from_terms(terms, [24] * 3)
    observe = {"mean": {0: count}, "pair": {0: count, 2: count}, "rate": a}
    run = tn.evolve(
        tn.Master(a), p0, [0, 20], dt=0.05, method=tn.Splitting(rank=6), observe=observe
    )
    assert run.state.sum() == pytest.approx(1, abs=1e-12) and abs(run.observed["rate"][-1]) < 1e-12
    assert run.observed["mean"][-1] == pytest.approx(5.301, abs=0.02)
    pair = np.einsum("ijk,i,k->", run.state.to_dense(), *[np.arange(24)] * 2)
    assert run.observed["pair"][-1] == pytest.approx(pair)


@pytest.mark.slow
def test_the_current_through_a_chain_at_rank_16():
    equation, currents, _ = driven_chain(16)
    options = {"dt": 2, "method": tn.Splitting(rank=16), "observe": {"j": currents[7]}}
    run = tn.evolve(equation, tn.MPO.identity([2] * 16), [0, 100], **options)
    assert run.observed["j"][-1] == pytest.approx(0.18824, abs=2e-3)


def test_a_long_narrow_distribution_keeps_its_accuracy():
    decay = tn.MPO.from_terms([(1, {k: LOWER - np.diag([0, 1])}) for k in range(150)], [2] * 150)
    p0, observe = tn.MPS.product([[0, 1]] * 150), {"n": np.diag([0, 1])}
    run = tn.evolve(tn.Master(decay), p0, [0, 0.1], dt=0.05, method=tn.Splitting(), observe=observe)
    np.testing.assert_allclose(run.observed["n"][-1], np.exp(-0.1), rtol=1e-8)


def test_full_ranks_are_exact_under_a_drive():
    terms, p0 = ring_of_species(3, 11)
    a = tn.MPO.from_terms(terms, [11] * 3)
    run = tn.evolve(
        tn.Master([(a, lambda t: 2 * t)]), p0, [0, 0.5], dt=0.05, method=tn.Splitting(rank=11)
    )
    exact = scipy.sparse.linalg.expm_multiply(0.25 * matrix(terms, [11] * 3), p0.to_dense().ravel())
    assert error(run.state, exact) < 1e-7


@pytest.mark.parametrize("coefficient", [1, np.cos])
def test_columns_that_do_not_sum_to_zero_are_refused(coefficient):
    a = tn.MPO.from_terms([(1, {0: np.eye(5, k=-1) - np.eye(5)})], [5, 5])
    with pytest.raises(ValueError, match="columns of a do not sum to 0.*tn.Linear"):
        tn.evolve(tn.Master([(a, coefficient)]), tn.MPS.product(np.eye(5)[:2]), [0, 1])
