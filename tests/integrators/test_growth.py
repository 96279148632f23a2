"""How the bonds of the fixed-step methods get their directions."""

import itertools

import numpy as np
import pytest
from dense import DOWN, TREES, UP, X, Y, Z, error, matrix, propagate, random_terms

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error")


def quench(terms, vectors, end):
    dims, y0 = [len(vector) for vector in vectors], tn.MPS.product(vectors)
    h, answer = (
        tn.MPO.from_terms(terms, dims),
        propagate(-1j * end * matrix(terms, dims), y0.to_dense()),
    )
    return tn.Schrodinger(h), y0, answer


def exchange(pairs):
    return [(0.25 / (j - i) ** 2, {i: m, j: m}) for i, j in pairs for m in (X, Y, Z)]


@pytest.mark.parametrize("method", [tn.TwoSite(), tn.Splitting(cutoff=1e-10)], ids=repr)
def test_a_ring_is_closed(method):
    equation, y0, _ = quench([(1, {i: X, (i + 1) % 5: X}) for i in range(5)], [UP] * 5, 1)
    state = tn.evolve(equation, y0, [0, 1], dt=0.05, method=method).state
    assert state.expect({0: Z}) == pytest.approx(np.cos(2) ** 2, abs=1e-4)


@pytest.mark.parametrize("name", TREES)
def test_a_cutoff_lets_a_product_grow_on_any_tree(name):
    graph = TREES[name]
    dims = dict.fromkeys(graph, 2)
    terms, y0 = random_terms(dims, 3), tn.TreeState.random(graph, dims, 1, seed=0)
    equation = tn.Schrodinger(tn.TreeOperator.from_terms(graph, terms, dims))
    state = tn.evolve(equation, y0, [0, 0.4], dt=0.02, method=tn.Splitting(cutoff=1e-9)).state
    assert error(state, propagate(-0.4j * matrix(terms, dims), y0.to_dense())) < 1e-4


@pytest.mark.parametrize("has_charges", [False, True])
@pytest.mark.slow
def test_the_cutoff_trades_rank_for_accuracy_and_the_rank_caps_it(has_charges):
    equation, y0, answer = quench(exchange(itertools.combinations(range(10), 2)), [UP, DOWN] * 5, 1)
    y0 = y0.with_charges(tn.Charges([[1, 0]] * 10)) if has_charges else y0
    methods = [tn.Splitting(cutoff=c, rank=r) for c, r in [(0, 4), (1e-3, None), (1e-5, None)]]
    runs = [tn.evolve(equation, y0, [0, 1], dt=0.1, method=method) for method in methods]
    ranks, errors = [run.stats["max_rank"] for run in runs], [error(r.state, answer) for r in runs]
    assert 4 == ranks[0] < ranks[1] < ranks[2] < 32
    assert errors[0] > errors[1] > 10 * errors[2]
    assert 0.3 < errors[1] / np.sqrt(runs[1].stats["discarded_weight"]) < 10


def test_bonds_are_filled_with_the_directions_of_the_equation():
    """On large sites, random directions all but miss the few that matter."""
    q, y0 = tn.models.OscillatorBasis(12).position(), tn.MPS.product([np.eye(12)[0]] * 8)
    h = tn.MPO.from_terms([(1, {0: q, k: q}) for k in range(1, 8)], y0.dims)
    answer = (1 + 7 * 0.2**2 / 4) ** -0.5  # a Gaussian integral
    filled, padded = (
        abs(y0.inner(tn.evolve(tn.Schrodinger(h), y, [0, 0.2], dt=0.1, method=how).state) - answer)
        for y, how in ((y0, tn.Splitting(rank=8)), (y0.pad(8), tn.Splitting()))
    )
    assert filled < 1e-9 < padded / 100


