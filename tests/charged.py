"""Random problems with charges, and what NumPy says about them."""

import itertools
from typing import NamedTuple

import numpy as np
from dense import matrix, normal, trees
from hypothesis import strategies as st

import tnflow as tn

GROUPS = [(None,), (2,), (3,), (None, None), (None, 2), ()]


class Setting(NamedTuple):
    graph: object
    dims: dict
    values: dict
    modulo: tuple

    @property
    def charges(self):
        return tn.Charges(self.values, modulo=self.modulo)

    def reduce(self, charges):
        periods = np.array([n or 10**6 for n in self.modulo], int)
        return np.mod(charges, periods)

    def of_basis(self):
        """The charge of each product of basis states."""
        choices = itertools.product(*(self.values[site] for site in self.dims))
        return self.reduce(np.array([np.sum(choice, axis=0) for choice in choices], int))

    def state(self, rank, seed=0, dtype=complex, **options):
        return tn.TreeState.random(
            self.graph, self.dims, rank, seed=seed, dtype=dtype, charges=self.charges, **options
        )

    def terms(self, seed, dtype=complex, hermitian=False):
        """Conserving terms on each site, each pair of sites and one triple."""
        rng, terms = np.random.default_rng(seed), []
        groups = [*itertools.combinations(self.dims, 1), *itertools.combinations(self.dims, 2)]
        for group in [*groups, *list(itertools.combinations(self.dims, 3))[:1]]:
            parts = [self.parts(site, normal(rng, (self.dims[site],) * 2, dtype)) for site in group]
            for choice in itertools.product(*parts):
                if not self.reduce(np.sum([change for change, _ in choice], axis=0)).any():
                    factors = {site: part / 2 for site, (_, part) in zip(group, choice)}
                    terms.append((1, factors))
                    terms += [(1, {k: m.conj().T for k, m in factors.items()})] * hermitian
        return terms

    def parts(self, site, array):
        values = np.array(self.values[site], int)
        changes = self.reduce(values[:, None] - values)
        distinct = {tuple(change) for row in changes for change in row}
        return [(np.array(q, int), array * (changes == q).all(axis=2)) for q in sorted(distinct)]

    def operator(self, seed, dtype=complex, hermitian=False):
        terms = self.terms(seed, dtype, hermitian)
        return tn.TreeOperator.from_terms(self.graph, terms, self.dims), matrix(terms, self.dims)


@st.composite
def settings(draw, max_nodes=5):
    graph, dims = draw(trees(max_nodes))
    modulo = draw(st.sampled_from(GROUPS))
    charge = st.tuples(*[st.integers(-1, 1) for _ in modulo])
    return Setting(
        graph, dims, {k: [draw(charge) for _ in range(n)] for k, n in dims.items()}, modulo
    )
