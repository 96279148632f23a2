"""The lowest eigenvalue above some known levels, as a problem for the alternating iteration."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.expressions.lazy import lazy
from tnflow.local.iterative import lowest_eigenvector
from tnflow.solvers.alternating import Iterate, Sweep, rounding_error
from tnflow.solvers.measures import log_residual
from tnflow.solvers.pairs import Pairs, suits_pairs
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.placement import place
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.expectation import matrix_element
from tnflow.tensors.operator import identity_like
from tnflow.tensors.state import TreeState, random_state
from tnflow.tensors.symmetry import conversion

# The least residual that is demanded for an energy of zero, relative to the size of the operator.
_ATTAINABLE = 1e-13
# With charges a lower rank leaves a random start too few sectors, and levels of uncoupled parts of
# a tree are skipped.
_RANDOM_RANK, _RANDOM_RANK_IN_BLOCKS = 2, 8
# A constant term below this fraction of the operator's size is not worth taking out of it.
_SMALL_CONSTANT = 0.25


class Hamiltonian:
    """A Hermitian operator on the states in the sector of `like`, with its scales.

    The middle of the spectrum is taken from a random state. It so includes any constant term, also
    one that is constant only within the sector.
    """

    def __init__(self, h: TreeData, like: TreeData) -> None:
        self.data, self.like, self.size = h, like, norms.size(h) or 1.0
        self._projected = ProjectedOperator(h, like.legs)
        is_simple = suits_pairs(self._projected.compiler.channels)
        self.pairs = Pairs(like, self.local) if is_simple else None
        self._middle, self._scatter = self.measure(self.random(None, 0))
        self._radius = self.size
        if abs(self._middle) > _SMALL_CONSTANT * self.size:
            constant = self._middle * identity_like(h.tensor())
            self._radius = math.exp(norms.log_distance(h, data_of(constant)))

    def random(self, rank: int | None, seed: int) -> Canonical:
        """Return a random state of norm 1 and of low rank, which is at most `rank`."""
        tree, charges, charge = self.like.tree, self.like.charges, conversion.charge_of(self.like)
        low = _RANDOM_RANK if charges is None else _RANDOM_RANK_IN_BLOCKS
        y = random_state(TreeState, tree, min(rank or low, low), seed, float, charges, charge)
        return Canonical(data_of(y).cores, 0)

    def rounded(self, state: Canonical, rank: int | None, tol: float) -> Canonical:
        """Return the cores of `state` cut to `rank`, or else to the relative error `tol`."""
        return data_of(self.like.with_cores(state.cores)).rounded(rank, tol)

    def local(self, frame: Frame, is_complex: bool = False) -> LocalSum:
        """Return the effective Hamiltonian: the operator projected onto the centre of `frame`."""
        return LocalSum([(1.0, self._projected.local(frame))], frame, is_complex)

    def energy_at(self, frame: Frame) -> float:
        """Return the energy of `frame`. After a sweep its environments are still there."""
        matrix = self.local(frame)
        vector = matrix.pack(frame.centre)
        matrix.apply(vector, image := np.empty_like(vector))
        return float(np.vdot(vector, image).real) / norm(vector) ** 2

    def measure(self, state: Canonical) -> tuple[float, float]:
        """Return the energy and the norm of the residual of a state of norm 1."""
        energy = self.energy_at(frame := self.like.frame(state))
        if self.pairs:
            return energy, self.pairs.residual(frame, energy)
        y = self.like.with_cores(state.cores)
        return energy, math.exp(log_residual(self.data, data_of(y), data_of(energy * y)))

    def radius(self, *energies: float) -> float:
        """Return about half the width of the spectrum, which is known to reach `energies`."""
        # Beside a larger constant than this, half of the digits of the rest are lost anyway.
        least = math.sqrt(ROUNDING) * self.size
        return max(least, self._radius, *(abs(energy - self._middle) for energy in energies))

    def goal(self, energy: float, tol: float) -> float:
        """Return the residual that `tol` demands at `energy`, which no constant can loosen."""
        scale = min(abs(energy), max(abs(energy - self._middle), self._scatter))
        at_zero = min(tol, max(tol**2, _ATTAINABLE)) * min(self._radius, self.size)
        rounding = min(tol, rounding_error(self.like.tree, ROUNDING)) * self.size
        return max(tol * scale, at_zero, rounding)


class Eigenproblem:
    """The lowest level of ``h + lift * sum(|x><x| for x in known)``.

    The projectors are never formed. A node sees each of the `known` states as one vector, which
    comes from environments of its own. The residual is to reach `share` of what `tol` demands, at
    this level or at any known one.
    """

    has_cheap_nodes = True

    def __init__(
        self,
        h: Hamiltonian,
        tol: float,
        share: float = 1.0,
        known: Sequence[Iterate] = (),
        lift: float = 0.0,
    ) -> None:
        self.like, self.h, self._tol, self._share, self._lift = h.like, h, tol, share, lift
        self._enough = max((level.goal for level in known), default=0.0)
        self._ceiling = math.inf
        # The projectors on known levels couple all sites.
        self.own_sweep: Sweep | None = h.pairs.sweep if h.pairs and not known else None
        self._known: list[Any] = [h.like.with_cores(level.state.cores) for level in known]
        self._placed = [place(x, self.like, "a lower level") for x in self._known]

    def overlaps(self, state: Canonical) -> np.ndarray:
        """Return the inner products of the known levels with `state`."""
        y = self.like.with_cores(state.cores)
        return np.array([x.inner(y) for x in self._known])

    def energy(self, state: Canonical) -> float:
        """Return the energy that `assess` would, without the cost of the residual."""
        state = state.divided(state)
        y = data_of(self.like.with_cores(state.cores))
        return matrix_element(y, self.h.data, y).real + self._lift * norm(self.overlaps(state)) ** 2

    def tightened(self, found: Iterate) -> tuple["Eigenproblem", float]:
        """Return the problem with a goal that suits the state `found`, and that goal.

        A huge term that only pins some sites acts as a constant, but a random state does not show
        that. So the residual should also fall to ``sqrt(tol)`` of that of the nearest product.
        """
        product = self.h.rounded(found.state, 1, 0.0)
        crude, stricter = self.h.measure(product.divided(product))[1], copy.copy(self)
        stricter._ceiling = max(math.sqrt(self._tol) * crude, self.h.goal(0.0, self._tol))
        return stricter, min(found.goal, stricter._ceiling)

    def energy_at(self, frame: Frame) -> float:
        """Return the energy of `frame`, whose norm is 1, with the lift."""
        state = frame.snapshot()
        lift = self._lift * norm(self.overlaps(state)) ** 2 if self._known else 0.0
        return self.h.energy_at(frame) + lift

    def assess(self, state: Canonical, estimate: float | None = None) -> Iterate:
        """Measure `state` at the norm 1. An `estimate` spares the cost of the residual."""
        state = state.divided(state)
        if estimate is None:
            energy, residual = self.h.measure(state)
        else:
            energy, residual = self.energy_at(self.like.frame(state)), estimate
        goal = min(self._ceiling, max(self._share * self.h.goal(energy, self._tol), self._enough))
        sensitivity, noise = self.h.radius(energy), ROUNDING * max(self.h.size, abs(energy))
        if self._known and estimate is None:
            # The part of the residual along the known levels is their own error, which no sweep can
            # mend. At the solution the projectors cancel it.
            overlaps, y = self.overlaps(state), data_of(self.like.with_cores(state.cores))
            elements = [matrix_element(data_of(x), self.h.data, y) for x in self._known]
            along = elements - energy * overlaps
            beside = math.sqrt(max(0.0, residual**2 - norm(along) ** 2))
            residual = math.hypot(beside, norm(along + self._lift * overlaps))
            energy += self._lift * norm(overlaps) ** 2
        return Iterate(state, residual, goal, sensitivity, noise, energy)

    def improve(self, frame: Frame, accuracy: float) -> None:
        """Lower the energy on the centre of `frame`, to the residual `accuracy`."""
        known = [level.project(frame.region, frame.isometry) for level in self._placed]
        matrix = self.h.local(frame, any(x.dtype.kind == "c" for x in known))
        kets = np.array([matrix.pack(x) for x in known])
        bras = self._lift * kets.conj()

        def lifted(x: np.ndarray, out: np.ndarray) -> None:
            matrix.apply(x, out)
            out += (bras @ x) @ kets

        product = lifted if known else matrix.apply
        found = lowest_eigenvector(product, matrix.pack(frame.centre), accuracy)
        frame.centre = matrix.unpack(found.vector)

    def defect(self, state: Canonical) -> RightHandSide:
        """Return the lifted operator times `state`."""
        image = lazy(self.h.data.tensor()) @ self.like.with_cores(state.cores)
        for x, weight in zip(self._known, self.overlaps(state).tolist()):
            image = image + self._lift * weight * lazy(x)
        return place(image, self.like, "h")
