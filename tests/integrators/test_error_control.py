"""Equations that have misled step-size control, and random ones that nobody has chosen."""

import functools

import numpy as np
import pytest
import scipy.stats
from dense import DOWN, UP, X, Y, Z, error, matrix, propagate, second_difference, slow
from problems import random_problem

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error")


def qubit(m):
    return tn.MPO.from_terms([(1, {0: m})], [2])


@pytest.mark.parametrize("end", [200, slow(1000)])
@pytest.mark.slow
def test_a_drive_with_the_period_of_the_output_times_is_seen(end):
    h = [qubit(np.pi * Z), (qubit(np.pi / end * X), lambda t: np.cos(2 * np.pi * t))]
    times, method = np.arange(0, end + 1, 8), tn.Adaptive(1e-2)
    state = tn.evolve(tn.Schrodinger(h), tn.MPS.product([UP]), times, method=method).state
    assert abs(state.to_dense()[1]) ** 2 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("length", "second"), [(20, 20_000), (2, 13_579.1)])
def test_short_pulses_far_apart_are_found(length, second):
    def pulses(t):
        return np.pi / (4 * length) * ((0 <= t < length) + (second <= t < second + length))

    equation, y0 = tn.Schrodinger([(qubit(X), pulses)]), tn.MPS.product([UP])
    state = tn.evolve(equation, y0, [0, 20_000 + length], method=tn.Adaptive(1e-4)).state
    assert error(state, -1j * DOWN) < 1e-4


def test_a_jump_is_weighed_by_what_it_does_to_the_state():
    projector = tn.MPO.from_terms([(1, dict.fromkeys(range(30), np.outer(UP, UP)))], [2] * 30)
    equation, y0 = tn.Schrodinger([(projector, lambda t: t > 0.999)]), tn.MPS.product([UP] * 30)
    state = tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-5)).state
    assert y0.inner(state) == pytest.approx(np.exp(-0.001j), abs=1e-5)


def test_jumps_cost_no_trial_steps():
    equation = tn.Schrodinger([qubit(Z), (qubit(X), lambda t: 1 if t % 1 < 0.5 else -1)])
    solution = tn.evolve(equation, tn.MPS.product([UP]), [0, 5], method=tn.Adaptive(1e-6))
    answer = functools.reduce(lambda y, s: propagate(-0.5j * (Z + s * X), y), [1, -1] * 5, UP)
    assert error(solution.state, answer) < 1e-6
    assert solution.stats["steps"] + solution.stats["rejected_steps"] <= 14


def test_a_master_equation_from_the_empty_state_gives_poisson_distributions():
    n = np.arange(32.0)
    up, down = np.eye(32, k=-1), np.diag(n[1:], 1)
    terms = [(6, {0: up - np.eye(32)}), (1, {0: down, 1: up}), (-1, {0: np.diag(n)})]
    terms += [(1, {1: down - np.diag(n)})]
    equation, y0 = tn.Linear(tn.MPO.from_terms(terms, [32] * 2)), tn.MPS.product([n == 0] * 2)
    state = tn.evolve(equation, 1.0 * y0, [0, 10], method=tn.Adaptive(1e-3)).state
    means = 6 * (1 - np.exp(-10)), 6 * (1 - 11 * np.exp(-10))
    assert error(state, np.outer(*(scipy.stats.poisson.pmf(n, mean) for mean in means))) < 1e-3


def transport():
    x, upwind = np.arange(24) / 24, 24 * (np.roll(np.eye(24), 1, 0) - np.eye(24))
    terms = [(1, {0: upwind, 1: np.diag(1 + np.sin(2 * np.pi * x) / 2)}), (1, {1: upwind})]
    return terms, [np.exp(-50 * (x - 0.5) ** 2)] * 2


def wave():
    x, laplace = np.arange(1, 13) / 13, second_difference(12)
    terms = [(25, {0: np.outer(UP, DOWN)})]
    terms += [(1 / 25, {0: np.outer(DOWN, UP), axis: laplace}) for axis in (1, 2)]
    return terms, [UP, *[np.exp(-30 * (x - 0.4) ** 2)] * 2]


