import functools

import numpy as np
import pytest
import scipy.integrate
import scipy.special
from dense import X, Y, Z, matrix, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tnflow as tn
from tnflow.models import FourierBasis, OscillatorBasis, SineBasis

# From expm_multiply on the full grid: a(t) and the norm at t = 0, 0.5, ..., 10.
THREE_MODES = [
    1, -0.215662+0.226407j, 0.027146-0.003286j, 0.000778-0.001932j, 0.000073-0.000189j,
    0.000034-0.000008j, 0.000005+0.000017j, -0.000025+0.000010j, -0.000081-0.000056j,
    -0.000378-0.000480j, -0.004737-0.001766j, -0.017272+0.037217j, 0.187038-0.072163j,
    -0.484545+0.061605j, 0.523421-0.225328j, -0.025024+0.253405j, -0.063197+0.028062j,
    -0.020773-0.013304j, -0.003788-0.014135j, 0.001396-0.010287j, 0.002262-0.006921j,
]  # fmt: skip
THREE_MODES_NORM = [
    1.000000, 1.000000, 1.000000, 1.000000, 1.000000, 0.999999, 0.999894, 0.998027, 0.991545,
    0.981908, 0.973173, 0.967770, 0.965313, 0.964401, 0.964109, 0.963935, 0.963636, 0.963168,
    0.962547, 0.961900, 0.961327,
]  # fmt: skip
# From expm_multiply in the full basis, at t = 0, 10, ..., 120 fs.
S2_POPULATION = [
    1.0, 0.859879, 0.606835, 0.471103, 0.347967, 0.201833, 0.208682, 0.162871, 0.292571,
    0.384048, 0.301633, 0.192594, 0.140147,
]  # fmt: skip

BASES = [SineBasis(64, (-10, 10)), FourierBasis(63, (-10, 10)), OscillatorBasis(64)]


def ladder_operators(levels):
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return (lower + lower.T) / np.sqrt(2), 1j * (lower.T - lower) / np.sqrt(2)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_every_basis_solves_a_displaced_heavy_oscillator(basis):
    h = basis.kinetic(mass=2) + basis.potential(lambda q: (q - 1) ** 2)
    energies, states = np.linalg.eigh(h)
    assert h.dtype == float
    assert_allclose(energies[:4], [0.5, 1.5, 2.5, 3.5], atol=1e-8)
    ground, q, p = states[:, 0], basis.position(), basis.momentum()
    assert_allclose(ground @ q @ ground, 1, atol=1e-8)
    assert_allclose(ground @ basis.position(2) @ ground, 1.25, atol=1e-8)
    assert_allclose(ground @ basis.momentum(4) @ ground, 3, atol=1e-7)
    assert_allclose(ground @ (q @ p - p @ q) @ ground, 1j, atol=1e-4)


@pytest.mark.parametrize("basis", [*BASES, FourierBasis(8, (0, 1)), SineBasis(1, (0, 1))], ids=repr)
def test_matrices_are_exactly_hermitian_and_the_callers_own(basis):
    for build in (
        basis.position,
        basis.momentum,
        basis.kinetic,
        functools.partial(basis.position, 5),
        functools.partial(basis.potential, np.cos),
    ):
        first = build()
        assert first.shape == (basis.size, basis.size)
        assert_array_equal(first, first.conj().T)
        assert not np.shares_memory(first, build())


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_constant_and_complex_potentials(basis):
    assert_allclose(basis.potential(lambda q: 3), 3 * np.eye(basis.size), atol=1e-12)
    assert_allclose(basis.potential(lambda q: -1j * q**2), -1j * basis.position(2), atol=1e-11)


def test_sine_grid_lies_between_the_walls_and_has_the_levels_of_the_box():
    basis = SineBasis(32, (-9, 9))
    assert_allclose(basis.grid, -9 + 18 / 33 * np.arange(1, 33))
    assert_allclose(np.linalg.eigvalsh(basis.kinetic()), (np.pi * np.arange(1, 33) / 18) ** 2 / 2)


def test_sine_momentum_has_the_integrals_of_the_standing_waves():
    basis, n = SineBasis(5, (1, 3)), np.arange(1, 6)
    k = n * np.pi / 2
    integrals, _ = scipy.integrate.quad_vec(
        lambda x: np.outer(np.sin(k * x), k * np.cos(k * x)), 0, 2
    )
    waves = np.sin(np.outer(k, basis.grid - 1)) / np.sqrt(3)
    assert_allclose(waves @ basis.momentum() @ waves.T, -1j * integrals, atol=1e-12)


