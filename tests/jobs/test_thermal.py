import math

import numpy as np
import pytest
from dense import X, Z, dtypes, given_more_if_slow, matrix, random_terms, seeds, slow, trees
from interacting import MODELS, free_fermions, gibbs

import tnflow as tn
from tnflow.jobs import thermal

NUMBER = tn.MPO.from_terms([(1, {k: np.diag([0, 1, 1, 2])}) for k in range(2)], [4, 4])


def assert_is_gibbs(found, h, beta, tol, count):
    rho, log_z = gibbs(h, beta)
    state = found.state.to_dense()
    assert np.trace(state) == pytest.approx(1, abs=1e-12)
    assert abs(found.log_z - log_z) < tol * count
    unit = np.linalg.eigvalsh(h).std() / math.sqrt(count)
    assert abs(np.vdot(h, state - rho)) <= tol * count * unit + 1e-14 * abs(h).max()
    assert abs(state - rho).max() < 10 * tol
    assert abs(state - state.conj().T).max() < 1e-13
    if beta * unit < 1e3:  # beyond, the variance that matters is a rounding error
        assert abs(heat(state, h, beta) - heat(rho, h, beta)) < tol * count


def heat(rho, h, beta):
    centred = h - np.vdot(h, rho).real * np.eye(len(h))
    return beta**2 * np.vdot(centred @ centred, rho).real


@pytest.mark.parametrize(
    ("name", "charged"),
    [
        ("spin chain", False),
        ("spin ring", False),
        ("electron chain", True),
        slow("electron tree", False),
        slow("spin chain", True),
        slow("spin ring", True),
        slow("spin tree", False),
        slow("spin tree", True),
        slow("electron chain", False),
        slow("electron tree", True),
    ],
)
def test_interacting_models_equal_the_dense_answer(name, charged):
    model = MODELS[name]
    h, charges = model.h, model.charges if charged else None
    found = tn.thermal_state(h, 1.5, charges=charges)
    assert_is_gibbs(found, model.dense, 1.5, 1e-4, len(model.dims))
    assert (found.state.dtype, found.state.charges) == (h.dtype, charges)


@given_more_if_slow(trees(max_nodes=4), dtypes, seeds, examples=(2, 30))
def test_any_tree_and_terms_between_all_sites(tree, dtype, seed):
    graph, dims = tree
    terms = random_terms(dims, seed, dtype)
    found = tn.thermal_state(tn.TreeOperator.from_terms(graph, terms, dims), 2.0)
    assert_is_gibbs(found, matrix(terms, dims), 2.0, 1e-4, len(dims))


@pytest.mark.parametrize(
    ("beta", "scale", "shift", "far"),
    [
        (0, 1, 3, 0),
        (1, 1, 1e6, 0),
        (1, 1, -1e6, 1),
        (1, 0, 5, 0),
        (1e-6, 1e6, 0, 0),
        (1e6, 1e-6, 0, 0),
        (1e4, 1, 0, 0),
    ],
)
def test_no_scale_overflows(beta, scale, shift, far):
    terms = [(scale, {k: Z, k + 1: Z}) for k in range(2)] + [(scale, {k: X}) for k in range(3)]
    terms += [(shift, {}), *[(0.5, {0: Z, 2: Z})] * far]
    found = tn.thermal_state(tn.MPO.from_terms(terms, [2] * 3), beta)
    assert_is_gibbs(found, matrix(terms, [2] * 3), beta, 1e-4, 3)


@pytest.mark.parametrize("beta", [30, 1e5])
def test_a_cold_chain_has_the_dense_free_energy(beta):
    h = tn.models.heisenberg(4)
    assert_is_gibbs(tn.thermal_state(h, beta), h.to_dense(), beta, 1e-4, 4)


@pytest.mark.parametrize(
    ("h", "beta"),
    [
        (tn.models.ising(6, g=0.5), 6),
        slow(tn.models.heisenberg(8), 20),
        slow(-1 * tn.models.heisenberg(8), 10),
        slow(tn.models.ising(6, g=2), 50),
    ],
    ids=["ordered", "antiferromagnet", "ferromagnet", "frozen"],
)
def test_the_specific_heat_and_distant_correlations_are_right_when_cold(h, beta):
    found, count = tn.thermal_state(h, beta), len(h.dims)
    assert_is_gibbs(found, h.to_dense(), beta, 1e-4, count)
    rho = gibbs(h.to_dense(), beta)[0]
    for a in (X, Z):
        exact = [np.vdot(matrix([(1, {1: a, k: a})], h.dims), rho) for k in range(2, count)]
        assert found.state.correlations(a, a)[1, 2:] == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_a_state_that_has_stopped_changing_is_cooled_no_further(monkeypatch):
    ends = []

    def evolve(equation, y0, times, **options):
        ends.append(times[-1])
        return tn.evolve(equation, y0, times, **options)

    monkeypatch.setattr(thermal, "evolve", evolve)
    h = tn.models.ising(4, g=2)
    for beta in (1e3, 1e6):
        assert_is_gibbs(tn.thermal_state(h, beta), h.to_dense(), beta, 1e-4, 4)
    assert max(ends) < 100


