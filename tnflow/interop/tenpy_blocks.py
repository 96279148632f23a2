"""Pass cores to and from TeNPy's arrays; the charge blocks of a state without a dense form."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.legs import Leg
from tnflow.runtime.checks import as_array
from tnflow.runtime.optional import require
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.charges import Charges, site_legs
from tnflow.tensors.tree import Tree

STATE_LEGS, OPERATOR_LEGS = ["vL", "p", "vR"], ["wL", "p", "p*", "wR"]


def basis_order(site: Any) -> np.ndarray:
    """Return for each of TeNPy's indices of a site its place in the basis without charges."""
    if not hasattr(site, "sites"):
        return np.asarray(site.perm)
    # A grouped site is sorted by the pipe that fuses its parts, and `perm` only by what came later.
    pipe = site.leg
    if not isinstance(pipe, _arrays().LegPipe):
        pipe = _arrays().LegPipe([part.leg for part in site.sites])
    orders, plain = [*map(_order_in_pipe, site.sites, pipe.legs)], np.empty(site.dim, int)
    sizes = [len(order) for order in orders]
    for indices in np.ndindex(*sizes):
        places = [order[index] for order, index in zip(orders, indices)]
        plain[pipe.map_incoming_flat(list(indices))] = np.ravel_multi_index(places, sizes)
    return plain[site.perm]


def _order_in_pipe(part: Any, leg: Any) -> np.ndarray:
    """Return `basis_order` for the leg that stands for `part` in a grouped site."""
    order = basis_order(part)
    if leg.chinfo.qnumber > part.leg.chinfo.qnumber:  # charges="independent" fuses sorted copies
        return order[part.leg.perm_flat_from_perm_qind(part.leg.sort()[0])]
    return order


def charges_of(sites: Sequence[Any]) -> Charges:
    """Return the charges that TeNPy's sites conserve."""
    periods = [None if period == 1 else int(period) for period in sites[0].leg.chinfo.mod]
    values = [
        (site.leg.qconj * site.leg.to_qflat())[np.argsort(basis_order(site))] for site in sites
    ]
    return Charges(
        [table[:, 0] if len(periods) == 1 else table for table in values], modulo=periods
    )


def read_blocks(
    arrays: Iterable[Any], sites: Sequence[Any], tree: Tree, charges: Charges, has_ends: bool
) -> list[ChargedArray]:
    """Return TeNPy's cores with the axes (site, left, right), without bonds at any ends."""
    cores = []
    for at, (array, site, leg) in enumerate(zip(arrays, sites, site_legs(charges, tree))):
        valid, total = array.chinfo.make_valid, array.qtotal.copy()
        bonds, order = [], basis_order(site)
        is_inner = [at > 0 or not has_ends, at < len(sites) - 1 or not has_ends]
        for bond, is_kept in zip(array.legs[::2], is_inner):
            signed = valid(bond.qconj * bond.charges)
            if is_kept:
                sizes = np.diff(bond.slices).tolist()
                bonds.append(Leg.of(leg.modulo, zip(map(tuple, signed.tolist()), sizes)))
            else:
                total -= signed[0]
        dtype = complex if array.dtype.kind == "c" else float
        cores.append(ChargedArray.zeros([leg, *bonds], tuple(valid(total).tolist()), dtype))
        blocks, sectors = dict(cores[-1].blocks()), np.repeat(range(len(leg.sizes)), leg.sizes)
        for block, slices, _, places in array:
            block = as_array(block, f"a block of core {at}")
            for index, plain in enumerate(order[slices[1]]):
                target = blocks[sectors[plain], *places[::2][is_inner]]
                row = plain - leg.starts[sectors[plain]]
                target[row] = block[:, index].reshape(target.shape[1:])
    return cores


def write_blocks(x: TreeData, sites: Sequence[Any]) -> list[Any] | None:
    """Return TeNPy's cores, or None if a sector of `x` has no one charge under those of `sites`."""
    npc, info = _arrays(), sites[0].leg.chinfo
    left, arrays = npc.LegCharge.from_trivial(1, info), []
    is_reached = {0}
    for at, (core, site) in enumerate(zip(x.cores, sites)):
        for axis in [1] * (at == 0) + [2] * (at == len(sites) - 1):
            core = core.fused(axis, 0, remember_parts=False)
        indices, starts = np.argsort(basis_order(site)), core.legs[0].starts
        on_site = site.leg.qconj * site.leg.to_qflat()
        charges, pieces = dict[int, np.ndarray](), []
        for (sector, before, after), block in core.blocks():
            for index, matrix in zip(indices[starts[sector] :], block):
                if before in is_reached and matrix.any():
                    charge = info.make_valid(left.charges[before] + on_site[index])
                    if (charges.setdefault(after, charge) != charge).any():
                        return None
                    pieces.append((before, site.leg.get_qindex(index), after, matrix))
        bond, unused = core.legs[2], np.zeros(info.qnumber, int)
        listed = np.array([charges.get(k, unused) for k in range(len(bond.sizes))], int)
        right = npc.LegCharge.from_qind(info, [*bond.starts, bond.size], listed)
        arrays.append(npc.zeros([left, site.leg, right.conj()], core.dtype, labels=STATE_LEGS))
        for before, (sector, index), after, matrix in pieces:
            arrays[-1].get_block(np.array([before, sector, after]), insert=True)[:, index] = matrix
        left, is_reached = right, set(charges)
    return arrays


def as_arrays(
    cores: Sequence[np.ndarray], sites: Sequence[Any], bonds: Sequence[Any], totals: Any = None
) -> list[Any]:
    """Return dense cores as TeNPy's, given the charge on the left of each index of the `bonds`."""
    npc, info = _arrays(), sites[0].leg.chinfo
    flat = (np.array(bond, int).reshape(len(bond), info.qnumber) for bond in bonds)
    legs = [npc.LegCharge.from_qflat(info, info.make_valid(charges)).bunch()[1] for charges in flat]
    return [
        npc.Array.from_ndarray(
            permuted(core, basis_order(site)),
            [legs[at], *(site.leg, site.leg.conj())[: core.ndim - 2], legs[at + 1].conj()],
            qtotal=info.make_valid(totals and totals[at]),
            cutoff=0.0,
            labels=STATE_LEGS if core.ndim == 3 else OPERATOR_LEGS,
        )
        for at, (core, site) in enumerate(zip(cores, sites))
    ]


def permuted(core: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a core with the basis of its site in this `order`."""
    for axis in range(1, core.ndim - 1):
        core = core.take(order, axis)
    return core


def unit_cell(kind: type, option: str, sites: int) -> dict[str, int]:
    """Return the option without which TeNPy 1.1 warns, and which TeNPy 1.0 does not know."""
    return {option: sites} if option in inspect.signature(kind).parameters else {}


def _arrays() -> Any:
    return require("tenpy.linalg.np_conserved", "physics-tenpy", "a conversion")
