"""Approximate inverses by the Newton-Schulz iteration (section 6.3 of the paper)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.scaling import ROUNDING
from tnflow.errors import ConvergenceError, warn
from tnflow.expressions.lazy import lazy
from tnflow.integrators.projection import retract
from tnflow.runtime import threads
from tnflow.runtime.checks import as_count, as_scalar, as_tolerance, require_memory
from tnflow.solvers.measures import log_norm_bound, log_residual, trace_phase
from tnflow.tensors.arithmetic.algebra import shifted
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import LARGEST_LOG, capped_exp
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator, identity_like, require_operator
from tnflow.tensors.symmetry.conversion import require_dense

# The residual of a matrix that is not normal can rise for a while. A true divergence squares it in
# each iteration, so waiting for this factor costs little.
_DIVERGENCE = 1e8
# An iteration is idle unless it cuts the least residual, or lengthens the step, by these factors.
_FALL, _GROWTH = 0.99, 1.5
_MAX_IDLE = 4
_DEFAULT_TOL, _DEFAULT_ITERATIONS = 1e-10, 100
# The factor by which the error on some state may exceed the tolerance.
_UNSEEN = 1e4

_Step = Callable[[TreeOperator, TreeOperator, int], TreeOperator]


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Inverse:
    """What `inverse` returns.

    Attributes
    ----------
    operator : operator
        The iterate with the least residual.
    residuals : ndarray
        ``|a Y_k - I| / |a Y_0 - I|`` in the Frobenius norm, for k = 0, 1, ...; or a single zero
        if the start is already the inverse.
    converged : bool
        Whether the residual of `operator` is within ``tol``, or is mere rounding error.
    """

    operator: Any
    residuals: np.ndarray
    converged: bool

    def __repr__(self) -> str:
        return (
            f"Inverse(operator={self.operator!r}, iterations={len(self.residuals) - 1}, "
            f"residual={self.residuals.min():.1e}, converged={self.converged})"
        )


def inverse(
    a: TreeOperator,
    rank: int,
    *,
    alpha: complex | None = None,
    retraction: str = "splitting",
    max_iterations: int = _DEFAULT_ITERATIONS,
    tol: float = _DEFAULT_TOL,
) -> Inverse:
    """Approximate the inverse of `a` by the iteration ``Y <- 2 Y - Y a Y`` at a fixed rank.

    If `rank`, `alpha` or `max_iterations` puts `tol` out of reach, there is a warning, and the
    result holds the best iterate with ``converged=False``.

    Parameters
    ----------
    a : operator
        Any invertible operator.
    rank : int
        The largest bond dimension of the inverse.
    alpha : number, optional
        Start from ``alpha * I``. By default a safe multiple of I is found; if the residual then
        grows, as for an indefinite matrix, the iteration starts again from a multiple of ``a.H``.
    retraction : {"splitting", "svd"}
        How each iterate returns to `rank`. For d sites and an operator of rank R, `retract` costs
        O(d R rank^4). TT-SVD forms ``Y a Y`` and costs O(d R^3 rank^6).
    max_iterations : int
        The most iterations from one start.
    tol : float
        The residual ``|a Y - I|`` to reach, relative to that of the start.

    Returns
    -------
    Inverse
        With the attributes ``operator``, ``residuals`` and ``converged``.

    Raises
    ------
    ConvergenceError
        If `a` is too near to singular for `tol`, or the result is wrong on a few states that the
        Frobenius norm cannot see.
    """
    a, rank = require_operator(a, "a"), as_count(rank, "rank")
    require_dense(data_of(a), "inverse")
    if retraction not in tuple(_STEPS):
        raise ValueError(f"retraction must be 'splitting' or 'svd', not {retraction!r}")
    limits = as_count(max_iterations, "max_iterations"), as_tolerance(tol, "tol", or_zero=True)
    if alpha is not None and as_scalar(alpha, "alpha") == 0:
        raise ValueError("alpha is zero, from which the iteration never moves; leave it out")
    if a.log_norm() == -math.inf:
        raise ValueError("a is zero, so it has no inverse")

    step, identity = _STEPS[retraction], identity_like(a)
    with threads.managed():
        moderate, exponent = norms.moderate(data_of(a))
        a, scale = moderate.tensor(), math.exp(-log_norm_bound(moderate)) / 2
        if alpha is None:
            first = trace_phase(moderate).conjugate() * scale * identity
        else:
            first = _shifted(alpha * identity, exponent)
        run = _iterate(a, first, step, rank, *limits)
        if alpha is None and run.logs[-1] > run.logs[0]:
            # The eigenvalues of a @ a.H are positive for any `a`, but the condition is squared.
            adjoint = scale * _rounded(scale * a.H, rank)
            run = min(_iterate(a, adjoint, step, rank, *limits), run, key=lambda run: min(run.logs))

    logs = np.array(run.logs)
    exact_start = len(logs) == 1 and not run.failure
    residuals = np.zeros(1) if exact_start else np.exp(np.minimum(logs - logs[0], LARGEST_LOG))
    if run.failure:
        reached = f"relative residual is {residuals.min():.1e} and not tol = {tol:g}"
        is_cut_short = max_iterations < min(len(logs), _DEFAULT_ITERATIONS)
        if alpha is None and not is_cut_short and not _is_limited(run.last, rank):
            raise ConvergenceError(
                f"a is too near to singular: the least {reached}. Raise tol above that, or add a "
                "multiple of the identity to a"
            )
        warn(
            f"inverse {run.failure}. It returns its best iterate, number {logs.argmin()}, whose "
            f"{reached}"
        )
    else:
        _refuse_unseen_error(a, run, tol)
    return Inverse(
        operator=_shifted(run.best, -exponent), residuals=residuals, converged=not run.failure
    )


def _is_limited(y: TreeOperator, rank: int) -> bool:
    """Tell whether `y` fills a bond of this `rank` that could be wider."""
    data = data_of(y)
    return data.rounded(None, _DEFAULT_TOL).max_rank >= rank < max(data.capacities(rank + 1))


def _refuse_unseen_error(a: TreeOperator, run: "_Run", tol: float) -> None:
    """Look for an error on so few states that the Frobenius norm has passed over it."""
    log_limit = math.log(_UNSEEN * max(tol, _DEFAULT_TOL))
    if min(run.logs) > log_limit:  # else that norm bounds the error well enough
        log_error = norms.log_distance(data_of(a @ run.best), data_of(identity_like(a)))
        if log_error > log_limit:
            raise ConvergenceError(
                f"inverse has met tol in the Frobenius norm, but a @ Y - I has matrix elements of "
                f"{capped_exp(log_error):.1e} on a few states, which that norm cannot see; "
                "use solve(a, b) instead"
            )


def _shifted(y: TreeOperator, exponent: int) -> TreeOperator:
    """Return ``y * 2**exponent``."""
    return data_of(y).with_cores(shifted(data_of(y).cores, exponent)) if exponent else y


def _splitting_step(a: TreeOperator, y: TreeOperator, rank: int) -> TreeOperator:
    y = y.pad(rank)
    return retract(y, lazy(y) - lazy(y) @ a @ y)


def _svd_step(a: TreeOperator, y: TreeOperator, rank: int) -> TreeOperator:
    entries = sum(
        u.size**2 * v.size // len(u) ** 2 for u, v in zip(data_of(y).cores, data_of(a).cores)
    )
    require_memory([entries], y.dtype, "the product Y a Y, which retraction='splitting' avoids,")
    return _rounded(2 * y - y @ a @ y, rank)


def _rounded(y: TreeOperator, rank: int) -> TreeOperator:
    return data_of(y).from_canonical(data_of(y).rounded(rank, ROUNDING))


_STEPS: dict[str, _Step] = {"splitting": _splitting_step, "svd": _svd_step}


class _Run(NamedTuple):
    """The best and the last iterate, the logarithm of each ``|a Y - I|``, and any failure."""

    best: TreeOperator
    last: TreeOperator
    logs: list[float]
    failure: str | None


def _iterate(
    a: TreeOperator, y: TreeOperator, step: _Step, rank: int, max_iterations: int, tol: float
) -> _Run:
    identity = identity_like(a)
    best, logs = y, [log_residual(*map(data_of, (a, y, identity)))]
    goal = identity.log_norm() + math.log(ROUNDING * len(data_of(a).tree))
    goal = max(goal, logs[0] + math.log(tol)) if tol else goal
    idle, log_stride = 0, -math.inf
    while logs[-1] > goal:
        if logs[-1] > min(logs[0], identity.log_norm()) + math.log(_DIVERGENCE):
            cause = "the rank is too low, a is singular, or alpha does not suit it"
            return _Run(best, y, logs, f"diverged: {cause}")
        if idle == _MAX_IDLE:
            return _Run(best, y, logs, "stalled: the rank is too low, or a is too near to singular")
        if len(logs) > max_iterations:
            return _Run(best, y, logs, f"stopped at max_iterations = {max_iterations}")
        previous, previous_stride, least = y, log_stride, min(logs)
        y = step(a, y, rank)
        logs.append(log_residual(*map(data_of, (a, y, identity))))
        best = y if logs[-1] < least else best
        if logs[-1] < least + math.log(_FALL):
            idle, log_stride = 0, -math.inf
        else:
            # While Y is far too small for some eigenvalue, the residual rests but the steps double.
            log_stride = (y - previous).log_norm()
            idle = 0 if log_stride > previous_stride + math.log(_GROWTH) else idle + 1
    return _Run(best, y, logs, None)
