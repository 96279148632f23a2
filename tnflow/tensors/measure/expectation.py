"""Expectation values and matrix elements of operators, and of products of site matrices."""

import numpy as np

from tnflow.arrays.cores import Core, added_up, gram, inner, multiply, operator_parts, spaces
from tnflow.arrays.scaling import norm
from tnflow.tensors import norms, sparse_sites
from tnflow.tensors.algebra import Cores
from tnflow.tensors.data import TreeData
from tnflow.tensors.inwards import as_number, overlap
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.tree import Tree

# An imaginary part up to this fraction is taken for rounding error, if the operator is Hermitian.
_SPURIOUS_IMAGINARY = 1e-9


def of_operator(x: TreeData, a: TreeData) -> float | complex:
    """Return ``<x|a|x> / <x|x>``, as a float if `a` is Hermitian."""
    cores = x.canonical.cores
    scaled = TreeData(x.kind, x.tree, cores, x.charges)
    try:
        operator = conversion.like(a, x, "op")
    except ValueError:  # it has no definite charge, but it has a value all the same
        operator, scaled = a.dense, scaled.dense
    value = matrix_element(scaled, operator, scaled) / norm(cores[0]) ** 2
    is_real = isinstance(value, float) or (
        norms.is_hermitian(a)
        and abs(value.imag) <= _SPURIOUS_IMAGINARY * max(norms.size(a), abs(value))
    )
    return value.real if is_real else value


def of_product(x: TreeData, matrices: dict[int, np.ndarray]) -> float | complex:
    """Return the same for ``{node: matrix}``, as a float if all of these are Hermitian."""
    cores = x.canonical.cores
    value = _product_element(x.tree, cores, x.centres, matrices) / norm(cores[0]) ** 2
    return value.real if norms.are_hermitian(matrices.values()) else value


def matrix_element(bra: TreeData, a: TreeData, ket: TreeData) -> float | complex:
    """Return ``<bra|a|ket>`` between states. All three have the same charges, if any."""
    conjugate = [core.conj() for core in bra.cores]
    if a.patterns:
        return as_number(overlap(a.tree, (conjugate, sparse_sites.product(a, ket).cores), "ss"))
    return as_number(overlap(a.tree, (conjugate, a.matrix_cores, ket.cores), ("o", "oi", "i")))


def _product_element(
    tree: Tree, cores: Cores, centres: Cores, matrices: dict[int, np.ndarray]
) -> float | complex:
    """Return <x|matrices|x> from orthogonalised cores, touching only the nodes between them.

    With charges a matrix need not have one, so it and each block is a sum of parts that do.
    """
    blocks: dict[int, list[Core]] = {}
    waiting = set(matrices) or {0}
    node = max(waiting)
    while True:
        while node not in waiting:
            node -= 1
        waiting.remove(node)
        bra = cores[node] if waiting else centres[node]
        factors = {0: operator_parts(matrices[node], spaces(bra)[0])} if node in matrices else {}
        factors |= {tree.axis(node, c): blocks.pop(c) for c in tree.children[node] if c in blocks}
        kets = [bra]
        for axis, parts in factors.items():
            kets = added_up(multiply(part, ket, axis) for part in parts for ket in kets)
        if not waiting:
            return sum((inner(bra, ket) for ket in kets), 0.0)
        blocks[node] = [gram(bra, ket, 1) for ket in kets]
        waiting.add(tree.parents[node])
