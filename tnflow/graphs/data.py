"""The inside of a state on a graph, with those attributes of `TreeData` that a run asks for."""

import functools
from typing import Any

import numpy as np

from tnflow.graphs import update
from tnflow.graphs.gauge import Gauged
from tnflow.graphs.lattice import Lattice
from tnflow.graphs.means import Means
from tnflow.tensors.canonical.gates import Gate


class GraphData:
    """A state of the class `kind`, whose `tree` is a lattice."""

    legs, charges, counts_as_hermitian = 1, None, False

    def __init__(self, kind: Any, tree: Lattice, gauged: Gauged) -> None:
        self.kind, self.tree, self.gauged, self.canonical = kind, tree, gauged, gauged
        self.matrix_cores, self.max_rank, self.log_norm = (
            gauged.cores,
            gauged.max_rank,
            gauged.log_scale,
        )

    @property
    def is_complex(self) -> bool:
        """Whether any core is complex."""
        return any(map(np.iscomplexobj, self.gauged.cores))

    @functools.cached_property
    def means(self) -> Means:
        """The measurements so far."""
        return Means(self.tree, self.gauged)

    def tensor(self) -> Any:
        """Return the user's state."""
        state = self.kind.__new__(self.kind)
        vars(state)["_data"] = self
        return state

    def from_canonical(self, gauged: Gauged) -> Any:
        """Return another state on the same lattice."""
        return GraphData(self.kind, self.tree, gauged).tensor()

    def as_hermitian(self, _: bool) -> "GraphData":
        """Return the same, since only operators can be."""
        return self

    def after_gates(
        self, gates: list[Gate], rank: int | None, cutoff: float
    ) -> tuple["GraphData", float]:
        """Return the state after some gates, and the relative error that the weights show."""
        gauged, error = update.updated(self.tree, self.gauged, gates, rank, cutoff)
        return GraphData(self.kind, self.tree, gauged), error

    def __reduce__(self) -> tuple:
        return GraphData, (self.kind, self.tree, self.gauged)
