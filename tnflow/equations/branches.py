"""Two solutions of a Schrodinger equation as one state, told apart by a further site."""

from collections.abc import Callable, Hashable
from typing import Any

import networkx as nx
import numpy as np

from tnflow.equations.kicks import kicks_on_larger
from tnflow.equations.kinds import Schrodinger
from tnflow.equations.operators import on_larger
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.extension import extended, restricted, with_kinds_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.state import TreeState
from tnflow.tensors.tree import Tree

_BRANCH = ("branch of", "two states")


class TwoBranches(Schrodinger):
    """`equation` for states like `y`, with a site of size 2 beside the node `site`.

    Where the two branches are alike they share their bases, and so their errors.
    """

    def __init__(self, equation: Schrodinger, y: TreeData, site: Hashable) -> None:
        self._equation, self._like, old = equation, data_of(equation._unknown(y.tensor())), y.tree
        graph = nx.Graph([*old.named_edges, (site, _BRANCH)])
        self._tree = with_kinds_of(self._like.tree, Tree.from_graph(graph, old.dims | {_BRANCH: 2}))
        super().__init__([(on_larger(a, self._tree), f or 1) for a, f in equation._operators])
        self._kicks = kicks_on_larger(equation._kicks, self._tree)

    def start(self, b: TreeOperator) -> TreeState:
        """Return the state whose branches are `y` and ``b @ y``."""
        flip = operator_from_terms(self._tree, [(1.0, {_BRANCH: np.eye(2, k=-1)})])
        y = extended(self._like, self._tree, TreeState).tensor()
        return (y + flip @ on_larger(b, self._tree) @ y).round()

    def branches(self, x: TreeData) -> list[TreeData]:
        """Return the two solutions."""
        return [restricted(x, self._like, {_BRANCH: k}) for k in range(2)]

    def _watch(self, times: list[float], y0: TreeTensor) -> Callable[[Any], None] | None:
        check = self._equation._watch(times, self._like.tensor())
        return check and (lambda state: check(self.branches(data_of(state))[0].tensor()))
