"""Two-site DMRG, for a Hamiltonian that couples only neighbours on a chain of small sites.

Such an operator changes a state on one pair of nodes at a time, in the bases that the state has on
all others. So the pairs see the whole residual: it need not be sampled to raise the ranks, nor
multiplied out to be measured, and the environments of the sweep serve for both.
"""

import math
from collections.abc import Callable

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.kernels.channels import Channels
from tnflow.local.iterative import Descent, lowest_eigenvector
from tnflow.network.rewrites import Merge, Pair, Truncate
from tnflow.solvers.alternating import Iterate, Swept
from tnflow.sweep.local import LocalSum
from tnflow.tensors.data import TreeData
from tnflow.tensors.frame import Frame, truncation

# A pair costs a product n times and a truncation n**2 times what a node does, for sites of size n.
_LARGEST_SITE = 6
# A sweep may double the rank, or reach the first of these. Up to the second it costs so little that
# it goes both ways, which spares dear sweeps for the long waves.
_FIRST_RANK, _CHEAP_RANK = 32, 64
# The factors by which a pair and a node cut their residuals. Their neighbours undo any more.
_ON_PAIRS, _ON_NODES = 0.1, 0.02
# No local solve goes below this part of its share of the goal.
_ENOUGH = 0.05
# The margin by which a rough figure must pass a test.
_FEW = 4


def suits_pairs(channels: Channels) -> bool:
    """Tell whether the pairs see all of an operator, and are affordable."""
    tree = channels.tree
    is_chain = 1 <= max(map(len, tree.neighbours)) <= 2
    return is_chain and max(tree.sizes) <= _LARGEST_SITE and channels.couples_only_neighbours()


class Pairs:
    """Measures and improves states such as `like`; `local` gives the effective Hamiltonian."""

    def __init__(self, like: TreeData, local: Callable[[Frame], LocalSum]) -> None:
        self._like, self._local = like, local

    def residual(self, frame: Frame, energy: float) -> float:
        """Return the norm of ``(h - energy) y`` for the unit vector y of `frame`, which is moved.

        Its square is the sum of those on the pairs, less those on the nodes that two pairs share.
        That is at least half of the first sum, so no digits are lost.
        """
        on_pairs, on_nodes = list[float](), list[float]()
        for cut in truncation(frame.tree, frame.region.nodes[0]):
            ends = frame.reach(cut.node, cut), cut.towards
            if on_pairs:
                on_nodes.append(self._on_centre(frame, energy))
            arrays, indices = ({n: of[n] for n in ends} for of in (frame.arrays, frame.indices))
            frame.apply(Merge(*ends))
            on_pairs.append(self._on_centre(frame, energy))
            # Putting the nodes back spares the factorisation of the pair.
            pair, frame.focus = Pair(*ends), cut.node
            del frame.arrays[pair], frame.indices[pair], frame.halves[pair]
            frame.arrays |= arrays
            frame.indices |= indices
        whole = math.hypot(*on_pairs)
        return whole and whole * math.sqrt(max(0.5, 1 - (math.hypot(*on_nodes) / whole) ** 2))

    def sweep(self, start: Iterate, rank: int | None, last: Swept | None) -> Swept:
        """Improve and truncate each pair. `last` is the sweep that has led to `start`."""
        frame, share = self._like.frame(start.state), 1 / math.sqrt(len(self._like.tree))
        limit = min(rank or math.inf, max(_FIRST_RANK, 2 * start.state.max_rank))
        accuracy = share * max(_ENOUGH * start.goal, start.noise)
        discarded, stiffness = (last.discarded, last.stiffness) if last else (0.0, math.inf)
        for _ in range(1 + (limit <= _CHEAP_RANK)):
            # The truncations may use up half of the goal.
            cutoff = max(
                share * start.goal / 2 / min(stiffness, start.sensitivity),
                start.noise / 4 / start.sensitivity,
            )
            met, errors, loss, value = list[float](), list[float](), 0.0, None
            for cut in truncation(frame.tree, frame.region.nodes[0]):
                frame.apply(Merge(cut.node, cut.towards))
                found = self._descend(frame, accuracy, _ON_PAIRS)
                errors.append(frame.apply(Truncate(cut.node, cut.towards), int(limit), cutoff))
                met.append(found.first_residual)
                loss += 0.0 if value is None else found.first_value - value
                value = found.value
            # Whatever else has added to the residual only makes the next cuts more careful.
            residual = math.hypot(*met)
            seen = residual / discarded if discarded and residual else math.inf
            stiffness = min(seen, 2 * stiffness)
            discarded = math.hypot(*errors)
        # The pairs have met the residual of the state before. This is about the least that is left.
        from_cuts = discarded * min(stiffness, start.sensitivity) / _FEW
        estimate = residual if max(_ON_PAIRS / 3 * residual, from_cuts) > start.goal else None
        is_limited = False
        if frame.snapshot().max_rank == rank:  # deep cuts leave the nodes far from their best
            before = self._relax(frame, accuracy)
            if before < _FEW * loss and from_cuts > start.goal:
                # Pairs would lose about as much by their cuts as is left to gain.
                now = self._relax(frame, accuracy)
                is_limited = _FEW * now * now < (before - now) * loss
        return Swept(frame.snapshot(), estimate, loss, discarded, stiffness, is_limited)

    def _relax(self, frame: Frame, accuracy: float) -> float:
        """Improve each node but the present one, and return the energy that this gains."""
        gain = 0.0
        for cut in truncation(frame.tree, frame.region.nodes[0]):
            frame.reach(cut.towards, cut)
            found = self._descend(frame, accuracy, _ON_NODES)
            gain += found.first_value - found.value
        return gain

    def _descend(self, frame: Frame, accuracy: float, reduction: float) -> Descent:
        matrix = self._local(frame)
        found = lowest_eigenvector(matrix.apply, matrix.pack(frame.centre), accuracy, reduction)
        frame.centre = matrix.unpack(found.vector)
        return found

    def _on_centre(self, frame: Frame, energy: float) -> float:
        matrix = self._local(frame)
        vector = matrix.pack(frame.centre)
        matrix.apply(vector, image := np.empty_like(vector))
        return norm(image - energy * vector)
