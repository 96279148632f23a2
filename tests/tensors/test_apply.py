"""`x.apply`, against dense products."""

import math

import networkx as nx
import numpy as np
import pytest
from generators import draw
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn

X, UP, DOWN = np.array([[0.0, 1], [1, 0]]), np.array([1.0, 0]), np.array([0.0, 1])
FORMS = ["built", "summed", "multiplied", "rounded"]


def dense_gate(array, matrix, axes):
    sizes = [array.shape[axis] for axis in axes]
    count = len(axes)
    product = np.tensordot(matrix.reshape(sizes * 2), array, (range(count, 2 * count), axes))
    return np.moveaxis(product, range(count), axes)


@given(st.integers(0, 10**6), st.sampled_from([float, complex, np.float32]), st.booleans())
def test_gates_at_any_distance_on_any_tree(seed, dtype, has_charges):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(1, 8))
    graph = nx.empty_graph(1)
    graph.add_edges_from((node, int(rng.integers(node))) for node in range(1, nodes))
    sites = rng.permutation(nodes)[: rng.integers(1, nodes + 1)].tolist()
    dims = {site: int(rng.integers(1, 4)) for site in sites}
    charges = tn.Charges({s: range(n) for s, n in dims.items()}, modulo=2) if has_charges else None
    x = 3 * tn.TreeState.random(graph, dims, 3, seed=seed, charges=charges)
    before, gates = x.to_dense(), []
    expected = before
    for _ in range(4):
        axes = rng.permutation(len(sites))[: rng.integers(1, 4)].tolist()
        parity = np.indices([dims[sites[axis]] for axis in axes]).sum(axis=0).ravel()
        real, imaginary = rng.normal(size=(2, len(parity), len(parity)))
        matrix = (real + 1j * imaginary if dtype is complex else real).astype(dtype)
        if has_charges:
            matrix *= (parity[:, None] + parity) % 2 == rng.integers(2) * parity.any()
        gates.append((matrix, [sites[axis] for axis in axes]))
        expected = dense_gate(expected, matrix, axes)
    y = x.apply(gates)
    assert np.linalg.norm(y.to_dense() - expected) <= 1e-10 * max(1, np.linalg.norm(expected))
    assert (y.charges, type(y)) == (charges, type(x))
    assert y.dtype == (complex if dtype is complex else float)
    assert np.array_equal(x.to_dense(), before)


@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(k, marks=pytest.mark.slow) for k in range(16, 100))]
)
def test_generated_operators(seed):
    problem = draw(seed, unknown="state", form=FORMS[seed % 4], size=128)
    x = problem.start(rank=3)
    expected = problem.matrix @ problem.dense(x)
    scale = max(1, np.abs(problem.matrix).max())
    assert np.linalg.norm(problem.dense(x.apply(problem.operator)) - expected) < 1e-10 * scale


@pytest.mark.parametrize("limits", [{"rank": 6}, {"cutoff": 0.05}])
def test_the_compression_is_about_as_good_as_rounding_the_product(limits):
    h, x = tn.models.heisenberg(12), tn.MPS.random([2] * 12, rank=8, seed=0)
    y, exact = x.apply(h, **limits), h @ x
    assert max(y.ranks) <= limits.get("rank", max(exact.round().ranks) - 1)
    assert y.distance(exact) < limits.get("cutoff", 1) * math.sqrt(11) * exact.norm()
    if "rank" in limits:
        assert y.distance(exact) < 1.05 * exact.round(6).distance(exact)


def test_a_term_that_the_frobenius_norm_cannot_see_is_kept():
    sites = 120
    flip = dict.fromkeys(range(sites), np.outer(DOWN, UP))
    y = tn.MPS.product([UP] * sites).apply(tn.MPO.from_terms([(1, {}), (2, flip)], [2] * sites))
    assert np.allclose([y[(0,) * sites], y[(1,) * sites]], [1, 2])


def test_the_norm_may_leave_the_range_of_floats_and_may_vanish():
    x = tn.MPS.product([UP] * 6)
    y = x.apply([(1e200 * np.kron(X, X), (k, 5)) for k in range(5)])
    assert np.isclose(y.log_norm(), 5 * math.log(1e200))
    for charged in x, x.with_charges(tn.Charges([[0, 1]] * 6)):
        for sites in (0, 1), (0, 3):
            assert charged.apply([(np.diag([0, 0, 0, 1]), sites), (np.eye(2), 4)]).norm() == 0


def test_rank_also_limits_the_bonds_that_no_gate_crosses():
    assert max(tn.MPS.random([2] * 8, rank=8, seed=0).apply([(X, 0)], rank=3).ranks) == 3


def test_plain_matrices_get_no_string_and_operators_have_theirs():
    site = tn.models.fermion()
    x = tn.MPS.product([DOWN, UP, UP])
    assert x.apply([(np.kron(site.n, site.cdag @ site.c), (0, 2))]).norm() == 0
    assert np.isclose(x.apply([(np.asarray(site.cdag), 2)])[1, 0, 1], 1)
    creator = tn.MPO.from_terms([(1, {2: site.cdag})], [2] * 3, parity=[site.parity] * 3)
    assert np.isclose(x.apply(creator)[1, 0, 1], -1)


@pytest.mark.parametrize(
    ("gates", "error", "message"),
    [
        (X, TypeError, "list of pairs"),
        ((X, 0), TypeError, "gate 0 must be a pair"),
        ([(X, 7)], ValueError, "in gate 0, there is no site 7"),
        ([(np.eye(2), 0), (np.eye(4), (1, 1))], ValueError, "in gate 1, sites has 1 twice"),
        ([(X, (0, 1))], ValueError, r"has shape \(2, 2\)"),
        ([(X * np.nan, 0)], ValueError, "NaN"),
        ([(X, 0)], ValueError, "gate 0 breaks the symmetry"),
        (tn.models.ising(4), ValueError, "3 and 4 sites"),
    ],
)
def test_bad_gates_are_named(gates, error, message):
    with pytest.raises(error, match=message):
        tn.MPS.product([UP] * 3).with_charges(tn.Charges([[0, 1]] * 3)).apply(gates)
