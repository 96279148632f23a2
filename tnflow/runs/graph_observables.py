"""What is measured on a state that is no tree tensor. With loops, a value has its own error."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

from tnflow.equations.kinds import InitialValueProblem
from tnflow.graphs.state import lenient
from tnflow.runs.observables import Observables, as_column, is_matrix
from tnflow.runtime.checks import as_array
from tnflow.tensors.build.factors import wherever_it_fits
from tnflow.tensors.build.fermion_matrix import mark_of, marked

# In a series, the name of one more value: ``{name: error of the contraction}``.
DOUBTS = "errors", "of the contraction"


class WeightedObservables(Observables):
    """The checked form of ``observe`` for a state that measures by its own ``expect``."""

    def _add(self, name: Hashable, given: Any, what: str, problem: InitialValueProblem) -> None:
        def kept(matrix: Any) -> Any:
            return marked(as_array(matrix, what), *mark_of(matrix))

        like: Any = problem.like
        if is_matrix(given):
            chain, given = like.tree.chain, kept(given)
            factors = wherever_it_fits(chain, given, what)
            self._on_sites[name] = [{chain.names[factor.node]: given} for factor in factors]
            like.read_products(self._on_sites[name][0])
        elif isinstance(given, Mapping):
            like.read_products(given)
            given = {site: kept(matrix) for site, matrix in given.items()}
        elif not callable(given):
            like.read_products(given)
        self.items[name] = given

    def _mean(self, state: Any, item: Any) -> Any:
        return state.expect(item)


class GraphObservables(WeightedObservables):
    """That for a `GraphState`."""

    _tol: float | None = None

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
