"""Small inputs that tensor-network integrators are known to get wrong, for every method."""

import networkx as nx
import numpy as np
import pytest
from dense import DOWN, PLUS, UP, X, Y, Z, error, matrix, propagate, random_terms

import tnflow as tn

METHODS = {
    "Splitting-1": tn.Splitting(rank=4, order=1),
    "Splitting-2": tn.Splitting(rank=4),
    "Splitting-4": tn.Splitting(rank=4, order=4),
    "TwoSite-1": tn.TwoSite(order=1),
    "TwoSite-2": tn.TwoSite(),
    "TwoSite-4": tn.TwoSite(order=4),
    "BUG": tn.BUG(),
    "Adaptive": tn.Adaptive(1e-9),
}
NUMBER = np.diag([0.0, 1.0])


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def schrodinger(terms, sites=2):
    return tn.Schrodinger(tn.MPO.from_terms(terms, [2] * sites))


@pytest.mark.parametrize("sites", [3, 12])
def test_adaptive_leaves_a_product_state_under_a_long_range_term(sites):
    equation = schrodinger([(1, {0: X, sites - 1: X})], sites)
    y0 = tn.MPS.product([UP] * sites)
    state = tn.evolve(equation, y0, [0, 0.5], method=tn.Adaptive(1e-7)).state
    assert state.expect({0: Z}) == pytest.approx(np.cos(1), abs=3e-7)


def distant_swap(method):
    swap = np.eye(4)[::-1]
    equation = tn.Schrodinger(tn.MPO.from_terms([(1, {0: swap, 5: swap})], [4] * 6))
    y0 = tn.MPS.product([np.eye(4)[0]] * 6)
    return tn.evolve(equation, y0, [0, 0.2, 0.5], dt=0.1, method=method).state.inner(y0)


def test_a_method_that_cannot_leave_the_start_is_refused():
    with pytest.raises(ValueError, match="at rank 1.*Leave out the method"):
        distant_swap(tn.Splitting())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [tn.TwoSite(), tn.Splitting(cutoff=1e-10)], ids=repr)
def test_expansion_leaves_the_start_under_a_distant_coupling(method):
    assert distant_swap(method) == pytest.approx(np.cos(0.5), abs=1e-9)


def test_a_field_that_entangles_a_product_state_is_refused_too():
    h = tn.MPO.from_terms([(1, {0: X, 1: X})], [2, 2])
    with pytest.raises(ValueError, match="at rank 1"):
        tn.evolve(
            tn.Field(lambda t, y: -1j * (h @ y)),
            tn.MPS.product([UP, UP]),
            [0, 0.1],
            dt=0.1,
            method=tn.Splitting(),
        )


@pytest.mark.filterwarnings("error")
def test_no_warning_without_coupling_or_with_a_rank():
    y0 = tn.MPS.product([UP] * 3)
    free = tn.evolve(
        schrodinger([(1, {0: X}), (2, {2: X}), (3, {})], 3),
        y0,
        [0, 0.5],
        dt=0.5,
        method=tn.Splitting(),
    ).state
    assert free.expect({2: Z}) == pytest.approx(np.cos(2))
    coupled = schrodinger([(1, {0: X, 1: X})], 3)
    assert (
        tn.evolve(coupled, y0, [0, 0.5], method=tn.Splitting(rank=1), dt=0.5).state.ranks
        == (1,) * 4
    )


def test_padding_is_not_rounded_away(method):
    y0 = tn.MPS.product([UP, UP]).pad(2)
    state = tn.evolve(schrodinger([(1, {0: X, 1: X})]), y0, [0, 0.7], dt=0.1, method=method).state
    assert state.ranks == (1, 2, 1)
    assert error(state, [np.cos(0.7), 0, 0, -1j * np.sin(0.7)]) < 1e-8


