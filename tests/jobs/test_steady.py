"""Steady states, against null vectors of dense generators and a closed form."""

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from dense import UP, X, Z, lindblad_generator, matrix, slow
from open_systems import LOWER, SYSTEMS, driven_chain, ring_of_species

import tnflow as tn


def null_vector(generator, w):
    """The solution of generator @ x = 0 with w @ x = 1."""
    generator = scipy.sparse.lil_array(generator)
    generator[0] = w
    return scipy.sparse.linalg.spsolve(generator.tocsc(), np.eye(1, len(w))[0])


def steady_rho(generator):
    one = np.eye(round(len(generator) ** 0.5))
    return null_vector(generator, one.ravel()).reshape(one.shape)


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_lindblad_equations(name):
    system = SYSTEMS[name]()
    jumps = [*system.jumps, *([(0.2, {2: LOWER})] * (name != "fermions"))]
    system = system._replace(jumps=jumps)
    y0 = system.y0 if system.y0.charges else None
    found = tn.steady_state(tn.Lindblad(system.h, jumps), y0)
    rho, generator = found.state.to_dense(), system.generator()
    assert found.converged and abs(rho - steady_rho(generator)).max() < 1e-4
    assert rho.trace() == pytest.approx(1) and type(found.state.expect(system.h)) is float
    assert found.residual == pytest.approx(
        np.linalg.norm(generator @ rho.ravel()) / np.linalg.norm(rho)
    )


@pytest.mark.slow
@pytest.mark.parametrize("sites", [8, slow(16), slow(32)])
def test_the_current_of_the_xx_chain(sites):
    equation, currents, _ = driven_chain(sites)
    rho = tn.steady_state(equation).state
    np.testing.assert_allclose([rho.expect(j) for j in currents], 0.8 / 4.25, atol=1e-4)


@pytest.mark.parametrize("sites", [4, slow(6)])
def test_the_current_of_the_xxz_chain(sites):
    equation, currents, (terms, jumps) = driven_chain(sites, 1.5)
    dims = [2] * sites
    jumps = [(rate, matrix([(1, jump)], dims)) for rate, jump in jumps]
    exact = np.trace(
        steady_rho(lindblad_generator(matrix(terms, dims), jumps)) @ currents[0].to_dense()
    )
    rho = tn.steady_state(equation).state
    np.testing.assert_allclose([rho.expect(j) for j in currents], exact.real, atol=1e-4)


def test_a_ring_of_species():
    terms, _ = ring_of_species(3, 12)
    found = tn.steady_state(tn.Master(tn.MPO.from_terms(terms, [12] * 3)))
    exact = null_vector(matrix(terms, [12] * 3), np.ones(12**3)).reshape(12, 12, 12)
    assert abs(found.state.to_dense() - exact).sum(axis=2).max() < 1e-4


@pytest.mark.parametrize("rate", [1e-3, 1e-7])
def test_a_slow_switch_is_not_mistaken_for_rest(rate):
    up, down = LOWER.T - np.diag([1, 0]), LOWER - np.diag([0, 1])
    terms = [(rate, {0: up}), (4 * rate, {0: down}), *((1, {k: down}) for k in (1, 2))]
    terms += [(2, {k: np.diag([0, 1]), k + 1: up}) for k in range(2)]
    found = tn.steady_state(tn.Master(tn.MPO.from_terms(terms, [2] * 3)), tn.MPS.product([UP] * 3))
    exact = null_vector(matrix(terms, [2] * 3), np.ones(8))
    np.testing.assert_allclose(found.state.to_dense().ravel(), exact, atol=1e-4)


@pytest.mark.slow
def test_a_master_equation_keeps_the_particles_of_its_start():
    graph, n = nx.star_graph(4), np.diag([0.0, 1])
    edges = [*((1.0, *edge) for edge in graph.edges), *((0.3, j, i) for i, j in graph.edges)]
    terms = [(rate, {i: LOWER, j: LOWER.T}) for rate, i, j in edges]
    terms += [(-rate, {i: n, j: np.eye(2) - n}) for rate, i, j in edges]
    a = tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(graph, 2))
    p0 = tn.TreeState.product(graph, {k: np.eye(2)[int(k < 2)] for k in graph})
    found = tn.steady_state(tn.Master(a), p0).state
    exact = scipy.linalg.expm(200 * a.to_dense()) @ p0.to_dense().ravel()
    assert found.charges is None and abs(found.to_dense().ravel() - exact).max() < 1e-4
    with pytest.raises(tn.ConvergenceError, match="may not be unique"):
        tn.steady_state(tn.Master(a))


@pytest.mark.parametrize("jumps", [[(0.5, {0: Z})], []], ids=["dephasing", "closed"])
def test_a_steady_state_that_is_not_unique_is_refused(jumps):
    with pytest.raises(tn.ConvergenceError, match="may not be unique"):
        tn.steady_state(tn.Lindblad(tn.models.heisenberg(3), jumps))


@pytest.mark.slow
def test_too_low_a_rank_is_told():
    with pytest.warns(UserWarning, match="rank = 3 is too low"):
        found = tn.steady_state(driven_chain(4, 1.5)[0], rank=3)
    assert not found.converged and max(found.state.ranks) == 3


def test_bad_input():
    h, decay = tn.MPO.from_terms([(1, {0: X})], [2]), [(1, {0: LOWER})]
    assert tn.steady_state(tn.Lindblad(h, decay)).state.expect({0: Z}) == pytest.approx(
        1 / 9, abs=1e-4
    )
    with pytest.raises(TypeError, match="must be tn.Lindblad or tn.Master"):
        tn.steady_state(tn.Schrodinger(h))
    with pytest.raises(ValueError, match="drives or kicks"):
        tn.steady_state(tn.Lindblad([(h, np.cos)], decay))
    with pytest.raises(ValueError, match="needs a Hermitian h"):
        tn.steady_state(tn.Lindblad(1j * h, decay))


@pytest.mark.parametrize("rate", [1e-2, 1e-5])
def test_two_starts_that_drift_together_get_longer_steps(rate):
    z = np.diag([1, -1])
    decay = tn.Lindblad(tn.MPO.from_terms([(1, {0: z})], [2]), [(rate, {0: np.eye(2, k=1)})])
    assert tn.steady_state(decay).state.expect({0: z}) == pytest.approx(1, abs=1e-4)


def test_a_conserved_parity_is_noticed_although_no_pair_shows_it():
    flips = tn.Lindblad(tn.models.ising(3), [(1, {k: 1 - np.eye(2)}) for k in range(3)])
    with pytest.raises(tn.ConvergenceError, match="not be unique"):
        tn.steady_state(flips, tn.MPS.product([[1, 1]] * 3))
