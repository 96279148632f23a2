"""Operators whose large sites are sparse: the same results as dense ones, in little memory."""

import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import stored
from dense import dtypes, error, matrix, normal, propagate, seeds, trees
from hypothesis import given, settings
from storage.test_storage import assert_edits_are_sound, opened

import tnflow as tn
from tnflow.arrays.patterns import LARGE_SITE
from tnflow.tensors.base import data_of


def with_large_site(tree, seed, dtype):
    """An operator with one large site, and its dense matrix."""
    graph, dims = tree
    rng, large = np.random.default_rng(seed), next(iter(dims))
    dims = dims | {large: LARGE_SITE}

    def factor(site):
        if site != large:
            return normal(rng, (dims[site],) * 2, dtype)
        places = rng.integers(0, LARGE_SITE, (2, 300))
        return scipy.sparse.coo_array((normal(rng, 300, dtype), places), (LARGE_SITE,) * 2)

    groups = [[site] for site in dims] + [list(dims)[:2], list(dims)]
    terms = [(rng.normal(), {site: factor(site) for site in group}) for group in groups]
    terms.append((1, {large: scipy.sparse.diags(rng.normal(size=LARGE_SITE))}))
    dense = [(c, {k: m.toarray() if k == large else m for k, m in f.items()}) for c, f in terms]
    return tn.TreeOperator.from_terms(graph, terms, dims), matrix(dense, dims), terms


small_trees = trees(max_nodes=3, max_size=2)


@settings(max_examples=6)
@given(small_trees, seeds, dtypes)
def test_algebra_equals_the_dense_one_and_stays_sparse(tree, seed, dtype):
    (a, first, terms), (b, second, _) = (with_large_site(tree, seed + k, dtype) for k in (0, 1))
    x = tn.TreeState.random(tree[0], a.dims, 2, dtype=dtype, seed=0)
    flat = x.to_dense().ravel()
    for found, expected in [
        (a - 2 * b.H, first - 2 * second.conj().T),
        ((a + a).conj().round(), 2 * first.conj()),
        (pickle.loads(pickle.dumps(a)).copy(), first),
    ]:
        assert data_of(found).patterns
        assert error(found, expected) < 1e-12
    assert error(a @ b, first @ second) < 1e-12
    assert error(a @ x, first @ flat) < 1e-12
    assert x.expect(a) == pytest.approx(np.vdot(flat, first @ flat))
    assert type(x.expect(a + a.H)) is float
    product = tn.TreeOperator.from_terms(tree[0], [(1, terms[0][1])], a.dims)
    assert x.expect(terms[0][1]) == pytest.approx(x.expect(product))
    assert a.inner(b) == pytest.approx(np.vdot(first, second))
    assert a.trace() == pytest.approx(np.trace(first))
    assert a.norm() == pytest.approx(np.linalg.norm(first))
    assert [a[3, k] for k in range(40)] == pytest.approx(first[3, :40])


@settings(max_examples=5)
@given(small_trees, seeds, dtypes)
def test_methods_take_sparse_sites(tree, seed, dtype):
    a, dense, _ = with_large_site(tree, seed, dtype)
    y0 = tn.TreeState.random(tree[0], a.dims, 4, seed=0)
    answer = propagate(-0.05j * dense, y0.to_dense())
    for method in tn.TwoSite(), tn.Adaptive(1e-5):
        state = tn.evolve(tn.Schrodinger(a), y0, [0, 0.05], dt=0.025, method=method).state
        assert error(state, answer) < 1e-4
    assert "cores" not in vars(data_of(a))


def test_a_sum_with_a_dense_site_is_dense():
    full = normal(np.random.default_rng(0), (LARGE_SITE,) * 2)
    a, b = (tn.MPO.from_terms([(1, {0: m})], [LARGE_SITE]) for m in (stored.banded(), full))
    for found, expected in (a + b, stored.banded() + full), (b @ a, full @ stored.banded()):
        assert not data_of(found).patterns
        assert error(found, expected) < 1e-14


@given(trees(), seeds, dtypes)
def test_diag_multiplies_entrywise(tree, seed, dtype):
    x = tn.TreeState.random(*tree, 2, seed=seed, dtype=dtype)
    assert error(tn.diag(x), np.diag(x.to_dense().ravel())) < 1e-14


