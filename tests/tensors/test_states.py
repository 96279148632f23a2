"""States on chains and trees against dense arrays."""

import copy
import functools
import math
import pickle

import networkx as nx
import numpy as np
import pytest
from dense import PLUS, TREES, UP, X, Y, Z, dtypes, error, matrix, normal, seeds, trees
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tnflow as tn

ranks = st.integers(1, 4)
chains = st.lists(st.integers(1, 3), min_size=1, max_size=5)


def sample(tree, dtype, seed):
    """A state of full rank, and the array that it was made from."""
    graph, dims = tree
    array = normal(np.random.default_rng(seed), tuple(dims.values()), dtype)
    return tn.TreeState.from_dense(graph, array, dims), array


def spectrum(tree, array, edge):
    graph, dims = tree
    side = nx.node_connected_component(nx.restricted_view(graph, [], [edge]), edge[0])
    rows = [axis for axis, site in enumerate(dims) if site in side]
    front = np.moveaxis(array, rows, range(len(rows)))
    return np.linalg.svd(front.reshape(math.prod(front.shape[: len(rows)]), -1), compute_uv=False)


@given(chains, dtypes, seeds)
def test_cores_have_the_axes_left_site_right(dims, dtype, seed):
    rng = np.random.default_rng(seed)
    bonds = (1, *rng.integers(1, 5, len(dims) - 1), 1)
    cores = [normal(rng, shape, dtype) for shape in zip(bonds, dims, bonds[1:])]
    x = tn.MPS(cores)
    assert (x.dims, x.ranks, x.dtype) == (tuple(dims), bonds, dtype)
    assert error(x, functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores)) < 1e-13
    for found, core in zip(x.cores, cores, strict=True):
        assert_array_equal(found, core)


@given(trees(), dtypes, seeds)
def test_product_is_the_outer_product_in_the_order_given(tree, dtype, seed):
    graph, dims = tree
    rng = np.random.default_rng(seed)
    vectors = {site: normal(rng, size, dtype) for site, size in dims.items()}
    expected = functools.reduce(np.multiply.outer, vectors.values())
    assert_allclose(tn.TreeState.product(graph, vectors).to_dense(), expected)
    assert_allclose(tn.MPS.product(vectors.values()).to_dense(), expected)


@given(trees(), dtypes, seeds)
def test_from_dense_is_exact_with_the_least_ranks(tree, dtype, seed):
    x, array = sample(tree, dtype, seed)
    assert x.to_dense().shape == array.shape and error(x, array) < 1e-13
    assert list(x.dims.items()) == list(tree[1].items()) and x.dtype == dtype
    assert x.ranks == {edge: len(spectrum(tree, array, edge)) for edge in x.ranks}


@given(trees(), ranks, dtypes, seeds)
def test_random_states_are_repeatable_and_fill_their_ranks(tree, rank, dtype, seed):
    x = tn.TreeState.random(*tree, rank, seed=seed, dtype=dtype)
    array = x.to_dense()
    assert_array_equal(tn.TreeState.random(*tree, rank, seed=seed, dtype=dtype).to_dense(), array)
    assert array.dtype == dtype and np.linalg.norm(array) == pytest.approx(1)
    for edge, size in x.ranks.items():
        values = spectrum(tree, array, edge)
        assert size == min(rank, len(values)) == np.count_nonzero(values > 1e-12)


def test_a_tree_does_not_depend_on_how_its_graph_was_built():
    edges, dims = [("a", 0), (0, (1, 2)), (0, 2.5), (2.5, "b")], {"b": 2, (1, 2): 3, "a": 2}
    graphs = nx.Graph(edges), nx.DiGraph(edges[::-1]), nx.MultiGraph(edges)
    x, *others = (tn.TreeState.random(graph, dims, 2, seed=0) for graph in graphs)
    assert all(x.distance(y) < 1e-14 for y in others)


@given(trees(), dtypes, dtypes, seeds)
def test_algebra(tree, first, second, seed):
    (x, a), (y, b) = sample(tree, first, seed), sample(tree, second, seed + 1)
    for found, expected in [
        (x + y, a + b),
        (x - y, a - b),
        (x * y, a * b),
        (-x, -a),
        (np.float32(2) * x, 2 * a),
        (x * 1j, 1j * a),
        (x / 4, a / 4),
        (x.conj(), a.conj()),
    ]:
        assert error(found, expected) < 1e-12 and found.dtype == expected.dtype
    assert x.inner(y) == pytest.approx(np.vdot(a, b))
    assert x.norm() == pytest.approx(np.linalg.norm(a))
    assert x.log_norm() == pytest.approx(np.log(np.linalg.norm(a)))
    assert x.distance(y) == pytest.approx(np.linalg.norm(a - b))