def test_the_global_phase_is_kept(method):
    y0 = tn.MPS.product([UP, DOWN, UP])
    equation = schrodinger([(1, {0: Z, 1: Z}), (0.3, {2: Z}), (5, {})], 3)
    state = tn.evolve(equation, y0, [0, 1], dt=0.25, method=method).state
    assert y0.inner(state) == pytest.approx(np.exp(-4.3j), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coefficient", "field"])
def test_the_clock_is_right_in_substeps(method, kind):
    h, sampled = tn.MPO.from_terms([(1, {0: Z})], [2, 2]), []

    def ramp(t):
        sampled.append(t)
        return t

    equation = tn.Schrodinger([(h, ramp)])
    if kind == "field":
        equation = tn.Field(lambda t, y: -1j * ramp(t) * (h @ y))
    state = tn.evolve(equation, tn.MPS.product([PLUS, UP]), [0, 1], dt=0.5, method=method).state
    assert state.expect({0: X}) == pytest.approx(np.cos(1), abs=1e-8)
    assert 0 <= min(sampled) <= max(sampled) <= 1


def test_the_end_time_is_hit(method):
    terms = random_terms([2, 2])
    equation, y0 = schrodinger(terms), tn.MPS.random([2, 2], 2, seed=0)
    if not isinstance(method, tn.Adaptive):
        assert tn.evolve(equation, y0, [5, 10], dt=1, method=method).stats["steps"] == 5
        assert (
            tn.evolve(equation, y0, np.arange(8) * 0.1, dt=0.1, method=method).stats["steps"] == 7
        )
    there = tn.evolve(equation, y0, [0, 1], dt=0.3, method=method)
    assert there.t[-1] == there.stats["time_reached"] == 1
    assert error(there.state, propagate(-1j * matrix(terms, [2, 2]), y0.to_dense())) < 1e-8
    assert tn.evolve(equation, there.state, [1, 0], dt=0.3, method=method).state.distance(y0) < 1e-8


def test_the_operator_is_not_assumed_hermitian(method):
    equation = schrodinger([(1, {0: np.outer(UP, DOWN)})])
    state = tn.evolve(equation, tn.MPS.product([DOWN, UP]), [0, 2], dt=0.5, method=method).state
    assert error(state, [-2j, 0, 1, 0]) < 1e-8


def test_the_norm_is_not_dropped(method):
    equation = tn.Linear(tn.MPO.from_terms([(-1, {0: Z})], [2, 2]))
    solution = tn.evolve(equation, tn.MPS.product([UP, UP]), [0, 1], dt=0.25, method=method)
    assert solution.state.norm() == pytest.approx(np.exp(-1))
    assert solution.log_norm == pytest.approx(-1)
    assert solution.state.dtype == float


@pytest.mark.parametrize("rate", [30, 100, 1e4])
@pytest.mark.parametrize(
    "stiff", [tn.Splitting(), *list(METHODS.values())[:-1], tn.Adaptive(1e-6)], ids=repr
)
def test_a_stiff_backward_substep_is_right_or_refused(stiff, rate):
    equation = tn.Linear(tn.MPO.from_terms([(-rate, {0: NUMBER}), (-rate, {1: NUMBER})], [2, 2]))
    try:
        state = tn.evolve(equation, tn.MPS.product([PLUS, PLUS]), [0, 1], method=stiff, dt=1).state
    except tn.ConvergenceError as refusal:
        assert not isinstance(stiff, tn.BUG | tn.Adaptive)
        assert "step of size 1" in str(refusal)
        assert "BUG" in str(refusal)
    else:
        assert error(state, [0.5, 0, 0, 0]) < 3e-6


@pytest.mark.parametrize("dims", [[1], [2], [1, 1], [2, 1, 2]], ids=str)
def test_tiny_spaces_and_zeros(method, dims):
    terms, y0 = random_terms(dims, hermitian=False), tn.MPS.random(dims, 2, seed=0)
    h = tn.MPO.from_terms(terms, dims)

    def run(h, y0):
        return tn.evolve(tn.Schrodinger(h), y0, [0, 1], method=method, dt=1).state

    assert error(run(h, y0), propagate(-1j * matrix(terms, dims), y0.to_dense())) < 1e-9
    assert run(h, 0 * y0).norm() == 0
    assert run(0 * h, y0).distance(y0) < 1e-13
    assert run(tn.MPO.from_terms([], dims), y0).distance(y0) < 1e-13


@pytest.mark.parametrize(
    "method", [tn.Splitting(), tn.TwoSite(), tn.BUG(), tn.Adaptive(1e-10)], ids=repr
)
def test_a_long_step_is_exact_by_krylov_substeps(method):
    levels = np.arange(100.0)
    equation = tn.Schrodinger(tn.MPO.from_terms([(1, {0: np.diag(levels)})], [100]))
    state = tn.evolve(equation, tn.MPS.product([np.ones(100)]), [0, 10], method=method, dt=10).state
    assert error(state, np.exp(-10j * levels)) < 1e-10


@pytest.mark.parametrize("scale", [1e100, 1e-100])
def test_scales_change_neither_ranks_nor_results(method, scale):
    dims = [2] * 5
    h, y0 = tn.MPO.from_terms(random_terms(dims), dims), tn.MPS.random(dims, 2, seed=0)
    if isinstance(method, tn.Adaptive):
        method = tn.Adaptive(1e-4)

    def run(h, y0, end):
        return tn.evolve(tn.Schrodinger(h), y0, [0, end], dt=end / 2, method=method).state

    plain = run(h, y0.pad(4), 0.2)
    for scaled in (
        run(h, (scale * y0).pad(4), 0.2) / scale,
        run(scale * h, y0.pad(4), 0.2 / scale),
    ):
        assert scaled.ranks == plain.ranks
        assert scaled.distance(plain) < (1e-4 if isinstance(method, tn.Adaptive) else 1e-8)


def test_a_norm_beyond_floating_point_evolves(method):
    y0 = tn.MPS.product([np.full(2, 1e40)] * 10)
    equation = tn.Linear(tn.MPO.from_terms([(-1, {5: X})], [2] * 10))
    solution = tn.evolve(equation, y0, [0, 1], method=method, dt=1)
    assert solution.state.log_norm() == pytest.approx(10 * np.log(2e80) / 2 - 1, abs=1e-8)


def test_a_weak_term_acts():
    equation = schrodinger([(1, {0: Z, 1: Z}), (1e-10, {0: X, 1: X})])
    method = tn.Splitting(rank=2, local_tol=1e-14)
    state = tn.evolve(equation, tn.MPS.product([UP, UP]), [0, 1], method=method, dt=1).state
    assert abs(state[1, 1]) == pytest.approx(1e-10, rel=1e-4, abs=0)


def test_a_real_start_becomes_complex_under_a_complex_operator(method):
    equation = tn.Linear(tn.MPO.from_terms([(1, {1: Y})], [2, 2]))
    state = tn.evolve(equation, tn.MPS.product([UP, UP]), [0, 1], method=method, dt=1).state
    assert error(state, [np.cosh(1), 1j * np.sinh(1), 0, 0]) < 1e-8


def test_the_order_of_nodes_and_sites_does_not_matter():
    edges, dims = [("b", "a"), ("b", "c"), ("d", "b")], {"a": 2, "b": 3, "c": 2, "d": 2}
    terms = random_terms(dims)
    h = tn.TreeOperator.from_terms(nx.Graph(edges[::-1]), terms, dict(reversed(dims.items())))
    y0 = tn.TreeState.random(nx.Graph(edges), dims, 9, seed=0)
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 1], dt=1, method=tn.Splitting()).state
    assert error(state, propagate(-1j * matrix(terms, dims), y0.to_dense())) < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("far", [False, True])
