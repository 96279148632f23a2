import dataclasses
import pickle

import numpy as np
import pytest
from dense import TREES, X, Z, dtypes, error, matrix, normal, random_terms, seeds, trees
from hypothesis import given, settings

import tnflow as tn

RETRACTIONS = ["splitting", "svd"]


def distance_from_identity(a, y):
    product = a.to_dense() @ y.to_dense()
    return np.linalg.norm(product - np.eye(len(product)))


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_residuals_are_those_of_the_dense_iteration(retraction):
    a = tn.qtt.laplacian(4)
    result = tn.inverse(a, 16, alpha=1e-2, retraction=retraction, tol=1e-12)
    m, y, expected = a.to_dense(), 1e-2 * np.eye(16), []
    for _ in result.residuals:
        expected.append(np.linalg.norm(m @ y - np.eye(16)))
        y = 2 * y - y @ m @ y
    assert result.converged
    assert result.residuals[-1] <= 1e-12
    np.testing.assert_allclose(result.residuals, expected / expected[0], rtol=1e-9, atol=1e-12)
    true = distance_from_identity(a, result.operator) / expected[0]
    assert result.residuals[-1] == pytest.approx(true, abs=2e-14)
    assert isinstance(result.operator, tn.MPO)
    assert result.operator.dtype == float


@pytest.mark.slow
def test_the_example_of_the_paper_at_rank_20():
    a = tn.qtt.laplacian(7, 2)
    with pytest.warns(UserWarning, match="stalled"):
        result = tn.inverse(a, 20, alpha=1e-2)
    identity = tn.MPO.identity(a.dims)
    reached = (a @ result.operator).distance(identity) / (1e-2 * a).distance(identity)
    assert reached == pytest.approx(result.residuals.min())
    assert reached <= 2e-2
    assert max(result.operator.ranks) == 20


def test_splitting_never_forms_a_product(monkeypatch):
    a = tn.qtt.laplacian(3)
    monkeypatch.delattr(tn.TreeOperator, "__matmul__")
    assert error(tn.inverse(a, 5).operator, np.linalg.inv(a.to_dense())) < 1e-9


def test_a_product_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("tnflow.runtime.checks.memory_size", lambda: 2**26)
    a = tn.qtt.from_matrix(normal(np.random.default_rng(0), (32, 32)))
    with pytest.raises(ValueError, match="retraction='splitting' avoids"):
        tn.inverse(a, 30, retraction="svd")


MATRICES = {
    "negative": -tn.qtt.laplacian(3).to_dense(),
    "imaginary": 1j * tn.qtt.laplacian(3).to_dense(),
    "indefinite": tn.qtt.laplacian(3).to_dense() - np.eye(8) / 2,
    "barely indefinite": np.diag([1, 1, 1, -1e-3]),
    "traceless": np.kron(X, Z),
    "rotation": np.array([[0, 1], [-1, 0]]),
    "far from normal": np.eye(4) + 5 * np.eye(4, k=1),
    "complex": normal(np.random.default_rng(0), (8, 8), complex),
}


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("name", MATRICES)
def test_a_safe_start_is_found(name, retraction):
    m = MATRICES[name]
    result = tn.inverse(tn.qtt.from_matrix(m), 4, retraction=retraction)
    assert result.converged
    assert error(result.operator, np.linalg.inv(m)) < 1e-9
    assert (result.operator.dtype == complex) == np.iscomplexobj(m)
    assert result.residuals.max() <= 1 + 1e-12 or name == "far from normal"


@pytest.mark.parametrize("name", ["negative", "indefinite"])
@pytest.mark.parametrize("scale", [1e100, 1e-100])
def test_the_scale_does_not_matter(name, scale):
    a = tn.qtt.from_matrix(MATRICES[name])
    plain, scaled = tn.inverse(a, 4), tn.inverse(scale * a, 4)
    np.testing.assert_allclose(scaled.residuals, plain.residuals, atol=1e-11)
    assert error(scale * scaled.operator, np.linalg.inv(MATRICES[name])) < 1e-9


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_a_star(retraction):
    dims = {"a": 2, "d": 2, "b": 2}
    terms = random_terms(dims, hermitian=False)
    result = tn.inverse(
        tn.TreeOperator.from_terms(TREES["star"], terms, dims), 4, retraction=retraction
    )
    assert error(result.operator, np.linalg.inv(matrix(terms, dims))) < 1e-9


