"""Stiff equations in which modes that live for a moment decide where the slow ones end."""

import networkx as nx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from dense import error, second_difference, slow

import tnflow as tn


def jump_process(seed):
    """A master equation with rates from 0.1 to 1e7, a start, and the dense solution at t = 1."""
    rng = np.random.default_rng(seed)
    dims = rng.integers(2, 5, rng.integers(3, 7)).tolist()
    while np.prod(dims) > 400:
        dims.pop()
    count, terms = len(dims), []

    def jumps(n):
        return np.eye(n)[:, rng.integers(0, n, n)] * (rng.random(n) < 0.7)

    for _ in range(2 * count + 2):
        sites = rng.choice(count, rng.integers(1, 3), replace=False).tolist()
        rate = 10 ** rng.uniform(-1, 1) if rng.random() < 0.7 else 10 ** rng.uniform(3, 7)
        gain = {site: jumps(dims[site]) for site in sites}
        terms += [(rate, gain), (-rate, {site: np.diag(m.sum(0)) for site, m in gain.items()})]
    vectors = [np.eye(n)[rng.integers(n)] if seed % 2 else rng.random(n) for n in dims]
    if seed % 3:
        a, y0 = tn.MPO.from_terms(terms, dims), tn.MPS.product(vectors)
    else:
        tree = nx.Graph([(k, int(rng.integers(k))) for k in range(1, count)])
        a = tn.TreeOperator.from_terms(tree, terms, dict(enumerate(dims)))
        y0 = tn.TreeState.product(tree, dict(enumerate(vectors)))
    return tn.Linear(a), y0, scipy.linalg.expm(a.to_dense()) @ y0.to_dense().ravel()


def radau(field, y0, **options):
    start = y0.to_dense().ravel()
    run = scipy.integrate.solve_ivp(field, (0, 1), start, "Radau", rtol=1e-8, atol=1e-14, **options)
    return run.y[:, -1]


# These have chains of short-lived states, repeated fast rates, or unstable projections.
@pytest.mark.parametrize("seed", [160, 223, 869, 1042, *map(slow, [199, 438, 476, 508, 587, 766])])
@pytest.mark.slow
def test_adaptive_loses_no_probability_through_short_lived_states(seed):
    equation, y0, answer = jump_process(seed)
    assert error(tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-4)).state, answer) < 1e-4


@pytest.mark.parametrize("seed", [4, 173, *map(slow, [160, 199, 438, 508, 1042])])
def test_bug_loses_no_probability_through_short_lived_states(seed):
    equation, y0, answer = jump_process(seed)
    run = tn.evolve(equation, y0, [0, 1], dt=0.1, method=tn.BUG(order=2))
    assert error(run.state, answer) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("times", [[0, 1], [0, 1e-9, 1]])
def test_a_nonlinear_term_may_act_only_during_a_fast_transient(times):
    fast, branch = np.zeros((2, 4, 4))
    fast[[0, 1, 1, 2], [0, 0, 1, 1]] = -1e4, 1e4, -1e4, 1e4  # A -> B -> C
    branch[[1, 3], 1] = -1e3, 1e3  # B -> D, at a rate that goes with the square of B
    a, b = (tn.MPO.from_terms([(1, {0: m})], [4, 3]) for m in (fast, branch))
    y0, dense = tn.MPS.product([[1, 0, 0, 0], [0.5, 0.7, 1]]), (a.to_dense(), b.to_dense())
    equation = tn.Field(lambda t, y: b @ (y * y), linear=a)
    run = tn.evolve(equation, y0, times, method=tn.Adaptive(1e-4))
    assert error(run.state, radau(lambda t, y: dense[0] @ y + dense[1] @ y**2, y0)) < 1e-4


@pytest.mark.parametrize("strength", [1e4, 1e6])
def test_fast_modes_follow_a_coefficient_in_long_steps(strength):
    x = np.linspace(0.2, 1, 6)
    a = strength * tn.MPO.from_terms([(1, {k: second_difference(6)}) for k in range(2)], [6, 6])
    source, dense = tn.MPS.product([x, x**2]), a.to_dense()
    inflow = source.to_dense().ravel()
    answer = radau(
        lambda t, y: (1 + t) * dense @ y + inflow, source, jac=lambda t, y: (1 + t) * dense
    )
    equation = tn.Linear([(a, lambda t: 1 + t)], source)
    run = tn.evolve(equation, source, [0, 1], method=tn.Adaptive(1e-3))
    assert error(run.state, answer) < 1e-3
    assert run.stats["steps"] < 10
    fixed = tn.evolve(equation, source, [0, 1], dt=0.25, method=tn.BUG(order=2))
    assert error(fixed.state, answer) < 1e-4


@pytest.mark.slow
def test_a_fast_intermediate_species_loses_no_probability():
    count = np.arange(16.0)
    birth, death = np.eye(16, k=-1) - np.diag(count < 15), np.diag(count[1:], 1) - np.diag(count)
    response = np.diag(count / (5 + count))
    terms = [(0.7, {0: birth}), (1e4, {0: response, 1: birth}), (1, {1: response, 2: birth})]
    terms += [(0.2, {0: death}), (2000, {1: death}), (0.2, {2: death})]
    a, y0 = tn.MPO.from_terms(terms, [16] * 3), tn.MPS.product([1.0 * (count == 0)] * 3)
    state = tn.evolve(tn.Linear(a), y0, [0, 50], method=tn.Adaptive(1e-4)).state
    generator = scipy.sparse.csc_array(50 * a.to_dense())
    assert error(state, radau(lambda t, y: generator @ y, y0, jac=generator)) < 1e-4
    assert state.to_dense().sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("begin", [0.05, 0.31, 0.555])
def test_a_pulse_in_a_field_with_a_linear_part_is_seen(begin):
    a, y0 = tn.MPO.from_terms([(-1, {0: np.eye(2)})], [2]), tn.MPS.product([[1, 0.3]])
    equation = tn.Field(lambda t, y: 25 * float(begin < t < begin + 0.04) * y, linear=a)
    state = tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-3)).state
    assert error(state, y0.to_dense()) < 1e-3
