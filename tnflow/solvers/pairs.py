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
from tnflow.tensors.canonical.frame import Frame, truncation
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import UNLIMITED

# A pair costs a product n times and a truncation n**2 times what a node does, for sites of size n.
# With charges, fewer of its entries are allowed.
_LARGEST_SITE, _LARGEST_IN_BLOCKS = 4, 6
# A sweep may double the rank, or reach the first of these. Up to the second it costs so little that
# it goes both ways, which spares dear sweeps for the long waves (`benchmarks/ground_states.py`).
_FIRST_RANK, _CHEAP_RANK = 32, 64
# The factors by which a pair and a node cut their residuals. Their neighbours undo any more.
_ON_PAIRS, _ON_NODES = 0.1, 0.02
# A pass seldom cuts the whole residual by more than this factor.
_BEST_FALL = 0.03
# No local solve goes below this part of its share of the goal.
_ENOUGH = 0.05
# The margin by which a rough figure must pass a test.
_FEW = 4


def suits_pairs(channels: Channels) -> bool:
    """Tell whether the pairs see all of an operator, and are affordable."""
    tree, largest = channels.tree, _LARGEST_IN_BLOCKS if channels.transfers else _LARGEST_SITE
    is_chain = 1 <= max(map(len, tree.neighbours)) <= 2
    return is_chain and max(tree.sizes) <= largest and channels.couples_only_neighbours()


class Pairs:
    """Measures and improves states such as `like`; `local` gives the effective Hamiltonian."""

    def __init__(self, like: TreeData, local: Callable[[Frame], LocalSum]) -> None:
        self._like, self._local = like, local

    def residual(self, frame: Frame, energy: float) -> float:
        """Return the norm of ``(h - energy) y`` for the unit vector y of `frame`, which is moved.

        Its square is the sum of those on the pairs, less those on the nodes that two pairs share.
        That is no less than any one of them, so hardly a digit is lost.
        """
        on_pairs, on_nodes = list[float](), list[float]()
        for cut in _onwards(frame):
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
        whole, twice = math.hypot(*on_pairs), math.hypot(*on_nodes)
        return max(*on_pairs, math.sqrt(max(0.0, whole - twice)) * math.sqrt(whole + twice))

    def sweep(self, start: Iterate, rank: int | None, last: Swept | None) -> Swept:
        """Improve and truncate each pair. `last` is the sweep that has led to `start`."""
        frame, share = self._like.frame(start.state), 1 / math.sqrt(len(self._like.tree))
        limit = min(rank or UNLIMITED, max(_FIRST_RANK, 2 * start.state.max_rank))
        accuracy, is_dear = share * max(_ENOUGH * start.goal, start.noise), limit > _CHEAP_RANK
        discarded, stiffness = (last.discarded, last.stiffness) if last else (0.0, math.inf)
        for _ in range(1 if is_dear else 2):
            # The truncations may use up half of the goal. The width of the spectrum would overstate
            # their effect by about the number of sites.
            cutoff = share * start.goal / 2 / min(stiffness, start.sensitivity)
            cutoff = max(cutoff, start.noise / 4 / start.sensitivity)
            met, loss, error = self._pass(frame, accuracy, limit, cutoff)
            # Whatever else has added to the residual only makes the next cuts more careful.
            seen = met / discarded if discarded and met else math.inf
            discarded, stiffness = error, min(seen, 2 * stiffness)
        # The pairs have met the residual of the state before. Is the goal still far off after them?
        cuts_miss = discarded * min(stiffness, start.sensitivity) > _FEW * start.goal
        estimate = met if cuts_miss or met * _BEST_FALL > start.goal else None
        is_limited = False
        if frame.snapshot().max_rank == rank:  # deep cuts leave the nodes far from their best
            before = self._relax(frame, accuracy)
            if cuts_miss and before < _FEW * loss and (is_dear or start.state.max_rank == rank):
                # More passes over pairs would lose as much by their cuts as is left to gain.
                now = self._relax(frame, accuracy)
                is_limited = _FEW * now * now < (before - now) * loss
        return Swept(frame.snapshot(), estimate, loss, discarded, stiffness, is_limited)

    def _pass(
        self, frame: Frame, accuracy: float, rank: int, cutoff: float
    ) -> tuple[float, float, float]:
        """Return the residual that the pairs meet, and the energy and norm that the cuts cost."""
        met = loss = error = 0.0
        value = None
        for cut in _onwards(frame):
            frame.apply(Merge(cut.node, cut.towards))
            found = self._descend(frame, accuracy, _ON_PAIRS)
            met = math.hypot(met, found.first_residual)
            loss += 0.0 if value is None else found.first_value - value
            error, value = math.hypot(error, frame.apply(cut, rank, cutoff)), found.value
        return met, loss, error

    def _relax(self, frame: Frame, accuracy: float) -> float:
        """Improve each node but the present one, and return the energy that this gains."""
        gain = 0.0
        for cut in _onwards(frame):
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


def _onwards(frame: Frame) -> list[Truncate]:
    """Return the cut of each bond, outwards from the centre."""
    return truncation(frame.tree, frame.region.nodes[0])
