"""Stiff and semilinear equations against closed forms and dense integration."""

import functools

import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
from dense import (
    TREES,
    X,
    Z,
    dtypes,
    error,
    lindblad_generator,
    matrix,
    orders,
    propagate,
    random_terms,
    second_difference,
    seeds,
    slow,
    trees,
)
from hypothesis import given, settings

import tnflow as tn
from tnflow.integrators import basis_updates


def heat(bits, axes, start, has_source, end=0.01):
    """The equation on the unit interval or square, its start, and its solution by sine modes."""
    n = 2**bits
    x = np.arange(1, n + 1) / (n + 1)
    line = {
        "indicator": 1.0 * ((x > 0.25) & (x < 0.5)),
        "modes": np.sin(np.pi * x) + np.sin(5 * np.pi * x),
        "zero": 0 * x,
    }[start]
    u, b = (functools.reduce(np.outer, [v] * axes) for v in (line, np.exp(-200 * (x - 0.7) ** 2)))
    rates = functools.reduce(np.add.outer, [-4 * ((n + 1) * np.sin(np.pi * x / 2)) ** 2] * axes)
    modes = functools.partial(scipy.fft.dstn, type=1, norm="ortho")
    inflow = 50 * np.expm1(end * rates) / rates * modes(b) if has_source else 0
    source = tn.qtt.from_vector(50 * b, tol=1e-9) if has_source else None
    equation = tn.Linear(-((n + 1) ** 2) * tn.qtt.laplacian(bits, axes), source)
    return equation, tn.qtt.from_vector(u), modes(np.exp(end * rates) * modes(u) + inflow)


@pytest.mark.parametrize(
    "case",
    [
        (10, 1, "indicator", False),
        (10, 1, "zero", True),
        slow((10, 1, "indicator", True)),
        slow((20, 1, "indicator", True)),
        slow((20, 1, "modes", False)),
        slow((10, 2, "indicator", False)),
    ],
    ids=str,
)
def test_adaptive_solves_the_heat_equation_in_a_few_steps_on_any_grid(case):
    equation, y0, answer = heat(*case)
    run = tn.evolve(equation, y0, [0, 0.01], method=tn.Adaptive(1e-3))
    assert error(run.state, answer) < 2 * run.error_estimate < 1e-3
    assert run.stats["steps"] < 10


@pytest.mark.parametrize(("start", "order"), [("indicator", 1), ("zero", 1), slow("indicator", 2)])
def test_bug_finds_the_bases_of_rough_data_and_of_a_source(start, order):
    equation, y0, answer = heat(10, 1, start, start == "zero")
    run = tn.evolve(equation, y0, [0, 0.01], dt=1e-3, method=tn.BUG(cutoff=1e-7, order=order))
    assert error(run.state, answer) < 1e-5


def stiff_problem(graph, dims, seed, dtype=float, rate=1e4):
    """Weak random couplings, and a fast decay of one level on each site."""
    terms = random_terms(dims, seed, dtype, hermitian=False)
    terms += [(-rate, {site: np.diag(np.arange(n) == 2)}) for site, n in dims.items()]
    y0 = tn.TreeState.random(graph, dims, 1, seed=seed, dtype=dtype)
    return tn.TreeOperator.from_terms(graph, terms, dims), matrix(terms, dims), y0


def solved(slope, y0, end, jacobian):
    start = y0.to_dense().ravel()
    options = {"rtol": 1e-10, "atol": 1e-12, "jac": jacobian}
    return scipy.integrate.solve_ivp(slope, (0, end), start, "Radau", **options).y[:, -1]


@pytest.mark.slow
@settings(max_examples=8)
@given(trees(max_nodes=5), seeds, dtypes)
def test_adaptive_keeps_its_promise_on_stiff_equations_on_any_tree(tree, seed, dtype):
    a, dense, y0 = stiff_problem(*tree, seed, dtype, rate=1e6)
    run = tn.evolve(tn.Linear(a), y0, [0, 1], method=tn.Adaptive(1e-4))
    assert error(run.state, propagate(dense, y0.to_dense())) < 1e-4
    assert run.stats["steps"] < 40