@pytest.mark.slow
def test_with_charges_the_sectors_follow_a_melting_domain_wall():
    pairs = itertools.pairwise(range(10))
    equation, y0, answer = quench(exchange(pairs), [UP] * 5 + [DOWN] * 5, 4)
    dense, charged = (
        tn.evolve(equation, y, [0, 4], dt=0.1, method=tn.Splitting(rank=10))
        for y in (y0, y0.with_charges(tn.Charges([[1, 0]] * 10)))
    )
    assert charged.stats["max_rank"] == 10
    assert error(charged.state, answer) < 3 * error(dense.state, answer) < 1e-2
    assert charged.state.norm() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("centre", "width"), [(137, 0.5), (250, 10), (100.3, 0.1)])
def test_a_measured_step_finds_a_pulse_in_a_later_step(centre, width):
    flip = tn.MPO.from_terms([(1, {0: [[0, 1], [1, 0]]})], [2, 2])
    equation = tn.Schrodinger([(flip, lambda t: np.exp(-(((t - centre) / width) ** 2)) / width)])
    y0 = tn.MPS.product([UP, UP])
    state = tn.evolve(equation, y0, [0, 100, 200, 400], method=tn.Splitting()).state
    assert abs(state[1, 0]) == pytest.approx(np.sin(np.sqrt(np.pi)), abs=1e-4)


def test_a_fine_cutoff_is_not_spoilt_by_the_first_step():
    equation, y0, answer = quench(exchange(itertools.pairwise(range(6))), [UP] * 3 + [DOWN] * 3, 1)
    method = tn.Splitting(cutoff=1e-12, order=4)
    assert error(tn.evolve(equation, y0, [0, 1], dt=0.25, method=method).state, answer) < 1e-8


def test_a_source_without_charges_may_be_zero_for_a_while():
    shape, charges = tn.MPS.product([UP, DOWN]), tn.Charges([[0, 1]] * 2)
    equation = tn.Linear(0 * tn.MPO.identity([2, 2]), lambda t: max(0, t - 0.5) * shape)
    state = tn.evolve(
        equation, shape.with_charges(charges), [0, 1], dt=0.25, method=tn.Splitting()
    ).state
    assert error(state, 1.125 * shape.to_dense()) < 1e-10


@pytest.mark.parametrize(
    ("method", "sites", "bound"),
    [
        (tn.Splitting(cutoff=1e-10), 4, 1e-9),
        (tn.TwoSite(), 4, 1e-9),
        (tn.BUG(order=2), 4, 1e-8),
        (tn.Splitting(rank=4), 10, 1e-4),
    ],
    ids=str,
)
@pytest.mark.parametrize("onset", [0, 1])
def test_bonds_are_built_up_with_the_same_care_under_a_late_pulse(method, sites, bound, onset):
    dims, y0, last = [2] * sites, tn.MPS.product([UP] * sites), sites - 1
    static = [(0.1, {i: Z}) for i in range(sites)]
    pulse = [(1, {0: X, last: X}), (1, {1: X, last - 1: X}), (0.5, {0: X, 1: X})]
    h0, h1 = (tn.MPO.from_terms(terms, dims) for terms in (static, pulse))
    equation = tn.Schrodinger([h0, (h1, lambda t: float(onset <= t < onset + 1))])
    state = tn.evolve(equation, y0, sorted({0, onset, onset + 1}), dt=0.1, method=method).state
    answer = propagate(-1j * matrix(static + pulse, dims), y0.to_dense())
    assert error(state, np.exp(-0.1j * sites * onset) * answer) < bound


def test_a_first_step_may_need_more_directions_than_one_expansion_finds():
    factors = np.random.default_rng(0).standard_normal((9, 2, 10, 10)) / 10
    terms, dims = [(1, {0: a + a.T, 1: b + b.T}) for a, b in factors], [10, 10]
    y0, a = tn.MPS.random(dims, 1, seed=0), tn.MPO.from_terms(terms, dims)
    state = tn.evolve(tn.Linear(a), y0, [0, 0.2], dt=0.2, method=tn.Splitting(cutoff=1e-6)).state
    assert error(state, propagate(0.2 * matrix(terms, dims), y0.to_dense())) < 1e-5
