"""A tensor from a function of its indices, by cross interpolation."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from tnflow.errors import ConvergenceError, warn
from tnflow.interpolation.black_box import BlackBox
from tnflow.interpolation.iteration import interpolate
from tnflow.interpolation.peaks import candidate_pivots
from tnflow.interpolation.skeleton import Effort
from tnflow.runtime import threads
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.tensors.arithmetic.algebra import outer_product
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.canonical import gauge
from tnflow.tensors.data import TreeData
from tnflow.tensors.state import MPS, TreeState
from tnflow.tensors.tree import Tree

# Values may be dear, so fibres are added sparingly.
_EFFORT = Effort(probes=1000, confirm=True, surplus=0.125, growth=1.5)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Cross:
    """What `cross` returns.

    Attributes
    ----------
    state : state
        The approximation.
    error : float
        Its relative error in the Euclidean norm, estimated at random points drawn after the fit.
    evaluations : int
        The number of points at which the function was evaluated, those included.
    converged : bool
        Whether `error` is within ``tol``.
    """

    state: Any
    error: float
    evaluations: int
    converged: bool

    def __repr__(self) -> str:
        return (
            f"Cross(state={self.state!r}, error={self.error:.2g}, "
            f"evaluations={self.evaluations}, converged={self.converged})"
        )


def cross(
    f: Callable[[np.ndarray], Any],
    like: Iterable[int] | TreeState,
    *,
    tol: float = 1e-8,
    rank: int | None = None,
    seed: int = 0,
) -> Cross:
    """Approximate a function on a grid from few of its values, by cross interpolation.

    A chain of d sites of size n at rank r takes O(d n r^2) evaluations, and fewer if the sites are
    wide and the function is smooth. If `rank` puts `tol` out of reach there is a warning, and the
    result has ``converged=False``. No method that samples can see a feature that none of its points
    touches, such as one wrong entry, or a second narrow peak in a sea of exact zeros.

    Parameters
    ----------
    f : callable
        Takes an integer array of shape (points, sites), with the sites in the order of ``dims``,
        and returns one real or complex number for each point. It never gets a point twice.
    like : sequence of int, or state
        The size of each site of a chain, or a state whose tree and sites are to be used. The search
        also looks where that state is large, so it can point to narrow peaks.
    tol : float
        The relative error to reach, in the Euclidean norm over the whole grid.
    rank : int, optional
        The largest bond. Without it, the search ends when large bonds gain little.
    seed : int
        For the random points.

    Returns
    -------
    Cross
        With the attributes ``state``, ``error``, ``evaluations`` and ``converged``.

    Raises
    ------
    ConvergenceError
        If `tol` is out of reach for another reason than `rank`, or `f` is zero at all points tried.

    Examples
    --------
    >>> x = np.linspace(-6, 6, 32)
    >>> result = tn.cross(lambda i: 1 / np.sqrt(1 + (x[i] ** 2).sum(axis=1)), [32] * 10, tol=1e-5)
    >>> result.converged
    True
    """
    if not callable(f):
        raise TypeError(
            f"f must be a function of an array of indices, not {type(f).__name__}; "
            "to compress an array, use from_dense"
        )
    tol, rank, random = as_tolerance(tol, "tol"), as_rank(rank), np.random.default_rng(seed)
    kind, tree, hint = _read_like(like)
    grid = BlackBox(f, tree)
    with threads.managed():
        candidates = grid.layout.points(candidate_pivots(grid, tree, hint, tol, random))
        guide = _one_point(grid.layout.tree, candidates[0])
        data, error, converged = interpolate(
            grid, kind, guide, candidates[1:], tol, rank, _EFFORT, random
        )
    if data.canonical.log_norm() == -math.inf and grid.evaluations < math.prod(tree.shape):
        raise ConvergenceError(
            f"cross found no part of f in {grid.evaluations} points; if f has a narrow peak, pass "
            "as like a product state that is large there"
        )
    if not converged:
        shortfall = (
            f"cross did not converge: the relative error is {error:.1e} at rank {data.max_rank} "
            f"after {grid.evaluations} evaluations, above tol={tol:g}"
        )
        if data.max_rank != rank:
            further = ", or give a large rank to search further" * (rank is None)
            raise ConvergenceError(
                f"{shortfall}; f may be noisy or not of low rank; raise tol{further}"
            )
        warn(f"{shortfall}; raise rank or tol")
    return Cross(
        state=data.tensor(), error=error, evaluations=grid.evaluations, converged=converged
    )


def _read_like(like: Any) -> tuple[type, Tree, TreeData | None]:
    if isinstance(like, TreeState):
        return type(like), data_of(like).tree, data_of(like).dense
    if isinstance(like, TreeTensor | Mapping) or not isinstance(like, Iterable):
        raise TypeError(
            f"like must list the size of each site, such as [32] * 10, or be a state, not "
            f"{type(like).__name__}; for a tree, pass tn.TreeState.random(graph, dims, 1)"
        )
    return MPS, Tree.chain(like), None


def _one_point(tree: Tree, point: np.ndarray) -> gauge.Canonical:
    """Return the tensor that is 1 at `point`, and 0 elsewhere."""
    vectors = (np.eye(1, size, index) for size, index in zip(tree.sizes, point))
    return gauge.Canonical(outer_product(tree, vectors), 0)
