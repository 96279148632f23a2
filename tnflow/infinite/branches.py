"""Split a cat state, whose transfer matrix has several eigenvalues of modulus 1."""

import fractions
import math

import numpy as np

from tnflow.arrays.cores import multiply
from tnflow.arrays.scaling import norm
from tnflow.arrays.subspaces import on_unfoldings
from tnflow.infinite import transfer
from tnflow.infinite.data import CellData

# That of an order which is sought, in cells.
LONGEST_PERIOD = 12
# No pure phase has correlations beyond so many sites times the square of the rank.
_CAT = 100
# What is left of one branch in the other, and the infidelity below which two are the same.
_TRACE, _SAME = 1e-12, 1e-10


def branches(x: CellData) -> list[CellData]:
    """Return two parts of a cat state, in a cell that holds its order; none for a pure phase."""
    if x.charges and any(x.gauged.cores[0].modulo):  # such a symmetry may be the broken one
        x = x.dense
    value, block = transfer.second_eigenvector(y := x.exact)
    if abs(value) < math.exp(-len(y.cores) / (_CAT * y.max_rank**2)):
        return []
    turn = fractions.Fraction(np.angle(value) / (2 * math.pi)).limit_denominator(LONGEST_PERIOD)
    x = x.with_gauged(y).over(x.tree.repeated(turn.denominator * len(y.cores)))
    first, *others = x.gauged.cores
    parts = []
    for sign in 1, -1:
        cores = [multiply(on_unfoldings(_positive_part, 1, sign * block.T), first, 1), *others]
        points = transfer.fixed_points(x.gauged._replace(cores=cores))
        parts.append(x.with_gauged(transfer.canonical(points, None, _TRACE)[0]))
    return parts


def without_copies(x: CellData) -> CellData:
    """Return one branch of a state whose branches are all the same, and any other as it is."""
    pure, waiting = list[CellData](), [x]
    while waiting:
        if parts := branches(part := waiting.pop()):
            if max(half.max_rank for half in parts) >= part.max_rank:
                return x  # it is only near a cat
            waiting += parts
        elif (
            pure and transfer.fidelity(*(y.dense.points.cores for y in (pure[0], part))) < 1 - _SAME
        ):
            return x
        else:
            pure.append(part)
    return pure[0] if pure[1:] and len(pure[0].tree) == len(x.tree) else x


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix + matrix.conj().T)
    projector = vectors[:, values > 0] @ vectors[:, values > 0].conj().T
    return projector if norm(projector.imag) > math.sqrt(_TRACE) else projector.real
