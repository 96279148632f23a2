"""Each solver of stiff local problems against the dense exponential."""

import collections
import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from dense import dtypes, error, normal, seeds
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn
from tnflow.arrays.truncation import leading_directions
from tnflow.local import exponentials, reduction, resolvents
from tnflow.local.exponentials import Exponentials
from tnflow.local.forcing import ForcedProblem, interpolating
from tnflow.local.gmres import gmres
from tnflow.local.kronecker import KroneckerSum


def second_difference(n):
    return scipy.sparse.csr_array(scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n)))


def full(matrix):
    def one(factors, axis, size):
        factor = factors.get(axis, np.eye(size))
        return factor if isinstance(factor, np.ndarray) else factor.toarray()

    return sum(
        c * functools.reduce(np.kron, [one(f, *axis) for axis in enumerate(matrix.shape)])
        for c, f in matrix.terms
    )


def exact(matrix, problem):
    size, count = len(problem.x), len(problem.forcing)
    generator = np.pad(
        np.hstack([problem.step * full(matrix), problem.forcing.T]), [(0, count), (0, 0)]
    )
    generator[size:, size:] = np.diag(np.arange(1, count), -1)[:count, :count]
    factor = scipy.linalg.expm(generator / problem.parts)
    x = np.append(problem.x, np.eye(1, count))
    return [(x := factor @ x)[:size] for _ in range(problem.parts)]


def check(matrix, rng, dtype, step, count, parts, is_special=False, tol=1e-8):
    data = normal(rng, (count + 1, matrix.size), complex if step.imag else dtype)
    problem, counts = ForcedProblem(data[0], data[1:], step, parts, tol), collections.Counter()
    stages = Exponentials(counts).solve(matrix, [problem], is_special)
    for (found, exponent), expected in zip(stages, exact(matrix, problem), strict=True):
        assert found.dtype == data.dtype
        assert error(found * 2.0**exponent, expected) < 30 * tol
    return counts["products"]


def negative(rng, size, dtype, stiffness):
    """A Hermitian matrix with eigenvalues from -0.3 down to -stiffness."""
    vectors = np.linalg.qr(normal(rng, (size, size), dtype))[0]
    return -vectors * np.geomspace(0.3, stiffness, size) @ vectors.conj().T


shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)
forcings, parts = st.integers(0, 4), st.integers(1, 3)


@given(shapes, dtypes, seeds, forcings, parts, st.sampled_from([1.0, -1j]))
def test_independent_axes_need_no_product(shape, dtype, seed, count, parts, step):
    rng, shape = np.random.default_rng(seed), (*shape, 2)
    terms = [(1.0, {axis: negative(rng, n, dtype, 1e4)}) for axis, n in enumerate(shape)]
    matrix = KroneckerSum(shape, [*terms, (0.5, {})])
    assert error(matrix.dense(), full(matrix)) < 1e-14
    assert check(matrix, rng, dtype, step, count, parts, is_special=True) == 0


@given(dtypes, seeds, forcings, parts, st.sampled_from([1e4, 1e7]), st.booleans())
def test_a_small_problem_costs_the_same_at_any_stiffness(dtype, seed, count, parts, stiff, drifts):
    rng = np.random.default_rng(seed)
    a, b = negative(rng, 9, dtype, stiff), negative(rng, 7, dtype, 3)
    drift = 5 * drifts * np.triu(normal(rng, (9, 9), dtype))
    matrix = KroneckerSum(
        (9, 7), [(-1.0, {0: a, 1: b}), (1.0, {0: drift - 9 * drifts * np.eye(9)})]
    )
    assert check(matrix, rng, dtype, 1.0, count, parts) <= 10


def test_fast_oscillations_are_not_damped():
    rng = np.random.default_rng(0)
    a, b = negative(rng, 12, float, 1e4), negative(rng, 8, float, 5)
    check(KroneckerSum((12, 8), [(1.0, {0: a, 1: b})]), rng, complex, -1j, 1, 2)


