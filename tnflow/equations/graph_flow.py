"""A linear equation on a graph with loops, where it can only give gates."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import numpy as np

from tnflow.arrays.scaling import ROUNDING
from tnflow.equations.drives import Drives
from tnflow.equations.flows import COEFFICIENT, Flow, Kind
from tnflow.equations.propagators import Propagators
from tnflow.graphs.sums import SumOfProducts, products_of, size_of
from tnflow.graphs.weighted import WeightedData


class GraphFlow(Flow):
    """``Y' = factor * sum of f(t) A Y``, for terms on sites and edges."""

    kind, has_only_gates = Kind.OPERATORS, True
    like: Any

    def __init__(self, like: WeightedData, factor: complex, operators: Sequence[Any]) -> None:
        super().__init__(like)  # type: ignore[arg-type]
        self._factor, self._terms_of = factor, [_NeighbourTerms(a, like.tree) for a, _ in operators]
        self._drives = Drives([f for _, f in operators], lambda k: size_of(operators[k][0]))
        self.coefficients = {COEFFICIENT.format(k): f for k, f in self._drives.signals.items()}
        self.is_idle = not any(
            a.edges or not a.are_all or any(map(np.any, a.sites.values())) for a in self._terms_of
        )

    @functools.cached_property
    def propagators(self) -> Propagators:
        """The gates of the equation."""
        weights = functools.partial(self._drives.magnus_weights, self._factor)
        return Propagators(self.like, self._terms_of, weights)  # type: ignore[arg-type]

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return self._factor == -1j and all(terms.is_hermitian for terms in self._terms_of)

    def forget(self, keep: float) -> None:
        """Drop the values of the user's functions."""
        self._drives.forget()

    def substep(self, *_: Any) -> NoReturn:
        """Refuse, since there is no frame."""
        raise ValueError(self.like.remedy)

    increment = substep  # type: ignore[assignment]


class _NeighbourTerms:
    """The matrices of an operator on each site and each edge, in the form of `NeighbourTerms`."""

    def __init__(self, operator: SumOfProducts, shape: Any) -> None:
        self.sites = {node: np.zeros((size, size)) for node, size in enumerate(shape.sizes)}
        self.edges: dict[tuple[int, ...], Any] = {}
        self._others = []
        for coefficient, product in products_of(operator, shape):
            product = product or {0: np.eye(shape.sizes[0])}
            if not (places := shape.places(nodes := [*product])):
                self._others.append((shape.name_of(nodes[0]), shape.name_of(nodes[-1])))
            for place in places:
                sums, key = (self.edges, place) if place[1:] else (self.sites, place[0])
                term = coefficient * functools.reduce(np.kron, product.values())
                sums[key] = sums.get(key, 0) + term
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
