import pickle

import numpy as np
import pytest
from dense import UP, X, Z, error, matrix, orders, propagate, random_terms

import tnflow as tn
from tnflow.rewrites import (
    Absorb,
    Bond,
    Evolve,
    Expand,
    Merge,
    Pair,
    Split,
    Truncate,
    compose,
    symmetric,
)

DIMS = [3, 3, 3]
TERMS = random_terms(DIMS)
EQUATION = tn.Schrodinger(tn.MPO.from_terms(TERMS, DIMS))

FROM_THE_RIGHT = [
    Evolve(2, +1),
    Split(2, 1),
    Evolve(Bond(2, 1), -1),
    Absorb(Bond(2, 1), 1),
    Evolve(1, +1),
    Split(1, 0),
    Evolve(Bond(0, 1), -1),
    Absorb(Bond(0, 1), 0),
    Evolve(0, +1),
]


class ByHand(tn.TwoSite):
    def __init__(self, rewrites):
        super().__init__(local_tol=1e-13)
        self.rewrites = rewrites

    def schedule(self, state):
        return self.rewrites


def test_the_second_order_schedule_is_algorithm_1():
    schedule = tn.Splitting().schedule(tn.MPS.random([2, 2], 2))
    assert schedule == [
        Evolve(0, 0.5, 0),
        Split(0, 1),
        Evolve(Bond(0, 1), -0.5, 0.5),
        Absorb(Bond(0, 1), 1),
        Evolve(1, 1, 0),
        Split(1, 0),
        Evolve(Bond(0, 1), -0.5, 1),
        Absorb(Bond(0, 1), 0),
        Evolve(0, 0.5, 0.5),
    ]
    assert eval(repr(schedule)) == schedule == pickle.loads(pickle.dumps(schedule))


def test_a_sweep_is_the_forward_sweep_of_the_paper():
    """Section 4.2 for a matrix, written out with NumPy."""
    rng = np.random.default_rng(0)
    y, delta = tn.MPS.random([5, 6], 2), rng.standard_normal((5, 6)) / 10
    v = np.linalg.svd(y.to_dense())[2][:2].T
    u, r = np.linalg.qr((y.to_dense() + delta) @ v)
    s = r - u.T @ delta @ v
    assert error(tn.retract(y, delta), u @ (s @ v.T + u.T @ delta)) < 1e-14


def test_a_schedule_written_by_hand_runs():
    y0 = tn.MPS.random(DIMS, 3)
    state = tn.evolve(EQUATION, y0, [0, 1], method=ByHand(FROM_THE_RIGHT)).state
    assert error(state, propagate(-1j * matrix(TERMS, DIMS), y0.to_dense())) < 1e-11


def test_a_schedule_written_by_hand_can_be_raised_to_order_4():
    outer = 1 / (2 - 2 ** (1 / 3))
    method = ByHand(compose(symmetric(FROM_THE_RIGHT), [outer, 1 - 2 * outer, outer]))
    y0 = tn.MPS.random(DIMS, 2)
    limit = tn.evolve(
        EQUATION, y0, [0, 0.4], dt=0.01, method=tn.Splitting(order=4, local_tol=1e-14)
    )
    runs = [tn.evolve(EQUATION, y0, [0, 0.4], dt=dt, method=method) for dt in (0.05, 0.025)]
    assert orders([run.state.distance(limit.state) for run in runs]) == pytest.approx(4, abs=0.2)


def test_the_schedule_of_adaptive_runs_with_fixed_steps():
    y0 = tn.MPS.product([UP] * 5)
    schedule = tn.Adaptive(1e-6).schedule(y0)
    assert schedule[0] == Expand(4, 3)
    equation = tn.Schrodinger(tn.MPO.from_terms([(1, {0: X, 4: X})], [2] * 5))
    state = tn.evolve(equation, y0, [0, 0.5], dt=0.1, method=ByHand(schedule)).state
    assert state.expect({0: Z}) == pytest.approx(np.cos(1))


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        ([Evolve(7, 1)], "no node 7"),
        ([Split(0, 2)], "not joined"),
        ([Evolve(Bond(0, 1), 1)], r"needs the centre on Bond\(0, 1\).*node 0"),
        ([Split(0, 1), Evolve(1, 1)], r"left it on Bond\(0, 1\)"),
        ([Split(0, 1), Absorb(Bond(0, 1), 2)], "cannot apply"),
        ([Merge(0, 1), Evolve(Pair(1, 2), 1)], r"left it on Pair\(0, 1\)"),
        ([Merge(0, 1), Truncate(1, 2)], r"left it on Pair\(0, 1\)"),
        ([Split(0, 1)], "ends on Bond"),
        (["sweep"], "cannot apply"),
    ],
)
def test_a_schedule_that_makes_no_sense_is_refused(schedule, words):
    with pytest.raises(ValueError, match=words):
        tn.evolve(EQUATION, tn.MPS.random(DIMS, 2), [0, 1], method=ByHand(schedule))
