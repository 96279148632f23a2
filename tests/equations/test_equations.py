"""Driven, inhomogeneous, nonlinear and stiff equations against dense integration."""

import functools

import numpy as np
import pytest
import scipy.integrate
from dense import TREES, UP, X, Z, error, matrix, orders, propagate, random_terms, second_difference

import tnflow as tn


def solved(slope, y0, end):
    start = y0.to_dense().ravel().astype(slope(0, y0.to_dense().ravel()).dtype)
    return scipy.integrate.solve_ivp(slope, (0, end), start, "DOP853", rtol=1e-13, atol=1e-14).y[
        :, -1
    ]


def errors(equation, y0, end, counts, method, answer):
    runs = (tn.evolve(equation, y0, [0, end], dt=end / count, method=method) for count in counts)
    return [error(run.state, answer) for run in runs]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), [("path", 2), ("star", 2), ("path", 4)])
@pytest.mark.parametrize("kind", [tn.Splitting, tn.TwoSite])
def test_order_for_a_driven_hamiltonian_with_a_source(name, kind, order):
    graph = TREES[name]
    dims = dict.fromkeys(graph, 2)
    terms = [random_terms(dims, seed) for seed in range(3)]
    h0, h1, h2 = (tn.TreeOperator.from_terms(graph, t, dims) for t in terms)
    d0, d1, d2 = (matrix(t, dims) for t in terms)
    y0, b = tn.TreeState.random(graph, dims, 4, seed=0), tn.TreeState.random(graph, dims, 1, seed=1)
    method = kind(order=order, local_tol=1e-13)

    def dense(t, y):
        return -1j * (d0 + np.sin(3 * t) * d1 + t * d2) @ y

    driven = tn.Schrodinger([h0, (h1, lambda t: np.sin(3 * t)), (h2, lambda t: t)])
    found = errors(driven, y0, 0.5, [4, 8], method, solved(dense, y0, 0.5))
    assert orders(found) == pytest.approx(order, abs=0.15)

    fed = tn.Linear(
        [-1j * h0, (h1, lambda t: -1j * np.sin(3 * t)), (-1j * h2, lambda t: t)],
        source=lambda t: np.cos(t) * b,
    )
    answer = solved(lambda t, y: dense(t, y) + np.cos(t) * b.to_dense().ravel(), y0, 0.5)
    assert orders(errors(fed, y0, 0.5, [4, 8], method, answer)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("method", [tn.Splitting(rank=4), tn.TwoSite(), tn.BUG()], ids=repr)
@pytest.mark.parametrize("start", [0, 1, 1e-100])
def test_a_constant_source_is_exact_at_full_rank(method, start):
    dims = [2, 3]
    terms, b = random_terms(dims, dtype=float, hermitian=False), np.arange(6.0).reshape(dims)
    a, y0 = matrix(terms, dims), start * tn.MPS.random(dims, 2, seed=0)
    steady = -np.linalg.solve(a, b.ravel())
    state = tn.evolve(
        tn.Linear(tn.MPO.from_terms(terms, dims), source=b), y0, [0, 1], method=method, dt=1
    ).state
    assert error(state, steady + propagate(a, y0.to_dense().ravel() - steady)) < 1e-9
    assert state.dtype == float


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_order_for_allen_cahn_below_full_rank(order):
    """The answer is that of the projected equation, with the projector built from dense SVDs."""
    n, rank = 5, 2
    terms = [(0.01, {i: second_difference(n)}) for i in range(3)] + [(1, {})]
    a, dense_a = tn.MPO.from_terms(terms, [n] * 3), matrix(terms, [n] * 3)
    y0 = 4 * tn.MPS.random([n] * 3, rank, seed=3)

    def projected(t, y):
        f = (dense_a @ y - y**3).reshape(n, n, n)
        u1, _, v1 = np.linalg.svd(y.reshape(n, -1))
        u2, _, v2 = np.linalg.svd(y.reshape(-1, n))
        left1, right1 = u1[:, :rank] @ u1[:, :rank].T, v1[:rank].T @ v1[:rank]
        left2, right2 = u2[:, :rank] @ u2[:, :rank].T, v2[:rank].T @ v2[:rank]
        first = (np.eye(n) - left1) @ f.reshape(n, -1) @ right1
        inner = np.kron(left1, np.eye(n)) - left2
        return (
            first.ravel() + (inner @ f.reshape(-1, n) @ right2 + left2 @ f.reshape(-1, n)).ravel()
        )

    equation = tn.Field(lambda t, y: tn.lazy(a) @ y - tn.lazy(y) * y * y)
    found = errors(equation, y0, 0.2, [4, 8], tn.Splitting(order=order), solved(projected, y0, 0.2))
    assert orders(found) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("local_tol", [1e-5, 1e-10])
@pytest.mark.parametrize("kind", [tn.Splitting, tn.TwoSite, tn.BUG])
@pytest.mark.slow
def test_a_field_at_full_rank_is_held_to_the_local_tolerance(kind, local_tol):
    y0 = 3 * tn.MPS.random([2, 4, 2], 2, seed=0)
    equation = tn.Field(lambda t, y: np.cos(4 * t) * y - y * y * y)
    answer = solved(lambda t, y: np.cos(4 * t) * y - y**3, y0, 0.5)
    (found,) = errors(equation, y0, 0.5, [2], kind(local_tol=local_tol), answer)
    assert found < 3 * local_tol


def test_a_field_that_blows_up_raises_and_keeps_the_last_good_step():
    equation, y0 = tn.Field(lambda t, y: y * y), tn.MPS.product([[1.0]])
    with pytest.raises(tn.ConvergenceError, match="blows up") as caught:
        tn.evolve(equation, y0, [0, 0.75, 1.5], method=tn.Splitting(local_tol=1e-4), dt=0.75)
    assert caught.value.solution.state[0] == pytest.approx(4, rel=1e-3)


def test_bug_is_stable_far_beyond_the_explicit_limit_on_64_to_the_6_points():
    n, axes = 64, 6
    a = tn.MPO.from_terms([(1, {i: second_difference(n)}) for i in range(axes)], [n] * axes)
    grid = np.arange(1, n + 1) / (n + 1)
    modes = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(np.arange(1, n + 1), grid))
    rates = 4 * (n + 1) ** 2 * np.sin(np.pi * grid / 2) ** 2
    bumps = [np.tile(np.exp(-50 * (grid - centre) ** 2), (axes, 1)) for centre in (0.4, 0.6)]

    def exact(t):
        terms = (
            tn.MPS.product(vectors @ modes.T * np.exp(-t * rates) @ modes) for vectors in bumps
        )
        return sum(terms, start=next(terms))

    explicit_limit = 2 / (axes * rates.max())
    end, found = 800 * explicit_limit, []
    for factor in (100, 50, 25):
        run = tn.evolve(
            tn.Linear(a),
            exact(0),
            [0, end],
            dt=factor * explicit_limit,
            method=tn.BUG(rank=6),
            observe={"norm": lambda t, y: y.norm()},
        )
        assert run.observed["norm"][1] < run.observed["norm"][0]
        found.append(run.state.distance(exact(end)) / exact(end).norm())
    assert (orders(found) > 1).all()
    assert found[0] < 5e-3


