"""Operators: tensors with an out and an in index on each site."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import networkx as nx
import numpy as np

from tnflow.runtime.checks import as_positive, as_rank, is_foreign_matrix
from tnflow.tensors.arithmetic import sparse_sites
from tnflow.tensors.arithmetic.inwards import as_number, overlap
from tnflow.tensors.arithmetic.rounding import rounded
from tnflow.tensors.base import DEFAULT_TOL, TreeTensor
from tnflow.tensors.build.foreign import subsystems
from tnflow.tensors.build.terms import Term, cores_from_terms
from tnflow.tensors.chain import Chain
from tnflow.tensors.measure.entries import entry
from tnflow.tensors.measure.methods import Measurable
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.tree import Tree

Operand = TypeVar("Operand", bound=TreeTensor)


class TreeOperator(Measurable):
    """A square matrix in the tree tensor network format.

    Supports the arithmetic of `TreeState`, ``op @ x``, ``op @ op`` and entries
    ``op[row, column]``, where each is a dense index or a tuple with one index for each site.
    `expect`, `density_matrix`, `correlations`, `sample`, `measure` and `apply` take it for a
    density operator.

    Parameters
    ----------
    network : Network
        A network without loops, whose tensors have either no open index or the two indices
        ``("out", site)`` and ``("in", site)``.
    """

    _legs = 2

    @classmethod
    def from_terms(
        cls,
        graph: nx.Graph,
        terms: Iterable[Term],
        dims: Mapping[Hashable, int],
        *,
        parity: Any = None,
    ) -> Self:
        """Return a sum of products, exactly and with compact bonds.

        Parameters
        ----------
        graph : networkx.Graph
            The tree.
        terms : iterable of (coefficient, {site: matrix, ...})
            Sites may be far apart, and those not named carry the identity. The factors may also be
            a list of ``(site, matrix)``, in which a site can recur.
        dims : dict
            ``{node: size}`` in the order of the dense axes. Other nodes have no site.
        parity : dict, optional
            ``{site: [0 or 1 for each basis state]}`` for the fermionic sites, as in
            `MPO.from_terms`. The signs follow the order of `dims`.
        """
        tree = Tree.from_graph(graph, dims)
        return operator_from_terms(tree, terms, parity, cls)

    @property
    def H(self) -> Self:
        """The adjoint: the conjugate transpose."""
        return self._in_other_form(sparse_sites.adjoint(self._data))

    def trace(self) -> float | complex:
        """Return the sum of the diagonal entries, in O(d n r^2)."""
        data, diagonals = self._data.dense, []
        for node, (core, size) in enumerate(zip(data.stored, data.tree.sizes)):
            pattern = data.patterns.get(node)
            diagonals.append(
                core[pattern.on_diagonal if pattern else slice(0, None, size + 1)].sum(0)
            )
        return as_number(overlap(data.tree, [diagonals], [""]))

    def round(self, rank: int | None = None, *, tol: float = DEFAULT_TOL) -> Self:
        """Return an approximation with smaller bonds, in O(d n^2 r^3).

        It is that of TT-SVD, if that keeps the matrix elements too. A term that acts on few states
        of many sites, such as a projector, weighs next to nothing in the Frobenius norm, and is
        judged by its matrix elements instead.

        Parameters
        ----------
        rank : int, optional
            The largest bond. It takes precedence over `tol`.
        tol : float
            The relative error allowed in the Frobenius norm, and in the matrix elements between
            product states, relative to the largest.
        """
        rank, tol = as_rank(rank), as_positive(tol, "tol", or_zero=True)
        return self._in_other_form(rounded(self._data, rank, tol))

    def __matmul__(self, other: Operand) -> Operand:
        if isinstance(other, np.ndarray):
            raise TypeError("the right factor of @ is an array; convert it with from_dense")
        if not isinstance(other, TreeTensor):
            return NotImplemented
        self._tree.require_same(other._tree, "the factors of @")
        # A state decides whether there are charges; between operators, either may bring them.
        if other._legs == 1:
            left, right = conversion.like(self._data, other._data, "the operator"), other._data
        else:
            left, right = conversion.in_common(self._data, other._data)
        return sparse_sites.product(left, right).tensor()

    def __getitem__(self, indices: Any) -> Any:
        if not isinstance(indices, tuple) or len(indices) != 2:
            raise IndexError("an operator is indexed as op[row, column]")
        return entry(self._data, *(self._digits(index) for index in indices))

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
        return cls.from_terms([(1.0, {})], dims)

    @classmethod
    def from_dense(
        cls,
        matrix: Any,
        dims: Iterable[int] | None = None,
        *,
        rank: int | None = None,
        tol: float = DEFAULT_TOL,
    ) -> Self:
        """Compress `matrix`, ordered as by ``np.kron``, by TT-SVD; see `round` for the limits.

        `dims` has the size of each site. It may be left out for an operator of QuTiP.
        """
        if dims is None:
            if not (sides := subsystems(matrix)):
                raise TypeError("dims is missing; give the size of each site, as in [2, 2, 2]")
            dims = sides[0]
        return cls._from_dense(Tree.chain(dims), matrix, "matrix", rank, tol)

    @classmethod
    def from_terms(cls, terms: Iterable[Term], dims: Iterable[int], *, parity: Any = None) -> Self:  # type: ignore[override]
        """Return a sum of products, exactly and with compact bonds.

        Nothing is rounded, so weak terms are kept, and so are identity and diagonal blocks, which
        the integrators exploit. The cost is about the summed length of the terms. Matrices may be
        SciPy's sparse ones; a site of size 200 or more whose matrices are sparse is stored so.

        Parameters
        ----------
        terms : iterable of (coefficient, {site: matrix, ...})
            Sites may be far apart, and those not named carry the identity. The factors may also be
            a list of ``(site, matrix)``, in which a site can recur.
        dims : sequence of int
            The size of each site.
        parity : sequence or dict, optional
            For each fermionic site, 0 or 1 for each basis state: whether it has an odd number of
            fermions. Other sites have None, or are left out of a dict. Factors that change the
            parity then anticommute between sites, and multiply in the order in which they are
            written. Their Jordan-Wigner strings run over the earlier sites. The matrices of
            `fermion` and `electron` need no `parity`, if the terms show the kind of each site that
            a string crosses.
        """
        tree = Tree.chain(dims)
        return operator_from_terms(tree, terms, parity, cls)


def operator_from_terms(
    tree: Tree, terms: Iterable[Term], parity: Any = None, kind: type = TreeOperator
) -> Any:
    """Return a sum of products as an operator of the class `kind`."""
    return sparse_sites.on_patterns(kind, *cores_from_terms(tree, terms, parity)).tensor()


class HasNoTree:
    """An operator of another kind, with what to tell those who pass it for a `TreeOperator`."""

    _remedy: str


def require_operator(value: Any, name: str) -> TreeOperator:
    """Return `value`, which must be an operator."""
    if not isinstance(value, TreeOperator):
        hint = ""
        if isinstance(value, np.ndarray) or is_foreign_matrix(value):
            hint = "; convert a matrix with MPO.from_dense"
        elif isinstance(value, HasNoTree):
            hint = f"; {value._remedy}"
        elif callable(value):
            hint = "; write dependence on time as [h0, (h1, f1), ...], with numbers f1(t)"
        raise TypeError(f"{name} must be an MPO or TreeOperator, not {type(value).__name__}{hint}")
    return value


def from_matrix(tree: Tree, matrix: Any, name: str) -> TreeOperator:
    """Return a matrix on all sites of `tree` as an operator."""
    return TreeOperator._from_dense(tree, matrix, name, None, DEFAULT_TOL)


def identity_like(a: TreeOperator) -> TreeOperator:
    """Return the identity of the class of `a`, on its tree."""
    return operator_from_terms(a._tree, [(1.0, {})], kind=type(a))
