"""The steps of `Splitting` on an infinite chain (arXiv:1810.07006).

A sweep has neither a beginning nor an end, so it goes on from cell to cell until it repeats itself.
It forgets its start within about the light cone of a step. Moving all sites at once would be
cheaper, but that is of order 1 and suffers from small singular values, as the sweep does not.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

from tnflow.arrays.cores import gram, inner, multiply, to_dense
from tnflow.arrays.factor import singular_values
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.arrays.subspaces import on_unfoldings
from tnflow.equations.cell_flow import CellFlow
from tnflow.equations.flows import Span
from tnflow.errors import ConvergenceError
from tnflow.graphs.gauge import Gauged
from tnflow.infinite import transfer
from tnflow.infinite.environments import CellOperator
from tnflow.infinite.expansion import needed
from tnflow.infinite.mixed import Mixed, nearest
from tnflow.integrators.fixed_steps import ORIGIN
from tnflow.integrators.graph_steps import WeightedSteps
from tnflow.integrators.position import Limits, Position
from tnflow.integrators.step import growing_parts
from tnflow.network.rewrites import (
    Absorb,
    Bond,
    Evolve,
    Expand,
    Rewrite,
    Split,
    Subdivide,
    Truncate,
    compose,
)
from tnflow.sweep import schedules
from tnflow.sweep.expansion import widest
from tnflow.tensors.tree import Tree

# A sweep that has not repeated itself after so many sites is taken never to.
_MOST_SITES = 2000
# So is one whose change from cell to cell falls by less than the first factor, and is still far
# above the second figure after so many cells.
_PROGRESS, _UNSETTLED, _PATIENCE = 0.9, 1e-4, 20


def uniform_schedule(sites: int, order: int, grows: bool) -> list[Rewrite]:
    """Return the rewrites of a step on one cell, up to the first site of the next."""
    wider, cuts = ([kind(k, k + 1) for k in range(sites)] for kind in (Expand, Truncate))
    sweeps = [*itertools.chain(*_sweeps(sites, order))]
    return [*wider, Subdivide(), *sweeps, *cuts] if grows else sweeps


@functools.cache
def _sweeps(sites: int, order: int) -> list[list[Rewrite]]:
    """Return those forth and back in turn, each on its part of the step."""
    names, sweeps, clock = range(sites + 1), [], 0.0
    stages = {1: [2.0], 2: [1.0], 4: schedules.STAGES}[order]
    for stage, way in itertools.product(stages, (1, -1)[:order]):
        sweep = schedules.splitting(Tree(names[::way], range(-1, sites), dict.fromkeys(names, 1)))
        sweeps.append(compose(sweep, [clock, stage / 2])[len(sweep) :])
        clock += stage / 2
    return sweeps


class CellSteps(WeightedSteps):
    """Equal steps of a `uniform_schedule`, of this `order`."""

    _flow: CellFlow

    def __init__(
        self, schedule: list[Any], limits: Limits, flow: CellFlow, span: Span, dt: float, order: int
    ) -> None:
        like = flow.like
        self._order, self._grows = order, Subdivide() in schedule
        self._cutoff = max(limits.cutoff, limits.local_tol)
        if schedule != uniform_schedule(len(like.tree), order, self._grows):
            raise ValueError("a schedule of your own needs a finite chain")
        if not (self._grows or like.max_rank > 1 or flow.is_idle):
            raise ValueError(
                "Splitting would leave the bonds at rank 1. Leave out the method, or give it a "
                "rank; rank=1 asks for a mean field"
            )
        super().__init__(
            "Splitting", schedule, limits, flow, like.with_gauged(like.exact), span, dt
        )

    def over(self, position: Position, span: Span) -> Position:
        """Run the schedule once over `span`; in growing parts if the bonds are far too thin."""
        state: Any = position.state
        operators, weight = self._flow.operators(state), 0.0
        y, found = self._widened(state, operators, span)
        if state.max_rank == 1 and span[0] == position.control[ORIGIN]:
            found = max(found, 1.0)  # an eigenstate of the coupling shows nothing until it moves
        found *= self._grows and state.max_rank < (self._limits.rank or math.inf)
        for part in growing_parts(span, math.sqrt(self._cutoff) / (found or ROUNDING)):
            y = y if part[0] == span[0] else self._widened(state, operators, part)[0]
            sweep = _Sweep(self._flow, y, operators, part, self._limits)
            for rewrites in _sweeps(len(state.cores), self._order):  # a kick may double the cores
                sweep.run(rewrites)
            cuts = (
                (self._within(self._limits.rank), self._cutoff) if self._grows else (None, ROUNDING)
            )
            state, error = transfer.canonical(sweep.points(), *cuts)
            weight += error**2
        after = dataclasses.replace(position, t=span[1], state=state)
        return after.counted(discarded_weight=weight)

    def _widened(
        self, state: Gauged, operators: Sequence[CellOperator], span: Span
    ) -> tuple[Mixed, float]:
        """Return the state after `Expand`, and the norm that the step has outside its old bases."""
        y, rank = Mixed.of(state), self._limits.rank
        if not self._grows or rank == 1:
            return y, 0.0
        # A direction cannot turn into another sector, so with charges the exchange never ends.
        limit = self._within(widest(rank) if rank and self._flow.like.charges else rank)
        terms = [((span[1] - span[0]) * w, a) for w, a in self._flow.weighted(operators, span)]
        return needed(y, terms, limit, self._cutoff)


class _Sweep:
    """The centre of a step over `span`, with the isometries and the blocks on its two sides.

    Under +1 is what a sweep to the right leaves behind, and under -1 what one to the left does.
    """

    def __init__(
        self,
        flow: CellFlow,
        y: Mixed,
        operators: Sequence[CellOperator],
        span: Span,
        limits: Limits,
    ) -> None:
        self._flow, self._span, self._tol = flow, span, limits.local_tol
        self._goal = max(limits.cutoff, limits.local_tol)
        self._centre, self._bonds, self._way = y.centres[0], [*y.bonds], 0
        self._isometries = {1: [*y.lefts], -1: [*y.rights]}
        self._blocks = [operator.blocks(y, self._tol) for operator in operators]

    def run(self, rewrites: Sequence[Any]) -> None:
        """Apply the first rewrite, and then the others until they leave the centre as it was."""
        if way := self._way:  # the blocks that the last sweep has left still know its start
            for blocks in self._blocks:
                blocks.sides[way] = blocks.operator.side(self._isometries[way], way, self._tol)
        self._way = rewrites[1].towards - rewrites[1].node
        self._apply(rewrites[0])
        last = math.inf
        for cells in range(1, 3 + _MOST_SITES // len(self._bonds)):
            before = self._centre
            for rewrite in rewrites[1:]:
                self._apply(rewrite)
            phase = (overlap := inner(before, self._centre)) / (abs(overlap) or 1)
            change, goal = norm(self._centre - phase * before), self._goal
            if change > _PROGRESS * last:  # the lightest directions may never settle
                goal = max(goal, min(singular_values(to_dense(self._bonds[0])).min(), _UNSETTLED))
                if change > _UNSETTLED * cells and cells > _PATIENCE:
                    break
            if (last := change) < cells * goal:
                return
        raise ConvergenceError(
            f"the sweep from t = {self._span[0]:g} does not repeat itself. Use a smaller step size "
            "dt, a larger cutoff, or a longer cell"
        )

    def points(self) -> transfer.FixedPoints:
        """Return those of the state that the last sweep has left."""
        cores, bonds = self._isometries[self._way], self._bonds
        if self._way > 0:
            cores, bonds = transfer.mirrored(cores), transfer.turned([bond.T for bond in bonds])
        points = transfer.fixed_points(transfer.in_schmidt_bases(cores, bonds, None, 0.0)[0])
        return points.mirrored() if self._way > 0 else points

    def _apply(self, rewrite: Rewrite) -> None:
        way, period, (begin, end) = self._way, len(self._bonds), self._span
        ahead = 2 if way > 0 else 1  # the axis
        match rewrite:
            case Evolve(target, step, start):
                site: Any = max(target.first, target.second) if type(target) is Bond else target  # type: ignore[call-overload]
                span = begin + start * (end - begin), begin + (start + step) * (end - begin)
                self._centre = self._flow.evolved(self._blocks, site, self._centre, span, self._tol)
            case Split(int(node), int(towards)):
                isometries = self._isometries[way]
                new = on_unfoldings(nearest, ahead, self._centre, isometries[node % period])
                isometries[node % period], bond = new, gram(new, self._centre, ahead)
                self._centre = self._bonds[max(node, towards) % period] = (
                    bond if way > 0 else bond.T
                )
                for blocks in self._blocks:
                    blocks.extend(node, new, way)
            case Absorb(_, int(node)):
                bond = self._centre if way > 0 else self._centre.T
                self._centre = multiply(bond, self._isometries[-way][node % period], 3 - ahead)