@functools.cache
def forced(kind, name):
    graph = TREES[name]
    dims = {node: 3 for node in graph if node != "hub"}
    a, dense, y0 = stiff_problem(graph, dims, 1)
    b = tn.TreeState.random(graph, dims, 1, seed=2)
    flat, jacobian = b.to_dense().ravel(), dense
    equation, slope = {
        "source": (tn.Linear(a, lambda t: np.cos(5 * t) * b), lambda t, y: np.cos(5 * t) * flat),
        "drive": (tn.Linear([a, (a, lambda t: t)]), lambda t, y: t * dense @ y),
        "field": (
            tn.Field(lambda t, y: np.cos(t) * b - 9 * tn.lazy(y) ** 3, linear=a),
            lambda t, y: np.cos(t) * flat - 9 * y**3,
        ),
    }[kind]
    return equation, y0, solved(lambda t, y: dense @ y + slope(t, y), y0, 1, jacobian)


@pytest.mark.parametrize(
    ("kind", "name"), [("source", "path"), ("field", "star"), slow("field", "path")]
)
@pytest.mark.slow
def test_bug_has_order_2_on_a_stiff_equation(kind, name):
    equation, y0, answer = forced(kind, name)
    runs = (tn.evolve(equation, y0, [0, 1], dt=dt, method=tn.BUG(order=2)) for dt in (0.1, 0.05))
    assert orders([error(run.state, answer) for run in runs]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("kind", ["source", "field", slow("drive")])
@pytest.mark.slow
def test_adaptive_takes_stiff_equations_that_depend_on_time(kind):
    equation, y0, answer = forced(kind, "star")
    run = tn.evolve(equation, y0, [0, 1], method=tn.Adaptive(1e-4))
    assert error(run.state, answer) < 1e-4
    assert run.stats["steps"] < 60


@pytest.mark.parametrize("order", [1, 2])
def test_bug_has_its_order_at_a_rank_that_is_not_full(order):
    n, dims = 12, [12] * 3
    x = np.arange(1, n + 1) / (n + 1)
    laplace = second_difference(n) / 10
    a = tn.MPO.from_terms([(1, {k: laplace}) for k in range(3)], dims)
    shapes = [np.sin(np.pi * x), x * (1 - x) * np.exp(x)]

    def solution(t):
        return tn.MPS.product([shapes[0] + np.sin(t) * shapes[1]] * 3)

    def field(t, y):
        u, change = solution(t), (solution(t + 1e-5) - solution(t - 1e-5)) / 2e-5
        return tn.lazy(u) * u - tn.lazy(y) * y + change - a @ tn.lazy(u)

    method, equation = tn.BUG(order=order, cutoff=1e-8), tn.Field(field, linear=a)
    runs = [tn.evolve(equation, solution(0), [0, 0.4], dt=dt, method=method) for dt in (0.04, 0.02)]
    found = [error(run.state, solution(0.4).to_dense()) for run in runs]
    assert orders(found) == pytest.approx(order, abs=0.15)
    assert runs[1].stats["max_rank"] < n


def test_one_fast_rate_costs_no_more_than_a_slow_one():
    lower = np.array([[0, 1], [0, 0]])
    h = tn.MPO.from_terms([(0.05, {0: X, 1: X}), (0.03, {0: Z}), (0.04, {1: X})], [2, 2])
    jumps = [(2.4e7, {0: lower}), (0.05, {1: lower})]
    dense = [(rate, matrix([(1, factors)], [2, 2])) for rate, factors in jumps]
    generator = lindblad_generator(h.to_dense(), dense)
    psi = tn.MPS.product([[0.6, 0.8], [0, 1]])
    run = tn.evolve(tn.Lindblad(h, jumps), psi, [0, 10], method=tn.Adaptive(1e-6))
    assert error(run.state, propagate(10 * generator, np.outer(*[psi.to_dense()] * 2))) < 1e-6
    assert run.stats["steps"] < 20


def test_adaptive_goes_back_to_splitting_when_the_stiffness_ends(monkeypatch):
    graph, dims = TREES["path"], dict.fromkeys(range(4), 3)
    fast, dense, y0 = stiff_problem(graph, dims, 0, rate=1e5)
    mild, other, _ = stiff_problem(graph, dims, 1, rate=0)
    ends, updates = [], basis_updates.BasisUpdates
    converge = updates.converge
    monkeypatch.setattr(
        updates, "converge", lambda self, *a: ends.append(self._span[1]) or converge(self, *a)
    )
    equation = tn.Linear([mild, (fast, lambda t: t < 0.3)])
    state = tn.evolve(equation, y0, [0, 0.3, 1, 2], method=tn.Adaptive(1e-3)).state
    answer = propagate(1.7 * other, propagate(0.3 * (dense + other), y0.to_dense()))
    assert error(state, answer) < 1e-3
    assert 0.3 <= max(ends) <= 1


def test_a_limit_on_the_rank_is_named_in_a_stiff_run():
    equation, y0, answer = heat(8, 1, "indicator", False)
    with pytest.warns(UserWarning, match="rank = 3 is too low"):
        run = tn.evolve(equation, y0, [0, 0.01], method=tn.Adaptive(1e-6, rank=3))
    assert max(run.state.ranks) == 3
    assert error(run.state, answer) < 2 * run.error_estimate


@pytest.mark.slow
def test_a_stiff_run_keeps_its_charge():
    h = tn.models.heisenberg(6)
    a = -h - tn.MPO.from_terms([(1e5, {2: np.diag([1, 0]), 3: np.diag([1, 0])})], [2] * 6)
    y0 = tn.MPS.product([[1, 0], [0, 1]] * 3)
    answer = propagate(a.to_dense(), y0.to_dense())
    charged = y0.with_charges(tn.Charges.find(a))
    for method, dt in (tn.Adaptive(1e-4), None), (tn.BUG(order=2), 0.25):
        state = tn.evolve(tn.Linear(a), charged, [0, 1], dt=dt, method=method).state
        assert state.charge == charged.charge
        assert error(state, answer) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [tn.Splitting(rank=3, local_tol=1e-8), tn.Adaptive(1e-6)], ids=repr
)
def test_a_nonlinear_schrodinger_equation_with_a_driven_linear_part(method):
    dims = [3, 3]
    terms = [random_terms(dims, seed) for seed in (0, 1)]
    h0, h1 = (-1j * tn.MPO.from_terms(part, dims) for part in terms)
    y0 = tn.MPS.random(dims, 3, dtype=complex, seed=0)
    equation = tn.Field(lambda t, y: -2j * tn.lazy(y).conj() * y * y, linear=[h0, (h1, np.sin)])

    def slope(t, y):
        return (h0.to_dense() + np.sin(t) * h1.to_dense()) @ y - 2j * abs(y) ** 2 * y

    answer = scipy.integrate.solve_ivp(
        slope, (0, 0.5), y0.to_dense().ravel(), rtol=1e-10, atol=1e-12
    )
    state = tn.evolve(equation, y0, [0, 0.5], dt=0.05, method=method).state
    assert error(state, answer.y[:, -1]) < (1e-6 if hasattr(method, "tol") else 2e-4)


