"""Random points at which to measure the error of an approximation, in the Frobenius norm.

Uniform points miss a tensor that is localised, and points drawn from its squared entries miss the
tails, where the error is. So each probe starts from a random node, with a random index on its site
and a random basis vector on each of its bonds: faint directions count as much as strong ones. It
then spreads outwards, with the squared entries of the isometries as transition probabilities. The
probability of each point is known, so the mean of ``error**2 / probability`` has no bias.

Half of the probes then move a little, to see what lies just beyond the known part of the function.
Small sites may be the digits of a number, and then 0111 is next to 1000, though no bond shows it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import move_axis
from tnflow.arrays.scaling import LOG_2
from tnflow.tensors.measure.entries import ScaledRows, behind_of, scaled_interface
from tnflow.tensors.tree import Edge, Tree

# The share of uniform points, which see what the approximation knows nothing of.
_UNIFORM = 0.25
# Sites up to this size may be digits, and up to so many numbers may have theirs interleaved.
_BASE, _INTERLEAVED = 10, 3
# A move shifts about so many of the other sites, by up to an eighth of their size.
_SHIFTED = 4


class Probes(NamedTuple):
    """Random points, and the logarithm of the probability with which each was drawn."""

    points: np.ndarray
    log_probabilities: np.ndarray

    def log_shares(self, errors: np.ndarray) -> np.ndarray:
        """Return the logarithm of what each point adds to the estimate of the squared norm."""
        with np.errstate(divide="ignore"):
            return 2 * np.log(np.abs(errors)) - self.log_probabilities - math.log(len(errors))


def digits_of(tree: Tree) -> list[int]:
    """Return the nodes whose sites may be the digits of numbers, in the order of the sites."""
    digits = [node for node in tree.sites if 1 < tree.sizes[node] <= _BASE]
    return digits if len(digits) > 1 else []


def draw_points(
    tree: Tree, bases: Mapping[Edge, np.ndarray], count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw points for the tensor that has the isometry ``bases[edge]`` at the tail of each edge."""
    points = random.integers(tree.sizes, size=(count, len(tree)))
    _spread(tree, bases, points[round(count * _UNIFORM) :], random)
    return random.permutation(points)


def draw_probes(
    tree: Tree, bases: Mapping[Edge, np.ndarray], count: int, random: np.random.Generator
) -> Probes:
    """Return points of `draw_points` or their neighbours, with their probabilities."""
    points, share = draw_points(tree, bases, count, random), round(count * _UNIFORM) / count
    # A move permutes the grid, so a probe is either a point that was drawn or the image of one.
    is_moved, others = random.random(count) < 0.5, _moved(tree, points, random)
    spread = _log_probabilities(tree, bases, np.vstack([points, others])).reshape(2, -1)
    either = math.log((1 - share) / 2) + np.logaddexp(*spread)
    uniform = math.log(share) - sum(map(math.log, tree.sizes))
    return Probes(np.where(is_moved[:, None], others, points), np.logaddexp(uniform, either))


def _moved(tree: Tree, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return a neighbour of each point. Every move is as likely as its reverse."""
    sizes, digits = np.array(tree.sizes), digits_of(tree)
    is_axis = sizes > 1
    is_axis[digits] = False
    reach = np.maximum(1, sizes / 8) ** random.random((len(points), 1))
    is_shifted = is_axis & (random.random(points.shape) * is_axis.sum() < _SHIFTED)
    steps = np.rint(is_shifted * reach * random.standard_normal(points.shape)).astype(int)
    moved, carries = (points + steps) % sizes, random.choice([-1, 1], len(points))
    places = random.integers(len(digits) or 1, size=len(points))
    strides = random.choice([1, *range(1, _INTERLEAVED + 1)], len(points))
    for place, node in reversed([*enumerate(digits)]):
        is_here = places == place
        carries[is_here], moved[is_here, node] = np.divmod(
            moved[is_here, node] + carries[is_here], tree.sizes[node]
        )
        places[is_here] -= strides[is_here]
    return moved


def _spread(
    tree: Tree, bases: Mapping[Edge, np.ndarray], points: np.ndarray, random: np.random.Generator
) -> None:
    """Overwrite all indices of each point but that on the node from which it starts."""
    starts = random.integers(len(tree), size=len(points))
    last = list(range(len(tree)))  # the nodes from k to last[k] form the subtree of k
    for node in range(len(tree) - 1, 0, -1):
        last[tree.parents[node]] = max(last[tree.parents[node]], last[node])
    vectors = {
        edge: random.integers(basis.shape[tree.axis(*edge)], size=len(points))
        for edge, basis in bases.items()
    }
    for node, towards in reversed(tree.directed_edges()):
        child = max(node, towards)
        arriving = ((child <= starts) & (starts <= last[child])) == (child == towards)
        table = move_axis(np.abs(bases[node, towards]) ** 2, tree.axis(node, towards), 0)
        # Each basis vector has the norm 1, so vector k takes up the stretch from k to k + 1.
        draws = vectors.pop((node, towards))[arriving] + random.random(arriving.sum())
        flat = np.searchsorted(table.cumsum(), draws).clip(max=table.size - 1)
        _, points[arriving, node], *drawn = np.unravel_index(flat, table.shape)
        for other, choices in zip(tree.behind(node, towards), drawn):
            vectors[other, node][arriving] = choices


def _log_probabilities(
    tree: Tree, bases: Mapping[Edge, np.ndarray], points: np.ndarray
) -> np.ndarray:
    """Return the logarithm of the probability that `_spread` gives each point."""
    given_vector: dict[Edge, ScaledRows] = {}
    given_start = np.zeros((len(tree), len(points))) - np.log(tree.sizes)[:, None]
    for edge in tree.directed_edges():
        node, towards = edge
        behind = behind_of(tree, edge, given_vector)
        squares = np.abs(bases[edge]) ** 2
        rows, exponents = scaled_interface(squares, tree.axis(*edge), points[:, node], behind)
        given_vector[edge] = rows, exponents
        with np.errstate(divide="ignore"):
            given_start[towards] += np.log(rows.mean(axis=1)) + LOG_2 * exponents
    return np.logaddexp.reduce(given_start) - math.log(len(tree))
