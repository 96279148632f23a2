"""Spins and electrons on a chain with open ends, or on any graph."""

import itertools
from typing import Any

import networkx as nx
import numpy as np

from tnflow.graphs.operator import GraphOperator
from tnflow.models.sites import electron, spin
from tnflow.runtime.checks import as_array, as_count
from tnflow.tensors.build.terms import Term
from tnflow.tensors.operator import MPO


def heisenberg(sites: int | nx.Graph, *, j: Any = 1.0, delta: Any = 1.0, field: Any = 0.0) -> Any:
    """Return the Heisenberg (XXZ) chain with open ends, in spin operators S = sigma / 2.

    ``H = j sum_k (Sx_k Sx_k+1 + Sy_k Sy_k+1 + delta Sz_k Sz_k+1) - field sum_k Sz_k``

    The cores are real for real parameters, and the bonds are at most 5. Index 0 is spin up.

    Parameters
    ----------
    sites : int or networkx.Graph
        The number of spins, for an `MPO`; or their graph, for a `GraphOperator` with a bond on each
        edge, in the order of ``graph.edges``.
    j, delta : float or array_like
        The coupling and its anisotropy: one number, or one for each bond.
    field : float or array_like
        One number, or one for each site.
    """
    (nodes, bonds), site = _graph_of(sites), spin()
    couplings = _spread(j, "j", len(bonds), "bond")
    anisotropies = _spread(delta, "delta", len(bonds), "bond")
    fields = _spread(field, "field", len(nodes), "site")
    terms: list[Term] = [(-strength, {k: site.sz}) for k, strength in zip(nodes, fields)]
    for (k, m), coupling, anisotropy in zip(bonds, couplings, anisotropies):
        terms += [
            (coupling / 2, {k: site.sp, m: site.sm}),
            (coupling / 2, {k: site.sm, m: site.sp}),
            (coupling * anisotropy, {k: site.sz, m: site.sz}),
        ]
    return _operator(sites, terms, 2)


def ising(sites: int | nx.Graph, *, j: Any = 1.0, g: Any = 1.0) -> Any:
    """Return the transverse-field Ising chain with open ends, in Pauli matrices.

    ``H = -j sum_k Z_k Z_k+1 - g sum_k X_k``

    It is critical at ``g = j``. The cores are real for real parameters, and the bonds are at most
    3. Index 0 is spin up.

    Parameters
    ----------
    sites : int or networkx.Graph
        The number of spins, for an `MPO`; or their graph, for a `GraphOperator` with a bond on each
        edge, in the order of ``graph.edges``.
    j : float or array_like
        The coupling: one number, or one for each bond.
    g : float or array_like
        The transverse field: one number, or one for each site.
    """
    (nodes, bonds), x, z = _graph_of(sites), 2 * spin().sx, 2 * spin().sz
    couplings, fields = _spread(j, "j", len(bonds), "bond"), _spread(g, "g", len(nodes), "site")
    terms: list[Term] = [(-strength, {k: x}) for k, strength in zip(nodes, fields)]
    terms += [(-coupling, {k: z, m: z}) for (k, m), coupling in zip(bonds, couplings)]
    return _operator(sites, terms, 2)


def hubbard(sites: int | nx.Graph, *, t: Any = 1.0, u: Any = 0.0) -> Any:
    """Return the Hubbard chain with open ends, on the sites of `electron`.

    ``H = -t sum_k,s (cdag_k,s c_k+1,s + h.c.) + u sum_k n_k,up n_k,down``

    The bonds are at most 6. The basis of a site is empty, up, down and doubly occupied.

    Parameters
    ----------
    sites : int or networkx.Graph
        The number of orbitals, or their graph as for `ising`.
    t : complex or array_like
        The hopping: one number, or one for each bond.
    u : float or array_like
        The repulsion: one number, or one for each site.
    """
    (nodes, bonds), site = _graph_of(sites), electron()
    hoppings, repulsions = _spread(t, "t", len(bonds), "bond"), _spread(u, "u", len(nodes), "site")
    terms: list[Term] = [(strength, {k: site.n_double}) for k, strength in zip(nodes, repulsions)]
    for ((k, m), hopping), c in itertools.product(zip(bonds, hoppings), (site.c_up, site.c_down)):
        terms += [(-hopping, {k: c.T, m: c}), (-hopping.conjugate(), {m: c.T, k: c})]
    return _operator(sites, terms, site.size, [site.parity] * len(nodes))


def _graph_of(sites: int | nx.Graph) -> tuple[list[Any], list[Any]]:
    graph = sites if isinstance(sites, nx.Graph) else nx.path_graph(as_count(sites, "sites"))
    return [*graph], [*graph.edges()]


def _operator(sites: int | nx.Graph, terms: list[Term], size: int, parity: Any = None) -> Any:
    if isinstance(sites, nx.Graph):
        return GraphOperator.from_terms(sites, terms, dict.fromkeys(sites, size), parity=parity)
    return MPO.from_terms(terms, [size] * sites, parity=parity)


def _spread(value: Any, name: str, count: int, place: str) -> np.ndarray:
    """Return `count` numbers from one number or from as many."""
    values = as_array(value, name)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number, or one for each {place} ({count})"
        )
    return np.broadcast_to(values, count)
