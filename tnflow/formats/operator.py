"""Operators: tensors with an out and an in index on each site."""

import functools
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import networkx as nx
import numpy as np

from tnflow.formats import algebra
from tnflow.formats.base import DEFAULT_TOL, TreeTensor
from tnflow.formats.chain import Chain
from tnflow.formats.terms import Term, cores_from_terms
from tnflow.formats.tree import Tree

Operand = TypeVar("Operand", bound=TreeTensor)


class TreeOperator(TreeTensor):
    """A square matrix in the tree tensor network format.

    Supports the arithmetic of `TreeState`, ``op @ x``, ``op @ op`` and entries
    ``op[row, column]``, where each is a dense index or a tuple with one index for each site.

    Parameters
    ----------
    network : Network
        A network without loops, whose tensors have either no open index or the two indices
        ``("out", site)`` and ``("in", site)``.
    """

    _legs = 2

    @classmethod
    def from_terms(
        cls, graph: nx.Graph, terms: Iterable[Term], dims: Mapping[Hashable, int]
    ) -> Self:
        """Return a sum of products, exactly and with compact bonds.

        Parameters
        ----------
        graph : networkx.Graph
            The tree.
        terms : iterable of (coefficient, {site: matrix, ...})
            Sites may be far apart, and those not named carry the identity.
        dims : dict
            ``{node: size}`` in the order of the dense axes. Other nodes have no site.
        """
        tree = Tree.from_graph(graph, dims)
        return cls._new(tree, cores_from_terms(tree, terms))

    @classmethod
    def _identity(cls, tree: Tree) -> Self:
        return cls._new(tree, cores_from_terms(tree, [(1.0, {})]))

    @property
    def _matrix_cores(self) -> list[np.ndarray]:
        """The cores with the axes (out, in, *bonds)."""
        return [c.reshape(n, n, *c.shape[1:]) for c, n in zip(self._cores, self._tree.sizes)]

    @functools.cached_property
    def _analyses(self) -> dict[Hashable, Any]:
        """What the engine has found out about these cores."""
        return {}

    def copy(self) -> Self:
        """Return an equal operator that no rewrite of this one can change."""
        twin = super().copy()
        twin._analyses = self._analyses
        return twin

    @functools.cached_property
    def _is_hermitian(self) -> bool:
        rounding = math.log(1e-13 * math.sqrt(len(self._tree)))
        return (self - self.H).log_norm() <= self.log_norm() + rounding

    @property
    def _typical_size(self) -> float:
        """The root mean square of the singular values."""
        return math.exp(min(700, self.log_norm() - sum(map(math.log, self._tree.sizes)) / 2))

    @property
    def H(self) -> Self:
        """The adjoint: the conjugate transpose."""
        cores = (c.conj().swapaxes(0, 1).reshape(-1, *c.shape[2:]) for c in self._matrix_cores)
        return self._new(self._tree, cores)

    def __matmul__(self, other: Operand) -> Operand:
        if isinstance(other, np.ndarray):
            raise TypeError("the right factor of @ is an array; convert it with from_dense")
        if not isinstance(other, TreeTensor):
            return NotImplemented
        self._tree.require_same(other._tree, "the factors of @")
        right = [c.reshape(n, -1, *c.shape[1:]) for c, n in zip(other._cores, other._tree.sizes)]
        cores = algebra.product(self._matrix_cores, right, ("om", "mi", "oi"))
        return other._new(other._tree, cores)

    def __getitem__(self, indices: Any) -> Any:
        if not isinstance(indices, tuple) or len(indices) != 2:
            raise IndexError("an operator is indexed as op[row, column]")
        return self._entry(*(self._digits(index) for index in indices))

    def _digits(self, index: Any) -> Sequence[int]:
        if isinstance(index, tuple | list):
            return index
        if not isinstance(index, numbers.Integral):
            raise TypeError(f"a row or column must be an integer or a tuple of them, not {index!r}")
        rest, digits = int(index), []
        for size in reversed(self._tree.shape):
            rest, digit = divmod(rest, size)
            digits.append(digit)
        if rest not in (0, -1):
            raise IndexError(f"index {index} is beyond the size of the operator")
        return digits[::-1]


class MPO(Chain, TreeOperator):
    """A matrix product operator: a `TreeOperator` on the path 0, 1, ..., d - 1.

    Parameters
    ----------
    cores : list of array_like, or Network
        Cores with the axes ``(left, out, in, right)``. They are copied. The end bonds have size 1
        and may be left out. A network must be a path with the sites 0, 1, ... in order.
    """

    @classmethod
    def identity(cls, dims: Iterable[int]) -> Self:
        """Return the identity on sites of the given sizes."""
        return cls._identity(Tree.chain(dims))

    @classmethod
    def from_dense(
        cls, matrix: Any, dims: Iterable[int], *, rank: int | None = None, tol: float = DEFAULT_TOL
    ) -> Self:
        """Compress `matrix`, ordered as by ``np.kron``, by TT-SVD; see `round` for the limits."""
        return cls._from_dense(Tree.chain(dims), matrix, "matrix", rank, tol)

    @classmethod
    def from_terms(cls, terms: Iterable[Term], dims: Iterable[int]) -> Self:  # type: ignore[override]
        """Return a sum of products, exactly and with compact bonds.

        Nothing is rounded, so weak terms are kept, and so are identity and diagonal blocks, which
        the integrators exploit. The cost is about the summed length of the terms.

        Parameters
        ----------
        terms : iterable of (coefficient, {site: matrix, ...})
            Sites may be far apart, and those not named carry the identity.
        dims : sequence of int
            The size of each site.
        """
        tree = Tree.chain(dims)
        return cls._new(tree, cores_from_terms(tree, terms))


def require_operator(value: Any, name: str) -> TreeOperator:
    """Return `value`, which must be an operator."""
    if not isinstance(value, TreeOperator):
        hint = "; convert a matrix with MPO.from_dense" if isinstance(value, np.ndarray) else ""
        if callable(value):
            hint = "; write dependence on time as [h0, (h1, f1), ...], with numbers f1(t)"
        raise TypeError(f"{name} must be an MPO or TreeOperator, not {type(value).__name__}{hint}")
    return value
