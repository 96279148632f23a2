import dataclasses
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.fft
from dense import (
    DOWN,
    PLUS,
    TREES,
    UP,
    X,
    Y,
    Z,
    dtypes,
    error,
    heisenberg_terms,
    matrix,
    normal,
    random_terms,
    seeds,
    trees,
)
from hypothesis import given, settings

import tnflow as tn
from tnflow.local.iterative import linear_solution, lowest_eigenvector
from tnflow.solvers import alternating
from tnflow.solvers.eigenproblem import Hamiltonian
from tnflow.tensors.base import data_of


def free_fermion_energy(sites, g):
    return -np.linalg.svd(g * np.eye(sites) + np.eye(sites, k=1), compute_uv=False).sum()


def ones(sites):
    return tn.MPS.product([[1, 1]] * sites)


def true_residual(a, x, b):
    return error(a.to_dense() @ x.to_dense().ravel(), b.to_dense())


@pytest.fixture
def sweeps(monkeypatch):
    """The arguments of each sweep that is made."""
    made, sweep = [], alternating._sweep
    monkeypatch.setattr(alternating, "_sweep", lambda *args: made.append(args) or sweep(*args))
    return made


# Ground states


@pytest.mark.parametrize("sites", [20, pytest.param(50, marks=pytest.mark.slow)])
def test_a_critical_ising_chain(sites):
    result = tn.ground_state(tn.models.ising(sites), tn.MPS.product([UP] * sites))
    assert result.converged
    assert result.energy == pytest.approx(free_fermion_energy(sites, 1.0), rel=1e-9)
    assert isinstance(result.state, tn.MPS)
    assert result.state.dtype == float
    assert result.state.norm() == pytest.approx(1)


@settings(max_examples=15)
@given(trees(), dtypes, seeds)
def test_ground_state_on_any_tree(tree, dtype, seed):
    graph, dims = tree
    terms = random_terms(dims, seed, dtype)
    start = tn.TreeState.product(graph, {site: np.ones(size) for site, size in dims.items()})
    result = tn.ground_state(tn.TreeOperator.from_terms(graph, terms, dims), start, tol=1e-9)
    h, y = matrix(terms, dims), result.state.to_dense().ravel()
    assert result.converged
    assert result.energy == pytest.approx(np.linalg.eigvalsh(h)[0], rel=1e-11)
    assert error(h @ y, result.energy * y) <= 1e-9


@pytest.mark.parametrize("name", TREES)
def test_heisenberg_on_trees(name):
    graph = TREES[name]
    dims, terms = dict.fromkeys(graph, 2), heisenberg_terms(graph.edges)
    h = tn.TreeOperator.from_terms(graph, terms, dims)
    result = tn.ground_state(h, tn.TreeState.random(graph, dims, 1, seed=0))
    assert result.energy == pytest.approx(np.linalg.eigvalsh(matrix(terms, dims))[0], rel=1e-11)