def oscillator(rng, shape, dtype, frequency):
    first, second = (negative(rng, n, dtype, 3) for n in shape)
    return KroneckerSum(shape, [(frequency / 9, {0: first, 1: second}), (1.0, {1: second})])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("step", "parts"), [(-1j, 1), (2j, 3)])
def test_small_hermitian_oscillations_need_only_a_tridiagonal_form(monkeypatch, dtype, step, parts):
    monkeypatch.delattr(np.linalg, "eigvals")
    rng = np.random.default_rng(5)
    assert check(oscillator(rng, (12, 9), dtype, 2000), rng, dtype, step, 0, parts, tol=1e-11) <= 10


def test_a_weak_loss_among_fast_oscillations_is_kept():
    rng = np.random.default_rng(6)
    terms = [*oscillator(rng, (8, 6), complex, 500).terms, (-1e-8j, {0: np.diag(np.arange(8.0))})]
    check(KroneckerSum((8, 6), terms), rng, complex, -1j, 0, 1, tol=1e-11)


@pytest.mark.parametrize(("count", "inverted"), [(0, 0), (2, 0), (1, 300)])
def test_a_large_coupled_problem_is_solved_by_iteration(monkeypatch, count, inverted):
    monkeypatch.setattr(resolvents, "_MOST_INVERTED", inverted)
    monkeypatch.setattr(exponentials, "_MOST_FACTORISED", 0)
    monkeypatch.setattr(exponentials, "_GMRES", 20)
    rng, weights = np.random.default_rng(1), np.diag(1 + np.linspace(0, 1, 12))
    a, b = negative(rng, 20, float, 1e6), negative(rng, 12, float, 1e5)
    matrix = KroneckerSum(
        (20, 2, 12), [(1.0, {0: a, 2: weights}), (1.0, {2: b}), (1.0, {1: -np.tri(2)})]
    )
    assert check(matrix, rng, float, 1.0, count, 2) <= 10


def test_fast_jumps_on_some_axes_of_a_large_problem_cost_no_products(monkeypatch):
    monkeypatch.setattr(exponentials, "_MOST_FACTORISED", 0)
    monkeypatch.setattr(exponentials, "_MOST_EXPONENTIATED", 0)
    levels = np.arange(6.0)
    birth, death = np.eye(6, k=-1) - np.diag(levels < 5), np.diag(levels[1:], 1) - np.diag(levels)
    fast = [(1e5, {0: np.diag(levels), 1: birth}), (1e5, {1: death})]
    matrix = KroneckerSum((6, 6, 6), [*fast, (0.3, {1: np.diag(levels), 2: birth})])
    assert check(matrix, np.random.default_rng(4), float, 1.0, 0, 1) <= 10


@pytest.mark.parametrize(("scale", "dtype"), [(1, float), (1e5, float), (1e5, complex)])
@pytest.mark.parametrize("count", [0, 2])
def test_a_very_large_sparse_site_is_reduced_if_it_is_stiff(monkeypatch, scale, dtype, count):
    monkeypatch.setattr(reduction, "HUGE_SITE", 100)
    solved, solve = [], reduction.Reducer.solve
    monkeypatch.setattr(
        reduction.Reducer, "solve", lambda *a: solved.append(solve(*a)) or solved[0]
    )
    rng, n = np.random.default_rng(2), 150
    drift = scipy.sparse.csr_array(scipy.sparse.diags([-1.0, 1], [0, -1], (n, n)))
    terms = [(scale, {1: second_difference(n)}), (1.0, {0: negative(rng, 2, dtype, 50)})]
    terms.append((2.0, {0: np.diag([1.0, 2]), 1: drift}))
    check(KroneckerSum((2, n), terms), rng, dtype, 1.0, count, 2, is_special=True)
    assert bool(solved) == (scale > 1)