def test_sites_are_matched_by_name_whatever_their_order():
    x, a = sample((TREES["star"], {"a": 2, "b": 2, "c": 3}), float, 0)
    y, b = sample((TREES["star"], {"b": 2, "a": 2, "c": 3}), float, 1)
    assert error(x + y, a + b.swapaxes(0, 1)) < 1e-13
    assert x.inner(y) == pytest.approx(np.vdot(a, b.swapaxes(0, 1)))


@given(trees(), dtypes, seeds)
def test_entries(tree, dtype, seed):
    x, array = sample(tree, dtype, seed)
    index = tuple(np.random.default_rng(seed).integers(-np.array(array.shape), array.shape))
    assert x[index] == pytest.approx(array[index]) and isinstance(x[index], dtype)


def test_distance_resolves_close_states():
    x, step = (tn.MPS.random([3] * 8, 4, seed=seed, dtype=complex) for seed in (0, 1))
    assert x.distance((x + 1e-12 * step).round(tol=0)) == pytest.approx(1e-12, rel=1e-2, abs=0)


@given(trees(), dtypes, seeds, st.floats(1e-2, 0.9), ranks)
def test_truncation_keeps_its_bounds(tree, dtype, seed, tol, rank):
    x, array = sample(tree, dtype, seed)
    compress = functools.partial(tn.TreeState.from_dense, tree[0], array, tree[1])
    tails = [np.linalg.norm(spectrum(tree, array, edge)[rank:]) for edge in x.ranks]
    for cut in (x.round, compress):
        assert error(cut(tol=tol), array) <= tol
        assert max(cut(rank=rank).ranks.values(), default=1) <= rank
        assert error(cut(rank=rank), array) <= math.hypot(*tails) / x.norm() + 1e-13


@given(trees(), ranks, dtypes, seeds)
def test_rounding_finds_the_true_ranks(tree, rank, dtype, seed):
    x = tn.TreeState.random(*tree, rank, seed=seed, dtype=dtype)
    y = (x + 2 * x - x).round()
    assert y.ranks == x.ranks and y.dtype == dtype and error(y, 2 * x.to_dense()) < 1e-12


@given(trees(), ranks, ranks, dtypes, seeds)
def test_padding_widens_bonds_and_keeps_the_tensor(tree, rank, wider, dtype, seed):
    x = 3 * tn.TreeState.random(*tree, rank, seed=seed, dtype=dtype)
    y = x.pad(wider)
    assert y.ranks == tn.TreeState.random(*tree, max(rank, wider), seed=0).ranks
    assert y.dtype == dtype and error(y, x.to_dense()) < 1e-13


@given(trees(), dtypes, seeds)
def test_singular_values_and_entropy(tree, dtype, seed):
    x, array = sample(tree, dtype, seed)
    for edge in tree[0].edges:
        values = spectrum(tree, array, edge)
        assert_allclose(x.singular_values(edge), values)
        weights = values**2 / np.sum(values**2)
        assert x.entropy(edge[::-1]) == pytest.approx(-weights @ np.log(weights), abs=1e-12)


def test_edges_of_a_chain_are_numbered_like_its_ranks():
    bell = tn.MPS.from_dense(np.multiply.outer(UP, np.eye(2)))
    assert bell.ranks == (1, 1, 2, 1)
    assert [bell.entropy(1), bell.entropy(np.int64(2))] == pytest.approx([0, math.log(2)])
    assert_allclose(bell.singular_values((1, 2)), [1, 1])


@given(trees(), dtypes, dtypes, seeds)
def test_expectation_of_a_product(tree, first, second, seed):
    (x, array), (graph, dims), rng = sample(tree, first, seed), tree, np.random.default_rng(seed)
    op = {site: normal(rng, (n, n), second) for site, n in dims.items() if rng.random() < 0.6}
    expected = np.vdot(array, matrix([(1, op)], dims) @ array.ravel()) / np.vdot(array, array)
    assert x.expect(op) == pytest.approx(expected)
    assert x.expect(tn.TreeOperator.from_terms(graph, [(1, op)], dims)) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-100, 3e-5, 1, 6e4, 1e100])
def test_hermitian_operators_have_real_expectations(scale):
    x = scale * tn.MPS.random([2] * 4, 3, dtype=complex, seed=0)
    unitary, _ = np.linalg.qr(normal(np.random.default_rng(0), (2, 2), complex))
    op = {1: unitary @ np.diag([0.3, 1.7]) @ unitary.conj().T, 2: Y}  # Hermitian up to rounding
    assert type(x.expect(op)) is type(x.expect(tn.MPO.from_terms([(1, op)], x.dims))) is float
    assert type(x.expect({0: 1j * Z})) is complex


