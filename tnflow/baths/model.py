"""A system with its baths and leads, as one Schrodinger equation."""

import collections
import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from tnflow.baths.couplings import Coupling, adjoint, overlap, read_couplings
from tnflow.baths.equation import SchrodingerWithBaths
from tnflow.baths.fit import fitted, response_rate
from tnflow.baths.layout import tree_with
from tnflow.baths.levels import ModeSite, mode_sites
from tnflow.baths.motion import Motion, System
from tnflow.baths.trial import Trial
from tnflow.equations.kinds import Schrodinger, read_operators
from tnflow.models.sites import boson
from tnflow.runtime import threads
from tnflow.runtime.checks import as_positive, as_tolerance
from tnflow.tensors.base import data_of
from tnflow.tensors.build.extension import extended
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.build.terms import Term
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.state import TreeState
from tnflow.tensors.symmetry.charges import Charges

# The parts of tol that go to the modes and to their levels. The rest is left for the run.
_FOR_MODES, _FOR_LEVELS = 0.5, 0.1

_Sites = dict[Hashable, ModeSite]


@dataclasses.dataclass(frozen=True)
class Model:
    """The result of `with_baths`: an `equation` and its `start`, for `evolve`."""

    equation: Schrodinger
    start: TreeState


@threads.managed()
def with_baths(
    h: Any, y0: TreeState, couplings: Any, *, duration: float, tol: float = 1e-3, parity: Any = None
) -> Model:
    """Couple a system to baths and leads, and return the whole as an equation with its start.

    Each bath becomes a few modes in their vacuum, which also stand for its temperature (the
    thermofield picture). Their frequencies, their levels and their tree follow from `duration` and
    `tol`. The number of modes is about a sixth of `duration` times the width of the density. The
    fit costs its cube, and takes about a second for 50 modes.

    Parameters
    ----------
    h : operator or list
        The system's Hamiltonian, as for `Schrodinger`. Drives are sampled from 0 to `duration`.
    y0 : MPS or TreeState
        The system at t = 0, when all baths are thermal and not yet coupled. Its charges are kept.
    couplings : list of (bath, {site: q, ...})
        Each adds ``sum g (q^H a + a^H q)`` with modes of its own, and no counter-term. The bath is
        a `Bath`, a `Lead` or an environment of QuTiP. Several sites mean the product of their q.
    duration : float
        Runs may have times from 0 to this, and are refused otherwise.
    tol : float
        The error that the modes and their levels may cause in an observable of the system that has
        the norm 1. It is checked to second order in the coupling, which is exact for pure
        dephasing, and is otherwise an estimate. The error of the run's method comes on top.
    parity : list or dict, optional
        That of the system's fermionic sites, as for ``from_terms``.

    Returns
    -------
    Model
        With the attributes ``equation`` and ``start``. The system's sites keep their names. Those
        of entry k of `couplings` are ``("particle", k, j)``, and unless q is Hermitian also
        ``("hole", k, j)``. A run may go on from the state of another, but is refused if that has
        been changed: pulses belong in `h`.

    Raises
    ------
    ValueError
        If no modes can stand for a bath within `tol`, or it would take too many modes or levels.

    Examples
    --------
    >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> h, up = tn.MPO.from_terms([(0.5, {0: x})], [2]), tn.MPS.product([[1, 0]])
    >>> model = tn.with_baths(h, up, [(tn.Bath.ohmic(0.1, 5), {0: z})], duration=2)
    >>> model.start.expect({0: z})
    1.0
    """
    duration, tol = as_positive(duration, "duration"), as_tolerance(tol, "tol")
    operators = read_operators(h, "h")
    if not isinstance(y0, TreeState):
        raise TypeError(
            f"y0 must be an MPS or TreeState, not {type(y0).__name__}; "
            "for a mixed start, run each of its pure states"
        )
    # The order of the sites is that of h, whose fermionic signs depend on it.
    system, charges = data_of(operators[0][0]).tree, y0.charges
    data_of(y0).tree.require_same(system, "y0 and the operator h")
    read, parity = read_couplings(couplings, system, parity)
    quanta = {coupling: coupling.charge(charges) for coupling in read} if charges else {}

    share = tol / max(1, overlap(read))
    trial = Trial.of(operators, y0, duration, (1 - _FOR_MODES) * share)
    sites = _sites(read, System(operators, duration), trial, duration, share)
    tree = tree_with(system, sites)
    rims = {name: site.rim(duration) for name, site in sites.items() if not site.coupling.is_lead}
    odd: dict[Hashable, Any] = {name: (0, 1) for name in sites if name not in rims}
    for node, signs in Statistics(system, parity).signs.items():
        odd[system.names[node]] = (1 - signs.diagonal()) / 2
    whole = [
        (extended(data_of(operator), tree, TreeOperator).tensor(), 1 if f is None else f)
        for operator, f in operators
    ]
    whole += [(operator_from_terms(tree, _terms(sites), odd), 1)] if sites else []
    state = extended(data_of(y0), tree, TreeState).tensor()
    if charges:
        state = state.with_charges(_charges(charges, sites, quanta))
    return Model(SchrodingerWithBaths(whole, state, duration, tol, [*sites], rims), state)


def _sites(
    couplings: list[Coupling], system: System, trial: Trial | None, duration: float, share: float
) -> _Sites:
    """Return the modes of all couplings with their levels, each coupling within `share` of tol."""
    motions = {c: system.motion(c.operator, c.amplitude) for c in couplings}
    # Couplings that differ only in the width of their motion, as in an aggregate, share one fit.
    groups = collections.defaultdict(list)
    for c, motion in motions.items():
        groups[*map(id, c.spectra), c.amplitude, round(motion.centre * duration)].append(c)
    rates = (
        response_rate(c.spectra, motions[c].centre, c.norm, duration) for c, *_ in groups.values()
    )
    broadening = max(rates, default=0)
    sites: _Sites = {}
    check = trial.sufficient if trial else None
    for group in groups.values():
        first, radii = group[0], np.max([motions[c].radii for c in group], axis=0)
        widest = Motion(motions[first].centre, radii, motions[first].margin + broadening)
        error = _FOR_MODES * share / (2 * first.amplitude) ** 2
        modes = fitted(first.spectra, widest, duration, error)
        for c in group if modes.w.size else ():
            motion = motions[c]._replace(margin=widest.margin)
            found = mode_sites(c, modes, motion, system.room, duration, _FOR_LEVELS * share, check)
            sites |= {(*c.label, j): site for j, site in enumerate(found)}
    return sites


def _terms(sites: _Sites) -> list[Term]:
    terms: list[Term] = []
    for name, site in sites.items():
        q, a = site.coupling.factors, site.lowering()
        terms.append((1, {name: site.energy()}))
        if site.link:
            before = (*site.coupling.label, site.link - 1)
            b = boson(len(sites[before].quanta)).b
            terms += [(1, {before: b.T, name: a}), (1, {before: b, name: a.T})]
        elif site.coupling.is_hermitian:
            terms.append((1, [*q, (name, a + a.T)]))
        else:
            terms += [(1, [*adjoint(q), (name, a)]), (1, [(name, a.T), *q])]
    return terms


def _charges(charges: Charges, sites: _Sites, quanta: Mapping[Coupling, np.ndarray]) -> Charges:
    values = charges.values if isinstance(charges.values, dict) else dict(enumerate(charges.values))
    for name, site in sites.items():
        values[name] = np.multiply.outer(site.quanta.sum(axis=1), quanta[site.coupling])
    return Charges(values, modulo=charges.modulo)
