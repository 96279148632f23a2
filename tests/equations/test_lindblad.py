"""Open systems against the dense exponential and closed equations."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from dense import (
    TREES,
    X,
    Z,
    error,
    heisenberg_terms,
    lindblad_generator,
    matrix,
    normal,
    propagate,
    random_terms,
    seeds,
    trees,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import tnflow as tn

LOWER, NUMBER = np.array([[0.0, 1], [0, 0]]), np.diag([0.0, 1])


@pytest.mark.slow
@settings(max_examples=10)
@given(trees(max_nodes=4, max_size=2), seeds, st.booleans())
def test_jumps_on_one_and_two_sites_give_the_dense_exponential(tree, seed, is_pure):
    graph, dims = tree
    terms = random_terms(dims, seed)
    jumps = [(abs(c), factors) for c, factors in random_terms(dims, seed + 1, hermitian=False)]
    h = tn.TreeOperator.from_terms(graph, terms, dims)
    psi = tn.TreeState.random(graph, dims, 2, seed=seed, dtype=complex)
    mixed = h @ h + tn.TreeOperator.from_terms(graph, [(1, {})], dims)
    rho = np.outer(psi.to_dense(), psi.to_dense().conj()) if is_pure else mixed.to_dense()
    observe = {"energy": h, "product": jumps[-1][1]}
    run = tn.evolve(
        tn.Lindblad(h, jumps),
        psi if is_pure else mixed,
        [0, 0.4],
        method=tn.Adaptive(1e-5),
        observe=observe,
    )
    dense = [(rate, matrix([(1, factors)], dims)) for rate, factors in jumps]
    answer = propagate(0.4 * lindblad_generator(matrix(terms, dims), dense), rho)
    assert isinstance(run.state, tn.TreeOperator)
    assert error(run.state, answer) < 1e-5
    assert run.observed["energy"].dtype == float
    for name, a in ("energy", matrix(terms, dims)), ("product", dense[-1][1]):
        assert run.observed[name][1] == pytest.approx(
            np.trace(answer @ a) / np.trace(answer), abs=1e-4
        )


def test_drives_rates_in_time_and_collective_jumps(tmp_path):
    dims = [2, 2, 2]
    h0, up = (
        tn.MPO.from_terms(random_terms(dims), dims),
        tn.MPO.from_terms([(1, {1: LOWER.T})], dims),
    )
    together = tn.MPO.from_terms([(1, {k: LOWER}) for k in range(3)], dims)
    equation = tn.Lindblad(
        [h0, (up, lambda t: np.exp(2j * t)), (up.H, lambda t: np.exp(-2j * t))],
        [(0.3, together), (lambda t: t, {0: Z, 2: X})],
    )

    def slope(t, rho):
        drive = np.exp(2j * t) * up.to_dense()
        jumps = [(0.3, together.to_dense()), (t, matrix([(1, {0: Z, 2: X})], dims))]
        return lindblad_generator(h0.to_dense() + drive + drive.conj().T, jumps) @ rho

    psi = tn.MPS.product([[0, 1], [1, 0], [0, 1]])
    start = np.outer(psi.to_dense(), psi.to_dense()).ravel() + 0j
    answer = scipy.integrate.solve_ivp(slope, (0, 0.5), start, rtol=1e-9, atol=1e-11).y[:, -1]
    path, method = tmp_path / "run.npz", tn.Splitting(rank=4)
    for _ in range(2):
        run = tn.evolve(equation, psi, [0, 0.5], dt=0.05, method=method, checkpoint=path)
        assert error(run.state, answer) < 1e-3
    assert isinstance(tn.load(path).state, tn.MPO)
    assert tn.plan(equation, psi, method=method).flops > 0


def test_a_damped_oscillator_with_many_levels_stays_sparse():
    levels = 40
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    h = tn.MPO.from_terms([(1, {0: a.T @ a}), (1, {1: Z})], [levels, 2])
    psi = tn.MPS.product([scipy.linalg.expm(2 * (a.T - a))[:, 0], [1, 0]])
    run = tn.evolve(
        tn.Lindblad(h, [(0.5, {0: a})]),
        psi,
        [0, 1],
        dt=0.1,
        observe={"a": {0: a}},
        method=tn.Splitting(),
    )
    assert run.observed["a"][1] == pytest.approx(2 * np.exp(-1j - 0.25))


@pytest.mark.parametrize(("sites", "end"), [(8, 0.5), pytest.param(40, 2, marks=pytest.mark.slow)])
def test_a_dephasing_chain_has_the_densities_of_the_closed_equation(sites, end):
    hop = [(0.5, {k: a, k + 1: a.T}) for k in range(sites - 1) for a in (LOWER, LOWER.T)]
    filled = np.arange(sites) < sites // 2
    run = tn.evolve(
        tn.Lindblad(
            tn.MPO.from_terms(hop, [2] * sites), [(0.7, {k: NUMBER}) for k in range(sites)]
        ),
        tn.MPS.product(np.eye(2)[filled.astype(int)]),
        [0, end],
        method=tn.Adaptive(1e-3),
        observe={k: {k: NUMBER} for k in range(sites)},
    )
    single = (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
    closed = lindblad_generator(single, []) - 0.7 * np.diag(1 - np.eye(sites).ravel())
    answer = propagate(end * closed, np.diag(filled + 0j)).diagonal().real
    assert [run.observed[k][1] for k in range(sites)] == pytest.approx(answer, abs=1e-3)


def test_means_of_an_operator_that_is_no_density_matrix():
    h = tn.MPO.from_terms([(1, {0: Z})], [2, 2])
    rho = normal(np.random.default_rng(0), (4, 4), complex)
    run = tn.evolve(
        tn.Lindblad(h, []),
        tn.MPO.from_dense(rho, [2, 2]),
        [0],
        observe={"h": h},
        method=tn.Splitting(),
    )
    assert run.observed["h"][0] == pytest.approx(np.trace(rho @ h.to_dense()) / np.trace(rho))
    with pytest.raises(ValueError, match="trace 0"):
        tn.evolve(tn.Lindblad(h, []), h, [0], observe={"h": h}, method=tn.Splitting())


@pytest.mark.parametrize(
    ("jumps", "kind", "message"),
    [
        ({0: LOWER}, TypeError, "list of pairs"),
        ([{0: LOWER}], TypeError, "jump 0 must be a pair"),
        ([(-1, {0: LOWER})], ValueError, "rate of jump 0"),
        ([(1, {2: LOWER})], ValueError, "no site 2"),
        ([(1, {0: np.eye(3)})], ValueError, "shape"),
    ],
)
def test_bad_jumps(jumps, kind, message):
    with pytest.raises(kind, match=message):
        tn.Lindblad(tn.MPO.identity([2, 2]), jumps)


@pytest.mark.parametrize("method", [tn.Adaptive(1e-4), tn.TwoSite(), tn.BUG(order=2)], ids=repr)
@pytest.mark.slow
def test_charges_are_kept(method, tmp_path):
    graph, dims = TREES["star"], dict.fromkeys("abc", 2)
    terms, charges = heisenberg_terms(["ab", "bc"]), tn.Charges(dict.fromkeys(dims, (0, 1)))
    jumps = [(0.4, {"a": LOWER}), (0.3, {"b": LOWER.T, "c": LOWER})]
    h = tn.TreeOperator.from_terms(graph, terms, dims)
    psi = tn.TreeState.random(graph, dims, 2, charges=charges, charge=2, seed=0)
    raising = tn.TreeOperator.from_terms(graph, [(1, {"b": LOWER.T})], dims).with_charges(charges)
    dense = lindblad_generator(
        h.to_dense(), [(rate, matrix([(1, factors)], dims)) for rate, factors in jumps]
    )
    pure = np.outer(psi.to_dense(), psi.to_dense())
    for y0, rho, charge in (psi, pure, 0), (raising, raising.to_dense(), 1):
        path = tmp_path / f"{charge}.npz"
        run = tn.evolve(tn.Lindblad(h, jumps), y0, [0, 0.3], dt=0.1, method=method, checkpoint=path)
        assert run.state.charge == tn.load(path).state.charge == charge
        assert error(run.state, propagate(0.3 * dense, rho)) < 1e-4
    with pytest.raises(ValueError, match="without_charges"):
        tn.evolve(tn.Lindblad(h, [(1, {"a": X})]), psi, [0, 1], dt=1, method=tn.Splitting())


@pytest.mark.slow
def test_a_fast_level_of_tiny_weight_still_feeds_the_slow_ones():
    h = tn.models.heisenberg(3) + tn.MPO.from_terms([(0.7, {k: X}) for k in range(3)], [2] * 3)
    jump = {0: LOWER, 2: normal(np.random.default_rng(0), (2, 2), complex)}
    psi = tn.MPS.product([[1, 2], [1j, 1], [2, -1]])
    dense = lindblad_generator(h.to_dense(), [(6e3, matrix([(1, jump)], [2] * 3))])
    answer = propagate(2 * dense, np.outer(psi.to_dense(), psi.to_dense().conj()))
    for tol in 1e-4, 5e-5, 2e-5:
        run = tn.evolve(tn.Lindblad(h, [(6e3, jump)]), psi, [0, 2], method=tn.Adaptive(tol))
        assert error(run.state, answer) < min(tol, 3 * run.error_estimate)


def test_a_coefficient_that_is_false_is_not_taken_for_none():
    h = tn.MPO.from_terms([(1, {0: np.array([[0, 1], [1, 0]])})], [2, 2])
    equation, up = tn.Lindblad([(h, np.poly1d([2.0]))], []), tn.MPS.product([[1, 0]] * 2)
    run = tn.monte_carlo(equation, up, [0, 0.3], count=2, observe={"z": {0: np.diag([1, -1])}})
    assert run.observed["z"][1] == pytest.approx(np.cos(1.2), abs=1e-3)