def neighbour_terms(dims, dtype):
    """Random Hermitian terms on each site and bond of a chain."""
    rng = np.random.default_rng(0)
    terms = []
    for k in [*range(len(dims) - 1)] * 2:
        a, b = (normal(rng, (size, size), dtype) for size in dims[k : k + 2])
        terms += [(1, {k: a, k + 1: b}), (1, {k: a.conj().T, k + 1: b.conj().T})]
        terms += [(1, {k: a @ a.conj().T})]
    return terms


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("root", [0, 2])
@pytest.mark.parametrize("distance", [1, 1e-10])
def test_pairs_see_the_whole_residual(dtype, root, distance):
    dims = [2, 3, 4, 2, 3, 2]
    graph, terms = nx.Graph(), neighbour_terms(dims, dtype)
    graph.add_node(root)
    nx.add_path(graph, range(6))
    dims = {k: dims[k] for k in graph}
    h = tn.TreeOperator.from_terms(graph, terms, dims)
    near = tn.ground_state(h, tol=1e-13).state.round(2 if distance == 1 else None)
    y = near + distance * tn.TreeState.random(graph, dims, 2, seed=0)
    y = data_of(y / y.norm())
    vector = y.tensor().to_dense().ravel()
    image = h.to_dense() @ vector
    energy = np.vdot(vector, image).real
    found = Hamiltonian(data_of(h), y).pairs.residual(y.frame(), energy)
    assert found == pytest.approx(np.linalg.norm(image - energy * vector), rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("term", [{2: X, 4: X}, {2: Z, 3: X, 4: Z}])
def test_pairs_are_not_trusted_with_a_longer_term(term):
    h = tn.models.ising(8) + tn.MPO.from_terms([(1e-3, term)], [2] * 8)
    assert Hamiltonian(data_of(h), data_of(ones(8))).pairs is None


@pytest.mark.parametrize("has_charges", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_ranks_that_take_one_pass_for_a_sweep(has_charges):
    h, sites = tn.models.heisenberg(20, delta=0), 20
    start = tn.MPS.product([UP, DOWN] * (sites // 2))
    if has_charges:
        start = start.with_charges(tn.Charges([[1, -1]] * sites))
    exact = np.cos(np.pi * np.arange(sites // 2 + 1, sites + 1) / (sites + 1)).sum()
    result = tn.ground_state(h, start, tol=1e-9)
    assert result.converged and max(result.state.ranks) > 72
    assert (h @ result.state).distance(result.energy * result.state) <= 1e-9 * -exact
    assert result.energy == pytest.approx(exact, rel=1e-13)
    with pytest.warns(UserWarning, match="rank = 72 is too low"):
        limited = tn.ground_state(h, start, rank=72, tol=1e-12)
    cut = result.state.round(72)
    assert limited.state.distance(np.sign(cut.inner(limited.state)) * result.state) < 2 * (
        cut.distance(result.state)
    )


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-11])
def test_tol_bounds_the_true_residual(tol):
    h = tn.models.ising(10)
    result = tn.ground_state(h, ones(10), tol=tol)
    y = result.state.to_dense().ravel()
    assert result.converged
    assert error(h.to_dense() @ y, result.energy * y) <= tol


def test_a_product_state_is_left_under_a_long_range_term(monkeypatch):
    # The start is the best product state, and the search from a second start is switched off.
    monkeypatch.setattr(
        "tnflow.solvers.deflation.lowest",
        lambda problem, start, rival, rank: alternating.alternate(problem, start, rank),
    )
    terms = [(0.5, {2: X, 9: X}), *((-1, {site: Z}) for site in range(12))]
    result = tn.ground_state(tn.MPO.from_terms(terms, [2] * 12), tn.MPS.product([UP] * 12))
    assert result.converged
    assert result.energy == pytest.approx(-10 - np.hypot(2, 0.5), rel=1e-12)


@pytest.mark.parametrize(
    ("h", "start"),
    [
        (tn.models.heisenberg(8), [UP] * 8),
        (tn.models.heisenberg(8), [UP, DOWN] * 3 + [UP, UP]),
        (tn.models.ising(8, g=0.5), [PLUS] * 7 + [UP - DOWN]),
        (tn.models.heisenberg(8, j=-1, delta=3, field=0.1), [DOWN] * 8),
    ],
    ids=["highest eigenstate", "wrong magnetisation", "wrong parity", "metastable eigenstate"],
)
def test_a_misleading_start(h, start):
    result = tn.ground_state(h, tn.MPS.product(start))
    assert result.converged
    assert result.energy == pytest.approx(np.linalg.eigvalsh(h.to_dense())[0], rel=1e-10)


def test_a_start_that_is_a_ground_state_is_kept():
    start = tn.MPS.product([1j * DOWN] * 6)
    result = tn.ground_state(tn.models.ising(6, g=0), start)
    assert result.state.distance(start) < 1e-14


def test_an_energy_of_zero():
    h = tn.models.ising(10) - free_fermion_energy(10, 1.0) * tn.MPO.identity([2] * 10)
    for operator in (h, 0 * h):
        result = tn.ground_state(operator, ones(10))
        assert result.converged
        assert abs(result.energy) < 1e-13


def test_an_energy_far_below_the_norm_is_found_to_a_relative_accuracy():
    result = tn.ground_state(tn.qtt.laplacian(10), ones(10))
    assert result.energy == pytest.approx(4 * np.sin(np.pi / 2050) ** 2, rel=1e-8)
    assert result.converged


@pytest.mark.parametrize("scale", [1e100, 1e-100])
def test_ground_state_at_any_scale(scale):
    h = tn.models.ising(8)
    plain, scaled = tn.ground_state(h, ones(8)), tn.ground_state(scale * h, scale * ones(8))
    assert scaled.converged
    assert scaled.energy / scale == pytest.approx(free_fermion_energy(8, 1.0), rel=1e-11)
    assert scaled.state.ranks == plain.state.ranks


def test_weak_and_complex_terms_count():
    h = tn.MPO.from_terms([(-1, {0: Z}), (-1, {1: Z}), (1e-10, {0: X, 1: Y})], [2, 2])
    state = tn.ground_state(h, tn.MPS.product([UP, UP]), tol=1e-13).state
    assert state[1, 1] / state[0, 0] == pytest.approx(-0.25e-10j, rel=1e-3, abs=0)


@pytest.mark.parametrize("size", [1, 2, 300])
def test_ground_state_of_one_site(size):
    h = tn.MPO([np.diag(np.arange(size, 0.0, -1))])
    assert tn.ground_state(h, tn.MPS.product([np.ones(size)])).energy == pytest.approx(1)


@pytest.mark.parametrize("start", [ones(12), tn.MPS.random([2] * 12, 9, seed=0)])
def test_ground_state_says_promptly_that_the_rank_is_too_low(start, sweeps):
    h, exact = tn.models.ising(12), free_fermion_energy(12, 1.0)
    with pytest.warns(UserWarning, match="rank = 3 is too low") as caught:
        result = tn.ground_state(h, start, rank=3)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged
    assert max(result.state.ranks) == 3
    assert exact < result.energy < 0.999 * exact
    assert result.energy == pytest.approx(result.state.expect(h))
    assert len(sweeps) < 25


# Linear systems


@pytest.mark.parametrize(
    ("bits", "axes"), [(10, 1), (4, 2), (4, 3), pytest.param(6, 2, marks=pytest.mark.slow)]
)
def test_poisson_in_qtt(bits, axes):
    size = 2**bits
    line = 4 * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1)) ** 2
    f = np.sqrt(1 + sum(np.ix_(*[np.linspace(0, 1, size)] * axes)))
    exact = scipy.fft.idstn(scipy.fft.dstn(f, 1) / sum(np.ix_(*[line] * axes)), 1)
    result = tn.solve(tn.qtt.laplacian(bits, axes), tn.qtt.from_vector(f))
    assert result.converged
    assert result.state.dtype == float
    assert error(result.state, exact) < 1e-8


def test_poisson_with_one_axis_on_each_site():
    dims = [6, 12, 9]
    terms = [(1, {k: 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)}) for k, n in enumerate(dims)]
    a, b = tn.MPO.from_terms(terms, dims), tn.MPS.random(dims, 2, seed=0)
    result = tn.solve(a, b, tol=1e-12)
    assert result.converged
    assert result.residual == pytest.approx(true_residual(a, result.state, b), abs=1e-14)
    assert error(result.state, np.linalg.solve(matrix(terms, dims), b.to_dense().ravel())) < 1e-11


@pytest.mark.parametrize("offset", [0, 6 + 2j])
def test_a_complex_system_that_is_not_hermitian(offset):
    dims = [2, 3, 2, 2, 3, 2]
    terms = [*random_terms(dims, hermitian=False), (offset, {})]
    b = tn.MPS.random(dims, 2, seed=0)
    result = tn.solve(tn.MPO.from_terms(terms, dims), b, tol=1e-11)
    assert result.converged
    assert error(result.state, np.linalg.solve(matrix(terms, dims), b.to_dense().ravel())) < 1e-9


@settings(max_examples=15)
@given(trees(), dtypes, dtypes, seeds)
def test_solve_on_any_tree(tree, matrix_type, vector_type, seed):
    graph, dims = tree
    a = tn.TreeOperator.from_terms(graph, random_terms(dims, seed, matrix_type, False), dims)
    b = tn.TreeState.random(graph, dims, 2, dtype=vector_type, seed=0)
    result = tn.solve(a, b)
    assert result.converged
    assert true_residual(a, result.state, b) <= 1e-8
    assert result.state.dtype == np.result_type(a.dtype, b.dtype)


def test_the_unknown_may_be_an_operator():
    a = tn.qtt.laplacian(5)
    result = tn.solve(a, tn.MPO.identity(a.dims))
    assert error(result.state, np.linalg.inv(a.to_dense())) < 1e-8


@pytest.mark.parametrize("angle", [0, 0.3])
@pytest.mark.parametrize("rank", [None, 1])
def test_projections_that_are_all_singular(angle, rank):
    # In the turned basis they are not exactly zero, but rounding noise.
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    flip = tn.MPO.from_terms([(1, dict.fromkeys(range(8), turn @ X @ turn.T))], [2] * 8)
    result = tn.solve(flip, tn.MPS.product([turn @ UP] * 8), rank=rank)
    assert result.converged
    assert result.state.distance(tn.MPS.product([turn @ DOWN] * 8)) < 1e-8


def test_solve_leaves_a_product_state_under_a_long_range_term():
    a = tn.MPO.from_terms([(2, {}), (1, {2: X, 9: X})], [2] * 12)
    b = tn.MPS.product([UP] * 12)
    assert tn.solve(a, b).state.distance((4 * b - a @ b) / 3) < 1e-8


@pytest.mark.parametrize(("left", "right"), [(1e100, 1e-100), (1e-100, 1e100), (1e100, 1e100)])
def test_solve_at_any_scale(left, right):
    a = tn.qtt.laplacian(3, 2)
    plain, scaled = tn.solve(a, ones(6)), tn.solve(left * a, right * ones(6))
    assert scaled.converged
    assert scaled.state.ranks == plain.state.ranks
    assert error(left / right * scaled.state, np.linalg.solve(a.to_dense(), np.ones(64))) < 1e-8


def test_a_long_chain_does_not_overflow():
    b = tn.MPS.product([np.ones(10)] * 400)
    result = tn.solve(4 * tn.MPO.identity(b.dims), b)
    assert result.state.distance(b / 4) < 1e-10 * 1e200


def test_a_right_hand_side_of_zero():
    result = tn.solve(tn.qtt.laplacian(3), 0 * ones(3))
    assert (result.state.norm(), result.residual, result.converged) == (0, 0, True)


def test_a_solution_that_has_only_rounding_errors_is_returned():
    a = tn.qtt.laplacian(8)
    with pytest.warns(UserWarning, match="rounding errors"):
        result = tn.solve(a, ones(8), tol=1e-15)
    assert not result.converged and true_residual(a, result.state, ones(8)) < 1e-9


def test_solve_says_promptly_that_the_rank_is_too_low(sweeps):
    a = tn.qtt.laplacian(4, 2)
    with pytest.warns(UserWarning, match="rank = 3 is too low") as caught:
        result = tn.solve(a, ones(8), rank=3)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged
    assert result.residual == pytest.approx(true_residual(a, result.state, ones(8)), abs=1e-10)
    assert max(result.state.ranks) <= 3
    assert len(sweeps) < 25


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (tn.MPO.from_terms([(1, {0: np.diag([0, 1])})], [2] * 8), {}, "stalled"),
        (tn.MPO.from_terms([(1, {0: np.diag([0, 1])})], [2] * 8), {"rank": 50}, "stalled"),
    ],
)
def test_any_other_failure_of_solve_is_a_prompt_error(a, options, message, sweeps):
    with pytest.raises(tn.ConvergenceError, match=f"{message}.*raise tol") as caught:
        tn.solve(a, ones(8), **options)
    assert len(sweeps) < 25
    reached = float(str(caught.value).split("residual of ")[1].split(",")[0])
    assert tn.solve(a, ones(8), tol=min(4 * reached, 0.9)).converged


