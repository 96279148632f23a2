"""Boundary conditions for subtrees: the Hamiltonian with all other sites in a product state."""

import numpy as np

from tnflow.arrays.scaling import split_exponent
from tnflow.network.planner import contract
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.elimination import peaks
from tnflow.tensors.tree import Edge

_COUNT = 24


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
        self.cores = [split_exponent(core)[0] for core in h.dense.matrix_cores]
        self.weights: dict[Edge, np.ndarray] = {}
        means = [_expectation_values(core, random) for core in self.cores]
        for tail, head in h.tree.directed_edges():
            others = [other for other in h.tree.neighbours[tail] if other != head]
            block = contract(
                [means[tail], *(self.weights[other, tail] for other in others)],
                [["b", *h.tree.neighbours[tail]], *(["b", other] for other in others)],
                ["b", head],
            )
            self.weights[tail, head] = block / peaks(block.T)[:, None]


def _expectation_values(core: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return `core` between the site's vectors of each boundary, which is the first axis."""
    size, half = len(core), _COUNT // 2
    vectors = random.standard_normal((_COUNT, size)).astype(core.dtype)
    if core.dtype == complex:
        vectors += 1j * random.standard_normal(vectors.shape)
    vectors[::2] = np.arange(size) == random.permutation(max(half, size))[:half, None] % size
    bonds = range(core.ndim - 2)
    labels = ["bo", ["o", "i", *bonds], "bi"]
    return contract([vectors.conj(), core, vectors], labels, ["b", *bonds])
