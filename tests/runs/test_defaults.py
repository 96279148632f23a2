"""Calls that leave the method, the step and the tolerance to tnflow."""

import functools
import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from dense import DOWN, PLUS, UP, X, Y, Z, error, propagate

import tnflow as tn

FIXED = [tn.Splitting(rank=8), tn.TwoSite(), tn.TEBD(), tn.BUG(order=2)]
NAMES = [type(method).__name__ for method in FIXED]
slow = pytest.mark.slow


def operator(sites, *terms):
    return tn.MPO.from_terms(terms, [2] * sites)


def exact_means(h, y0, times, a):
    energies, vectors = np.linalg.eigh(h.to_dense())
    weights = vectors.conj().T @ y0.to_dense().ravel() / y0.norm()
    states = vectors @ (np.exp(-1j * np.outer(energies, times)) * weights[:, None])
    return (states.conj() * (a.to_dense() @ states)).sum(axis=0).real


@pytest.mark.slow
def test_a_quench_from_a_ground_state():
    y0 = tn.ground_state(tn.models.ising(10, g=5), tn.MPS.product([PLUS] * 10)).state
    h, times = tn.models.ising(10, g=1), np.linspace(0, 4, 41)
    solution = tn.evolve(tn.Schrodinger(h), y0, times, observe={"x": {5: X}, "z": {5: Z}})
    exact = exact_means(h, y0, times, operator(10, (1, {5: X})))
    assert exact[-1] == pytest.approx(0.55174, abs=1e-5)
    np.testing.assert_allclose(solution.observed["x"], exact, atol=1e-3)
    assert solution.observed_error["x"].max() <= 1e-3 and abs(solution.observed["z"]).max() < 1e-5


@slow
def test_a_cat_grows_its_ranks_and_dt_stays_an_upper_limit():
    cat, h = tn.MPS.product([UP] * 8) + tn.MPS.product([DOWN] * 8), tn.models.ising(8)
    solution = tn.evolve(tn.Schrodinger(h), cat, [0, 1], dt=0.01, observe={"x": {3: X}})
    assert solution.observed["x"][1] == pytest.approx(0.47079, abs=4e-4)
    assert solution.stats["steps"] >= 100


@pytest.mark.parametrize("method", [None, tn.Splitting(), tn.TEBD(), tn.BUG(order=2)])
def test_a_driven_spin(method):
    equation = tn.Schrodinger([operator(1, (0.5, {0: Z})), (operator(1, (0.1, {0: X})), np.cos)])
    y0, times = tn.MPS.product([UP]), np.linspace(0, 15, 11)
    solution = tn.evolve(equation, y0, times, method=method, observe={"z": {0: Z}})
    assert solution.observed["z"][-1] == pytest.approx(0.11987, abs=1e-3)


@pytest.mark.parametrize(
    "method",
    [pytest.param(tn.TEBD(), marks=slow), tn.TEBD(order=4), tn.Splitting(rank=16)],
    ids=repr,
)
def test_a_fixed_step_method_measures_its_step(method):
    h, neel = tn.models.heisenberg(8), tn.MPS.product([UP, DOWN] * 4)
    options = {"method": method, "observe": {"z": {3: Z}}}
    solution = tn.evolve(tn.Schrodinger(h), neel, np.linspace(0, 10, 21), **options)
    assert solution.observed["z"][-1] == pytest.approx(0.04660, abs=5e-4)
    assert error(solution.state, propagate(-10j * h.to_dense(), neel.to_dense())) < 1e-3


def test_a_step_is_not_fooled_by_the_period_of_its_gates():
    h, y0 = tn.models.heisenberg(4), tn.MPS.product([UP, DOWN] * 2)
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 8 * np.pi], method=tn.TEBD(order=4)).state
    assert error(state, propagate(-8j * np.pi * h.to_dense(), y0.to_dense())) < 1e-3


@slow
def test_a_measured_step_builds_a_state_from_zero():
    a, b = -1 * tn.models.ising(3), tn.MPS.product([PLUS, UP, DOWN])
    equation = tn.Linear(a, source=lambda t: t**2 * b)
    solution = tn.evolve(equation, 0 * b, [0, 1], method=tn.BUG(order=2))
    exact, _ = scipy.integrate.quad_vec(
        lambda t: t**2 * propagate((1 - t) * a.to_dense(), b.to_dense()), 0, 1
    )
    assert error(solution.state, exact) < 1e-3 and solution.stats["steps"] < 200


