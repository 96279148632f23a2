import pathlib
import sys

import numpy as np
import pytest
from dense import DOWN, UP, X, Z, error, matrix, propagate, slow

import tnflow as tn

sys.path.append(str(pathlib.Path(__file__).parents[2] / "examples/benchmarks"))
import accuracy
import textbook


@pytest.mark.slow
@pytest.mark.parametrize("tol", [accuracy.TOLERANCES[0], *map(slow, accuracy.TOLERANCES[1:])])
@pytest.mark.parametrize("problem", accuracy.PROBLEMS, ids=lambda build: build.__name__)
def test_the_error_is_within_the_tolerance_and_the_estimate_is_honest(problem, tol):
    solution, true_error = accuracy.measure(problem(), tol)
    assert true_error <= tol
    assert true_error <= solution.error_estimate <= 30 * true_error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 6, 8, 9, 90068, *map(slow, range(10, 40))])
def test_textbook_problems_meet_their_tolerance(seed):
    outcome = textbook.run(seed)
    assert outcome.error <= 1 and not outcome.warned


@pytest.mark.parametrize(
    ("sites", "g", "end", "tol"),
    [(11, 0.322, 0.444, 9.41e-6), slow(10, 0.914, 1.571, 2.54e-8), slow(9, 1.132, 1.53, 1.99e-8)],
)
def test_an_error_that_vanishes_for_a_while_is_still_measured(sites, g, end, tol):
    terms = textbook.repeated(sites, 1, X, X) + textbook.repeated(sites, g, Z)
    assert accuracy.measure(accuracy.linear(terms, [UP] * sites, end), tol)[1] <= tol


@pytest.mark.slow
def test_a_rank_that_is_too_low_warns_and_reports_what_was_reached():
    equation, y0, end, answer = accuracy.linear(
        accuracy.exchange(zip(range(7), range(1, 8))), [UP, DOWN] * 4, 2.0
    )
    with pytest.warns(UserWarning, match="rank = 4 is too low"):
        solution = tn.evolve(equation, y0, [0, end], method=tn.Adaptive(1e-8, rank=4))
    reached = error(solution.state, answer)
    assert solution.stats["max_rank"] == 4
    assert solution.stats["steps"] < 60
    assert 1e-3 < reached / 3 <= solution.error_estimate <= 30 * reached


def test_output_times_and_the_largest_step_are_respected():
    terms = [(1, {0: X, 2: X}), (0.5, {1: X, 2: Z})]
    equation, y0 = tn.Schrodinger(tn.MPO.from_terms(terms, [2] * 3)), tn.MPS.product([UP] * 3)
    times, method = [1, 0.9, 0.899, 0], tn.Adaptive(1e-6)
    for t, state in tn.trajectory(equation, y0, times, method=method):
        assert error(state, propagate(-1j * (t - 1) * matrix(terms, [2] * 3), y0.to_dense())) < 1e-6
    assert tn.evolve(equation, y0, times, dt=0.02, method=method).stats["steps"] >= 50


@pytest.mark.parametrize("moment", [0.1234, 0.37, 0.5, 0.9])
def test_a_jump_in_a_drive_or_source_is_resolved(moment):
    h, y0 = tn.MPO.from_terms([(1, {0: X, 1: X})], [2, 2]), tn.MPS.product([UP, UP])
    method, left = tn.Adaptive(1e-6), 1 - moment
    driven = tn.Schrodinger([(h, lambda t: float(t > moment))])
    state = tn.evolve(driven, y0, [0, 0.5, 1], method=method).state
    assert error(state, [np.cos(left), 0, 0, -1j * np.sin(left)]) < 3e-6
    fed = tn.Linear(0 * h, source=lambda t: (t > moment) * np.ones((2, 2)))
    assert error(tn.evolve(fed, y0, [0, 0.5, 1], method=method).state, y0.to_dense() + left) < 3e-6


def test_a_run_whose_errors_were_amplified_is_repeated_more_strictly():
    """A weak coupling feeds a component that outlives the large one."""
    decay, feed = (
        tn.MPO.from_terms([(1, {0: m})], [2]) for m in (np.diag([-15, 0]), np.outer(DOWN, UP))
    )
    equation, y0 = tn.Linear([decay, (feed, lambda t: 1e-4 * np.cos(20 * t))]), tn.MPS.product([UP])
    answer = [np.exp(-15), 1e-4 * ((np.exp(20j - 15) - 1) / (20j - 15)).real]
    solution = tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-4))
    assert error(solution.state, answer) < 3e-4
    *_, (_, state) = tn.trajectory(equation, y0, [0, 1], method=tn.Adaptive(1e-4))
    assert error(state, answer) < 3e-4


@pytest.mark.slow
def test_a_solution_that_blows_up_is_refused():
    with pytest.raises(tn.ConvergenceError, match="blow"):
        tn.evolve(
            tn.Field(lambda t, y: y * y), tn.MPS.product([[1.0]]), [0, 2], method=tn.Adaptive(1e-2)
        )


@pytest.mark.parametrize("moment", [slow(0.29), 0.77, slow(0.99)])
@pytest.mark.slow
def test_a_switch_towards_a_new_direction_is_seen(moment):
    y0, other = tn.MPS.product([UP, UP]), tn.MPS.product([DOWN, DOWN])
    flip, left = tn.MPO.from_terms([(1, {0: X, 1: X})], [2, 2]), 1 - moment
    fed = tn.Linear(-tn.MPO.identity([2, 2]), lambda t: float(t > moment) * other)
    turned = tn.Field(lambda t, y: -1j * float(t > moment) * (flip @ y))
    for equation, answer in [
        (fed, [np.exp(-1), 0, 0, 1 - np.exp(-left)]),
        (turned, [np.cos(left), 0, 0, -1j * np.sin(left)]),
    ]:
        assert error(tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-4)).state, answer) < 3e-4


@pytest.mark.parametrize("scale", [1e-8, slow(1e100)])
@pytest.mark.parametrize(
    ("inflow", "total"),
    [
        (lambda t: t**2, 1 / 3),
        (lambda t: t**6, 1 / 7),
        (lambda t: t > 0.41, 0.59),
        (lambda t: t > 0.77, 0.23),
    ],
)
@pytest.mark.slow
def test_a_state_builds_up_from_zero_under_an_inflow_that_starts_at_zero(inflow, total, scale):
    y = scale * tn.MPS.product([UP, UP])
    for equation, method in [
        (tn.Linear(0 * tn.MPO.identity([2, 2]), lambda t: float(inflow(t)) * y), tn.Adaptive(1e-4)),
        (tn.Field(lambda t, _: float(inflow(t)) * y), tn.Splitting(local_tol=1e-7)),
    ]:
        state = tn.evolve(equation, 0 * y, [0, 1], method=method, dt=1).state
        assert error(state / scale, [total, 0, 0, 0]) < 3e-4
