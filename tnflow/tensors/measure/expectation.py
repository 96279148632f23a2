"""Expectation values and matrix elements of operators, and of products of site matrices."""

import bisect
from collections.abc import Mapping
from typing import Any

import numpy as np

from tnflow.arrays.cores import (
    Core,
    added_up,
    gram,
    inner,
    multiply,
    operator_parts,
    spaces,
    to_dense,
)
from tnflow.arrays.scaling import norm
from tnflow.network.planner import contract
from tnflow.runtime import threads
from tnflow.tensors.arithmetic import sparse_sites
from tnflow.tensors.arithmetic.inwards import as_number, overlap
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.symmetry import conversion

# An imaginary part up to this fraction is taken for rounding error, if the operator is Hermitian.
_SPURIOUS_IMAGINARY = 1e-9


def of_operator(x: TreeData, a: TreeData) -> float | complex:
    """Return ``<x|a|x> / <x|x>``, as a float if `a` is Hermitian."""
    cores, _, centre = x.gauged
    scaled = TreeData(x.kind, x.tree, cores, x.charges)
    try:
        operator = conversion.like(a, x, "op")
    except ValueError:  # it has no definite charge, but it has a value all the same
        operator, scaled = a.dense, scaled.dense
    value = matrix_element(scaled, operator, scaled) / norm(cores[centre]) ** 2
    spurious = abs(value.imag) / _SPURIOUS_IMAGINARY
    is_real = isinstance(value, float) or (
        norms.is_hermitian(a) and (spurious <= abs(value) or spurious <= norms.size(a))
    )
    return value.real if is_real else value


def matrix_element(bra: TreeData, a: TreeData, ket: TreeData) -> float | complex:
    """Return ``<bra|a|ket>`` between states. All three have the same charges, if any."""
    conjugate = [core.conj() for core in bra.cores]
    if a.patterns:
        return as_number(overlap(a.tree, (conjugate, sparse_sites.product(a, ket).cores), "ss"))
    return as_number(overlap(a.tree, (conjugate, a.matrix_cores, ket.cores), ("o", "oi", "i")))


class Weights:
    """The means of products of site matrices in a state, from one sweep outwards from its centre.

    Beyond a node all bases are orthonormal, and all on the side of the centre is one density matrix
    on the bond. So a product costs only the nodes between its sites, and nothing is factorised.
    """

    @threads.managed()
    def __init__(self, x: TreeData) -> None:
        tree, (cores, _, centre) = x.tree, x.gauged
        self._tree, self._cores = tree, list(cores)
        self._cores[centre] = cores[centre] / norm(cores[centre])
        # Each core times that density matrix, and the next node on its way to the centre.
        self._weighted, self._inwards = {centre: self._cores[centre]}, dict[int, int]()
        for node, ahead, is_outwards in tree.tour(centre):
            if is_outwards:
                bond = gram(self._cores[node], self._weighted[node], tree.axis(node, ahead))
                self._weighted[ahead] = multiply(bond, cores[ahead], tree.axis(ahead, node))
                self._inwards[ahead] = node
        self._places = {node: place for place, node in enumerate(self._weighted)}
        self._on_sites: dict[int, np.ndarray] = {}

    def of_product(self, matrices: Mapping[int, Any]) -> float | complex:
        """Return the mean of ``{node: matrix}``.

        With charges a matrix need not have one, so it and each block is a sum of parts that do.
        """
        if len(matrices) == 1:
            ((node, matrix),) = matrices.items()
            if isinstance(matrix, np.ndarray):
                return matrix.ravel().dot(self._on_site(node)).item()
        blocks: dict[int, dict[int, list[Core]]] = {node: {} for node in matrices or [0]}
        waiting = sorted((self._places[node], node) for node in blocks)
        while True:
            _, node = waiting.pop()
            bra, factors = self._cores[node], blocks.pop(node)
            if node in matrices:
                factors[0] = operator_parts(matrices[node], spaces(bra)[0])
            kets = [bra if waiting else self._weighted[node]]
            for axis, parts in factors.items():
                kets = added_up(multiply(part, ket, axis) for part in parts for ket in kets)
            if not waiting:
                return sum((inner(bra, ket) for ket in kets), 0.0)
            if (ahead := self._inwards[node]) not in blocks:
                blocks[ahead] = {}
                bisect.insort(waiting, (self._places[ahead], ahead))
            axis = self._tree.axis(node, ahead)
            blocks[ahead][self._tree.axis(ahead, node)] = [gram(bra, ket, axis) for ket in kets]

    def _on_site(self, node: int) -> np.ndarray:
        """Return the transposed density matrix of a site, flat; it serves all matrices there."""
        if node not in self._on_sites:
            core, bonds = self._cores[node], self._tree.neighbours[node]
            matrix = contract(
                [core.conj(), self._weighted[node]], [("o", *bonds), ("i", *bonds)], "oi"
            )
            self._on_sites[node] = to_dense(matrix).ravel()
        return self._on_sites[node]
