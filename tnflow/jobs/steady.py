"""The steady state of a Lindblad or a master equation."""

import dataclasses
import math
from typing import Any

import numpy as np

from tnflow.accuracy.charges import with_found_charges
from tnflow.accuracy.method import Converged
from tnflow.arrays.cores import mapped, multiply, spaces
from tnflow.arrays.gates import as_gate
from tnflow.arrays.scaling import ROUNDING
from tnflow.equations.hierarchy import Hierarchy
from tnflow.equations.kinds import Equation, InitialValueProblem, flat_start
from tnflow.equations.lindblad import Heisenberg, Lindblad
from tnflow.equations.master import Master
from tnflow.equations.summing_flow import SummingFlow
from tnflow.errors import ConvergenceError, warn
from tnflow.evolution import evolve
from tnflow.jobs.moments import whole_spectrum
from tnflow.jobs.relaxation import Relaxation, apart
from tnflow.runtime import threads
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.canonical.gauge import Canonical, orthogonalise
from tnflow.tensors.measure.density import with_unit_trace
from tnflow.tensors.state import TreeState, random_state
from tnflow.tensors.tree import UNLIMITED

# The first step, in units of the time that a site's terms take; the factor by which it is
# lengthened for slow modes; and how often.
_FIRST_STEP, _LONGER, _MOST_LONGER = 4.0, 8.0, 10
# The second state has this part of the rank and so many times the cutoff, so that errors show.
_LOWER, _CRUDER = 0.75, 4
# The rank at first. Bonds that are thin at first also damp what the start has set ringing.
_FIRST_RANK = 8
# It is raised after at least so many sweeps without gain. The last gets that many times more.
_PATIENCE, _LAST_PATIENCE = 5, 4
# The finest truncation at the first step, as a part of the tolerance.
_FINEST = 0.02
# A system in baths is at rest when so much is left of its distance from the steady state.
_LEFT = 0.05
_TOO_SHORT = (
    "the baths hold only up to duration, and by then they and the system have not come to rest; "
    "call with_baths with a longer one"
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState:
    """What `steady_state` returns.

    Attributes
    ----------
    state : state or operator
        The distribution of sum 1, or the density operator of trace 1.
    residual : float
        The norm of its rate of change, over its own norm.
    converged : bool
        Whether its measured error is within ``tol``.
    """

    state: Any
    residual: float
    converged: bool


@threads.managed()
def steady_state(
    equation: Equation, y0: TreeTensor | None = None, *, tol: float = 1e-4, rank: int | None = None
) -> SteadyState:
    """Return the state that a Lindblad or a master equation leaves as it is.

    Two different starts are relaxed by sweeps of linear solves, at different ranks, until they have
    come to rest and agree. So a slow mode or a second steady state shows, however small the
    residual is.

    Parameters
    ----------
    equation : Lindblad or Master
        Without drives and kicks. That of a model with damped modes is one too.
    y0 : state or operator, optional
        A guess; by default all states are equally likely. If a master equation conserves numbers
        of particles, the result has those of `y0`.
    tol : float
        The error to reach in any observable of norm 1 on one site or on two neighbours.
    rank : int, optional
        The largest bond. If it puts `tol` out of reach, a warning tells what was reached.

    Returns
    -------
    SteadyState
        With the attributes ``state``, ``residual`` and ``converged``.

    Raises
    ------
    ConvergenceError
        If the two starts do not come to agree, as when the steady state is not unique.
    """
    if not isinstance(equation, Lindblad | Master) or isinstance(equation, Heisenberg):
        raise TypeError(f"equation must be tn.Lindblad or tn.Master, not {type(equation).__name__}")
    tol, rank = as_tolerance(tol, "tol"), as_rank(rank)
    problem = InitialValueProblem(equation, flat_start(equation) if y0 is None else y0)
    if isinstance(equation, Master) and (charged := with_found_charges(problem)):
        problem = InitialValueProblem(equation, charged)
    flow = problem.new_flow()
    if flow.is_driven or problem.kicks:
        raise ValueError("an equation with drives or kicks has no steady state; use tn.evolve")
    if not (isinstance(flow, SummingFlow) and flow.sum):
        raise ValueError("a steady state needs a Hermitian h, and a y0 whose sum or trace is not 0")
    if isinstance(equation, Hierarchy) and not equation.settles:
        raise ValueError(_TOO_SHORT)
    rate = whole_spectrum(flow.generator)[1] / math.sqrt(len(flow.tree.sites))
    other = _other_start(flow, problem)
    first, second = Relaxation(flow, flow.like.canonical), Relaxation(flow, other)
    error = _relax(first, second, _FIRST_STEP / (rate or 1), tol, rank or UNLIMITED)
    if error > tol:
        summary = f"steady_state has an error of about {error:.1e}, for tol = {tol:g}"
        if not rank or first.state.max_rank < _LOWER * rank:
            raise ConvergenceError(
                f"{summary}: two starts do not come to agree. The steady state may not be unique, "
                "as when a quantity is conserved, or the damping may be too weak for the sweeps. "
                "Use tn.evolve from your own start"
            )
        warn(f"{summary}: rank = {rank} is too low")
    unit = first.state.divided(first.state)
    residual = (flow.generator @ flow.like.from_canonical(unit)).norm()
    state = problem.like.from_canonical(problem.from_flow(unit))
    state = (
        state / state.sum()
        if isinstance(state, TreeState)
        else with_unit_trace(data_of(state)).tensor()
    )
    if isinstance(equation, Hierarchy) and (check := problem.watch([0.0])):
        _require_rest(equation, problem.like.from_canonical(problem.from_flow(other)), state)
        check(state)
    is_charged = y0 is not None and y0.charges is not None
    return SteadyState(
        state=state if is_charged else state.without_charges(),
        residual=residual,
        converged=error <= tol,
    )


def _require_rest(equation: Hierarchy, start: Any, steady: Any) -> None:
    """Refuse baths that were fitted for less time than the system takes to come to rest."""
    sites = [site for site in start.dims if site not in equation.modes]

    def offsets(t: float, rho: Any) -> np.ndarray:
        return np.hstack(
            [(rho.density_matrix([k]) - steady.density_matrix([k])).flat for k in sites]
        )

    allowed, times = _LEFT * abs(offsets(0, start)).max(), [0, equation.duration]
    method = Converged(allowed / 2)
    run = evolve(equation, start, times, method=method, observe={0: offsets}, progress=False)
    if abs(run.observed[0][-1]).max() > allowed:
        raise ValueError(_TOO_SHORT)


def _other_start(flow: SummingFlow, problem: InitialValueProblem) -> Canonical:
    """Return a start that weighs all states, and each a little differently."""
    like, random = problem.like, np.random.default_rng(0)
    if like.legs == 1 and like.charges is not None:
        x = random_state(
            TreeState, like.tree, 2 * len(like.tree), 0, float, like.charges, problem.y0.charge
        )
        return orthogonalise(like.tree, [mapped(np.abs, core) for core in data_of(x).cores])
    flat = data_of(flat_start(problem.equation))
    flat = data_of(flat.tensor().with_charges(like.charges)) if like.charges else flat
    # Over all sites the bias adds up to about 1, so that it reaches a collective mode too.
    cores, bias = [], 0.5 / math.sqrt(len(like.tree.sites))
    modes = problem.equation.modes if isinstance(problem.equation, Hierarchy) else ()
    for core, size, name in zip(
        problem.to_flow(flat.canonical).cores, like.tree.sizes, like.tree.names
    ):
        if name in modes:
            matrix: np.ndarray = np.eye(len(core))
        elif like.legs == 1:
            matrix = np.diag(np.exp(bias * random.standard_normal(size)))
        else:
            noise = random.standard_normal((size, size)) + 1j * random.standard_normal((size, size))
            half = np.eye(size) + bias * noise / np.linalg.norm(noise, 2)
            matrix = np.kron(half, half.conj())
        cores.append(multiply(as_gate(matrix, [spaces(core)[0]]), core, 0))
    return orthogonalise(flow.tree, cores)


def _relax(first: Relaxation, second: Relaxation, step: float, tol: float, most: int) -> float:
    """Sweep both until they agree or gain nothing more, and return the error of the first."""
    rank, longer, longest = min(max(_FIRST_RANK, first.state.max_rank), most), 0, _MOST_LONGER
    # A sweep carries a change across a few sites.
    patience = _PATIENCE + len(first.state.cores) // 3
    # The sweeps since the error has halved, and since the rank or the step has changed.
    idle = since = 0
    best, expected = math.inf, 0.0
    while idle < _LAST_PATIENCE * patience:
        finest = max(_FINEST * tol / _LONGER**longer, 10 * ROUNDING)
        first.sweep(step * _LONGER**longer, rank, finest)
        second.sweep(step * _LONGER**longer, math.ceil(_LOWER * rank), _CRUDER * finest)
        gap = apart(first.marginals[-1], second.marginals[-1])
        # Sectors of a symmetry may differ only in strings of many sites.
        if (error := max(gap + first.yet_to_move(), first.distance(second) ** 2)) <= tol:
            break
        best, idle = (error, 0) if error < best / 2 else (best, idle + 1)
        moved, since = max(first.change(2), second.change(2)), since + 1
        is_at_rest = since > 2 and moved < gap / _LONGER
        is_full = second.state.max_rank >= _LOWER * rank
        if since > 2 and longer and moved > 2 * expected:  # the sweeps jump about
            longer, longest, since = longer - 1, longer - 1, 0
        elif is_full and rank < most and (is_at_rest or idle > patience):
            rank, best, idle, since = min(math.ceil(rank / _LOWER), most), error, 0, 0
        elif (is_at_rest or idle > patience) and longer < longest:  # a mode is slow
            longer, idle, since, expected = longer + 1, 0, 0, max(gap, _LONGER * moved)
    return error