@pytest.mark.parametrize("types", [(float, complex), (complex, float)])
def test_equal_weights_of_a_sparse_site_may_change_their_type(monkeypatch, types):
    """They do when a basis beside the site becomes complex, and the factors are remembered."""
    monkeypatch.setattr(reduction, "HUGE_SITE", 100)
    rng, site, solver = np.random.default_rng(2), second_difference(150), reduction.Reducer()
    for dtype in types:
        matrix = KroneckerSum((2, 150), [(1e5, {0: np.diag([1, 2]).astype(dtype), 1: site})])
        data = normal(rng, (1, matrix.size), dtype)
        problem = ForcedProblem(data[0], data[1:], 0.01, 1, 1e-8)
        ((found, _),) = solver.solve(matrix, problem, lambda *a: [(*exact(*a), 0)], 100)
        assert found.dtype == dtype
        assert error(found, exact(matrix, problem)[0]) < 1e-6


def test_a_sparse_site_may_move_only_during_a_fast_transient(monkeypatch):
    monkeypatch.setattr(reduction, "HUGE_SITE", 100)
    n, decay = 120, np.array([[0, 1.0], [0, -1]])
    terms = [(1e6, {0: decay}), (1e6, {0: np.diag([0, 1.0]), 1: second_difference(n)})]
    matrix, x = KroneckerSum((2, n), terms), np.eye(2 * n)[n + n // 2]
    problem = ForcedProblem(x, np.empty((0, 2 * n)), 1.0, 1, 1e-8)
    ((found, exponent),) = Exponentials(collections.Counter()).solve(matrix, [problem], True)
    assert error(found * 2.0**exponent, exact(matrix, problem)[0]) < 1e-4


@pytest.mark.parametrize("dtype", [float, complex])
def test_gmres_stops_at_its_tolerance_and_reports_the_true_residual(dtype):
    rng = np.random.default_rng(3)
    matrix, rhs = np.eye(90) + normal(rng, (90, 90), dtype) / 30, normal(rng, 90, dtype)
    solution, residual = gmres(lambda x, out: np.dot(matrix, x, out), rhs, 1e-6, 60)
    assert residual == pytest.approx(error(matrix @ solution, rhs), rel=1e-6)
    assert 1e-7 < residual <= 1e-6


def test_a_backward_substep_is_refused_although_its_fast_modes_have_died_out():
    decays = [(-1000, {site: np.diag([0, 1])}) for site in range(3)]
    a = tn.MPO.from_terms([*decays, (1, dict.fromkeys([0, 1], np.diag([1, -1])))], [2] * 3)
    y0 = tn.MPS.random([2] * 3, 2, seed=1)
    with pytest.raises(tn.ConvergenceError, match="backward substep"):
        tn.evolve(tn.Linear(a), y0, [0, 1], dt=1, method=tn.Splitting(order=1))


def test_the_forcing_term_interpolates_its_values():
    def polynomial(s):
        return np.array([1 - 2 * s + 3 * s**3, s**2])

    forcing = interpolating([polynomial(s) for s in np.linspace(0, 1, 4)], 0.25, 0.75)
    assert np.allclose(0.6 ** np.arange(4) @ forcing, 0.5 * polynomial(0.25 + 0.6 * 0.5))


@given(st.integers(1, 40), dtypes, seeds, st.sampled_from([1e-2, 1e-5, 1e-11]))
def test_leading_directions_miss_what_they_say(rows, dtype, seed, tol):
    rng = np.random.default_rng(seed)
    matrix = normal(rng, (rows, 8), dtype) * np.geomspace(1, 1e-13, 8) @ normal(rng, (8, 8), dtype)
    directions, missed = leading_directions(np.hsplit(matrix, 2), tol)
    basis = np.linalg.qr(directions)[0]
    assert np.linalg.norm(matrix - basis @ (basis.conj().T @ matrix)) <= 1.1 * tol
    assert missed <= tol
    assert np.linalg.norm(np.linalg.svd(matrix)[1][directions.shape[1] - 1 :]) > 0.9 * tol
