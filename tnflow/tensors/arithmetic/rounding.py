"""Round an operator without losing terms that the Frobenius norm cannot see.

TT-SVD mixes the channels of a bond by their Frobenius norms, so on many sites its rounding errors
alone drown a projector. Here a bond is looked at in several *views*. A view has the values L and R
that some linear functionals on either side give each channel, and sees the operator as L R^T::

    L - V - W - R         V W is an oblique projector on the channels

One view has the singular values of TT-SVD, and another the matrix elements of `norms`. Directions
are added to V and W until no view misses more than it allows (Wedderburn's rank reduction).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tnflow.arrays.cores import multiply, unfold
from tnflow.arrays.factor import qr, svd
from tnflow.arrays.scaling import LOG_2, ROUNDING, Scaled, norm, shift, split_exponent
from tnflow.runtime import threads
from tnflow.tensors.canonical.gauge import capped_exp, share_of_bond, spread
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.elimination import peaks
from tnflow.tensors.tree import Edge

# Where `rank` decides, matrix elements may be off by so many times the error in the Frobenius norm.
_UNEVEN = 10


class _View(NamedTuple):
    """Functionals (rows) of the channels (columns) on both sides, and the error that is allowed."""

    left: np.ndarray
    right: np.ndarray
    allowed: float


@threads.managed()
def rounded(a: TreeData, rank: int | None, tol: float) -> TreeData:
    """Return the operator cut to `rank`, or else to `tol` in its norm and its matrix elements."""
    frame, tree = a.compact.frame(), a.tree
    error = frame.round(rank, tol)
    cores = frame.snapshot().plain_cores(evenly=True)
    best = TreeData(a.kind, tree, cores, a.charges, a.patterns)
    allowed = max(tol, norms.NOISE * len(tree), _UNEVEN * error * (error > tol))
    # The norm of the error bounds its elements, which on few sites is proof enough.
    if math.log(allowed / (error + ROUNDING * len(tree))) >= sum(map(math.log, tree.sizes)) / 2:
        return best
    if norms.is_within(a, best, allowed):
        return best
    return _in_all_views(a, rank, tol)


def _in_all_views(a: TreeData, rank: int | None, tol: float) -> TreeData:
    tree, dense = a.tree, a.dense
    means, elements = _mean_squares(dense), dict[Edge, Scaled]()
    for edge in tree.directed_edges():
        behind = [elements[k, edge[0]] for k in tree.behind(*edge)]
        elements[edge] = norms.large_elements(dense, edge, behind)
    # The errors of the bonds add up in the square for the norm, but linearly for an element.
    log_mean = norms.log_mean_square(dense) + math.log(share_of_bond(tree, 1.0))
    log_element = norms.log_size(a) - math.log(len(tree))
    cores, exponents = map(list, zip(*map(split_exponent, dense.stored)))
    for node, parent in enumerate(tree.parents[1:], 1):
        sides = (node, parent), (parent, node)
        views = [
            _view([means[edge] for edge in sides], log_mean, tol),
            _view([_stacked(means[edge], elements[edge]) for edge in sides], log_element, tol),
        ]
        v, w = _projector([*_by_charge(views, a, node)], rank)
        cores[node] = multiply(v.T, cores[node], 1)
        cores[parent] = multiply(w, cores[parent], tree.axis(parent, node))
    result = TreeData(a.kind, tree, spread(cores, sum(exponents)), None, a.patterns)
    return conversion.like(result, a, "the operator")


def _mean_squares(a: TreeData) -> dict[Edge, Scaled]:
    """Return the channels behind each directed edge in a basis whose mean squares are 1."""
    tree, blocks = a.tree, dict[Edge, Scaled]()
    for node, towards in tree.directed_edges():
        core, total = split_exponent(a.stored[node])
        for other in tree.behind(node, towards):
            block, exponent = blocks[other, node]
            core, total = multiply(block, core, tree.axis(node, other)), total + exponent
        triangle = qr(unfold(core, tree.axis(node, towards)))[1]
        block, exponent = split_exponent(triangle / math.sqrt(tree.sizes[node]))
        blocks[node, towards] = block, total + exponent
    return blocks


def _stacked(*blocks: Scaled) -> Scaled:
    common = max(exponent for _, exponent in blocks)
    return np.vstack([shift(block, exponent - common) for block, exponent in blocks]), common


def _view(sides: list[Scaled], log_scale: float, tol: float) -> _View:
    """Allow `tol` of a scale, but no less than the rounding errors of channels that cancel."""
    (left, m), (right, n) = sides
    noise = norms.NOISE * norm(np.abs(left) @ np.abs(right).T)
    return _View(left, right, max(noise, tol * capped_exp(log_scale - (m + n) * LOG_2)))


def _by_charge(views: list[_View], a: TreeData, node: int) -> Iterator[_View]:
    """Yield the views of the channels of each charge, which must not be mixed."""
    if a.charges is None:
        yield from views
        return
    charges = a.stored[node].legs[1].by_index
    for charge in dict.fromkeys(charges):
        is_kept = np.array([other == charge for other in charges])
        yield from (_View(left * is_kept, right * is_kept, goal) for left, right, goal in views)


def _projector(views: list[_View], rank: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return V and W. The direction that is missed the most, in any view, is taken first."""
    width = views[0].left.shape[1]
    v, w, limit = np.zeros((width, 0)), np.zeros((0, width)), min(width, rank or width)
    while len(w) < limit:
        rest = np.eye(width) - v @ w
        sides = [(view.left @ rest, rest @ view.right.T, view.allowed or 1.0) for view in views]
        found = [(svd(left @ right), left, right, allowed) for left, right, allowed in sides]
        (u, values, vh), left, right, allowed = max(found, key=lambda it: it[0][1][0] / it[3])
        count = min(limit - len(w), np.count_nonzero(values > max(allowed, values[0] / 2)))
        if not count:
            break
        v = np.hstack([v, right @ vh[:count].conj().T / values[:count]])
        w = np.vstack([w, u[:, :count].conj().T @ left])
    if not len(w):
        return np.zeros((width, 1)), np.zeros((1, width))
    if len(w) == width:
        return np.eye(width), np.eye(width)
    # Some channels stay what they are and take in the others, so that no sizes are mixed.
    sizes = peaks(np.vstack([view.left for view in views]))
    scaled = v * sizes[:, None]
    kept = np.sort(
        scipy.linalg.qr((scaled / peaks(scaled)).T, mode="r", pivoting=True)[1][: len(w)]
    )
    return np.linalg.solve(v[kept].T, v.T).T, v[kept] @ w
