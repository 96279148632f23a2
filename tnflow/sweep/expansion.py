"""Find the directions that a given tensor F has outside the tangent space.

Across an edge, the part of F that lies outside the bases on both sides is
``(1 - P_inside) F (1 - P_outside)``. Its range is what the basis inside lacks. The outside is far
too large to be written down, so it is sampled: each basis there gets extra random columns,
orthogonal to the true ones and unbiased in the mean square. These columns are built node by node,
so they also see a term that acts far away. F is contracted with them through ordinary environments.
"""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.formats.data import TreeData
from tnflow.formats.frame import Frame
from tnflow.formats.gauge import Canonical
from tnflow.formats.tree import Edge, Tree
from tnflow.linalg.cores import embed, from_unfolding, unfold
from tnflow.linalg.factor import extend_basis, outside, svd, tail_norms
from tnflow.linalg.scaling import norm
from tnflow.sweep import interpreter, schedules
from tnflow.sweep.environments import Environments
from tnflow.sweep.given import Given, Summand

# Samples that are never used up, so that they can measure what is left.
_SPARE = 3
# The factor by which probes may enlarge the core of a node with many children.
_MAX_SWELLING = 500


class Expansion:
    """Finds directions until `tensor` has at most `tol` outside each bond, relative to the state.

    `tensor` is on the scale of the frame's cores. A state of zero is measured by the tensor.

    Attributes
    ----------
    found, missed : dict
        For each edge, the relative norm of what lay outside before it was widened, and afterwards.
    exhausted : bool
        Whether some edge had too few samples to reach `tol`; more `effort` gives more.
    """

    def __init__(self, frame: Frame, tensor: Given, tol: float, effort: int = 1) -> None:
        self.found: dict[Edge, float] = {}
        self.missed: dict[Edge, float] = {}
        self.exhausted = False
        self._tensor, self._tol, self._scale = tensor, tol, norm(frame.centre)
        self._probes = _Probes(frame.tree, [size**frame.legs for size in frame.tree.sizes], effort)
        self._sampled = [Environments(frame.tree) for _ in tensor.terms]

    def __call__(self, frame: Frame, towards: int, basis: np.ndarray) -> np.ndarray:
        """Return what `basis`, of the centre's node on its bond to `towards`, should gain."""
        edge = frame.region.nodes[0], towards
        sample, complete = self._sample(frame, edge)
        self.found[edge] = self.missed[edge] = 0.0
        directions = sample[:, :0]
        if sample.size and basis.shape[0] > basis.shape[1]:
            left, values, _ = svd(outside(basis, sample))
            tails = tail_norms(values) / (self._scale or norm(sample) or 1.0)
            columns, room = sample.shape[1], len(basis) - basis.shape[1]
            tails[room:] = 0
            most = len(values) if complete or room + _SPARE <= columns else columns - _SPARE
            if not complete:  # each direction that is taken out also takes one sample with it
                tails *= np.sqrt(columns / np.maximum(columns - np.arange(len(tails)), 1))
            count = min(most, int(np.count_nonzero(tails > self._tol)))
            self.found[edge], self.missed[edge] = tails[0], tails[count]
            self.exhausted |= tails[count] > self._tol
            directions = left[:, :count]
        return directions

    def _sample(self, frame: Frame, edge: Edge) -> tuple[np.ndarray, bool]:
        """Return F between the bases inside and the probes outside, and if those span all."""
        inwards, axis, region = edge[::-1], frame.tree.axis(*edge), frame.region
        rank, parts = frame.centre.shape[axis], []
        for (weight, term), exact, sampled in zip(
            self._tensor.terms, self._tensor.environments, self._sampled
        ):
            blocks = [
                sampled.block(leg, frame.isometry, _Sampled(term, self._probes))
                if leg == inwards
                else exact.block(leg, frame.isometry, term)
                for leg in region.legs
            ]
            parts.append(weight * unfold(term.project(region, blocks), axis)[:, rank:])
        return sum(parts[1:], start=parts[0]), self._probes.is_complete(inwards, rank)


def expand_all(
    like: TreeData, state: Canonical, tensor: Given, tol: float
) -> tuple[Canonical, Expansion]:
    """Widen every bond of `state` as `Expansion` says, with more samples if they run out."""
    for effort in (1, 2, 4, 8):
        frame = like.frame(state)
        expansion = Expansion(frame, tensor, tol, effort)
        interpreter.run(schedules.expansion(like.tree), frame, expand=expansion)
        if not expansion.exhausted:
            break
    return frame.snapshot(), expansion


class _Probes:
    """The bases of a frame with random columns added, the same for every term."""

    def __init__(self, tree: Tree, sizes: Sequence[int], effort: int) -> None:
        self._tree, self._effort = tree, effort
        self._dimensions = tree.dimensions(sizes, 2**30)
        self._random = np.random.default_rng(0)
        self._cores: dict[Edge, tuple[np.ndarray, np.ndarray]] = {}

    def is_complete(self, edge: Edge, rank: int) -> bool:
        return self._width(edge, rank) == self._dimensions[edge]

    def core(self, edge: Edge, basis: np.ndarray) -> np.ndarray:
        if edge not in self._cores or self._cores[edge][0] is not basis:
            self._cores[edge] = basis, self._draw(edge, basis)
        return self._cores[edge][1]

    def _width(self, edge: Edge, rank: int) -> int:
        extra, siblings = self._effort * (8 + rank // 2), len(self._tree.children[edge[1]])
        if edge[0] > edge[1] and siblings > 2:  # their widths multiply in the parent's core
            extra = min(extra, max(1, int(rank * (_MAX_SWELLING ** (1 / siblings) - 1))))
        return min(rank + extra, self._dimensions[edge])

    def _draw(self, edge: Edge, basis: np.ndarray) -> np.ndarray:
        (tail, head), axis = edge, self._tree.axis(*edge)
        bonds = zip(self._tree.neighbours[tail], basis.shape[1:])
        shape = (len(basis), *(r if o == head else self._width((o, tail), r) for o, r in bonds))
        isometry = unfold(embed(basis, shape), axis)
        (rows, rank), width = isometry.shape, self._width(edge, shape[axis])
        noise = self._random.standard_normal((rows, width - rank))
        if rows <= width:
            probes = embed(extend_basis(isometry, noise), (rows, width))
        else:
            probes = np.hstack([isometry, outside(isometry, noise) / math.sqrt(width - rank)])
        return from_unfolding(probes, shape, axis)


class _Sampled:
    """A term that is contracted with the probes in place of the bases."""

    def __init__(self, term: Summand, probes: _Probes) -> None:
        self._term, self._probes = term, probes

    def extend(self, edge: Edge, basis: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        return self._term.extend(edge, self._probes.core(edge, basis), behind)
