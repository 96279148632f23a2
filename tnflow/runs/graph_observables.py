"""What is measured on a graph with loops, where a value has an error of its own."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

from tnflow.equations.kinds import InitialValueProblem
from tnflow.graphs.operator import GraphOperator
from tnflow.graphs.state import GraphState, lenient, read_products
from tnflow.runs.observables import Observables, as_column, is_matrix
from tnflow.tensors.build.factors import wherever_it_fits

# In a series, the name of one more value: ``{name: error of the contraction}``.
DOUBTS = "errors", "of the contraction"


class GraphObservables(Observables):
    """The checked form of ``observe`` for a `GraphState`."""

    _tol: float | None = None

    def __init__(self, observe: Any, problem: InitialValueProblem) -> None:
        self._lattice: Any = problem.like.tree
        super().__init__(observe, problem)

    def aiming_at(self, tol: float) -> "GraphObservables":
        """Return a copy that gives means within `tol` if it can, and their errors as `DOUBTS`."""
        other = copy.copy(self)
        other.items, other._tol = self.items | {DOUBTS: None}, tol
        return other

    def value(self, name: Hashable, t: float, state: Any, log_factor: float = 0.0) -> Any:
        """Return the value for one name."""
        if (tol := self._tol) is None:
            return super().value(name, t, state, log_factor)
        plain = super().value

        def measured(name: Hashable, is_cruder: bool) -> Any:
            with lenient(tol, is_cruder):
                return plain(name, t, state, log_factor)

        if name != DOUBTS:
            return measured(name, False)
        # The state remembers its means, and a function carries their errors into its own value.
        pairs = {k: as_column([measured(k, False), measured(k, True)]) for k in [*self.items][:-1]}
        return {
            k: abs(1.0 * pair[0] - pair[1]) if pair.dtype.kind in "biufc" else 0.0
            for k, pair in pairs.items()
        }

    def may_skip_times(self) -> bool:
        """Return False, since those errors cannot be interpolated."""
        return False

    def _add(self, name: Hashable, given: Any, what: str, problem: InitialValueProblem) -> None:
        lattice = self._lattice
        if is_matrix(given):
            factors = wherever_it_fits(lattice.chain, given, what)
            self._on_sites[name] = [{lattice.names[f.node]: f.matrix.copy()} for f in factors]
            read_products(lattice, {lattice.names[factors[0].node]: given})
            self.items[name] = factors[0].matrix.copy()
        elif isinstance(given, Mapping):
            ((_, product),) = read_products(lattice, given)
            self.items[name] = {lattice.names[k]: matrix.copy() for k, matrix in product.items()}
        else:
            self.items[name] = given
            if not callable(given):
                read_products(lattice, given)

    def _mean(self, state: GraphState, item: GraphOperator | Mapping) -> Any:
        return state.expect(item)
