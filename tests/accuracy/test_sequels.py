"""Going on from a solution or a checkpoint."""

import numpy as np
import pytest
import scipy.linalg
from quenches import X, Z, assert_same, assert_within_bars, quench

import tnflow as tn


@pytest.mark.slow
def test_errors_that_show_only_later_are_in_the_bars():
    wall, h = tn.MPS.product([[1, 0]] * 12 + [[0, 1]] * 12), tn.models.heisenberg(24, delta=0)
    options = {"method": tn.Converged(1e-3), "observe": {"n": {2: Z}}}
    first = tn.evolve(tn.Schrodinger(h), wall, [0, 4], **options)
    later = tn.evolve(tn.Schrodinger(h), first, [10], **options)
    orbital = scipy.linalg.expm(-5j * (np.eye(24, k=1) + np.eye(24, k=-1)))[2, :12]
    assert_within_bars(later, np.array([2 * np.vdot(orbital, orbital).real - 1]), 1e-3)
    assert later.t.tolist() == [10] and later.state.charges is None


@pytest.mark.parametrize("method", [None, tn.Splitting()])
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_a_stored_solution_goes_on_and_on(method, tol, path):
    (equation, solution, times), observe, exact = quench(6, end=3.0, outputs=13)
    for rows, goal in (slice(5), 1e-3), (slice(4, 9), tol), (slice(10, 13), tol):
        converged = tn.Converged(goal, method=method)
        tn.save(path, tn.evolve(equation, solution, times[rows], method=converged, observe=observe))
        solution = tn.load(path)
        assert_within_bars(solution, exact[rows], goal)


def test_the_earlier_times_are_not_computed_again_while_the_bars_hold(steps):
    (equation, y0, _), observe, _ = quench(6)
    first = tn.evolve(equation, y0, np.linspace(0, 20, 21), observe=observe)
    before, kept = steps["taken"], repr(first.stats["series"]["levels"])
    tn.evolve(equation, first, [20.5], method=tn.Converged(1e-2), observe=observe)
    assert steps["taken"] - before < first.stats["steps"] / 2
    assert repr(first.stats["series"]["levels"]) == kept


def test_a_long_sequel_does_not_inherit_the_steps_of_a_short_beginning():
    (equation, y0, times), observe, exact = quench(6)
    first = tn.evolve(equation, y0, [0, 1e-3], observe=observe)
    later = tn.evolve(equation, first, times[1:], method=tn.Converged(1e-3), observe=observe)
    assert_within_bars(later, exact[1:], 1e-3)
    assert later.stats["steps"] < 100


def test_a_smaller_tolerance_from_the_solution_and_from_the_checkpoint(path):
    (equation, y0, times), observe, exact = quench(6)
    loose, tight = ({"method": tn.Converged(tol), "observe": observe} for tol in (1e-3, 1e-7))
    first = tn.evolve(equation, y0, times, checkpoint=path, **loose)
    assert_within_bars(tn.evolve(equation, first, times, **tight), exact, 1e-7)
    resumed = tn.evolve(equation, y0, times, checkpoint=path, **tight)
    assert_within_bars(resumed, exact, 1e-7)
    assert resumed.stats["runs"][0]["seconds"] == first.stats["runs"][0]["seconds"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*interrupted")
@pytest.mark.parametrize("left", [1, 9, 25])
def test_a_sequel_has_a_checkpoint_of_its_own(left, steps, path):
    (equation, y0, times), observe, _ = quench(6)
    first = tn.evolve(equation, y0, times[:3], observe=observe)
    options = {"method": tn.Converged(1e-8), "observe": observe}
    whole = tn.evolve(equation, first, times[2:], **options)
    steps["left"] = left
    with pytest.raises(KeyboardInterrupt):
        tn.evolve(equation, first, times[2:], checkpoint=path, **options)
    steps["left"] = 10**9
    assert_same(tn.evolve(equation, first, times[2:], checkpoint=path, **options), whole)


@pytest.mark.parametrize("method", [None, tn.Adaptive(1e-6), tn.TEBD(order=4)])
def test_the_logarithm_of_the_norm_goes_on(method):
    h, y0 = tn.models.ising(4), tn.MPS.product([[1, 0]] * 4)
    options = {"method": method, "normalize": True, "observe": {"z": Z}, "dt": 0.05}
    first = tn.evolve(tn.Linear(-h), y0, [0, 1], **options)
    later = tn.evolve(tn.Linear(-h), first, [1, 2], **options)
    exact = np.log(np.linalg.norm(scipy.linalg.expm(-2 * h.to_dense())[:, 0]))
    assert later.log_norm == pytest.approx(exact, abs=1e-5)
    assert first.error_estimate is None or later.error_estimate > first.error_estimate


def test_without_numbers_a_solution_goes_on_by_the_error_of_the_state():
    (equation, y0, times), observe, exact = quench(6)
    later = tn.evolve(equation, tn.evolve(equation, y0, times[:3]), times[3:])
    assert later.state.expect(observe["n"]) == pytest.approx(exact[-1], abs=later.error_estimate)


def test_refusals():
    (equation, y0, times), observe, _ = quench(6)
    first = tn.evolve(equation, y0, times, observe=observe)
    with pytest.raises(ValueError, match="another equation.*solution.state"):
        tn.evolve(tn.Schrodinger(tn.models.heisenberg(6)), first, [3], observe=observe)
    with pytest.raises(ValueError, match="has reached 2; begin there"):
        tn.evolve(equation, first, [1, 3], observe=observe)
    unchecked = tn.evolve(equation, y0, times, dt=0.1, method=tn.TEBD())
    with pytest.raises(ValueError, match="without a series.*solution.state"):
        tn.evolve(equation, unchecked, [3], observe=observe)


def test_a_drive_that_has_changed_in_the_past_is_refused():
    h, x = tn.models.ising(4), tn.MPO.from_terms([(1, {0: X})], [2] * 4)
    y0, observe = tn.MPS.product([[1, 0]] * 4), {"z": Z}
    first = tn.evolve(tn.Schrodinger([h, (x, np.sin)]), y0, [0, 1], observe=observe)
    with pytest.raises(ValueError, match="another equation"):
        other = tn.Schrodinger([h, (x, np.cos)])
        tn.evolve(other, first, [2], method=tn.Converged(1e-8), observe=observe)
