"""Transfer matrices of a cell: their fixed points, the canonical form, and what decays.

A core has the axes (site, left, right), and a block on a bond the axes (bra, ket). Whatever is
written for the left side serves the right one too, on `mirrored` cores.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from tnflow.arrays.cores import (
    Core,
    Matrix,
    contiguous,
    gram,
    inner,
    mapped,
    multiply,
    spaces,
    split,
    values,
)
from tnflow.arrays.gates import as_gate
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.arrays.subspaces import on_unfoldings, polar
from tnflow.arrays.tables import NO_REALS
from tnflow.arrays.truncation import weighted_truncation
from tnflow.graphs.gauge import Gauged
from tnflow.local.iterative import dominant_eigenvector
from tnflow.network.planner import contract

# The residuals of a fixed point, and of an eigenvector of which only the eigenvalue counts.
_FIXED, _DECAYING = 1e-13, 1e-10
# The vectors of ARPACK, and the size up to which a dense matrix takes its place.
_DENSE = 40
# The cells over which the scales of a user's gauge are measured.
_BALANCING = 4
# A state whose two fixed points have a smaller overlap has no limit on an infinite chain.
_ORTHOGONAL = 1e-10


def gauged(cores: Iterable[Core], weights: Iterable[np.ndarray]) -> Gauged:
    """Return near isometries towards the right, with the weights on the bond before each."""
    return Gauged([*cores], {(k - 1, k): w for k, w in enumerate(weights)})


def mirrored(cores: Sequence[Core]) -> list[Core]:
    """Return the cores from right to left."""
    return [core.transpose(0, 2, 1) for core in reversed(cores)]


def turned(bonds: Sequence[Core]) -> list[Core]:
    """Return what lies on the bond before each core, for the `mirrored` ones."""
    return [bonds[0], *bonds[:0:-1]]


def diagonal(entries: np.ndarray, core: Core) -> Core:
    """Return a diagonal matrix on the left bond of `core`."""
    return as_gate(np.diag(entries), [spaces(core)[1]])


def transfer(block: Core, bra: Core, ket: Core) -> Core:
    """Return a block carried over one site. The `bra` is conjugated already."""
    return contract([block, ket, bra], ["ab", "sbd", "sac"], "cd", rows=1)


def through(bras: Sequence[Core], kets: Sequence[Core]) -> Callable[[Core], Core]:
    """Return the transfer matrix of a cell, as a function of a block."""
    pairs = [(contiguous(bra.conj()), contiguous(ket)) for bra, ket in zip(bras, kets)]
    return lambda block: functools.reduce(lambda x, pair: transfer(x, *pair), pairs, block)


def closed(left: Core, right: Core) -> float | complex:
    """Return the contraction of the blocks on the two sides of a bond."""
    return inner(left.conj(), right)


def on_flat(
    function: Callable[[Core], Core], like: Core
) -> Callable[[np.ndarray, np.ndarray], None]:
    """Return a map of blocks as a product with their `flat` entries."""

    def product(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = flat(function(shaped(x, like)))

    return product


def flat(block: Core) -> np.ndarray:
    """Return the entries of a block."""
    return values(contiguous(block)).ravel()


def shaped(entries: np.ndarray, like: Core) -> Core:
    """Undo `flat`."""
    return mapped(lambda old: entries.reshape(old.shape), contiguous(like))


class FixedPoints(NamedTuple):
    """Cores of norm 1, and all that lies on each side of the bond before each of them."""

    cores: list[Core]
    lefts: list[Core]
    rights: list[Core]

    def mirrored(self) -> "FixedPoints":
        """Return those of the chain from right to left."""
        return FixedPoints(mirrored(self.cores), turned(self.rights), turned(self.lefts))


def balanced(cores: Sequence[Core]) -> list[Core]:
    """Return the same state with near isometries towards the right, however bad its gauge is."""
    root = diagonal(np.ones(cores[0].shape[1]), cores[0]).T
    for _ in range(_BALANCING):
        before, isometries = root, []
        for core in reversed(cores):
            centre = multiply(root, core, 2)
            isometries.append(on_unfoldings(polar, 1, centre))
            root = gram(isometries[-1], centre, 1)
            root = root * (math.sqrt(len(root)) / (norm(root) or 1))
    *others, first = isometries
    inverse = on_unfoldings(np.linalg.pinv, 1, before)
    first = multiply(inverse.T, multiply(root.T, first, 1), 1)
    return [*map(contiguous, [first, *others[::-1]])]


def fixed_points(y: Gauged) -> FixedPoints:
    """Return them, from a start that is exact if the cores and the weights are canonical."""
    cores, weights = y.cores, y.weights[-1, 0]
    scales, one = diagonal(weights, cores[0]), diagonal(np.ones(len(weights)), cores[0])
    growth, left = _fixed_point(cores, diagonal(weights**2, cores[0]), 1.0)
    # Truncations spoil the right block only where it has no weight, which needs no accuracy.
    squares = multiply(scales, multiply(scales.T, mapped(np.ones_like, one), 1), 0)
    right = _fixed_point(mirrored(cores), one.T, flat(squares.T))[1]
    if not growth > 0 or not (overlap := closed(left, right).real) > _ORTHOGONAL * norm(left):
        raise ValueError("the state is zero, or its cores have no limit on an infinite chain")
    cores = [core * growth ** (-0.5 / len(cores)) for core in cores]
    lefts, rights = [left / overlap], [right]
    for ours, theirs in zip(cores[:-1], mirrored(cores)):
        lefts.append(transfer(lefts[-1], ours.conj(), ours))
        rights.append(transfer(rights[-1], theirs.conj(), theirs))
    return FixedPoints(cores, lefts, turned(rights))


def _fixed_point(cores: Sequence[Core], guess: Core, scales: Any) -> tuple[float, Core]:
    """Return the eigenvalue and the block, in the norm in which its entries have these `scales`."""
    step, dtype = through(cores, cores), np.result_type(*(core.dtype for core in cores))
    product = on_flat(lambda x: shaped(scales * flat(step(shaped(flat(x) / scales, x))), x), guess)
    start = (scales * flat(guess)).astype(dtype)
    # From a positive start, the parts of a cat state keep their weights.
    value, vector = dominant_eigenvector(product, start, _FIXED)
    return value.real, shaped(norm(start) * vector / scales, guess)


def canonical(
    points: FixedPoints, rank: Any = None, cutoff: float = ROUNDING
) -> tuple[Gauged, float]:
    """Return isometries with their Schmidt values, and the error. No value is inverted."""
    root = on_unfoldings(_root, 1, points.rights[0])
    isometries, bonds = [], []
    for core, left in zip(reversed(points.cores), reversed(points.lefts)):
        centre = multiply(root, core, 2)
        isometries.append(on_unfoldings(polar, 1, centre))
        root = gram(isometries[-1], centre, 1)
        bonds.append(multiply(root, on_unfoldings(_root, 1, left), 1))
    return in_schmidt_bases(isometries[::-1], bonds[::-1], rank, cutoff)


def _root(block: np.ndarray) -> np.ndarray:
    squares, vectors = np.linalg.eigh(block)
    return (vectors * np.sqrt(squares.clip(0))) @ vectors.conj().T


def in_schmidt_bases(
    rights: Sequence[Core], bonds: Sequence[Core], rank: Any, cutoff: float
) -> tuple[Gauged, float]:
    """Truncate isometries by the matrix on the bond before each; also return the relative error."""
    cuts = []

    def factorise(matrix: Matrix) -> tuple[Matrix, Matrix]:
        cuts.append(weighted_truncation(matrix, NO_REALS, rank, cutoff))
        return cuts[-1][:2]

    bases = [split(bond, [1], [0], factorise, (1, 0))[0] for bond in bonds]
    weights = (np.maximum(cut[3] / norm(cut[3]), ROUNDING**2) for cut in cuts)
    return gauged(rotated(rights, bases), weights), math.hypot(*(cut[2] for cut in cuts))


def rotated(cores: Sequence[Core], bases: Sequence[Core]) -> list[Core]:
    """Return cores in a new basis on the bond before each, given as a matrix (old, new)."""
    return [
        contiguous(contract([left, core, right.conj()], ["ba", "sbc", "cd"], "sad"))
        for left, core, right in zip(bases, cores, [*bases[1:], bases[0]])
    ]


def second_eigenvector(y: Gauged) -> tuple[complex, Core]:
    """Return the eigenvalue after the first, and its neutral right block, of a canonical state."""
    weights, core = y.weights[-1, 0], y.cores[0]
    one, left = diagonal(np.ones(len(weights)), core).T, diagonal(weights**2, core)
    step = through(mirrored(y.cores), mirrored(y.cores))
    return _largest(lambda x: step(x) - closed(left, x) * one, one)


def fidelity(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    """Return the squared overlap per site of two states with dense cores of norm 1."""
    length = math.lcm(len(first), len(second))
    bras, kets = ([*cores] * (length // len(cores)) for cores in (first, second))
    block = np.random.default_rng(0).standard_normal((first[0].shape[1], second[0].shape[1]))
    # Each site's share of the eigenvalue is taken out, since a long cell may make that underflow.
    sizes = []
    for bra, ket in zip(bras, kets):
        sizes.append(norm(block := transfer(block, bra.conj(), ket)))
        if not sizes[-1]:
            return 0.0
        block = block / sizes[-1]
    value = _largest(through(bras, [ket / size for ket, size in zip(kets, sizes)]), block)[0]
    return abs(value) ** (2 / length) * math.exp(2 * np.mean(np.log(sizes)))


def _largest(function: Callable[[Core], Core], like: Core) -> tuple[complex, Core]:
    """Return the eigenvalue of the largest modulus, which may be one of many, and its block."""

    def product(x: np.ndarray) -> np.ndarray:
        return flat(function(shaped(x + 0j, like)))

    if (size := flat(like).size) <= _DENSE:
        found, vectors = np.linalg.eig(np.transpose([*map(product, np.eye(size))]))
    else:
        start = np.random.default_rng(0).standard_normal(size) + 0j
        matrix = LinearOperator((size, size), product, dtype=complex)
        found, vectors = eigs(matrix, 1, v0=start, ncv=_DENSE, tol=_DECAYING)
    return complex(found[best := abs(found).argmax()]), shaped(vectors[:, best].copy(), like)
