"""Canonical forms of the cores of a tree, and what rests on them: rounding and padding.

Scales are carried as a binary exponent beside the cores, so that long chains do not overflow.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.errors import ConvergenceError
from tnflow.formats.cores import embed, fold, multiply, unfold
from tnflow.formats.tree import Edge, Tree
from tnflow.linalg.checks import require_memory
from tnflow.linalg.factor import extend_basis, qr, truncate
from tnflow.linalg.scaling import LOG_2, SAFE_EXPONENT, norm, shift, split_exponent

# One core may carry a scale up to 2 ** +-_CORE_EXPONENT; a larger one is shared among all.
_CORE_EXPONENT = 700


class Scaled(NamedTuple):
    """The tensor of `cores` times ``2**exponent``; all cores but `centre` are isometries."""

    cores: list[np.ndarray]
    exponent: int
    centre: int = 0

    @property
    def max_rank(self) -> int:
        """The largest bond."""
        return max((core.shape[1] for core in self.cores[1:]), default=1)

    @property
    def is_representable(self) -> bool:
        """Whether `plain_cores` can hold the scale."""
        return self.log_norm() < 1000 * LOG_2 * len(self.cores)

    def divided(self, divisor: "Scaled") -> "Scaled":
        """Return the tensor divided by the norm of `divisor`."""
        cores = list(self.cores)
        cores[self.centre] = cores[self.centre] / norm(divisor.cores[divisor.centre])
        return Scaled(cores, self.exponent - divisor.exponent, self.centre)

    def log_norm(self) -> float:
        """Return the natural logarithm of the norm."""
        length = norm(self.cores[self.centre])
        return math.log(length) + self.exponent * LOG_2 if length else -math.inf

    def plain_cores(self, *, evenly: bool = False) -> list[np.ndarray]:
        """Multiply the scale into the centre, or into all cores if it is extreme or `evenly`."""
        if evenly or abs(self.exponent) > SAFE_EXPONENT:
            return _spread(self.cores, self.exponent)
        cores = list(self.cores)
        cores[self.centre] = shift(cores[self.centre], self.exponent)
        return cores


def unscaled(parts: Iterable[tuple[np.ndarray, int]]) -> list[np.ndarray]:
    """Return the cores ``mantissa * 2**exponent``, with their scales shared if one is extreme."""
    mantissas, exponents = zip(*parts)
    if max(map(abs, exponents)) <= _CORE_EXPONENT:
        return list(map(shift, mantissas, exponents))
    cores = _spread(mantissas, sum(exponents))
    if not all(np.isfinite(core).all() for core in cores):
        raise ConvergenceError("the product is too large for floats; scale a factor down")
    return cores


def _spread(cores: Sequence[np.ndarray], exponent: int) -> list[np.ndarray]:
    bounds = [exponent * node // len(cores) for node in range(len(cores) + 1)]
    return [shift(core, high - low) for core, low, high in zip(cores, bounds, bounds[1:])]


def orthogonalise(tree: Tree, cores: Sequence[np.ndarray]) -> Scaled:
    """Make every core but the root an isometry towards the root (section 2.2 of the paper)."""
    mantissas, exponents = zip(*map(split_exponent, cores))
    cores, total = list(mantissas), sum(exponents)
    for node in range(len(tree) - 1, 0, -1):
        parent = tree.parents[node]
        _move(tree, cores, node, parent, *qr(unfold(cores[node], 1)))
        cores[parent], exponent = split_exponent(cores[parent])
        total += exponent
    return Scaled(cores, total)


def centres(
    tree: Tree, cores: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], dict[Edge, np.ndarray]]:
    """Move the centre of orthogonalised `cores` to each node in turn.

    Returns the centre on each node, and the isometry that it leaves at the tail of each edge.
    """
    moved, bases = [cores[0]], {}
    for node, parent in enumerate(tree.parents[1:], 1):
        axis = tree.axis(parent, node)
        isometry, triangle = qr(unfold(moved[parent], axis))
        bases[parent, node] = fold(isometry, moved[parent].shape, axis)
        bases[node, parent] = cores[node]
        moved.append(multiply(triangle, cores[node], 1))
    return moved, bases


def rounded(tree: Tree, start: Scaled, rank: int | None, tol: float) -> Scaled:
    """Truncate each bond of an orthogonalised tensor in turn (TT-SVD)."""
    cores, centre = list(start.cores), 0
    for node, centre, outwards in tree.sweep():
        matrix = unfold(cores[node], tree.axis(node, centre))
        factors = truncate(matrix, rank, _share(tree, tol))[:2] if outwards else qr(matrix)
        _move(tree, cores, node, centre, *factors)
    return Scaled(cores, start.exponent, centre)


def padded(tree: Tree, start: Scaled, rank: int, seed: int) -> Scaled:
    """Widen the bonds of an orthogonalised tensor by random directions of weight zero."""
    random, cores = np.random.default_rng(seed), list(start.cores)
    wanted = tree.capacities([len(core) for core in cores], rank)
    for node in range(len(tree) - 1, -1, -1):
        above = cores[node].shape[: 2 if node else 1]
        shape = (*above, *(cores[child].shape[1] for child in tree.children[node]))
        what = f"the padded core of node {tree.names[node]!r}"
        require_memory((shape[0], wanted[node], *shape[len(above) :]), cores[node].dtype, what)
        cores[node] = embed(cores[node], shape)
        if node and wanted[node] > shape[1]:
            basis = unfold(cores[node], 1)
            directions = random.standard_normal((len(basis), wanted[node] - shape[1]))
            cores[node] = fold(extend_basis(basis, directions), shape, 1)
    return Scaled(cores, start.exponent)


def decompose(
    tree: Tree, sizes: Sequence[int], flat: np.ndarray, rank: int | None, tol: float
) -> Scaled:
    """Split a dense tensor, with its axes in the order of the nodes, into cores (TT-SVD)."""
    rest, exponent = split_exponent(flat)
    cores: dict[int, np.ndarray] = {}
    for node in range(len(tree) - 1, -1, -1):
        # `rest` is (sites of earlier nodes, this site, bonds to its children, other bonds).
        shape = (sizes[node], *(cores[child].shape[1] for child in tree.children[node]))
        if node == 0:
            cores[0] = rest.reshape(shape)
            break
        rest = rest.reshape(math.prod(sizes[:node]), math.prod(shape), -1)
        isometry, weights, _ = truncate(unfold(rest, 1).T, rank, _share(tree, tol))
        cores[node] = fold(isometry, (shape[0], -1, *shape[1:]), 1)
        rest = fold(weights.T, rest.shape, 1)
    return Scaled([cores[node] for node in range(len(tree))], exponent)


def _share(tree: Tree, tol: float) -> float:
    """Return the tolerance for one bond; the squares of the errors add up."""
    return tol / math.sqrt(len(tree) - 1)


def _move(
    tree: Tree,
    cores: list[np.ndarray],
    node: int,
    to: int,
    isometry: np.ndarray,
    weights: np.ndarray,
) -> None:
    cores[node] = fold(isometry, cores[node].shape, tree.axis(node, to))
    cores[to] = multiply(weights, cores[to], tree.axis(to, node))