def test_a_step_too_long_for_the_nonlinear_term_is_named():
    y0, zero = tn.MPS.product([[1, 2], [1, 1]]), 0 * tn.MPO.identity([2, 2])
    equation = tn.Field(lambda t, y: -(tn.lazy(y) ** 3), linear=zero)
    with pytest.warns(UserWarning, match="far too long"):
        tn.evolve(equation, y0, [0, 1], dt=1, method=tn.BUG(order=2))


def test_order_four_for_a_field_with_a_linear_part():
    a, y0 = (
        -1j * tn.MPO.from_terms(random_terms([3, 3], 0), [3, 3]),
        tn.MPS.random([3, 3], 2, seed=0),
    )
    equation, dense = tn.Field(lambda t, y: np.cos(t) * y - tn.lazy(y) ** 3, linear=a), a.to_dense()
    start, accuracy = y0.to_dense().ravel() + 0j, {"rtol": 1e-12, "atol": 1e-13}
    exact = scipy.integrate.solve_ivp(
        lambda t, y: dense @ y + np.cos(t) * y - y**3, (0, 0.5), start, "DOP853", **accuracy
    ).y[:, -1]
    coarse, fine = (
        error(tn.evolve(equation, y0, [0, 0.5], dt=dt, method=tn.BUG(order=4)).state, exact)
        for dt in (0.1, 0.05)
    )
    assert 12 < coarse / fine < 20