def test_bug_finds_the_bases_of_a_stiff_coupled_equation_at_any_step_size():
    n, dims = 8, [8] * 3
    grid = np.arange(1, n + 1) / (n + 1)
    terms = [(1, {i: second_difference(n)}) for i in range(3)]
    terms += [(-60, {i: np.diag(grid), i + 1: np.diag(grid)}) for i in range(2)]
    y0, dense = tn.MPS.product([np.sin(np.pi * grid)] * 3), matrix(terms, dims)
    values, vectors = np.linalg.eigh(dense)
    answer = vectors @ (np.exp(0.2 * values) * (vectors.T @ y0.to_dense().ravel()))
    found = errors(tn.Linear(tn.MPO.from_terms(terms, dims)), y0, 0.2, [2, 8, 32], tn.BUG(), answer)
    assert max(found) < 1e-8


@pytest.mark.parametrize("kind", [tn.TwoSite, tn.BUG])
def test_the_discarded_weight_accounts_for_the_lost_norm(kind):
    dims = [2] * 6
    h, y0 = tn.MPO.from_terms(random_terms(dims), dims), tn.MPS.random(dims, 3, seed=0)
    solution = tn.evolve(tn.Schrodinger(h), y0, [0, 0.5], dt=0.05, method=kind(rank=3))
    weight = solution.stats["discarded_weight"]
    assert weight > 1e-4
    assert weight == pytest.approx(-2 * solution.log_norm, rel=0.01)
    assert solution.stats["max_rank"] == 3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "method", [tn.Splitting(rank=4), tn.TwoSite(), tn.BUG(), tn.Adaptive(1e-7)], ids=repr
)
def test_long_imaginary_time_runs_neither_overflow_nor_underflow(method, sign):
    dims = [2] * 3
    terms = [
        (1, {0: Z, 1: Z}),
        (1, {1: Z, 2: Z}),
        *((0.7, {i: X}) for i in range(3)),
        (sign * 900, {}),
    ]
    values, vectors = np.linalg.eigh(matrix(terms, dims))
    y0, a = tn.MPS.random(dims, 2, seed=0), -tn.MPO.from_terms(terms, dims)
    weights = np.exp(-40 * (values - values[0])) * (vectors.T @ y0.to_dense().ravel())
    solution = tn.evolve(tn.Linear(a), y0, [0, 40], dt=2, method=method, normalize=True)
    assert error(solution.state, vectors @ weights / np.linalg.norm(weights)) < 1e-6
    assert solution.log_norm == pytest.approx(
        np.log(np.linalg.norm(weights)) - 40 * values[0], abs=1e-6
    )


def test_growth_beyond_floating_point_is_refused_without_normalize():
    equation = tn.Linear(tn.MPO.from_terms([(500, {})], [2]))
    with pytest.raises(tn.ConvergenceError, match="normalize=True"):
        tn.evolve(equation, tn.MPS.product([UP]), [0, 2], dt=1, method=tn.Splitting())


def test_normalize_shows_a_field_unit_states_and_is_refused_where_it_changes_the_equation():
    y0 = 5 * tn.MPS.product([UP])
    run = functools.partial(
        tn.evolve, y0=y0, times=[0, 1], dt=0.25, method=tn.Splitting(), normalize=True
    )
    solution = run(tn.Field(lambda t, y: -2 * y))
    assert (solution.state.norm(), solution.log_norm) == pytest.approx((1, np.log(5) - 2))
    for equation in (tn.Curve(lambda t: y0), tn.Linear(tn.MPO.identity([2]), source=y0)):
        with pytest.raises(ValueError, match="normalize"):
            run(equation)


def test_a_drive_that_only_turns_the_phase_makes_no_error():
    field = tn.MPO.from_terms([(1, {site: Z}) for site in range(20)], [2] * 20)
    y0 = tn.MPS.product([UP] * 20)
    state = tn.evolve(
        tn.Schrodinger([(field, np.cos)]), y0, [0, 1], dt=0.1, method=tn.Splitting()
    ).state
    assert y0.inner(state) == pytest.approx(np.exp(-20j * np.sin(1)), abs=1e-9)
