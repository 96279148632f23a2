"""Fermions among spins and bosons on random trees, with their dense Jordan-Wigner matrices."""

import functools
import itertools
import math
from typing import NamedTuple

import networkx as nx
import numpy as np

import tnflow as tn

FERMION, ELECTRON = tn.models.fermion(), tn.models.electron()
SPIN, BOSON = tn.models.spin(), tn.models.boson(3)
LOWERING = {
    FERMION: [FERMION.c],
    ELECTRON: [ELECTRON.c_up, ELECTRON.c_down],
    SPIN: [SPIN.sm],
    BOSON: [BOSON.b],
}
PARITY = {FERMION: [0, 1], ELECTRON: [0, 1, 1, 0], SPIN: [0, 0], BOSON: [0, 0, 0]}


class System(NamedTuple):
    graph: nx.Graph
    sites: dict

    @property
    def dims(self):
        return {name: site.size for name, site in self.sites.items()}

    @property
    def parity(self):
        return {name: PARITY[site] for name, site in self.sites.items()}

    @property
    def charges(self):
        return tn.Charges(self.parity, modulo=2)

    @property
    def modes(self):
        """Each fermion's site and annihilator."""
        return [(k, c) for k, s in self.sites.items() if any(PARITY[s]) for c in LOWERING[s]]

    @property
    def total_parity(self):
        return functools.reduce(np.kron, [(-1.0) ** np.array(p) for p in self.parity.values()])

    def on(self, name, local):
        """The matrix on all sites, with a string for its odd part."""
        signs = [np.diag((-1.0) ** np.array(p)) for p in self.parity.values()]
        at, local = list(self.sites).index(name), np.asarray(local)
        odd, ones = (local - signs[at] @ local @ signs[at]) / 2, [abs(s) for s in signs]
        parts = [*ones[:at], local - odd], [*signs[:at], odd]
        return sum(functools.reduce(np.kron, [*part, *ones[at + 1 :]]) for part in parts)

    def dense(self, terms):
        one = np.eye(math.prod(self.dims.values()))
        pairs = ((w, f.items() if isinstance(f, dict) else f) for w, f in terms)
        return sum(
            w * functools.reduce(np.matmul, itertools.starmap(self.on, f), one) for w, f in pairs
        )

    def operator(self, terms, **options):
        return tn.TreeOperator.from_terms(self.graph, terms, self.dims, **options)

    def terms(self, rng):
        """A Hamiltonian that names all sites."""
        terms = [
            (rng.normal(), {name: a.T @ a})
            for name, site in self.sites.items()
            for a in LOWERING[site]
        ]
        for (i, a), (j, b) in itertools.combinations(self.modes, 2):
            w = complex(*rng.normal(size=2))
            terms += [(w, [(i, a.T), (j, b)]), (w.conjugate(), [(j, b.T), (i, a)])]
        i, c = self.modes[0]
        for name, site in self.sites.items():
            if not any(PARITY[site]):
                terms.append((0.7, {name: LOWERING[site][0] + LOWERING[site][0].T, i: c.T @ c}))
        return terms

    def state(self, seed, charged=False):
        charges = self.charges if charged else None
        return tn.TreeState.random(
            self.graph, self.dims, 4, seed=seed, dtype=complex, charges=charges
        )


def system(seed, count=4, kinds=(FERMION, FERMION, ELECTRON, SPIN, BOSON)):
    """At least two sites are fermionic, one node has no site, and the order is not the tree's."""
    rng = np.random.default_rng(seed)
    graph = nx.from_edgelist((node, int(rng.integers(node))) for node in range(1, count + 1))
    others = (kinds[k] for k in rng.integers(len(kinds), size=count - 2))
    sites = [FERMION, kinds[seed % 3], *others]
    names = rng.permutation(count + 1)[:count].tolist()
    return System(graph, dict(zip(names, (sites[k] for k in rng.permutation(count)))))


def chain(*sites):
    return System(nx.path_graph(len(sites)), dict(enumerate(sites)))


def density(x):
    dense = x.to_dense()
    rho = dense if isinstance(x, tn.TreeOperator) else np.outer(dense, dense.conj())
    return rho / np.trace(rho)
