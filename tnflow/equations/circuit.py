"""Layers of gates, as an equation whose time counts them."""

from collections.abc import Callable, Iterable
from typing import Any

from tnflow.equations.cell_flow import weighted_flow
from tnflow.equations.flows import Flow
from tnflow.equations.kicks import read_kicks
from tnflow.equations.kinds import Equation
from tnflow.equations.linear_flow import LinearFlow
from tnflow.graphs.sums import SumOfProducts
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import operator_from_terms


class Circuit(Equation):
    """Layers of gates on any kind of state. At the time k, the first k have acted.

    Parameters
    ----------
    layers : list
        Each is a list of ``(matrix, sites)`` as for ``apply``. Its gates act in their order, and
        may overlap.
    """

    _takes_weighted = True

    def __init__(self, layers: Iterable[Any]) -> None:
        if not isinstance(layers, Iterable):
            raise TypeError("layers must be a list of lists of pairs (matrix, sites)")
        # Between the whole times, so that a run can begin at any of them.
        self._kicks = read_kicks((k + 0.5, gates) for k, gates in enumerate(layers))

    def __repr__(self) -> str:
        return f"Circuit(<{len(self._kicks)} layers>)"

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        if data_of(y0).legs == 2:
            raise TypeError(
                "a Circuit acts on a state; for a density operator, give tn.Lindblad kicks"
            )
        return y0

    def _flow(self, y0: TreeData) -> Flow:
        if not isinstance(y0, TreeData):
            return weighted_flow(y0, -1j, [(SumOfProducts(y0.tree, []), None)])
        return LinearFlow(y0, -1j, [(operator_from_terms(y0.tree, [(0.0, {})]), None)], None)

    def _parts(self) -> dict[str, Any]:
        return {}

    def _watch(self, times: list[float], y0: TreeTensor) -> Callable[[Any], None] | None:
        if wrong := [t for t in times if t not in range(len(self._kicks) + 1)]:
            raise ValueError(
                f"the times of this circuit count its layers from 0 to {len(self._kicks)}, and "
                f"cannot be {wrong[0]:g}"
            )
        return None
