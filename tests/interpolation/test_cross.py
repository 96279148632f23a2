"""Cross interpolation, of a function of indices and of the entries of a tensor."""

import networkx as nx
import numpy as np
import pytest
from dense import dtypes, error, seeds, slow, trees
from hypothesis import given, settings
from hypothesis import strategies as st

import tnflow as tn
from tnflow.interpolation.entrywise import interpolated, mapped
from tnflow.interpolation.probes import draw_probes
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical import gauge

AXIS = np.linspace(-6, 6, 32)


def soft_coulomb(indices):
    return 1 / np.sqrt(1 + (AXIS[indices] ** 2).sum(axis=1))


def on_grid(f, shape):
    return f(np.indices(shape).reshape(len(shape), -1).T).reshape(shape)


def of_bits(function, bits):
    return lambda indices: function(indices @ 0.5 ** np.arange(1, bits + 1))


def bumps(axes, points, centres, width):
    grid = np.linspace(-6, 6, points)
    return sum(tn.MPS.product([np.exp(-(((grid - c) / width) ** 2))] * axes) for c in centres)


@st.composite
def states(draw):
    """A state on a tree with narrow, wide and missing sites, and too large to be read whole."""
    graph, dims = draw(trees(6).filter(lambda tree: len(tree[1]) > 2))
    sizes = draw(st.permutations([17, 16, 5, 2, 3, 1][: len(dims)]))
    rank, seed, dtype = draw(st.integers(1, 3)), draw(seeds), draw(dtypes)
    return tn.TreeState.random(graph, dict(zip(dims, sizes)), rank, seed=seed, dtype=dtype)


@settings(max_examples=15)
@given(states(), seeds)
def test_a_tensor_of_low_rank_is_recovered_with_its_ranks(x, seed):
    full = x.to_dense()
    result = tn.cross(lambda i: full[tuple(i.T)], x, tol=1e-10, seed=seed)
    assert result.converged and error(result.state, full) < 1e-10
    assert (result.state.ranks, result.state.dims) == (x.round().ranks, x.dims)
    assert result.state.dtype == x.dtype


@pytest.mark.parametrize("dims", [[1], [5000], [2, 3], [40, 50], [1, 2000, 1], [3] * 7])
def test_few_or_small_sites(dims):
    def f(indices):
        return np.cos(indices.sum(axis=1) / 7)

    result = tn.cross(f, dims)
    assert type(result.state) is tn.MPS and error(result.state, on_grid(f, dims)) < 1e-8


def test_ten_axes_take_few_batches_and_no_point_twice():
    calls = []

    def f(indices):
        calls.append(indices.copy())
        values = soft_coulomb(indices)
        indices[:] = 0  # the array is the function's own
        return values

    result, seen = tn.cross(f, [32] * 10, tol=4e-6), np.vstack(calls)
    assert len(np.unique(seen, axis=0)) == len(seen) == result.evaluations < 79_000  # teneva's best
    assert len(seen) > 100 * len(calls)
    unseen = np.random.default_rng(1).integers(32, size=(5000, 10))
    assert result.converged and error(result.state.entries(unseen), soft_coulomb(unseen)) < 4e-6


@pytest.mark.slow
def test_evaluations_are_linear_in_the_number_of_axes():
    few, many = (tn.cross(soft_coulomb, [32] * axes, tol=4e-6) for axes in (10, 100))
    unseen = np.random.default_rng(1).integers(32, size=(5000, 100))
    assert error(many.state.entries(unseen), soft_coulomb(unseen)) < 4e-6
    assert many.converged and many.evaluations < 10 * few.evaluations


@pytest.mark.parametrize(("tol", "scale"), [(1e-3, 1), (1e-7, 1e-290), (1e-11, 1e300j)])
def test_the_reported_error_is_the_true_one(tol, scale):
    result = tn.cross(lambda i: scale * soft_coulomb(i), [32, 32, 20, 12], tol=tol)
    true = error(result.state / scale, on_grid(soft_coulomb, (32, 32, 20, 12)))
    assert result.converged and true < tol and true / 2 < result.error < 4 * true


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.exp(500j * t**2),
        lambda t: np.exp(-(((t - 0.5003) / 1e-4) ** 2)),  # its tail crosses from 1000 to 0111
        lambda t: (t > 0.3) & (t < 0.7123),
        lambda t: 1 / (t + 1e-6),
    ],
    ids=["chirp", "peak", "jumps", "pole"],
)
def test_functions_of_binary_digits(function):
    result = tn.cross(of_bits(function, 18), [2] * 18)
    assert result.converged and error(result.state, function(np.arange(2**18) / 2**18)) < 1e-8


