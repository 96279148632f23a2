"""The ground state of an infinite chain, by VUMPS (Zauner-Stauber et al., arXiv:1701.07035).

The iteration finds the nearest minimum, on the cell that it is given. So several starts are
compared, and a cat state is split into its branches.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Core, inner
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.errors import ConvergenceError, warn
from tnflow.graphs.sums import products_of, shape_of, size_of
from tnflow.infinite import charges, transfer
from tnflow.infinite.branches import LONGEST_PERIOD, branches
from tnflow.infinite.data import CellData
from tnflow.infinite.environments import Blocks, CellOperator, local_sum
from tnflow.infinite.expansion import widened
from tnflow.infinite.mixed import Mixed
from tnflow.infinite.operator import InfiniteMPO, rings
from tnflow.infinite.state import InfiniteMPS
from tnflow.local.iterative import lowest_eigenvector
from tnflow.solvers.cell_starts import starts
from tnflow.sweep.expansion import widest
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms
from tnflow.tensors.symmetry.surplus import require_meant

# `tol` asks of each site what it would on a finite chain of this length.
_AS_ON_SITES = 100
# The ranks at which starts are compared.
_TRIAL_RANKS = 8, 16, 32
# A rival must be lower by the first part of its error, and is dropped once it is higher by the
# second. Two states are twins if their largest Schmidt values agree to the third figure.
_MARGIN, _HOPE, _TWINS = 0.1, 2.0, 1e-2
# The gradient is reduced to these parts of what lay outside the last bonds, and the final ones.
_ON_THE_WAY, _AT_THE_END = 0.1, 0.05
# The part of the gradient that an eigenvector or an environment may leave.
_REDUCTION = 0.03
# All sites move at once. If they went the whole way, soft modes would overshoot. While the way
# keeps its direction to this cosine, they keep that part of their last move. Once
# progress has paused, they take half steps without that.
_DAMPING, _STRAIGHT, _MOMENTUM = 0.75, 0.95, 0.5
# Near a critical point the iteration turns unstable. Below this relative gradient that is no fault.
_SETTLED = 2e-3
# The iterations without a lower gradient or energy, and in all, after which one rank is left.
_PATIENCE, _MOST_ITERATIONS = 12, 200
# Without a rank, bonds of the first size stop growing if `tol` would take more than the second.
_AMPLE_RANK, _HOPELESS_RANK = 100, 512
# A cat is split so often at most.
_MOST_RESTARTS = 4


class Found(NamedTuple):
    """A state with its energy, and the residuals inside and outside its tangent space, per site."""

    state: CellData
    energy: float
    gradient: float
    outside: float


def lowest_state(
    h: InfiniteMPO, y0: InfiniteMPS | None, rank: int | None, tol: float
) -> tuple[float, InfiniteMPS, bool]:
    """Return the energy per site, the state, and whether it has converged."""
    if not isinstance(y0, InfiniteMPS | None):
        raise TypeError(f"h is infinite, so y0 must be an InfiniteMPS, not {type(y0).__name__}")
    cell = shape_of(y0).common(shape_of(h), "y0 and h") if y0 else shape_of(h)
    if given := data_of(y0).over(cell) if y0 else None:
        given = given.over(cell := given.tree.repeated(len(given.gauged.cores)))
        require_meant(given.charges)
        charges.require_conserving(h, given, "h")
    if not norms.is_hermitian(data_of(rings([h], cell)[0])):
        raise ValueError(
            "h is not Hermitian, so it has no variational ground state; add the missing conjugate "
            "terms"
        )
    search = _Search(h, tol)
    start = search.best(starts(h, cell, given), rank)
    found = search.pure(start, rank)
    residual, goal = math.hypot(found.gradient, found.outside), search.goal(found.energy)
    if residual > goal:
        cause = (
            f"rank = {rank} is too low"
            if found.state.max_rank == rank
            else f"with so small a gap that is out of reach, so the bonds were left at "
            f"{found.state.max_rank}"
        )
        warn(
            f"ground_state reached a residual of {residual:.1e} per site at the energy "
            f"{found.energy:.12g}, but tol = {tol:g} demands {goal:.1e}: {cause}. The likely error "
            f"of the energy is about {search.error(found):.0e}"
        )
    return found.energy, found.state.tensor(), residual <= goal


class _Search:
    """The iterations for one operator. Residuals are judged by the distance from its mean."""

    def __init__(self, h: InfiniteMPO, tol: float) -> None:
        self._h, self._tol, cell = h, tol, shape_of(h)
        means = (
            c * math.prod(np.trace(m) / len(m) for m in q.values()) for c, q in products_of(h, cell)
        )
        self._middle = float(np.real(sum(means))) / len(cell)
        self.noise = 1e3 * ROUNDING * size_of(h) / len(cell)

    def goal(self, energy: float) -> float:
        """Return the residual that `tol` asks for."""
        return max(math.sqrt(_AS_ON_SITES) * self._tol * self._scale(energy), self.noise)

    def error(self, found: Found) -> float:
        """Return the likely error of the energy, by perturbation theory."""
        return (found.gradient**2 + found.outside**2) / self._scale(found.energy)

    def has_stalled(self, found: Found) -> bool:
        """Tell whether more than the rank and a small gap keep the residual up."""
        least = max(self.goal(found.energy), _SETTLED * self._scale(found.energy))
        return found.gradient > max(found.outside, least)

    def best(self, starts: list[CellData], rank: int | None) -> CellData:
        """Return the start of the lowest phase, relaxed unless it is wide. The first wins a tie."""
        for low in sorted({min(low, rank or low) for low in _TRIAL_RANKS}):
            trials = [self.grown(start, low, _ON_THE_WAY) for start in starts]
            best = functools.reduce(self._lower, trials)
            starts = [
                start if start.max_rank > low else trial.state
                for start, trial in sorted(zip(starts, trials), key=lambda x: x[1] is not best)
                if trial is best or self._may_overtake(trial, best)
            ]
            if len(starts) == 1:
                break
        return starts[0]

    def pure(self, start: CellData, rank: int | None) -> Found:
        """Return the result of `grown`, once that is no cat state."""
        for _ in range(_MOST_RESTARTS):
            found = self.grown(start, rank, _AT_THE_END)
            if parts := branches(found.state):
                start = parts[0]
            elif self.has_stalled(found):
                break
            else:
                return found
        raise ConvergenceError(
            f"ground_state finds no cell that fits the order; the energy is at most "
            f"{found.energy:.12g}. The order may have a period above {LONGEST_PERIOD} or none, or "
            "two phases may separate. Start from a product state in its cell, or use a finite chain"
        )

    def grown(self, x: CellData, rank: int | None, share: float) -> Found:
        """Relax on ever wider bonds, and at last to a `share` of what lies outside them."""
        if x.max_rank > (rank or math.inf):
            x = x.with_gauged(transfer.canonical(x.points, rank)[0])
        operator = CellOperator(self._h, x, collections.Counter())
        # The mean rank and the residual outside before the last widening.
        before = 0.0, math.inf
        # The gradient on the present bonds, and what the last widening has left of it, if too much.
        gradient, left = math.inf, 0.0
        is_stuck = is_unstable = False

        def energy_of(y: Mixed) -> float:
            gauged, _ = transfer.in_schmidt_bases(y.rights, y.bonds, None, ROUNDING)
            return x.from_canonical(gauged).expect(self._h).real

        while True:
            y, energy = Mixed.of(x.exact), float(np.real(x.tensor().expect(self._h)))
            wide, outside = widened(y, [(1.0, operator)], rank and widest(rank))
            goal, scale, sizes = self.goal(energy), self._scale(energy), [*map(len, y.bonds)]
            # Directions that the state does not need have a weight of about the gradient.
            aim = max(_REDUCTION**2 * goal, share * outside, self.noise)
            now = sum(sizes) / len(sizes), outside
            if not rank and max(sizes) >= _AMPLE_RANK and _is_hopeless(before, now, goal):
                rank = max(sizes)
            # Wider bonds do not help an iteration that has turned unstable near its minimum.
            is_unstable |= outside < left < _SETTLED * scale
            can_grow = min(sizes) != rank and now[0] > before[0] and not is_unstable
            if can_grow and outside > goal / 2:
                aim = max(goal / 2, _ON_THE_WAY * outside)
                y, reached = _relaxed(operator, wide, aim, scale, energy_of)
                before, left = now, reached if reached > aim else 0.0
                gradient, is_stuck = math.inf, False
            elif gradient > 2 * aim and not is_stuck:
                y, gradient = _relaxed(operator, y, aim, scale, energy_of)
                is_stuck = gradient > aim
            else:
                return Found(x, energy, gradient, outside)
            cutoff = _REDUCTION * goal / scale
            x = x.with_gauged(transfer.in_schmidt_bases(y.rights, y.bonds, rank, cutoff)[0])

    def _lower(self, best: Found, rival: Found) -> Found:
        margin = _MARGIN * min(self.error(best), self.error(rival)) + self.noise
        return rival if rival.energy < best.energy - margin else best

    def _may_overtake(self, rival: Found, best: Found) -> bool:
        """Tell whether a higher rank may put `rival` first; not if it is a twin or has stalled."""
        ours, theirs = (
            [weights.max() for weights in x.state.exact.weights.values()] for x in (rival, best)
        )
        if abs(min(ours) - min(theirs)) < _TWINS or self.has_stalled(rival):
            return False
        return rival.energy - _HOPE * self.error(rival) < best.energy - self.noise

    def _scale(self, energy: float) -> float:
        return max(abs(energy - self._middle), 1e3 * self.noise) or 1.0


def _is_hopeless(before: tuple[float, float], now: tuple[float, float], goal: float) -> bool:
    """Tell from two pairs of a rank and a residual whether `goal` lies beyond any feasible rank."""
    if not 0 < before[0] < now[0] or now[1] <= goal:
        return False
    power = math.log(before[1] / now[1]) / math.log(now[0] / before[0])
    return now[1] * (now[0] / _HOPELESS_RANK) ** max(power, 0) > goal


def _relaxed(
    operator: CellOperator, y: Mixed, aim: float, scale: float, energy: Callable[[Mixed], float]
) -> tuple[Mixed, float]:
    """Iterate on fixed bonds until the gradient is at most `aim`; also return that gradient."""
    blocks, gradient, count = None, aim / _ON_THE_WAY, len(y.centres)
    best, best_at, last, moves, damping = (y, math.inf), 0, None, [], _DAMPING
    for iteration in range(_MOST_ITERATIONS):
        blocks = operator.blocks(y, _REDUCTION**2 * min(gradient / scale, 1), blocks)
        arrays = [*y.centres, *y.bonds]
        changes, residuals = zip(
            *(_descent(blocks, k % count, x, _REDUCTION * aim) for k, x in enumerate(arrays))
        )
        gradient = max(*residuals, scale * y.mismatch())
        # On the way down from a saddle, the gradient rises.
        is_late = iteration > best_at + _PATIENCE
        if gradient < best[1] or is_late and energy(y) < energy(best[0]) - _MARGIN * aim**2 / scale:
            best, best_at = (y, gradient), iteration
        if gradient <= aim or iteration > best_at + _PATIENCE:
            break
        if iteration == best_at + _PATIENCE // 3:
            damping = _DAMPING / 2
        if last and damping == _DAMPING and _cosine(last, changes) > _STRAIGHT:
            moves = [damping * change + _MOMENTUM * move for change, move in zip(changes, moves)]
        else:
            moves = [damping * change for change in changes]
        arrays, last = [x + move for x, move in zip(arrays, moves)], changes
        arrays = [x / norm(x) for x in arrays]
        y = y.moved(arrays[:count], arrays[count:])
    return best


def _cosine(first: Sequence[Core], second: Sequence[Core]) -> float:
    lengths = (math.hypot(*map(norm, arrays)) for arrays in (first, second))
    return sum(map(inner, first, second)).real / (math.prod(lengths) or 1)


def _descent(blocks: Blocks, site: int, x: Core, accuracy: float) -> tuple[Core, float]:
    """Return the way from a centre or a bond matrix to the lowest one, and its residual."""
    matrix = local_sum([(1.0, blocks)], site, x)
    guess = matrix.pack(x)
    found = lowest_eigenvector(matrix.apply, guess, accuracy, _REDUCTION)
    sign = math.copysign(1, np.vdot(guess, found.vector).real)
    return matrix.unpack(sign * found.vector - guess), found.first_residual
