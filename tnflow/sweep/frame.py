"""A tree tensor in mixed canonical form, and the moves of its centre."""

import math
from typing import NamedTuple

import numpy as np

from tnflow.formats.cores import fold, multiply, unfold
from tnflow.formats.gauge import Scaled
from tnflow.formats.tree import Edge, Tree
from tnflow.linalg.factor import extend_basis, qr, truncate


class Region(NamedTuple):
    """Where the centre is: on a bond (no nodes), on a node, or on a pair of nodes.

    `legs` are the directed edges that lead into it.
    """

    nodes: tuple[int, ...]
    legs: tuple[Edge, ...]

    @classmethod
    def of_node(cls, tree: Tree, node: int) -> "Region":
        """Return the region of one node."""
        return cls((node,), tuple([(other, node) for other in tree.neighbours[node]]))


class Frame:
    """Orthonormal bases around a centre, which holds all the weight of the tensor.

    Attributes
    ----------
    cores : list of ndarray
        Outside `region`, isometries towards it. A move makes new arrays and never writes to old
        ones, so that an isometry identifies everything behind it.
    centre : ndarray
        The axes are the fused sites of `region`, then its legs.
    exponent : int
        The tensor is scaled by ``2**exponent``.
    """

    def __init__(self, tree: Tree, start: Scaled) -> None:
        self.tree, self.cores, self.exponent = tree, list(start.cores), start.exponent
        self.region = Region.of_node(tree, start.centre)
        self.centre = self.cores[start.centre]

    def isometry(self, edge: Edge) -> np.ndarray:
        """Return the core at the tail of an edge that points towards the centre."""
        return self.cores[edge[0]]

    def snapshot(self, centre: np.ndarray | None = None) -> Scaled:
        """Return the tensor, or what it would be with another `centre`."""
        centre = self.centre if centre is None else centre
        cores, (nodes, legs) = list(self.cores), self.region
        if not nodes:
            node = legs[1][0]
            cores[node] = multiply(centre[0], cores[node], self.tree.axis(*legs[1]))
        elif len(nodes) == 1:
            node = nodes[0]
            cores[node] = np.ascontiguousarray(centre)
        else:
            node = nodes[1]
            isometry, weights = qr(self._pair_matrix(centre, nodes[0]))
            cores[nodes[0]], cores[node] = self._pair_cores(nodes[0], node, isometry, weights)
        return Scaled(cores, self.exponent, node)

    def move_to(self, node: int) -> None:
        """Carry the centre from its node to another, leaving the tensor as it is."""
        for _, ahead in self.tree.path(self.region.nodes[0], node):
            self.split(ahead)
            self.absorb(ahead)

    def split(self, towards: int) -> None:
        """Factorise the centre by QR, and move it from its node onto the bond to `towards`."""
        self._leave(towards, *qr(self.unfolded(towards)))

    def widen(self, towards: int, basis: np.ndarray, weights: np.ndarray, new: np.ndarray) -> None:
        """Like `split` with the factors given, but add directions of weight zero to the bond."""
        basis = extend_basis(basis, new)
        zeros = np.zeros((basis.shape[1] - len(weights), weights.shape[1]))
        self._leave(towards, basis, np.vstack([weights, zeros]))

    def absorb(self, into: int) -> None:
        """Move the centre from its bond into one of the bond's nodes."""
        first, second = self.region.legs
        edge, matrix = (second, self.centre[0]) if into == second[0] else (first, self.centre[0].T)
        self.centre = multiply(matrix, self.cores[into], self.tree.axis(*edge))
        self.region = Region.of_node(self.tree, into)

    def merge(self, other: int) -> None:
        """Spread the centre from its node over the pair of that node and a neighbour."""
        (node,), tree = self.region.nodes, self.tree
        legs = [leg for end in (node, other) for leg in Region.of_node(tree, end).legs]
        near, far = self._rows(node, other), self._rows(other, node)
        pair = self.unfolded(other) @ unfold(self.cores[other], tree.axis(other, node)).T
        pair = pair.reshape(near[0], -1, far[0], math.prod(far[1:])).swapaxes(1, 2)
        self.centre = pair.reshape(near[0] * far[0], *near[1:], *far[1:])
        self.region = Region((node, other), tuple(leg for leg in legs if {*leg} != {node, other}))

    def truncate(self, node: int, towards: int, rank: int | None, tol: float) -> float:
        """Cut the bond between two nodes by SVD and move the centre onto `towards`.

        The centre is on `node` or on the pair. Returns the relative error.
        """
        if len(self.region.nodes) == 1:
            isometry, weights, error = truncate(self.unfolded(towards), rank, tol)
            self._leave(towards, isometry, weights)
            self.absorb(towards)
        else:
            isometry, weights, error = truncate(self._pair_matrix(self.centre, node), rank, tol)
            self.cores[node], self.centre = self._pair_cores(node, towards, isometry, weights)
            self.region = Region.of_node(self.tree, towards)
        return error

    def unfolded(self, towards: int) -> np.ndarray:
        """Return the centre, which is on a node, as a matrix with one bond as its columns."""
        return unfold(self.centre, self.tree.axis(self.region.nodes[0], towards))

    def _leave(self, towards: int, isometry: np.ndarray, weights: np.ndarray) -> None:
        (node,) = self.region.nodes
        self.cores[node] = fold(isometry, self.centre.shape, self.tree.axis(node, towards))
        self.centre, self.region = weights[None], Region((), ((node, towards), (towards, node)))

    def _rows(self, node: int, other: int) -> tuple[int, ...]:
        """Return the shape of the core on `node` without its bond to `other`."""
        bonds = (
            self.cores[far].shape[self.tree.axis(far, node)]
            for far in self.tree.neighbours[node]
            if far != other
        )
        return len(self.cores[node]), *bonds

    def _pair_matrix(self, pair: np.ndarray, node: int) -> np.ndarray:
        """Return the centre of a pair as a matrix whose rows belong to `node`."""
        first, second = self.region.nodes
        near, far = self._rows(first, second), self._rows(second, first)
        pair = pair.reshape(near[0], far[0], math.prod(near[1:]), -1).swapaxes(1, 2)
        matrix = pair.reshape(math.prod(near), -1)
        return matrix if node == first else matrix.T

    def _pair_cores(
        self, node: int, other: int, left: np.ndarray, right: np.ndarray
    ) -> list[np.ndarray]:
        """Return the cores of `node` and `other` from the factors of `_pair_matrix`."""
        cores = []
        for edge, matrix in (((node, other), left), ((other, node), right.T)):
            rows, axis = self._rows(*edge), self.tree.axis(*edge)
            cores.append(fold(matrix, (*rows[:axis], -1, *rows[axis:]), axis))
        return cores
