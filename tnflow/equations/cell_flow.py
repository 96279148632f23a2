"""A linear equation on an infinite chain: its gates, and its local problems."""

import functools
from collections.abc import Sequence
from typing import Any

from tnflow.arrays.cores import Core
from tnflow.arrays.scaling import norm
from tnflow.equations.flows import Span, require_finite
from tnflow.equations.graph_flow import GraphFlow
from tnflow.infinite.charges import require_conserving
from tnflow.infinite.data import CellData
from tnflow.infinite.environments import Blocks, CellOperator, local_sum
from tnflow.infinite.operator import rings
from tnflow.local.exponentials import Exponentials
from tnflow.local.forcing import ForcedProblem
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms


def weighted_flow(like: Any, factor: complex, operators: Sequence[Any]) -> GraphFlow:
    """Return the flow of a linear equation on a graph or on an infinite chain."""
    return (CellFlow if isinstance(like, CellData) else GraphFlow)(like, factor, operators)


class CellFlow(GraphFlow):
    """``Y' = factor * sum of f(t) A Y``, for terms of any finite range."""

    has_only_gates = False

    def __init__(self, like: CellData, factor: complex, operators: Sequence[Any]) -> None:
        super().__init__(like, factor, operators)
        self._operators, self._solver = [a for a, _ in operators], Exponentials(self.counts)
        self._projections: dict[int, list[CellOperator]] = {}
        for a in self._operators:
            require_conserving(a, like, "the operator of the equation")

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return self._factor == -1j and self._are_hermitian and self._drives.seem_real()

    def operators(self, y: Any) -> list[CellOperator]:
        """Return those for states like `y`."""
        if (period := len(y.cores)) not in self._projections:
            x = self.like.with_gauged(y)
            self._projections[period] = [CellOperator(a, x, self.counts) for a in self._operators]
        return self._projections[period]

    def weighted(self, parts: Sequence[Any], span: Span) -> list[tuple[complex, Any]]:
        """Return something for each operator with its mean coefficient."""
        return [*zip(self._drives.means(span), parts)]

    def evolved(
        self, blocks: Sequence[Blocks], site: int, centre: Core, span: Span, tol: float
    ) -> Core:
        """Return a centre, or the matrix of the bond before a site, after `span`; with norm 1."""
        step = self._factor * (span[1] - span[0])
        matrix = local_sum(self.weighted(blocks, span), site, centre, isinstance(step, complex))
        x = matrix.pack(centre)
        problem = ForcedProblem(x, x[None][:0], step, 1, tol)
        ((x, _),) = self._solver.solve(matrix, [problem], is_special=False)
        require_finite(x, span)
        return matrix.unpack(x / norm(x))

    @functools.cached_property
    def _are_hermitian(self) -> bool:
        cell: Any = self.tree
        return all(norms.is_hermitian(data_of(ring)) for ring in rings(self._operators, cell))
