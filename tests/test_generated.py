"""Kernels, methods, solvers and measurements on generated operators, against dense answers."""

import comparisons
import numpy as np
import pytest
import scipy.linalg
from generators import TRAITS, draw

import tnflow as tn


def assert_close(found, expected, tol, problem):
    assert np.linalg.norm(found - expected) <= tol * max(1, np.linalg.norm(expected)), problem


def spectral_norm(problem):
    return max(1.0, np.linalg.norm(problem.matrix, 2))


def test_every_trait_is_drawn():
    problems = [draw(seed, size=16) for seed in range(70)]
    for name, values in TRAITS.items():
        assert {problem.traits[name] for problem in problems} == set(values)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 100, 25))
def test_kernels_agree_with_einsum(first):
    for seed in range(first, first + 25):
        comparisons.compare(seed)


@pytest.mark.slow
@pytest.mark.parametrize("alphabet", ["pauli", "clock"])
def test_kernels_agree_with_einsum_on_uniform_strings_with_a_parity(alphabet):
    traits = {"symmetry": "Zn", "coefficients": "unit", "repeated": True, "form": "built"}
    for seed in range(20):
        comparisons.compare(seed, alphabet=alphabet, unknown="state", local=False, **traits)


METHODS = {
    "Splitting": (tn.Splitting(rank=64), {}, 1e-6),
    "TwoSite": (tn.TwoSite(), {"dt": 0.05}, 2e-3),
    "BUG": (tn.BUG(), {"dt": 0.05}, 2e-3),
    "Adaptive": (tn.Adaptive(1e-4), {}, 1e-4),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("seed", range(10))
def test_methods_follow_the_dense_exponential(name, seed):
    method, options, tol = METHODS[name]
    # From a product, TwoSite and BUG are only sure to find the bonds between neighbours.
    traits = {"local": True} if options else {}
    problem = draw(seed + 100 * list(METHODS).index(name), size=64, sparse=False, **traits)
    y0, scale = problem.start(), spectral_norm(problem)
    equation = tn.Schrodinger(problem.operator / scale)
    found = tn.evolve(equation, y0, [0, 0.2], method=method, **{"dt": 0.2} | options).state
    expected = scipy.linalg.expm(-0.2j * problem.matrix / scale) @ problem.dense(y0)
    assert_close(problem.dense(found), expected, tol, problem)


@pytest.mark.parametrize("seed", range(500, 510))
def test_the_lowest_levels_are_those_of_the_sector(seed):
    problem = draw(seed, size=64, hermitian=True, unknown="state", sparse=False)
    y0 = problem.start(4)
    sector = problem.sector(y0)
    levels = np.linalg.eigvalsh(problem.matrix[sector][:, sector])[:2]
    assert_close(tn.ground_state(problem.operator, y0).energy, levels[0], 1e-6, problem)
    assert_close(tn.eigenstates(problem.operator, y0, len(levels)).energies, levels, 1e-6, problem)


@pytest.mark.parametrize("seed", range(600, 610))
def test_linear_systems(seed):
    problem = draw(seed, size=64, sparse=False)
    b, shift = problem.start(2), 2 * spectral_norm(problem)
    found = tn.solve(problem.operator + problem.build([(shift, [])]), b).state
    matrix = problem.matrix + shift * np.eye(len(problem.matrix))
    assert_close(matrix @ problem.dense(found), problem.dense(b), 1e-7, problem)


@pytest.mark.parametrize("seed", range(700, 730))
def test_measurements(seed):
    problem = draw(seed, size=64, unknown="state")
    y = problem.start(3)
    x, sites = problem.dense(y), list(problem.dims)
    assert_close(problem.dense(problem.operator @ y), problem.matrix @ x, 1e-10, problem)
    assert_close(y.expect(problem.operator), np.vdot(x, problem.matrix @ x), 1e-10, problem)

    a = {site: alphabet.letters[0] for site, alphabet in problem.sites.items()}
    b = {site: alphabet.letters[1] for site, alphabet in problem.sites.items()}
    table = [
        [np.vdot(x, problem.product([(i, a[i]), (j, b[j])]) @ x) for j in sites] for i in sites
    ]
    assert_close(y.correlations(a, b, parity=problem.parity), np.array(table), 1e-10, problem)

    rows = x.reshape(problem.dims[sites[0]] * problem.dims[sites[1]], -1)
    assert_close(y.density_matrix(sites[:2]), rows @ rows.conj().T, 1e-10, problem)
