"""Measures that the solvers share: the norm of a residual, and where a spectrum lies."""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.arrays.scaling import LOG_2, norm, shift
from tnflow.arrays.subspaces import in_common_basis
from tnflow.tensors.arithmetic.inwards import WHOLE, Layers, block_on, overlap
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge


def log_residual(a: TreeData, y: TreeData, b: TreeData) -> float:
    """Return the logarithm of the norm of ``a @ y - b``, in O(d n (R r)^3) for the ranks R and r.

    Expanding the square would lose half of the digits. Instead both terms are written in one
    orthonormal basis, from the leaves up. Only their coordinates in it are kept, so neither that
    basis nor the cores of ``a @ y`` are ever stored.
    """
    tree = y.tree
    product = Layers(tree, [a.matrix_cores, y.matrix_cores], ["om", "mi"])
    target = Layers(tree, [b.matrix_cores], ["oi"])

    def extend(edge: Edge, behind: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
        subtrees = [
            term.extend(edge, [both[which] for both in behind], rows="oi")
            for which, term in enumerate((product, target))
        ]
        if edge == WHOLE:
            return subtrees
        return in_common_basis(subtrees, 2 + len(behind))

    terms = list(zip(block_on(tree, WHOLE, extend), (product.exponent, target.exponent)))
    common = max((exponent for values, exponent in terms if values.any()), default=0)
    first, second = (shift(values, exponent - common) for values, exponent in terms)
    length = norm(first - second)
    return math.log(length) + common * LOG_2 if length else -math.inf


def log_norm_bound(a: TreeData) -> float:
    """Return the logarithm of an upper bound on the largest singular value of a nonzero `a`."""
    # Multiplied out, `a` is a sum of Kronecker products; this is the sum of their norms.
    norms = [np.linalg.norm(core, 2, axis=(0, 1)) for core in a.matrix_cores]
    mantissa, exponent = overlap(a.tree, [norms], [""])
    return min(math.log(mantissa) + exponent * LOG_2, a.canonical.log_norm())


def trace_phase(a: TreeData) -> complex:
    """Return the direction of the mean eigenvalue in the complex plane, or 1 if that is zero."""
    trace = overlap(a.tree, [[np.trace(core) for core in a.matrix_cores]], [""])[0].item()
    return trace / abs(trace) if trace else 1.0