@pytest.mark.parametrize("build", [transport, wave])
def test_a_step_that_fails_is_shortened(build):
    terms, vectors = build()
    dims, y0 = [len(vector) for vector in vectors], tn.MPS.product(vectors)
    equation = tn.Linear(tn.MPO.from_terms(terms, dims))
    state = tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-3)).state
    assert error(state, propagate(matrix(terms, dims), y0.to_dense())) < 1e-3


def test_rounding_errors_that_leave_a_sector_and_take_over_are_reported():
    terms = [(1, {i: m, i + 1: m}) for i in range(2) for m in (X, Y, Z)]
    h = tn.MPO.from_terms(terms + [(3, {i: Z}) for i in range(3)], [2] * 3)
    y0, charges = tn.MPS.product([UP, DOWN, UP]), tn.Charges.find(h)
    cool = functools.partial(tn.evolve, tn.Linear(-h), times=[0, 30], normalize=True)
    kept = cool(y0.with_charges(charges), method=tn.Adaptive(1e-6)).state
    assert kept.expect(h) == pytest.approx(-1, abs=1e-6)
    with pytest.raises(tn.ConvergenceError, match="with_charges"):
        cool(y0, method=tn.Adaptive(1e-6))


def test_rank_and_estimate_are_recorded_at_each_output_time_and_shown(capsys):
    equation, y0 = tn.Schrodinger(tn.models.heisenberg(8)), tn.MPS.product([UP, DOWN] * 4)
    times, method = [0, 0.1, 0.5, 1], tn.Adaptive(1e-4)
    solution = tn.evolve(equation, y0, times, method=method, progress=True)
    ranks = [max(y.ranks) for _, y in tn.trajectory(equation, y0, times, method=method)]
    estimates = solution.stats["error_estimates"]
    assert solution.stats["ranks"] == ranks
    assert 0 == estimates[0] < estimates[1] < estimates[2] < estimates[3] == solution.error_estimate
    assert f"rank={ranks[-1]}, error={estimates[-1]:.1e}" in capsys.readouterr().err


@pytest.mark.parametrize(
    "seed",
    [*range(1000, 1010), *(pytest.param(k, marks=pytest.mark.slow) for k in range(1010, 1030))],
)
@pytest.mark.slow
def test_random_problems_meet_their_tolerance(seed):
    equation, y0, end, tol, answer = random_problem(seed)
    assert error(tn.evolve(equation, y0, [0, end], method=tn.Adaptive(tol)).state, answer) <= tol


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1e-200])
def test_a_source_that_rises_out_of_underflow_needs_few_steps(start):
    def pulse(t):
        return np.exp(-(((t - 0.5) / 0.003) ** 2)) * UP

    equation, y0 = tn.Linear(qubit(-np.eye(2)), pulse), start * tn.MPS.product([DOWN])
    solution = tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-5))
    assert error(solution.state, 0.003 * np.sqrt(np.pi) * np.exp(0.003**2 / 4 - 0.5) * UP) < 1e-5
    assert solution.stats["steps"] < 150


@pytest.mark.parametrize(("rate", "weak", "strong"), [(-20, 0.9, 0), (20, 0.1, 0.95)])
def test_a_faint_pulse_is_seen_where_the_equation_makes_it_count(rate, weak, strong):
    pulses = [(1e-6, weak, weak + 0.002), (1, strong, strong + 0.05)]

    def source(t):
        return sum(height * (begin < t < end) for height, begin, end in pulses) * UP

    equation, y0 = tn.Linear(qubit(rate * np.eye(2)), source), 0 * tn.MPS.product([UP])
    answer = sum(c * (np.exp(rate * (1 - a)) - np.exp(rate * (1 - b))) / rate for c, a, b in pulses)
    assert (
        error(tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-4)).state, answer * UP) < 1e-4
    )


def test_output_times_may_be_neighbouring_floats():
    times, y0 = [0, 0.3, 0.1 + 0.2, 1], tn.MPS.product([UP] * 2)
    for terms in ([(1, {0: X, 1: X})], [(1j, {0: X, 1: Z})]):
        equation = tn.Schrodinger(tn.MPO.from_terms(terms, [2, 2]))
        state = tn.evolve(equation, y0, times, method=tn.Adaptive(1e-6)).state
        assert error(state, propagate(-1j * matrix(terms, [2, 2]), y0.to_dense())) < 1e-6
