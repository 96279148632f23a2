"""States on any graph."""

import contextlib
import contextvars
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, Self

import networkx as nx
import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.errors import ConvergenceError
from tnflow.graphs.data import GraphData
from tnflow.graphs.gauge import Gauged, normalised, settled
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.graphs.operator import GraphOperator, as_tree, lattice_of
from tnflow.graphs.regions import TooCostly
from tnflow.graphs.update import ROUGH
from tnflow.graphs.weighted import WeightedState
from tnflow.network import labels
from tnflow.network.network import Network
from tnflow.network.rewriting import History
from tnflow.network.tensor import Tensor, as_tensor
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array, as_positive, require_memory
from tnflow.tensors.base import DEFAULT_TOL
from tnflow.tensors.build.fermions import Product
from tnflow.tensors.measure.norms import are_hermitian
from tnflow.tensors.state import TreeState

# The error of a mean whose caller has named none.
_TOL = 1e-3
# An imaginary part of a sum that is only rounding, as in that of hops forth and back.
_REAL = 1e-9
# While `Converged` observes: the error to aim at, and whether to add it to the value.
_lenience = contextvars.ContextVar[tuple[float, bool] | None]("lenience", default=None)


class GraphState(WeightedState):
    """A state on any graph, with a site on each node and a bond on each edge (a PEPS).

    `rewrite` and `replace` work as on any network, but must leave one of this form.

    Parameters
    ----------
    network : Network
        Each node has one open index, which is its name, and shares one index with each neighbour.
    """

    _data: GraphData

    def __init__(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise TypeError("GraphState takes a Network; for vectors, use GraphState.product")
        self._commit(network.tensors, History())

    @classmethod
    def product(cls, graph: nx.Graph, vectors: Mapping[Hashable, Any]) -> Self:
        """Return the outer product of ``{node: vector}``, with one for each node of `graph`."""
        if not isinstance(vectors, Mapping):
            raise TypeError("vectors must be a dictionary {node: vector}")
        arrays = {k: as_array(vector, f"the vector on site {k!r}") for k, vector in vectors.items()}
        if wrong := [name for name, array in arrays.items() if array.ndim != 1]:
            raise ValueError(f"the vector on site {wrong[0]!r} must have one axis")
        lattice = lattice_of(graph, {name: len(array) for name, array in arrays.items()})
        pairs = zip(lattice.names, lattice.neighbours)
        cores = [arrays[name].reshape(-1, *[1] * len(others)) for name, others in pairs]
        return _from_cores(cls, lattice, cores).tensor()

    @property
    def dims(self) -> dict[Hashable, int]:
        """The size of each site, in the order of the dense axes."""
        return dict(self._data.tree.dims)

    @property
    def ranks(self) -> dict[tuple[Hashable, Hashable], int]:
        """The size of each bond, as ``{(node, node): size}``."""
        lattice, weights = self._data.tree, self._data.gauged.weights
        return {name: len(weights[edge]) for name, edge in zip(lattice.named_edges, lattice.edges)}

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """A read-only mapping from the name of each node to its tensor, whose site comes first."""
        lattice, (cores, _, log_scale) = self._data.tree, self._data.gauged
        names, scale, tensors = lattice.names, math.exp(log_scale / len(cores)), {}
        for node, others in enumerate(lattice.neighbours):
            bonds = [("bond", *(names[k] for k in edge_of(node, other))) for other in others]
            tensors[names[node]] = as_tensor(scale * cores[node], (names[node], *bonds))
        return MappingProxyType(tensors)

    @threads.managed()
    def expect(
        self, operator: GraphOperator | Mapping[Hashable, Any], *, tol: float | None = None
    ) -> Any:
        """Return the mean of an operator, or of a product ``{site: matrix}`` on any sites.

        A state of up to 2^22 entries is contracted exactly. In a larger one, ever more loops around
        each product are taken in, until the last have changed less than `tol`.

        Parameters
        ----------
        operator : GraphOperator or dict
        tol : float, optional
            The error, as a part of the summed norms of the terms; by default 1e-3. ``math.inf``
            asks for the value by messages alone, which know of no loop and may be far off.

        Raises
        ------
        ConvergenceError
            If loops matter that are too costly to contract.
        """
        aim, is_cruder = _lenience.get() or (_TOL, False)
        aim = aim if tol is None else tol if tol == math.inf else as_positive(tol, "tol")
        terms = self._data.read_products(operator)
        units = itertools.starmap(_with_units, terms)
        means = [(c, self._data.means.of(product, aim)) for c, product in units]
        value = complex(sum(c * mean.value for c, mean in means))
        error = math.fsum(abs(c) * mean.error for c, mean in means)
        size = math.fsum(abs(c) for c, _ in means)
        if (error > aim * size or value != value) and not (_lenience.get() and tol is None):
            raise ConvergenceError(
                f"the mean is about {np.real_if_close(value, 1e6):.3g}, but loops that are too "
                f"costly to contract, or a second branch of the state, may change it by {error:.1e}"
                ". Raise tol, or let tn.Converged tell up to which time the values hold"
            )
        if is_cruder and aim < math.inf:
            value -= math.copysign(error, sum(c * mean.change for c, mean in means).real)
        is_real = all(not c.imag and are_hermitian(product.values()) for c, product in terms)
        return (
            value.real if is_real or abs(value.imag) <= _REAL * size and len(terms) > 1 else value
        )

    @threads.managed()
    def norm(self) -> float:
        """Return the norm of a state that is small enough to be dense.

        With loops it is as hard to find as any mean. ``Solution.log_norm`` has an estimate.
        """
        return norm(self.to_dense())

    def on(self, tree: nx.Graph | Iterable[Hashable]) -> TreeState:
        """Return a product state on a tree over these nodes, or on a chain of them in a list."""
        if self._data.max_rank > 1:
            raise ValueError("only a product state can be carried to a tree")
        vectors = {name: tensor.data.ravel() for name, tensor in self.tensors.items()}
        return TreeState.product(as_tree(tree), vectors)

    @threads.managed()
    def to_dense(self) -> np.ndarray:
        """Return the full tensor, with one axis for each of `dims`."""
        require_memory(self._data.tree.shape, complex, "the dense state")
        try:
            return math.exp(self._data.log_norm) * self._data.means.dense
        except TooCostly:
            return self.contract([*self.dims]).data.copy()

    @threads.managed()
    def _commit(self, tensors: Mapping[Any, Tensor], history: History) -> None:
        network = Network(tensors)
        graph, carriers = network.graph, labels.carriers(network.tensors)
        is_plain = all(len(shared) == 1 for *_, shared in graph.edges(data="indices"))
        is_plain &= all(len(nodes) <= 2 for nodes in carriers.values())
        if (
            not is_plain
            or {*network.open_indices} != {*graph}
            or any(k not in tensors[k].indices for k in graph)
        ):
            raise ValueError(
                "each node of a GraphState has its name as its open index, and one index in common "
                "with each neighbour; to leave that form, use tn.Network(y)"
            )
        lattice = Lattice(graph, {k: t.data.shape[t.indices.index(k)] for k, t in tensors.items()})
        cores = []
        for name, others in zip(lattice.names, lattice.neighbours):
            bonds = [graph.edges[name, lattice.names[k]]["indices"][0] for k in others]
            tensor = tensors[name]
            cores.append(tensor.data.transpose([*map(tensor.indices.index, [name, *bonds])]))
        self._data = _from_cores(type(self), lattice, cores)


def _from_cores(kind: type, lattice: Lattice, cores: list[np.ndarray]) -> GraphData:
    ranks = {(a, b): cores[a].shape[lattice.axis(a, b)] for a, b in lattice.edges}
    weights = {edge: np.full(rank, rank**-0.5) for edge, rank in ranks.items()}
    y, share = settled(lattice, plain := Gauged(cores, weights), ROUGH)
    return GraphData(kind, lattice, y if share <= DEFAULT_TOL else normalised(lattice, plain))


def _with_units(coefficient: complex, product: Product) -> tuple[complex, Product]:
    """Return a term with the norms of its matrices in its coefficient."""
    sizes = {node: float(np.linalg.norm(matrix, 2)) for node, matrix in product.items()}
    units = {node: product[node] / size for node, size in sizes.items() if size}
    return coefficient * math.prod(sizes.values()), units


@contextlib.contextmanager
def lenient(tol: float, is_cruder: bool) -> Iterator[None]:
    """Let ``expect`` aim at `tol` and not raise. If it `is_cruder`, it adds its error."""
    token = _lenience.set((tol, is_cruder))
    try:
        yield
    finally:
        _lenience.reset(token)
