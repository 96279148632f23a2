"""What a series does unasked: charges, a compressed operator, and small directions."""

import itertools

import networkx as nx
import numpy as np
import pytest
from quenches import X, Z, assert_same, assert_within_bars, quench

import tnflow as tn
from tnflow.accuracy import series


@pytest.fixture
def requests(monkeypatch):
    """The requests of all runs of a series."""
    begun, run = [], series.Run
    monkeypatch.setattr(
        series, "Run", lambda request, *more: begun.append(request) or run(request, *more)
    )
    return begun


@pytest.mark.slow
def test_charges_are_found_and_the_user_sees_none(requests, steps, path):
    arguments, observe, exact = quench(18, end=3.0, outputs=4)
    observe |= {"x": X, "overlap": lambda t, y: arguments[1].inner(y.apply([(X, [0])]))}
    whole = tn.evolve(*arguments, method=tn.Converged(1e-4), observe=observe)
    assert_within_bars(whole, exact, 1e-4)
    assert all(request.problem.y0.charges for request in requests) and whole.state.charges is None
    assert not whole.observed["x"].any() and not whole.observed["overlap"].any()
    steps["left"] = 2
    with pytest.raises(KeyboardInterrupt) as caught:
        tn.evolve(*arguments, method=tn.Converged(1e-4), observe=observe, checkpoint=path)
    assert caught.value.solution.state.charges is None is tn.load(path).state.charges
    steps["left"] = 10**9
    resumed = tn.evolve(*arguments, method=tn.Converged(1e-4), observe=observe, checkpoint=path)
    assert_same(resumed, whole)


@pytest.mark.slow
def test_a_long_range_operator_is_compressed(requests):
    pairs = itertools.combinations(range(40), 2)
    h = tn.MPO.from_terms([((j - i) ** -1.5, {i: X, j: X}) for i, j in pairs], [2] * 40)
    y0, times = tn.MPS.product([[1, 0]] * 40), np.linspace(0, 0.3, 3)
    solution = tn.evolve(tn.Schrodinger(h), y0, times, observe={"n": {20: Z}})
    couplings = np.abs(np.delete(np.arange(40), 20) - 20) ** -1.5
    assert_within_bars(solution, np.cos(2 * np.outer(times, couplings)).prod(axis=1), 1e-3)
    widths = [max(request.problem.generators[0][0].ranks) for request in requests]
    assert max(widths) <= 11 < 20 < max(h.ranks)


@pytest.mark.slow
def test_a_false_vacuum_decays():
    terms = [(-1, {i: Z, i + 1: Z}) for i in range(9)]
    terms += [(c, {i: m}) for i in range(10) for c, m in ((-0.1, X), (0.1, Z))]
    h, y0 = tn.MPO.from_terms(terms, [2] * 10), tn.MPS.product([[1, 0]] * 10)
    solution = tn.evolve(tn.Linear(-h), y0, [0, 40], normalize=True, observe={"energy": h})
    assert solution.observed["energy"][1] == pytest.approx(-10.02815, abs=1e-5)


@pytest.mark.slow
def test_two_streams_become_unstable():
    space = tn.models.FourierBasis(32, box=(0, 10 * np.pi))
    velocity = tn.models.FourierBasis(64, box=(-9, 9))
    x, v = space.grid, velocity.grid
    d_dx, d_dv = ((1j * basis.momentum()).real for basis in (space, velocity))
    gauss_law = -np.linalg.pinv(d_dx, 1e-10) * (v[1] - v[0])

    def field(f):
        return gauss_law @ f.cores[0][0] @ f.cores[1].sum(axis=(1, 2))

    equation = tn.Field(
        lambda t, f: tn.MPS([field(f)[:, None] * f.cores[0], d_dv @ f.cores[1]]),
        linear=tn.MPO.from_terms([(-1, {0: d_dx, 1: np.diag(v)})], [32, 64]),
    )
    streams = sum(np.exp(-((v - u) ** 2) / 2) for u in (2.4, -2.4)) / np.sqrt(8 * np.pi)
    y0 = tn.MPS.product([1 + 1e-6 * np.cos(0.2 * x), streams])
    observe = {"n": lambda t, f: np.sqrt(np.mean(field(f) ** 2))}
    solution = tn.evolve(equation, y0, [0, 60], method=tn.Converged(1e-2), observe=observe)
    assert_within_bars(solution, np.array([3.5e-6, 0.2385]), 1e-2)


@pytest.mark.slow
def test_a_square_lattice_on_a_tree():
    grid = nx.grid_2d_graph(4, 4)
    terms = [(-1, {a: Z, b: Z}) for a, b in grid.edges] + [(-3.04, {a: X}) for a in grid]
    tree = tn.models.arrange(terms, dims := dict.fromkeys(grid, 2))
    equation = tn.Schrodinger(tn.TreeOperator.from_terms(tree, terms, dims))
    y0, times = tn.TreeState.product(tree, {a: [1, 0] for a in grid}), np.linspace(0, 1, 11)
    solution = tn.evolve(equation, y0, times, method=tn.Converged(7e-4), observe={"z": {(1, 1): Z}})
    assert abs(solution.observed["z"][-1] - 0.357464) <= solution.observed_error["z"][-1] <= 7e-4
