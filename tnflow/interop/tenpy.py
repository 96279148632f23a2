"""Convert chains to and from TeNPy's finite MPS and MPO."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.formats.base import data_of
from tnflow.formats.gauge import Canonical
from tnflow.formats.operator import MPO
from tnflow.formats.state import MPS
from tnflow.interop.charges import by_charge
from tnflow.linalg import threads
from tnflow.linalg.checks import as_positive
from tnflow.linalg.scaling import norm
from tnflow.optional import require

_STATE_LEGS = ["vL", "p", "vR"]
_OPERATOR_LEGS = ["wL", "p", "p*", "wR"]


def from_tenpy(x: Any) -> MPS | MPO:
    """Return a finite MPS or MPO of TeNPy, with its norm and phase.

    TeNPy sorts the basis of a site by charge. That is undone, so the basis is the one that the site
    has with ``conserve=None``. Charge blocks are filled out to dense cores.

    Parameters
    ----------
    x : tenpy.networks.mps.MPS or tenpy.networks.mpo.MPO
        A state in any canonical form or in none, or an operator such as ``model.H_MPO``.

    Returns
    -------
    MPS or MPO
    """
    networks = require("tenpy.networks", "physics-tenpy", "from_tenpy")
    if not isinstance(x, networks.mps.MPS | networks.mpo.MPO):
        hint = "; pass model.H_MPO" * hasattr(x, "H_MPO")
        raise TypeError(f"x must be an MPS or MPO of TeNPy, not {type(x).__name__}{hint}")
    if x.bc != "finite":
        raise ValueError(f"x has bc={x.bc!r}, but tnflow has only finite chains; use bc='finite'")
    return _read_state(x) if isinstance(x, networks.mps.MPS) else _read_operator(x)


@threads.managed()
def to_tenpy(x: MPS | MPO, sites: Sequence[Any], *, tol: float = 1e-10) -> Any:
    """Return a chain as a finite MPS or MPO of TeNPy, in O(d n r^3).

    A state comes in canonical form, with its norm in the attribute ``norm``. An operator has
    ``IdL`` and ``IdR`` only at its ends, which is all that DMRG and TDVP need.

    Parameters
    ----------
    x : MPS or MPO
        Its basis is the one that each site has with ``conserve=None``, as in `from_tenpy`.
    sites : sequence of tenpy.networks.site.Site
        One for each site, such as ``model.lat.mps_sites()``. If they conserve charges, a state must
        have a definite charge, and an operator must change it by a definite amount.
    tol : float
        The relative error that may be made by dropping the parts with other charges.

    Returns
    -------
    tenpy.networks.mps.MPS or tenpy.networks.mpo.MPO
    """
    tenpy = require("tenpy", "physics-tenpy", "to_tenpy")
    if not isinstance(x, MPS | MPO):
        raise TypeError(f"x must be an MPS or MPO, not {type(x).__name__}; TeNPy has only chains")
    sites = _checked_sites(sites, x.dims, tenpy.networks.site.Site)
    tol = as_positive(tol, "tol")
    if isinstance(x, MPO):
        cores = _tenpy_cores(x, sites, tol)
        inner = [None] * (len(sites) - 1)
        operator = tenpy.networks.mpo.MPO
        width = _unit_cell(operator, "mps_unit_cell_width", len(sites))
        return operator(sites, cores, IdL=[0, *inner, None], IdR=[None, *inner, 0], **width)

    if not 0 < x.norm() < math.inf:
        raise ValueError(f"x has the norm {x.norm()}, which TeNPy cannot store; rescale x")
    root, *others = data_of(x).canonical.cores
    cores = _tenpy_cores(data_of(x).with_cores([root / norm(root), *others]), sites, tol)
    values = [np.ones(core.shape[0]) for core in cores] + [np.ones(1)]
    state = tenpy.networks.mps.MPS
    width = _unit_cell(state, "unit_cell_width", len(sites))
    psi = state(sites, cores, values, form=None if others else "B", **width)
    if others:
        psi.canonical_form()
    psi.norm = x.norm()
    return psi


def _read_state(psi: Any) -> MPS:
    if (legs := psi.get_B(0, None).get_leg_labels()) != _STATE_LEGS:
        raise ValueError(f"x has the legs {legs}; only states with one leg on a site are converted")
    cores = []
    for at, site in enumerate(psi.sites):
        # A core takes the power of the singular values on its left that its neighbour lacks.
        form = None if None in psi.form or at == 0 else (1 - psi.form[at - 1][1], None)
        cores.append(_permuted(psi.get_B(at, form).to_ndarray(), np.argsort(site.perm)))
    return psi.norm * MPS(cores)


def _read_operator(op: Any) -> MPO:
    cores = [
        _permuted(op.get_W(at).transpose(_OPERATOR_LEGS).to_ndarray(), np.argsort(site.perm))
        for at, site in enumerate(op.sites)
    ]
    for end, axis, channel in ((0, 0, op.get_IdL(0)), (-1, -1, op.get_IdR(op.L - 1))):
        if channel is not None:
            cores[end] = cores[end].take([channel], axis)
    operator = MPO(cores)
    return operator + operator.H if op.explicit_plus_hc else operator


def _permuted(core: np.ndarray, order: np.ndarray) -> np.ndarray:
    for axis in range(1, core.ndim - 1):
        core = core.take(order, axis)
    return core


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


def _tenpy_cores(x: MPS | MPO, sites: list[Any], tol: float) -> list[Any]:
    """Return the cores as TeNPy's arrays, with a charge on each index of each bond."""
    npc = require("tenpy.linalg.np_conserved", "physics-tenpy", "to_tenpy")
    info = sites[0].leg.chinfo
    source = data_of(x).with_cores(data_of(x).canonical.cores) if info.qnumber else x
    cores = [_permuted(core, site.perm) for core, site in zip(source.cores, sites)]
    bonds = [np.zeros((rank, 0), int) for rank in x.ranks]
    if info.qnumber:
        charges = [site.leg.qconj * site.leg.to_qflat() for site in sites]
        if isinstance(x, MPO):
            charges = [own[:, None] - own for own in charges]
        cores, bonds, error = by_charge(cores, charges, info.make_valid)
        if error > tol:
            raise ValueError(
                f"sites conserves {', '.join(info.names)}, but x has no definite charge: choosing "
                f"one would make a relative error of {error:.1e}. Use sites with conserve=None, "
                "or raise tol"
            )
        cores = Canonical(cores, data_of(x).canonical.exponent).plain_cores(evenly=True)
    legs = [npc.LegCharge.from_qflat(info, bond).bunch()[1] for bond in bonds]
    return [
        npc.Array.from_ndarray(
            core,
            [left, *(site.leg, site.leg.conj())[: data_of(x).legs], right.conj()],
            cutoff=0.0,
            labels=_STATE_LEGS if isinstance(x, MPS) else _OPERATOR_LEGS,
        )
        for core, site, left, right in zip(cores, sites, legs, legs[1:])
    ]


def _unit_cell(kind: type, option: str, sites: int) -> dict[str, int]:
    """Return the option without which TeNPy 1.1 warns, and which TeNPy 1.0 does not know."""
    return {option: sites} if option in inspect.signature(kind).parameters else {}
