"""What states and operators on trees have in common."""

import copy
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NoReturn, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from tnflow.arrays.cores import Core, mapped, unfold
from tnflow.arrays.factor import singular_values
from tnflow.arrays.patterns import Pattern
from tnflow.arrays.scaling import norm, shift
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runtime import threads
from tnflow.runtime.checks import as_count, as_positive, as_rank, as_scalar, require_memory
from tnflow.tensors.arithmetic import algebra, pairs
from tnflow.tensors.build.foreign import read_dense
from tnflow.tensors.build.padding import padded
from tnflow.tensors.build.precision import warn_of_noise
from tnflow.tensors.canonical import gauge
from tnflow.tensors.data import TreeData
from tnflow.tensors.labels import as_core, read_network, site_labels
from tnflow.tensors.measure.entropies import OnEdges, entropy_of
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree

DEFAULT_TOL = 1e-12


class TreeTensor(Network):
    """A network on a tree, with at most one site on each node.

    Costs are given for d nodes of a chain with sites of size n and rank r.
    """

    _data: TreeData
    _legs: ClassVar[int]
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__
    _on_edges: ClassVar[Any] = OnEdges  # the form of one number for each bond

    def __init__(self, network: Network) -> None:
        self._data = TreeData(type(self), *read_network(network, self._legs))

    @classmethod
    def _new(
        cls,
        tree: Tree,
        cores: Iterable[Core],
        charges: Charges | None = None,
        patterns: Mapping[int, Pattern] | None = None,
        counts_as_hermitian: bool = False,
    ) -> Self:
        """Wrap cores without checking or copying them."""
        data = TreeData(cls, tree, cores, charges, patterns)
        return data.as_hermitian(counts_as_hermitian).tensor()

    @classmethod
    @threads.managed()
    def _from_dense(cls, tree: Tree, given: Any, name: str, rank: int | None, tol: float) -> Self:
        rank, tol = as_rank(rank), as_positive(tol, "tol", or_zero=True)
        array = read_dense(tree, cls._legs, given, name)
        sizes = [size**cls._legs for size in tree.sizes]
        flat = algebra.to_node_order(tree, array, cls._legs)
        cores = gauge.decompose(tree, sizes, flat, rank, tol).plain_cores(evenly=cls._legs == 2)
        x = cls._new(tree, cores)
        warn_of_noise(x._data, given, name, rank, tol)
        return x

    def __reduce__(self) -> tuple:
        x = self._data
        return self._new, (x.tree, x.stored, x.charges, x.patterns, x.counts_as_hermitian)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(sites={len(self._tree.sites)}, rank={self._data.max_rank}, "
            f"dtype={self.dtype}{f', charge={self.charge}' * (self.charges is not None)})"
        )

    @property
    def _tree(self) -> Tree:
        return self._data.tree

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """A read-only mapping from the name of each node to its tensor, whose site comes first."""
        return MappingProxyType(self._data.tensors)

    @property
    def open_indices(self) -> tuple[Hashable, ...]:
        """The sites of a state; for an operator, each ``("out", site)``, then ``("in", site)``."""
        by_site = [site_labels(name, self._legs) for name in self._tree.dims]
        return tuple(label for labels in zip(*by_site) for label in labels)

    @property
    def dims(self) -> Any:
        """The size of each site, as ``{node: size}`` in the order of the dense axes."""
        return dict(self._tree.dims)

    @property
    def ranks(self) -> Any:
        """The size of each bond, as ``{(node, node): size}``."""
        sizes = (core.shape[1] for core in self._data.stored[1:])
        return dict(zip(self._tree.named_edges, sizes))

    @property
    def dtype(self) -> np.dtype:
        """complex128 if any core is complex, else float64."""
        return np.result_type(*{core.dtype for core in self._data.stored})

    @property
    def charges(self) -> Charges | None:
        """The `Charges` by which the cores are stored in blocks, or None."""
        return self._data.charges

    @property
    def charge(self) -> Any:
        """The total charge of a state, or what an operator adds to it; None without `charges`."""
        return conversion.charge_of(self._data)

    def with_charges(self, charges: Charges) -> Self:
        """Return the same tensor, stored as the blocks that its charge allows, in O(d n r^3).

        All that is computed from it keeps the charge exactly, and at high ranks is much faster.
        Operators need not be converted: that happens when they meet a tensor with charges.

        Parameters
        ----------
        charges : Charges
            Such as ``tn.Charges.find(h)``.

        Raises
        ------
        ValueError
            If a state has no definite charge, or an operator does not change it by a definite
            amount. Stray parts up to a relative size of 1e-10 are dropped.
        """
        name = "the state" if self._legs == 1 else "the operator"
        return self._in_other_form(conversion.with_charges(self._data, charges, name))

    def without_charges(self) -> Self:
        """Return the same tensor with dense cores."""
        return self._in_other_form(self._data.dense)

    def _in_other_form(self, data: TreeData) -> Self:
        """Wrap this tensor stored otherwise, rounded or adjoint: it is as Hermitian as before."""
        return data.as_hermitian(self._data.counts_as_hermitian).tensor()

    def copy(self) -> Self:
        """Return an equal tensor that no rewrite of this one can change."""
        return copy.copy(self._data).tensor()

    def conj(self) -> Self:
        """Return the complex conjugate."""
        return self._data.with_stored(mapped(np.conj, core) for core in self._data.stored)

    def rewrite(
        self, rewrites: Iterable[Any], *, rank: int | None = None, cutoff: float = 0.0
    ) -> float:
        """Apply rewrites that need no equation in place, as `Network.rewrite` does.

        The list must end with the centre on a node, so that the tensor keeps its form. To stop at
        a `Bond` or a `Pair`, rewrite the plain network ``tn.Network(x)``.
        """
        frame = self._data.frame()
        with threads.managed():
            error = frame.rewrite(rewrites, rank=rank, cutoff=cutoff)
        frame.require_on_node()
        self._data = self._data.from_canonical(frame.snapshot())._data
        return error

    def replace(self, node: Hashable, tensor: Tensor | ArrayLike) -> None:
        """Replace the tensor on a node, in place, by one with the same indices and sizes.

        An array must have the axes of ``tensors[node]``: the site first, unlike a chain's `cores`.
        """
        number, old = self._tree.node(node), self.tensors[node]
        new = tensor if isinstance(tensor, Tensor) else Tensor(tensor, old.indices)
        legs = dict(zip(old.indices, old.shape))
        if len(new.shape) != len(legs) or dict(zip(new.indices, new.shape)) != legs:
            raise ValueError(f"the tensor on node {node!r} must keep the indices and sizes {legs}")
        cores = list(self._data.dense.cores)
        cores[number] = as_core(self._tree, number, new, self._legs)
        self._take(TreeData(type(self), self._tree, cores))

    def _take(self, data: TreeData) -> None:
        """Take on new cores, and keep the charges."""
        self._data = conversion.like(data, self._data, "the changed tensor")

    def _keep_tree(self, *args: Any, **options: Any) -> NoReturn:
        """Not available, as it would leave the format; rewrite ``tn.Network(x)`` instead."""
        raise TypeError(
            f"a {type(self).__name__} must keep its nodes and indices; "
            "rewrite the plain network tn.Network(x) instead"
        )

    split = merge = rename = _keep_tree

    def to_dense(self) -> np.ndarray:
        """Return a state as an array of shape `dims`, or an operator as a matrix, in C order."""
        require_memory(algebra.dense_shape(self._tree, self._legs), self.dtype, "the dense form")
        return algebra.to_site_order(
            self._tree, algebra.multiply_out(self._data.dense.cores), self._legs
        )

    def norm(self) -> float:
        """Return the Euclidean (Frobenius) norm, in O(d n r^3); see `log_norm` beyond 1e308."""
        cores, exponent, _ = self._data.compact.canonical
        return float(shift(np.array(norm(cores[0])), exponent))

    def log_norm(self) -> float:
        """Return the natural logarithm of the norm, which need not fit in a float."""
        return self._data.compact.canonical.log_norm()

    def inner(self, other: "TreeTensor") -> float | complex:
        """Return the inner product with `other`, conjugating this tensor, in O(d n r^3)."""
        require_same(self, other, "other")
        return pairs.inner(self._data, other._data)

    def distance(self, other: "TreeTensor") -> float:
        """Return the norm of the difference, good to rounding error also for close tensors."""
        require_same(self, other, "other")
        if self.charges != other.charges:
            return (self.without_charges() - other.without_charges()).norm()
        if self.charge != other.charge:
            return math.hypot(self.norm(), other.norm())
        return (self - other).norm()

    @threads.managed()
    def round(self, rank: int | None = None, *, tol: float = DEFAULT_TOL) -> Self:
        """Return an approximation with smaller bonds, by TT-SVD in O(d n r^3).

        Parameters
        ----------
        rank : int, optional
            The largest bond. It takes precedence over `tol`.
        tol : float
            The relative error allowed in the whole tensor.
        """
        rank, tol = as_rank(rank), as_positive(tol, "tol", or_zero=True)
        return self._data.with_cores(self._data.rounded(rank, tol).plain_cores())

    @threads.managed()
    def pad(self, rank: int | Mapping[Any, int], *, seed: int = 0) -> Self:
        """Return the same tensor with room to grow.

        Each bond is widened to `rank`, or to what it can hold, by random directions of weight
        zero. Nothing is truncated. With charges, they go to the sectors near those in use.
        `rank` may be a dict ``{(node, node): size}``, like the `ranks` of a tree; other bonds stay.
        """
        tree, limits = self._tree, [1, *(core.shape[1] for core in self._data.stored[1:])]
        for edge, size in rank.items() if isinstance(rank, Mapping) else ():
            limits[self._bond(edge)] = as_count(size, f"the rank of {edge!r}")
        ranks = limits if isinstance(rank, Mapping) else as_count(rank, "rank")
        wider = padded(tree, self._data.canonical, ranks, seed)
        return self._in_other_form(self._data.from_canonical(wider)._data)

    def _bond(self, edge: Any) -> int:
        """Return the node below a user's edge."""
        if not isinstance(edge, Sequence) or len(edge) != 2:
            raise TypeError(f"edge must be a pair of neighbouring nodes, not {edge!r}")
        return max(self._tree.edge(*edge))

    def _spectrum(self, edge: Any) -> np.ndarray:
        return singular_values(unfold(self._data.compact.centres[self._bond(edge)], 1))

    def singular_values(self, edge: Any) -> np.ndarray:
        """Return the singular values of the unfolding at `edge`, a pair of neighbouring nodes.

        On a chain, the number k stands for the edge ``(k - 1, k)``, whose size is ``ranks[k]``.
        The values are not normalised. All edges together cost O(d n r^3).
        """
        return shift(self._spectrum(edge), self._data.compact.canonical.exponent)

    def entropy(self, edge: Any = None) -> Any:
        """Return the von Neumann entropy (natural logarithm) across `edge`, as if normalised.

        Without `edge` it is that of all bonds, from one sweep: on a chain an array for the edges
        1 to d - 1, and on a tree a dict like `ranks`, which NumPy and ``observe`` take as an array.

        For an operator this is the entanglement of the operator as a vector, and no thermal
        entropy. That of some sites is ``scipy.stats.entropy(p.clip(0))``, for the eigenvalues
        ``p = np.linalg.eigvalsh(rho.density_matrix(sites))``.
        """
        if edge is None:
            return self._on_edges({edge: self.entropy(edge) for edge in self._tree.named_edges})
        return entropy_of(self._spectrum(edge))

    def __add__(self, other: "TreeTensor") -> Self:
        if not isinstance(other, TreeTensor):
            return NotImplemented
        require_same(self, other, "the second term")
        return pairs.added(self._data, other._data).tensor()

    def __radd__(self, other: int) -> Self:
        # `sum` starts from the integer 0.
        return self.copy() if type(other) is int and other == 0 else NotImplemented

    def __sub__(self, other: "TreeTensor") -> Self:
        return self + -other if isinstance(other, TreeTensor) else NotImplemented

    def __neg__(self) -> Self:
        return self * -1

    def __mul__(self, other: Any) -> Self:
        if isinstance(other, TreeTensor):
            require_same(self, other, "the second factor")
            x, y = (
                conversion.require_dense(f._data, "an entrywise product") for f in (self, other)
            )
            cores = algebra.product(x.cores, y.cores, ("s", "s", "s"))
            return self._new(self._tree, cores)
        if not isinstance(other, numbers.Number) and getattr(other, "shape", None) != ():
            return NotImplemented
        return self._data.with_stored(
            algebra.scale(as_scalar(other, "the factor"), self._data.stored)
        )

    __rmul__ = __mul__

    def __truediv__(self, other: complex) -> Self:
        return self * (1 / as_scalar(other, "the divisor"))


def require_tree_tensor(value: Any, name: str) -> TreeTensor:
    """Return `value`, which must be a state or an operator."""
    if not isinstance(value, TreeTensor):
        hint = "; convert an array with MPS.from_dense" if isinstance(value, np.ndarray) else ""
        if isinstance(getattr(value, "state", None), TreeTensor):
            hint = "; pass its attribute .state"
        raise TypeError(f"{name} must be a state or an operator, not {type(value).__name__}{hint}")
    return value


def require_same(x: TreeTensor, other: Any, name: str, what: str = "the operands") -> None:
    """Refuse `other` unless it is of the kind of `x` and on the same tree."""
    if not isinstance(other, TreeTensor) or other._legs != x._legs:
        kind = "a state" if x._legs == 1 else "an operator"
        hint = "; to apply an operator, write op @ x" * isinstance(other, TreeTensor)
        raise TypeError(f"{name} must be {kind}, not {type(other).__name__}{hint}")
    x._tree.require_same(other._tree, what)


@overload
def data_of(x: TreeTensor) -> TreeData: ...
@overload
def data_of(x: Network) -> Any: ...
def data_of(x: Any) -> Any:
    """Return the inside of a state or an operator, which is no part of the public interface."""
    return x._data
