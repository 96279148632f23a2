"""A linear equation on a graph with loops, where it can only give gates."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import numpy as np

from tnflow.arrays.scaling import ROUNDING
from tnflow.equations.drives import Drives
from tnflow.equations.flows import COEFFICIENT, Flow, Kind
from tnflow.equations.propagators import Propagators
from tnflow.graphs.data import GraphData
from tnflow.graphs.operator import GraphOperator, lattice_under, products_of, size_of

ONLY_GATES = (
    "a GraphState is evolved by gates, under Schrodinger, Circuit, or Linear without a source. "
    "Pass observe to evolve, or method=tn.TEBD(rank), with a dt unless it is a Circuit; or use "
    "h.on(tree) and y.on(tree)"
)


class GraphFlow(Flow):
    """``Y' = factor * sum of f(t) A Y``, for terms on sites and edges."""

    kind = Kind.OPERATORS

    def __init__(self, like: GraphData, factor: complex, operators: Sequence[Any]) -> None:
        super().__init__(like)  # type: ignore[arg-type]
        self._factor, self._terms_of = factor, [_NeighbourTerms(a) for a, _ in operators]
        self._drives = Drives([f for _, f in operators], lambda k: size_of(operators[k][0]))
        self.coefficients = {COEFFICIENT.format(k): f for k, f in self._drives.signals.items()}

    @functools.cached_property
    def propagators(self) -> Propagators:
        """The gates of the equation."""
        weights = functools.partial(self._drives.magnus_weights, self._factor)
        return Propagators(self.like, self._terms_of, weights)  # type: ignore[arg-type]

    @property
    def is_idle(self) -> bool:
        """Whether there are no terms, as in a circuit."""
        return not any(a.edges or any(map(np.any, a.sites.values())) for a in self._terms_of)

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return self._factor == -1j and all(terms.is_hermitian for terms in self._terms_of)

    def substep(self, *_: Any) -> NoReturn:
        """Refuse, since with loops there is no centre."""
        raise ValueError(ONLY_GATES)

    increment = substep  # type: ignore[assignment]


class _NeighbourTerms:
    """The matrices of an operator on each site and each edge, in the form of `NeighbourTerms`."""

    def __init__(self, operator: GraphOperator) -> None:
        lattice = lattice_under(operator)
        self.sites = {node: np.zeros((size, size)) for node, size in enumerate(lattice.sizes)}
        self.edges: dict[tuple[int, ...], Any] = {}
        self._others = []
        for coefficient, product in products_of(operator):
            nodes, matrices = [*product] or [0], [*product.values()] or [np.eye(lattice.sizes[0])]
            if len(nodes) == 1:
                self.sites[nodes[0]] = self.sites[nodes[0]] + coefficient * matrices[0]
            elif len(nodes) == 2 and nodes[1] in lattice.neighbours[nodes[0]]:
                self.edges[*nodes] = self.edges.get((*nodes,), 0) + coefficient * np.kron(*matrices)
            else:
                self._others.append((lattice.names[nodes[0]], lattice.names[nodes[-1]]))
        self.are_all = not self._others

    @property
    def is_hermitian(self) -> bool:
        """Whether the sum on each site and on each edge is."""
        matrices = *self.sites.values(), *self.edges.values()
        return all(abs(m - m.conj().T).max() <= ROUNDING * abs(m).max() for m in matrices)

    def coupling(self, edge: tuple[int, ...]) -> np.ndarray:
        """Return the matrix on an edge."""
        return self.edges[edge]

    def other_term(self) -> tuple[Hashable, Hashable]:
        """Return two sites of a term that lies on no edge."""
        return self._others[0]
