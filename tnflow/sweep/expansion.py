"""Find the directions that a right-hand side F has outside the tangent space.

Across an edge, the part of F that lies outside the bases on both sides is
``(1 - P_inside) F (1 - P_outside)``. Its range is what the basis inside lacks. The outside is far
too large to be written down, so it is sampled: each basis there gets extra random columns,
orthogonal to the true ones and unbiased in the mean square. These columns are built node by node,
so they also see a term that acts far away. F is contracted with them through ordinary environments,
and for the operators of an equation those inside are the sweep's own.
With charges, each column has one, and there are columns for every charge that F can reach.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.cores import (
    Core,
    Matrix,
    embed,
    from_unfolding,
    has_charges,
    opposite,
    spaces,
    unfold,
)
from tnflow.arrays.factor import by_charge, svd, with_blocks
from tnflow.arrays.legs import Charge, add
from tnflow.arrays.scaling import norm
from tnflow.arrays.subspaces import extend_basis, no_columns, outside
from tnflow.arrays.truncation import tail_norms
from tnflow.blocks.truncation import NOISE
from tnflow.sweep import interpreter, schedules
from tnflow.sweep.environments import Environments, Opposite
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.right_hand_side import RightHandSide, summed
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import UNLIMITED, Edge, Ranks

# Samples that are never used up, so that they can measure what is left.
_SPARE = 3
# A bond may miss its tolerance by this factor before all are sampled again.
_TOLERATED = 3
# The factor by which probes may enlarge the core of a node with many children.
_MAX_SWELLING = 500


class Increment(NamedTuple):
    """A tensor: some weighted `operators` times the state, plus what is `given`."""

    given: RightHandSide
    operators: Sequence[tuple[complex, ProjectedOperator]] = ()


class Expansion(interpreter.Handler):
    """Finds directions until `tensor` has at most `tol` outside each bond, relative to the state.

    `tensor` is on the scale of the frame's cores. A state of zero is measured by the tensor. No
    bond grows beyond `limit`, or by more than `most`. Up to its `least` size, it takes all that is
    above rounding noise.

    Attributes
    ----------
    found, missed : dict
        For each edge, the relative norm of what lay outside before it was widened, and afterwards.
    exhausted : bool
        Whether some edge had too few samples to reach `tol`; more `effort` gives more.
    """

    def __init__(
        self,
        frame: Frame,
        tensor: Increment,
        tol: float,
        limit: Ranks | None = None,
        effort: int = 1,
        most: int | None = None,
        least: Sequence[int] | None = None,
    ) -> None:
        self.found: dict[Edge, float] = {}
        self.missed: dict[Edge, float] = {}
        self.exhausted, self._least = False, least
        self._tensor, self._tol, self._scale = tensor, tol, norm(frame.centre)
        self._limits, self._most = frame.tree.by_bond(limit or UNLIMITED), most or math.inf
        self._probes = _Probes(frame, tensor, effort, self._most + _SPARE, self._limits)
        self._sampled = [Environments(frame.tree) for _ in (*tensor.given.terms, *tensor.operators)]

    def directions(
        self, frame: Frame, towards: int, basis: Matrix, centre: Core | None = None
    ) -> Matrix:
        """Return what `basis`, of the centre's node on its bond to `towards`, should gain.

        The operators may act on another `centre`, which is given the norm of the first state.
        """
        edge = frame.region.nodes[0], towards
        samples, is_complete = self._sample(frame, edge, centre)
        scale = self._scale or math.hypot(*map(norm, samples.values())) or 1.0
        bases, directions = by_charge(basis), by_charge(no_columns(basis))
        open_ = [q for q, block in samples.items() if block.size and len(block) > bases[q].shape[1]]
        tol, spectra, counts, spare = self._tol / math.sqrt(len(open_) or 1), {}, {}, {}
        for charge in open_:
            left, values, _ = svd(outside(bases[charge], samples[charge]))
            tails = tail_norms(values) / scale
            columns, room = samples[charge].shape[1], len(left) - bases[charge].shape[1]
            tails[room:] = 0
            most = len(values) if is_complete or room + _SPARE <= columns else columns - _SPARE
            if not is_complete:  # each direction that is taken out also takes one sample with it
                tails *= np.sqrt(columns / np.maximum(columns - np.arange(len(tails)), 1))
            counts[charge] = min(most, int(np.count_nonzero(tails > tol)))
            spare[charge] = min(most, int(np.count_nonzero(tails > NOISE)))
            directions[charge], spectra[charge] = left, tails
        room = min(self._limits[max(edge)] - basis.shape[1], self._most)
        if self._least and sum(counts.values()) < self._least[max(edge)] - basis.shape[1]:
            counts, room = spare, min(room, self._least[max(edge)] - basis.shape[1])
        if sum(counts.values()) >= room:
            ranked = sorted(
                (-spectra[q][k], at) for at, q in enumerate(open_) for k in range(counts[q])
            )
            chosen = collections.Counter(open_[at] for _, at in ranked[: max(0, int(room))])
            counts = {charge: chosen[charge] for charge in open_}
        else:
            self.exhausted |= any(
                spectra[q][count] > _TOLERATED * tol for q, count in counts.items()
            )
        self.found[edge] = math.hypot(*(tails[0] for tails in spectra.values()))
        self.missed[edge] = math.hypot(*(spectra[q][count] for q, count in counts.items()))
        return with_blocks(
            basis, {q: block[:, : counts.get(q, 0)] for q, block in directions.items()}
        )

    def _sample(
        self, frame: Frame, edge: Edge, centre: Core | None
    ) -> tuple[dict[Any, np.ndarray], bool]:
        """Return F between the bases inside and the probes outside, and if those span all."""
        inwards, axis, region = edge[::-1], frame.tree.axis(*edge), frame.region
        (given, operators), parts = self._tensor, []
        outside_blocks = [
            sampled.block(inwards, frame.isometry, _Sampled(term, self._probes))
            for (_, term), sampled in zip((*given.terms, *operators), self._sampled)
        ]
        for (weight, term), exact, block in zip(given.terms, given.environments, outside_blocks):
            blocks = [
                block if leg == inwards else exact.block(leg, frame.isometry, term)
                for leg in region.legs
            ]
            parts.append(weight * term.project(region, blocks))
        if operators:
            # Among the probes the state has no weight, so they may stand on both sides of a block.
            centre = (
                frame.centre if centre is None else centre * (self._scale / (norm(centre) or 1))
            )
            shape = list(spaces(centre))
            shape[axis] = self._probes.space(inwards)
            wide, pairs = embed(centre, shape), zip(operators, outside_blocks[len(parts) :])
            terms = [(w, a.local(frame, (inwards, block, wide))) for (w, a), block in pairs]
            parts.append(LocalSum(terms, frame, wide.dtype.kind == "c").image(wide))
        if not parts:
            return {}, True
        known = by_charge(unfold(frame.centre, axis))
        sample = by_charge(unfold(summed(iter(parts)), axis))
        beyond = {charge: block[:, known[charge].shape[1] :] for charge, block in sample.items()}
        return beyond, self._probes.is_complete(inwards, frame.centre.shape[axis])


def widest(rank: int) -> int:
    """Return how far an expansion may go if a truncation to `rank` follows."""
    return rank + _SPARE + rank // 8


def expand_all(
    like: TreeData,
    state: Canonical,
    tensor: Increment,
    tol: float,
    limit: Ranks | None = None,
    least: Sequence[int] | None = None,
) -> tuple[Canonical, Expansion]:
    """Widen every bond of `state` as `Expansion` says, with more samples if they run out."""
    for effort in (1, 2, 4, 8):
        frame = like.frame(state)
        expansion = Expansion(frame, tensor, tol, limit, effort, least=least)
        interpreter.run(schedules.expansion(like.tree), frame, expansion)
        if not expansion.exhausted:
            break
    return frame.snapshot(), expansion


class _Probes:
    """The bases of a frame with random columns added, the same for every summand."""

    def __init__(
        self, frame: Frame, tensor: Increment, effort: int, most: float, limits: Sequence[int]
    ) -> None:
        self._most, self._limits = most, limits
        self._tree, self._tensor, self._effort = frame.tree, tensor, effort
        self._has_charges = has_charges(frame.centre)
        self._modulo = frame.centre.modulo if self._has_charges else ()
        sizes = [size**frame.legs for size in frame.tree.sizes]
        self._dimensions = frame.tree.dimensions(sizes, 2**30)
        self._random = np.random.default_rng(0)
        self._cores: dict[Edge, tuple[Core, Core]] = {}
        self._spanned: set[Edge] = set()

    def is_complete(self, edge: Edge, rank: int) -> bool:
        if self._has_charges:
            return edge in self._spanned
        return rank + self._extra(edge, rank) == self._dimensions[edge]

    def core(self, edge: Edge, basis: Core) -> Core:
        """Return the probes on `edge`. Those on the edges behind it must have been drawn."""
        if edge not in self._cores or self._cores[edge][0] is not basis:
            self._cores[edge] = basis, self._draw(edge, basis)
        return self._cores[edge][1]

    def space(self, edge: Edge) -> Any:
        """Return the axis that the probes on `edge` ask of the core at its head."""
        return opposite(spaces(self._cores[edge][1])[self._tree.axis(*edge)])

    def _extra(self, edge: Edge, rank: int) -> int:
        # A bond needs few more samples than it has room for directions.
        room = max(0, self._limits[max(edge)] - rank)
        extra = int(min(self._effort * (8 + rank // 2), self._effort * _SPARE + room, self._most))
        siblings = len(self._tree.children[edge[1]])
        if edge[0] > edge[1] and siblings > 2:  # their widths multiply in the parent's core
            extra = min(extra, max(1, int(rank * (_MAX_SWELLING ** (1 / siblings) - 1))))
        return extra if self._has_charges else min(extra, self._dimensions[edge] - rank)

    def _extras(self, edge: Edge, isometry: Matrix) -> dict[Any, int]:
        """Share the extra columns among the charges in which the tensor can lie."""
        extra = self._extra(edge, isometry.shape[1])
        if not self._has_charges:
            return {None: extra}
        ranks: collections.Counter[Charge] = collections.Counter()
        for _, term in self._tensor.given.terms:
            ranks.update(term.charges_behind(edge))  # type: ignore[attr-defined]
        present = {q: block.shape[1] for q, block in by_charge(isometry).items() if block.size}
        for _, operator in self._tensor.operators:
            for change, width in operator.charges_behind(edge).items():
                ranks.update({add(self._modulo, q, change): width * n for q, n in present.items()})
        total = ranks.total()
        return {
            charge: _SPARE + min(width, self._effort + extra * width // total)
            for charge, width in ranks.items()
        }

    def _draw(self, edge: Edge, basis: Core) -> Core:
        (tail, head), axis = edge, self._tree.axis(*edge)
        shape = list(spaces(basis))
        for place, other in enumerate(self._tree.neighbours[tail], 1):
            if other != head:
                shape[place] = self.space((other, tail))
        isometry = unfold(embed(basis, shape), axis)
        extras, probes, blocks = self._extras(edge, isometry), {}, by_charge(isometry)
        if (
            self._has_charges
            and not self._tree.children[tail]
            and len(self._tree.children[head]) > 2
        ):
            # Spare columns in every charge of every leaf would multiply in the parent's core.
            rooms = {q: len(block) - block.shape[1] for q, block in blocks.items() if q in extras}
            if all(room <= extras[q] for q, room in rooms.items()):
                extras = rooms
                self._spanned.add(edge)
            else:
                self._spanned.discard(edge)
        for charge, block in blocks.items():
            (rows, rank), extra = block.shape, extras.get(charge, 0)
            noise = self._random.standard_normal((rows, extra))
            if rows <= rank + extra:
                probes[charge] = embed(extend_basis(block, noise), (rows, rank + extra))
            else:
                probes[charge] = np.hstack([block, outside(block, noise) / math.sqrt(extra or 1)])
        return from_unfolding(with_blocks(isometry, probes), shape, axis)


class _Sampled:
    """A term that is contracted with the probes in place of the bases."""

    def __init__(self, term: Opposite, probes: _Probes) -> None:
        self._term, self._probes = term, probes

    def extend(self, edge: Edge, basis: Core, behind: Sequence[Core]) -> Core:
        return self._term.extend(edge, self._probes.core(edge, basis), behind)
