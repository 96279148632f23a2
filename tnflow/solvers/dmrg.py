"""The lowest levels of a Hermitian operator, by the density-matrix renormalisation group."""

import dataclasses
import math
from typing import Any

import numpy as np

from tnflow.arrays.scaling import shift
from tnflow.infinite.operator import InfiniteMPO
from tnflow.runtime import threads
from tnflow.runtime.checks import as_count, as_rank, as_tolerance
from tnflow.solvers.alternating import Stop, report
from tnflow.solvers.deflation import Level, lowest_levels
from tnflow.solvers.eigenproblem import Hamiltonian
from tnflow.solvers.vumps import lowest_state
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import MPO, TreeOperator, require_operator
from tnflow.tensors.state import MPS, TreeState, random_state
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.surplus import require_meant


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


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Eigenstates:
    """What `eigenstates` returns.

    Attributes
    ----------
    energies : ndarray
        The expectation values in `states`, in increasing order.
    states : list of states
        The approximate eigenvectors. They have norm 1, and are orthogonal to within ``tol`` if
        they have converged.
    converged : bool
        Whether every ``|h state - energy * state|`` is as small as ``tol`` demands.
    """

    energies: np.ndarray
    states: list[Any]
    converged: bool

    def __repr__(self) -> str:
        energies = ", ".join(f"{energy:.12g}" for energy in self.energies)
        return f"Eigenstates(energies=[{energies}], converged={self.converged})"


def ground_state(
    h: TreeOperator | InfiniteMPO, y0: Any = None, *, rank: int | None = None, tol: float = 1e-7
) -> GroundState:
    """Find the lowest eigenvalue of `h` and its eigenvector, by DMRG.

    Sweeps are two-site on a chain of small sites with terms on neighbours only, and otherwise
    one-site with subspace expansion. They cost O(d R r^3) for each Lanczos product on a chain of d
    sites, where `h` has the rank R and the state the rank r. If `rank` or rounding errors put `tol`
    out of reach, the result has ``converged=False``, and a warning estimates the error of the
    energy.

    A small residual proves an eigenvector, but not the lowest one. So a second search starts from
    the low states of ever larger subtrees, and if that gets lower, its result is taken. The result
    therefore need not lie in the symmetry sector of `y0`, unless that has charges.

    An `InfiniteMPO` is solved by VUMPS, and the energy is per site. The state is a pure phase, in a
    cell that is as long as its order needs. `tol` is applied as to a stretch of 100 sites. If that
    would take a rank above 512, as without a gap, and no `rank` is given, the bonds stop between
    100 and 160 with that warning.

    Parameters
    ----------
    h : operator
        A Hermitian operator.
    y0 : state, optional
        The start, of any rank and norm. If it has charges, the search stays in its sector. Without
        a start, all sectors are searched.
    rank : int, optional
        The largest bond dimension.
    tol : float
        The residual ``|h y - E y|`` to reach, relative to ``|E|``, or to the distance from E to
        the middle of the spectrum if that is less. The error of the energy is of the order of its
        square. So that E may be zero, a residual of ``tol**2`` (but no less than 1e-13) times the
        largest eigenvalue in modulus is also accepted.

    Returns
    -------
    GroundState
        With the attributes ``energy``, ``state`` and ``converged``.

    Raises
    ------
    ValueError
        If `y0` has charges from `Charges.find` that may confine the search more than is meant.
    ConvergenceError
        If `tol` is out of reach for any other reason. It states the residual reached.
    """
    if isinstance(h, InfiniteMPO):
        with threads.managed():
            energy, state, converged = lowest_state(h, y0, as_rank(rank), as_tolerance(tol, "tol"))
        return GroundState(energy=energy, state=state, converged=converged)
    result = _solve(h, y0, 1, rank, tol, "ground_state")
    energy, state = float(result.energies[0]), result.states[0]
    return GroundState(energy=energy, state=state, converged=result.converged)


