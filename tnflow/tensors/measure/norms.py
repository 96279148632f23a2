"""How large an operator is, in the sense of its largest singular value.

The Frobenius norm is cheap but can be blind: on d spins the identity has 2**(d/2) times that of
the projector on one state, which so drowns in rounding error. Matrix elements between product
states have no such factor. Any of them is a lower bound on the spectral norm, and one sweep finds
large ones.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import direct_sum, move_axis, multiply
from tnflow.arrays.factor import qr
from tnflow.arrays.products import as_real
from tnflow.arrays.scaling import ASYMMETRY, LOG_2, ROUNDING, SAFE_EXPONENT, Scaled, split_exponent
from tnflow.runtime import threads
from tnflow.tensors.arithmetic import algebra, sparse_sites
from tnflow.tensors.arithmetic.inwards import WHOLE, block_on
from tnflow.tensors.canonical.gauge import capped_exp
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.elimination import peaks
from tnflow.tensors.tree import Edge

# The relative error that each node of an operator may have from its construction and from a sweep.
NOISE = 100 * ROUNDING
# Power iterations on a site matrix. One is exact for rank 1 and for diagonal matrices.
_ITERATIONS = 3


def log_size(a: TreeData) -> float:
    """Return the logarithm of a lower bound on the spectral norm, which is usually near it."""
    return a.dense.remembered(_log_size)


def size(a: TreeData) -> float:
    """Return the bound of `log_size` itself, or about the largest float."""
    return capped_exp(log_size(a))


def is_hermitian(a: TreeData) -> bool:
    """Tell whether an operator equals its adjoint, but for rounding errors."""
    return a.dense.remembered(_is_hermitian)


def are_hermitian(matrices: Iterable[Any]) -> bool:
    """Tell whether each of some dense or sparse matrices is, but for rounding errors."""
    return all(abs(m - m.conj().T).max() <= ASYMMETRY * abs(m).max() for m in matrices)


def log_non_hermitian(a: TreeData) -> float:
    """Return the `log_distance` of an operator from its adjoint."""
    return a.dense.remembered(_log_non_hermitian)


def log_distance(a: TreeData, b: TreeData) -> float:
    """Return `log_size` of the difference of two operators."""
    return log_size(_difference(a, b))


def is_within(a: TreeData, b: TreeData, tol: float) -> bool:
    """Tell whether no element of ``a - b`` is found above `tol` times the size of `a`."""
    return _is_at_most(_log_largest_element(_difference(a, b)) - math.log(tol), a)


def log_mean_square(a: TreeData) -> float:
    """Return the logarithm of the root mean square of the singular values."""
    return a.compact.canonical.log_norm() - sum(map(math.log, a.tree.sizes)) / 2


def log_noise(a: TreeData) -> float:
    """Return the `log_distance` from `a` that rounding errors can explain."""
    return log_size(a) + math.log(NOISE * len(a.tree))


def moderate(a: TreeData) -> tuple[TreeData, int]:
    """Write an operator as one of moderate size times ``2**exponent``."""
    exponent = round(log_size(a) / LOG_2) if log_size(a) > -math.inf else 0
    if abs(exponent) < SAFE_EXPONENT / 4:  # even a product of four is safe
        return a, 0
    cores = algebra.shifted(a.stored, -exponent)
    return TreeData(a.kind, a.tree, cores, a.charges, a.patterns), exponent


def _log_non_hermitian(a: TreeData) -> float:
    ours, theirs = sparse_sites.aligned(a, sparse_sites.adjoint(a))
    is_plain = all(map(np.array_equal, ours.stored, theirs.stored))  # as from Hermitian matrices
    return -math.inf if is_plain else log_distance(ours, theirs)


def _is_hermitian(a: TreeData) -> bool:
    distance = log_non_hermitian(a)
    return distance == -math.inf or _is_at_most(distance - math.log(NOISE * len(a.tree)), a)


def _is_at_most(log: float, a: TreeData) -> bool:
    """Compare with `log_size`, without its search where the mean square will do."""
    return log <= log_mean_square(a) or log <= log_size(a)


def _difference(a: TreeData, b: TreeData) -> TreeData:
    a, b = sparse_sites.aligned(a.dense, b.dense)
    cores = map(direct_sum, a.stored, algebra.scale(-1.0, b.stored))
    return TreeData(a.kind, a.tree, cores, None, a.patterns)


@threads.managed()
def _log_size(a: TreeData) -> float:
    return max(log_mean_square(a), _log_largest_element(a))


def _log_largest_element(a: TreeData) -> float:
    """Search for product states u and v with a large ``|<u|a|v>|``."""
    block, exponent = block_on(a.tree, WHOLE, functools.partial(large_elements, a))
    largest = np.abs(block).max()
    return math.log(largest) + exponent * LOG_2 if largest else -math.inf


def large_elements(a: TreeData, edge: Edge, behind: Sequence[Scaled]) -> Scaled:
    """Return the element of each channel (columns) between some pairs of product states (rows).

    The states lie behind `edge`, and extend those of the blocks `behind`. Each pair is the best for
    one channel, or for what that channel has beyond the span of the others, since that is all that
    remains if they cancel further on.
    """
    tree, (node, towards) = a.tree, edge
    core, total = split_exponent(a.stored[node])
    core = core[:, None] if towards < 0 else move_axis(core, tree.axis(*edge), 1)
    for axis, (block, exponent) in enumerate(behind, 2):
        core, total = multiply(block, core, axis), total + exponent
    # On a sparse site the states are unit vectors, so its entries may stand in one column.
    rows = len(core) if node in a.patterns else tree.sizes[node]
    # The axes are (channel, pair of states behind, out, in).
    table = core.reshape(rows, len(core) // rows, core.shape[1], -1).transpose(2, 3, 0, 1)
    flat = table.reshape(len(table), -1)
    channels = flat / peaks(flat.T)[:, None]
    goals = qr(channels.T)[0].T
    if towards < 0 or len(tree.children[towards]) <= 2:  # else the rows would multiply too far
        goals = np.vstack([channels, goals])
    if node in a.patterns:
        elements = flat[:, np.abs(goals).argmax(axis=1)].T
    else:
        elements = _best_pairs(goals.reshape(-1, *table.shape[1:])) @ flat.T
    block, exponent = split_exponent(elements)
    return block, total + exponent


def _best_pairs(goals: np.ndarray) -> np.ndarray:
    """Return for each stack of matrices a flat functional: its largest one's leading element."""
    each, (_, count, _, columns) = np.arange(len(goals)), goals.shape
    parts = as_real(np.ascontiguousarray(goals)).reshape(len(goals), count, -1)
    below = np.einsum("gkn,gkn->gk", parts, parts).argmax(axis=1)
    matrices = goals[each, below]
    adjoints = matrices.conj().swapaxes(1, 2)
    longest = np.einsum("gio,goi->gi", adjoints, matrices).real.argmax(axis=1)
    # The largest entries of a goal are near 1, so these few products need no rescaling.
    left = matrices[each, :, longest, None]
    for _ in range(_ITERATIONS - 1):
        left = matrices @ (adjoints @ left)
    pairs = left.conj() * (adjoints @ left).reshape(-1, 1, columns)
    lengths = np.linalg.norm(pairs, axis=(1, 2), keepdims=True)
    functionals = np.zeros(goals.shape, goals.dtype)
    functionals[each, below] = pairs / np.where(lengths, lengths, 1.0)
    return functionals.reshape(len(goals), -1)
