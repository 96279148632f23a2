"""Which of the observed values `Converged` can compare, as one array of numbers."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from tnflow.runs.observables import as_column
from tnflow.tensors.base import TreeTensor

Shapes = dict[Hashable, tuple[int, ...]]


def judged_shapes(first: Mapping[Hashable, Any], again: Callable[[Hashable], Any]) -> Shapes:
    """Return the shape of each value that is made of numbers and, unlike a clock, repeats."""
    shapes = {}
    for name, value in first.items():
        if as_column([value]).dtype.kind not in "biufc":
            continue
        if (both := as_column([value, again(name)])).dtype.kind in "biufc":
            one, other = both.astype(complex)
            if np.allclose(one, other, rtol=1e-14, atol=1e-14, equal_nan=True):
                shapes[name] = both.shape[1:]
    return shapes


def as_numbers(observed: Mapping[Hashable, np.ndarray], shapes: Shapes) -> np.ndarray:
    """Return the values as (time, value), with NaN for those that have lost their shape."""
    columns = []
    for name, shape in shapes.items():
        column = observed[name]
        if column.dtype == object or column.shape[1:] != shape:
            column = np.full((len(column), *shape), np.nan)
        columns.append(column.reshape(len(column), -1))
    return np.hstack(columns).astype(complex)


def as_error_bars(
    bars: np.ndarray, observed: Mapping[Hashable, np.ndarray], shapes: Shapes
) -> dict[Hashable, np.ndarray]:
    """Undo `as_numbers` for error bars. What could not be compared gets NaN."""
    errors, start = {name: np.full(column.shape, np.nan) for name, column in observed.items()}, 0
    for name, shape in shapes.items():
        stop = start + int(np.prod(shape))
        if errors[name].shape[1:] == shape:
            errors[name] = bars[:, start:stop].reshape(errors[name].shape).copy()
        start = stop
    return errors


def unjudged(
    observed: Mapping[Hashable, np.ndarray], errors: Mapping[Hashable, np.ndarray]
) -> list[Hashable]:
    """Return the names of values that lack an error bar, and that one might expect to have it."""

    def expects_bar(value: Any) -> bool:
        return not isinstance(value, TreeTensor | str | None) and bool(np.any(value == value))

    return [
        name
        for name, column in observed.items()
        if any(map(expects_bar, column[np.isnan(errors[name])]))
    ]