@settings(max_examples=10)
@given(trees(max_nodes=5, max_size=2), dtypes, seeds)
def test_any_tree(tree, dtype, seed):
    graph, dims = tree
    terms = random_terms(dims, seed, dtype, hermitian=False)
    a = tn.TreeOperator.from_terms(graph, terms, dims)
    result = tn.inverse(a, 16)
    assert result.converged
    assert error(result.operator, np.linalg.inv(matrix(terms, dims))) < 1e-8


def test_a_long_chain():
    factor = np.array([[2.0, 0.01], [0.01, 2.0]])
    a, exact = (tn.MPO([m[None, ..., None]] * 60) for m in (factor, np.linalg.inv(factor)))
    result = tn.inverse(a, 1)
    assert result.converged
    assert result.operator.distance(exact) < 1e-9 * exact.norm()


@pytest.mark.parametrize("alpha", [1e-6, 1e-18])
def test_a_slow_beginning_is_no_stall(alpha):
    result = tn.inverse(tn.qtt.laplacian(3), 4, alpha=alpha)
    assert result.residuals[10] > 0.99
    assert result.converged


def test_a_plateau_before_a_small_eigenvalue_is_no_stall():
    result = tn.inverse(tn.qtt.from_matrix(np.diag([1, 1, 1, 1e-5])), 4, tol=1e-8)
    assert result.residuals[12] > 0.95 * result.residuals[6]
    assert result.converged


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (tn.qtt.laplacian(10), {"rank": 8, "alpha": 1e-2}, "diverged|stalled"),
        (tn.qtt.laplacian(4), {"rank": 4, "alpha": 1.0}, "diverged"),
        (tn.qtt.laplacian(4), {"rank": 4, "alpha": 1.0, "retraction": "svd"}, "diverged"),
        (tn.qtt.laplacian(4), {"rank": 4, "alpha": 1e100}, "diverged"),
        (tn.qtt.laplacian(3, 2), {"rank": 3, "alpha": 0.1}, "stalled"),
        (tn.qtt.laplacian(4), {"rank": 4, "alpha": 0.1, "max_iterations": 2}, "max_iterations = 2"),
        (tn.qtt.from_matrix(np.diag([1, 2, 3, 0])), {"rank": 4, "alpha": 0.1}, "singular"),
    ],
)
def test_a_failure_returns_the_best_iterate_and_says_so(a, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        result = tn.inverse(a, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged
    assert np.isfinite(result.residuals).all()
    assert len(result.residuals) < 100  # it has stopped by itself
    start = distance_from_identity(a, options["alpha"] * tn.MPO.identity(a.dims))
    reached = distance_from_identity(a, result.operator) / start
    assert reached == pytest.approx(result.residuals.min())


@pytest.mark.parametrize("rank", [2, 4])
def test_a_singular_matrix_is_refused(rank):
    with pytest.raises(tn.ConvergenceError, match="too near to singular"):
        tn.inverse(tn.MPO.from_terms([(1, {0: np.diag([0, 1])})], [2] * 3), rank)


def test_a_start_that_is_already_the_inverse():
    result = tn.inverse(4 * tn.MPO.identity([2, 3]), 2, alpha=0.25)
    assert (result.converged, list(result.residuals)) == (True, [0])
    assert error(result.operator, np.eye(6) / 4) < 1e-15


def test_the_result_is_a_small_frozen_value():
    result = tn.inverse(tn.qtt.laplacian(2), 4)
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.operator.to_dense(), result.operator.to_dense())
    assert repr(copy) == repr(result)
    assert len(repr(result)) < 120
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"a": np.eye(4)}, TypeError, "from_dense"),
        ({"a": 0 * tn.qtt.laplacian(2)}, ValueError, "a is zero"),
        ({"rank": 0}, ValueError, "rank"),
        ({"rank": None}, TypeError, "rank"),
        ({"alpha": 0}, ValueError, "alpha"),
        ({"alpha": np.nan}, ValueError, "alpha"),
        ({"retraction": "qr"}, ValueError, "'splitting' or 'svd'"),
        ({"max_iterations": 0}, ValueError, "max_iterations"),
        ({"tol": -1}, ValueError, "tol"),
    ],
)
def test_bad_input(options, kind, message):
    with pytest.raises(kind, match=message):
        tn.inverse(**{"a": tn.qtt.laplacian(2), "rank": 2, **options})