@pytest.mark.parametrize(("base", "digits"), [(2, 16), (3, 10)])
@pytest.mark.parametrize("seed", range(4))
def test_every_step_of_a_staircase_is_in_its_place(base, digits, seed):
    random, places = np.random.default_rng(seed), base ** np.arange(digits)[::-1]
    edges = np.sort(random.integers(base**digits, size=2 + 3 * seed))
    heights = random.choice([-1, 1], len(edges) + 1).cumsum()
    values = heights[np.searchsorted(edges, np.arange(base**digits))]
    result = tn.cross(lambda i: values[i @ places], [base] * digits, seed=seed)
    assert result.converged and error(result.state, values) < 1e-8


@pytest.mark.slow
def test_the_integral_of_a_narrow_peak_on_45_bits():
    result = tn.cross(of_bits(lambda t: np.exp(-(((t - 0.3) / 1e-4) ** 2)), 45), [2] * 45)
    assert result.state.sum() / 2**45 == pytest.approx(1e-4 * np.sqrt(np.pi), rel=1e-7)


@pytest.mark.parametrize(
    "case", [(30, 32, [1], 1), (10, 32, [-3, 0, 3], 1), (4, 512, [-2, 3], 0.3)], ids=str
)
def test_gaussians_that_are_tiny_on_most_of_the_grid(case):
    axes, points, centres, width = case
    grid, exact = np.linspace(-6, 6, points), bumps(*case)
    result = tn.cross(
        lambda i: sum(np.exp(-(((grid[i] - c) / width) ** 2).sum(axis=1)) for c in centres),
        exact.dims,
    )
    assert result.converged and result.state.distance(exact) < 1e-8 * exact.norm()


WELLS = {
    "aligned": (12, lambda x: (x**2 - 1) ** 2, 1),
    "staggered": (12, lambda x: (x**2 - 1) ** 2, -1),
    "three": (10, lambda x: x**2 * (x**2 - 1.96) ** 2, -1),
    "long": (30, lambda x: (x**2 - 1) ** 2, -1),
}


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("aligned", 0),
        ("staggered", 0),
        *(slow(name, seed) for name in WELLS for seed in range(1, 5)),
    ],
)
def test_every_well_is_found(name, seed):
    (axes, potential, sign), x = WELLS[name], np.linspace(-2, 2, 21)

    def f(indices):
        q = x[indices]
        return np.exp(-20 * (potential(q).sum(1) + ((q[:, 1:] - sign * q[:, :-1]) ** 2).sum(1)))

    weights = np.exp(-20 * potential(x))
    transfer = np.exp(-20 * np.subtract.outer(sign * x, x) ** 2) * weights
    exact = (weights @ np.linalg.matrix_power(transfer, axes - 1)).sum()
    result = tn.cross(f, [21] * axes, seed=seed)
    assert result.converged and result.state.sum() == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_narrow_peaks_at_random_places_are_found(seed):
    x, centres = np.linspace(-2, 2, 21), np.random.default_rng(seed).uniform(-1.5, 1.5, (3, 10))
    exact = sum(tn.MPS.product(np.exp(-30 * np.subtract.outer(c, x) ** 2)) for c in centres)
    result = tn.cross(exact.entries, exact.dims, seed=seed)
    assert result.converged and result.state.distance(exact) < 1e-8 * exact.norm()


def test_a_peak_among_zeros_is_reported_as_missing_and_found_with_a_hint():
    grid, centre = np.linspace(-6, 6, 64), np.array([3, -3] * 4)

    def packet(shift, width):
        return tn.MPS.product(np.exp(-((np.subtract.outer(centre + shift, grid) / width) ** 2)))

    exact = packet(0, 0.05)
    with pytest.raises(tn.ConvergenceError, match="found no part of f"):
        tn.cross(exact.entries, exact.dims)
    result = tn.cross(exact.entries, packet(0.1, 0.3))
    assert result.converged and result.state.distance(exact) < 1e-8 * exact.norm()
    assert tn.cross(lambda i: 0 * i[:, 0], [5, 5]).converged


def test_a_rank_that_is_too_low_is_reported_and_used_well():
    full = on_grid(soft_coulomb, (32, 32, 32))
    with pytest.warns(UserWarning, match="did not converge.*raise rank"):
        result = tn.cross(soft_coulomb, full.shape, rank=3)
    assert not result.converged and result.state.ranks == (1, 3, 3, 1)
    assert error(result.state, full) < 1.2 * error(tn.MPS.from_dense(full, rank=3), full)
    assert result.error == pytest.approx(error(result.state, full), rel=0.3)


@pytest.mark.slow
def test_noise_ends_the_search():
    rng = np.random.default_rng(0)
    with pytest.raises(tn.ConvergenceError, match=r"after \d{1,6} evaluations.*noisy"):
        tn.cross(lambda i: 1 + 1e-4 * rng.standard_normal(len(i)), [32] * 5)
    assert tn.cross(lambda i: 1 + 1e-4 * rng.standard_normal(len(i)), [32] * 5, tol=1e-2).converged


def test_values_that_turn_complex_only_later():
    def f(indices):
        return np.emath.sqrt(indices.sum(axis=1) - 2.5)

    assert error(tn.cross(f, [20] * 3).state, on_grid(f, (20,) * 3)) < 1e-8


