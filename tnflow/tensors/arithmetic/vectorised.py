"""Operators as states on sites of size n * n.

An operator's core already has its two site axes fused, row by row. So it is a state as it stands,
and ``kron(a, b.T)`` on that site is the map from rho to ``a @ rho @ b``.
"""

from collections.abc import Sequence

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import join_axes, to_dense
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Leg, add
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree


def squared(tree: Tree) -> Tree:
    """Return the tree on which the operators of `tree` are states."""
    return Tree(tree.names, tree.parents, {name: size**2 for name, size in tree.dims.items()})


def charges_of(tree: Tree, cores: Sequence[ChargedArray]) -> Charges:
    """Return the charges that the sites of these cores of a state have."""
    values = {tree.names[node]: cores[node].legs[0].by_index for node in tree.sites}
    return Charges(values, modulo=tuple(period or None for period in cores[0].modulo))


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