# Both


@pytest.mark.parametrize("solver", [tn.ground_state, tn.solve])
def test_results_are_small_frozen_values_and_repeatable(solver):
    a, b = tn.qtt.laplacian(3), tn.MPS.random([2] * 3, 2, seed=0)
    before = a.to_dense(), b.to_dense()
    result = solver(a, b)
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.state.to_dense(), solver(a, b).state.to_dense())
    assert all(map(np.array_equal, before, (a.to_dense(), b.to_dense())))
    assert repr(copy) == repr(result)
    assert len(repr(result)) < 120
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False


A = tn.qtt.laplacian(3)
ON_A_STAR = tn.TreeState.random(nx.star_graph(2), dict.fromkeys(range(3), 2), 1, seed=0)


@pytest.mark.parametrize("solver", [tn.ground_state, tn.solve])
@pytest.mark.parametrize(
    ("arguments", "options", "kind", "message"),
    [
        ((np.eye(8), ones(3)), {}, TypeError, "from_dense"),
        ((A, np.ones(8)), {}, TypeError, "ndarray"),
        ((A, ones(4)), {}, ValueError, "sites"),
        ((A, ON_A_STAR), {}, ValueError, "different trees"),
        ((A, ones(3)), {"rank": 0}, ValueError, "rank"),
        ((A, ones(3)), {"tol": 0}, ValueError, "tol"),
    ],
)
def test_bad_input(solver, arguments, options, kind, message):
    with pytest.raises(kind, match=message):
        solver(*arguments, **options)


