"""Choose the number of BLAS threads by the size of the work.

NumPy and SciPy wheels each bring a thread pool, and two busy pools fight over the cores. Inside
`managed` both run on one thread, and `widen` lets NumPy's pool alone use what the user allowed,
for products that are large enough to gain from it, and for as long as the cores are free.

Depending on the library and on threadpoolctl, a setting belongs to the process or to one thread.
One rule serves both: the thread that has lowered a setting is the one that restores it.
"""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import scipy.linalg  # noqa: F401 - SciPy's BLAS must be loaded before the pools are looked up
import threadpoolctl

from tnflow.runtime import forks

# Multiply-adds in one operation from which a second thread pays.
PARALLEL_WORK = 4e6
_UNCHANGED = contextlib.nullcontext()
# The folders in which NumPy's wheels keep their BLAS.
_NUMPY_FOLDERS = ("numpy.libs", "numpy/.dylibs", "numpy/.libs")

# BLAS threads wait for each other, so with a core taken by another process they can be ten times
# slower than one. If they keep fewer cores than this busy over so many seconds, they get a pause.
_BUSY_CORES, _WATCHED = 1.6, 0.1
# The seconds of the first pause, and of the longest as it is doubled.
_PAUSES = 2.0, 60.0

_lock = forks.lock()
# For each thread within `managed`, the user's settings of the pools that it has lowered.
_lowered: dict[int, dict[Any, int]] = {}
# The threads that have to lower them anew, since another has restored what they may share.
_exposed: set[int] = set()
# The threads within `confined`.
_confined: set[int] = set()


class _Crowding:
    """Tells from the processor time of parallel work whether the cores are taken."""

    def __init__(self) -> None:
        self.paused_until = self._seconds = self._processor = 0.0
        self._pause = _PAUSES[0]

    def note(self, now: float, seconds: float, processor: float) -> None:
        self._seconds, self._processor = self._seconds + seconds, self._processor + processor
        if self._seconds >= _WATCHED:
            is_crowded = self._processor < _BUSY_CORES * self._seconds
            self.paused_until = now + self._pause * is_crowded
            self._pause = min(2 * self._pause, _PAUSES[1]) if is_crowded else _PAUSES[0]
            self._seconds = self._processor = 0.0


_crowding = _Crowding()


@functools.cache
def _controller(user_api: str | None) -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api=user_api)


def _pools() -> list[Any]:
    return _controller("blas").lib_controllers


@functools.cache
def _product_pools() -> list[Any]:
    return [pool for pool in _pools() if _is_numpys(pool.filepath)] or _pools()


def _is_numpys(library: str) -> bool:
    return any(map(PurePath(library).parent.match, _NUMPY_FOLDERS))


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


@contextlib.contextmanager
def confined() -> Iterator[None]:
    """Like `managed` without `widen`, so that no rounding error depends on the number of cores."""
    with managed():
        try:
            _confined.add(threading.get_ident())
            yield
        finally:
            _confined.discard(threading.get_ident())


def allowed() -> int:
    """Within `managed`, return the user's number of threads, as far as the process has cores."""
    thread = threading.get_ident()
    with _lock:
        limits = list(_lowered[thread].values()) if _lowered.keys() == {thread} else []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(max(limits, default=1), cores or 1)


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
        _confined.discard(thread)


def widen(work: float) -> contextlib.AbstractContextManager[None]:
    """Within `managed`, give products of `work` multiply-adds the user's threads if that pays."""
    if _exposed and threading.get_ident() in _exposed:
        _lower(threading.get_ident())
    pays = work >= PARALLEL_WORK and threading.get_ident() not in _confined
    return _widened() if pays else _UNCHANGED


@contextlib.contextmanager
def _widened() -> Iterator[None]:
    began, used, thread = time.monotonic(), time.process_time(), threading.get_ident()
    with _lock:
        is_free = _lowered.keys() == {thread} and began >= _crowding.paused_until
        limits = _lowered[thread] if is_free else {}
        limits = {pool: limits[pool] for pool in _product_pools() if pool in limits}
        _set(limits)
    try:
        yield
    finally:
        if limits:
            with _lock:
                _set(dict.fromkeys(limits, 1))
                now = time.monotonic()
                _crowding.note(now, now - began, time.process_time() - used)
