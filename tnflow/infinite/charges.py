"""Give charges to the cores of a cell, and to the operators that meet them."""

import contextlib
from collections.abc import Sequence
from typing import Any

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.legs import Leg, add, negated, neutral, sum_of
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.infinite.data import CellData
from tnflow.infinite.operator import InfiniteMPO, rings
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.state import MPS
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.charges import Charges, as_public, require_charges, site_legs
from tnflow.tensors.symmetry.conserved import shared_charges


def neutralised(core: ChargedArray) -> ChargedArray:
    """Return a core with its total charge taken off the charges of its site."""
    site, *bonds = core.legs
    return core.with_legs(
        [site.shifted(negated(core.modulo, core.total)), *bonds], neutral(core.modulo)
    )


def as_given(x: CellData) -> list[ChargedArray]:
    """Undo `neutralised` for each core."""
    cores = []
    for core, site in zip(x.gauged.cores, site_legs(x.charges, x.tree.chain) * 2):
        total = add(site.modulo, site.charges[0], core.legs[0].charges[0], -1)
        cores.append(core.with_legs([site, *core.legs[1:]], total))
    return cores


def charge_of(x: CellData) -> Any:
    """Return the charge of one cell as users write it, or None."""
    if x.charges is None:
        return None
    cores = as_given(x)[: len(x.tree)]
    return as_public(x.charges, sum_of(cores[0].modulo, (core.total for core in cores)))


def with_charges(x: CellData, charges: Any) -> CellData:
    """Return a product state in blocks."""
    if x.charges == require_charges(charges, x.tree.chain):
        return x
    if x.max_rank > 1:
        raise ValueError(
            "of infinite states, only a product can be given charges; give them to the start"
        )
    cores = []
    for site, (core, leg) in enumerate(
        zip(x.dense.gauged.cores, site_legs(charges, x.tree.chain) * 2)
    ):
        bond, total = Leg.trivial(leg.modulo), leg.by_index[abs(core).argmax()]
        blocks = ChargedArray.from_dense(
            core, ChargedArray.zeros([leg, bond, bond], total, float).layout
        )
        if norm(blocks.to_dense() - core) > ROUNDING * norm(core):
            raise ValueError(f"the vector on site {site} has no definite charge")
        cores.append(neutralised(blocks))
    return CellData(x.kind, x.tree, x.gauged._replace(cores=cores), charges)


def shifted_charges(x: CellData, length: int) -> Charges | None:
    """Return those under which the cores are neutral, for a finite chain of this `length`."""
    if x.charges is None:
        return None
    legs = [core.legs[0] for core in x.gauged.cores]
    return Charges([legs[k % len(legs)].by_index for k in range(length)], modulo=legs[0].modulo)


def like(operator: Any, x: CellData, name: str) -> TreeData:
    """Return a finite operator in blocks like the cores of `x`, whose charges it must conserve."""
    data = data_of(operator)
    other = TreeData(MPS, data.tree, [], shifted_charges(x, len(data.tree)))
    return conversion.conserving(data, other, name)


def require_conserving(h: InfiniteMPO, x: CellData, name: str) -> None:
    """Refuse an operator that changes the charges of `x`."""
    if x.charges is not None:
        like(rings([h], x.tree)[0], x, name)


def found_charges(operators: Sequence[InfiniteMPO], x: CellData) -> CellData | None:
    """Return a product state with the charges that it has and `operators` conserve, if any."""
    if x.charges is not None or x.max_rank > 1:
        return None
    finite, cores = [*map(data_of, rings(operators, x.tree))], x.gauged.cores
    tree = finite[0].tree
    start = data_of(MPS.product([cores[k % len(cores)].ravel() for k in tree.sites]))
    for by_node, modulo in shared_charges(tree, (ring.cores for ring in finite), start.cores):
        with contextlib.suppress(ValueError):  # on the ring, they may differ from cell to cell
            found = with_charges(x, Charges(by_node[: len(x.tree)], modulo=modulo))
            for h in operators:
                require_conserving(h, found, "h")
            return found if modulo else None
    return None
