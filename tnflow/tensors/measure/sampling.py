"""Independent samples from the squared entries of a state, one site after another."""

from collections.abc import Sequence

import numpy as np

from tnflow.tensors.measure.entries import batches, interface, split_row_exponents
from tnflow.tensors.tree import Tree


def samples(
    tree: Tree, cores: Sequence[np.ndarray], count: int, random: np.random.Generator
) -> np.ndarray:
    """Return an index on each node for each sample, from cores with their centre on the root."""
    cores = [cores[0][:, None], *cores[1:]]
    points = np.zeros((count, len(tree)), np.int64)
    for batch in batches(count, max(core[:, 0].size + core.shape[1] for core in cores)):
        _fill(tree, cores, points[batch], random)
    return points


def _fill(
    tree: Tree, cores: Sequence[np.ndarray], points: np.ndarray, random: np.random.Generator
) -> None:
    """Draw the indices of `points` depth first.

    A subtree is entangled with its later siblings. Measuring their bonds leaves it in a pure state
    without changing its odds. That outcome is forgotten when the subtree has been drawn, and the
    siblings are conditioned on its interface vector instead.
    """
    # For each node under way: the vector on the bond to its parent, then those of drawn children.
    vectors = {0: [np.ones((len(points), 1))]}
    moves = [(-1, 0, True), *tree.sweep()]
    is_left = {node for node, _, outwards in moves if not outwards}
    for node, ahead, outwards in moves:
        if not outwards:
            rows = interface(cores[node], 1, points[:, node], vectors.pop(node)[1:])
            vectors[ahead].append(split_row_exponents(rows)[0])
            continue
        if node >= 0:
            known, core = vectors[node], cores[node]
            open_bonds = core.reshape(*core.shape[: len(known) + 1], -1)
            rest = interface(open_bonds, len(known) + 1, points[:, node], known)
            rest = rest.reshape(len(points), cores[ahead].shape[1], -1).transpose(0, 2, 1)
            pure = rest[np.arange(len(points)), _draw(rest, random)]
            vectors[ahead] = [split_row_exponents(pure)[0]]
            if ahead not in is_left:
                del vectors[node]
        if (size := tree.sizes[ahead]) > 1:
            matrix = cores[ahead].swapaxes(0, 1).reshape(cores[ahead].shape[1], -1)
            amplitudes = (vectors[ahead][0] @ matrix).reshape(len(points), size, -1)
            points[:, ahead] = _draw(amplitudes, random)


def _draw(amplitudes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw one row of each matrix, with its squared length as the odds."""
    if amplitudes.shape[1] == 1:
        return np.zeros(len(amplitudes), int)
    parts = np.ascontiguousarray(amplitudes).view(float)
    bounds = np.einsum("pij,pij->pi", parts, parts).cumsum(axis=1)
    return (bounds <= random.random((len(bounds), 1)) * bounds[:, -1:]).sum(axis=1)
