"""The lowest eigenvalue of a Hermitian operator, by the density-matrix renormalisation group."""

import dataclasses
import math
from typing import Any

import numpy as np

from tnflow.errors import warn
from tnflow.formats import conversion, norms
from tnflow.formats.base import data_of
from tnflow.formats.data import TreeData
from tnflow.formats.frame import Frame
from tnflow.formats.gauge import Canonical
from tnflow.formats.lazy import lazy
from tnflow.formats.operator import TreeOperator, require_operator
from tnflow.formats.state import TreeState, random_state
from tnflow.linalg import threads
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.linalg.iterative import lowest_eigenvector
from tnflow.linalg.scaling import shift
from tnflow.solvers.alternating import Iterate, alternate
from tnflow.solvers.measures import log_residual
from tnflow.sweep.given import Given
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.placement import place

# The least residual that is demanded for an energy of zero, relative to the size of the operator.
_ATTAINABLE = 1e-13
_SURVEY_RANK, _SURVEY_SWEEPS, _SURVEY_TOL = 8, 4, 1e-7
# With charges a sweep costs the same at any rank below this, so the search skips those.
_BLOCKS_START = 48


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GroundState:
    """What `ground_state` returns.

    Attributes
    ----------
    energy : float
        The expectation value in `state`, which is an upper bound on the lowest eigenvalue.
    state : state
        The approximate eigenvector, of norm 1.
    converged : bool
        Whether ``|h state - energy * state|`` is as small as ``tol`` demands.
    """

    energy: float
    state: Any
    converged: bool

    def __repr__(self) -> str:
        return (
            f"GroundState(energy={self.energy:.12g}, state={self.state!r}, "
            f"converged={self.converged})"
        )


def ground_state(
    h: TreeOperator, y0: TreeState, *, rank: int | None = None, tol: float = 1e-7
) -> GroundState:
    """Find the lowest eigenvalue of `h` and its eigenvector, by one-site DMRG with rank growth.

    A sweep costs O(d n R r^3) for each Lanczos product on a chain of d sites, where `h` has the
    rank R and the state the rank r. If `tol` is out of reach there is a warning, and the result
    has ``converged=False``.

    A small residual proves an eigenvector, but not the lowest one. So the result is checked against
    a short run from a random state, and if that gets lower, the search continues from there. The
    result therefore need not lie in the symmetry sector of `y0`, unless that has charges.

    Parameters
    ----------
    h : operator
        A Hermitian operator.
    y0 : state
        The start, of any rank and norm. A product state will do.
    rank : int, optional
        The largest bond.
    tol : float
        The residual ``|h y - E y|`` to reach, relative to ``|E|``. The error of the energy is of
        the order of its square. So that E may be zero, a residual of ``tol**2`` (but no less than
        1e-13) times the largest eigenvalue in modulus is also accepted.

    Returns
    -------
    GroundState
        With the attributes ``energy``, ``state`` and ``converged``.
    """
    h, rank, tol = require_operator(h, "h"), as_rank(rank), as_tolerance(tol, "tol")
    if not isinstance(y0, TreeState):
        raise TypeError(
            f"y0 must be an MPS or TreeState, not {type(y0).__name__}; MPS.product makes one"
        )
    start = data_of(y0)
    start.tree.require_same(data_of(h).tree, "y0 and h")
    if y0.log_norm() == -math.inf:
        raise ValueError("y0 is zero; start from any other state")
    if not norms.is_hermitian(data_of(h)):
        raise ValueError(
            "h is not Hermitian, so it has no variational ground state; "
            "add the missing conjugate terms, or pass (h + h.H) / 2"
        )

    with threads.managed():
        operator, exponent = norms.moderate(conversion.conserving(data_of(h), start, "h"))
        problem = _Eigenproblem(operator, start, tol)
        y0 = y0.round(rank, tol=0)
        if y0.charges is not None:
            y0 = y0.pad(min(rank or _BLOCKS_START, _BLOCKS_START))
        found, stop = alternate(problem, data_of(y0).canonical, rank)
        rival = survey(operator, rank, y0.charge)
        if rival.energy < found.energy - found.goal:
            found, stop = alternate(problem, rival.state, rank)
    energy, residual, goal = shift(np.array([found.energy, found.residual, found.goal]), exponent)
    if not found.converged:
        warn(
            f"ground_state reached a residual of {residual:.1e} at the energy "
            f"{energy:.12g}, but tol = {tol:g} demands {goal:.1e}: {stop.explain(rank)}"
        )
    state = start.from_canonical(found.state)
    return GroundState(energy=float(energy), state=state, converged=found.converged)


def survey(h: TreeData, rank: int | None = None, charge: Any = None) -> Iterate:
    """Return an approximate ground state of the Hermitian `h`, from a random start of `charge`."""
    rank = min(rank or _SURVEY_RANK, _SURVEY_RANK)
    first, sweeps = (
        (min(rank, 2), _SURVEY_SWEEPS) if h.charges is None else (rank, _SURVEY_SWEEPS // 2)
    )
    start = data_of(random_state(TreeState, h.tree, first, 0, float, h.charges, charge))
    return alternate(_Eigenproblem(h, start, _SURVEY_TOL), start.canonical, rank, sweeps)[0]


class _Eigenproblem:
    def __init__(self, h: TreeData, like: TreeData, tol: float) -> None:
        self.like, self._h, self._tol = like, h.tensor(), tol
        self._projected, self._size = ProjectedOperator(h, like.legs), norms.size(h)
        self._least_goal = min(tol, max(tol**2, _ATTAINABLE)) * self._size

    def assess(self, state: Canonical) -> Iterate:
        state = state.divided(state)
        y = self.like.with_cores(state.cores)
        energy = y.expect(self._h).real
        residual = math.exp(log_residual(*map(data_of, (self._h, y, energy * y))))
        goal = max(self._tol * abs(energy), self._least_goal)
        return Iterate(state, residual, goal, max(self._size, abs(energy)), energy)

    def improve(self, frame: Frame, accuracy: float) -> None:
        matrix = LocalSum([(1.0, self._projected.local(frame))], frame)
        with threads.widen(matrix.work):
            vector = lowest_eigenvector(matrix.apply, matrix.pack(frame.centre), accuracy)
        frame.centre = matrix.unpack(vector)

    def defect(self, state: Canonical) -> Given:
        return place(lazy(self._h) @ self.like.with_cores(state.cores), self.like, "h")
