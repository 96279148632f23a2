"""The charges that are found for a problem, against dense evolutions."""

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from dense import DOWN, PLUS, UP, X, Y, Z, error, lindblad_generator, matrix, normal, propagate

import tnflow as tn
from tnflow.accuracy.charges import with_found_charges
from tnflow.equations.kinds import InitialValueProblem, in_context
from tnflow.tensors.base import data_of

H, NEEL, LOWER = tn.models.heisenberg(4), tn.MPS.product([UP, DOWN] * 2), np.outer(DOWN, UP)


def found(equation, y0):
    problem = InitialValueProblem(equation, y0)
    if (result := with_found_charges(problem)) is not None:
        assert type(result) is type(problem.y0) and result.charges is not None
        assert data_of(result).tree.kinds == problem.like.tree.kinds
        assert data_of(result).counts_as_hermitian == problem.like.counts_as_hermitian
        assert result.without_charges().distance(problem.y0) <= 2e-14 * problem.y0.norm()
    return result


def evolved(equation, y0, t=0.2):
    run = tn.evolve(equation, y0.pad(256), [0, t], dt=t / 2, method=tn.Splitting())
    return run.state.without_charges()


def is_near(state, expected):
    """With charges, the splitting has a small error even at full ranks."""
    return error(state, expected) < 1e-4


def on_sites(factors, weight=1.0):
    return tn.MPO.from_terms([(weight, factors)], [2] * 4)


@pytest.mark.parametrize("seed", range(12))
def test_a_start_keeps_the_largest_group_in_which_it_has_a_total(seed):
    rng = np.random.default_rng(seed)
    graph = nx.Graph((k, int(rng.integers(k))) for k in range(1, 7))
    dims = dict.fromkeys(rng.permutation(7)[:6].tolist(), 2)
    sites = list(dims)
    terms = [(w, {a: p, b: p}) for a, b, w in zip(sites, sites[1:], rng.random(5)) for p in (X, Y)]
    h = tn.TreeOperator.from_terms(graph, terms, dims)
    numbers, period = [([3], None), ([1, 3, 5], 2), ([1, 4], 3), ([2, 3], 1)][seed % 4]
    counts = np.indices([2] * 6).sum(axis=0)
    weights = np.isin(counts, numbers) * np.where(
        counts == numbers[0], 1, [1, 1e-10][seed % 3 == 0]
    )
    start = normal(rng, counts.shape, complex) * weights
    y0 = found(tn.Schrodinger(h), tn.TreeState.from_dense(graph, start, dims, tol=0))
    if period == 1:
        assert y0 is None
        return
    assert y0.charges.modulo == period
    expected = propagate(-0.2j * matrix(terms, dims), start)
    assert is_near(evolved(tn.Schrodinger(h), y0), expected)


@pytest.mark.parametrize("seed", [1e-6, 1e-10, 1e-12, 1e-13])
def test_a_seed_in_another_sector_is_never_dropped(seed):
    h, states = tn.models.heisenberg(20), [UP, DOWN] * 10
    states[7] = DOWN + seed * UP
    assert found(tn.Schrodinger(h), tn.MPS.product(states)) is None
    rho = tn.MPO.from_terms([(1, {}), (seed, {2: X})], [2] * 4)
    assert found(tn.Linear(H), rho) is None
    assert found(tn.Lindblad(H, []), rho) is None


def test_rounding_errors_of_the_start_do_not_count():
    start = tn.MPS.product([UP, [np.cos(np.pi / 2), 1]] * 2)
    assert found(tn.Schrodinger(H), start).charge == 2


def test_a_quantity_without_a_total_is_dropped_and_the_others_are_kept():
    equation, (empty, up, down, _) = tn.Schrodinger(tn.models.hubbard(3, u=2)), np.eye(4)
    assert found(equation, tn.MPS.product([up, down, up])).charges.modulo == (None, None)
    assert found(equation, tn.MPS.product([up + empty, down, up])).charges.values[0] == [0, 0, 1, 1]
    assert found(equation, tn.MPS.product([up + down, down, up])).charges.values[0] == [0, 1, 1, 2]