def test_operators_of_low_rank_on_a_long_chain_have_the_right_type_of_expectation():
    vector = np.array([0.6 * np.exp(0.3j), 0.8j])
    x, onto = tn.MPS.product([vector] * 120), np.outer(vector, vector.conj())
    projector = tn.MPO.from_terms([(1, dict.fromkeys(range(120), onto))], x.dims)
    assert type(x.expect(projector)) is float and x.expect(projector) == pytest.approx(1)
    assert x.expect(tn.MPO.identity(x.dims) + 1j * projector) == pytest.approx(1 + 1j)


@given(trees())
def test_the_zero_state(tree):
    zero = 0 * tn.TreeState.random(*tree, 2, seed=0)
    assert (zero.norm(), zero.log_norm(), zero.inner(zero)) == (0, -math.inf, 0)
    assert set(zero.round().ranks.values()) <= {1} and not zero.pad(3).to_dense().any()
    assert all(zero.entropy(edge) == 0 for edge in zero.ranks)
    with pytest.raises(ValueError, match="state is zero"):
        zero.expect({})


@pytest.mark.parametrize("scale", [1e-300, 1e-100, 1e100, 1e300])
def test_no_threshold_is_absolute(scale):
    x = tn.MPS.random([3] * 5, 3, dtype=complex, seed=0)
    array, y = x.to_dense(), scale * x
    for found in ((y + y).round() / 2, tn.MPS.from_dense(scale * array), y.pad(5).round()):
        assert found.ranks == x.ranks and error(found.to_dense() / scale, array) < 1e-13
    assert y.norm() / scale == pytest.approx(1) and y.inner(x) / scale == pytest.approx(1)
    assert_allclose(y.singular_values(2) / scale, x.singular_values(2))
    assert y.entropy(2) == pytest.approx(x.entropy(2))
    assert y.expect({1: np.diag([1, 2, 3])}) == pytest.approx(x.expect({1: np.diag([1, 2, 3])}))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_products_may_leave_the_range_of_floats(scale):
    x = tn.MPS.product([UP] * 3)
    y, op = scale * x, scale * tn.MPO.identity(x.dims)
    for product in (scale * y, y * y, op @ y):
        assert product.log_norm() == pytest.approx(2 * math.log(scale))
        assert error(product / scale / scale, x.to_dense()) < 1e-14


def test_a_product_that_no_cores_can_hold_is_refused():
    with pytest.raises(tn.ConvergenceError, match="too large"):
        1e200 * tn.MPS.product([[1e200]])


def test_all_ones_on_400_sites():
    x = tn.MPS.product([np.ones(10)] * 400)
    y = (x + x).round()
    assert x.norm() == pytest.approx(1e200) and set(y.ranks) == {1}
    assert y[(3,) * 400] == pytest.approx(2) and y.distance(x) == pytest.approx(1e200)
    assert (x / 1e200).inner(y) == pytest.approx(2e200)


@pytest.mark.slow
def test_ten_thousand_sites():
    x = tn.MPS.product([[1, 1]] * 10_000)
    y = (x + x).round()
    assert x.norm() == math.inf and y.log_norm() == pytest.approx(5001 * math.log(2))
    assert set(y.ranks) == {1} and y[(1,) * 10_000] == pytest.approx(2)
    assert y.expect({0: X, 9999: X}) == pytest.approx(1)


def test_one_site_is_no_special_case():
    ones = tn.MPS.product([np.ones(4)])
    assert_allclose((ones + (-3) * ones).round().pad(3).to_dense(), [-2] * 4)
    assert ones.ranks == (1, 1) and ones[2] == 1 and ones.cores[0].shape == (1, 4, 1)


@pytest.mark.parametrize("sites", [1, 3])
def test_no_memory_is_shared_with_the_caller(sites):
    vector, core, array = np.ones(2), np.ones((1, 2, 1)), np.ones([2] * sites)
    states = [tn.MPS.product([vector] * sites), tn.MPS([core] * sites), tn.MPS.from_dense(array)]
    for buffer in (vector, core, array, *(x.to_dense() for x in states), states[0].cores[0]):
        buffer[...] = 7
    for x in states:
        for clone in (x.copy(), copy.copy(x), copy.deepcopy(x), pickle.loads(pickle.dumps(x))):
            assert type(clone) is tn.MPS and clone.distance(x) < 1e-14
            clone.replace(0, 0 * clone.tensors[0].data)
        assert not x.tensors[0].data.flags.writeable
        assert_allclose(x.to_dense(), 1)


