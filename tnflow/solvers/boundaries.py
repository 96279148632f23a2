"""Boundary conditions for subtrees: the Hamiltonian with all other sites in a product state."""

import numpy as np

from tnflow.arrays.scaling import split_exponent
from tnflow.kernels.channels import Channels
from tnflow.network.planner import contract
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.elimination import peaks
from tnflow.tensors.tree import Edge

COUNT = 24
# A subtree is tried under so many random boundaries for each channel by which they can differ.
_RANDOM_PER_CHANNEL = 4


class Boundaries:
    """An operator between some product states.

    The even ones are basis states, which a classical Hamiltonian usually has as its eigenstates.
    The others are random, and serve in any basis.

    Attributes
    ----------
    cores : list of ndarray
        The dense cores of the operator, each up to a positive factor, which changes no eigenvector.
    weights : dict
        For each directed edge the block behind it, with the axes (boundary, channel).
    """

    def __init__(self, h: TreeData) -> None:
        self.tree, random = h.tree, np.random.default_rng(0)
        self._channels = h.remembered(Channels)
        self.cores = [split_exponent(core)[0] for core in self._channels.cores]
        self.weights: dict[Edge, np.ndarray] = {}
        means = [_expectation_values(core, random) for core in self.cores]
        for tail, head in h.tree.directed_edges():
            others = h.tree.behind(tail, head)
            block = contract(
                [means[tail], *(self.weights[other, tail] for other in others)],
                [["b", *h.tree.neighbours[tail]], *(["b", other] for other in others)],
                ["b", head],
            )
            self.weights[tail, head] = block / peaks(block.T)[:, None]

    def distinct(self, edge: Edge, *, with_random: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the `weights` that order the states beyond `edge` in different ways.

        Also return how many boundaries each stands for. Within a sector they do not differ by a
        channel that carries a charge, or by one that is a constant there. So a Hubbard chain has
        only one.
        """
        weights, channels = self.weights[edge], self._channels
        is_felt = np.ones(weights.shape[1], bool)
        if edge in channels.transfers:
            is_felt = ~np.any(channels.transfers[edge], axis=1)
        if edge[::-1] in channels.identity:
            is_felt[channels.identity[edge[::-1]]] = False
        felt = weights[:, is_felt]
        if felt.size:
            felt = felt / peaks(felt.T)[:, None]
        couplings = max(1, int(is_felt.sum()) - (edge in channels.identity))
        kinds: dict[bytes, list[int]] = {}
        for at, row in enumerate(felt.astype(np.complex64) + 0):  # adding zero turns -0.0 into 0.0
            if at % 2 == 0 or (with_random and at < 2 * _RANDOM_PER_CHANNEL * couplings):
                kinds.setdefault(row.tobytes(), []).append(at)
        return weights[[same[0] for same in kinds.values()]], np.array([*map(len, kinds.values())])


def _expectation_values(core: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return `core` between the site's vectors of each boundary, which is the first axis."""
    size, half = len(core), COUNT // 2
    vectors = random.standard_normal((COUNT, size)).astype(core.dtype)
    if core.dtype == complex:
        vectors += 1j * random.standard_normal(vectors.shape)
    vectors[::2] = np.arange(size) == random.permutation(max(half, size))[:half, None] % size
    bonds = range(core.ndim - 2)
    labels = ["bo", ["o", "i", *bonds], "bi"]
    return contract([vectors.conj(), core, vectors], labels, ["b", *bonds])
