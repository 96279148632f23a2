"""The linear maps of density operators, as operators on their `vectorised` form."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from tnflow.arrays.patterns import Pattern
from tnflow.runtime.checks import require_memory
from tnflow.tensors.arithmetic import algebra, sparse_sites
from tnflow.tensors.arithmetic.vectorised import charges_of, squared, state_core
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState


def as_state(rho: TreeData) -> TreeData:
    """Return an operator as a state. Without charges both have the same cores."""
    tree = squared(rho.tree)
    if rho.charges is None:
        return TreeData(TreeState, tree, rho.cores)
    cores = [*map(state_core, rho.cores)]
    return TreeData(TreeState, tree, cores, charges_of(tree, cores))


def projector(psi: TreeState) -> TreeOperator:
    """Return ``|psi><psi|``, whose ranks are the squares of those of `psi`."""
    data = data_of(psi).dense
    cores = algebra.product(data.cores, [core.conj() for core in data.cores], ("o", "i", "oi"))
    rho = TreeData(MPO if isinstance(psi, MPS) else TreeOperator, data.tree, cores).tensor()
    return rho if psi.charges is None else rho.with_charges(psi.charges)


def from_left(a: TreeOperator) -> TreeOperator:
    """Return the map from rho to ``a @ rho``."""
    return _one_sided(data_of(a).dense, is_left=True)


def from_right(a: TreeOperator) -> TreeOperator:
    """Return the map from rho to ``rho @ a.H``."""
    return _one_sided(data_of(a.conj()).dense, is_left=False)


def _one_sided(a: TreeData, is_left: bool) -> TreeOperator:
    sites = []
    for node, (core, size) in enumerate(zip(a.stored, a.tree.sizes)):
        used = np.flatnonzero(core.reshape(len(core), -1).any(axis=1))
        _require_room(a.tree.names[node], max(len(used), size) * size, core[0].nbytes)
        rows, columns = np.divmod(
            a.patterns[node].places[used] if node in a.patterns else used, size
        )
        stride, other = (size, 1) if is_left else (1, size)
        idle = np.arange(size) * other * (size**2 + 1)
        places = np.add.outer((rows * size**2 + columns) * stride, idle).ravel()
        pattern = Pattern(size**2, [places])
        sites.append((pattern.embedded(np.repeat(core[used], size, axis=0), places), pattern))
    return sparse_sites.on_patterns(TreeOperator, squared(a.tree), sites).tensor()


def between(left: Mapping[Hashable, Any], right: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Return the factors of the map from rho to ``left @ rho @ right.H``, for two products."""
    factors = {}
    for site, matrix in {**left, **right}.items():
        one = scipy.sparse.identity(matrix.shape[0])
        pair = [scipy.sparse.coo_array(side.get(site, one)) for side in (left, right)]
        _require_room(
            site, pair[0].nnz * pair[1].nnz, np.result_type(*(m.dtype for m in pair)).itemsize
        )
        factors[site] = scipy.sparse.kron(pair[0], pair[1].conj(), "csr")
    return factors


def _require_room(site: Hashable, entries: int, each: int) -> None:
    """Refuse a sparse map with `each` bytes in an entry, besides its place, row and column."""
    what = f"the map of density matrices on site {site!r}"
    require_memory([entries], np.dtype((np.void, each + 3 * 8)), what)
