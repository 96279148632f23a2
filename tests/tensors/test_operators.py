"""Operators on chains and trees against dense matrices."""

import math

import numpy as np
import pytest
from dense import X, Y, dtypes, error, heisenberg_terms, matrix, normal, random_terms, seeds, trees
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tnflow as tn

small_trees = trees(max_nodes=4)


def sample(tree, dtype, seed):
    graph, dims = tree
    terms = random_terms(dims, seed, dtype, hermitian=False)
    return tn.TreeOperator.from_terms(graph, terms, dims), matrix(terms, dims)


def test_cores_have_the_axes_left_out_in_right():
    rng = np.random.default_rng(0)
    cores = [normal(rng, shape, complex) for shape in [(1, 2, 2, 4), (4, 3, 3, 5), (5, 2, 2, 1)]]
    op = tn.MPO(cores)
    assert (op.dims, op.ranks) == ((2, 3, 2), (1, 4, 5, 1))
    assert_allclose(op.to_dense(), np.einsum("wadx,xbey,ycfz->abcdef", *cores).reshape(12, 12))
    for found, core in zip(op.cores, cores, strict=True):
        assert_array_equal(found, core)


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), dtypes, seeds)
def test_from_dense_and_identity(dims, dtype, seed):
    size = math.prod(dims)
    m = normal(np.random.default_rng(seed), (size, size), dtype)
    for array in (m, m.reshape(dims * 2)):
        op = tn.MPO.from_dense(array, dims)
        assert error(op, m) < 1e-13 and op.dtype == dtype
    assert error(tn.MPO.from_dense(m, dims, tol=0.5), m) <= 0.5
    assert max(tn.MPO.from_dense(m, dims, rank=2).ranks) <= 2
    assert_array_equal(tn.MPO.identity(dims).to_dense(), np.eye(size))


def test_from_dense_follows_kron():
    op = tn.MPO.from_dense(np.kron(np.kron(X, np.eye(3)), Y), [2, 3, 2])
    assert op.ranks == (1, 1, 1, 1)
    assert error(op, matrix([(1, {0: X, 2: Y})], op.dims)) < 1e-14


@given(small_trees, dtypes, dtypes, seeds)
def test_algebra(tree, first, second, seed):
    (p, a), (q, b) = sample(tree, first, seed), sample(tree, second, seed + 1)
    for found, expected in [
        (p + q, a + b),
        (p - 2 * q, a - 2 * b),
        (p * q, a * b),
        (p @ q, a @ b),
        (p.H, a.conj().T),
        (p.conj(), a.conj()),
        ((p + p).round(), 2 * a),
        (p.pad(6), a),
    ]:
        assert error(found, expected) < 1e-11 and found.dtype == expected.dtype
    assert p.inner(q) == pytest.approx(np.vdot(a, b))
    assert p.norm() == pytest.approx(np.linalg.norm(a))
    assert p.distance(q) == pytest.approx(np.linalg.norm(a - b))


@given(trees(max_nodes=5), dtypes, dtypes, seeds)
def test_action_on_a_state(tree, first, second, seed):
    (op, m), x = sample(tree, first, seed), 3 * tn.TreeState.random(*tree, 2, dtype=second, seed=0)
    vector = x.to_dense().ravel()
    assert type(op @ x) is tn.TreeState and error(op @ x, m @ vector) < 1e-12
    assert x.expect(op) == pytest.approx(np.vdot(vector, m @ vector) / 9)


@given(small_trees, dtypes, seeds)
def test_entries(tree, dtype, seed):
    op, m = sample(tree, dtype, seed)
    row, column = np.random.default_rng(seed).integers(len(m), size=2)
    digits = np.unravel_index(row, tuple(tree[1].values()))
    for entry in (op[row, column], op[digits, column], op[row - len(m), column]):
        assert entry == pytest.approx(m[row, column])


@given(small_trees, dtypes, seeds)
def test_an_operator_is_a_network(tree, dtype, seed):
    (op, m), sites = sample(tree, dtype, seed), tree[1]
    assert op.open_indices == tuple((leg, site) for leg in ("out", "in") for site in sites)
    assert error(op.contract().data, m) < 1e-13
    network, x = tn.Network(op), tn.TreeState.random(*tree, 2, seed=0)
    assert error(tn.TreeOperator(network), m) < 1e-13
    network.rename({("in", site): site for site in sites})
    assert error((network | x).contract().data, m @ x.to_dense().ravel()) < 1e-12


def test_replace_changes_neither_a_copy_nor_what_is_known_about_it():
    op, x = (
        tn.MPO.from_terms([(1, {0: Y, 1: X})], [2, 2]),
        tn.MPS.random([2, 2], 2, dtype=complex, seed=0),
    )
    value, clone = x.expect(op), op.copy()
    op.replace(1, 1j * op.tensors[1].data)
    assert x.expect(op) == pytest.approx(1j * value) and x.expect(clone) == value
    assert_array_equal(tn.MPO(tn.Network(clone)).to_dense(), np.kron(Y, X))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_no_threshold_is_absolute(scale):
    terms = heisenberg_terms([(0, 1), (1, 2), (2, 3)])
    op, m = scale * tn.MPO.from_terms(terms, [2] * 4), matrix(terms, [2] * 4)
    for found in ((op + op).round() / 2, tn.MPO.from_dense(scale * m, op.dims)):
        assert found.ranks == (1, 4, 5, 4, 1) and error(found.to_dense() / scale, m) < 1e-13


@pytest.mark.slow
def test_an_operator_whose_norm_overflows():
    sites = 2500
    op = tn.MPO.from_terms([(1, {site: X}) for site in range(sites)], [2] * sites)
    rounded = (op + op).round()
    assert op.log_norm() == pytest.approx((sites * math.log(2) + math.log(sites)) / 2)
    assert max(rounded.ranks) == 2
    assert tn.MPS.product([[1, 1]] * sites).expect(rounded) == pytest.approx(2 * sites)
