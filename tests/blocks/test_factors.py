"""Factorisations of matrices with and without charges, against NumPy's of the dense ones."""

import numpy as np
import pytest
from blocks.test_tables import MODULI, random_array, random_leg
from dense import error, normal

import tnflow as tn
from tnflow.arrays import cores, factor, truncation
from tnflow.arrays.gates import as_gate
from tnflow.blocks import fortran
from tnflow.blocks.compiling import IS_INTERPRETED
from tnflow.network.gates import apply_gate


@pytest.mark.parametrize("modulo", MODULI, ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_array_is_split_into_an_isometry_and_its_weights(dtype, modulo):
    rng = np.random.default_rng(0)
    for factorise in [factor.qr, truncation.Truncator(None, 0.0)] * 3:
        array, dense = random_array(rng, modulo, [random_leg(rng, modulo) for _ in range(3)], dtype)
        isometry, weights = cores.split(array, [2, 0], [1], factorise, (2, 0))
        basis, matrix = cores.unfold(isometry.to_dense(), 2), cores.as_matrix(dense, [2, 0], [1])
        assert error(basis.conj().T @ basis, np.eye(basis.shape[1])) < 1e-14
        assert error(basis @ weights.to_dense(), matrix) < 1e-14
        assert weights.legs[0].charges == tuple(sorted(weights.legs[0].charges))
        found = factor.singular_values(cores.as_matrix(array, [2, 0], [1]))
        np.testing.assert_allclose(found, np.linalg.svd(matrix)[1][: len(found)], atol=1e-13)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(40, 40), (70, 30), (30, 70), (5, 9)], ids=str)
@pytest.mark.parametrize("decay", [0.3, 0.9])
@pytest.mark.parametrize(("rank", "tol"), [(None, 1e-2), (None, 1e-6), (None, 1e-11), (4, 0.0)])
def test_a_truncation_is_near_the_best_and_knows_its_error(rank, tol, decay, shape, dtype):
    left, _, right = np.linalg.svd(normal(np.random.default_rng(0), shape, dtype), False)
    values = decay ** np.arange(min(shape))
    matrix, tails = left * values @ right, truncation.tail_norms(values) / np.linalg.norm(values)
    isometry, weights, lost = truncation.truncate(matrix, rank, tol)
    least = rank or np.count_nonzero(tails > tol)
    assert least <= isometry.shape[1] <= least + (not rank)
    assert error(isometry.conj().T @ isometry, np.eye(isometry.shape[1])) < 1e-14
    found = error(isometry @ weights, matrix)
    assert found <= max(tol, tails[least] * (1 + 1e-9)) + 1e-14
    assert lost**2 == pytest.approx(found**2, abs=1e-14)


@pytest.mark.parametrize("modulo", MODULI[:4], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_gate_is_cut_in_the_norm_of_its_weights(seed, modulo):
    rng = np.random.default_rng(seed)
    site, left, bond, up, right = (random_leg(rng, modulo, 3) for _ in range(5))
    near, a = random_array(rng, modulo, [site, bond, left])
    far, b = random_array(rng, modulo, [site, up, bond.dual, right])
    gate = as_gate(normal(rng, (site.size**2,) * 2, complex), [site, site])
    weights = {1: 0.5 + rng.random(up.size), 3: 0.5 + rng.random(right.size)}
    pair = np.einsum("stuv,ubl,vpbr->sltpr", gate.to_dense(), a, b, optimize=True)
    scales = np.outer(*weights.values())
    values = np.linalg.svd((pair * scales).reshape(site.size * left.size, -1))[1]
    for operands in (gate, near, far), (gate.to_dense(), a, b):
        halves = apply_gate(*operands, (1, 2), 2, 0.0, weights)
        isometry, rest = map(cores.to_dense, halves[:2])
        missed = (pair - np.einsum("sbl,tpbr->sltpr", isometry, rest)) * scales
        assert np.linalg.norm(missed) == pytest.approx(np.linalg.norm(values[2:]), abs=1e-9)
        norms = cores.slice_norms(rest * scales[:, None], 2)
        np.testing.assert_allclose(halves.values, norms, atol=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_svd_of_numbers_that_are_not_finite_is_an_error(bad):
    with pytest.raises(tn.ConvergenceError, match="SVD"):
        factor.svd(np.array([[1, 2], [3, bad]]))


def fails(*arguments):
    """In place of a routine of LAPACK that does not converge. It answers a query for room."""
    arguments[-1][0] = 1
    if len(arguments) == 15:
        arguments[10][0] = 1


@pytest.mark.skipif(not IS_INTERPRETED, reason="machine code cannot be patched")
@pytest.mark.parametrize("routines", [["gesdd"], ["heevd", "stev"]], ids=str)
def test_another_routine_takes_over_when_the_fast_one_fails(routines, monkeypatch):
    x, h = tn.MPS.random([2] * 4, 3, seed=0), tn.models.ising(4)
    matrix = normal(np.random.default_rng(0), (30, 30), complex)

    def results():
        methods = tn.TwoSite(local_tol=1e-14), tn.BUG(local_tol=1e-14)
        runs = (tn.evolve(tn.Schrodinger(h), x, [0, 0.1], dt=0.1, method=m) for m in methods)
        states = (x + x).round(), tn.MPS.from_dense(x.to_dense()), *(run.state for run in runs)
        isometry, weights, _ = truncation.truncate(matrix, 5, 0.0)
        return x.singular_values(2), isometry @ weights, *(y.to_dense() for y in states)

    expected = results()
    for name in routines:
        monkeypatch.setattr(fortran, name, fails)
    for found, known in zip(results(), expected):
        assert error(found, known) < 1e-12