def test_each_driven_operator_counts_however_weak_and_even_if_they_cancel():
    pair = on_sites({0: X, 1: X}, 1e-20)
    assert found(tn.Schrodinger([H, (on_sites({1: Z}), np.sin)]), NEEL).charges.modulo is None
    assert found(tn.Schrodinger([H, (pair, np.sin), (-pair, np.cos)]), NEEL).charges.modulo == 2
    assert found(tn.Schrodinger([H, (on_sites({1: X}), np.sin)]), NEEL) is None
    assert found(tn.Schrodinger(H + on_sites({1: X}, 1e-10)), NEEL) is None


@pytest.mark.parametrize("factors", [{}, {1: LOWER}])
def test_an_operator_as_the_unknown(factors):
    start = on_sites(factors)
    expected = scipy.linalg.expm(-0.2 * H.to_dense()) @ start.to_dense()
    assert is_near(evolved(tn.Linear(-H), found(tn.Linear(-H), start)), expected)


@pytest.mark.parametrize(
    ("matrices", "period"), [([LOWER], None), ([Z], None), ([X, Y], None), ([X], 2)]
)
@pytest.mark.parametrize("start", [NEEL, on_sites({0: LOWER})])
def test_lindblad(matrices, period, start):
    equation = tn.Lindblad(H, [(0.3, {2: m}) for m in matrices])
    rho = found(equation, start)
    assert rho.charges.modulo == period
    jumps = [(0.3, on_sites({2: m}).to_dense()) for m in matrices]
    expected = propagate(0.2 * lindblad_generator(H.to_dense(), jumps), rho.to_dense())
    assert is_near(evolved(equation, rho), expected)


def test_lindblad_with_an_odd_start_and_odd_jumps():
    site = tn.models.fermion()
    hops = [
        (1, [(a, site.cdag), (b, site.c)]) for k in range(2) for a, b in [(k, k + 1), (k + 1, k)]
    ]
    equation = tn.Lindblad(tn.MPO.from_terms(hops, [2] * 3), [(0.5, {1: site.c})])
    start = tn.MPO.from_terms([(1, {2: site.cdag})], [2] * 3, parity=[site.parity] * 3)
    expected = evolved(equation, start).to_dense()
    assert is_near(evolved(equation, found(equation, start)), expected)


def test_the_context_is_no_part_of_the_equation():
    equation = in_context(tn.Schrodinger(H), {"y": on_sites({0: X}), "source": NEEL})
    assert found(equation, NEEL).charge == 2


def test_baths():
    h = tn.MPO.from_terms([(0.5, {0: Z})], [2])
    couplings = [(tn.Bath.ohmic(0.05, 2), {0: LOWER})]
    model = tn.with_baths(h, tn.MPS.product([UP]), couplings, duration=1, tol=1e-2)
    with_them, without = (
        tn.evolve(model.equation, y0, [0, 0.4], dt=0.1, method=tn.TwoSite(rank=8)).state
        for y0 in (found(model.equation, model.start), model.start)
    )
    assert with_them.without_charges().distance(without) < 1e-4


def test_none():
    ladder = tn.MPO.from_terms([(1, {0: scipy.sparse.diags(np.arange(300.0))})], [300])
    for equation, y0 in [
        (tn.Schrodinger(H), NEEL.with_charges(tn.Charges([[1, -1]] * 4))),
        (tn.Schrodinger(H), tn.MPS.product([PLUS] * 4)),
        (tn.Schrodinger(tn.models.ising(4)), NEEL),
        (tn.Lindblad(H, [(1, {0: X + Z})]), NEEL),
        (tn.Linear(H, NEEL), NEEL),
        (tn.Curve(lambda t: NEEL), NEEL),
        (tn.Field(lambda t, y: y, linear=H), NEEL),
        (tn.Schrodinger(ladder), tn.MPS.product([np.eye(300)[0]])),
    ]:
        assert found(equation, y0) is None
