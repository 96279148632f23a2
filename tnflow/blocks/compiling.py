"""Compile with Numba on first use, and keep the machine code on disk.

An `entry` is called from Python. Its annotations are its signatures, so no argument ever causes
another compilation. One entry may call another. A `compiled` function is called from other compiled
code only.
"""

import functools
import hashlib
import importlib.resources
import inspect
import sys
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
from numba.core import config, event
from numba.core.codegen import get_host_cpu_features

from tnflow.runtime import forks

Function = TypeVar("Function", bound=Callable[..., Any])

DOUBLE = np.float64, np.complex128
ANY_PRECISION = *DOUBLE, np.float32, np.complex64
_config: Any = config
IS_INTERPRETED = bool(_config.DISABLE_JIT)

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_njit: Any = functools.partial(numba.njit, **_OPTIONS)
_SCALARS = {bool: numba.boolean, int: numba.int64, float: numba.float64, complex: numba.complex128}
_lock = forks.lock()
_entries: dict[Any, tuple[Any, tuple[Any, ...]]] = {}


class Array(typing.NamedTuple):
    """The type of a contiguous array.

    Without a `dtype` it has each of those of its `entry`, or only their precision if it `is_real`.
    If it `is_input`, it is only read, and so may also be strided or read-only.
    """

    dtype: Any = None
    ndim: int = 1
    is_input: bool = False
    is_real: bool = False


Vector = Annotated[np.ndarray, Array()]
Input = Annotated[np.ndarray, Array(is_input=True)]
RealInput = Annotated[np.ndarray, Array(is_input=True, is_real=True)]
Rows = Annotated[np.ndarray, Array(ndim=2)]
Reals = Annotated[np.ndarray, Array(np.float64)]
Integers = Annotated[np.ndarray, Array(np.int64)]
IntegerRows = Annotated[np.ndarray, Array(np.int64, 2)]


def record(*integers: str, **others: Any) -> np.dtype:
    """Return the type of a row of a table, whose fields are attributes."""
    return np.dtype((np.record, [*((name, np.int64) for name in integers), *others.items()]))


def compiled(function: Function) -> Function:
    """Compile a function as part of the entries that call it."""
    return _njit(function, no_cpython_wrapper=True)


def entry(*dtypes: Any) -> Callable[[Function], Function]:
    """Compile or load a function when it is first called, for vectors of each of `dtypes`."""

    def decorate(function: Any) -> Any:
        ready = None

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal ready
            if ready is None:
                with _lock:
                    ready = _load(call)
            try:
                return ready(*arguments)
            except TypeError:  # seldom, so this is quicker than looking at every argument
                return ready(*map(_plain, arguments, _hints(function)))
            except SystemError as error:  # Ctrl-C, while Numba turned the result into objects
                cause: BaseException = error
                while isinstance(cause, SystemError) and cause.__cause__:
                    cause = cause.__cause__
                raise cause from None

        _entries[call] = function, dtypes or (None,)
        return function if IS_INTERPRETED else call

    return decorate


@functools.cache
def _load(call: Any) -> Any:
    source, dtypes = _entries[call]
    names = {name: source.__globals__.get(name) for name in source.__code__.co_names}
    called = {
        name: _load(f) for name, f in names.items() if inspect.isfunction(f) and f in _entries
    }
    function = types.FunctionType(source.__code__, source.__globals__ | called)
    # Numba numbers its files in the order of compilation. Since that is always the same, processes
    # that start at once write equal files, each by an atomic rename.
    signatures = [tuple(_numba_type(hint, dtype) for hint in _hints(source)) for dtype in dtypes]
    # The files are named after the function, and Numba itself watches only that function's source.
    function.__qualname__ = f"{function.__name__}_{_fingerprint()}"
    with event.install_listener("numba:compile", _Notice()):
        try:
            return _njit(signatures, cache=True)(function)
        except (RuntimeError, OSError):  # no folder can be written to, or the disk is full
            return _njit(signatures)(function)


@functools.cache
def _hints(function: Any) -> list[Any]:
    return [parameter.annotation for parameter in inspect.signature(function).parameters.values()]


def _plain(argument: Any, hint: Any) -> Any:
    is_input = hint not in _SCALARS and hint.__metadata__[0].is_input
    return np.require(argument, requirements=("C", "A", "W")) if is_input else argument


def _numba_type(hint: Any, dtype: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    (array,) = hint.__metadata__
    dtype = np.dtype(dtype if array.dtype is None else array.dtype)
    scalar = numba.from_dtype(np.finfo(dtype).dtype if array.is_real else dtype)
    return numba.types.Array(scalar, array.ndim, "C")


@functools.cache
def _fingerprint() -> str:
    """Return a hash of all that the machine code depends on. Nodes of a cluster may differ."""
    processor = llvmlite.binding.get_host_cpu_name(), get_host_cpu_features(), _config.CPU_NAME
    digest = hashlib.sha256(repr((numba.__version__, processor, _config.BOUNDSCHECK)).encode())
    for file in sorted(importlib.resources.files("tnflow.blocks").iterdir(), key=str):
        if file.name.endswith(".py"):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


# The sources as they are imported, which an edit during a long run must not change.
_fingerprint()


class _Notice(event.Listener):
    """Explains the wait, when there is nothing to load."""

    def on_start(self, event: event.Event) -> None:
        _announce()

    def on_end(self, event: event.Event) -> None:
        pass


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("tnflow: compiling inner loops, once for this installation...", file=sys.stderr)
