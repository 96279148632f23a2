"""What is measured at the output times."""

import contextlib
import copy
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.equations.kinds import Expectation
from tnflow.runtime.checks import is_foreign_matrix
from tnflow.tensors.base import data_of
from tnflow.tensors.build.terms import read_matrices
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import TreeOperator, from_matrix


class Unnormalised(NamedTuple):
    """An observer that also gets the logarithm of what ``normalize=True`` has divided out."""

    function: Callable[[float, Any, float], Any]

    def __call__(self, t: float, state: Any, log_factor: float = 0.0) -> Any:
        """Return the value of `function`."""
        return self.function(t, state, log_factor)


class Observables:
    """The checked form of ``observe``: `items` maps names to operators, products or functions."""

    def __init__(
        self, observe: Mapping[Hashable, Any] | None, y0: TreeData, expect: Expectation | None
    ) -> None:
        self._expect: Any = expect
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                "observe must be a dictionary {name: operator, {site: matrix} or function}"
            )
        self.items = {
            name: _checked(item, f"observe[{name!r}]", y0, expect)
            for name, item in (observe or {}).items()
        }

    def measure(self, t: float, state: Any, log_factor: float = 0.0) -> list[Any]:
        """Return one value for each name."""
        return [self.value(name, t, state, log_factor) for name in self.items]

    def value(self, name: Hashable, t: float, state: Any, log_factor: float = 0.0) -> Any:
        """Return the value for one name."""
        if isinstance(item := self.items[name], Unnormalised):
            return item(t, state, log_factor)
        return _kept(item(t, state)) if callable(item) else self._expect(state, item)

    def by_name(self, rows: Sequence[Sequence[Any]]) -> dict[Hashable, list[Any]]:
        """Turn the results of `measure` into one list for each name."""
        return {name: [row[at] for row in rows] for at, name in enumerate(self.items)}


def as_column(values: list[Any]) -> np.ndarray:
    """Stack numbers or equal arrays; keep anything else, such as states, as objects."""
    if all(isinstance(v, numbers.Number | np.generic | np.ndarray | list | tuple) for v in values):
        with contextlib.suppress(ValueError):  # they are ragged
            stacked = np.array(values)
            if stacked.dtype.kind not in "US":  # one string would turn the numbers into text
                return stacked
    return np.fromiter(values, object, len(values))


def _checked(item: Any, what: str, y0: TreeData, expect: Expectation | None) -> Any:
    if is_foreign_matrix(item):
        item = from_matrix(y0.tree, item, what)
    if callable(item):
        return item
    if not isinstance(item, TreeOperator | Mapping):
        raise TypeError(
            f"{what} must be an operator, {{site: matrix}} or a function(t, state), "
            f"not {type(item).__name__}"
        )
    if expect is None:
        raise TypeError(
            f"{what} must be a function(t, state), because the unknown is an operator: "
            "y.inner(a @ y) is tr(y^H a y), and a.H.inner(y) is tr(a y)"
        )
    if isinstance(item, TreeOperator):
        y0.tree.require_same(data_of(item).tree, f"y0 and {what}")
        return item.copy()
    return {y0.tree.names[node]: m for node, m in read_matrices(y0.tree, item, what).items()}


def _kept(value: Any) -> Any:
    """Return `value` safe from a function that reuses its buffer."""
    if type(value) in (list, tuple):
        return type(value)(map(_kept, value))
    if type(value) is dict:
        return {key: _kept(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value
