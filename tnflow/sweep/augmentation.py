"""The basis update of BUG: widen each bond so that it holds the solution throughout a step.

The *predictor* is the solution at some times of the step, as far as the present bases can hold it:
one centre for each time. It travels with the centre. So on its way out to a leaf the bases keep
what the last predictor needs, and on the way back in each node improves on it.
"""

import abc
import math
from collections.abc import Callable, Sequence

from tnflow.arrays.cores import Core, Matrix, from_unfolding, gram, multiply, unfold
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.arrays.subspaces import extend_basis, outside, with_zero_weights
from tnflow.arrays.truncation import leading_directions, truncate
from tnflow.network.rewrites import Augment
from tnflow.sweep.interpreter import Handler
from tnflow.tensors.canonical.frame import Frame

# The least and the largest factor by which a bond is refined at a time.
_FINER = 5, 100


class Augmentation(Handler, abc.ABC):
    """Gives `Augment` its meaning, and carries the predictor from one to the next.

    A bond also gains the `directions` of `Expand`. Across a bond of low rank a local problem sees
    little more than a mean field, and it cannot reach a charge that the bond lacks.

    Parameters
    ----------
    frame : Frame
        Its ranks are those of the state, which no `Augment` changes.
    most : int or None
        The most directions that a bond gains from the predictor.
    least : list of int or None
        For each node, the size up to which the bond to its parent takes them however small.

    Attributes
    ----------
    predictor : list
        The centres. Only their directions matter, not their scales.
    missed : dict
        For each bond, the relative error that it has last left in the predictor.
    """

    def __init__(self, frame: Frame, most: int | None, least: Sequence[int] | None) -> None:
        self._ranks = frame.snapshot().ranks
        self._most, self.predictor, self.missed = most, list[Core](), dict[int, float]()
        self._centre, self._least = frame.centre, least

    @abc.abstractmethod
    def predict(self, frame: Frame) -> None:
        """Replace `predictor` by the solution at the centre of `frame`."""

    @property
    @abc.abstractmethod
    def bond_tol(self) -> float:
        """The relative error that a bond may leave in the predictor."""

    @abc.abstractmethod
    def residual_ratio(self, frame: Frame, lost: Callable[[], Core]) -> float:
        """Return by what factor it matters too much that a bond has `lost` a part of the centre."""

    def is_at(self, frame: Frame) -> bool:
        """Tell whether the centre of `frame` is still where the last `Augment` has left it."""
        return frame.centre is self._centre

    def augment(self, frame: Frame, rewrite: Augment) -> None:
        """Carry the centre to the node of `rewrite`, predict the solution there, and move on."""
        if self.predictor and self.is_at(frame):
            tree = frame.tree
            for edge in tree.path(tree.node(frame.focus), tree.node(rewrite.node)):
                self._move(frame, *edge, expands=False)
        edge = frame.tree.edge(frame.reach(rewrite.node, rewrite), rewrite.towards)
        self.renew(frame)
        self._move(frame, *edge, expands=True)

    def renew(self, frame: Frame) -> None:
        """Predict at the centre of `frame`. The old predictor is void if that has moved alone."""
        if not self.is_at(frame):
            self.predictor, self._centre = [], frame.centre
        self.predict(frame)

    def _move(self, frame: Frame, node: int, ahead: int, expands: bool) -> None:
        tree, bond, axis = frame.tree, max(node, ahead), frame.tree.axis(node, ahead)
        basis, weights, _ = truncate(unfold(frame.centre, axis), self._ranks[bond], ROUNDING)
        basis = self._widened(frame, basis, axis, bond)
        if expands:
            basis = extend_basis(basis, self.directions(frame, ahead, basis))
        beyond = frame.isometry((ahead, node))
        frame.move(
            tree.names[node],
            tree.names[ahead],
            lambda _: (basis, with_zero_weights(weights, basis)),
        )
        behind, back = frame.isometry((node, ahead)), tree.axis(ahead, node)
        self.predictor = [gram(behind, centre, axis) for centre in self.predictor]  # frees the old
        self.predictor = [multiply(matrix, beyond, back) for matrix in self.predictor]
        self._centre = frame.centre

    def _widened(self, frame: Frame, basis: Matrix, axis: int, bond: int) -> Matrix:
        """Return `basis` with the directions of the predictor, as finely as they matter."""
        tol, floor = self.bond_tol, 10 * ROUNDING * math.sqrt(len(self.predictor))

        def lost() -> Core:
            end = _unit(self.predictor[-1])
            isometry = from_unfolding(wider, end.shape, axis)
            return end - multiply(gram(isometry, end, axis).T, isometry, axis)

        def leading(tol: float, most: int | None) -> tuple[Matrix, float]:
            # Each time counts alike, however far the solution has decayed or has yet to grow.
            lacking = (outside(basis, unfold(_unit(centre), axis)) for centre in self.predictor)
            return leading_directions(lacking, max(tol, floor), most)

        room = self._least[bond] - basis.shape[1] if self._least else 0
        while True:
            directions, missed = leading(tol, self._most)
            if directions.shape[1] < room and missed > floor:
                directions, missed = leading(floor, min(room, self._most or room))
            wider, self.missed[bond] = extend_basis(basis, directions), missed
            if not floor < missed <= tol or (ratio := self.residual_ratio(frame, lost)) <= 1:
                return wider
            tol = missed / min(max(ratio, _FINER[0]), _FINER[1])


def _unit(centre: Core) -> Core:
    return centre / (norm(centre) or 1)
