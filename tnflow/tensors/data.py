"""The inside of a state or an operator, as all subpackages see it."""

import copy
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

from tnflow.arrays.cores import Core, split_site, to_dense
from tnflow.arrays.legs import Charge, sum_of
from tnflow.arrays.patterns import Pattern
from tnflow.network.tensor import Tensor
from tnflow.runtime import threads
from tnflow.tensors.canonical import gauge
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.labels import as_tensors
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Ranks, Tree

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
    charges : Charges or None
        If there are any, each core is a `ChargedArray`.
    stored : list of ndarray or ChargedArray
        The cores, with the axes ``(site, *bonds)``. They are shared freely and never written to.
    patterns : dict
        For each node of an operator whose site is sparse, the `Pattern` of its stored core.
    legs : int
        The indices on a site: 1 for a state, 2 for an operator. Those of an operator are fused as
        (out, in), so that every algorithm serves both kinds.
    counts_as_hermitian : bool
        Whether its producer vouches that, divided by its trace, it approximates a Hermitian
        operator. The rest is then an error of that approximation, which no measurement shows.
    """

    counts_as_hermitian = False

    def __init__(
        self,
        kind: Any,
        tree: Tree,
        cores: Iterable[Core],
        charges: Charges | None = None,
        patterns: Mapping[int, Pattern] | None = None,
    ) -> None:
        self.kind, self.tree, self.stored, self.legs = kind, tree, list(cores), kind._legs
        self.charges, self.patterns = charges, patterns or {}
        self._results: dict[Hashable, Any] = {}

    @functools.cached_property
    def cores(self) -> list[Core]:
        """The cores with all entries of each site; sparse sites are made dense for this."""
        return [*map(self.dense_core, range(len(self.tree)))] if self.patterns else self.stored

    def dense_core(self, node: int) -> Core:
        """Return one of `cores`."""
        core = self.stored[node]
        return self.patterns[node].dense(core) if node in self.patterns else core

    @property
    def compact(self) -> "TreeData":
        """A tensor whose `cores` are the stored ones. It has the same norm and singular values."""
        return self._compact if self.patterns else self

    @functools.cached_property
    def _compact(self) -> "TreeData":
        return TreeData(self.kind, self.tree, self.stored)

    @functools.cached_property
    def tensors(self) -> dict[Hashable, Tensor]:
        """The cores as a network."""
        return as_tensors(self.tree, self.dense.cores, self.legs)

    @property
    def dense(self) -> "TreeData":
        """The same tensor without charges."""
        return self if self.charges is None else self._without_charges

    @functools.cached_property
    def _without_charges(self) -> "TreeData":
        data = TreeData(self.kind, self.tree, map(to_dense, self.cores))
        if known := vars(self).get("gauged"):  # finding it again would cost far more
            pairs = zip(known.cores, self.cores, data.cores)
            cores = [dense if core is ours else to_dense(core) for core, ours, dense in pairs]
            data.gauged = known._replace(cores=cores)
        return data

    @property
    def total(self) -> Charge:
        """The charge of a tensor that has charges."""
        modulo = self.cores[0].modulo
        return sum_of(modulo, (core.total for core in self.cores))

    @functools.cached_property
    def canonical(self) -> Canonical:
        """The same tensor with its centre on the root."""
        with threads.managed():
            return gauge.orthogonalise(self.tree, self.cores)

    @functools.cached_property
    def gauged(self) -> Canonical:
        """The same tensor with its centre anywhere: as a state was made, or else `canonical`."""
        return self.canonical

    @functools.cached_property
    def log_norm(self) -> float:
        """The logarithm of the norm. Its last bits depend on how the tensor was made."""
        return self.compact.gauged.log_norm()

    @functools.cached_property
    def centres(self) -> list[Core]:
        """The centre of `canonical` when it is moved to each node."""
        with threads.managed():
            return gauge.centres(self.tree, self.canonical.cores)[0]

    @property
    def matrix_cores(self) -> list[Core]:
        """The cores with the axes ``(out, in, *bonds)``; for a state, `in` has the size 1."""
        sizes = [(size, size ** (self.legs - 1)) for size in self.tree.sizes]
        return list(map(split_site, self.cores, sizes))

    @property
    def is_complex(self) -> bool:
        """Whether any core is."""
        return any(core.dtype.kind == "c" for core in self.stored)

    @property
    def max_rank(self) -> int:
        """The largest bond."""
        return Canonical(self.stored, 0).max_rank

    def capacities(self, rank: Ranks) -> list[int]:
        """Return for each node the most, up to `rank`, that the bond to its parent can hold."""
        return self.tree.capacities([size**self.legs for size in self.tree.sizes], rank)

    def informed_by(self, other: Tree) -> "TreeData":
        """Return the same tensor, which also knows the kinds of sites that `other` knows."""
        data = copy.copy(self)
        data.tree = self.tree.informed_by(other)
        vars(data).pop("_without_charges", None)
        data._results = {}  # some are tensors on the old tree
        return self if data.tree is self.tree else data

    def as_hermitian(self, counts: bool = True) -> "TreeData":
        """Return the same tensor with this value of `counts_as_hermitian`."""
        data = copy.copy(self)
        data.counts_as_hermitian = counts
        return data

    def tensor(self) -> Any:
        """Return a tensor of the user's class that has this inside."""
        tensor = self.kind.__new__(self.kind)
        tensor._data = self
        return tensor

    def with_cores(self, cores: Iterable[Core]) -> Any:
        """Return a tensor of the user's class with other cores, which are not checked or copied."""
        return TreeData(self.kind, self.tree, cores, self.charges).tensor()

    def with_stored(self, cores: Iterable[Core]) -> Any:
        """Like `with_cores`, for a multiple or a conjugate on the stored patterns."""
        data = TreeData(self.kind, self.tree, cores, self.charges, self.patterns)
        return data.as_hermitian(self.counts_as_hermitian).tensor()

    def from_canonical(self, state: Canonical) -> Any:
        """Return `state` as a tensor of the user's class."""
        # An operator's norm grows exponentially with its sites: no one core should carry it.
        cores = state.plain_cores(evenly=self.legs == 2)
        data = TreeData(self.kind, self.tree, cores, self.charges)
        if self.legs == 1:
            data.gauged = state
        else:  # it would hold all its cores twice
            data.log_norm = state.log_norm()
        return data.tensor()

    def frame(self, state: Canonical | None = None) -> Frame:
        """Return this tensor, or another `state` on its tree, ready to be rewritten."""
        return Frame(self.tree, self.legs, self.canonical if state is None else state)

    def rounded(self, rank: Ranks | None, tol: float) -> Canonical:
        """Return the tensor cut to `rank`, or else to the relative error `tol`, by TT-SVD."""
        frame = self.frame()
        frame.round(rank, tol)
        return frame.snapshot()

    def remembered(self, analyse: Callable[["TreeData"], Result], key: Hashable = None) -> Result:
        """Return ``analyse(self)``, which is computed only once for each function or `key`."""
        key = analyse if key is None else key
        if key not in self._results:
            self._results[key] = analyse(self)
        return self._results[key]
