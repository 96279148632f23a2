"""The ground state of an infinite chain, by VUMPS (Zauner-Stauber et al., arXiv:1701.07035).

The iteration finds the nearest minimum, on the cell that it is given. So its start comes from a
finite chain, where the order can have any period, and a cat state is split into its branches.
"""

import collections
import fractions
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Core, multiply
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.arrays.subspaces import on_unfoldings
from tnflow.errors import ConvergenceError
from tnflow.graphs.sums import products_of, shape_of, size_of
from tnflow.infinite import charges, transfer
from tnflow.infinite.cell import Cell
from tnflow.infinite.data import CellData
from tnflow.infinite.environments import Blocks, CellOperator, local_sum
from tnflow.infinite.expansion import widened
from tnflow.infinite.mixed import Mixed
from tnflow.infinite.operator import InfiniteMPO, finite_piece, reach_of, rings
from tnflow.infinite.state import InfiniteMPS
from tnflow.local.iterative import lowest_eigenvector
from tnflow.solvers.alternating import report
from tnflow.solvers.deflation import lowest_levels
from tnflow.solvers.eigenproblem import Hamiltonian
from tnflow.sweep.expansion import widest
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import MPO
from tnflow.tensors.state import MPS, random_state
from tnflow.tensors.symmetry.surplus import require_meant

