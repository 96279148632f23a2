import dataclasses
import functools
import pickle

import numpy as np
import pytest
from dense import DOWN, UP, X, Z, error, matrix, orders, propagate, random_terms

import tnflow as tn
from tnflow.rewrites import (
    Absorb,
    Augment,
    Bond,
    Bridge,
    Evolve,
    Expand,
    Fill,
    Merge,
    Pair,
    Repeat,
    Split,
    Subdivide,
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
    schedule = tn.Splitting().schedule(tn.MPS.random([2, 2], 2, seed=0))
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
    y, delta = tn.MPS.random([5, 6], 2, seed=0), rng.standard_normal((5, 6)) / 10
    v = np.linalg.svd(y.to_dense())[2][:2].T
    u, r = np.linalg.qr((y.to_dense() + delta) @ v)
    s = r - u.T @ delta @ v
    assert error(tn.retract(y, delta), u @ (s @ v.T + u.T @ delta)) < 1e-14


def test_a_schedule_written_by_hand_runs():
    y0 = tn.MPS.random(DIMS, 3, seed=0)
    state = tn.evolve(EQUATION, y0, [0, 1], method=ByHand(FROM_THE_RIGHT), dt=1).state
    assert error(state, propagate(-1j * matrix(TERMS, DIMS), y0.to_dense())) < 1e-11


def test_a_schedule_written_by_hand_can_be_raised_to_order_4():
    outer = 1 / (2 - 2 ** (1 / 3))
    method = ByHand(compose(symmetric(FROM_THE_RIGHT), [outer, 1 - 2 * outer, outer]))
    y0 = tn.MPS.random(DIMS, 2, seed=0)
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
        tn.evolve(EQUATION, tn.MPS.random(DIMS, 2, seed=0), [0, 1], method=ByHand(schedule), dt=1)


def with_schedule(method, change):
    """Return `method` as an instance of a subclass that applies `change` to its schedule."""
    parent = type(method)
    subclass = type("Changed", (parent,), {"schedule": lambda s, y: change(parent.schedule(s, y))})
    changed = object.__new__(subclass)
    vars(changed).update(vars(method))
    return changed


RING = tn.models.heisenberg(6) + tn.MPO.from_terms([(0.5, {0: Z, 5: Z})], [2] * 6)
NEEL = tn.MPS.product([UP, DOWN] * 3)
RUNS = {
    "neighbours": (tn.Schrodinger(tn.models.heisenberg(6)), NEEL.pad(2)),
    "ring with charges": (tn.Schrodinger(RING), NEEL.with_charges(tn.Charges.find(RING)).pad(2)),
    "semilinear": (tn.Field(lambda t, y: -tn.lazy(y) * y, linear=-1 * RING), NEEL.pad(2)),
}
METHODS = [
    *(tn.Splitting(order=order) for order in (1, 2, 4)),
    *(tn.Splitting(rank=rank) for rank in (4, 8)),
    *(tn.Splitting(cutoff=1e-6, rank=rank) for rank in (None, 4)),
    *(tn.TwoSite(order=order, rank=rank) for order, rank in ((1, None), (2, 4), (4, None))),
    *(tn.BUG(order=order, rank=rank) for order in (1, 2) for rank in (None, 4)),
]


def bits(method, name):
    state = tn.evolve(*RUNS[name], [0, 0.2], dt=0.1, method=method).state
    return state.to_dense().tobytes()


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (method, name)
        for method in METHODS
        for name in RUNS
        if name != "semilinear" or isinstance(method, tn.BUG)
    ],
    ids=str,
)
def test_a_method_is_its_schedule(method, name):
    def halved(schedule):
        return [
            dataclasses.replace(r, step=r.step / 2) if isinstance(r, Evolve) else r
            for r in schedule
        ]

    expected = bits(method, name)
    assert bits(with_schedule(method, list), name) == expected
    assert bits(with_schedule(method, halved), name) != expected


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (tn.Splitting(rank=4), Fill),
        (tn.Splitting(cutoff=1e-8), Subdivide),
        (tn.TwoSite(), Bridge),
        (tn.BUG(order=2), Repeat),
    ],
    ids=str,
)
def test_nothing_that_is_taken_out_of_a_schedule_still_runs(method, kind):
    h = tn.models.heisenberg(6) + tn.MPO.from_terms([(0.5, {0: X, 5: X})], [2] * 6)
    answer = propagate(-0.2j * h.to_dense(), NEEL.to_dense())
    without = with_schedule(method, lambda rewrites: [r for r in rewrites if type(r) is not kind])
    run = functools.partial(tn.evolve, tn.Schrodinger(h), NEEL, [0, 0.2], dt=0.2)
    if kind is Repeat:
        with pytest.raises(ValueError, match="at rank 1"):
            run(method=without)
    else:
        whole, reduced = (error(run(method=how).state, answer) for how in (method, without))
        assert whole < reduced / 1.2


def test_the_stiff_step_of_adaptive_runs_with_fixed_steps():
    a = -1 * RING - tn.MPO.from_terms([(1e6, {2: np.diag([0, 1])})], [2] * 6)
    method = ByHand(tn.Adaptive(1e-6).schedule(NEEL, stiff=True))
    state = tn.evolve(tn.Linear(a), NEEL, [0, 1], dt=1, method=method).state
    assert error(state, propagate(a.to_dense(), NEEL.to_dense())) < 1e-8


def test_basis_updates_without_a_repeat_converge_with_the_step():
    repeat, *rest = tn.BUG().schedule(NEEL)
    method, answer = (
        ByHand([*repeat.rewrites, *rest]),
        propagate(-0.4j * RING.to_dense(), NEEL.to_dense()),
    )
    runs = [
        tn.evolve(tn.Schrodinger(RING), NEEL, [0, 0.4], dt=dt, method=method) for dt in (0.1, 0.05)
    ]
    assert orders([error(run.state, answer) for run in runs]) > 1


def test_preparations_stand_once_in_a_composed_schedule():
    first, second = (tn.TwoSite(order=order).schedule(NEEL) for order in (1, 2))
    assert symmetric(first) == second
    assert compose(second, [0.5, 0.5]) == [Bridge(), Subdivide(), *compose(second[2:], [0.5, 0.5])]


def test_a_repeat_is_a_value_that_only_widens_bases():
    schedule = tn.BUG(order=2).schedule(NEEL)
    assert eval(repr(schedule)) == schedule == pickle.loads(pickle.dumps(schedule))
    assert Repeat([Augment(0, 1)]) in {Repeat((Augment(0, 1),), None)}
    with pytest.raises(ValueError, match="only Augment and Expand"):
        Repeat([Evolve(0, 1)])
    with pytest.raises(ValueError, match="cannot be composed"):
        compose(schedule, [0.5, 0.5])


def test_adaptive_refuses_a_changed_schedule_and_takes_an_inherited_one():
    method = tn.Adaptive(1e-3)
    assert bits(with_schedule(method, list), "neighbours") == bits(method, "neighbours")
    with pytest.raises(TypeError, match="another schedule"):
        bits(with_schedule(method, lambda schedule: schedule[1:]), "neighbours")
