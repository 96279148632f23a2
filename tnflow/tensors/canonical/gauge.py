"""Canonical forms of the cores of a tree, and what rests on them: TT-SVD.

Scales are carried as a binary exponent beside the cores, so that long chains do not overflow.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import (
    Core,
    contiguous,
    from_unfolding,
    multiply,
    split_axis,
    unfold,
    values,
)
from tnflow.arrays.factor import qr
from tnflow.arrays.scaling import LOG_2, SAFE_EXPONENT, norm, shift, split_exponent
from tnflow.arrays.truncation import truncate
from tnflow.errors import ConvergenceError
from tnflow.tensors.tree import Edge, Tree

# One core may carry a scale up to 2 ** +-_CORE_EXPONENT; a larger one is shared among all.
_CORE_EXPONENT = 700
# With such a binary exponent on each, cores still have room for their own entries.
_LARGEST_EXPONENT = 1000
# About the logarithm of the largest float.
LARGEST_LOG = 700


class Canonical(NamedTuple):
    """The tensor of `cores` times ``2**exponent``; all cores but `centre` are isometries."""

    cores: list[Core]
    exponent: int
    centre: int = 0

    @property
    def ranks(self) -> list[int]:
        """For each node the size of the bond to its parent, and 1 for the root."""
        return [1, *(core.shape[1] for core in self.cores[1:])]

    @property
    def max_rank(self) -> int:
        """The largest bond."""
        return max(self.ranks)

    @property
    def is_representable(self) -> bool:
        """Whether `plain_cores` can hold the scale."""
        return self.log_norm() < _LARGEST_EXPONENT * LOG_2 * len(self.cores)

    def divided(self, divisor: "Canonical") -> "Canonical":
        """Return the tensor divided by the norm of `divisor`."""
        cores = list(self.cores)
        cores[self.centre] = cores[self.centre] / norm(divisor.cores[divisor.centre])
        return Canonical(cores, self.exponent - divisor.exponent, self.centre)

    def log_norm(self) -> float:
        """Return the natural logarithm of the norm."""
        length = norm(self.cores[self.centre])
        return math.log(length) + self.exponent * LOG_2 if length else -math.inf

    def plain_cores(self, *, evenly: bool = False) -> list[Core]:
        """Multiply the scale into the centre, or into all cores if it is extreme or `evenly`."""
        if evenly or abs(self.exponent) > SAFE_EXPONENT:
            return spread(self.cores, self.exponent)
        cores = list(self.cores)
        cores[self.centre] = shift(cores[self.centre], self.exponent)
        return cores


def capped_exp(log: float) -> float:
    """Return ``exp(log)``, or about the largest float if that would overflow."""
    return math.exp(min(log, LARGEST_LOG))


def unscaled(parts: Iterable[tuple[Core, int]]) -> list[Core]:
    """Return the cores ``mantissa * 2**exponent``, with their scales shared if one is extreme."""
    mantissas, exponents = zip(*parts)
    if max(map(abs, exponents)) <= _CORE_EXPONENT:
        return list(map(shift, mantissas, exponents))
    return finite(spread(mantissas, sum(exponents)))


def finite(cores: list[Core]) -> list[Core]:
    """Return `cores`, which must not have overflowed."""
    if not all(np.isfinite(values(core)).all() for core in cores):
        raise ConvergenceError("the product is too large for floats; scale a factor down")
    return cores


def spread(cores: Sequence[Core], exponent: int) -> list[Core]:
    """Return `cores` with the factor ``2**exponent`` shared evenly among them."""
    bounds = [exponent * node // len(cores) for node in range(len(cores) + 1)]
    return [shift(core, high - low) for core, low, high in zip(cores, bounds, bounds[1:])]


def orthogonalise(tree: Tree, cores: Sequence[Core]) -> Canonical:
    """Make every core but the root an isometry towards the root (section 2.2 of the paper)."""
    mantissas, exponents = zip(*map(split_exponent, cores))
    cores, total = list(mantissas), sum(exponents)
    for node in range(len(tree) - 1, 0, -1):
        parent = tree.parents[node]
        cores[node], triangle = split_axis(cores[node], 1, qr)
        weighted = multiply(triangle, cores[parent], tree.axis(parent, node))
        cores[parent], exponent = split_exponent(weighted)
        total += exponent
    return Canonical([contiguous(cores[0]), *cores[1:]], total)


def reorthogonalised(tree: Tree, state: Canonical) -> Canonical:
    """Return `state` in canonical form, which its cores need not be in."""
    cores, exponent, _ = orthogonalise(tree, state.cores)
    return Canonical(cores, exponent + state.exponent)


def centres(tree: Tree, cores: Sequence[Core]) -> tuple[list[Core], dict[Edge, Core]]:
    """Move the centre of orthogonalised `cores` to each node in turn.

    Returns the centre on each node, and the isometry that it leaves at the tail of each edge.
    """
    moved, bases = [cores[0]], {}
    for node, parent in enumerate(tree.parents[1:], 1):
        bases[parent, node], triangle = split_axis(moved[parent], tree.axis(parent, node), qr)
        bases[node, parent] = cores[node]
        moved.append(multiply(triangle, cores[node], 1))
    return moved, bases


def decompose(
    tree: Tree, sizes: Sequence[int], flat: np.ndarray, rank: int | None, tol: float
) -> Canonical:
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
        isometry, weights, _ = truncate(unfold(rest, 1).T, rank, share_of_bond(tree, tol))
        cores[node] = from_unfolding(isometry, (shape[0], -1, *shape[1:]), 1)
        rest = from_unfolding(weights.T, rest.shape, 1)
    return Canonical([cores[node] for node in range(len(tree))], exponent)


def share_of_bond(tree: Tree, tol: float) -> float:
    """Return the tolerance for one bond; the squares of the errors add up."""
    return tol / math.sqrt(max(1, len(tree) - 1))
