"""Integration to a tolerance on the observed values."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

from tnflow.equations.cell_flow import CellFlow
from tnflow.equations.flows import Flow, Span
from tnflow.equations.kinds import Equation, InitialValueProblem
from tnflow.integrators import tebd
from tnflow.integrators.adaptive.method import Adaptive
from tnflow.integrators.bug import BUG
from tnflow.integrators.method import FixedStep, Method, Planned
from tnflow.integrators.position import DEFAULT_TOL, Stepper
from tnflow.integrators.splitting import Splitting
from tnflow.network.rewrites import Rewrite
from tnflow.runtime.checks import as_positive, as_rank
from tnflow.tensors.base import TreeTensor

# A gate costs n^3 on sites of size n and a node of `Splitting` n, so beyond this size TEBD loses.
_LARGEST_SITE = 8
# On an infinite chain, that of each truncation in the measured steps of a run without bars.
_INFINITE_CUTOFF = DEFAULT_TOL**2


class Converged(Method):
    """A series of runs of growing accuracy, until the observed values agree to a tolerance.

    Each run has fixed steps and a limit on each bond. The steps are shortened, or the limits are
    raised, for as long as the changes that this makes call for it. `evolve` returns the best run,
    with the error bars ``solution.observed_error`` and the series in ``solution.stats["runs"]``.
    Functions in ``observe`` are called in every run. Between output times that are closer than the
    steps need be, numbers are interpolated, and the bars include that error.

    Parameters
    ----------
    tol : float or dict, optional
        The absolute error of every observed value at every output time, or ``{name: error}``. By
        default, and for the names that are left out, it is 1e-3 of the observable's own scale,
        which is its largest modulus in the run. One that is no larger than an error of 1e-5 in the
        state would make it may count as zero.
    method : Splitting, TwoSite, TEBD or BUG, optional
        The method to refine, in its order. Its ``cutoff`` and ``local_tol`` are replaced. By
        default `TEBD` for neighbours on a chain of small sites, `BUG` for stiff equations, and
        otherwise `Splitting`.
    rank : int, optional
        The largest bond. If that puts `tol` out of reach, the last run is returned with its error
        bars, and a warning says up to which time the values hold. So it is with any other obstacle
        to a `tol` that you have given; to the default one, that is a `ConvergenceError`.
    """

    # The default tolerance, as a part of each observable's scale.
    relative = DEFAULT_TOL

    def __init__(
        self,
        tol: float | Mapping[Hashable, float] | None = None,
        *,
        method: FixedStep | None = None,
        rank: int | None = None,
    ) -> None:
        if not isinstance(method, FixedStep | None):
            hint = f"; call it, as in {method.__name__}()" if isinstance(method, type) else ""
            raise TypeError(
                f"method must have fixed steps, as tn.Splitting() has, and not be {method!r}{hint}"
            )
        if isinstance(tol, Mapping):
            tol = {name: as_positive(value, f"tol[{name!r}]") for name, value in tol.items()}
        elif tol is not None:
            tol = as_positive(tol, "tol")
        self.tol, self.method = tol, method
        limits = as_rank(rank), method.rank if method else None
        self.rank = min(filter(None, limits), default=None)

    def schedule(self, state: TreeTensor, equation: Equation | None = None) -> list[Rewrite]:
        """Return the rewrites of a step of the first run. Without a `method`, give the `equation`.

        The order may depend on the output times; ``solution.stats["runs"]`` has what was run.
        """
        if self.method:
            return with_cutoff(self.method).schedule(state)
        if equation is None:
            raise TypeError("Converged chooses its method by the equation; pass that as well")
        return first_method(self, InitialValueProblem(equation, state).new_flow()).schedule(state)

    def _planned(self, flow: Flow) -> dict[str, Planned]:
        return first_method(self, flow)._planned(flow)

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        raise ValueError(
            "Converged controls the error of observed values, so it needs tn.evolve with observe. "
            "For the error of the state, and in tn.trajectory, use tn.Adaptive(tol)"
        )


def first_method(options: Converged, flow: Flow) -> FixedStep:
    """Return the method to try first. Stiffness shows only when that fails."""
    if options.method:
        return with_cutoff(options.method)
    if flow.has_only_gates:
        return tebd.TEBD(order=2)
    if flow.is_semilinear:
        return BUG(order=2)
    is_chain = max(map(len, flow.tree.neighbours)) <= 2
    if is_chain and max(flow.tree.sizes) <= _LARGEST_SITE and tebd.fits(flow):
        return tebd.TEBD(order=4)
    return Splitting(cutoff=0)


def without_bars(flow: Flow) -> Method:
    """Return the default method of a run that observes no numbers."""
    if not isinstance(flow, CellFlow):
        return Adaptive()
    kind: Any = type(first_method(Converged(), flow))
    return kind(order=4, cutoff=_INFINITE_CUTOFF)


def with_cutoff(method: Any, cutoff: float = 0.0) -> Any:
    """Return a copy of a fixed-step method, in the form in which its bonds grow."""
    method = copy.copy(method)
    method.cutoff = cutoff
    return method
