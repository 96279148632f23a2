"""Terms that the Frobenius norm cannot see, and numbers at the limits of floats."""

import math
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from dense import DOWN, PLUS, UP, X, Y, Z, dtypes, error, normal, random_terms, seeds, slow, trees
from hypothesis import given

import tnflow as tn
from tnflow.tensors.base import data_of
from tnflow.tensors.measure import norms


def product_term(sites, matrix, where=slice(None)):
    return 1.0, dict.fromkeys(range(sites)[where], matrix)


def ising_terms(sites):
    return [
        *((-1, {k: X}) for k in range(sites)),
        *((-1, {k: Z, k + 1: Z}) for k in range(sites - 1)),
    ]


@pytest.mark.parametrize("sites", [80, slow(160)])
@pytest.mark.parametrize("where", [slice(None), slice(70), slice(5, None), slice(3, 75)], ids=repr)
@pytest.mark.parametrize("vector", [UP, PLUS, np.array([0.6, 0.8j])], ids=["up", "plus", "other"])
def test_a_term_of_rank_one_decides_whether_an_operator_is_hermitian(sites, where, vector):
    _, projector = product_term(sites, np.outer(vector, vector.conj()), where)
    for factor, expected in [(-1j, False), (1e-5j, False), (1, True)]:
        together = tn.MPO.from_terms([*ising_terms(sites), (factor, projector)], [2] * sites)
        added = tn.models.ising(sites) + tn.MPO.from_terms([(factor, projector)], [2] * sites)
        assert [norms.is_hermitian(data_of(h)) for h in (together, added)] == [expected] * 2


def test_all_users_of_hermiticity_see_such_a_term():
    dims, up = [2] * 80, tn.MPS.product([UP] * 80)
    h = tn.models.ising(80) - 1j * tn.MPO.from_terms([product_term(80, np.outer(UP, UP))], dims)
    assert up.expect(h) == pytest.approx(-79 - 1j)
    flip = tn.models.ising(80) + tn.MPO.from_terms([product_term(80, np.outer(UP, DOWN))], dims)
    for operator in (h, flip):
        with pytest.raises(ValueError, match="not Hermitian"):
            tn.ground_state(operator, up)


@pytest.mark.parametrize("sites", [3, 60, slow(200)])
def test_hermitian_operators_pass_in_any_gauge(sites):
    terms = [(0.3 + 0.1j * k, {k: X + 1j * Y, k + 2: X - 1j * Y}) for k in range(sites - 2)]
    hopping = tn.MPO.from_terms(terms, [2] * sites)
    h = hopping + hopping.H + tn.models.heisenberg(sites)
    assert all(norms.is_hermitian(data_of(a)) for a in (h, h.round(), 1e-200 * h, 0 * h))
    assert not norms.is_hermitian(data_of(h + 1e-6 * hopping))


@given(trees(), dtypes, seeds)
def test_the_size_is_a_close_lower_bound_on_the_spectral_norm(tree, dtype, seed):
    a = tn.TreeOperator.from_terms(tree[0], random_terms(tree[1], seed, dtype, False), tree[1])
    assert 0.25 < norms.size(data_of(a)) / np.linalg.norm(a.to_dense(), 2) < 1 + 1e-12


def random_vectors(random, sites):
    vectors = normal(random, (sites, 2), complex)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def projector_terms(weight, vectors):
    return [(weight, {k: np.outer(v, v.conj()) for k, v in enumerate(vectors)})]


@pytest.mark.parametrize(
    ("sites", "options"), [(100, {}), (70, {"tol": 1e-8}), (30, {"tol": 1e-2}), (100, {"rank": 4})]
)
def test_round_keeps_such_a_term(sites, options):
    terms = [(1, {k: Z, k + 1: Z}) for k in range(sites - 1)] + projector_terms(-500, [UP] * sites)
    h = tn.MPO.from_terms(terms, [2] * sites)
    rounded = (h + h).round(**options)
    assert max(rounded.ranks) == 4 and rounded.dtype == float
    for vector, value in [(UP, sites - 501), (DOWN, sites - 1), (PLUS, -500 / 2**sites)]:
        assert tn.MPS.product([vector] * sites).expect(rounded) == pytest.approx(
            2 * value, abs=1e-8
        )


@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 12))])
def test_round_keeps_terms_of_any_size_on_any_tree_and_again(seed):
    random, sites = np.random.default_rng(seed), 60
    graph = nx.Graph([(k, random.integers(max(0, k - 2), k)) for k in range(1, sites)])
    dims, weights = dict.fromkeys(range(sites), 2), [1e3, -1e-3]
    states = [random_vectors(random, sites) for _ in weights]
    h = tn.TreeOperator.from_terms(graph, [(1, {i: X, j: X}) for i, j in graph.edges], dims)
    for weight, vectors in zip(weights, states):
        term = tn.TreeOperator.from_terms(graph, projector_terms(weight, vectors), dims)
        h = ((h + h) / 2 + term).round(tol=1e-9)
    assert max(h.ranks.values()) == 5
    for weight, vectors in zip(weights, states):
        means = [np.vdot(v, X @ v).real for v in vectors]
        exact = weight + sum(means[i] * means[j] for i, j in graph.edges)
        found = tn.TreeState.product(graph, dict(enumerate(vectors))).expect(h)
        assert found == pytest.approx(exact, abs=1e-6)


