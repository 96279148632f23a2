"""Keep BLAS on one thread, and share large work among threads of our own.

BLAS threads wait for each other, round differently with their number, and fight over the cores
with those of another library. So within `managed` BLAS has one thread, and the user's setting
becomes the size of a pool. Its threads take whole pieces of work, which release the interpreter.

Depending on the library and on threadpoolctl, a setting belongs to the process or to one thread.
One rule serves both: the thread that has lowered a setting is the one that restores it.
"""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import scipy.linalg  # noqa: F401 - SciPy's BLAS must be loaded before the pools are looked up
import threadpoolctl

from tnflow.runtime import forks

# In multiply-adds: the least piece that repays waking a thread, and the least work to be shared.
PIECE_WORK, PARALLEL_WORK = 1e6, 4e6

_lock = forks.lock()
# For each thread within `managed`, the user's settings of the pools that it has lowered.
_lowered: dict[int, dict[Any, int]] = {}
# The threads that have to lower them anew, since another has restored what they may share.
_exposed: set[int] = set()
# The helpers of a thread within `managed`, from its first large work on.
_helpers: dict[int, ThreadPoolExecutor] = {}
_local = threading.local()


@functools.cache
def _controller(user_api: str | None) -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api=user_api)


def _pools() -> list[Any]:
    return _controller("blas").lib_controllers


def _set(limits: dict[Any, int]) -> None:
    """Set the threads of some pools, and leave other threads free to set them next.

    From threadpoolctl 3.8 on, a thread that sets OpenBLAS owns the setting until its outermost
    ``with`` block of limits ends. This block has no pools, so it ends that and undoes nothing.
    """
    if limits:
        with _controller(None).limit():
            for pool, limit in limits.items():
                pool.set_num_threads(limit)


@contextlib.contextmanager
def managed() -> Iterator[None]:
    """Run BLAS on one thread, and restore the user's setting afterwards."""
    thread = threading.get_ident()
    if thread in _lowered:
        yield
        return
    try:
        _lower(thread)
        yield
    finally:
        _restore(thread)
        if helpers := _helpers.pop(thread, None):
            helpers.shutdown()


def allowed() -> int:
    """Return the user's number of threads, as far as the process has cores; ask before large work.

    It is 1 outside `managed`, and while the user has other threads within it.
    """
    thread = threading.get_ident()
    if thread in _exposed:
        _lower(thread)
    with _lock:
        limits = list(_lowered[thread].values()) if _lowered.keys() == {thread} else []
    if not limits:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(max(limits), cores or 1)


def use_one() -> None:
    """Keep a worker process on one thread."""
    threadpoolctl.threadpool_limits(1)


def is_managed() -> bool:
    """Tell whether this thread is within `managed`, or helps one that is."""
    return threading.get_ident() in _lowered or hasattr(_local, "is_helper")


def share(function: Callable[..., Any], arguments: Sequence[tuple]) -> list[Any]:
    """Call `function` with each of `arguments`, beginning in their order, on the `allowed` threads.

    The caller works too, and never waits for a helper that has not begun.
    """
    if len(arguments) < 2 or (count := allowed()) == 1:
        return [function(*given) for given in arguments]
    results: list[Any] = [None] * len(arguments)
    waiting, thread = collections.deque(enumerate(arguments)), threading.get_ident()

    def work() -> None:
        while True:
            try:
                place, given = waiting.popleft()
            except IndexError:
                return
            results[place] = function(*given)

    if thread not in _helpers:
        _helpers[thread] = ThreadPoolExecutor(count - 1, "tnflow", _begin_helping)
    turns = range(min(count, len(arguments)) - 1)
    futures = [_helpers[thread].submit(contextvars.copy_context().run, work) for _ in turns]
    try:
        work()
    finally:
        waiting.clear()
        errors = [future.exception() for future in futures if not future.cancel()]
    for error in filter(None, errors):
        raise error
    return results


def _begin_helping() -> None:
    """Set a helper's BLAS, if each thread has its own. Otherwise it is on one thread already."""
    _local.is_helper = True
    with _lock:
        _set({pool: 1 for pool in _pools() if pool.get_num_threads() != 1})


def _lower(thread: int) -> None:
    with _lock:
        _exposed.discard(thread)
        limits = _lowered.setdefault(thread, {})
        limits |= {pool: n for pool in _pools() if (n := pool.get_num_threads() or 1) > 1}
        _set(dict.fromkeys(_pools(), 1))
        _lowered[thread] = _at_one(limits)  # not the pools that another thread owns


def _restore(thread: int) -> None:
    with _lock:
        _exposed.discard(thread)
        if limits := _at_one(_lowered.pop(thread, {})):  # not those that the user has set since
            _set(limits)
            _exposed.update(_lowered)


def _at_one(limits: dict[Any, int]) -> dict[Any, int]:
    return {pool: limit for pool, limit in limits.items() if pool.get_num_threads() == 1}


@forks.in_child
def _forget_other_threads() -> None:
    for thread in _lowered.keys() - {threading.get_ident()}:
        _restore(thread)
    _helpers.clear()