def test_bug_leaves_a_product_state(far):
    h = tn.MPO.from_terms([(1, {0: X, 5: X})], [2] * 6) if far else tn.models.heisenberg(6)
    y0 = tn.MPS.product([UP, DOWN] * 3)
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 1], dt=0.05, method=tn.BUG()).state
    assert error(state, propagate(-1j * h.to_dense(), y0.to_dense())) < 5e-3


@pytest.mark.parametrize("rate", [3, 10, 30, 100, 1e4])
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("kind", [tn.Splitting, tn.TwoSite])
def test_stiff_steps_at_full_rank_are_right_or_refused(kind, order, rate):
    decay = tn.MPO.from_terms([(1, {site: NUMBER}) for site in range(4)], [2] * 4)
    for h, y0 in [
        (decay, tn.MPS.product([PLUS] * 4).pad(4)),
        (tn.models.heisenberg(4), tn.MPS.random([2] * 4, 4, seed=0)),
    ]:
        values, vectors = np.linalg.eigh(h.to_dense())
        answer = vectors @ (
            np.exp(-rate * (values - values[0])) * (y0.to_dense().ravel() @ vectors)
        )
        try:
            run = tn.evolve(
                tn.Linear(-rate * h), y0, [0, 1], method=kind(order=order), normalize=True, dt=1
            )
        except tn.ConvergenceError as refusal:
            assert rate > 3
            assert "BUG" in str(refusal)
        else:
            assert error(np.exp(run.log_norm + rate * values[0]) * run.state, answer) < 1e-5


@pytest.mark.parametrize("method", [tn.Splitting(), tn.BUG(), tn.Adaptive(1e-3)], ids=repr)
def test_a_node_with_many_neighbours_needs_little_memory(method):
    star, dims = nx.star_graph(10), dict.fromkeys(range(1, 11), 8)
    h = tn.TreeOperator.from_terms(star, [(1, {3: np.eye(8)[::-1]})], dims)
    y0 = tn.TreeState.product(star, dict.fromkeys(dims, np.eye(8)[0]))
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 1], method=method, dt=1).state
    assert y0.inner(state) == pytest.approx(np.cos(1))


def test_a_term_that_is_switched_off_takes_no_part():
    h, y0 = tn.models.heisenberg(12), tn.MPS.random([2] * 12, 64, dtype=complex, seed=0)
    alone, beside = (
        tn.evolve(tn.Schrodinger(terms), y0, [0, 0.05], dt=0.05, method=tn.Splitting()).state
        for terms in (h, [h, (1e100 * h, lambda t: 0)])
    )
    assert alone.distance(beside) < 1e-13
