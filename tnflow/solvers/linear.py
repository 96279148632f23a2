"""Linear systems, by the alternating linear scheme with rank growth."""

import dataclasses
import math
from typing import Any

from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.errors import ConvergenceError
from tnflow.expressions.lazy import lazy
from tnflow.local.iterative import linear_solution
from tnflow.runtime import threads
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.solvers.alternating import Iterate, Stop, Sweep, alternate, report
from tnflow.solvers.eigenproblem import Eigenproblem, Hamiltonian
from tnflow.solvers.measures import log_residual, trace_phase
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.placement import place
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator, require_operator
from tnflow.tensors.state import TreeState, random_state
from tnflow.tensors.symmetry import conversion

_START_RANK = 4
# The short search that tells whether an operator is definite.
_SURVEY_RANK, _SURVEY_SWEEPS, _SURVEY_TOL = 8, 4, 1e-7
# Rounding errors beyond this relative residual may come from a singular projection.
_NEARLY_SOLVED = 1e-3
# An eigenvalue below this fraction of the largest one cannot be told from zero.
_ZERO_EIGENVALUE = 10 * ROUNDING


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LinearSolution:
    """What `solve` returns.

    Attributes
    ----------
    state : state or operator
        The approximate solution, of the type of ``b``.
    residual : float
        ``|a state - b| / |b|``.
    converged : bool
        Whether `residual` is within ``tol``.
    """

    state: Any
    residual: float
    converged: bool

    def __repr__(self) -> str:
        return (
            f"LinearSolution(state={self.state!r}, residual={self.residual:.1e}, "
            f"converged={self.converged})"
        )


def solve(
    a: TreeOperator, b: TreeTensor, *, rank: int | None = None, tol: float = 1e-8
) -> LinearSolution:
    """Solve ``a @ x = b`` node by node, with ranks that grow as the residual demands.

    Each node solves the Galerkin projection of the system, at O(d n R r^3) for each product on a
    chain of d sites, where `a` has the rank R and the solution the rank r. If that fails and `a`
    is not definite, the normal equations are solved instead. If `rank` or rounding errors put
    `tol` out of reach there is a warning, and the result has ``converged=False``.

    Parameters
    ----------
    a : operator
        Any invertible operator, Hermitian or not.
    b : state or operator
        The right-hand side.
    rank : int, optional
        The largest bond dimension.
    tol : float
        The residual ``|a x - b|`` to reach, relative to ``|b|``. The relative error of x can be
        larger by the condition number of `a`.

    Returns
    -------
    LinearSolution
        With the attributes ``state``, ``residual`` and ``converged``.

    Raises
    ------
    ConvergenceError
        If `tol` is out of reach for any other reason. It states the residual reached.
    """
    a, b = require_operator(a, "a"), require_tree_tensor(b, "b")
    rank, tol = as_rank(rank), as_tolerance(tol, "tol")
    data_of(a).tree.require_same(data_of(b).tree, "a and b")
    if a.log_norm() == -math.inf:
        raise ValueError("a is zero, so the system has no unique solution")
    if b.log_norm() == -math.inf:
        return LinearSolution(state=b.round(1), residual=0.0, converged=True)

    cores, exponent, _ = data_of(b).canonical
    with threads.managed():
        moderate, scale = norms.moderate(conversion.conserving(data_of(a), data_of(b), "a"))
        a, b = moderate.tensor(), data_of(b).with_cores(cores)
        system = _System(a, b, tol)
        found, stop = alternate(system, system.start(rank), rank)
        at_best = _is_at_best(found, stop, norm(cores[0]))
        # Only the projections of a definite operator are sure to be regular.
        if not (found.converged or at_best or _seems_definite(a.without_charges())):
            system = _System(a, b, tol, least_squares=True)
            again = alternate(system, system.start(rank), rank)
            found, stop = min(again, (found, stop), key=lambda run: run[0].residual)
    residual = found.residual / norm(cores[0])
    if not found.converged:
        report(
            f"solve reached a relative residual of {residual:.1e}, not tol = {tol:g}: "
            f"{stop.explain(rank)}",
            found.state.max_rank == rank or _is_at_best(found, stop, norm(cores[0])),
        )
    state = data_of(b).from_canonical(
        _representable(found.state._replace(exponent=exponent - scale))
    )
    return LinearSolution(state=state, residual=residual, converged=found.converged)