def test_problems_without_an_answer_are_refused():
    with pytest.raises(ValueError, match="not Hermitian"):
        tn.ground_state(A + tn.MPO.from_terms([(1e-8j, {1: Z})], A.dims), ones(3))
    with pytest.raises(ValueError, match="y0 is zero"):
        tn.ground_state(A, 0 * ones(3))
    with pytest.raises(ValueError, match="a is zero"):
        tn.solve(0 * A, ones(3))


# The local solvers


def product_with(m):
    return lambda x, out: np.matmul(m, x, out)


@pytest.mark.parametrize("scale", [1, 1e100, 1e-100])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1, 2, 30, 150])
def test_local_solvers(size, dtype, scale):
    rng = np.random.default_rng(size)
    m, v = normal(rng, (size, size), dtype), normal(rng, size, dtype)
    y = lowest_eigenvector(product_with(scale * (m + m.conj().T)), v / scale, 1e-10 * scale).vector
    assert abs(np.vdot(np.linalg.eigh(m + m.conj().T)[1][:, 0], y)) == pytest.approx(1, abs=1e-12)
    x = linear_solution(product_with(scale * m), v, 0 * v, 1e-12)
    assert error(scale * x, np.linalg.solve(m, v)) < 1e-10


def test_local_solvers_with_singular_matrices_and_zero_vectors():
    v, zero, singular = np.array([3.0, 4.0]), np.zeros((2, 2)), np.ones((2, 2))
    assert error(lowest_eigenvector(product_with(zero), v, 0.0).vector, v / 5) < 1e-15
    assert not linear_solution(product_with(zero), v, 0 * v, 0.0).any()
    assert not linear_solution(product_with(singular), 0 * v, 0 * v, 0.0).any()
    least_squares = linear_solution(product_with(singular), v, 0 * v, 0.0)
    assert error(least_squares, np.linalg.pinv(singular) @ v) < 1e-14
