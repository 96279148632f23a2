"""Try the levels of a few modes, by solving the system with those alone.

The couplings do not tell how many quanta a resonance hands to a mode. And a run cannot add levels,
since its start and its observables are built on the model's tree.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

from tnflow.baths.couplings import Coupling
from tnflow.baths.levels import DOUBT, ModeSite
from tnflow.equations.linear_flow import Operators
from tnflow.tensors.base import data_of
from tnflow.tensors.state import TreeState

# The system is held as a dense matrix.
_MOST_STATES = 256
# A trial has at most so many states times radians, which take about a second. Below _OVERHEAD
# states, the time is that of the calls.
_MOST_WORK, _OVERHEAD = 1e7, 1000
# The times at which two trials are compared.
_TIMES = np.linspace(0, 1, 17)


@dataclasses.dataclass(frozen=True)
class Trial:
    """A small system: its matrix `h`, the columns of `starts`, and the `error` it may have."""

    h: np.ndarray
    starts: np.ndarray
    duration: float
    error: float

    @classmethod
    def of(cls, h: Operators, y0: TreeState, duration: float, error: float) -> "Trial | None":
        """Return the trial of a system, unless it is too large or is driven."""
        dims, order = data_of(h[0][0]).tree.dims, [*data_of(y0).tree.dims]
        if (size := math.prod(dims.values())) > _MOST_STATES or h[-1][1] is not None:
            return None
        start = y0.to_dense().transpose([order.index(site) for site in dims]).ravel()
        # The second start has a part of every state, for runs that begin in another than y0.
        starts = np.c_[start, np.exp(1j * np.arange(size) ** 2)]
        matrix = h[0][0].to_dense()
        matrix = matrix - np.trace(matrix) / size * np.eye(size)  # which only shortens the steps
        return cls(matrix, starts / np.linalg.norm(starts, axis=0), duration, error)

    def sufficient(
        self, coupling: Coupling, sites: Callable[[np.ndarray], list[ModeSite]], means: np.ndarray
    ) -> np.ndarray:
        """Raise `means` until the `sites` for twice as many quanta change the system no more."""
        q, found = coupling.operator.to_dense(), None
        while self._is_affordable(q, larger := sites(2 * means + 1)):
            densities, cost = found or self._solved(q, sites(means))
            found = self._solved(q, larger)
            change = np.linalg.norm(found[0] - densities, "nuc", (-2, -1)).max()
            # A run has only the cost to go by, and must not take alarm at it.
            if max(change, cost / DOUBT) < self.error:
                break
            means = 2 * means + 1
        return means

    def _is_affordable(self, q: np.ndarray, sites: list[ModeSite]) -> bool:
        size = len(q) * math.prod(len(site.quanta) for site in sites)
        if size > _MOST_WORK:
            return False
        rate = np.linalg.norm(self.h, 1) + sum(
            abs(site.energy().diagonal()).max() + 2 * np.linalg.norm(q, 1) * site.lowering().max()
            for site in sites
        )
        return (size + _OVERHEAD) * (len(_TIMES) + rate * self.duration) <= _MOST_WORK

    def _solved(self, q: np.ndarray, sites: list[ModeSite]) -> tuple[np.ndarray, float]:
        """Return the system's density matrices by time and start, and the most cost of the rims."""
        energy = lowering = scipy.sparse.csr_array((1, 1))
        for site in sites:
            energy = scipy.sparse.kronsum(site.energy(), energy)
            lowering = scipy.sparse.kronsum(site.lowering(), lowering)
        exchange = scipy.sparse.kron(q.conj().T, lowering)
        whole = (scipy.sparse.kronsum(energy, self.h) + exchange + exchange.conj().T).tocsr()
        start = np.kron(self.starts, np.eye(energy.shape[0], 1))

        def slope(t: float, y: np.ndarray) -> np.ndarray:
            return -1j * self.duration * (whole @ y.reshape(start.shape)).ravel()

        # The solver bounds the mean error of the entries in one step, of which it takes hundreds.
        tol = self.error / 1000 / math.sqrt(start.size)
        run = solve_ivp(slope, (0, 1), start.ravel(), "DOP853", _TIMES, rtol=1e-13, atol=tol)
        y = run.y.reshape(len(q), -1, self.starts.shape[1], len(_TIMES)).transpose(3, 2, 0, 1)
        y = y / np.linalg.norm(y, axis=(-2, -1), keepdims=True)
        joint = (abs(y) ** 2).sum(axis=2).reshape(-1, *(len(site.quanta) for site in sites))
        costs = [
            [*map(site.rim(self.duration).error, np.einsum(joint, range(joint.ndim), [0, axis]))]
            for axis, site in enumerate(sites, 1)
        ]
        return y @ y.conj().swapaxes(-1, -2), np.sum(costs, axis=0).max()
