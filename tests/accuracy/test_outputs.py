"""Output times that lie closer than the steps need."""

import numpy as np
import pytest
import scipy.linalg
from quenches import N, X, Z, assert_same, assert_within_bars, quench

import tnflow as tn


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", [None, tn.Splitting()])
def test_many_times_take_few_steps(method, sign, steps):
    (equation, y0, times), observe, exact = quench(6, end=3.0, outputs=201)
    converged = tn.Converged(1e-4, method=method)
    solution = tn.evolve(equation, y0, sign * times, method=converged, observe=observe)
    assert_within_bars(solution, exact, 1e-4)
    assert steps["taken"] < 100 and solution.observed["n"].dtype == float
    assert len(solution.stats["ranks"]) == 201 and np.array_equal(solution.t, sign * times)


@pytest.mark.slow
@pytest.mark.parametrize("period", [2, 3, 4, 5, 8, 13])
@pytest.mark.parametrize("size", [1, 3e-3])
def test_no_oscillation_hides_between_the_steps(period, size):
    h, times = tn.MPO.from_terms([(np.pi / period, {0: X})], [2, 2]), np.arange(121.0)
    observe = {"n": lambda t, y: 1 + size * y.expect({0: Z})}
    method = tn.Converged(1e-3, method=tn.Splitting())
    y0 = tn.MPS.product([[1, 0]] * 2)
    solution = tn.evolve(tn.Schrodinger(h), y0, times, method=method, observe=observe)
    assert abs(solution.observed["n"] - 1 - size * np.cos(2 * np.pi * times / period)).max() < 1e-3


@pytest.mark.parametrize("size", [1, 1e-2, 3e-3])
def test_a_transient_before_the_first_step_is_found(size):
    a, times = tn.MPO.from_terms([(-100, {0: N})], [2, 2]), np.linspace(0, 1, 101)
    y0, observe = tn.MPS.product([[size, 1], [1, 0]]), {"n": lambda t, y: y.sum()}
    solution = tn.evolve(tn.Linear(a), y0, times, method=tn.Converged(1e-3), observe=observe)
    assert abs(solution.observed["n"] - 1 - size * np.exp(-100 * times)).max() < 1e-3


def test_what_cannot_be_interpolated_is_observed_at_every_time():
    (equation, y0, times), observe, _ = quench(4, end=1.0, outputs=41)
    others = {
        "once": (lambda t, y: float(t == times[17]), np.arange(41) == 17),
        "count": (lambda t, y: int(y.expect({0: N}) > 0.9), None),
        "state": (lambda t, y: y, None),
    }
    for name, (function, expected) in others.items():
        solution = tn.evolve(equation, y0, times, observe=observe | {name: function})
        assert solution.stats["steps"] >= 40
        assert expected is None or np.array_equal(solution.observed[name], expected)


def test_a_correlator_at_many_times(steps):
    h, times = tn.models.heisenberg(6), np.linspace(0, 3, 201)
    ground, sz = tn.ground_state(h), Z / 2
    found = tn.correlator(h, ground.state, sz, sz, times, site=2)
    y, levels = ground.state.to_dense().ravel(), scipy.linalg.eigh(h.to_dense())
    a, b = (levels[1].T @ tn.MPO.from_terms([(1, {k: sz})], [2] * 6).to_dense() @ y for k in (4, 2))
    exact = np.exp(1j * np.outer(times, ground.energy - levels[0])) @ (a * b)
    assert abs(found.observed[4] - exact).max() < 1e-3 and steps["taken"] < 100


def test_a_checkpoint_resumes_between_outputs(steps, path):
    arguments, observe, _ = quench(6, end=3.0, outputs=201)
    whole = tn.evolve(*arguments, observe=observe)
    steps["left"] = whole.stats["steps"] // 2
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="interrupted"):
        tn.evolve(*arguments, observe=observe, checkpoint=path)
    steps["left"] = 10**9
    assert_same(tn.evolve(*arguments, observe=observe, checkpoint=path), whole)
