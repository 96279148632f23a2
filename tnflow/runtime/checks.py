"""Turn what users pass into clean arrays and numbers, or say what is wrong with it."""

import math
import numbers
from collections.abc import Iterable
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from tnflow.runtime.memory import ALWAYS_FITS, format_bytes, memory_size


def as_array(data: Any, name: str) -> np.ndarray:
    """Return a finite, C-ordered float64 or complex128 copy of `data`."""
    if scipy.sparse.issparse(data):
        require_memory(data.shape, data.dtype, f"the dense form of {name}")
        data = data.toarray()
    elif is_foreign_matrix(data):
        require_memory(getattr(data, "shape", ()), complex, f"the dense form of {name}")
        data = np.asarray(data.full())
        data = data if data.imag.any() else data.real  # QuTiP has no real type
    _require_unmasked(data, name)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; its rows must have equal lengths") from error
    if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
        array = array.astype(
            float if all(isinstance(x, numbers.Real) for x in array.flat) else complex
        )
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(data).__name__}")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if not np.isfinite(array).all():
        place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ValueError(f"{name} has NaN or infinity at {place}; every entry must be finite")
    return array


def is_foreign_matrix(value: Any) -> bool:
    """Tell whether `value` gives its entries by ``full()``, as QuTiP's `Qobj` does."""
    return callable(getattr(value, "full", None)) and not isinstance(value, ModuleType)


def is_function(value: Any) -> bool:
    """Tell whether `value` is meant to be called. A `Qobj` can be, but is a matrix."""
    return callable(value) and not is_foreign_matrix(value)


def _require_unmasked(data: Any, name: str) -> None:
    """Refuse masked entries, also inside lists: NumPy would take the numbers under the mask."""
    waiting, seen = [data], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, np.ma.MaskedArray) and np.ma.is_masked(item):
            raise ValueError(
                f"{name} has masked entries, which a tensor cannot leave out; "
                "give them values, as with .filled(0)"
            )
        if isinstance(item, list | tuple) and id(item) not in seen:
            seen.add(id(item))
            if not set(map(type, item)) <= {int, float, complex}:
                waiting += item


def as_indices(data: Any, name: str) -> np.ndarray:
    """Return an int64 copy of `data`. Integers never pass through floats, which hold 53 bits."""
    rounded = as_array(data, name)
    if rounded.dtype == complex or (rounded % 1).any():
        raise TypeError(f"{name} must be integers")
    if not (np.abs(rounded) >= 2**53).any():
        return rounded.astype(np.int64)
    exact = np.array(data, object)
    if any(abs(int(index)) >= 2**63 for index in exact[np.abs(rounded) >= 2**53]):
        raise ValueError(f"{name} has entries of 2**63 or more, which an index cannot hold")
    return exact.astype(np.int64)


def as_scalar(value: Any, name: str) -> float | complex:
    """Return `value` as a finite Python float, or as a complex if it has that type."""
    if isinstance(value, np.ndarray | np.bool_) and value.ndim == 0:
        _require_unmasked(value, name)
        value = value.item()
    if not isinstance(value, numbers.Number):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = complex(value)  # type: ignore[call-overload]
    if not (math.isfinite(number.real) and math.isfinite(number.imag)):
        raise ValueError(f"{name} is {value}; it must be finite, not NaN or infinity")
    return number.real if isinstance(value, numbers.Real) else number


def as_coefficient(value: Any, name: str) -> float | complex:
    """Return a constant where a function of t would do as well."""
    if isinstance(value, str) or np.iterable(value):
        hint = (
            "write the formula as one, such as lambda t: np.cos(t)"
            if isinstance(value, str)
            else "interpolate sampled values, as with scipy.interpolate.CubicSpline(times, values)"
        )
        raise TypeError(
            f"{name} must be a number or a function of t, not {type(value).__name__}; {hint}"
        )
    return as_scalar(value, name)


def as_count(value: Any, name: str) -> int:
    """Return `value` as a positive Python int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a positive integer, not {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value}")
    return int(value)


def as_rank(value: Any) -> int | None:
    """Return an upper limit on ranks: a positive int, or None for no limit."""
    if isinstance(value, float) and 0 < value < 1:
        raise TypeError(f"rank must be a positive integer, not {value!r}; pass a tolerance as tol=")
    return None if value is None else as_count(value, "rank")


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a finite, positive Python float."""
    number = as_scalar(value, name)
    if isinstance(number, complex):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or ' * or_zero}positive, not {value}")
    return number


def as_tolerance(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return a relative tolerance, which must be below 1."""
    tol = as_positive(value, name, or_zero=or_zero)
    if tol >= 1:
        raise ValueError(f"{name} is relative, so it must be below 1, not {value}")
    return tol


def require_memory(shape: Iterable[int], dtype: Any, what: str) -> None:
    """Refuse an array that cannot fit in memory, before anything is allocated."""
    entries = math.prod(int(size) for size in shape)
    needed = entries * np.dtype(dtype).itemsize
    if needed > ALWAYS_FITS and needed > memory_size():
        raise ValueError(
            f"{what} has {Decimal(entries):.3g} entries and needs {format_bytes(needed)}, "
            f"but there are only {format_bytes(memory_size())} of memory"
        )
