"""Operators as states on sites of size n * n, and the linear maps that act on them.

An operator's core already has its two site axes fused, row by row. So it is a state as it stands,
and ``kron(a, b.T)`` on that site is the map from rho to ``a @ rho @ b``.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import join_axes, to_dense
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Leg, add
from tnflow.arrays.patterns import Pattern
from tnflow.runtime.checks import require_memory
from tnflow.tensors.arithmetic import algebra, sparse_sites
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree


def squared(tree: Tree) -> Tree:
    """Return the tree on which the operators of `tree` are states."""
    return Tree(tree.names, tree.parents, {name: size**2 for name, size in tree.dims.items()})


def as_state(rho: TreeData) -> TreeData:
    """Return an operator as a state. Without charges both have the same cores."""
    tree = squared(rho.tree)
    if rho.charges is None:
        return TreeData(TreeState, tree, rho.cores)
    cores = [*map(state_core, rho.cores)]
    values = {tree.names[node]: cores[node].legs[0].by_index for node in tree.sites}
    modulo = tuple(period or None for period in cores[0].modulo)
    return TreeData(TreeState, tree, cores, Charges(values, modulo=modulo))


def state_core(core: ChargedArray) -> ChargedArray:
    """Return the core of an operator with charges, with its site in the order of the rows."""
    (site, *bonds), modulo = core.legs, core.modulo
    if site.parts:
        rows, columns = (part.by_index for part in site.parts)
        site = Leg.of_indices(modulo, (add(modulo, a, b) for a in rows for b in columns))
    return _with_legs(core, [site, *bonds])


def operator_core(core: ChargedArray, like: ChargedArray) -> ChargedArray:
    """Undo `state_core`, for the site of the operator's core `like`."""
    parts = like.legs[0].parts
    if not parts:
        return core
    return join_axes(_with_legs(core, [*parts, *core.legs[1:]]), [2, *[1] * (core.ndim - 1)], [0])


def _with_legs(core: ChargedArray, legs: list[Leg]) -> ChargedArray:
    layout = Layout(core.modulo, tuple(legs[:-1]), tuple(legs[-1:]), core.total)
    return ChargedArray.from_dense(to_dense(core).reshape([leg.size for leg in legs]), layout)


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
    return sparse_sites.on_patterns(TreeData(TreeOperator, squared(a.tree), []), sites).tensor()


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