def eigenstates(
    h: TreeOperator,
    y0: TreeState | None = None,
    count: int | None = None,
    *,
    rank: int | None = None,
    tol: float = 1e-7,
) -> Eigenstates:
    """Find the `count` lowest eigenvalues of `h`, each as often as it occurs, and their vectors.

    The levels are found one after another, each as the `ground_state` of `h` with the earlier ones
    lifted out of the way. No projector is formed: an earlier level adds O(d n r^3) to a sweep.
    A short search for one more level follows, in case the lower of two close ones was skipped.

    Parameters
    ----------
    h : operator
        A Hermitian operator.
    y0 : state, optional
        The start for the lowest level. If it has charges, all levels have its total charge.
    count : int
        The number of levels, which must be given. It may end within a degenerate set.
    rank : int, optional
        The largest bond dimension of each state.
    tol : float
        As in `ground_state`, but relative to the largest ``|E|`` among the levels.

    Returns
    -------
    Eigenstates
        With the attributes ``energies``, ``states`` and ``converged``.
    """
    if count is None:
        raise TypeError(
            "count is missing; give the number of levels, as in eigenstates(h, count=3)"
        )
    return _solve(h, y0, as_count(count, "count"), rank, tol, "eigenstates")


def _solve(h: Any, y0: Any, count: int, rank: Any, tol: Any, caller: str) -> Eigenstates:
    h, rank, tol = require_operator(h, "h"), as_rank(rank), as_tolerance(tol, "tol")
    if y0 is None:
        y0 = random_state(MPS if isinstance(h, MPO) else TreeState, data_of(h).tree, 1, 0, float)
    if not isinstance(y0, TreeState):
        raise TypeError(
            f"y0 must be an MPS or TreeState, not {type(y0).__name__}; MPS.product makes one"
        )
    start = data_of(y0)
    start.tree.require_same(data_of(h).tree, "y0 and h")
    start = start.informed_by(data_of(h).tree)
    if y0.log_norm() == -math.inf:
        raise ValueError("y0 is zero; start from any other state")
    require_meant(start.charges)
    if not norms.is_hermitian(data_of(h)):
        raise ValueError(
            "h is not Hermitian, so it has no variational ground state; "
            "add the missing conjugate terms, or pass (h + h.H) / 2"
        )

    with threads.managed():
        operator, exponent = norms.moderate(conversion.conserving(data_of(h), start, "h"))
        hamiltonian = Hamiltonian(operator, start)
        levels = lowest_levels(hamiltonian, count, rank, tol)
    goal = max(hamiltonian.goal(level.energy, tol) for level in levels)
    converged = all(level.residual <= goal for level in levels)
    if not converged:
        is_at_rank = any(level.state.max_rank == rank for level in levels)
        is_at_best = {level.stop for level in levels} <= {Stop.CONVERGED, Stop.ROUNDING}
        message = f"{caller} {_shortfall(levels, goal, exponent, rank, tol)}"
        report(message, is_at_rank or is_at_best)
    return Eigenstates(
        energies=shift(np.array([level.energy for level in levels]), exponent),
        states=[start.from_canonical(level.state) for level in levels],
        converged=converged,
    )


def _shortfall(
    levels: list[Level], goal: float, exponent: int, rank: int | None, tol: float
) -> str:
    """Say by how much the worst level misses `goal`, why, and what that means for the energies."""
    worst = max(levels, key=lambda level: level.residual)
    # A level that has met its own goal can still inherit the error of an earlier one.
    stops = (level.stop for level in (worst, *levels) if level.stop is not Stop.CONVERGED)
    stop = next(stops, Stop.STALLED)
    numbers = [worst.energy, worst.residual, goal, max(level.error for level in levels)]
    energy, residual, goal, error = shift(np.array(numbers), exponent)
    text = (
        f"reached a residual of {residual:.1e} at the energy {energy:.12g}, "
        f"but tol = {tol:g} demands {goal:.1e}: {stop.explain(rank)}"
    )
    if stop is not Stop.RANK:
        return text
    which = "the energy is about" if len(levels) == 1 else "the energies is up to"
    return f"{text}. The likely error of {which} {error:.0e}; if that will do, raise tol"