def test_a_curve_keeps_one_step_for_each_time():
    a, b = (tn.MPS.random([2] * 4, 1, seed=seed) for seed in (1, 2))
    table = {t: a + t * b for t in (1, 2, 4)}
    method = tn.Splitting(order=1)
    solution = tn.evolve(tn.Curve(table.get), table[1], [*table], method=method)
    assert solution.stats["steps"] == 2 and solution.state.distance(table[4]) < 1e-12


def test_without_numbers_the_state_is_controlled():
    h, y0, seen = tn.models.ising(6), tn.MPS.product([UP] * 6), []
    exact = propagate(-2j * h.to_dense(), y0.to_dense())
    for observe in None, {"state": lambda t, y: y, "log": lambda t, y: seen.append(t)}:
        solution = tn.evolve(tn.Schrodinger(h), y0, [0, 1, 2], observe=observe)
        assert error(solution.state, exact) < 1e-3 and solution.error_estimate <= 1e-3
    assert seen == [0, 1, 2]
    *_, (t, state) = tn.trajectory(tn.Schrodinger(h), y0, [0, 1, 2])
    assert t == 2 and error(state, exact) < 1e-3


@pytest.mark.parametrize(
    "observer", [lambda t, y: y.sample(1)[0, 3], lambda t, y: y.singular_values(3)]
)
def test_so_it_is_if_the_numbers_are_random_or_ragged(observer):
    equation, y0 = tn.Schrodinger(tn.models.ising(6)), tn.MPS.product([UP] * 6)
    assert tn.evolve(equation, y0, [0, 1], observe={"a": observer}).error_estimate <= 1e-3


def test_a_trajectory_goes_back_before_it_would_yield_a_wrong_state():
    growth = tn.Linear(10 * tn.MPO.identity([1]), source=lambda t: [-10 * np.cos(t) - np.sin(t)])
    states = dict(tn.trajectory(growth, tn.MPS.product([[1]]), times := [0, 0.4, 0.8, 0.9]))
    assert [*states] == times
    np.testing.assert_allclose([y[0] for y in states.values()], np.cos(times), rtol=1e-3)


def test_a_single_time_is_refused():
    equation, y0 = tn.Schrodinger(tn.models.ising(2)), tn.MPS.product([UP] * 2)
    for run in tn.evolve, tn.trajectory:
        with pytest.raises(ValueError, match=r"first time is that of y0.*\[0, 2\]"):
            run(equation, y0, [2.0])


