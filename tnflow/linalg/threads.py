"""Choose the number of BLAS threads by the size of the work.

NumPy and SciPy wheels each bring a thread pool, and two busy pools fight over the cores. Inside
`managed` both run on one thread, and `widen` lets NumPy's pool alone use what the user allowed,
for products that are large enough to gain from it.
"""

import contextlib
import functools
import threading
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

# The setting belongs to the process, so the first caller in saves it and the last one out
# restores it.
_lock = forks.lock()
_callers: dict[object, int] = {}
_user_limits: dict[Any, int] = {}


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
    with _lock:
        alone = set(_callers.values()) == {threading.get_ident()}
        pools = _product_pools() if alone else []
        for pool in pools:
            pool.set_num_threads(_user_limits[pool])
    try:
        yield
    finally:
        with _lock:
            for pool in pools:
                pool.set_num_threads(1)
