"""The Gibbs state, from the purification exp(-beta h / 2)."""

import dataclasses
import math
from typing import Any

import numpy as np

from tnflow.equations.kinds import Linear
from tnflow.equilibrium import moments
from tnflow.errors import collected, warn
from tnflow.evolution import evolve
from tnflow.integrators.bug import BUG
from tnflow.integrators.converged import Converged
from tnflow.runs.observables import Unnormalised
from tnflow.runtime import threads
from tnflow.runtime.checks import as_positive, as_rank, as_tolerance
from tnflow.tensors import norms
from tnflow.tensors.application import applied
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.transitions import transition_matrices
from tnflow.tensors.operator import TreeOperator, identity_like
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import UNLIMITED

# The runs are compared at so many temperatures, since at one they may agree by chance.
_TEMPERATURES = 5
# Beyond this beta, in units of a coupling, BUG is faster than gates, whose errors grow with beta.
_COLD = 10
# The factor between the ranks at which the density operator is tried, and its cutoff over `tol`.
_GROWTH, _CUTOFF = 1.5, 0.01


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ThermalState:
    """What `thermal_state` returns.

    Attributes
    ----------
    state : operator
        ``exp(-beta h) / Z``, of trace 1. It is Hermitian and positive only to its accuracy.
    log_z : float
        The natural logarithm of ``Z = tr exp(-beta h)``.
    """

    state: Any
    log_z: float


def thermal_state(
    h: TreeOperator,
    beta: float,
    *,
    tol: float = 1e-4,
    rank: int | None = None,
    charges: Charges | None = None,
) -> ThermalState:
    """Return the density operator ``exp(-beta h) / Z`` and the logarithm of Z.

    `Converged` evolves the identity to ``x = exp(-beta h / 2)``, whose norm gives Z. The state is
    ``x @ x.H``, at a rank that is raised until it has the means of x. That product costs
    O(d n^3 r^4) on a chain of d sites of size n, if both have about the rank r.

    Parameters
    ----------
    h : operator
        A Hermitian operator. For a chemical potential, subtract ``mu * N`` from it.
    beta : float
        The inverse temperature, zero or positive.
    tol : float
        The measured error of ``log_z`` per site, of each entry of the density matrix of each site,
        and of the energy per site. The unit of that energy is the standard deviation of all
        eigenvalues over the root of the number of sites, which is about the size of a coupling.
    rank : int, optional
        The largest bond. If it puts `tol` out of reach, a warning tells what was reached.
    charges : Charges, optional
        Charges that `h` conserves, for speed. The state still has all sectors.

    Returns
    -------
    ThermalState
        With the attributes ``state`` and ``log_z``.
    """
    h, beta = moments.require_hamiltonian(h), as_positive(beta, "beta", or_zero=True)
    tol, rank = as_tolerance(tol, "tol"), as_rank(rank)
    one = identity_like(h) if charges is None else identity_like(h).with_charges(charges)
    conversion.conserving(data_of(h), data_of(one), "h")
    with threads.managed():
        means = _Means(h, tol)
    method = BUG(order=2) if beta * means.coupling > _COLD else None
    with collected([]) as remarks:
        run = evolve(
            Linear(-0.5 * means.centred),
            one,
            np.unique(np.linspace(0, beta, _TEMPERATURES)),
            method=Converged(tol / 2, method=method, rank=rank),
            observe={"means": Unnormalised(means.of_root)},
            normalize=True,
        )
    with threads.managed():
        state, error = _squared(run.state, means, tol / 2, rank)
    bars: Any = run.observed_error
    if (error := error + bars["means"][-1].max()) > tol:
        is_capped = rank in (data_of(state).max_rank, run.stats["max_rank"])
        causes = [f"rank = {rank} is too low"] if is_capped else remarks
        summary = f"thermal_state has an error of about {error:.1e}, for tol = {tol:g}"
        warn(": ".join([summary, *causes]))
    state = data_of(state).as_hermitian().tensor()
    return ThermalState(state=state, log_z=2 * run.log_norm - beta * means.middle)


class _Means:
    """The numbers to which `tol` refers. `centred` is h without its mean eigenvalue `middle`."""

    def __init__(self, h: TreeOperator, tol: float) -> None:
        self.middle, width = moments.whole_spectrum(h)
        self.centred, self._count = h - self.middle * identity_like(h), len(data_of(h).tree.sites)
        noise = math.exp(norms.log_noise(data_of(h)))
        self.coupling = width / math.sqrt(self._count)
        self._unit = max(self.coupling * self._count, noise / tol) or 1.0

    def between(self, x: TreeData, y: TreeData) -> np.ndarray:
        """Return the energy and the density matrices of the sites, for ``y @ x.H``."""
        x = moments.dual(x, y)
        matrices = transition_matrices(x, y, {}).values()
        return np.hstack([moments.mean(x, self.centred, y) / self._unit, *map(np.ravel, matrices)])

    def of_root(self, t: float, x: TreeOperator, log_factor: float) -> np.ndarray:
        """Return the same for ``x @ x.H``, and the logarithm of its trace per site."""
        log_z = 2 * (log_factor + x.log_norm())
        return np.append(self.between(data_of(x), data_of(x)), log_z / self._count)


def _squared(x: TreeOperator, means: _Means, tol: float, rank: int | None) -> tuple[Any, float]:
    """Return ``x @ x.H`` with trace 1, and by how much its compression has changed the `means`."""
    exact, x = means.between(data_of(x), data_of(x)), x.round(tol=tol)
    root, adjoint = data_of(x), data_of(x.H)
    one, limit = moments.identity_for(x, root), root.max_rank
    while True:
        rho = root.from_canonical(applied(adjoint, x, limit, _CUTOFF * tol))
        error = float(abs(means.between(one, data_of(rho)) - exact).max())
        if error <= tol or limit == rank or data_of(rho).max_rank < limit:
            return rho / rho.trace(), error
        limit = min(math.ceil(_GROWTH * limit), rank or UNLIMITED)