def test_the_seed_decides_the_result():
    first, again, other = (tn.cross(soft_coulomb, [32] * 3, seed=seed) for seed in (0, 0, 1))
    assert all(map(np.array_equal, first.state.cores, again.state.cores))
    assert first.error != other.error


@pytest.mark.parametrize(
    ("f", "like", "kind", "message"),
    [
        (lambda i: np.where((i == [1, 2]).all(axis=1), np.nan, 1), [3, 3], ValueError, r"\(1, 2\)"),
        (lambda i: np.ma.masked_equal(i[:, 0], 1), [3], ValueError, r"nan at the point \(1,\)"),
        (lambda i: np.array([1, np.nan], object)[i[:, 1]], [1, 2], ValueError, r"point \(0, 1\)"),
        (lambda i: [k or None for k in i[:, 0]], [3], TypeError, r"None at the point \(0,\)"),
        (lambda i: [k or "a" for k in i[:, 0]], [3], TypeError, r"'a' at the point \(0,\)"),
        (lambda i: i, [3, 3], ValueError, "one value for each row"),
        (lambda i: None, [3, 3], ValueError, "returned None"),
        (np.ones((3, 3)), [3, 3], TypeError, "from_dense"),
        (soft_coulomb, {"a": 3}, TypeError, "for a tree"),
        (soft_coulomb, tn.MPO.identity([2]), TypeError, "not MPO"),
        (soft_coulomb, [3, 0], ValueError, "size of site 1"),
    ],
)
def test_bad_input(f, like, kind, message):
    with pytest.raises(kind, match=message):
        tn.cross(f, like)


@pytest.mark.slow
def test_probes_estimate_a_norm_without_bias():
    x = tn.TreeState.random(nx.star_graph(4), {1: 2, 2: 12, 3: 3, 4: 2}, 2, seed=0)
    data = data_of(x * x * x)
    tree, rng = data.tree, np.random.default_rng(0)
    probes = draw_probes(tree, gauge.centres(tree, data.canonical.cores)[1], 100_000, rng)
    flat = np.ravel_multi_index(probes.points.T, tree.sizes)
    assert np.allclose(np.bincount(flat, np.exp(probes.log_shares(flat * 0 + 1))), 1, atol=0.3)


@settings(max_examples=10)
@given(states())
def test_a_function_of_the_entries_on_any_tree(x):
    x = x / np.abs(x.to_dense()).max()
    result = interpolated(np.sin, data_of(x), 1e-6)
    assert result.converged and error(result.data.tensor(), np.sin(x.to_dense())) < 1e-6


@pytest.mark.parametrize("function", [np.sin, np.cos, lambda y: np.exp(1j * y) * y])
@pytest.mark.parametrize("width", [3, 0.3])
def test_a_function_of_a_localised_tensor(function, width):
    y = 3 * bumps(3, 80, [-width, 0, 2 * width], width)
    result = interpolated(function, data_of(y.pad(6)), 1e-7)
    true = error(result.data.tensor(), function(y.to_dense()))
    assert true < 1e-7 and true / 2 < result.error < 2 * true
    assert result.data.tensor().norm() == pytest.approx(np.linalg.norm(function(y.to_dense())))


@pytest.mark.parametrize("shape", [(10, 256), pytest.param((100, 32), marks=pytest.mark.slow)])
def test_the_square_of_a_tensor_with_many_axes(shape):
    y = bumps(*shape, [0, 0.1], 3)
    square, exact = mapped(np.square, data_of(y), 1e-8).tensor(), y * y
    assert (square - exact).log_norm() < np.log(1e-8) + exact.log_norm()


def test_functions_of_zero_of_operators_and_of_charges():
    zero, h = 0 * tn.MPS.random([20] * 3, 2, seed=0), tn.models.heisenberg(5)
    assert mapped(np.sin, data_of(zero), 1e-8).tensor().norm() == 0
    assert error(mapped(np.cos, data_of(zero), 1e-8).tensor(), np.ones(8000)) < 1e-8
    x = tn.MPS.random([2] * 10, 4, charges=tn.Charges([[0, 1]] * 10), seed=0)
    for tensor in (h, x):
        found = mapped(np.exp, data_of(tensor), 1e-8).tensor()
        assert type(found) is type(tensor) and error(found, np.exp(tensor.to_dense())) < 1e-8


def test_an_entrywise_function_is_repeatable_and_says_when_it_fails():
    data = data_of(bumps(3, 32, [0, 2], 2))
    first, again = (mapped(np.sin, data, 1e-6) for _ in range(2))
    assert all(map(np.array_equal, first.cores, again.cores))
    with pytest.raises(tn.ConvergenceError, match="above the tolerance"):
        mapped(np.sin, data, 1e-18)
    with pytest.raises(ValueError, match="nan at the entry"):
        mapped(lambda y: np.where(y > 0.5, np.nan, y), data, 1e-6)
    with pytest.raises(ValueError, match="each entry"):
        mapped(np.sum, data, 1e-6)