@given(trees(), dtypes, seeds)
def test_a_state_is_a_network(tree, dtype, seed):
    (x, a), (y, b) = sample(tree, dtype, seed), sample(tree, float, seed + 1)
    plain = tn.Network(x)
    assert x.open_indices == plain.open_indices == tuple(tree[1])
    assert nx.utils.edges_equal(x.graph.edges, tree[0].edges)
    for found in (x.contract().data, plain.contract().data, tn.TreeState(plain).to_dense()):
        assert_allclose(found, a)
    assert complex((x.conj() | y).contract()) == pytest.approx(np.vdot(a, b))


def test_a_rewritten_network_becomes_a_state_again():
    x = tn.MPS.random([2, 3, 4], 3, seed=0)
    network = tn.Network(x)
    network.rename(nodes={0: "first"})
    network.split(1, [1], into=("leaf", "fork"))
    y = tn.TreeState(network)
    assert set(y.graph["fork"]) == {0, 1, 2} and error(y, x.to_dense()) < 1e-14
    network.merge("leaf", "fork")
    assert tn.MPS(network).distance(x) < 1e-14 and tn.MPS(network).ranks == x.ranks


@given(trees(), seeds)
def test_replace_forgets_what_was_derived_from_the_old_tensor(tree, seed):
    x, array = sample(tree, float, seed)
    for step, (node, tensor) in enumerate(x.tensors.items(), 1):
        flipped = tn.Tensor(2j * tensor.data.T, tensor.indices[::-1])
        x.replace(node, flipped if step % 2 else 2j * tensor.data)
        assert x.norm() == pytest.approx(2**step * np.linalg.norm(array))
        assert error(x.contract().data, 2j**step * array) < 1e-13


def test_repr():
    assert repr(tn.MPS.product([PLUS] * 3).pad(2)) == "MPS(sites=3, rank=2, dtype=float64)"


def test_sparse_entries_add_up():
    sparse = tn.Sparse([[0, 2], [1, 0], [0, 2]], [1, 2j, 3], [2, 3])
    assert_array_equal(sparse.to_dense(), [[0, 0, 4], [2j, 0, 0]])
    assert_array_equal(pickle.loads(pickle.dumps(sparse)).to_dense(), sparse.to_dense())
    assert_array_equal(tn.Sparse([], [], [2, 3]).to_dense(), np.zeros((2, 3)))


def test_sparse_factors_are_matched_by_the_names_of_their_sites():
    full = tn.TreeState.random(nx.path_graph("ab"), {"a": 2, "b": 2}, 2, seed=0)
    first = tn.Sparse([[0, 1], [1, 0]], [2, 3], {"a": 2, "b": 2})
    second = tn.Sparse([[1, 0], [1, 0]], [5, 1], {"b": 2, "a": 2})
    assert error(tn.project(full, tn.lazy(first) * second), [[0, 12], [0, 0]]) < 1e-14


def test_lazy_expressions_have_the_value_of_the_dense_ones():
    dims, rng = [2, 3, 2], np.random.default_rng(0)
    full = tn.MPS.random(dims, 2, seed=0)  # its tangent space is everything
    x, array, m = tn.MPS.random(dims, 2, seed=1), normal(rng, dims), normal(rng, (12, 12))
    sparse, op = tn.Sparse([[1, 2, 0], [0, 1, 1]], [2, 1j], dims), tn.MPO.from_dense(m, dims)
    a, s = x.to_dense(), sparse.to_dense()
    cases = [
        (array - 2 * tn.lazy(x) + sparse, array - 2 * a + s),
        (x * (tn.lazy(sparse) - array) / 2j, a * (s - array) / 2j),
        (-(op @ (x + tn.lazy(array))), -m @ (a + array).ravel()),
        (np.float64(3) * tn.lazy(op) @ op @ tn.Network(x), 3 * m @ m @ a.ravel()),
    ]
    array[...] = 0
    x.replace(0, 0 * x.tensors[0].data)
    for expression, expected in cases:
        assert error(tn.project(full, expression), expected) < 1e-13


def test_the_builtin_sum_adds_states():
    x = tn.MPS.random([2, 3, 2], 2, seed=0)
    assert np.allclose(sum([x, x, x]).to_dense(), 3 * x.to_dense())
    with pytest.raises(TypeError):
        1 + x


@pytest.mark.parametrize("has_charges", [False, True])
def test_padding_takes_a_rank_for_each_bond(has_charges):
    x = tn.MPS.product([[1, 0], [0, 1]] * 3)
    x = x.with_charges(tn.Charges([[0, 1]] * 6)) if has_charges else x
    wider = x.pad({1: 9, (2, 1): 3, (2, 3): 2, 4: 2})
    assert wider.ranks == (1, 2, 3, 2, 2, 1, 1)
    assert wider.distance(x) < 1e-14
    with pytest.raises(ValueError, match="not joined"):
        x.pad({(0, 2): 2})