def test_bad_arguments():
    with pytest.raises(ValueError, match="order must be 1, 2 or 4"):
        tn.BUG(order=3)
    with pytest.raises(TypeError, match="linear must be an MPO"):
        tn.Field(lambda t, y: y, linear=np.eye(4))
    with pytest.raises(ValueError, match="y0 and the operator linear"):
        equation = tn.Field(lambda t, y: y, linear=tn.MPO.identity([2, 2]))
        tn.evolve(equation, tn.MPS.random([2, 3], 1, seed=0), [0, 1], dt=1, method=tn.Splitting())


def heated(points):
    x = np.arange(1, points + 1) / (points + 1)
    second = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) * (points + 1) ** 2
    a = tn.MPO.from_terms([(1, {0: second}), (1, {1: second})], [points] * 2)
    return a, tn.MPS.product([x, 1 + x * x])


def under_a_sine(a, b, frequency, end):
    """The solution from zero with the source sin(frequency t) b."""
    generator = scipy.linalg.block_diag(a.to_dense(), [[0, frequency], [-frequency, 0]])
    generator[:-2, -2] = b.to_dense().ravel()
    return scipy.linalg.expm(end * generator)[:-2, -1]


@pytest.mark.parametrize(
    ("method", "bound"),
    [
        (tn.Adaptive(1e-5), 1e-5),
        (tn.BUG(order=2), 1e-5),
        (tn.Splitting(rank=4, local_tol=1e-7), 1e-2),
    ],
    ids=repr,
)
def test_a_field_may_rise_smoothly_from_a_start_of_zero(method, bound):
    a, b = heated(4)
    equation = tn.Field(lambda t, y: np.sin(t) * b, linear=a)
    state = tn.evolve(equation, 0 * b, [0, 0.02], dt=0.002, method=method).state
    assert error(state, under_a_sine(a, b, 1, 0.02)) < bound


@pytest.mark.slow
def test_stiff_steps_take_over_where_mild_stiffness_makes_sweeps_slow():
    a, b = heated(8)
    equation = tn.Linear(a, lambda t: np.sin(10 * t) * b)
    run = tn.evolve(equation, 0 * b, np.linspace(0, 1, 11), method=tn.Adaptive(1e-6))
    assert error(run.state, under_a_sine(a, b, 10, 1)) < 1e-6
    assert run.stats["steps"] < 60


@pytest.mark.parametrize("is_split", [True, False])
@pytest.mark.slow
def test_a_normalised_field_moves_on_the_unit_sphere(is_split):
    a, b = heated(3)
    dense, y0 = a.to_dense(), b / b.norm()

    def slope(t, y):
        free = dense @ y - 100 * y**3
        return free - y * (y @ free)

    def field(t, y):
        return -100 * tn.lazy(y) ** 3 + (0 if is_split else a @ y)

    answer = scipy.integrate.solve_ivp(
        slope, (0, 0.1), y0.to_dense().ravel(), rtol=1e-9, atol=1e-11
    )
    equation = tn.Field(field, linear=a if is_split else None)
    state = tn.evolve(equation, y0, [0, 0.1], method=tn.Adaptive(1e-4), normalize=True).state
    assert error(state, answer.y[:, -1]) < 1e-4


def test_smooth_bases_do_not_hide_that_the_axes_are_independent():
    basis = tn.models.FourierBasis(256, box=(0, 2 * np.pi))
    a = tn.MPO.from_terms([(-1, {k: basis.momentum(2)}) for k in range(3)], [256] * 3)
    first, second = (tn.MPS.product([np.sin(k * basis.grid)] * 3) for k in (1, 2))
    run = tn.evolve(tn.Linear(a), first + second, [0, 0.1], dt=0.1, method=tn.BUG())
    assert run.state.distance(np.exp(-0.3) * first + np.exp(-1.2) * second) < 1e-9 * first.norm()
    assert run.stats["products"] == 0
