import copy
import itertools
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from dense import DOWN, UP, X, Z, heisenberg_terms
from stored import assert_same, assert_same_result, objects

import tnflow as tn
from tnflow.runtime import threads

DIMS = [2] * 4
BONDS = heisenberg_terms(itertools.pairwise(range(4)))
A, B = (tn.MPS.random(DIMS, 2, seed=seed) for seed in (1, 2))
# Bytes for the one thing that a network does remember in a pickle.
OPEN_INDICES = 60


def hamiltonian():
    return tn.MPO.from_terms(BONDS, DIMS)


def drive():
    return tn.MPO.from_terms([(1, {0: X})], DIMS)


def line(t):
    return A + t * B


def decay(t, y):
    return -tn.lazy(y) * y


def source():
    sparse = tn.Sparse([[0, 1, 0, 1]], [2.0], DIMS)
    return tn.lazy(drive()) @ A - tn.lazy(B) * np.ones(DIMS) + sparse + tn.Network(A)


def unpickled(x):
    return pickle.loads(pickle.dumps(x))


@pytest.mark.parametrize(
    ("equation", "method"),
    [
        (tn.Schrodinger(hamiltonian()), tn.Adaptive(1e-3, rank=4)),
        (tn.Schrodinger([hamiltonian(), (drive(), np.cos)]), tn.TwoSite(rank=3)),
        (tn.Linear(hamiltonian(), source=source()), tn.BUG(rank=3)),
        (tn.Curve(line), tn.Splitting(rank=4)),
        (tn.Field(decay), tn.Splitting(order=1, local_tol=1e-4)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_problems_pickle_and_a_run_adds_nothing_to_them(equation, method):
    problem = {
        "equation": equation,
        "y0": A,
        "method": method,
        "dt": 0.1,
        "observe": {"h": hamiltonian()},
    }
    size = len(pickle.dumps(problem))
    solution = tn.evolve(**problem, times=[0, 0.1, 0.2])
    assert len(pickle.dumps(problem)) < size + OPEN_INDICES
    for clone in (unpickled, copy.deepcopy):
        assert_same_result(tn.evolve(**clone(problem), times=[0, 0.1, 0.2]), solution)
    assert_same(unpickled(solution), solution)


@pytest.mark.parametrize("name", objects())
def test_objects_pickle_without_their_caches(name):
    x = objects()[name]
    size = len(pickle.dumps(x))
    if isinstance(x, tn.Network):
        x.contract()
    if isinstance(x, tn.TreeState | tn.TreeOperator):
        x.entropy(next(iter(x.graph.edges)))
    assert len(pickle.dumps(x)) < size + OPEN_INDICES
    assert_same(unpickled(x), x)


def test_expressions_and_schedules_pickle():
    assert_same(tn.project(A, unpickled(source())), tn.project(A, source()))
    for method in (tn.Splitting(), tn.TwoSite(), tn.BUG(), tn.Adaptive(1e-3)):
        assert unpickled(method.schedule(A)) == method.schedule(A)


@pytest.fixture
def blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not len(pools):
        pytest.skip("this BLAS has no setting for threads")
    return lambda: {pool["num_threads"] for pool in pools.info()}


@pytest.fixture
def restless(monkeypatch):
    """Switch threads often, and let every product ask for the user's threads."""
    monkeypatch.setattr(threads, "PARALLEL_WORK", 0)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize(
    "method", [tn.Splitting(rank=4), tn.TwoSite(), tn.BUG(), tn.Adaptive(0.1)], ids=repr
)
def test_two_threads_that_share_all_they_can_get_the_serial_results(method, tmp_path, restless):
    def run(equation, y0, name, together):
        observe = {"z": {0: Z}, "meet": lambda t, y: together.wait(60) * 0}
        options = {"method": method, "observe": observe, "checkpoint": tmp_path / name}
        return tn.evolve(equation, y0, [0, 0.05, 0.1], dt=0.05, **options)

    def equation():
        if isinstance(method, tn.Adaptive):  # which a source would slow down
            return tn.Schrodinger(hamiltonian())
        return tn.Linear([-1j * hamiltonian(), (drive(), np.cos)], source=source())

    serial = [run(equation(), y0, name, threading.Barrier(1)) for y0, name in zip((A, B), "ab")]
    shared, together = equation(), threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, [shared] * 2, (A, B), "cd", [together] * 2))
    for found, expected in zip(results, serial):
        assert_same_result(found, expected)


@pytest.mark.parametrize("limit", [1, 2])
def test_the_blas_setting_survives_two_threads_and_an_exception(limit, blas_threads, restless):
    inside, left, seen = threading.Barrier(2), threading.Event(), set()

    def run(fails):
        first = True

        def coefficient(t):
            nonlocal first
            if first:
                first = False
                inside.wait(60)
                assert fails or left.wait(60)  # the other run ends within a step of this one
            seen.update(blas_threads())
            return 1 / (not fails)

        try:
            return tn.evolve(
                tn.Schrodinger([(hamiltonian(), coefficient)]),
                A,
                [0, 0.3],
                dt=0.1,
                method=tn.Splitting(),
            )
        finally:
            left.set()

    with threadpoolctl.threadpool_limits(limit, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas_threads()
        failing, sound = pool.submit(run, True), pool.submit(run, False)
        assert isinstance(failing.exception(), ZeroDivisionError)
        assert sound.result().stats["steps"] == 3
        assert blas_threads() == before
    assert max(seen) <= limit


@pytest.mark.parametrize("limit", [1, 2])
def test_no_more_blas_threads_are_set_than_the_user_allows(limit, blas_threads, restless):
    seen, previous = set(), sys.getprofile()

    def watch(frame, event, argument):
        if event == "return" and frame.f_code.co_name == "set_num_threads":
            seen.update(blas_threads())

    with threadpoolctl.threadpool_limits(limit, "blas"):
        sys.setprofile(watch)
        try:
            tn.evolve(tn.Schrodinger(hamiltonian()), A, [0, 0.1], dt=0.1, method=tn.Splitting())
        finally:
            sys.setprofile(previous)
    assert max(seen) == limit


def ensemble_member():
    """Return a function that travels by value, since workers cannot import this file."""

    def member(problem, checkpoint, marker):
        def fuse(t, y):
            if marker and t > 0.5 and not marker.exists():
                marker.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)
            with open(checkpoint.with_suffix(".log"), "a") as log:
                print(t, file=log)

        observe = problem["observe"] | {"fuse": fuse}
        return tn.evolve(
            **problem | {"observe": observe}, checkpoint=checkpoint, checkpoint_every=0
        )

    return member


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_disorder_average_on_dask_survives_a_killed_worker(dask_client, tmp_path):

    def problem(seed):
        fields = np.random.default_rng(seed).uniform(-3, 3, 4)
        h = tn.MPO.from_terms([*BONDS, *((w, {k: Z}) for k, w in enumerate(fields))], DIMS)
        return {
            "equation": tn.Schrodinger(h),
            "y0": tn.MPS.product([UP, DOWN] * 2),
            "times": np.linspace(0, 1, 6),
            "dt": 0.2,
            "method": tn.TwoSite(rank=3),
            "observe": {"z": {0: Z}},
        }

    member, marker, problems = ensemble_member(), tmp_path / "killed", [*map(problem, range(4))]
    workers = set(dask_client.run(os.getpid).values())
    paths = [tmp_path / f"member-{k}.npz" for k in range(4)]
    markers = [None, marker, None, None]
    results = list(dask_client.get_executor().map(member, problems, paths, markers))
    assert int(marker.read_text()) in workers
    # It went on from the checkpoint: only the last observation was repeated, as a check.
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "member-1.log"), [0, 0.2, 0.4, 0.4, 0.6, 0.8, 1]
    )
    for k, result in enumerate(results):
        assert_same_result(result, member(problems[k], tmp_path / f"serial-{k}.npz", None))
