"""Equations that amplify a component which is far below the tolerance at the start."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from dense import UP, X, Z, error, matrix, slow

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error")

TOL = 1e-3


def integrated(slope, y0, end):
    y = y0.to_dense()

    def flat(t, u):
        return slope(u.reshape(y.shape)).ravel()

    return scipy.integrate.solve_ivp(
        flat, (0, end), y.ravel(), "DOP853", [end], rtol=1e-13, atol=1e-16
    ).y[:, -1]


def checked(equation, y0, end, answer, **options):
    """Return the state of the plain call, which must be right and know about how right it is."""
    solution = tn.evolve(equation, y0, [0, end], **options)
    assert solution.error_estimate <= TOL
    assert error(solution.state, answer) <= min(TOL, max(3 * solution.error_estimate, TOL / 100))
    return solution.state


def two_streams(points, seed, end):
    """Check a run of the Vlasov-Poisson equation, and return its root mean square field."""
    space = tn.models.FourierBasis(points[0], box=(0, 10 * np.pi))
    velocity = tn.models.FourierBasis(points[1], box=(-9, 9))
    x, v = space.grid, velocity.grid
    d_dx, d_dv = ((1j * basis.momentum()).real for basis in (space, velocity))
    gauss_law = -np.linalg.pinv(d_dx, 1e-10) * (v[1] - v[0])

    def force(t, f):
        in_space, in_velocity = f.cores
        field = gauss_law @ in_space[0] @ in_velocity.sum(axis=(1, 2))
        return tn.MPS([field[:, None] * in_space, d_dv @ in_velocity])

    def slope(f):
        return -d_dx @ f * v + (gauss_law @ f.sum(1))[:, None] * (f @ d_dv.T)

    beams = (np.exp(-((v - 2.4) ** 2) / 2) + np.exp(-((v + 2.4) ** 2) / 2)) / np.sqrt(8 * np.pi)
    y0 = tn.MPS.product([1 + seed * np.cos(0.2 * x), beams])
    equation = tn.Field(force, linear=tn.MPO.from_terms([(-1, {0: d_dx, 1: np.diag(v)})], points))
    f = checked(equation, y0, end, integrated(slope, y0, end)).to_dense()
    return np.sqrt(np.mean((gauss_law @ f.sum(1)) ** 2))


@pytest.mark.slow
def test_two_streams_on_a_coarse_grid():
    assert two_streams((4, 32), 1e-6, 40) > 1e-3


@pytest.mark.slow
def test_two_streams_reach_their_saturated_field():
    assert two_streams((32, 64), 1e-6, 60) == pytest.approx(0.2385, abs=2e-4)


@pytest.mark.parametrize(("sites", "end", "energy"), [(10, 40, -10.02815), slow(10, 14, None)])
@pytest.mark.slow
def test_cooling_leaves_a_false_vacuum(sites, end, energy):
    terms = [(-1, {i: Z, i + 1: Z}) for i in range(sites - 1)]
    terms += [(weight, {i: m}) for i in range(sites) for weight, m in ((-0.1, X), (0.1, Z))]
    h, dense = tn.MPO.from_terms(terms, [2] * sites), matrix(terms, [2] * sites).real
    # All entries of this matrix are positive, so even the smallest are accurate.
    step, answer = scipy.linalg.expm(-dense), np.eye(2**sites)[0]
    for _ in range(end):
        answer = step @ answer
        answer /= np.linalg.norm(answer)
    state = checked(tn.Linear(-h), tn.MPS.product([UP] * sites), end, answer, normalize=True)
    assert energy is None or state.expect(h) == pytest.approx(energy, abs=1e-5)


def plane(diffusion, points=16):
    """Return the grid of one periodic axis, its diffusion, that of two axes, and a bump."""
    x, shift = np.arange(points) * 2 * np.pi / points, np.roll(np.eye(points), 1, 0)
    d = diffusion * (shift + shift.T - 2 * np.eye(points)) / x[1] ** 2
    both = tn.MPO.from_terms([(1, {0: d}), (1, {1: d})], [points] * 2)
    return x, d, both, tn.MPS.product([np.exp(3 * (np.cos(x - 2) - 1))] * 2)


@pytest.mark.parametrize("seed", [1e-6, slow(1e-9)])
@pytest.mark.slow
def test_a_fisher_front_starts_from_a_tiny_bump(seed):
    x, d, diffusion, bump = plane(0.05)
    y0, end = tn.MPS.product([np.ones_like(x)] * 2) - seed * bump, 3 - np.log(seed)
    answer = integrated(lambda u: d @ u + u @ d + u * u - u, y0, end)
    checked(tn.Field(lambda t, y: tn.lazy(y) ** 2 - y, linear=diffusion), y0, end, answer)


@pytest.mark.slow
def test_a_tiny_bump_outlives_stripes_under_allen_cahn():
    x, d, diffusion, bump = plane(0.3)
    y0 = tn.MPS.product([np.cos(2 * x), np.ones_like(x)]) + 1e-6 * bump
    answer = integrated(lambda u: d @ u + u @ d + u - u**3, y0, 18)
    checked(tn.Field(lambda t, y: y - tn.lazy(y) ** 3, linear=diffusion), y0, 18, answer)


@pytest.mark.parametrize(
    ("seed", "rank", "rate"), [(1e-6, 1, 0.1), (1e-10, 1, 0.1), (1e-8, 4, 0.1 + 2j)]
)
def test_a_mode_of_a_non_normal_operator_takes_over(seed, rank, rate):
    modes = np.eye(6) + 0.25 * np.random.default_rng(1).normal(size=(3, 6, 6))
    decay, last = (
        [m * values @ np.linalg.inv(m) for m in modes]
        for values in (-np.linspace(0, 1, 6), np.eye(6)[-1])
    )
    terms = [(rate, {k: decay[k]}) for k in range(3)] + [(1.3, dict(enumerate(last)))]
    y0 = seed * tn.MPS.product([*modes[:, :, -1]])
    for k in range(rank):
        y0 = y0 + tn.MPS.product([*modes[:, :, k]])
    end = -np.log(seed)
    answer = scipy.linalg.expm(end * matrix(terms, [6] * 3)) @ y0.to_dense().ravel()
    checked(tn.Linear(tn.MPO.from_terms(terms, [6] * 3)), y0, end, answer)


def on_one_site(seed):
    """Return an operator, a start whose seed is in the tangent space, an end and the answer."""
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    a = modes * [0, 1, *-np.linspace(0.5, 5, 58)] @ modes.T
    y0 = tn.MPS.product([UP, modes[:, 0] + seed * modes[:, 1]])
    answer = np.outer(UP, modes[:, 0] + modes[:, 1])
    return tn.MPO.from_terms([(1, {1: a})], [2, 60]), y0, -np.log(seed), answer


@pytest.mark.parametrize("seed", [1e-6, 1e-9])
def test_a_seed_in_the_tangent_space_grows(seed):
    a, *problem = on_one_site(seed)
    checked(tn.Linear(a), *problem)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1e-6, slow(1e-10)])
def test_a_field_leaves_an_unstable_equilibrium(seed):
    gaps = seed * np.arange(1.0, 4)
    y0, answer = tn.MPS.product([1 - gaps, np.ones(3)]), (1 - gaps) / (1 - gaps + gaps / seed)
    checked(tn.Field(lambda t, y: y * y - y), y0, -np.log(seed), np.outer(answer, np.ones(3)))


def test_a_seed_as_small_as_rounding_errors_is_refused():
    a, y0, end, _ = on_one_site(1e-15)
    with pytest.raises(tn.ConvergenceError, match="amplifies even rounding errors"):
        tn.evolve(tn.Linear(a), y0, [0, end])


def test_an_equilibrium_that_exact_zeros_protect_is_kept():
    a = tn.MPO.from_terms([(-1, {i: Z}) for i in range(3)], [2] * 3)
    y0 = tn.MPS.product([UP] * 3)
    checked(tn.Linear(a), y0, 40, y0.to_dense(), normalize=True)


def test_small_directions_are_kept_only_within_the_rank_and_where_they_can_grow():
    h, y0 = tn.models.ising(8), tn.MPS.product([UP] * 8)

    def rank(equation, **options):
        method = tn.Adaptive(1e-2, **options)
        return max(tn.evolve(equation, y0, [0, 0.2], dt=0.05, method=method).state.ranks)

    assert rank(tn.Schrodinger(h)) < rank(tn.Linear(-h), rank=4) == 4 < rank(tn.Linear(-h))


def test_a_huge_norm_is_not_taken_for_growth_of_errors():
    a = 900 * tn.MPO.identity([2] * 3) - tn.models.ising(3)
    y0, method = tn.MPS.random([2] * 3, 2, seed=0), tn.Adaptive(1e-7)
    solution = tn.evolve(tn.Linear(a), y0, [0, 40], dt=2, method=method, normalize=True)
    assert solution.error_estimate < 1e-9
