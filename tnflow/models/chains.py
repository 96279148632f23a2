"""Chains of spins and of electrons, with open ends."""

import itertools
from typing import Any

import numpy as np

from tnflow.models.sites import electron, spin
from tnflow.runtime.checks import as_array, as_count
from tnflow.tensors.build.terms import Term
from tnflow.tensors.operator import MPO


def heisenberg(sites: int, *, j: Any = 1.0, delta: Any = 1.0, field: Any = 0.0) -> MPO:
    """Return the Heisenberg (XXZ) chain with open ends, in spin operators S = sigma / 2.

    ``H = j sum_k (Sx_k Sx_k+1 + Sy_k Sy_k+1 + delta Sz_k Sz_k+1) - field sum_k Sz_k``

    The cores are real for real parameters, and the bonds are at most 5. Index 0 is spin up.

    Parameters
    ----------
    sites : int
        The number of spins.
    j, delta : float or array_like
        The coupling and its anisotropy: one number, or one for each of the ``sites - 1`` bonds.
    field : float or array_like
        One number, or one for each site.
    """
    sites, site = as_count(sites, "sites"), spin()
    couplings = _spread(j, "j", sites - 1, "bond")
    anisotropies = _spread(delta, "delta", sites - 1, "bond")
    fields = _spread(field, "field", sites, "site")
    terms: list[Term] = [(-strength, {k: site.sz}) for k, strength in enumerate(fields)]
    for k, (coupling, anisotropy) in enumerate(zip(couplings, anisotropies)):
        terms += [
            (coupling / 2, {k: site.sp, k + 1: site.sm}),
            (coupling / 2, {k: site.sm, k + 1: site.sp}),
            (coupling * anisotropy, {k: site.sz, k + 1: site.sz}),
        ]
    return MPO.from_terms(terms, [2] * sites)


def ising(sites: int, *, j: Any = 1.0, g: Any = 1.0) -> MPO:
    """Return the transverse-field Ising chain with open ends, in Pauli matrices.

    ``H = -j sum_k Z_k Z_k+1 - g sum_k X_k``

    It is critical at ``g = j``. The cores are real for real parameters, and the bonds are at most
    3. Index 0 is spin up.

    Parameters
    ----------
    sites : int
        The number of spins.
    j : float or array_like
        The coupling: one number, or one for each of the ``sites - 1`` bonds.
    g : float or array_like
        The transverse field: one number, or one for each site.
    """
    sites, x, z = as_count(sites, "sites"), 2 * spin().sx, 2 * spin().sz
    couplings, fields = _spread(j, "j", sites - 1, "bond"), _spread(g, "g", sites, "site")
    terms: list[Term] = [(-strength, {k: x}) for k, strength in enumerate(fields)]
    terms += [(-coupling, {k: z, k + 1: z}) for k, coupling in enumerate(couplings)]
    return MPO.from_terms(terms, [2] * sites)


def hubbard(sites: int, *, t: Any = 1.0, u: Any = 0.0) -> MPO:
    """Return the Hubbard chain with open ends, on the sites of `electron`.

    ``H = -t sum_k,s (cdag_k,s c_k+1,s + h.c.) + u sum_k n_k,up n_k,down``

    The bonds are at most 6. The basis of a site is empty, up, down and doubly occupied.

    Parameters
    ----------
    sites : int
        The number of orbitals.
    t : complex or array_like
        The hopping: one number, or one for each of the ``sites - 1`` bonds.
    u : float or array_like
        The repulsion: one number, or one for each site.
    """
    sites, site = as_count(sites, "sites"), electron()
    hoppings, repulsions = _spread(t, "t", sites - 1, "bond"), _spread(u, "u", sites, "site")
    terms: list[Term] = [(strength, {k: site.n_double}) for k, strength in enumerate(repulsions)]
    for (k, hopping), c in itertools.product(enumerate(hoppings), (site.c_up, site.c_down)):
        terms += [(-hopping, {k: c.T, k + 1: c}), (-hopping.conjugate(), {k + 1: c.T, k: c})]
    return MPO.from_terms(terms, [site.size] * sites, parity=[site.parity] * sites)


def _spread(value: Any, name: str, count: int, place: str) -> np.ndarray:
    """Return `count` numbers from one number or from as many."""
    values = as_array(value, name)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number, or one for each {place} ({count})"
        )
    return np.broadcast_to(values, count)
