"""A system with its baths and leads, as one Schrodinger equation with undamped modes."""

import collections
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
from tnflow.equations.kinds import Schrodinger
from tnflow.equations.linear_flow import Operators
from tnflow.equations.operators import on_larger
from tnflow.models.sites import boson
from tnflow.tensors.base import data_of
from tnflow.tensors.build.extension import extended
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.build.terms import Term
from tnflow.tensors.operator import operator_from_terms
from tnflow.tensors.state import TreeState
from tnflow.tensors.symmetry.charges import Charges

# The parts of tol that go to the modes and to their levels. The rest is left for the run.
_FOR_MODES, _FOR_LEVELS = 0.5, 0.1

_Sites = dict[Hashable, ModeSite]


def thermofield(
    operators: Operators, y0: TreeState, couplings: Any, parity: Any, duration: float, tol: float
) -> tuple[Schrodinger, TreeState]:
    """Return the equation and the start, with modes in their vacuum that stand for `couplings`."""
    # The order of the sites is that of h, whose fermionic signs depend on it.
    system, charges = data_of(operators[0][0]).tree, y0.charges
    data_of(y0).tree.require_same(system, "y0 and the operator h")
    read, parity = read_couplings(couplings, system, parity, is_damped=False)
    quanta = {coupling: coupling.charge(charges) for coupling in read} if charges else {}

    share = tol / max(1, overlap(read))
    trial = Trial.of(operators, y0, duration, (1 - _FOR_MODES) * share)
    sites = _sites(read, System(operators, duration), trial, duration, share)
    tree = tree_with(system, sites)
    rims = {name: site.rim(duration) for name, site in sites.items() if not site.coupling.is_lead}
    odd: dict[Hashable, Any] = {name: (0, 1) for name in sites if name not in rims}
    for node, signs in Statistics(system, parity).signs.items():
        odd[system.names[node]] = (1 - signs.diagonal()) / 2
    whole = [(on_larger(operator, tree), f or 1) for operator, f in operators]
    whole += [(operator_from_terms(tree, _terms(sites), odd), 1)] if sites else []
    state = extended(data_of(y0), tree, TreeState).tensor()
    if charges:
        state = state.with_charges(_charges(charges, sites, quanta))
    return SchrodingerWithBaths(whole, state, duration, tol, [*sites], rims), state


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
        q, a = site.coupling.terms, site.lowering()
        terms.append((1, {name: site.energy()}))
        if site.link:
            before = (*site.coupling.label, site.link - 1)
            b = boson(len(sites[before].quanta)).b
            terms += [(1, {before: b.T, name: a}), (1, {before: b, name: a.T})]
        elif site.coupling.is_hermitian:
            terms += [(weight, [*factors, (name, a + a.T)]) for weight, factors in q]
        else:
            terms += [(weight, [*factors, (name, a)]) for weight, factors in adjoint(q)]
            terms += [(weight, [(name, a.T), *factors]) for weight, factors in q]
    return terms


def _charges(charges: Charges, sites: _Sites, quanta: Mapping[Coupling, np.ndarray]) -> Charges:
    values = charges.values if isinstance(charges.values, dict) else dict(enumerate(charges.values))
    for name, site in sites.items():
        values[name] = np.multiply.outer(site.quanta.sum(axis=1), quanta[site.coupling])
    return Charges(values, modulo=charges.modulo)