@pytest.mark.parametrize(
    ("h", "beta"),
    [
        (tn.models.ising(3, g=0.05), 1e3),
        (tn.models.heisenberg(3), 1e4),
        slow(tn.models.ising(4, g=0.1), 1e4),
        slow(tn.models.heisenberg(3, field=1e-7), 1e4),
        slow(tn.models.heisenberg(3, field=1e-6), 1e6),
        slow(tn.models.heisenberg(4, j=[1, 1, 1e-3]), 1e4),
        slow(-1 * tn.models.heisenberg(4, delta=1 + 1e-4), 1e4),
        slow(tn.models.hubbard(2, u=400) - 200 * NUMBER, 300),
    ],
    ids=["tunnel", "doublet", "slow tunnel", "faint", "split", "loose end", "multiplet", "Mott"],
)
def test_a_small_gap_is_not_taken_for_a_standstill(h, beta):
    found, dense = tn.thermal_state(h, beta), h.to_dense()
    assert_is_gibbs(found, dense, beta, 1e-4, len(h.dims))
    assert abs(found.state.to_dense() - gibbs(dense, beta)[0]).max() < 1e-4


@pytest.mark.slow
def test_more_states_than_a_float_can_count():
    found = tn.thermal_state(tn.models.ising(1200, g=0), 0.5)
    assert found.log_z == pytest.approx(math.log(2) + 1199 * math.log(2 * math.cosh(0.5)))
    assert found.state.trace() == pytest.approx(1)


def test_a_rank_that_is_too_low_warns_of_its_error():
    model = MODELS["spin chain"]
    with pytest.warns(UserWarning, match="rank = 3 is too low") as caught:
        found = tn.thermal_state(model.h, 3.0, rank=3)
    (warning,) = caught
    stated = float(str(warning.message).split("about ")[1].split(",")[0])
    assert 1e-4 < abs(found.log_z - gibbs(model.dense, 3.0)[1]) / 5 < stated
    assert max(found.state.ranks.values()) == 3


def test_a_tolerance_that_no_rank_can_reach_is_refused():
    with pytest.raises((tn.ConvergenceError, ValueError), match="tol"):
        tn.thermal_state(tn.models.ising(2), 1.0, tol=1e-18)


@pytest.mark.parametrize("charges", [None, tn.Charges([[1, -1]] * 2)])
def test_the_state_can_be_stored(path, charges):
    rho = tn.thermal_state(tn.models.heisenberg(2), 1.0, charges=charges).state
    tn.save(path, rho)
    assert isinstance(rho, tn.MPO)
    assert np.array_equal(tn.load(path).to_dense(), rho.to_dense())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"beta": -1}, ValueError, "beta must be zero or positive"),
        ({"beta": math.inf}, ValueError, "beta is inf"),
        ({"beta": 1j}, TypeError, "beta must be a real number"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"rank": 0}, ValueError, "rank must be a positive integer"),
        ({"h": 1j * tn.models.ising(2)}, ValueError, "h is not Hermitian"),
        ({"h": np.eye(4)}, TypeError, "h must be an MPO"),
        ({"charges": tn.Charges([[0, 1]] * 2)}, ValueError, "h breaks the symmetry"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        tn.thermal_state(**{"h": tn.models.ising(2), "beta": 1.0} | change)


@pytest.mark.slow
def test_forty_free_fermions():
    h, charges, energies, _ = free_fermions(40)
    found = tn.thermal_state(h, 2.0, tol=1e-6, charges=charges)
    assert abs(found.log_z - np.logaddexp(0, -2 * energies).sum()) < 40e-6
    assert abs(h.inner(found.state) - (energies / (1 + np.exp(2 * energies))).sum()) < 40e-6


@pytest.mark.slow
def test_a_tunnel_splitting_that_no_site_shows_is_cooled_out():
    x, z, beta = 1 - np.eye(2), np.diag([1, -1]), 1e5
    string = dict.fromkeys(range(3), x)
    h = tn.MPO.from_terms([(-1, {0: z, 1: z}), (-1, {1: z, 2: z}), (1 / beta, string)], [2] * 3)
    assert tn.thermal_state(h, beta).log_z - 2 * beta == pytest.approx(np.log(2 * np.cosh(1)), 1e-3)
