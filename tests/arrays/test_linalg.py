import collections
import types

import numpy as np
import pytest
import scipy.linalg
from dense import dtypes, error, normal, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

from tnflow import ConvergenceError
from tnflow.arrays import factor, scaling, truncation
from tnflow.local import krylov, runge_kutta


def linear_map(matrix, allows_single=False):
    single = matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
    calls = collections.Counter()

    def product(name, array):
        def apply(x, out):
            calls[name] += 1
            out[:] = array @ x.astype(array.dtype)

        return apply

    return types.SimpleNamespace(
        apply=product("double", matrix),
        apply_single=product("single", single),
        single_error=1.2e-7 * np.linalg.norm(matrix, 2) if allows_single else np.inf,
        calls=calls,
    )


def exponential(operator, vector, step, tol):
    mantissa, exponent = krylov.Krylov(collections.Counter()).exponential(
        operator, vector, step, tol
    )
    return mantissa * 2.0**exponent


@settings(max_examples=200)
@given(
    st.sampled_from([1, 2, 3, 8, 9, 31, 60]),
    st.sampled_from(["hermitian", "absorbing", "general", "graded"]),
    st.sampled_from([-1j, 1j, -1, 1]),
    st.sampled_from([1e-3, 0.1, 1, 8]),
    st.sampled_from([0, 40]),
    st.sampled_from([1e-6, 1e-10]),
    st.booleans(),
    seeds,
)
def test_krylov_meets_its_tolerance(size, kind, phase, length, offset, tol, allows_single, seed):
    rng = np.random.default_rng(seed)
    matrix, vector = normal(rng, (size, size), complex) / np.sqrt(size), normal(rng, size, complex)
    if kind != "general":
        matrix = (matrix + matrix.conj().T) / 2
    if kind == "absorbing":
        matrix -= 1j * np.diag(rng.random(size))
    if kind == "graded":  # a smooth vector under a stiff matrix: the coefficients grow fast
        matrix, vector = np.diag(np.linspace(0, 2, size) ** 2) + 0j, vector * 0.5 ** np.arange(size)
    step = phase * length
    found = exponential(
        linear_map(matrix + offset * np.eye(size), allows_single), vector, step, tol
    )
    assert (
        error(found * np.exp(-step * offset), scipy.linalg.expm(step * matrix) @ vector) < 3 * tol
    )


@pytest.mark.parametrize("step", [-1, -30j])
def test_krylov_takes_substeps_for_stiff_and_long_steps(monkeypatch, step):
    monkeypatch.delattr(scipy.linalg, "expm")  # a tridiagonal matrix needs neither
    monkeypatch.delattr(np.linalg, "eigvals")
    levels = np.linspace(0, 3000 if step == -1 else 30, 150)
    operator, vector = linear_map(np.diag(levels) + 0 * step), np.ones(150, type(step * 1.0))
    assert error(exponential(operator, vector, step, 1e-10), np.exp(step * levels)) < 1e-10
    assert 30 < operator.calls["double"] < 2000


def test_krylov_keeps_its_basis_orthogonal_under_a_large_shift():
    rng = np.random.default_rng(0)
    levels, vector = rng.uniform(-3, 3, 8), rng.standard_normal(8)
    mantissa, exponent = krylov.Krylov(collections.Counter()).exponential(
        linear_map(np.diag(levels - 900)), vector, 2.0, 1e-10
    )
    assert (
        error(mantissa * np.exp(exponent * np.log(2) + 1800), np.exp(2 * levels) * vector) < 1e-10
    )


def test_krylov_uses_lanczos_for_hermitian_matrices_and_single_precision_late(monkeypatch):
    rng = np.random.default_rng(0)
    matrix, vector = normal(rng, (80, 80), complex) / 12, normal(rng, 80, complex)
    matrix += matrix.conj().T
    expected = scipy.linalg.expm(-0.05j * matrix) @ vector
    monkeypatch.delattr(scipy.linalg, "expm")
    operator = linear_map(matrix, allows_single=True)
    assert error(exponential(operator, vector, -0.05j, 1e-9), expected) < 1e-9
    assert operator.calls["single"] > operator.calls["double"] > 0


@pytest.mark.parametrize("tol", [1e-10, 1e-16])
def test_krylov_sees_a_hermitian_matrix_from_a_smooth_vector(monkeypatch, tol):
    rng = np.random.default_rng(0)
    vectors, levels = np.linalg.qr(normal(rng, (80, 80), complex))[0], np.linspace(0, 1e4, 80)
    matrix, vector = vectors * levels @ vectors.conj().T, vectors[:, 0] + 1e-6 * vectors.sum(1)
    expected = scipy.linalg.expm(-0.02j * matrix) @ vector
    monkeypatch.delattr(scipy.linalg, "expm")
    assert error(exponential(linear_map(matrix), vector, -0.02j, tol), expected) < tol + 1e-12


def test_krylov_gives_up_loudly(monkeypatch):
    monkeypatch.setattr(krylov, "_MAX_SUBSTEPS", 3)
    with pytest.raises(ConvergenceError, match="smaller step size"):
        exponential(linear_map(np.diag(np.arange(99) + 0j)), np.ones(99, complex), -50j, 1e-10)


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize(("start", "stop"), [(0, 2), (2, 0)])
def test_runge_kutta_meets_its_tolerance_inside_the_interval(start, stop, tol):
    def exact(t):
        return np.array([1e-100j / (1 + t * t)])

    def slope(t, x):
        assert 0 <= t <= 2
        return 2j * t * x * (x * 1e100)

    assert (
        error(runge_kutta.integrate(slope, exact(start), start, stop, tol), exact(stop)) < 5 * tol
    )


@given(st.integers(1, 7), st.integers(1, 7), dtypes, seeds)
def test_factorisations(rows, columns, dtype, seed):
    matrix = normal(np.random.default_rng(seed), (rows, columns), dtype)
    matrix[:, -1] = matrix[:, 0]
    original = matrix.copy()
    q, r = factor.qr(matrix)
    assert error(q @ r, matrix) < 1e-14
    assert error(q.conj().T @ q, np.eye(min(rows, columns))) < 1e-14
    isometry, weights, lost = truncation.truncate(matrix, 2, 1e-12)
    assert isometry.shape[1] == min(2, np.linalg.matrix_rank(matrix))
    assert lost == pytest.approx(error(isometry @ weights, matrix), abs=1e-14)
    assert np.array_equal(matrix, original)


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1, 1e160, 1e300])
def test_norm_at_extreme_scales(scale):
    assert scaling.norm(scale * np.array([3, 4j])) == pytest.approx(5 * scale, rel=1e-15, abs=0)
