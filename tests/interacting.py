"""Small interacting models and free fermions, with what dense algebra says of their equilibrium."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.special
from dense import matrix

import tnflow as tn

SPIN, ELECTRON, FERMION = tn.models.spin(), tn.models.electron(), tn.models.fermion()
# The order of the sites is not that of the tree, so strings leave the paths between them.
STAR, LEAVES = nx.Graph([("c", "hub"), ("hub", "a"), ("hub", "b")]), ["b", "c", "a"]
COMB, TEETH = nx.Graph([(4, 1), (0, 1), (2, 5), (1, 2), (3, 2)]), [3, 0, 5, 1, 4, 2]


class Model(NamedTuple):
    graph: nx.Graph
    dims: dict
    site: Any
    terms: list

    @property
    def parity(self):
        return dict.fromkeys(self.dims, self.site.parity)

    @property
    def charges(self):
        return tn.Charges(dict.fromkeys(self.dims, self.site.charges))

    @property
    def h(self):
        return tn.TreeOperator.from_terms(self.graph, self.terms, self.dims, parity=self.parity)

    @property
    def dense(self):
        return sum(c * self.on(*one) @ self.on(*other) for c, (one, other) in self.terms)

    def on(self, name, local):
        """The matrix on all sites, with a string for its odd part."""
        sign, names = np.diag((-1.0) ** np.array(self.site.parity)), list(self.dims)
        odd = np.asarray(local - sign @ local @ sign) / 2
        string = dict.fromkeys(names[: names.index(name)], sign)
        return matrix([(1, {name: np.asarray(local) - odd}), (1, string | {name: odd})], self.dims)

    def eigenstate(self, number=0, charged=False):
        vector = np.linalg.eigh(self.dense)[1][:, number].reshape(tuple(self.dims.values()))
        y = tn.TreeState.from_dense(self.graph, vector, self.dims)
        return y.with_charges(self.charges) if charged else y


def spins(graph, names, pairs=None):
    terms = [(0.1 + 0.07 * k, [(i, SPIN.sz), (i, SPIN.identity)]) for k, i in enumerate(names)]
    for i, j in pairs or graph.edges:
        terms += [(0.5, [(i, SPIN.sp), (j, SPIN.sm)]), (0.5, [(i, SPIN.sm), (j, SPIN.sp)])]
        terms += [(0.7, [(i, SPIN.sz), (j, SPIN.sz)])]
    return Model(graph, dict.fromkeys(names, 2), SPIN, terms)


def electrons(graph, names, pairs=None, hopping=-1.0):
    e = ELECTRON
    terms = [(2.0, [(i, e.n_up), (i, e.n_down)]) for i in names]
    terms += [(0.2 * k - 1, [(i, e.n + 0.3 * e.sz), (i, e.identity)]) for k, i in enumerate(names)]
    for i, j in pairs or graph.edges:
        for c in e.c_up, e.c_down:
            terms += [(hopping, [(i, c.T), (j, c)]), (np.conj(hopping), [(j, c.T), (i, c)])]
    return Model(graph, dict.fromkeys(names, 4), e, terms)


MODELS = {
    "spin chain": spins(nx.path_graph(5), range(5)),
    "spin ring": spins(nx.path_graph(5), range(5), nx.cycle_graph(5).edges),
    "spin tree": spins(COMB, TEETH),
    "electron chain": electrons(nx.path_graph(3), range(3)),
    "electron tree": electrons(STAR, LEAVES, nx.cycle_graph(LEAVES).edges, np.exp(0.4j)),
}


def gibbs(h, beta):
    """The density matrix and log Z."""
    energies, vectors = np.linalg.eigh(h)
    weights = scipy.special.softmax(-beta * energies)
    return (vectors * weights) @ vectors.conj().T, scipy.special.logsumexp(-beta * energies)


def free_fermions(count, mu=0.3):
    """The Hamiltonian, its charges, and the energies and orbitals of one particle."""
    one = -np.eye(count, k=1) - np.eye(count, k=-1) - mu * np.eye(count)
    terms = [(one[i, j], [(i, FERMION.cdag), (j, FERMION.c)]) for i, j in np.argwhere(one).tolist()]
    h = tn.MPO.from_terms(terms, [2] * count, parity=[FERMION.parity] * count)
    return h, tn.Charges([FERMION.charges] * count), *np.linalg.eigh(one)
