import functools

import networkx as nx
import numpy as np
import pytest
from dense import (
    TREES,
    dtypes,
    error,
    heisenberg_terms,
    matrix,
    orders,
    propagate,
    random_terms,
    seeds,
    trees,
)
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn
from tnflow.kernels import lowering
from tnflow.network import planner

METHODS = [
    tn.Splitting(order=1),
    tn.Splitting(),
    tn.Splitting(order=4),
    tn.TwoSite(order=1),
    tn.TwoSite(),
    tn.TwoSite(order=4),
    tn.BUG(),
    tn.Adaptive(1e-9),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("dims", [[3], [2, 3], [2, 3, 2], [2, 2, 3, 2]], ids=str)
def test_full_rank_chains_give_the_dense_exponential(dims, method):
    terms = random_terms(dims, hermitian=False)
    y0 = tn.MPS.random(dims, 99, dtype=complex, seed=0)
    solution = tn.evolve(
        tn.Schrodinger(tn.MPO.from_terms(terms, dims)), y0, [0, 0.6], dt=0.3, method=method
    )
    assert error(solution.state, propagate(-0.6j * matrix(terms, dims), y0.to_dense())) < 1e-8


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("name", TREES)
def test_full_rank_trees_give_the_dense_exponential(name, method):
    graph = TREES[name]
    dims = dict.fromkeys(reversed(list(graph)), 2)
    terms = random_terms(dims)
    y0 = tn.TreeState.random(graph, dims, 99, seed=0)
    h = tn.TreeOperator.from_terms(graph, terms, dims)
    solution = tn.evolve(tn.Schrodinger(h), y0, [0, 0.4], dt=0.2, method=method)
    assert error(solution.state, propagate(-0.4j * matrix(terms, dims), y0.to_dense())) < 1e-8


@given(trees(), dtypes, dtypes, st.booleans(), st.sampled_from(METHODS[:-1]), seeds)
def test_any_tree_and_dtype(tree, state_type, operator_type, hermitian, method, seed):
    graph, dims = tree
    terms = random_terms(dims, seed, operator_type, hermitian)
    y0 = tn.TreeState.random(graph, dims, 99, seed=seed, dtype=state_type)
    a = tn.TreeOperator.from_terms(graph, terms, dims)
    state = tn.evolve(tn.Linear(a), y0, [0, 0.3], method=method, dt=0.3).state
    assert error(state, propagate(0.3 * matrix(terms, dims), y0.to_dense())) < 1e-8
    assert state.dtype == np.result_type(state_type, operator_type)


@functools.cache  # the limit serves all orders
def below_full_rank(name, steps, order):
    graph = TREES[name]
    dims = dict.fromkeys(graph, 3 if name == "path" else 2)
    equation = tn.Schrodinger(tn.TreeOperator.from_terms(graph, random_terms(dims), dims))
    y0 = tn.TreeState.random(graph, dims, 2, dtype=complex, seed=0)
    method = tn.Splitting(order=order, local_tol=1e-14)
    return tn.evolve(equation, y0, [0, 0.2], dt=0.2 / steps, method=method).state


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("name", ["path", "binary"])
def test_order_below_full_rank(name, order):
    limit, counts = below_full_rank(name, 32, 4), [2, 4, 8] if order == 4 else [8, 16, 32]
    errors = [below_full_rank(name, steps, order).distance(limit) for steps in counts]
    assert orders(errors) == pytest.approx(order, abs=0.25)


@pytest.mark.slow
def test_norm_and_energy_hold_over_1000_steps_and_stepping_back_returns():
    h = tn.MPO.from_terms(heisenberg_terms(nx.path_graph(6).edges), [2] * 6)
    y0 = tn.MPS.random([2] * 6, 3, dtype=complex, seed=0)
    observe = {"energy": h, "norm": lambda t, y: y.norm()}
    solution = tn.evolve(
        tn.Schrodinger(h),
        y0,
        np.linspace(0, 20, 11),
        dt=0.02,
        observe=observe,
        method=tn.Splitting(),
    )
    assert solution.stats["steps"] == 1000
    assert np.ptp(solution.observed["energy"]) < 1e-9
    assert np.ptp(solution.observed["norm"]) < 1e-9

    there = tn.evolve(tn.Schrodinger(h), y0, [0, 2], dt=0.05, method=tn.Splitting()).state
    assert there.distance(y0) > 0.5
    assert (
        tn.evolve(tn.Schrodinger(h), there, [2, 0], dt=0.05, method=tn.Splitting()).state.distance(
            y0
        )
        < 1e-8
    )


@pytest.mark.parametrize("kind", ["operator", "source", "field"])
def test_nothing_is_planned_after_the_first_step(kind):
    dims = [2, 3, 4, 3, 2]
    a = tn.MPO.from_terms(random_terms(dims), dims)
    equation = {
        "operator": tn.Linear(a),
        "source": tn.Linear(a, source=tn.MPS.random(dims, 2, seed=0)),
        "field": tn.Field(lambda t, y: tn.lazy(a) @ y),
    }[kind]
    lowering.lower.cache_clear()
    planner._small_programs.cache_clear()
    states = tn.trajectory(
        equation,
        tn.MPS.random(dims, 3, seed=0),
        np.arange(5) * 0.01,
        dt=0.01,
        method=tn.Splitting(),
    )
    made = [planner.plans_made() for _ in states]
    assert made[0] < made[1] == made[-1]


@pytest.mark.parametrize("sites", [10, 20, 40])
def test_a_step_updates_each_environment_once(sites):
    h = tn.MPO.from_terms(heisenberg_terms(nx.path_graph(sites).edges), [2] * sites)
    y0 = tn.MPS.random([2] * sites, 2, seed=0)
    one, three = (
        tn.evolve(tn.Schrodinger(h), y0, [0, end], dt=0.01, method=tn.Splitting()).stats[
            "environment_updates"
        ]
        for end in (0.01, 0.03)
    )
    assert three - one == 2 * 2 * (sites - 1)


def test_the_unknown_may_be_an_operator():
    dims = [2, 3, 2]
    terms = random_terms(dims)
    h, one = tn.MPO.from_terms(terms, dims), tn.MPO.identity(dims)
    expected = np.stack([propagate(-0.5j * matrix(terms, dims), e) for e in np.eye(12)], axis=1)
    for method in (tn.Splitting(rank=4), tn.TwoSite(), tn.Adaptive(1e-7)):
        start = one.pad(4) if isinstance(method, tn.TwoSite) else one
        u = tn.evolve(tn.Schrodinger(h), start, [0, 0.5], dt=0.1, method=method).state
        assert isinstance(u, tn.MPO)
        assert error(u, expected) < 3e-7
