"""The inside of a state on a graph."""

import functools
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from tnflow.graphs import update
from tnflow.graphs.gauge import Gauged
from tnflow.graphs.means import Means
from tnflow.graphs.sums import NO_FERMIONS, SumOfProducts, products_of, shape_of
from tnflow.graphs.weighted import WeightedData
from tnflow.runtime.checks import as_array
from tnflow.tensors.arithmetic.circuits import read_gates
from tnflow.tensors.build.factors import read_factors
from tnflow.tensors.build.fermions import Product
from tnflow.tensors.canonical.gates import Gate


class GraphData(WeightedData):
    """A state whose `tree` is a lattice."""

    remedy = (
        "a GraphState is evolved by gates, under Schrodinger, Circuit, or Linear without a source. "
        "Pass observe to evolve, or method=tn.TEBD(rank), with a dt unless it is a Circuit; or use "
        "h.on(tree) and y.on(tree)"
    )

    @functools.cached_property
    def means(self) -> Means:
        """The measurements so far."""
        return Means(self.tree, self.gauged)

    def read_gates(self, gates: Any) -> list[Gate]:
        """Return a user's list of pairs (matrix, sites), checked."""
        read = read_gates(self.tree.chain, gates, None)
        if any(strings for gate, *_ in read for _, strings in gate.parts):
            raise ValueError(NO_FERMIONS)
        return update.placed(self.tree, read)

    def read_products(self, operator: Any) -> list[tuple[complex, Product]]:
        """Return the terms of the argument of ``expect``."""
        if isinstance(operator, SumOfProducts):
            shape = self.tree.common(shape_of(operator), "the state and the operator")
            return products_of(operator, shape)
        if not isinstance(operator, Mapping):
            kind = type(operator).__name__
            raise TypeError(f"on a graph, give a GraphOperator or {{site: matrix}}, not {kind}")
        factors = sorted(read_factors(self.tree.chain, operator, "the product"), key=lambda f: f[0])
        if any(factor.is_odd for factor in factors):
            raise ValueError(NO_FERMIONS)
        return [(1.0, {factor.node: as_array(factor.matrix, "a matrix") for factor in factors})]

    def updated(
        self, y: Gauged, gates: Iterable[Gate], rank: Any, cutoff: float, executor: Executor | None
    ) -> tuple[Gauged, float]:
        """Return `y` after the simple update, and the relative error that the weights show."""
        return update.updated(self.tree, y, gates, rank, cutoff, executor)