def test_diag_of_a_large_site_holds_only_the_diagonal():
    x, y = (tn.MPS.random([10**5, 3], 2, seed=seed) for seed in (0, 1))
    assert isinstance(tn.diag(x), tn.MPO)
    assert error(tn.diag(x) @ y, x.to_dense() * y.to_dense()) < 1e-13
    with pytest.raises(TypeError, match="must be an MPS"):
        tn.diag(np.ones(3))


def lyapunov(size):
    """A stiff Lyapunov equation, and its solution at t = 0.1 in the first sine modes."""
    x = np.arange(1, size + 1) / (size + 1)
    laplace = (size + 1) ** 2 * scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (size, size))
    a = tn.MPO.from_terms([(1, {0: laplace}), (1, {1: laplace})], [size] * 2)
    u, b = x * (1 - x) * np.cos(7 * x), np.exp(-100 * (x - 0.4) ** 2)
    rates = np.add.outer(*[-4 * ((size + 1) * np.sin(np.pi * x[:300] / 2)) ** 2] * 2)
    first, second = (np.outer(modes(v), modes(v)) for v in (u, b))
    answer = np.exp(0.1 * rates) * first + np.expm1(0.1 * rates) / rates * second
    return a, tn.Linear(a, tn.MPS.product([b, b])), tn.MPS.product([u, u]), answer


def modes(columns):
    return scipy.fft.dst(columns, 1, norm="ortho", axis=0)[:300]


@pytest.mark.parametrize("size", [4000, pytest.param(30_000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_lyapunov_equation_is_solved_and_stored_in_linear_memory(size, tmp_path):
    tracemalloc.start()
    a, equation, y0, answer = lyapunov(size)
    tn.save(tmp_path / "a.npz", a)
    assert tn.load(tmp_path / "a.npz").distance(a) < 1e-12 * a.norm()
    assert tracemalloc.get_traced_memory()[1] < 2000 * size
    for _ in range(2):
        options = {"observe": {"a": a}, "checkpoint": tmp_path / "run.npz"}
        run = tn.evolve(equation, y0, [0, 0.1], method=tn.Adaptive(1e-3), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * size
    left, right = run.state.cores
    assert error(modes(left[0]) @ modes(right[..., 0].T).T, answer) < 1e-3


@pytest.mark.parametrize("name", ["mpo", "tree-operator"])
def test_files_of_version_3_open_and_damage_is_refused(name, tmp_path):
    found, expected = tn.load(stored.SPARSE_FIXTURES / f"{name}.npz"), stored.sparse_objects()[name]
    assert (type(found), found.dims) == (type(expected), expected.dims)
    assert data_of(found).patterns
    assert np.array_equal(found.to_dense(), expected.to_dense())
    header, members = opened(name, stored.SPARSE_FIXTURES)
    assert header["version"] == 3
    assert_edits_are_sound(tmp_path / "edited.npz", header, members)


def test_a_checkpoint_with_the_dense_form_of_sparse_matrices_resumes(tmp_path):
    path, times = tmp_path / "run.npz", []
    shutil.copy(stored.FIXTURES / "checkpoint-sparse.npz", path)
    assert tn.load(path).stats["steps"] == 2
    resumed = stored.sparse_run(path, lambda t: times.append(t) or np.cos(t))
    assert error(resumed.state, stored.sparse_run(None).state.to_dense()) < 1e-2
    assert resumed.stats["steps"] == 4
    assert sum(t < 0.5 for t in times) < 6


def test_bad_sparse_matrices():
    with pytest.raises(ValueError, match="finite"):
        tn.MPO.from_terms([(1, {0: np.nan * stored.banded()})], [LARGE_SITE])
    with pytest.raises(ValueError, match="shape"):
        tn.MPO.from_terms([(1, {0: stored.banded(300)})], [LARGE_SITE])
    with pytest.raises(ValueError, match="dense form of a sparse site"):
        tn.MPO.identity([10**6]).cores  # noqa: B018


def test_a_site_too_large_for_its_density_matrix_is_refused_in_words():
    size = 10**6
    h = tn.MPO.from_terms([(1, {0: scipy.sparse.identity(size)})], [size])
    with pytest.raises(ValueError, match=r"density matrices on site 0 .* of memory"):
        tn.Lindblad(h, [])