# `tol` asks of each site what it would on a finite chain of this length.
_AS_ON_SITES = 100
# The sites, the rank and the tolerance of the finite chain, and the longest period that it shows.
_SITES, _FINITE_RANK, _FINITE_TOL, _LONGEST_PERIOD = 48, 4, 1e-2, 12
# The rank at which starts are compared, and the part of its error by which a rival must be lower.
_TRIAL_RANK, _MARGIN = 8, 0.1
# The gradient is reduced to these parts of what lay outside the last bonds, and the final ones.
_ON_THE_WAY, _AT_THE_END = 0.1, 0.05
# The part of the gradient that an eigenvector or an environment may leave.
_REDUCTION = 0.03
# All sites move at once. If they went the whole way, soft modes would overshoot.
_DAMPING = 0.75
# The iterations without a lower gradient, and in all, after which one rank is left as it is.
_PATIENCE, _MOST_ITERATIONS = 20, 500
# Without a rank, bonds of the first size stop growing if `tol` would take more than the second.
_AMPLE_RANK, _HOPELESS_RANK = 128, 512
# No pure phase has correlations beyond so many sites times the square of the rank.
_CAT = 100
# A cat is split, or the cell of a stalled search doubled, so often at most.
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
    best, low = None, min(rank or _TRIAL_RANK, _TRIAL_RANK)
    for start in [*filter(None, [given]), *_starts(h, cell, given)]:
        trial = search.grown(start, low, _ON_THE_WAY)
        margin = _MARGIN * min(map(search.error, (trial, best or trial))) + search.noise
        if not best or trial.energy < best.energy - margin:
            best, is_given = trial, start is given
    assert best
    found = search.pure(given if given and is_given and given.max_rank > low else best.state, rank)
    residual, goal = math.hypot(found.gradient, found.outside), search.goal(found.energy)
    if residual > goal:
        cause = (
            "the iteration has stalled; try a longer cell, or another start"
            if search.has_stalled(found)
            else f"rank = {rank} is too low"
            if rank
            else f"with so small a gap that would take a rank above {_HOPELESS_RANK}, so the bonds "
            f"were left at {found.state.max_rank}; give a rank to go further"
        )
        report(
            f"ground_state reached a residual of {residual:.1e} per site at the energy "
            f"{found.energy:.12g}, but tol = {tol:g} demands {goal:.1e}: {cause}. The likely error "
            f"of the energy is about {search.error(found):.0e}",
            not search.has_stalled(found),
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
        """Tell whether more than the rank keeps the residual up."""
        return found.gradient > max(found.outside, self.goal(found.energy))

    def pure(self, start: CellData, rank: int | None) -> Found:
        """Return the result of `grown`, once that is no cat state and fits its cell."""
        for _ in range(_MOST_RESTARTS):
            found = self.grown(start, rank, _AT_THE_END)
            if branch := _branch(found.state):
                start = branch
            elif self.has_stalled(found) and len(start.tree) < _LONGEST_PERIOD:
                start = found.state.over(start.tree.repeated(2 * len(start.tree)))
            else:
                return found
        raise ConvergenceError(
            "ground_state finds only superpositions of several orders. Start from a product state "
            "with one of them, in a cell of its period"
        )

    def grown(self, x: CellData, rank: int | None, share: float) -> Found:
        """Relax on ever wider bonds, and at last to a `share` of what lies outside them."""
        if x.max_rank > (rank or math.inf):
            x = x.with_gauged(transfer.canonical(x.points, rank)[0])
        operator = CellOperator(self._h, x, collections.Counter())
        gradient, before, is_stuck = math.inf, (0.0, math.inf), False
        while True:
            y, energy = Mixed.of(x.exact), float(np.real(x.tensor().expect(self._h)))
            wide, outside = widened(y, [(1.0, operator)], rank and widest(rank))
            goal, scale, sizes = self.goal(energy), self._scale(energy), [*map(len, y.bonds)]
            # Directions that the state does not need have a weight of about the gradient.
            aim = max(_REDUCTION**2 * goal, share * outside, self.noise)
            now = sum(sizes) / len(sizes), outside
            if not rank and max(sizes) >= _AMPLE_RANK and _is_hopeless(before, now, goal):
                rank = max(sizes)
            if outside > goal / 2 and min(sizes) != rank and now[0] > before[0]:
                y, _ = _relaxed(operator, wide, max(goal / 2, _ON_THE_WAY * outside), scale)
                gradient, before = math.inf, now
            elif gradient > 2 * aim and not is_stuck:
                y, gradient = _relaxed(operator, y, aim, scale)
                is_stuck = gradient > aim
            else:
                return Found(x, energy, gradient, outside)
            cutoff = _REDUCTION * goal / scale
            x = x.with_gauged(transfer.in_schmidt_bases(y.rights, y.bonds, rank, cutoff)[0])

    def _scale(self, energy: float) -> float:
        return max(abs(energy - self._middle), 1e3 * self.noise) or 1.0


def _is_hopeless(before: tuple[float, float], now: tuple[float, float], goal: float) -> bool:
    """Tell from two pairs of a rank and a residual whether `goal` lies beyond any feasible rank."""
    if not 0 < before[0] < now[0] or now[1] <= goal:
        return False
    power = math.log(before[1] / now[1]) / math.log(now[0] / before[0])
    return now[1] * (now[0] / _HOPELESS_RANK) ** max(power, 0) > goal


def _relaxed(operator: CellOperator, y: Mixed, aim: float, scale: float) -> tuple[Mixed, float]:
    """Iterate on fixed bonds until the gradient is at most `aim`; also return that gradient."""
    blocks, gradient, count = None, aim / _ON_THE_WAY, len(y.centres)
    best, best_at = (y, math.inf), 0
    for iteration in range(_MOST_ITERATIONS):
        blocks = operator.blocks(y, _REDUCTION**2 * min(gradient / scale, 1), blocks)
        arrays = [*y.centres, *y.bonds]
        changes, residuals = zip(
            *(_descent(blocks, k % count, x, _REDUCTION * aim) for k, x in enumerate(arrays))
        )
        gradient = max(*residuals, scale * y.mismatch())
        if gradient < best[1]:
            best, best_at = (y, gradient), iteration
        if gradient <= aim or iteration > best_at + _PATIENCE:
            break
        arrays = [x + _DAMPING * change for x, change in zip(arrays, changes)]
        arrays = [x / norm(x) for x in arrays]
        y = y.moved(arrays[:count], arrays[count:])
    return best


def _descent(blocks: Blocks, site: int, x: Core, accuracy: float) -> tuple[Core, float]:
    """Return the way from a centre or a bond matrix to the lowest one, and its residual."""
    matrix = local_sum([(1.0, blocks)], site, x)
    guess = matrix.pack(x)
    found = lowest_eigenvector(matrix.apply, guess, accuracy, _REDUCTION)
    sign = math.copysign(1, np.vdot(guess, found.vector).real)
    return matrix.unpack(sign * found.vector - guess), found.first_residual


def _starts(h: InfiniteMPO, cell: Cell, given: CellData | None) -> Iterator[CellData]:
    """Yield products from the bulk of a finite chain: in `cell`, and in the period that it has."""
    cells = max(8, math.ceil(max(_SITES, 4 * reach_of(h)) / len(cell)))
    vectors, random = _finite_order(finite_piece(h, cell, cells), given), np.random.default_rng(0)
    bulk = vectors[cells // 4 * len(cell) : -(cells // 4) * len(cell)]
    mismatches = {
        period: [1 - abs(np.vdot(a, b)) ** 2 for a, b in zip(bulk, bulk[period:])]
        for period in range(len(cell), max(_LONGEST_PERIOD, 2 * len(cell)) + 1, len(cell))
    }
    least = min(map(np.mean, mismatches.values()))
    shortest = next(
        p for p, each in mismatches.items() if np.mean(each) <= 2 * least + _FINITE_TOL**2
    )
    for period in sorted({len(cell), shortest}):
        each, longer = mismatches[period], cell.repeated(period)
        places = range(0, len(each) - period + 1, len(cell))
        for place in sorted(places, key=lambda place: sum(each[place : place + period])):
            chosen = bulk[place : place + period]
            if not (given and given.charges):  # a symmetric start might stay so
                chosen = [x + _FINITE_TOL * random.standard_normal(len(x)) for x in chosen]
            start = data_of(InfiniteMPS.product(chosen)).over(longer)
            if given and given.charges:
                start = charges.with_charges(start, (sector := given.over(longer)).charges)
                if charges.charge_of(start) != charges.charge_of(sector):
                    continue
            yield start
            break


def _finite_order(h: MPO, given: CellData | None) -> list[np.ndarray]:
    """Return the vectors of the product state that is nearest to a rough ground state."""
    operator = charges.like(h, given, "h") if given else data_of(h)
    total = operator.charges and np.zeros_like(operator.total)
    like = data_of(random_state(MPS, operator.tree, 1, 0, float, operator.charges, total))
    (level,) = lowest_levels(
        Hamiltonian(norms.moderate(operator)[0], like), 1, _FINITE_RANK, _FINITE_TOL
    )
    return [core.ravel() / norm(core) for core in like.from_canonical(level.state).round(1).cores]


def _branch(x: CellData) -> CellData | None:
    """Return one branch of a cat state, in a cell that holds its order; None for a pure phase."""
    if x.charges and any(x.gauged.cores[0].modulo):  # such a symmetry may be the broken one
        x = x.dense
    value, block = transfer.second_eigenvector(y := x.exact)
    if abs(value) < math.exp(-len(y.cores) / (_CAT * y.max_rank**2)):
        return None
    turn = fractions.Fraction(np.angle(value) / (2 * math.pi)).limit_denominator(_LONGEST_PERIOD)
    x = x.with_gauged(y).over(x.tree.repeated(turn.denominator * len(y.cores)))

    def positive_part(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix + matrix.conj().T)
        projector = vectors[:, values > 0] @ vectors[:, values > 0].conj().T
        return projector if norm(projector.imag) > _FINITE_TOL else projector.real

    first, *others = x.gauged.cores
    cores = [multiply(on_unfoldings(positive_part, 1, block.T), first, 1), *others]
    points = transfer.fixed_points(x.gauged._replace(cores=cores))
    return x.with_gauged(transfer.canonical(points, None, _FINITE_TOL**2)[0])
