"""Choose the number of BLAS threads by the size of the work.

NumPy and SciPy wheels each bring a thread pool, and two busy pools fight over the cores. Inside
`managed` both run on one thread, and `widen` lets NumPy's pool alone use what the user allowed,
for products that are large enough to gain from it, and for as long as the cores are free.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import scipy.linalg  # noqa: F401 - SciPy's BLAS must be loaded before the pools are looked up
import threadpoolctl

from tnflow.linalg import forks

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

# The setting belongs to the process, so the first caller in saves it and the last one out
# restores it.
_lock = forks.lock()
_callers: dict[object, int] = {}
_user_limits: dict[Any, int] = {}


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
def _pools() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _product_pools() -> list[Any]:
    return [pool for pool in _pools() if _is_numpys(pool.filepath)] or _pools()


def _is_numpys(library: str) -> bool:
    return any(map(PurePath(library).parent.match, _NUMPY_FOLDERS))


@contextlib.contextmanager
def managed() -> Iterator[None]:
    """Run BLAS on one thread, and restore the user's setting afterwards."""
    token = object()
    try:
        with _lock:
            if not _callers:
                _user_limits.update((pool, pool.get_num_threads() or 1) for pool in _pools())
            _callers[token] = threading.get_ident()
            for pool in _pools():
                pool.set_num_threads(1)
        yield
    finally:
        _leave(token)


def _leave(token: object) -> None:
    with _lock:
        if _callers.pop(token, None) is not None and not _callers:
            for pool, limit in _user_limits.items():
                pool.set_num_threads(limit)


@forks.in_child
def _forget_other_threads() -> None:
    for token, thread in list(_callers.items()):
        if thread != threading.get_ident():
            _leave(token)


def widen(work: float) -> contextlib.AbstractContextManager[None]:
    """Within `managed`, give products of `work` multiply-adds the user's threads if that pays."""
    return _widened() if work >= PARALLEL_WORK else _UNCHANGED


@contextlib.contextmanager
def _widened() -> Iterator[None]:
    began, used = time.monotonic(), time.process_time()
    with _lock:
        alone = set(_callers.values()) == {threading.get_ident()}
        pools = _product_pools() if alone and began >= _crowding.paused_until else []
        for pool in pools:
            pool.set_num_threads(_user_limits[pool])
    try:
        yield
    finally:
        with _lock:
            for pool in pools:
                pool.set_num_threads(1)
            if any(_user_limits[pool] > 1 for pool in pools):
                now = time.monotonic()
                _crowding.note(now, now - began, time.process_time() - used)
