"""Functions, constants and conjugates in lazy expressions, and the order of their terms."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from dense import dtypes, error, normal, random_terms, second_difference, seeds, trees
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn
from tnflow.expressions import evaluation

# Each takes x, y and the product with an operator, in lazy or in dense form, and a way to map.
FORMULAS = [
    lambda x, y, ax, f: 2 - x + 1j,
    lambda x, y, ax, f: (x + 1) * (y - 2).conj(),
    lambda x, y, ax, f: f(x, np.sin),
    lambda x, y, ax, f: f(x.conj() * x + 1, np.log) * x,
    lambda x, y, ax, f: f(x * y + ax, np.exp).conj() - y,
    lambda x, y, ax, f: f(f(x, np.cos) - 1, np.square) * y * ax,
]


@given(trees(), dtypes, seeds, st.sampled_from(FORMULAS))
def test_expressions_equal_their_dense_forms(tree, dtype, seed, formula):
    graph, dims = tree
    x, y = (tn.TreeState.random(graph, dims, 2, seed=seed + k, dtype=dtype) for k in (0, 1))
    a = tn.TreeOperator.from_terms(graph, random_terms(dims, seed), dims)
    expression = formula(tn.lazy(x), tn.lazy(y), a @ tn.lazy(x), lambda z, f: z.map(f))
    expression = pickle.loads(pickle.dumps(expression))
    dense = formula(x.to_dense(), y.to_dense(), (a @ x).to_dense(), lambda z, f: f(z))
    assert tn.project(y, expression).distance(tn.project(y, dense)) < 1e-9 * (
        1 + np.abs(dense).max()
    )


def smooth(axes, points, dtype=float):
    x = np.linspace(0, 1, points)
    phase = 1j if dtype is complex else 1
    return tn.MPS.product([np.cos(x)] * axes) + 0.5 * phase * tn.MPS.product([x] * axes)


@pytest.mark.parametrize("formula", FORMULAS[2:])
def test_a_large_grid_is_interpolated(formula):
    x, y = smooth(4, 20, complex), 0.3 * smooth(4, 20)
    a = tn.MPO.from_terms([(1, {1: np.diag(np.linspace(0, 1, 20))})], x.dims)
    expression = formula(tn.lazy(x), tn.lazy(y), a @ tn.lazy(x), lambda z, f: z.map(f))
    dense = formula(x.to_dense(), y.to_dense(), (a @ x).to_dense(), lambda z, f: f(z))
    assert error(tn.project(y, expression), tn.project(y, dense).to_dense()) < 1e-8


def test_arrays_sparse_tensors_and_networks_can_be_mapped():
    y = tn.MPS.random([3, 4, 2], 2, seed=0)
    dense = y.to_dense()
    entries = tn.Sparse(np.argwhere(np.ones(y.dims)), dense.ravel(), y.dims)
    for value in (dense, entries, tn.Network(y)):
        found = tn.project(y, (tn.lazy(value) + y).map(np.exp))
        assert error(found, tn.project(y, np.exp(2 * dense)).to_dense()) < 1e-12


def test_a_mapped_array_can_be_a_matrix_in_a_product():
    y, a = tn.MPS.random([2] * 3, 2, seed=0), np.arange(64.0).reshape(8, 8)
    found = tn.project(y, (tn.lazy(a) + 1).map(np.sin) @ y)
    assert error(found, np.sin(a + 1) @ y.to_dense().ravel()) < 1e-12


def test_sparse_operators_with_equal_entries_in_other_places_are_told_apart():
    a, b = (tn.MPO.from_terms([(1, {0: scipy.sparse.eye(200, k=k)})], [200, 2, 2]) for k in (1, -1))
    y = (a + b).round()
    found = tn.project(y, (tn.lazy(a) + 2 * tn.lazy(b)).map(np.square))
    assert found.distance(tn.project(y, a + 4 * b)) < 1e-10


def test_a_power_of_high_rank_is_taken_on_the_grid():
    u = tn.MPS.random([64] * 3, 24, seed=0)
    tracemalloc.start()
    found = tn.retract(u, tn.lazy(u) * u * u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * u.to_dense().nbytes  # the environments would take 80 times as much
    assert error(found, tn.retract(u, u.to_dense() ** 3).to_dense()) < 1e-12


def test_a_product_of_operators_on_the_grid_or_not(monkeypatch):
    rng = np.random.default_rng(0)
    y, a = (tn.MPO.from_dense(normal(rng, (16, 16)), [2] * 4) for _ in range(2))
    answer = tn.project(y, y.to_dense() @ a.to_dense() @ y.to_dense() + 1).to_dense()
    for cheap in (0, np.inf):
        monkeypatch.setattr(evaluation, "_CHEAP", cheap)
        assert error(tn.project(y, tn.lazy(y) @ a @ y + 1), answer) < 1e-12


def reaction(axes, points, sizes):
    x = np.arange(1, points + 1) / (points + 1)
    laplace = second_difference(points)
    a = tn.MPO.from_terms([(1, {k: laplace}) for k in range(axes)], [points] * axes)

    def sine(entries):
        sizes.append(entries.size)
        return np.sin(entries)

    equation = tn.Field(lambda t, y: tn.lazy(y).map(sine), linear=a)
    return equation, 30 * tn.MPS.product([4 * x * (1 - x)] * axes), laplace


@pytest.mark.slow
def test_a_reaction_on_three_axes_agrees_with_the_full_grid():
    equation, y0, laplace = reaction(3, 20, [])

    def slope(t, flat):
        u = flat.reshape(y0.dims)
        return (
            sum(np.moveaxis(np.tensordot(laplace, u, (1, k)), 0, k) for k in range(3)) + np.sin(u)
        ).ravel()

    answer = scipy.integrate.solve_ivp(slope, (0, 0.1), y0.to_dense().ravel(), rtol=1e-7, atol=1e-8)
    state = tn.evolve(equation, y0, [0, 0.1], method=tn.Adaptive(1e-4)).state
    assert error(state, answer.y[:, -1]) < 1e-4


@pytest.mark.slow
def test_a_reaction_on_ten_axes_needs_no_grid():
    sizes = []
    equation, y0, laplace = reaction(10, 16, sizes)
    y0 = y0 / 30_000  # where sin is linear, which gives the answer
    state = tn.evolve(equation, y0, [0, 0.05], method=tn.Adaptive(1e-4)).state
    x = np.arange(1, 17) / 17
    line = scipy.linalg.expm(0.05 * laplace) @ (4 * x * (1 - x))
    answer = np.exp(0.05) / 1000 * tn.MPS.product([line] * 10)
    assert state.distance(answer) < 1e-4 * answer.norm()
    assert max(sizes) < 10**6


def test_a_source_with_a_function_identifies_its_checkpoint(tmp_path):
    y0, path = smooth(2, 3), tmp_path / "run.npz"

    def run(function):
        equation = tn.Linear(-tn.MPO.identity(y0.dims), tn.lazy(y0).map(function) + 1)
        return tn.evolve(
            equation, y0, [0, 0.1], dt=0.1, checkpoint=path, method=tn.Splitting()
        ).state

    assert run(np.sin).distance(run(np.sin)) < 1e-14
    with pytest.raises(ValueError, match="differs in source"):
        run(np.cos)


def test_bad_functions():
    y = smooth(2, 3)
    with pytest.raises(TypeError, match=r"np\.sin"):
        tn.lazy(y).map(2)
    with pytest.raises(ValueError, match="must act on each entry"):
        tn.project(y, tn.lazy(y).map(np.sum))
    with pytest.raises(ValueError, match="must be finite"), np.errstate(invalid="ignore"):
        tn.project(y, (-tn.lazy(y)).map(np.log))
    psi = tn.MPS.product([[1, 0]] * 2).with_charges(tn.Charges([[0, 1]] * 2))
    for field in (lambda t, y: tn.lazy(y).map(np.sin), lambda t, y: tn.lazy(y) + 1):
        with pytest.raises(ValueError, match="charge"):
            tn.evolve(tn.Field(field), psi, [0, 1], dt=1, method=tn.Splitting())


@pytest.mark.parametrize(
    "f", [np.sin, abs, lambda x: 1 / x, lambda x: np.ones(2) / x, lambda x: 2**x]
)
def test_a_function_of_an_expression_points_to_map(f):
    with pytest.raises(TypeError, match=r"\.map\("):
        f(tn.lazy(np.ones(2)))


@pytest.mark.parametrize("kind", [np.array, np.ma.array])
def test_an_array_may_stand_on_the_left(kind):
    y, a = tn.MPS.random([2, 2], 2, seed=0), np.array([[1.0, 2], [3, 5]])
    x, dense = tn.lazy(y), y.to_dense()
    found = tn.project(y, (kind(a) - x) + kind(a) * x + (kind(a) + np.float64(2) * x))
    assert error(found, 2 * a + dense + a * dense) < 1e-12
