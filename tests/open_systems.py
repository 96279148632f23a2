"""Small open systems on a chain and on a tree, with their dense generators."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.integrate
from dense import X, Y, Z, heisenberg_terms, lindblad_generator

import tnflow as tn

LOWER = np.array([[0.0, 1], [0, 0]])
FERMION = tn.models.fermion()


class System(NamedTuple):
    """An operator, jumps and a pure start, with a way to make further operators."""

    build: Any
    h: Any
    jumps: list
    y0: Any
    drive: Any
    seen: dict

    def dense(self, product):
        return (self.build([(1, product)]) if isinstance(product, dict) else product).to_dense()

    def generator(self, field=0.0):
        jumps = [(rate, self.dense(jump)) for rate, jump in self.jumps]
        return lindblad_generator((self.h + field * self.drive).to_dense(), jumps)

    def flowed(self, rho, times, drive=lambda t: 0.0):
        """Return the dense matrices at `times`."""
        static, driven = self.generator(), self.generator(1.0) - self.generator()
        options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-12, "method": "DOP853"}
        run = scipy.integrate.solve_ivp(
            lambda t, x: static @ x + drive(t) * (driven @ x),
            (times[0], times[-1]),
            rho.astype(complex).ravel(),
            **options,
        )
        return run.y.T.reshape(-1, *rho.shape)

    @property
    def rho0(self):
        psi = self.y0.to_dense().ravel()
        return np.outer(psi, psi.conj()) / np.vdot(psi, psi)

    def means(self, states):
        return np.einsum("ij,tji->t", self.dense(self.seen), states).real


def spins(graph, is_charged=False):
    dims = dict.fromkeys(sorted(graph), 2)

    def build(terms):
        return tn.TreeOperator.from_terms(graph, terms, dims)

    h = build(heisenberg_terms(graph.edges) + [(0.3 * k, {k: Z}) for k in dims])
    y0 = tn.TreeState.product(graph, {k: np.eye(2)[k % 2] for k in dims})
    jumps = [(0.6, {1: LOWER}), (0.3, {0: LOWER.T}), (0.2, {3: Z})]
    if is_charged:
        drive = build([(1, {2: Z})])
        return System(build, h, jumps, y0.with_charges(tn.Charges.find(h)), drive, {1: Z, 2: Z})
    return System(build, h + build([(0.4, {2: X})]), jumps, y0, build([(1, {1: Y})]), {1: Z})


def fermions():
    def build(terms):
        return tn.MPO.from_terms(terms, [2] * 4, parity=[FERMION.parity] * 4)

    bonds = [(0, 1), (1, 2), (2, 3), (0, 2)]
    hops = [(-1, {i: FERMION.cdag, j: FERMION.c}) for bond in bonds for i, j in (bond, bond[::-1])]
    h = build([*hops, (0.8, {1: FERMION.n, 2: FERMION.n})])
    y0 = tn.MPS.product(np.eye(2)[[1, 0, 1, 0]]).with_charges(tn.Charges([[0, 1]] * 4))
    jumps = [(0.5, {2: FERMION.c}), (0.4, {3: FERMION.cdag})]
    return System(build, h, jumps, y0, build([(1, {0: FERMION.n})]), {1: FERMION.n})


SYSTEMS = {
    "chain": lambda: spins(nx.path_graph(4)),
    "tree": lambda: spins(nx.star_graph(3)),
    "charges": lambda: spins(nx.path_graph(4), is_charged=True),
    "charged tree": lambda: spins(nx.star_graph(3), is_charged=True),
    "fermions": fermions,
}


def ring_of_species(count, size=24):
    """Births that the next species represses, and deaths; as terms, and the start."""
    n = np.arange(size, dtype=float)
    birth, death = np.eye(size, k=-1) - np.diag(n < size - 1), np.diag(n[1:], 1) - np.diag(n)
    repressed = np.diag(12 / (1 + (n / 4) ** 2))
    terms = [(1, {k: birth, (k + 1) % count: repressed}) for k in range(count)]
    terms += [(1, {k: death}) for k in range(count)]
    return terms, tn.MPS.product(np.eye(size)[[10] + [0] * (count - 1)])


def driven_chain(sites, delta=0.0):
    """The XXZ chain between two reservoirs, and the operators of the current on each bond."""
    terms = [
        (c, {k: p, k + 1: p}) for k in range(sites - 1) for c, p in ((1, X), (1, Y), (delta, Z))
    ]
    last, dims = sites - 1, [2] * sites
    jumps = [(0.6, {0: LOWER}), (0.4, {0: LOWER.T}), (0.4, {last: LOWER}), (0.6, {last: LOWER.T})]
    flows = [[(2, {k: X, k + 1: Y}), (-2, {k: Y, k + 1: X})] for k in range(last)]
    currents = [tn.MPO.from_terms(flow, dims) for flow in flows]
    return tn.Lindblad(tn.MPO.from_terms(terms, dims), jumps), currents, (terms, jumps)