def _is_at_best(found: Iterate, stop: Stop, norm_of_b: float) -> bool:
    """Tell whether only rounding errors are left, and not those of a singular system."""
    return stop is Stop.ROUNDING and found.residual < _NEARLY_SOLVED * norm_of_b


def _seems_definite(a: TreeOperator) -> bool:
    """Tell whether a short search finds all ``<x|a|x>`` on one side of zero."""
    turned = trace_phase(data_of(a)).conjugate() * a
    start = data_of(random_state(TreeState, data_of(a).tree, 2, 0, float))
    problem = Eigenproblem(Hamiltonian(data_of(turned + turned.H), start), _SURVEY_TOL)
    lowest = alternate(problem, start.canonical, _SURVEY_RANK, _SURVEY_SWEEPS)[0]
    return lowest.energy > _ZERO_EIGENVALUE * norms.size(data_of(a))


def _representable(x: Canonical) -> Canonical:
    if not x.is_representable:
        raise ConvergenceError(
            f"the solution has the norm exp({x.log_norm():.4g}), which its cores cannot hold; "
            "scale a up or b down"
        )
    return x


class _System:
    """``a @ x = b``, for a `b` of moderate norm.

    With `least_squares` the nodes solve the normal equations, but the measure stays the same.
    """

    has_cheap_nodes = False
    own_sweep: Sweep | None = None

    def __init__(
        self, a: TreeOperator, b: TreeTensor, tol: float, least_squares: bool = False
    ) -> None:
        self.like, self._a = data_of(b), data_of(a)
        self._size, self._length, self._tol = norms.size(self._a), b.norm(), tol
        self._matrix, self._rhs = a, b
        if least_squares:
            adjoint = a.H / self._size
            self._matrix, self._rhs = adjoint @ a, adjoint @ b
        self._projected = ProjectedOperator(data_of(self._matrix), self.like.legs)
        self._placed = place(self._rhs, self.like, "b")

    def start(self, rank: int | None) -> Canonical:
        """Return the zero tensor, in the leading bases of the right-hand side."""
        rounded = data_of(self._rhs).rounded(min(rank or _START_RANK, _START_RANK), DEFAULT_TOL)
        centre, *bases = data_of(self.like.from_canonical(rounded)).canonical.cores
        return Canonical([0.0 * centre, *bases], 0)

    def energy_at(self, frame: Frame) -> float:
        return 0.0

    def assess(self, state: Canonical, estimate: float | None = None) -> Iterate:
        # The estimate is of what the bases lack, but here most of the residual may lie in them.
        y = data_of(self.like.with_cores(state.cores))
        residual = math.exp(log_residual(self._a, y, self.like))
        sensitivity = max(self._size * norm(state.cores[state.centre]), self._length)
        return Iterate(
            state, residual, self._tol * self._length, sensitivity, ROUNDING * sensitivity
        )

    def improve(self, frame: Frame, accuracy: float) -> None:
        rhs = self._placed.project(frame.region, frame.isometry)
        matrix = LocalSum([(1.0, self._projected.local(frame))], frame, rhs.dtype.kind == "c")
        vector = linear_solution(
            matrix.apply, matrix.pack(rhs), matrix.pack(frame.centre), accuracy
        )
        frame.centre = matrix.unpack(vector)

    def defect(self, state: Canonical) -> RightHandSide:
        y = self.like.with_cores(state.cores)
        return place(lazy(self._rhs) - lazy(self._matrix) @ y, self.like, "b")
