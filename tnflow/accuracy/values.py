"""Which of the observed values `Converged` can compare, as one array of numbers at all times."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.interpolate

from tnflow.arrays.scaling import norm
from tnflow.errors import collected
from tnflow.graphs.weighted import WeightedData
from tnflow.network.network import Network
from tnflow.runs.observables import Observables, as_column
from tnflow.runs.solution import Solution
from tnflow.tensors.base import TreeTensor, data_of

Shapes = dict[Hashable, tuple[int, ...]]
# The degree of the spline through the values at the ends of steps, and of the one that checks it.
_DEGREE, _CHECK = 7, 5


def judged_shapes(
    observables: Observables, t: float, start: TreeTensor, first: Sequence[Any], is_wary: bool
) -> Shapes:
    """Return the shape of each of the `first` values that is made of numbers, and that repeats.

    Samples and clocks do not. What is random or ragged may not seem so on a product state, so if
    it `is_wary`, each function is also tried on an entangled one.
    """
    shapes, entangled = {}, functools.cache(lambda: disturbed(start.round(1), 1.0))
    for name, value in zip(observables.items, first):
        measure, column = functools.partial(observables.value, name, t), as_column([value])
        is_numeric = column.dtype.kind in "biufc" and name not in observables.random
        if not is_numeric or not _agree(value, measure(start)):
            continue
        with tentatively():
            if is_wary and callable(observables.items[name]):
                other, again = measure(entangled()), measure(entangled())
                if np.shape(other) != column.shape[1:] or not _agree(other, again):
                    continue
        shapes[name] = column.shape[1:]
    return shapes


def disturbed(y: TreeTensor, size: float) -> TreeTensor:
    """Return `y` with a random error of this relative `size` in each core, in all directions."""
    random = np.random.default_rng(0)

    def noisy(core: np.ndarray) -> np.ndarray:
        real, imaginary = random.standard_normal((2, *core.shape))
        noise = real + 1j * imaginary if np.iscomplexobj(core) else real
        return core + size * norm(core) / norm(noise) * noise

    if isinstance(x := data_of(y), WeightedData):
        return x.with_noise(noisy)
    wider = data_of(y.without_charges().pad(x.max_rank + 1))
    return wider.with_cores(map(noisy, wider.cores))


@contextlib.contextmanager
def tentatively() -> Iterator[None]:
    """Call a function on a state that is no solution, where it may be undefined."""
    with contextlib.suppress(Exception), collected([]), np.errstate(all="ignore"):
        yield


def _agree(first: Any, second: Any) -> bool:
    both = as_column([first, second])
    if both.dtype.kind not in "biufc":
        return False
    one, other = both.astype(complex)
    return np.allclose(one, other, rtol=1e-14, atol=1e-14, equal_nan=True)


def at_all_times(
    run: Solution, known: np.ndarray, times: Sequence[float]
) -> tuple[Solution, dict[Hashable, np.ndarray]]:
    """Return a `run` over the times that are `known` as one over all, and the errors of that."""
    pairs = {name: _interpolated(column, known, times) for name, column in run.observed.items()}
    lists = {
        name: [run.stats[name][row] for row in known.cumsum() - known]
        for name in ("ranks", "error_estimates")
    }
    observed = {name: full for name, (full, _) in pairs.items()}
    whole = dataclasses.replace(run, t=np.array(times), observed=observed, stats=run.stats | lists)
    return whole, {name: errors for name, (_, errors) in pairs.items()}


def _interpolated(
    column: np.ndarray, known: np.ndarray, times: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at all `times` from those at the ones that are `known`, and their errors.

    Values that cannot be interpolated repeat the next known one, with an infinite error.
    """
    full = column[known.cumsum() - known]
    errors = np.zeros(full.shape)
    if not known.all():
        errors[~known] = math.inf
        if len(column) > _DEGREE + 1 and column.dtype.kind in "fc" and np.isfinite(column).all():
            t = np.abs(np.subtract(times, times[0]))
            full[~known], cruder = (
                scipy.interpolate.make_interp_spline(t[known], column, degree)(t[~known])
                for degree in (_DEGREE, _CHECK)
            )
            errors[~known] = np.abs(full[~known] - cruder)
    return full, errors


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
        return not isinstance(value, Network | str | None) and bool(np.any(value == value))

    return [
        name
        for name, column in observed.items()
        if any(map(expects_bar, column[np.isnan(errors[name])]))
    ]