def faint(t):
    return 10 * np.exp(-(((t - 5) / 0.1) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [pytest.param(None, marks=slow), tn.Adaptive(), *FIXED], ids=repr
)
def test_a_pulse_with_subnormal_tails(method):
    equation = tn.Schrodinger([(operator(2, (1, {0: X, 1: X})), faint)])
    options = {"dt": 0.02, "method": method, "observe": {"z": {0: Z}}}
    solution = tn.evolve(equation, tn.MPS.product([UP] * 2), [2, 8], **options)
    assert solution.observed["z"][1] == pytest.approx(-0.919765, abs=1e-3)


@slow
@pytest.mark.parametrize("method", [None, tn.Splitting(rank=2), tn.TwoSite(), tn.BUG(order=2)])
@pytest.mark.parametrize("kind", ["source", "source from zero", "field", "semilinear"])
def test_other_terms_with_subnormal_tails(kind, method):
    y0, flip = tn.MPS.product([UP] * 2), operator(2, (1, {0: X, 1: X}))
    area, zero = np.sqrt(np.pi), 0 * flip
    if kind.startswith("source"):
        equation = tn.Linear(zero, source=lambda t: 1j * faint(t) * tn.MPS.product([DOWN] * 2))
        y0 = 0 * y0 if kind.endswith("zero") else y0
        exact = [y0[0, 0], 0, 0, 1j * area]
    else:
        linear = zero if kind == "semilinear" else None
        equation = tn.Field(lambda t, y: -1j * faint(t) * (flip @ y), linear=linear)
        exact = [np.cos(area), 0, 0, -1j * np.sin(area)]
    state = tn.evolve(equation, y0, [2, 6], dt=0.02, method=method).state
    np.testing.assert_allclose(state.to_dense().ravel(), exact, atol=1e-2)


@pytest.mark.parametrize(
    ("method", "is_lazy"),
    [
        (tn.Converged(1e-3), False),
        pytest.param(tn.Converged(1e-3), True, marks=slow),
        pytest.param(tn.Adaptive(1e-4), False, marks=slow),
        pytest.param(tn.Splitting(), True, marks=slow),
    ],
)
@pytest.mark.slow
def test_a_short_pulse_in_a_field(method, is_lazy):
    flip = operator(2, (1, {0: X}))
    flip = tn.lazy(flip) if is_lazy else flip
    equation = tn.Field(lambda t, y: -25j * np.pi * (6.3 <= t < 6.32) * (flip @ y))
    options = {"method": method, "observe": {"z": {0: Z}}}
    solution = tn.evolve(equation, tn.MPS.product([UP] * 2), [0, 10], **options)
    assert solution.observed["z"][1] == pytest.approx(-1, abs=1e-4)


@slow
def test_a_pulse_whose_strength_depends_on_the_phases_of_the_state():
    turn, y0 = operator(1, (1, {0: Z})), tn.MPS.product([[1, 1j]]) / np.sqrt(2)
    equation = tn.Field(lambda t, y: -50j * (6.3 <= t < 6.32) * y.expect({0: Y}) * (turn @ y))
    found = tn.evolve(equation, y0, [0, 10], observe={"y": {0: Y}}).observed["y"]
    assert found[1] == pytest.approx(1 / np.cosh(2), abs=1e-3)


def test_a_field_that_does_not_read_the_time_is_not_scanned():
    calls = []
    equation = tn.Field(lambda t, y: calls.append(1) or -1 * y)
    solution = tn.evolve(equation, tn.MPS.product([UP]), [0, 1])
    assert len(calls) < 1000
    assert solution.state[0] == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("method", FIXED, ids=NAMES)
@pytest.mark.parametrize(("jump", "end"), [(0.9, 1), (0.93, 1), (0.3, 0.5), (-0.24, -0.5)])
def test_fixed_steps_end_at_the_jumps_of_drives(method, jump, end):
    bonds = operator(6, *((1, {k: Z, k + 1: Z}) for k in range(5)))
    field = operator(6, *((14.5, {k: X}) for k in range(6)))
    drives = [(bonds, lambda t: abs(t) < abs(jump)), (field, lambda t: abs(t) >= abs(jump))]
    options = {"dt": 0.1, "method": method, "observe": {"z": {3: Z}}}
    solution = tn.evolve(tn.Schrodinger(drives), tn.MPS.product([UP] * 6), [0, end], **options)
    assert solution.observed["z"][1] == pytest.approx(np.cos(29 * (end - jump)), abs=1e-6)


def test_each_observable_has_the_tolerance_of_its_own_scale():
    h, y0, times = tn.models.heisenberg(8), tn.MPS.product([UP, DOWN] * 4), np.linspace(0, 3, 7)
    z, energy = operator(8, (1, {3: Z})), y0.expect(h)
    observe = {
        "small": 1e-20 * z,
        "large": lambda t, y: 1e9 * y.expect(z),
        "vanishing": {2: X},
        "drift": lambda t, y: y.expect(h) - energy,
    }
    solution, exact = (
        tn.evolve(tn.Schrodinger(h), y0, times, observe=observe),
        exact_means(h, y0, times, z),
    )
    for name, scale in {"small": 1e-20, "large": 1e9}.items():
        np.testing.assert_allclose(solution.observed[name] / scale, exact, atol=1e-3)
        assert 0 < solution.observed_error[name].max() <= 1e-3 * scale
    assert abs(solution.observed["vanishing"]).max() < 1e-6
    assert abs(solution.observed["drift"]).max() < 1e-3


@pytest.mark.parametrize("is_charged", [False, True])
def test_values_that_vanish_cost_no_more_than_others(is_charged):
    h, neel = tn.models.heisenberg(12), tn.MPS.product([UP, DOWN] * 6)
    cat = neel + tn.MPS.product([DOWN, UP] * 6)
    y0 = cat.with_charges(tn.Charges.find(h)) if is_charged else cat
    observe = {"z": Z, "x": X, "total": operator(12, *((1, {k: Z}) for k in range(12)))}
    odd = operator(12, (1, {0: Z})) @ y0
    observe["overlap"] = lambda t, y: odd.inner(y)
    solution = tn.evolve(tn.Schrodinger(h), y0, np.linspace(0, 2, 6), observe=observe)
    assert max(abs(values).max() for values in solution.observed.values()) < 1e-3
    assert len(solution.stats["runs"]) <= 8


@slow
@pytest.mark.parametrize("g", [1.501, 1.5001])
def test_a_weak_signal_is_not_taken_for_the_error_of_the_first_runs(g):
    y0 = tn.MPS.from_dense(
        np.linalg.eigh(tn.models.ising(6, g=1.5).to_dense())[1][:, 0].reshape([2] * 6)
    )
    h, times, pair = tn.models.ising(6, g=g), np.linspace(0, 4, 9), {2: Y, 3: Z}
    found = tn.evolve(tn.Schrodinger(h), y0, times, observe={"a": pair}).observed["a"]
    exact = exact_means(h, y0, times, operator(6, (1, pair)))
    assert abs(found - exact).max() < 1e-3 * abs(exact).max()


def test_samples_are_fresh_at_each_time_and_in_each_run():
    equation, y0 = tn.Schrodinger(operator(2, (1, {0: X}))), tn.MPS.product([PLUS] * 2)
    observe = {"a": lambda t, y: [y.sample(20), y.sample(20)], "b": lambda t, y: [y.sample(20)] * 2}
    runs = [tn.evolve(equation, y0, [0, 1], observe=observe).observed for _ in range(2)]
    shots = np.reshape([[*run.values()] for run in runs], (16, -1))
    assert len(np.unique(shots, axis=0)) == 12


def test_a_rare_event_has_three_digits():
    h, y0, times = tn.models.heisenberg(8), tn.MPS.product([DOWN] + [UP] * 7), [0, 0.5, 1, 1.5]
    far = operator(8, (1, {7: np.diag([0, 1])}))
    found = tn.evolve(tn.Schrodinger(h), y0, times, observe={"far": far}).observed["far"]
    exact = exact_means(h, y0, times, far)
    assert exact.max() < 1e-8 and abs(found - exact).max() < 1e-3 * exact.max()


@pytest.mark.slow
def test_tolerances_by_name():
    h, y0, times = tn.models.ising(6), tn.MPS.product([UP] * 6), np.linspace(0, 2, 5)
    run = functools.partial(tn.evolve, tn.Schrodinger(h), y0, times)
    observe = {"z": {2: Z}, "x": {2: X}}
    solution = run(method=tn.Converged({"z": 1e-7}), observe=observe)
    exact = exact_means(h, y0, times, operator(6, (1, {2: Z})))
    assert abs(solution.observed["z"] - exact).max() < solution.observed_error["z"].max() <= 1e-7
    with pytest.raises(ValueError, match="tol names 'y'"):
        run(method=tn.Converged({"y": 1e-3}), observe=observe)
    with pytest.raises(ValueError, match=r"tol\['z'\]"):
        tn.Converged({"z": -1})


@pytest.mark.parametrize("matrix", [Z, X])
def test_a_tolerance_below_rounding_is_refused(matrix, steps):
    options = {"method": tn.Converged(1e-30), "observe": {"a": {1: matrix}}}
    with pytest.raises(ValueError, match="below the rounding errors of observe.*ask for"):
        tn.evolve(tn.Schrodinger(tn.models.ising(4)), tn.MPS.product([UP] * 4), [0, 1], **options)
    assert steps["taken"] < 10


def test_a_default_tolerance_out_of_reach_is_an_error():
    calls = itertools.count()

    def out_of_memory(t, y):
        if next(calls) == 20:
            raise MemoryError
        return y.expect({3: Z})

    h, neel = tn.models.heisenberg(12), tn.MPS.product([UP, DOWN] * 6)
    with pytest.raises(tn.ConvergenceError, match="memory is too small.*ask for less") as caught:
        tn.evolve(tn.Schrodinger(h), neel, np.linspace(0, 6, 7), observe={"z": out_of_memory})
    assert caught.value.solution.observed_error["z"].max() > 1e-3
