"""The lowest eigenvalue of a Hermitian operator, by the density-matrix renormalisation group."""

import dataclasses
import math
from typing import Any

from tnflow.errors import warn
from tnflow.formats.gauge import Scaled
from tnflow.formats.lazy import lazy
from tnflow.formats.operator import TreeOperator, require_operator
from tnflow.formats.state import TreeState
from tnflow.linalg import threads
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.linalg.iterative import lowest_eigenvector
from tnflow.solvers.alternating import Iterate, alternate
from tnflow.solvers.measures import log_residual
from tnflow.sweep.channels import Channels
from tnflow.sweep.frame import Frame
from tnflow.sweep.given import Given
from tnflow.sweep.local import LocalSum, OperatorTerm
from tnflow.sweep.placement import place

# The least residual that is demanded for an energy of zero, relative to the size of the operator.
_ATTAINABLE = 1e-13
_SURVEY_RANK, _SURVEY_SWEEPS, _SURVEY_TOL = 8, 4, 1e-7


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
    result therefore need not lie in the symmetry sector of `y0`.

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
        1e-13) times the root mean square eigenvalue is also accepted.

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
    y0._tree.require_same(h._tree, "y0 and h")
    if y0.log_norm() == -math.inf:
        raise ValueError("y0 is zero; start from any other state")
    if not h._is_hermitian:
        raise ValueError(
            "h is not Hermitian, so it has no variational ground state; "
            "add the missing conjugate terms, or pass (h + h.H) / 2"
        )

    with threads.managed():
        problem = _Eigenproblem(h, tol)
        found, stop = alternate(problem, y0.round(rank, tol=0)._canonical, rank)
        rival = survey(h, rank)
        if rival.energy < found.energy - found.goal:
            found, stop = alternate(problem, rival.state, rank)
    if not found.converged:
        warn(
            f"ground_state reached a residual of {found.residual:.1e} at the energy "
            f"{found.energy:.12g}, but tol = {tol:g} demands {found.goal:.1e}: {stop.explain(rank)}"
        )
    state = y0._from_scaled(y0._tree, found.state)
    return GroundState(energy=found.energy, state=state, converged=found.converged)


def survey(h: TreeOperator, rank: int | None = None) -> Iterate:
    """Return a rough ground state of the Hermitian `h`, from a start that has no symmetry."""
    rank = min(rank or _SURVEY_RANK, _SURVEY_RANK)
    start = TreeState._random(h._tree, min(rank, 2), 0, float)._canonical
    return alternate(_Eigenproblem(h, _SURVEY_TOL), start, rank, _SURVEY_SWEEPS)[0]


class _Eigenproblem:
    def __init__(self, h: TreeOperator, tol: float) -> None:
        self.tree, self._h, self._tol = h._tree, h, tol
        self._term = OperatorTerm(Channels.of(h, on_operator=False))
        self._size = h._typical_size
        self._least_goal = min(tol, max(tol**2, _ATTAINABLE)) * self._size

    def assess(self, state: Scaled) -> Iterate:
        state = state.divided(state)
        y = TreeState._new(self.tree, state.cores)
        energy = y.expect(self._h).real
        residual = math.exp(log_residual(self._h, y, energy * y))
        goal = max(self._tol * abs(energy), self._least_goal)
        return Iterate(state, residual, goal, max(self._size, abs(energy)), energy)

    def improve(self, frame: Frame, accuracy: float) -> None:
        matrix = LocalSum([(1.0, self._term.local(frame))], frame.centre)
        with threads.widen(matrix.work):
            vector = lowest_eigenvector(matrix.apply, matrix.flatten(frame.centre), accuracy)
        frame.centre = vector.reshape(frame.centre.shape)

    def defect(self, state: Scaled) -> Given:
        y = TreeState._new(self.tree, state.cores)
        return place(lazy(self._h) @ y, y, "h")
