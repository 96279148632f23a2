"""The mean and the spread of the energy, in a state, a density operator or the whole spectrum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import values
from tnflow.arrays.scaling import Scaled
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.arithmetic.inwards import as_number, overlap
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator, identity_like, require_operator
from tnflow.tensors.symmetry import conversion


def require_hamiltonian(h: Any) -> TreeOperator:
    """Return `h`, which must be a Hermitian operator."""
    if not norms.is_hermitian(data_of(require_operator(h, "h"))):
        raise ValueError(
            "h is not Hermitian, so it has no equilibrium; add the missing conjugate terms, or "
            "pass (h + h.H) / 2"
        )
    return h


def identity_for(h: TreeOperator, y: TreeData) -> TreeData:
    """Return the identity with the charges of `y`."""
    return conversion.like(data_of(identity_like(h)), y, "the identity")


def dual(x: TreeData, y: TreeData) -> TreeData:
    """Return the multiple of `x` whose inner product with `y` is 1; it must not be 0 before."""
    mantissa, exponent = inner(x, [y], "ok")
    cores = algebra.scale(1 / values(mantissa).sum().conjugate(), x.cores)
    return TreeData(x.kind, x.tree, algebra.shifted(cores, -exponent), x.charges)


def inner(x: TreeData, factors: Sequence[TreeData], sites: str) -> Scaled:
    """Return the inner product of `x` with a product; `sites` has its indices from o to k."""
    layers = [[core.conj() for core in x.matrix_cores], *(f.matrix_cores for f in factors)]
    return overlap(x.tree, layers, ["ok", *(sites[n : n + 2] for n in range(len(factors)))])


def mean(x: TreeData, h: TreeOperator, y: TreeData) -> float:
    """Return the real part of ``<x|h|y>``."""
    return as_number(inner(x, [conversion.like(data_of(h), y, "h"), y], "oik")).real


def mean_square(x: TreeData, h: TreeOperator, y: TreeData) -> float:
    """Return the real part of ``<x|h h|y>``."""
    a = conversion.like(data_of(h), y, "h")
    return as_number(inner(x, [a, a, y], "oijk")).real


def whole_spectrum(h: TreeOperator) -> tuple[float, float]:
    """Return the mean of all eigenvalues, and their standard deviation."""
    one = identity_like(h)
    middle = mean(dual(data_of(one), data_of(one)), h, data_of(one))
    return middle, math.exp((h.without_charges() - middle * one).log_norm() - one.log_norm())


def residual(h: TreeOperator, y: TreeData, energy: float) -> tuple[float, float]:
    """Return how fast `y` of this `energy` changes, and the rounding error of that rate.

    It is ``|h y - energy y| / |y|`` or ``|h y - y h| / |y|``. The square is expanded, which halves
    the digits, but costs O(R^2 r^3) for the ranks R and r where the norm itself costs O(R^3 r^3).
    """
    x, a = dual(y, y), conversion.like(data_of(h), y, "h")

    def moment(*factors: TreeData) -> float:
        return as_number(inner(x, factors, "oijk")).real

    square = moment(a, a, y)
    others = energy**2 if y.legs == 1 else 2 * moment(a, y, a) - moment(y, a, a)
    noise = np.sqrt(math.exp(norms.log_noise(a)) * norms.size(a))
    return math.sqrt(abs(square - others)), noise
