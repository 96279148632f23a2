"""The projection onto the tangent space, and the retraction back to the manifold."""

from typing import Any, TypeVar

import numpy as np

from tnflow.arrays.cores import from_unfolding, unfold
from tnflow.arrays.subspaces import outside
from tnflow.integrators.splitting import Splitting
from tnflow.runtime import threads
from tnflow.sweep import interpreter
from tnflow.sweep.placement import place
from tnflow.tensors.base import TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.canonical import gauge
from tnflow.tensors.canonical.frame import Frame, Region
from tnflow.tensors.symmetry.conversion import require_dense

Point = TypeVar("Point", bound=TreeTensor)


@threads.managed()
def project(y: Point, z: Any) -> Point:
    """Return the orthogonal projection of `z` onto the tangent space at `y` (Theorem 3.1).

    Parameters
    ----------
    y : state or operator
        The point on the manifold of its ranks.
    z : state, array_like, Sparse, lazy expression or Network
        Any tensor with the sites of `y`. It is contracted once from each side of each edge.

    Returns
    -------
    state or operator
        A tensor with at most twice the ranks of `y`.
    """
    point = require_dense(data_of(require_tree_tensor(y, "y")), "project")
    tree, given, inwards = point.tree, place(z, point, "z"), point.canonical.cores
    centres, bases = gauge.centres(tree, inwards)

    # Each bond has two halves: in the first the variation lies above it, in the second below.
    cores = []
    for node, children in enumerate(tree.children):
        variation = given.project(Region.of_node(tree, node), bases.__getitem__)
        if node:  # the gauge condition
            variation = from_unfolding(
                outside(unfold(inwards[node], 1), unfold(variation, 1)), variation.shape, 1
            )
        halves = [inwards[max(node, other)].shape[1] for other in tree.neighbours[node]]
        shape = [
            half + centres[max(node, other)].shape[1]
            for half, other in zip(halves, tree.neighbours[node])
        ]
        core = np.zeros((len(variation), *shape), np.result_type(variation, y.dtype))
        blocks = [(variation, ()), *((bases[node, child], (child,)) for child in children)]
        for block, below in blocks:
            second = (*below, tree.parents[node])
            corner = (
                slice(half, None) if other in second else slice(half)
                for half, other in zip(halves, tree.neighbours[node])
            )
            core[(slice(None), *corner)] = block
        if node:
            core[(slice(None), *map(slice, halves))] = inwards[node]
        cores.append(core)
    return point.with_cores(cores)


@threads.managed()
def retract(y: Point, delta: Any, *, order: int = 1) -> Point:
    """Return ``y + delta`` at the ranks of `y`, by one step of the splitting integrator.

    The result agrees with the best approximation to first order in `delta`, and `delta` is never
    multiplied out. Pad `y` first to give the ranks room.

    Parameters
    ----------
    y : state or operator
        The point on the manifold of its ranks.
    delta : state, array_like, Sparse, lazy expression or Network
        Any tensor with the sites of `y`.
    order : {1, 2, 4}
        As in `Splitting`. Order 1 is exact if ``y + delta`` has the ranks of `y`; the others are
        not, because the straight line between the two leaves the manifold.
    """
    point = data_of(require_tree_tensor(y, "y"))
    schedule = Splitting(order=order).schedule(y)
    given, frame = place(delta, point, "delta"), point.frame()

    def update(frame: Frame, start: float, stop: float) -> None:
        frame.centre = frame.centre + (stop - start) * given.at_centre(frame)

    interpreter.run(schedule, frame, interpreter.Update(update))
    return point.from_canonical(frame.snapshot())
