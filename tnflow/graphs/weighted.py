"""States that are no tree tensors: cores, and weights on the bonds for all that lies beyond.

That is the form of a state on a graph with loops, and of the cell of an infinite chain.
"""

import abc
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np

from tnflow.graphs.gauge import Gauged
from tnflow.network.network import Network
from tnflow.runtime import threads
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.tensors.base import DEFAULT_TOL
from tnflow.tensors.build.fermions import Product
from tnflow.tensors.canonical.gates import Gate


class WeightedData(abc.ABC):
    """The inside of a state of the class `kind`, with what a run asks of a `TreeData`.

    Attributes
    ----------
    tree : Lattice or Cell
        The sites and the edges.
    remedy : str
        What to tell a user who asks for an equation or a method that this kind lacks.
    """

    legs, counts_as_hermitian = 1, False
    remedy: str

    def __init__(self, kind: Any, tree: Any, gauged: Gauged, charges: Any = None) -> None:
        self.kind, self.tree, self.charges = kind, tree, charges
        self.gauged = self.canonical = gauged
        self.max_rank, self.log_norm = gauged.max_rank, gauged.log_scale

    @abc.abstractmethod
    def read_gates(self, gates: Any) -> list[Gate]:
        """Return a user's list of pairs (matrix, sites), checked."""

    @abc.abstractmethod
    def read_products(self, operator: Any) -> list[tuple[complex, Product]]:
        """Return the terms of the argument of ``expect``."""

    @abc.abstractmethod
    def updated(
        self, y: Gauged, gates: Iterable[Gate], rank: Any, cutoff: float, executor: Executor | None
    ) -> tuple[Gauged, float]:
        """Return `y` after some gates, and the relative error that the weights show."""

    def after_gates(self, gates: list[Gate], rank: int | None, cutoff: float) -> tuple[Self, float]:
        """Return the state after the result of `read_gates`, and the error of `updated`."""
        gauged, error = self.updated(self.gauged, gates, rank, cutoff, None)
        return self.with_gauged(gauged), error

    def over(self, shape: Any) -> Self:
        """Return the same state on the shape that it has in `common` with others."""
        return self

    def with_noise(self, noisy: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Return the user's state with a function applied to each dense core."""
        return self.from_canonical(self.gauged._replace(cores=[*map(noisy, self.gauged.cores)]))

    @property
    def matrix_cores(self) -> list[Any]:
        """A core for each node of `tree`, with its site first."""
        return self.gauged.cores

    @property
    def is_complex(self) -> bool:
        """Whether any core is complex."""
        return any(core.dtype.kind == "c" for core in self.gauged.cores)

    def tensor(self) -> Any:
        """Return the user's state."""
        state = self.kind.__new__(self.kind)
        vars(state)["_data"] = self
        return state

    def with_gauged(self, gauged: Gauged) -> Self:
        """Return the inside of another state on the same sites."""
        return type(self)(self.kind, self.tree, gauged, self.charges)

    def from_canonical(self, gauged: Gauged) -> Any:
        """Return another state on the same sites."""
        return self.with_gauged(gauged).tensor()

    def as_hermitian(self, _: bool) -> Self:
        """Return the same, since only operators can be."""
        return self

    def __reduce__(self) -> tuple:
        return type(self), (self.kind, self.tree, self.gauged, self.charges)


class WeightedState(Network):
    """What `GraphState` and `InfiniteMPS` share."""

    _data: Any

    @property
    def charges(self) -> Any:
        """The conserved charges in whose blocks the cores are stored, or None."""
        return self._data.charges

    @threads.managed()
    def apply(self, gates: Any, *, rank: int | None = None, cutoff: float = DEFAULT_TOL) -> Self:
        """Return the state after a list of ``(matrix, sites)``, each on one site or one edge.

        `rank` and `cutoff` are those of `TEBD`. On an infinite chain, each gate acts in every cell.
        """
        rank, cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        return self._data.after_gates(self._data.read_gates(gates), rank, cutoff)[0].tensor()

    def copy(self) -> Self:
        """Return a state to rewrite independently."""
        return self._data.tensor()

    def __repr__(self) -> str:
        sites, rank = len(self._data.tree.dims), self._data.max_rank
        return f"{type(self).__name__}(sites={sites}, rank={rank})"
