"""Independent samples from a state or a density operator, one site after another."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from tnflow.tensors.measure.density import Density
from tnflow.tensors.measure.entries import batches, interface, split_row_exponents
from tnflow.tensors.tree import Tree

# Negative or imaginary probabilities up to this weight on a site are taken for truncation errors.
_IMPROPER = 1e-2

# How to draw the `index` of a node's site, and to find the `vector` on the bond above a node. Both
# take an array with the axes (points, that site or bond, later bonds of the core), and the node.
_Reduction = Callable[[np.ndarray, int], np.ndarray]


def samples(
    tree: Tree, cores: Sequence[np.ndarray], count: int, random: np.random.Generator
) -> np.ndarray:
    """Return an index on each node for each sample, from cores with their centre on the root.

    A subtree is entangled with its later siblings. Measuring their bonds leaves it in a pure state
    without changing its odds. That outcome is forgotten when the subtree has been drawn, and the
    siblings are conditioned on its interface vector instead.
    """

    def index(amplitudes: np.ndarray, node: int) -> np.ndarray:
        if amplitudes.shape[1] == 1:
            return np.zeros(len(amplitudes), int)
        parts = np.ascontiguousarray(amplitudes).view(float)
        return _draw(np.einsum("pij,pij->pi", parts, parts), random)

    def vector(rest: np.ndarray, child: int) -> np.ndarray:
        return rest[np.arange(len(rest)), :, index(rest.transpose(0, 2, 1), child)]

    return _points(tree, cores, count, index, vector)


def diagonal_samples(rho: Density, count: int, random: np.random.Generator) -> np.ndarray:
    """Return the same for the diagonal of `rho`, in which all that is not yet drawn is traced."""
    tree, improper = rho.tree, np.zeros(len(rho.tree))

    def traced(array: np.ndarray, node: int, after: int) -> np.ndarray:
        blocks = [rho.blocks[child, node] for child in tree.children[node] if child > after]
        return array @ functools.reduce(np.kron, blocks or [np.ones(1)])

    def index(entries: np.ndarray, node: int) -> np.ndarray:
        values = traced(entries, node, node)
        odds = values.real.clip(0)
        improper[node] += (abs(values - odds).sum(axis=1) / abs(values).sum(axis=1)).sum() / count
        return _draw(odds, random)

    def vector(rest: np.ndarray, child: int) -> np.ndarray:
        return traced(rest, tree.parents[child], child)

    diagonals = [np.einsum("ii...->i...", rho.core(node)).copy() for node in range(len(tree))]
    points = _points(tree, diagonals, count, index, vector)
    if improper.max() > _IMPROPER:
        raise ValueError(
            f"the operator is no density operator: on site {tree.names[improper.argmax()]!r}, "
            f"{improper.max():.1%} of the probabilities by weight are negative or imaginary. "
            "If it comes from a run, repeat that more accurately"
        )
    return points


def _points(
    tree: Tree, cores: Sequence[np.ndarray], count: int, index: _Reduction, vector: _Reduction
) -> np.ndarray:
    cores = [cores[0][:, None], *cores[1:]]
    points = np.zeros((count, len(tree)), np.int64)
    for batch in batches(count, max(core[:, 0].size + core.shape[1] for core in cores)):
        _fill(tree, cores, points[batch], index, vector)
    return points


def _fill(
    tree: Tree,
    cores: Sequence[np.ndarray],
    points: np.ndarray,
    index: _Reduction,
    vector: _Reduction,
) -> None:
    """Draw the indices of `points` depth first."""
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
            rows = vector(rest.reshape(len(points), cores[ahead].shape[1], -1), ahead)
            vectors[ahead] = [split_row_exponents(rows)[0]]
            if ahead not in is_left:
                del vectors[node]
        if (size := tree.sizes[ahead]) > 1:
            matrix = cores[ahead].swapaxes(0, 1).reshape(cores[ahead].shape[1], -1)
            on_site = (vectors[ahead][0] @ matrix).reshape(len(points), size, -1)
            points[:, ahead] = index(on_site, ahead)


def _draw(odds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw one column for each row of `odds`."""
    bounds = odds.cumsum(axis=1)
    return (bounds <= random.random((len(bounds), 1)) * bounds[:, -1:]).sum(axis=1)
