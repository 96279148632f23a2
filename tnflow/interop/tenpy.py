"""Convert chains to and from TeNPy's MPS and MPO."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.infinite.charges import neutralised
from tnflow.infinite.data import CellData
from tnflow.infinite.operator import InfiniteMPO
from tnflow.infinite.state import InfiniteMPS
from tnflow.interop.tenpy_blocks import (
    OPERATOR_LEGS,
    STATE_LEGS,
    as_arrays,
    basis_order,
    charges_of,
    permuted,
    read_blocks,
    unit_cell,
    write_blocks,
)
from tnflow.interop.tenpy_cells import cell_of, operator_of_paths, write_infinite
from tnflow.kernels.channels import Channels
from tnflow.runtime import threads
from tnflow.runtime.checks import as_positive
from tnflow.runtime.optional import require
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import MPO
from tnflow.tensors.state import MPS
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.blocking import MixedCharges
from tnflow.tensors.tree import Tree


def from_tenpy(x: Any, *, charges: bool = False) -> Any:
    """Return a finite or infinite MPS or MPO of TeNPy; a finite one with its norm and phase.

    TeNPy sorts the basis of a site by charge. That is undone, so the basis is the one that the site
    has with ``conserve=None``; for a grouped site, that of ``np.kron``.

    Parameters
    ----------
    x : tenpy.networks.mps.MPS or tenpy.networks.mpo.MPO
        A state in any canonical form or in none, or an operator such as ``model.H_MPO``.
    charges : bool
        Keep the charges that the sites conserve, with TeNPy's values. The blocks of a state are
        then passed as they are. By default they are filled out to dense cores.

    Returns
    -------
    MPS, MPO, InfiniteMPS or InfiniteMPO
        The terms of an infinite operator must have a finite range.
    """
    networks = require("tenpy.networks", "physics-tenpy", "from_tenpy")
    if not isinstance(x, networks.mps.MPS | networks.mpo.MPO):
        hint = "; pass model.H_MPO" * hasattr(x, "H_MPO")
        raise TypeError(f"x must be an MPS or MPO of TeNPy, not {type(x).__name__}{hint}")
    if x.bc not in ("finite", "infinite"):
        raise ValueError(f"x has bc={x.bc!r}, which tnflow lacks; use 'finite' or 'infinite'")
    if not isinstance(charges, bool | np.bool_):
        raise TypeError("charges must be True or False; other charges are given by with_charges")
    has_charges = bool(charges and x.chinfo.qnumber)
    if isinstance(x, networks.mps.MPS):
        return _read_state(x, has_charges)
    if x.bc == "infinite":
        return operator_of_paths(x, _operator_cores(x))
    operator = _read_operator(x)
    return operator.with_charges(charges_of(x.sites)) if has_charges else operator


@threads.managed()
def to_tenpy(x: Any, sites: Sequence[Any], *, tol: float = 1e-10) -> Any:
    """Return a chain as an MPS or MPO of TeNPy, in O(d n r^3).

    A state comes in canonical form, with its norm in the attribute ``norm``. If it has charges that
    imply those of `sites`, its blocks are passed as they are. An operator has ``IdL`` and ``IdR``
    on all bonds.

    Parameters
    ----------
    x : MPS, MPO, InfiniteMPS or InfiniteMPO
        Its basis is the one that each site has with ``conserve=None``, as in `from_tenpy`.
    sites : sequence of tenpy.networks.site.Site
        One for each site, such as ``model.lat.mps_sites()``. If they conserve charges, a state must
        have a definite charge, and an operator must change it by a definite amount. For an
        infinite chain they are one or more cells, and a state must have their charges already.
    tol : float
        The relative error that may be made by dropping the parts with other charges.

    Returns
    -------
    tenpy.networks.mps.MPS or tenpy.networks.mpo.MPO
    """
    tenpy = require("tenpy", "physics-tenpy", "to_tenpy")
    if isinstance(x, InfiniteMPS | InfiniteMPO):
        cells = max(1, len(sites) // len(x.dims)) if isinstance(sites, Sequence) else 1
        sites = _checked_sites(sites, x.dims * cells, tenpy.networks.site.Site)
        return write_infinite(x, sites, tenpy)
    if not isinstance(x, MPS | MPO):
        raise TypeError(f"x must be an MPS or MPO, not {type(x).__name__}; TeNPy has only chains")
    sites = _checked_sites(sites, x.dims, tenpy.networks.site.Site)
    tol = as_positive(tol, "tol")
    if isinstance(x, MPO):
        return _write_operator(_in_sectors(data_of(x), sites, tol), sites, tenpy)

    if not 0 < (length := x.norm()) < math.inf:
        raise ValueError(f"x has the norm {length}, which TeNPy cannot store; rescale x")
    root, *others = data_of(x).canonical.cores
    unit = data_of(data_of(x).with_cores([root / norm(root), *others]))
    cores = write_blocks(unit, sites) if unit.charges and sites[0].leg.chinfo.qnumber else None
    if cores is None:
        cores = write_blocks(_in_sectors(unit, sites, tol), sites)
        assert cores is not None
    values = [np.ones(core.shape[0]) for core in cores] + [np.ones(1)]
    state = tenpy.networks.mps.MPS
    width = unit_cell(state, "unit_cell_width", len(sites))
    psi = state(sites, cores, values, form=None if others else "B", **width)
    if others:
        psi.canonical_form()
    psi.norm = length
    return psi


def _in_sectors(x: TreeData, sites: list[Any], tol: float) -> TreeData:
    try:
        return conversion.in_sectors(x, charges_of(sites), tol)
    except MixedCharges as cause:
        names = ", ".join(sites[0].leg.chinfo.names)
        raise ValueError(
            f"sites conserves {names}, but x has no definite charge: {cause}. "
            "Use sites with conserve=None, or raise tol"
        ) from None


def _read_state(psi: Any, has_charges: bool) -> MPS | InfiniteMPS:
    if (legs := psi.get_B(0, None).get_leg_labels()) != STATE_LEGS:
        raise ValueError(f"x has the legs {legs}; only states with one leg on a site are converted")
    # A core takes the power of the singular values on its left that its neighbour lacks.
    is_finite = psi.bc == "finite"
    arrays = (
        psi.get_B(at, None if None in psi.form or at < is_finite else (1 - before[1], None))
        for at, before in enumerate([psi.form[-1], *psi.form[:-1]])
    )
    if not has_charges:
        dense = _in_plain_bases((array.to_ndarray() for array in arrays), psi.sites)
        if is_finite:
            return psi.norm * MPS(dense)
        return data_of(InfiniteMPS(dense)).over(cell_of(psi.sites)).tensor()
    tree, charges = Tree.chain(site.dim for site in psi.sites), charges_of(psi.sites)
    cores = read_blocks(arrays, psi.sites, tree, charges, is_finite)
    if is_finite:
        return psi.norm * TreeData(MPS, tree, cores, charges).tensor()
    cell = cell_of(psi.sites)
    return CellData.of_cores(InfiniteMPS, cell, [*map(neutralised, cores)], charges).tensor()


def _operator_cores(op: Any) -> list[np.ndarray]:
    arrays = (op.get_W(at).transpose(OPERATOR_LEGS).to_ndarray() for at in range(op.L))
    return _in_plain_bases(arrays, op.sites)


def _read_operator(op: Any) -> MPO:
    cores = _operator_cores(op)
    for end, axis, channel in ((0, 0, op.get_IdL(0)), (-1, -1, op.get_IdR(op.L - 1))):
        if channel is not None:
            cores[end] = cores[end].take([channel], axis)
    operator = MPO(cores)
    return operator + operator.H if op.explicit_plus_hc else operator


def _write_operator(x: TreeData, sites: list[Any], tenpy: Any) -> Any:
    channels, info, count = Channels(x), sites[0].leg.chinfo, len(sites)
    fused = (core.reshape(-1, *core.shape[2:]) for core in channels.cores)
    cores, edges = TreeData(MPO, x.tree, fused).tensor().cores, [*itertools.pairwise(range(count))]
    # TeNPy labels a channel by the charge on its left.
    inner = ([np.add(q, x.total) for q in channels.transfers[edge]] for edge in edges)
    bonds = [[np.zeros(info.qnumber, int)], *inner, [np.array(x.total, int)]]
    starts = [0, *(channels.identity.get(edge) for edge in edges), None]
    ends = [None, *(channels.identity.get(edge[::-1]) for edge in edges), 0]
    _complete_identity(starts, range(count + 1), cores, bonds)
    _complete_identity(ends, range(count, -1, -1), cores, bonds)
    arrays = as_arrays(cores, sites, bonds)
    operator = tenpy.networks.mpo.MPO
    width = unit_cell(operator, "mps_unit_cell_width", count)
    return operator(sites, arrays, IdL=starts, IdR=ends, **width)


def _complete_identity(
    marks: list[Any], order: range, cores: list[np.ndarray], bonds: list[list[np.ndarray]]
) -> None:
    """Continue the identity channel `marks` through the bonds in `order` that lack it, in place.

    The new channels lead nowhere, but TeNPy's mixers and exponentials need them.
    """
    for before, bond in itertools.pairwise(order):
        if marks[bond] is None:
            marks[bond] = len(bonds[bond])
            bonds[bond].append(bonds[before][marks[before]])
            if bond > 0:
                cores[bond - 1] = np.pad(cores[bond - 1], [(0, 0)] * 3 + [(0, 1)])
            if bond < len(cores):
                cores[bond] = np.pad(cores[bond], [(0, 1)] + [(0, 0)] * 3)
            site = min(before, bond)
            cores[site][marks[site], :, :, marks[site + 1]] = np.eye(cores[site].shape[1])


def _in_plain_bases(cores: Iterable[np.ndarray], sites: list[Any]) -> list[np.ndarray]:
    return [permuted(core, np.argsort(basis_order(site))) for core, site in zip(cores, sites)]


def _checked_sites(sites: Any, dims: Sequence[int], kind: type) -> list[Any]:
    if not isinstance(sites, Sequence) or not all(isinstance(site, kind) for site in sites):
        raise TypeError("sites must be a list of TeNPy's sites, such as [SpinHalfSite(None)] * 10")
    listed: list[Any] = list(sites)
    if len(listed) != len(dims):
        raise ValueError(
            f"x has {len(dims)} sites, but sites lists {len(listed)}; give one for each"
        )
    for at, (site, size) in enumerate(zip(listed, dims)):
        if site.dim != size:
            raise ValueError(f"site {at} has size {size} in x, but sites[{at}] has size {site.dim}")
        if site.leg.chinfo != listed[0].leg.chinfo:
            raise ValueError(
                f"sites[0] and sites[{at}] conserve different charges; "
                "unite them with TeNPy's set_common_charges"
            )
    return listed