def test_round_still_compresses_beside_such_a_term():
    pairs = [(i, j) for j in range(40) for i in range(j)]
    terms = [((j - i) ** -3.0, {i: Z, j: Z}) for i, j in pairs]
    h = tn.MPO.from_terms(terms + projector_terms(0.1, [UP] * 40), [2] * 40)
    rounded, exact = h.round(tol=1e-5), 0.1 + sum(weight for weight, _ in terms)
    assert max(rounded.ranks) <= 10 and rounded.distance(h) < 1e-5 * h.norm()
    assert tn.MPS.product([UP] * 40).expect(rounded) == pytest.approx(exact, rel=1e-5)


def test_round_keeps_such_a_term_with_charges_and_where_all_others_cancel():
    h, up = tn.models.heisenberg(90), tn.MPS.product([UP] * 90)
    term = tn.MPO.from_terms(projector_terms(3, [UP] * 90), h.dims)
    charged = (h + h + term).with_charges(tn.Charges([[1, -1]] * 90)).round()
    assert charged.charge == 0 and max(charged.ranks) == 6
    assert up.expect(charged) == pytest.approx(89 / 2 + 3)
    assert up.expect((h + term - h).round()) == pytest.approx(3)


def test_round_keeps_such_a_term_beside_a_sparse_site():
    number, dims = scipy.sparse.diags(np.arange(200.0)), [2] * 80 + [200]
    h = tn.MPO.from_terms(
        [*ising_terms(80), (1, {80: number}), *projector_terms(7, [UP] * 80)], dims
    )
    state = tn.MPS.product([UP] * 80 + [np.eye(200)[5]])
    assert state.expect((h + h).round()) == pytest.approx(2 * (-79 + 5 + 7))


def test_solvers_measure_a_projector_by_its_true_size():
    projector = tn.MPO.from_terms([product_term(100, np.outer(UP, UP))], [2] * 100)
    assert norms.size(data_of(projector)) == pytest.approx(1)
    b = tn.MPS.product([UP] * 100)
    found = tn.solve(1e-3 * tn.MPO.identity(b.dims) + projector, b)
    assert found.converged and b.inner(found.state) == pytest.approx(1 / 1.001)
    with pytest.raises(tn.ConvergenceError, match="that norm cannot see"):
        tn.inverse(tn.MPO.identity(b.dims) + projector, 1)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_solvers_take_scales_beyond_a_float(scale):
    a, b = tn.qtt.laplacian(3), tn.MPS.random([2] * 3, 2, seed=0)
    inverse, extreme = np.linalg.inv(a.to_dense()), a * scale * scale
    found = tn.solve(extreme, b)
    assert found.converged
    assert error(found.state * scale * scale, inverse @ b.to_dense().ravel()) < 1e-7
    inverted = tn.inverse(extreme, 8)
    assert inverted.converged and error(inverted.operator * scale * scale, inverse) < 1e-8
    assert error(tn.inverse(a * scale, 8, alpha=0.1 / scale).operator * scale, inverse) < 1e-8
    lowest = tn.ground_state(extreme, b)
    assert lowest.state.expect(a) == pytest.approx(2 - 2 * math.cos(math.pi / 9))
    assert tn.ground_state(a * scale, b).energy == pytest.approx(
        lowest.state.expect(a) * scale, 1e-9, 0
    )


@pytest.mark.parametrize(
    "indices", [[[2**55 + 1, 0]], [[2**55 + 1, 0.0]], np.array([[2**55 + 1, 0]], np.uint64)]
)
def test_indices_do_not_pass_through_floats(indices, tmp_path):
    entries = tn.Sparse(indices, [1], [2**56] * 2)
    tn.save(tmp_path / "x", entries)
    assert entries.indices.tolist() == tn.load(tmp_path / "x").indices.tolist() == [[2**55 + 1, 0]]
    with pytest.raises(ValueError, match=f"is {2**55 + 1}, but"):
        tn.Sparse(indices, [1], [2**55 + 1] * 2)
    with pytest.raises(ValueError, match=r"2\*\*63"):
        tn.Sparse([[2**63]], [1], [2**64])


@pytest.mark.parametrize(
    "x",
    [
        tn.MPS.random([2] * 4, 2, seed=0),
        tn.MPO(
            [np.ones((1, 2, 2, 2)), *np.arange(32).reshape(2, 2, 2, 2, 2), np.ones((2, 2, 2, 1))]
        ),
    ],
    ids=repr,
)
def test_a_bare_array_that_fits_two_axis_orders_is_refused_and_cores_can_be_assigned(x):
    x, dense = x.copy(), x.to_dense()
    with pytest.raises(ValueError, match="two axis orders"):
        x.replace(1, x.tensors[1].data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        x.replace(0, x.tensors[0].data)
        x.replace(1, x.tensors[1])
        x.cores = [2 * core if site == 1 else core for site, core in enumerate(x.cores)]
    assert error(x, 2 * dense) < 1e-15
    with pytest.raises(ValueError, match="4 and 1 sites"):
        x.cores = [np.ones((1, *x.cores[0].shape[1:-1], 1))]
    assert error(x, 2 * dense) < 1e-15
