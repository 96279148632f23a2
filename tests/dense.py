"""Dense counterparts of tnflow's objects, built with NumPy and SciPy alone, and trees to try."""

import functools
import itertools
import math

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1.0])
UP, DOWN = np.eye(2)
PLUS = (UP + DOWN) / np.sqrt(2)
# Beyond this size, sparse matrices are quicker.
_LARGE = 256

TREES = {
    "path": nx.path_graph(4),
    "star": nx.Graph([("c", "hub"), ("hub", "a"), ("d", "hub"), ("hub", "b")]),
    "comb": nx.Graph([(4, 1), (0, 1), (2, 5), (1, 2), (3, 0)]),
    "binary": nx.relabel_nodes(nx.balanced_tree(2, 2), dict(enumerate([3, 6, 0, 5, 1, 4, 2]))),
}


def normal(rng, shape, dtype=float):
    array = rng.standard_normal(shape)
    return array + 1j * rng.standard_normal(shape) if dtype is complex else array


def matrix(terms, dims):
    dims = dims if isinstance(dims, dict) else dict(enumerate(dims))
    shape = (math.prod(dims.values()),) * 2
    is_large = shape[0] > _LARGE
    kron = functools.partial(scipy.sparse.kron, format="csr") if is_large else np.kron
    total = scipy.sparse.csr_matrix(shape) if is_large else np.zeros(shape)
    for coefficient, factors in terms:
        matrices = (factors.get(site, np.eye(size)) for site, size in dims.items())
        total = total + coefficient * functools.reduce(kron, matrices, np.ones((1, 1)))
    return total.toarray() if is_large else total


def second_difference(points):
    """On the unit interval, between walls."""
    return (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) * (points + 1) ** 2


def lindblad_generator(h, jumps):
    """For a density matrix that is flattened row by row; `jumps` has pairs (rate, matrix)."""
    one = np.eye(len(h))
    total = -1j * (np.kron(h, one) - np.kron(one, h.conj()))
    for rate, jump in jumps:
        decay = jump.conj().T @ jump
        total += rate * (
            np.kron(jump, jump.conj()) - (np.kron(decay, one) + np.kron(one, decay.T)) / 2
        )
    return total


def propagate(generator, start):
    if start.size > _LARGE:
        action = scipy.sparse.linalg.expm_multiply(scipy.sparse.csr_array(generator), start.ravel())
        return action.reshape(start.shape)
    return (scipy.linalg.expm(generator) @ start.ravel()).reshape(start.shape)


def error(found, expected):
    found = found.to_dense() if hasattr(found, "to_dense") else np.asarray(found)
    return np.linalg.norm(found.ravel() - np.ravel(expected)) / np.linalg.norm(expected)


def orders(errors):
    """The orders of convergence between the errors at successively halved steps."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def random_terms(dims, seed=0, dtype=complex, hermitian=True):
    """A term on each site and on each pair of sites."""
    rng = np.random.default_rng(seed)
    dims = dims if isinstance(dims, dict) else dict(enumerate(dims))

    def factor(site):
        m = normal(rng, (dims[site],) * 2, dtype) / dims[site]
        return (m + m.conj().T) / 2 if hermitian else m

    groups = [*itertools.combinations(dims, 1), *itertools.combinations(dims, 2)]
    return [(rng.standard_normal(), {site: factor(site) for site in group}) for group in groups]


def heisenberg_terms(edges):
    return [(0.25, {a: p, b: p}) for a, b in edges for p in (X, Y, Z)]


@st.composite
def trees(draw, max_nodes=6, max_size=3):
    """A graph with shuffled names, and dims in another order; some nodes have no site."""
    count = draw(st.integers(1, max_nodes))
    names = draw(st.permutations(range(count)))
    graph = nx.empty_graph(names)
    graph.add_edges_from((names[i], names[draw(st.integers(0, i - 1))]) for i in range(1, count))
    sites = draw(st.permutations(names))[: draw(st.integers(max(1, count - 2), count))]
    return graph, {site: draw(st.integers(1, max_size)) for site in sites}


def slow(*row):
    """A row of `parametrize` that only the slow suite runs."""
    return pytest.param(*row, marks=pytest.mark.slow)


def given_more_if_slow(*strategies, examples):
    """Hypothesis's `given`, with a number of `examples` for the quick and for the slow suite."""

    def decorate(test):
        @pytest.mark.parametrize("count", [examples[0], slow(examples[1])])
        def run(count):
            settings(max_examples=count)(given(*strategies)(test))()

        return run

    return decorate


dtypes = st.sampled_from([float, complex])
seeds = st.integers(0, 1000)
