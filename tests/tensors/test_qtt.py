import numpy as np
import pytest
import scipy.sparse
from dense import dtypes, error, matrix, normal, seeds
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn


def second_difference(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


@pytest.mark.parametrize(("bits", "axes"), [(1, 1), (2, 1), (6, 1), (1, 4), (4, 2), (3, 3), (2, 4)])
def test_laplacian_is_the_kronecker_sum(bits, axes):
    terms = [(1, {axis: second_difference(2**bits)}) for axis in range(axes)]
    assert np.array_equal(tn.qtt.laplacian(bits, axes).to_dense(), matrix(terms, [2**bits] * axes))


def test_laplacian_of_a_huge_grid_has_rank_four():
    a, size = tn.qtt.laplacian(30, 20), 2**30
    assert (len(a.dims), max(a.ranks), max(tn.qtt.laplacian(30).ranks)) == (600, 4, 3)
    half = size // 2
    assert [a[half, half + offset] for offset in (-1, 0, 1, 2, size)] == [-1, 40, -1, 0, -1]
    assert a[size - 1, size] == 0  # the end of one line of the grid does not touch the next


@given(st.integers(1, 6), dtypes, seeds)
def test_vectors_and_matrices_come_back_with_their_bits_in_order(bits, dtype, seed):
    rng = np.random.default_rng(seed)
    v, m = normal(rng, 2**bits, dtype), normal(rng, (2**bits, 2**bits), dtype)
    x, a = tn.qtt.from_vector(v), tn.qtt.from_matrix(m)
    assert x.dims == a.dims == (2,) * bits
    assert x.dtype == a.dtype == dtype
    assert tn.qtt.to_vector(x).shape == v.shape
    assert error(tn.qtt.to_vector(x), v) < 1e-13
    assert error(a.to_dense(), m) < 1e-13
    assert error(tn.qtt.to_vector(a @ x), m @ v) < 1e-12


def test_a_64_by_64_matrix_comes_back():
    m = np.arange(64.0 * 64).reshape(64, 64)
    assert error(tn.qtt.from_matrix(m), m) < 1e-13


def test_the_first_site_is_the_most_significant_bit():
    assert tn.qtt.from_vector(list(range(8)))[1, 1, 0] == pytest.approx(6)


def test_a_grid_has_the_axes_of_the_laplacian():
    u, line = normal(np.random.default_rng(0), (8, 8)), second_difference(8)
    assert error(tn.qtt.laplacian(3, 2) @ tn.qtt.from_vector(u), line @ u + u @ line) < 1e-13


@pytest.mark.parametrize("scale", [1, 1e100, 1e-100])
def test_known_ranks(scale):
    grid = np.linspace(0, 3, 1024)
    assert max(tn.qtt.from_vector(scale * np.exp(grid)).ranks) == 1
    assert max(tn.qtt.from_vector(scale * np.sin(5 * grid)).ranks) == 2
    sparse = scipy.sparse.csr_array(scale * second_difference(64))
    assert max(tn.qtt.from_matrix(sparse).ranks) == 3


def test_rank_and_tol_limit_the_compression():
    v = 1 / np.arange(1, 1025)
    assert max(tn.qtt.from_vector(v, rank=3).ranks) == 3
    assert max(tn.qtt.from_matrix(v.reshape(32, 32), rank=2).ranks) == 2
    assert 1e-9 < error(tn.qtt.from_vector(v, tol=1e-4), v) < 1e-4


@pytest.mark.parametrize(
    ("function", "arguments", "kind", "message"),
    [
        (tn.qtt.from_vector, [np.ones(12)], ValueError, r"\(12,\).*powers of two"),
        (tn.qtt.from_vector, [np.ones((4, 3))], ValueError, "powers of two"),
        (tn.qtt.from_vector, [[]], ValueError, "powers of two"),
        (tn.qtt.from_vector, [[1, np.nan]], ValueError, "v has NaN"),
        (tn.qtt.from_matrix, [np.ones((2, 8))], ValueError, "square"),
        (tn.qtt.from_matrix, [np.eye(6)], ValueError, "powers of two"),
        (tn.qtt.laplacian, [0], ValueError, "bits"),
        (tn.qtt.laplacian, [3, 1.5], TypeError, "axes"),
        (tn.qtt.to_vector, [tn.qtt.laplacian(2)], TypeError, "to_dense"),
        (tn.qtt.to_vector, [tn.MPS.product([[1, 1]] * 60)], ValueError, "memory"),
    ],
)
def test_bad_input(function, arguments, kind, message):
    with pytest.raises(kind, match=message):
        function(*arguments)


def test_a_list_of_single_precision_numbers_warns_of_their_noise():
    with pytest.warns(UserWarning, match="float32"):
        tn.qtt.from_vector(list(np.sin(np.linspace(0, 7, 1024)).astype(np.float32)))
