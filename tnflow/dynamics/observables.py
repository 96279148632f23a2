"""What is measured at the output times."""

import copy
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.formats.base import TreeTensor
from tnflow.formats.operator import TreeOperator
from tnflow.formats.state import TreeState
from tnflow.formats.terms import read_matrices


class Observables:
    """The checked form of ``observe``: `items` maps names to operators, products or functions."""

    def __init__(self, observe: Mapping[Hashable, Any] | None, y0: TreeTensor) -> None:
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                "observe must be a dictionary {name: operator, {site: matrix} or function}"
            )
        self.items = {
            name: _checked(item, f"observe[{name!r}]", y0) for name, item in (observe or {}).items()
        }

    def measure(self, t: float, state: Any) -> list[Any]:
        """Return one value for each name."""
        return [
            _kept(item(t, state)) if callable(item) else state.expect(item)
            for item in self.items.values()
        ]

    def table(self, rows: Sequence[Sequence[Any]]) -> dict[Hashable, np.ndarray]:
        """Turn the results of `measure` into one array for each name."""
        return {name: _column([row[at] for row in rows]) for at, name in enumerate(self.items)}


def _checked(item: Any, what: str, y0: TreeTensor) -> Any:
    if callable(item):
        return item
    if not isinstance(item, TreeOperator | Mapping):
        raise TypeError(
            f"{what} must be an operator, {{site: matrix}} or a function(t, state), "
            f"not {type(item).__name__}"
        )
    if not isinstance(y0, TreeState):
        raise TypeError(f"{what} must be a function(t, state), because the unknown is an operator")
    if isinstance(item, TreeOperator):
        y0._tree.require_same(item._tree, f"y0 and {what}")
        return item.copy()
    return {y0._tree.names[node]: m for node, m in read_matrices(y0._tree, item, what).items()}


def _kept(value: Any) -> Any:
    """Return `value` safe from a function that reuses its buffer."""
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict) else value


def _column(values: list[Any]) -> np.ndarray:
    """Stack numbers or equal arrays; keep anything else, such as states, as objects."""
    if all(isinstance(v, numbers.Number | np.generic | np.ndarray | list | tuple) for v in values):
        try:
            return np.array(values)
        except ValueError:
            pass
    return np.fromiter(values, object, len(values))
