"""Quantum jumps, against dense density matrices."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense import PLUS, UP, X, Z, propagate
from open_systems import LOWER, SYSTEMS

import tnflow as tn
from tnflow.jobs import monte_carlo
from tnflow.runtime import threads

TIMES = np.linspace(0, 2, 3)
FIELD = tn.MPO.from_terms([(1, {0: X})], [2])
DECAY = tn.Lindblad(FIELD, [(0.7, {0: LOWER})])


def small(equation=DECAY, count=12, **options):
    options = {"seed": 3, "observe": {"z": lambda t, y: y.expect({0: Z})}} | options
    return tn.monte_carlo(equation, tn.MPS.product([PLUS]), TIMES, count=count, **options)


def assert_same(first, second):
    np.testing.assert_array_equal(first.observed["z"], second.observed["z"])
    np.testing.assert_array_equal(first.observed_error["z"], second.observed_error["z"])


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_means_are_those_of_the_density_matrix(name, count):
    system = SYSTEMS[name]()
    equation = tn.Lindblad([system.h, (system.drive, np.sin)], system.jumps)
    run = tn.monte_carlo(equation, system.y0, TIMES, count=count, seed=0, observe={0: system.seen})
    exact, bars = system.means(system.flowed(system.rho0, TIMES, np.sin)), run.observed_error[0]
    assert (abs(run.observed[0] - exact) <= 1.5 * bars + 1e-12).all()
    assert bars.max() < 2 / np.sqrt(count) and run.stats["count"] == count


@pytest.mark.slow
def test_a_rate_in_time_a_jump_as_an_operator_and_a_channel():
    lower, kraus = tn.MPO.from_terms([(2, {0: LOWER})], [2]), [np.diag([1, 0.6]), 0.8 * LOWER]
    equation = tn.Lindblad(0 * FIELD, [(lambda t: t / 8, lower)], [(1.5, [(kraus, [0])])])
    run = small(equation, 300, method=tn.TEBD(), dt=1)
    exact = 1 - np.exp(-(TIMES**2) / 4) * np.where(TIMES > 1.5, 0.36, 1)
    assert (abs(run.observed["z"] - exact) <= 1.5 * run.observed_error["z"] + 1e-12).all()
    assert run.observed_error["z"].max() < 0.08


def test_the_bars_hold_the_error_of_crude_runs():
    h, y0 = tn.models.ising(4), tn.MPS.product([UP] * 4)
    options = {"observe": {"z": {1: Z}}, "method": tn.TEBD(), "dt": 0.5}
    run = tn.monte_carlo(tn.Lindblad(h, [(1e-9, {0: Z})]), y0, TIMES, count=4, **options)
    exact = tn.MPS.from_dense(propagate(-2j * h.to_dense(), y0.to_dense())).expect({1: Z})
    assert 0.01 < abs(run.observed["z"][-1] - exact) < run.observed_error["z"][-1] < 0.5


@pytest.mark.slow
def test_the_result_does_not_depend_on_who_computes_it(monkeypatch, dask_client):
    alone = small()
    with ThreadPoolExecutor(2) as executor:
        assert_same(small(executor=executor), alone)
    assert_same(small(executor=dask_client.get_executor()), alone)
    monkeypatch.setattr(monte_carlo, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(threads, "allowed", lambda: 2)
    assert_same(small(), alone)
    assert small(seed=None).observed["z"][-1] != alone.observed["z"][-1]


def test_a_checkpoint_resumes_goes_further_and_knows_its_problem(path, steps):
    run = functools.partial(small, method=tn.TEBD(), dt=0.5)
    whole, taken = run(), steps["taken"]
    steps["left"] = taken // 2
    with pytest.raises(KeyboardInterrupt) as caught:
        run(checkpoint=path)
    assert 1 < tn.load(path).stats["count"] == caught.value.solution.stats["count"] < 12
    steps["left"] = taken - 1
    assert_same(run(checkpoint=path, seed=None), whole)
    steps["left"] = 10**9
    assert_same(run(count=20, checkpoint=path), run(count=20))
    content = path.read_bytes()
    for change in (
        {"seed": 4},
        {"count": 5},
        {"equation": tn.Lindblad(FIELD, [(0.8, {0: LOWER})])},
        {"observe": {"z": lambda t, y: y.expect({0: X})}},
    ):
        with pytest.raises(ValueError, match="different problem"):
            run(checkpoint=path, **{"count": 20} | change)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equation": tn.Schrodinger(FIELD)}, "must be tn.Lindblad"),
        ({"equation": tn.Lindblad(1j * FIELD, [])}, "not Hermitian"),
        ({"equation": tn.Lindblad(FIELD, [(np.cos, {0: Z})])}, "negative at t = 1.57"),
        ({"equation": tn.Lindblad(FIELD, [(1e9, {0: Z})])}, "millions of jumps"),
        ({"equation": tn.Lindblad(FIELD, [], [(1, [(LOWER, [0])])])}, "changes the trace"),
        ({"count": 1}, "at least 2"),
        ({"observe": {}}, "observe is empty"),
        ({"observe": {"y": lambda t, y: y, "z": Z}}, "must give numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(**options)