@given(st.integers(1, 12), st.integers(1, 4), st.data())
def test_plane_waves_have_their_momentum(size, power, data):
    basis = FourierBasis(size, (-1, 2))
    k = 2 * np.pi / 3 * data.draw(st.integers(-((size - 1) // 2), (size - 1) // 2))
    wave = np.exp(1j * k * basis.grid)
    assert_allclose(basis.grid, -1 + 3 / size * np.arange(size), atol=1e-15)
    assert_allclose(basis.momentum(power) @ wave, k**power * wave, atol=1e-9)


def test_shortest_wave_has_energy_but_no_direction():
    basis, wave = FourierBasis(4, (0, 4)), np.array([1, -1, 1, -1])
    assert_allclose(basis.momentum() @ wave, 0, atol=1e-14)
    assert_allclose(basis.momentum(2) @ wave, np.pi**2 * wave)


def test_oscillator_has_the_right_energy_up_to_its_last_level():
    basis = OscillatorBasis(10)
    assert_allclose(
        basis.kinetic() + basis.position(2) / 2, np.diag(np.arange(0.5, 10)), atol=1e-14
    )


@given(st.integers(1, 9), st.integers(1, 7))
def test_oscillator_powers_are_truncations_of_the_exact_operators(size, power):
    basis = OscillatorBasis(size)
    for found, wide in zip((basis.position(power), basis.momentum(power)), ladder_operators(40)):
        assert_allclose(found, np.linalg.matrix_power(wide, power)[:size, :size], atol=1e-12)


def test_oscillator_quadrature():
    basis = OscillatorBasis(3)
    assert_allclose(basis.potential(lambda q: q**7), basis.position(7), atol=1e-11)
    # <n|exp(q)|n> is a Laguerre polynomial.
    expected = np.exp(0.25) * scipy.special.eval_laguerre(np.arange(12), -0.5)
    assert_allclose(OscillatorBasis(12).potential(np.exp).diagonal(), expected)


@given(st.integers(1, 5), seeds)
def test_spin_chains_with_disorder(sites, seed):
    random, dims = np.random.default_rng(seed), [2] * sites
    (j, delta), field = random.normal(size=(2, sites - 1)), random.normal(size=sites)
    terms = [(-field[k] / 2, {k: Z}) for k in range(sites)]
    for k in range(sites - 1):
        terms += [(j[k] * c / 4, {k: p, k + 1: p}) for c, p in ((1, X), (1, Y), (delta[k], Z))]
    found = tn.models.heisenberg(sites, j=j, delta=delta, field=field)
    assert_allclose(found.to_dense(), matrix(terms, dims), atol=1e-14)

    terms = [(-field[k], {k: X}) for k in range(sites)]
    terms += [(-j[k], {k: Z, k + 1: Z}) for k in range(sites - 1)]
    found = tn.models.ising(sites, j=j, g=field)
    assert_allclose(found.to_dense(), matrix(terms, dims), atol=1e-14)


def test_spin_chains_by_default():
    assert_allclose(np.linalg.eigvalsh(tn.models.heisenberg(2).to_dense()), [-0.75, *[0.25] * 3])
    critical = np.linalg.eigvalsh(tn.models.ising(6).to_dense())[0]
    assert_allclose(critical, 1 - 1 / np.sin(np.pi / (4 * 6 + 2)))
    assert_array_equal(tn.models.heisenberg(1).to_dense(), np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("build", "bond", "dtype"),
    [
        (lambda: tn.models.heisenberg(12, delta=0.5, field=0.3), 5, float),
        (lambda: tn.models.heisenberg(12, delta=0), 4, float),
        (lambda: tn.models.ising(12), 3, float),
        (lambda: tn.models.henon_heiles(10)[0], 3, complex),
        (lambda: tn.models.henon_heiles(10, cap=False)[0], 3, float),
        (lambda: tn.models.pyrazine()[0], 5, float),
    ],
)
def test_bonds_are_compact_and_real_models_are_real(build, bond, dtype):
    h = build()
    assert max(h.ranks) == bond
    assert np.result_type(*h.cores) == dtype


@pytest.mark.parametrize("modes", [1, 2, 3])
@pytest.mark.parametrize("cap", [False, True])
def test_henon_heiles_on_a_small_grid(modes, cap):
    h, psi0 = tn.models.henon_heiles(modes, points=6, box=(-10, 11), cap=cap)
    q = np.array(np.meshgrid(*[np.arange(-7.0, 9, 3)] * modes, indexing="ij"))
    potential = (q**2).sum(0) / 2 + 0.111803 * (q[:-1] ** 2 * q[1:] - q[1:] ** 3 / 3).sum(0)
    absorber = -1j * ((q == -7) + 8 * (q == 8)).sum(0)
    kinetic = [(1, {k: SineBasis(6, (-10, 11)).kinetic()}) for k in range(modes)]
    expected = matrix(kinetic, [6] * modes) + np.diag((potential + cap * absorber).ravel())
    assert_allclose(h.to_dense(), expected, atol=1e-12)
    packet = np.exp(-((q - 2) ** 2).sum(0) / 2)
    assert_allclose(psi0.to_dense(), packet / np.linalg.norm(packet))


@pytest.mark.parametrize("count", [9, pytest.param(21, marks=pytest.mark.slow)])
def test_three_henon_heiles_modes_match_the_full_grid(count):
    h, psi0 = tn.models.henon_heiles(3)
    solution = tn.evolve(
        tn.Schrodinger(h),
        psi0,
        0.5 * np.arange(count),
        dt=0.1,
        method=tn.Splitting(rank=18, local_tol=1e-7),
        observe={"a": lambda t, psi: psi0.inner(psi), "norm": lambda t, psi: psi.norm()},
    )
    assert_allclose(solution.observed["a"], THREE_MODES[:count], rtol=0, atol=2e-4)
    assert_allclose(solution.observed["norm"], THREE_MODES_NORM[:count], rtol=0, atol=2e-4)


def test_pyrazine_in_a_small_basis():
    levels = (3, 4, 2, 5)
    h, psi0 = tn.models.pyrazine(levels=levels)
    assert h.dims == psi0.dims == (2, *levels)
    assert psi0[1, 0, 0, 0, 0] == psi0.norm() == 1

    q, _ = ladder_operators(6)
    a, b, c, d = (matrix([(1, {k: q[:n, :n]})], levels) for k, n in enumerate(levels))
    bath = [(-0.01159, {0: (q @ q)[:3, :3]})]
    for k, frequency in enumerate([0.1139, 0.0739, 0.1525, 0.1258]):
        bath.append((frequency, {k: np.diag(np.arange(0.5, levels[k]))}))
    products = [np.eye(len(a)), b, c, d, b @ d, c @ d, b @ c]
    s1, s2 = matrix(bath, levels) + np.tensordot(
        [
            [-0.423, 0.09806, 0.14521, 0.05033, 0.00216, -0.00948, 0.00408],
            [0.423, -0.13545, 0.03746, 0.171, -0.00596, -0.0031, 0.00378],
        ],
        products,
        1,
    )
    coupling = 0.20804 * a + a @ (0.01106 * d + 0.02 * b + 0.00252 * c)
    expected = np.block([[s1, coupling], [coupling, s2]]) / 0.6582119569
    assert_allclose(h.to_dense(), expected, atol=1e-13)


@pytest.mark.slow
def test_pyrazine_population_matches_the_full_basis():
    h, psi0 = tn.models.pyrazine()
    assert psi0.dims == (2, 22, 32, 12, 21)
    solution = tn.evolve(
        tn.Schrodinger(h),
        psi0,
        np.arange(0, 121, 10),
        dt=1,
        method=tn.Splitting(rank=18, local_tol=1e-6),
        observe={"S2": {0: np.diag([0, 1])}},
    )
    assert_allclose(solution.observed["S2"], S2_POPULATION, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: OscillatorBasis(0), ValueError, "size must be a positive"),
        (lambda: SineBasis(4, (1, 1)), ValueError, "left < right"),
        (lambda: FourierBasis(4, 5), ValueError, "two real numbers"),
        (lambda: SineBasis(4, (0, np.inf)), ValueError, "box has NaN or infinity"),
        (lambda: BASES[0].momentum(3), ValueError, "1 or even"),
        (lambda: BASES[1].position(0.5), TypeError, "power"),
        (lambda: BASES[2].kinetic(mass=0), ValueError, "mass must be positive"),
        (lambda: BASES[0].potential(np.ones(64)), TypeError, "function of q"),
        (lambda: BASES[2].potential(np.diff), ValueError, "each of the 128 points"),
        (lambda: tn.models.heisenberg(4, j=[1] * 4), ValueError, r"j has.*each bond \(3\)"),
        (lambda: tn.models.ising(4, g=[1] * 3), ValueError, r"g has.*each site \(4\)"),
        (lambda: tn.models.ising(2.5), TypeError, "sites"),
        (lambda: tn.models.henon_heiles(0), ValueError, "modes"),
        (lambda: tn.models.henon_heiles(2, points=0), ValueError, "points"),
        (lambda: tn.models.pyrazine(levels=8), ValueError, "each of the modes"),
        (lambda: tn.models.pyrazine(levels=(4, 0, 4, 4)), ValueError, "mode 6a"),
    ],
)
def test_bad_input_is_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
