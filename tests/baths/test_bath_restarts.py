"""Runs of a model that go on from one another, with and without a change of the state between."""

import pickle

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import tnflow as tn

X, Z, PLUS = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), tn.MPS.product([[1, 1]])
NOTHING, BATH = 0 * tn.MPO.identity([2]), tn.Bath.ohmic(0.4, 1)
METHOD = tn.Splitting(rank=4)


def built(h=NOTHING, bath=BATH):
    return tn.with_baths(h, PLUS, [(bath, {0: Z / 2})], duration=2)


def run(model, y, times, method=METHOD, dt=0.1):
    return tn.evolve(model.equation, y, times, dt=dt, method=method, observe={0: {0: X}})


def is_exact(solution):
    return abs(solution.observed[0][-1] - (1 + solution.t[-1] ** 2) ** (-0.2 / np.pi)) < 1e-3


@pytest.mark.parametrize(
    "method", [tn.Converged(1e-3), tn.Adaptive(1e-3), METHOD, tn.BUG(), tn.TwoSite()], ids=repr
)
def test_a_run_goes_on_from_another(method):
    model = built()
    assert is_exact(run(model, run(model, model.start, [0, 1], method).state, [1, 2], method))


def test_what_leaves_the_state_the_same_is_no_change(tmp_path):
    model = built()
    (_, _), (_, y), _ = tn.trajectory(model.equation, model.start, [0, 0.3, 1], method=METHOD)
    tn.save(tmp_path / "y", y)
    for same in 2j * y, y.round(tol=1e-9), y.pad(6), tn.load(tmp_path / "y"):
        for again in model, built(), pickle.loads(pickle.dumps(model)):
            assert is_exact(run(again, same, [0.1 + 0.2, 0.5]))


def test_the_system_may_be_changed_before_the_baths_are_coupled():
    model = built()
    assert is_exact(run(model, model.start.apply([(X, [0])]), [0, 2]))


@pytest.mark.parametrize("gate", [X, np.diag([1, 0]), np.eye(2) + 0.01j * X])
@pytest.mark.parametrize("bath", [BATH, tn.Bath.drude(0.2, 1, temperature=1)])
def test_a_state_that_was_changed_between_runs_is_refused(gate, bath):
    model = built(bath=bath)
    for t, y in [*tn.trajectory(model.equation, model.start, [0, 0.125, 1], method=METHOD)][1:]:
        with pytest.raises(ValueError, match=r"sudden change.*as kicks"):
            run(model, y.apply([(gate, [0])]), [t, 2])


def test_a_state_goes_on_only_at_its_own_time():
    model = built()
    y = run(model, model.start, [0, 1]).state
    with pytest.raises(ValueError, match="time at which its run has ended"):
        run(built(), y, [0, 2])
    with pytest.raises(ValueError, match="has reached at t = 1"):
        run(model, run(model, y, [1, 2]).state, [1, 2])


@pytest.mark.slow
def test_pulses_as_drives_give_the_echo():
    """To second order in the coupling, the coherence follows from the spectrum of q(t)."""

    def pulses(t):
        return np.pi / 0.4 * (abs(t % 1 - 0.5) < 0.1)

    model = built([(tn.MPO.from_dense(X, [2]), pulses)], tn.Bath.ohmic(0.05, 3))
    found = run(model, model.start, np.linspace(0, 2, 21), tn.Converged(1e-4)).observed[0][-1]
    t, w = np.linspace(0, 2, 2001), (np.arange(800) + 0.5) / 20
    angles = 2 * cumulative_trapezoid(pulses(t), t, initial=0)
    # From the eigenstate of X, only the part of q that leads to the other one acts.
    amplitudes = np.exp(1j * (np.outer(w, t) - angles)).mean(axis=1)
    flipped = 0.05 / np.pi * w * np.exp(-w / 3) @ abs(amplitudes) ** 2 / 20
    assert abs(found - np.exp(-2 * flipped)) < 1e-3 < flipped
