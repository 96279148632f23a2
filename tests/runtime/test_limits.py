"""The settings of BLAS among several threads, and the limits of `ulimit`."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import tnflow as tn
from tnflow.runtime import threads

PATIENCE = 60
# A process of its own, since the tests' main thread owns the setting of OpenBLAS.
PRELUDE = """
import threading
from concurrent.futures import ThreadPoolExecutor
import threadpoolctl
import tnflow as tn

def blas():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}

def run(coefficient=lambda t: 1):
    equation = tn.Schrodinger([(tn.models.heisenberg(3), coefficient)])
    tn.evolve(equation, tn.MPS.random([2] * 3, 2), [0, 0.1], dt=0.1, method=tn.Splitting())

def overlap(pool):
    inside, left, later = threading.Event(), threading.Event(), []
    def second(t):
        inside.set()
        return float(left.wait(60))
    def first(t):
        assert blas() == {1}
        later[:] = later or [pool.submit(run, second)]
        return float(inside.wait(60))
    run(first)
    left.set()
    later[0].result()
"""


def run_script(script):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_setting_comes_back_and_stays_free_for_other_threads():
    run_script(
        PRELUDE
        + """
with ThreadPoolExecutor(1) as gone:  # ownership ends with its thread
    gone.submit(threadpoolctl.threadpool_limits, 2).result()
before = blas()
with ThreadPoolExecutor(1) as pool:
    overlap(pool)
    assert blas() == before
    with threadpoolctl.threadpool_limits(2):
        overlap(pool)
        assert blas() == before
    run()
    assert pool.submit(lambda: (threadpoolctl.threadpool_limits(1), blas())[1]).result() <= {1}
"""
    )


class Pool:
    """A BLAS whose setting belongs to the process, or to each thread as MKL's does."""

    def __init__(self, is_shared):
        self._key, self._limits = (lambda: 0) if is_shared else threading.get_ident, {}

    def get_num_threads(self):
        return self._limits.get(self._key(), 4)

    def set_num_threads(self, limit):
        self._limits[self._key()] = limit


@pytest.mark.parametrize(("is_shared", "theirs"), [(True, 3), (False, 1), (False, 2)])
def test_each_thread_gets_its_setting_back_when_the_second_ends_last(
    is_shared, theirs, monkeypatch
):
    blas, second = Pool(is_shared), threads.managed()
    monkeypatch.setattr(threads, "_pools", lambda: [blas])
    with ThreadPoolExecutor(1) as pool:

        def there(function, *arguments):
            return pool.submit(function, *arguments).result(PATIENCE)

        blas.set_num_threads(3)
        there(blas.set_num_threads, theirs)
        with threads.managed():
            there(second.__enter__)
            assert blas.get_num_threads() == there(blas.get_num_threads) == 1
        there(threads.allowed)  # its next large work
        assert there(blas.get_num_threads) == 1
        there(second.__exit__, None, None, None)
        assert (blas.get_num_threads(), there(blas.get_num_threads)) == (3, theirs)


def test_a_setting_made_during_a_run_is_kept(monkeypatch):
    blas = Pool(is_shared=True)
    monkeypatch.setattr(threads, "_pools", lambda: [blas])
    equation = tn.Schrodinger([(tn.models.heisenberg(2), lambda t: blas.set_num_threads(2) or 1)])
    tn.evolve(equation, tn.MPS.random([2, 2], 2, seed=0), [0, 0.1], dt=0.1, method=tn.Splitting())
    assert blas.get_num_threads() == 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what a process uses")
@pytest.mark.slow
def test_the_memory_is_what_a_ulimit_leaves():
    run_script(
        """
import mmap, resource
import pytest
import tnflow as tn
from tnflow.runtime.memory import memory_size

def fits(size):
    try:
        mmap.mmap(-1, size, mmap.MAP_PRIVATE).close()
    except OSError:
        return False
    return True

x = tn.MPS.product([[1, 0]] * 29)
for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
    before, free = resource.getrlimit(kind), memory_size()
    resource.setrlimit(kind, (min(free, 2**32), before[1]))
    assert fits(max(1, memory_size() - 10**7)) and not fits(memory_size() + 10**7)
    with pytest.raises(ValueError, match="needs 4.29 GB, but there are only"):
        x.to_dense()
    resource.setrlimit(kind, before)
"""
    )
