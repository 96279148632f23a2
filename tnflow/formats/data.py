"""The inside of a state or an operator, as all subpackages see it."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np

from tnflow.formats import gauge
from tnflow.formats.frame import Frame, truncation
from tnflow.formats.gauge import Canonical
from tnflow.formats.labels import as_tensors
from tnflow.formats.tree import Tree
from tnflow.linalg import threads
from tnflow.network.tensor import Tensor

Result = TypeVar("Result")


class TreeData:
    """The immutable cores of a tensor on a tree, and all that is derived from them.

    `data_of(x)` gives it. Copies of `x` share what is `remembered`.

    Attributes
    ----------
    kind : type
        The user's class, such as `MPS`.
    tree : Tree
        The nodes, edges and sites.
    cores : list of ndarray
        With the axes ``(site, *bonds)``. They are shared freely and never written to.
    legs : int
        The indices on a site: 1 for a state, 2 for an operator. Those of an operator are fused as
        (out, in), so that every algorithm serves both kinds.
    """

    def __init__(self, kind: Any, tree: Tree, cores: Iterable[np.ndarray]) -> None:
        self.kind, self.tree, self.cores, self.legs = kind, tree, list(cores), kind._legs
        self._results: dict[Hashable, Any] = {}

    @functools.cached_property
    def tensors(self) -> dict[Hashable, Tensor]:
        """The cores as a network."""
        return as_tensors(self.tree, self.cores, self.legs)

    @functools.cached_property
    def canonical(self) -> Canonical:
        """The same tensor with its centre on the root."""
        with threads.managed():
            return gauge.orthogonalise(self.tree, self.cores)

    @functools.cached_property
    def centres(self) -> list[np.ndarray]:
        """The centre of `canonical` when it is moved to each node."""
        with threads.managed():
            return gauge.centres(self.tree, self.canonical.cores)[0]

    @property
    def matrix_cores(self) -> list[np.ndarray]:
        """The cores with the axes ``(out, in, *bonds)``; for a state, `in` has the size 1."""
        return [c.reshape(n, -1, *c.shape[1:]) for c, n in zip(self.cores, self.tree.sizes)]

    @property
    def is_complex(self) -> bool:
        """Whether any core is."""
        return any(core.dtype.kind == "c" for core in self.cores)

    @property
    def max_rank(self) -> int:
        """The largest bond."""
        return Canonical(self.cores, 0).max_rank

    def tensor(self) -> Any:
        """Return a tensor of the user's class that has this inside."""
        tensor = self.kind.__new__(self.kind)
        tensor._data = self
        return tensor

    def with_cores(self, cores: Iterable[np.ndarray]) -> Any:
        """Return a tensor of the user's class with other cores, which are not checked or copied."""
        return TreeData(self.kind, self.tree, cores).tensor()

    def from_canonical(self, state: Canonical) -> Any:
        """Return `state` as a tensor of the user's class."""
        # An operator's norm grows exponentially with its sites: no one core should carry it.
        return self.with_cores(state.plain_cores(evenly=self.legs == 2))

    def frame(self, state: Canonical | None = None) -> Frame:
        """Return this tensor, or another `state` on its tree, ready to be rewritten."""
        return Frame(self.tree, self.legs, self.canonical if state is None else state)

    def rounded(self, rank: int | None, tol: float) -> Canonical:
        """Return the tensor cut to `rank`, or else to the relative error `tol`, by TT-SVD."""
        frame, cutoff = self.frame(), gauge.share_of_bond(self.tree, tol)
        for rewrite in truncation(self.tree):
            frame.apply(rewrite, rank, cutoff)
        return frame.snapshot()

    def remembered(self, analyse: Callable[["TreeData"], Result]) -> Result:
        """Return ``analyse(self)``, which is computed only once."""
        if analyse not in self._results:
            self._results[analyse] = analyse(self)
        return self._results[analyse]
