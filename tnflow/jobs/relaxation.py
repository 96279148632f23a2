"""Sweeps that relax a state to the steady one.

Each node takes an implicit Euler step of the projected equation, and no substep goes backward. That
is no integrator, but its fixed points are the Galerkin solutions of ``A y = 0``. Solving those
outright would jump about, since an undamped part of the system makes a local problem singular.
"""

import math

import numpy as np

from tnflow.equations.summing_flow import SummingFlow
from tnflow.integrators.position import distance
from tnflow.network.rewrites import Evolve
from tnflow.sweep import interpreter, schedules
from tnflow.sweep.expansion import Expansion
from tnflow.tensors.canonical.gauge import Canonical, share_of_bond

# The directions that a bond may gain in a sweep.
_ENRICHMENT = 3
# The truncations may undo this part of what a sweep has changed. Their relative error begins at the
# second number, and falls at least by the third in each sweep, so that they cannot keep up a cycle.
_UNDONE, _COARSEST, _SLOWEST = 0.6, 0.1, 0.9
# What the local solvers count as accurate to, for the conservation of the sum.
_LOCAL_TOL = 1e-12


class Relaxation:
    """A `state` on its way.

    Attributes
    ----------
    marginals : list
        For the start and each sweep, the distributions on all sites and edges.
    """

    def __init__(self, flow: SummingFlow, state: Canonical) -> None:
        assert flow.sum
        self._flow, self._sum = flow, flow.sum
        self.state, self.marginals = state, [flow.sum.marginals(state)]
        tree, self._allowed = flow.tree, _COARSEST
        there = [Evolve(name, +1) for name in tree.names]
        self._schedule = schedules.expansion(tree), [*there, *there[-2::-1]]

    def sweep(self, step: float, rank: int, finest: float) -> None:
        """Take a `step` on each node, forth and back. Truncations need not be below `finest`."""
        flow, before, (expansion, steps) = self._flow, self.state, self._schedule
        frame = self._sum.frame(before, _LOCAL_TOL)
        increment, tol = flow.increment(before, 0.0, step), share_of_bond(flow.tree, finest)
        interpreter.run(expansion, frame, Expansion(frame, increment, tol, most=_ENRICHMENT))
        interpreter.run(steps, frame, interpreter.Update(lambda at, *_: flow.relax(at, step)))
        state = self._sum.restored(frame.snapshot(), before)
        change = _UNDONE * distance(flow.like, state, before)
        self._allowed = min(max(change, self._allowed / 3), _SLOWEST * self._allowed)
        allowed = max(self._allowed, finest)
        state, _ = self._sum.cut(state, rank, share_of_bond(flow.tree, allowed))
        self.state = self._sum.restored(state, before)
        self.marginals.append(self._sum.marginals(self.state))

    def distance(self, other: "Relaxation") -> float:
        """Return the relative distance of two states in norm, if they have the same sum."""
        return distance(self._flow.like, self.state, self._sum.restored(other.state, self.state))

    def change(self, sweeps: int) -> float:
        """Return how far the marginals have moved in the last so many `sweeps`."""
        if len(self.marginals) <= sweeps:
            return math.inf
        return apart(self.marginals[-1], self.marginals[-1 - sweeps])

    def yet_to_move(self) -> float:
        """Return twice the sum of the changes to come, from the last fifth of the sweeps."""
        window = 1 + len(self.marginals) // 10
        latest, both = self.change(window), self.change(2 * window)
        before = both - latest
        if both == math.inf or not before > _SLOWEST * latest:  # they scatter, and do not add up
            return max(latest, both)
        ratio = min(latest / before, _SLOWEST)
        return latest * max(2 * ratio / (1 - ratio), 1)


def apart(first: list[np.ndarray], second: list[np.ndarray]) -> float:
    """Return a bound on the difference in any observable of norm 1 on a site or an edge."""
    return max(float(np.abs(a - b).sum()) for a, b in zip(first, second))
