"""The mixed canonical form of an infinite chain, in which the local problems are solved.

::

    --A_L--C--  =  --A_C--  =  --C--A_R--

The isometries that fit given centres A_C and bond matrices C best are products of polar factors
(Vanderstraeten, Haegeman and Verstraete, arXiv:1810.07006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Core, multiply
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.arrays.subspaces import on_unfoldings, polar
from tnflow.graphs.gauge import Gauged
from tnflow.infinite.transfer import diagonal


class Mixed(NamedTuple):
    """For each site its centre, the matrix on the bond before it, and its two isometries."""

    centres: Sequence[Core]
    bonds: Sequence[Core]
    lefts: Sequence[Core]
    rights: Sequence[Core]

    @classmethod
    def of(cls, y: Gauged) -> "Mixed":
        """Return the form of a state that is nearly canonical."""
        bonds = [*map(diagonal, y.weights.values(), y.cores)]
        centres = [multiply(bond, core, 1) for bond, core in zip(bonds, y.cores)]
        lefts, rights = ([on_unfoldings(polar, axis, x) for x in centres] for axis in (2, 1))
        return cls(centres, bonds, lefts, rights)

    def moved(self, centres: Sequence[Core], bonds: Sequence[Core]) -> "Mixed":
        """Return the form with other centres and bond matrices, of norm 1."""
        turns = [on_unfoldings(polar, 1, bond).conj() for bond in bonds]
        lefts = [
            on_unfoldings(nearest, 2, multiply(turn, centre, 2), old)
            for centre, turn, old in zip(centres, turns[1:] + turns[:1], self.lefts)
        ]
        rights = [
            on_unfoldings(nearest, 1, multiply(turn.T, centre, 1), old)
            for centre, turn, old in zip(centres, turns, self.rights)
        ]
        return Mixed(centres, bonds, lefts, rights)

    def mismatch(self) -> float:
        """Return how far the two sides of the equation above are apart, at most."""
        bonds = [*self.bonds]
        return max(
            norm(multiply(after.T, left, 2) - multiply(before, right, 1))
            for left, right, before, after in zip(
                self.lefts, self.rights, bonds, bonds[1:] + bonds[:1]
            )
        )


def nearest(matrix: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the nearest isometry. Its directions of weight zero stay as they were."""
    return polar(matrix + ROUNDING * old)
