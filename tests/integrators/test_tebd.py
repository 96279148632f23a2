"""TEBD, against dense exponentials and measured orders."""

import functools
import math

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from generators import draw
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import tnflow as tn
from tnflow.arrays.truncation import truncate
from tnflow.equations.kinds import InitialValueProblem
from tnflow.integrators.position import Limits
from tnflow.integrators.step import Step
from tnflow.integrators.tebd import fits
from tnflow.rewrites import Gates, symmetric

X, Z, LOWER = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), np.eye(2, k=1)
STAR = nx.Graph([(0, 1), (1, 2), (1, 3), (3, 4)])
FORMS = ["built", "summed", "rounded"]


def neel(sites):
    return tn.MPS.product([[1, 0], [0, 1]] * (sites // 2))


def charged_neel(sites):
    return neel(sites).with_charges(tn.Charges([[1, -1]] * sites))


def flow_of(equation, y0):
    return InitialValueProblem(equation, y0).new_flow()


def has_strings_off_edges(problem):
    """Tell whether some fermion hops over another in the order of the sites."""
    order = list(problem.sites)
    gaps = (abs(order.index(f[0][0]) - order.index(f[-1][0])) for _, f in problem.terms)
    return problem.parity is not None and max(gaps) > 1


@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(k, marks=pytest.mark.slow) for k in range(20, 220))]
)
def test_generated_operators(seed):
    form = {"form": FORMS[seed % 3], "sparse": False} if seed < 20 or seed % 8 else {}
    problem = draw(seed, size=64, local=True, **form)
    kind, factor = [(tn.Schrodinger, -1j), (tn.Linear, 1)][seed // 2 % 2]
    y0, equation = problem.start(rank=[None, 2][seed % 2]), kind(problem.operator)
    if not fits(flow_of(equation, y0)):
        assert has_strings_off_edges(problem)
        return
    end = (-1) ** (seed // 4) / max(1, np.linalg.norm(problem.matrix, 2))
    method = tn.TEBD(cutoff=1e-13, order=4)
    y = tn.evolve(equation, y0, [0, 0.3 * end, end], dt=0.35 * abs(end), method=method).state
    expected = expm(factor * end * problem.matrix) @ problem.dense(y0)
    assert np.linalg.norm(problem.dense(y) - expected) < 1e-5
    assert y.charges == y0.charges


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(k, marks=pytest.mark.slow) for k in range(8, 80))]
)
def test_any_operator_is_either_refused_or_right(seed):
    problem = draw(seed, size=64, sparse=False, form=[*FORMS, "multiplied"][seed % 4])
    y0, end = problem.start(rank=2), 0.1 / max(1, np.linalg.norm(problem.matrix, 2))
    equation, method = tn.Linear(problem.operator), tn.TEBD(cutoff=0, order=4)
    if fits(flow_of(equation, y0)):
        y = tn.evolve(equation, y0, [0, end], dt=end, method=method).state
        assert np.allclose(problem.dense(y), expm(end * problem.matrix) @ problem.dense(y0))
    else:
        with pytest.raises(ValueError, match="a term that acts on the sites"):
            tn.evolve(equation, y0, [0, end], dt=end, method=method)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([float, complex, np.float32]))
def test_random_trees_with_sites_of_any_size(seed, dtype):
    rng = np.random.default_rng(seed)
    graph = nx.empty_graph(1)
    graph.add_edges_from((node, int(rng.integers(node))) for node in range(1, rng.integers(1, 6)))
    dims = {node: int(rng.integers(1, 4)) for node in graph if node == 0 or rng.random() < 0.8}

    def matrix(site):
        real, imaginary = rng.normal(size=(2, dims[site], dims[site]))
        return (real + 1j * imaginary if dtype is complex else real).astype(dtype)

    places = [*zip(dims), *(edge for edge in graph.edges if dims.keys() >= set(edge)), ()]
    a = tn.TreeOperator.from_terms(graph, [(1, {s: matrix(s) for s in p}) for p in places], dims)
    y0, end = tn.TreeState.random(graph, dims, 2, seed=0), 0.3 / np.linalg.norm(a.to_dense(), 2)
    y = tn.evolve(tn.Linear(a), y0, [0, end], dt=end / 2, method=tn.TEBD(order=4)).state
    assert np.allclose(y.to_dense().ravel(), expm(end * a.to_dense()) @ y0.to_dense().ravel())
    assert y.dtype == (complex if dtype is complex else float)


@functools.cache
def driven_problem(graph, factor):
    dims = dict.fromkeys(graph, 2)
    build = functools.partial(tn.TreeOperator.from_terms, graph, dims=dims)
    static = build([(1, {a: Z, b: Z}) for a, b in graph.edges] + [(0.7, {k: X}) for k in dims])
    drive = build([(1, {a: X, b: X}) for a, b in graph.edges] + [(0.5, {k: Z}) for k in dims])
    y0, (h0, h1) = (
        tn.TreeState.random(graph, dims, 2, seed=0),
        (static.to_dense(), drive.to_dense()),
    )
    exact = solve_ivp(
        lambda t, y: factor * (h0 + np.cos(3 * t) * h1) @ y,
        (0, 0.6),
        y0.to_dense().ravel() + 0j,
        "DOP853",
        rtol=1e-12,
        atol=1e-13,
    )
    equation = tn.Linear([factor * static, (factor * drive, lambda t: np.cos(3 * t))])
    return equation, y0, exact.y[:, -1]


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(("graph", "factor"), [(nx.path_graph(4), -1j), (STAR, -1j), (STAR, -1)])
def test_the_order_under_a_drive(order, graph, factor):
    equation, y0, exact = driven_problem(graph, factor)
    errors = []
    for steps in np.array([1, 2]) * {1: 12, 2: 6, 4: 3}[order]:
        run = tn.evolve(equation, y0, [0, 0.6], dt=0.6 / steps, method=tn.TEBD(None, 0, order))
        errors.append(np.linalg.norm(run.state.to_dense().ravel() - exact))
    assert abs(math.log2(errors[0] / errors[1]) - order) < 0.25


@pytest.mark.parametrize("has_charges", [False, True])
def test_lindblad(has_charges):
    h, y0 = tn.models.heisenberg(4), (charged_neel if has_charges else neel)(4)
    equation = tn.Lindblad(h, [(0.5, {0: LOWER}), (0.3, {2: LOWER, 3: LOWER.T})])
    rho = tn.evolve(equation, y0, [0, 0.5], dt=0.25, method=tn.TEBD(order=4)).state
    matrix, one = h.to_dense(), np.eye(16)
    generator = -1j * (np.kron(matrix, one) - np.kron(one, matrix.T))
    jumps = np.kron(LOWER, np.eye(8)), np.kron(np.eye(4), np.kron(LOWER, LOWER.T))
    for rate, jump in zip((0.5, 0.3), jumps):
        decay = jump.T @ jump / 2
        generator += rate * (np.kron(jump, jump) - np.kron(decay, one) - np.kron(one, decay))
    start = y0.to_dense().ravel()
    assert np.allclose(
        rho.to_dense().ravel(), expm(generator / 2) @ np.kron(start, start), atol=1e-6
    )


def test_a_thermal_operator_with_charges_has_the_right_norm():
    h = 300 * tn.MPO.identity([2] * 6) + tn.models.heisenberg(6)
    one = tn.MPO.identity(h.dims).with_charges(tn.Charges.find(h))
    run = tn.evolve(tn.Linear(-h), one, [0, 3], dt=0.25, method=tn.TEBD(order=4), normalize=True)
    levels = np.linalg.eigvalsh(h.to_dense())
    assert abs(2 * run.log_norm - scipy.special.logsumexp(-6 * levels)) < 1e-5


@pytest.mark.parametrize("factor", [-1j, -4.0])
def test_each_truncation_is_the_best_one(factor):
    """One coupled edge in each layer, so the dense state can be cut in the same order."""
    rng = np.random.default_rng(0)
    upper = np.triu(rng.normal(size=(2, 2, 3, 3)), 1)
    pairs = upper + upper.swapaxes(2, 3)  # without a trace, so there are no terms on sites
    terms = [(factor / 8, dict(zip(edge, pair))) for edge, pair in zip([(2, 3), (1, 2)], pairs)]
    y0 = tn.MPS.random([3] * 5, rank=3, seed=0)
    expected, lost = y0.to_dense().ravel(), 0.0
    for term, cut in [(terms[0], 3), (terms[1], 2)]:
        expected = expm(tn.MPO.from_terms([term], y0.dims).to_dense()) @ expected
        u, s, v = np.linalg.svd(expected.reshape(3**cut, -1), full_matrices=False)
        expected, lost = ((u[:, :3] * s[:3]) @ v[:3]).ravel(), lost + s[3:] @ s[3:] / (s @ s)
    equation = tn.Linear(tn.MPO.from_terms(terms, y0.dims))
    run = tn.evolve(equation, y0, [0, 1], dt=1, method=tn.TEBD(rank=3, order=1))
    # Side by side, the second gate sees the Schmidt values from before the first truncation.
    tolerance = lost if factor == -1j else 1e-10
    assert lost > 1e-5 and abs(run.stats["discarded_weight"] / lost - 1) < 30 * tolerance
    assert np.linalg.norm(run.state.to_dense().ravel() - expected) < 30 * tolerance
    assert np.isclose(run.log_norm, math.log(np.linalg.norm(run.state.to_dense())), atol=1e-12)


@pytest.mark.parametrize("start", [neel, charged_neel])
def test_the_error_of_a_cutoff_is_the_discarded_weight(start):
    equation, y0 = tn.Schrodinger(tn.models.heisenberg(12)), start(12)
    cut, whole = (
        tn.evolve(equation, y0, [0, 2, 4], dt=0.5, method=tn.TEBD(cutoff=c)) for c in (1e-3, 0)
    )
    weight = cut.stats["discarded_weight"]
    assert cut.stats["max_rank"] < 50 and weight < cut.stats["products"] * 1e-6
    assert 0.5 < cut.state.distance(whole.state) / math.sqrt(weight) < 3
    assert np.isclose(1 - cut.state.norm() ** 2, weight, rtol=0.05)


@pytest.mark.parametrize("limits", [(None, 1e-3), (None, 4e-7), (None, 1e-11), (9, 0), (55, 0)])
@pytest.mark.parametrize("shape", [(60, 70), (70, 60), (60, 300), (300, 60)])
def test_a_cutoff_means_the_same_whichever_factorisation_serves_it(limits, shape):
    rng, values = np.random.default_rng(0), 0.6 ** np.arange(60)
    u, v = (
        np.linalg.qr(rng.normal(size=(n, 60)) + 1j * rng.normal(size=(n, 60)))[0] for n in shape
    )
    matrix, tails = (
        (u * values) @ v.T,
        np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / (values @ values)),
    )
    rank = limits[0] or np.count_nonzero(tails > limits[1])
    isometry, weights, error = truncate(matrix, *limits)
    assert np.allclose(isometry.conj().T @ isometry, np.eye(rank), rtol=0, atol=1e-13)
    actual = np.linalg.norm(matrix - isometry @ weights) / np.linalg.norm(matrix)
    assert np.allclose([error, actual], tails[rank], rtol=0.03, atol=0)


def test_each_bond_may_have_its_own_limit():
    flow, ranks = flow_of(tn.Schrodinger(tn.models.heisenberg(6)), neel(6)), [1, 2, 3, 5, 3, 2]
    schedule = tn.TEBD(order=4).schedule(neel(6))
    state = Step(flow, (0, 2), Limits(1e-10, ranks)).take(schedule, flow.like.canonical)
    assert [core.shape[1] for core in state.cores[1:]] == ranks[1:]


def test_half_steps_are_joined_between_outputs_only():
    equation, method = tn.Schrodinger(tn.models.heisenberg(6)), tn.TEBD()
    joined, apart = (
        tn.evolve(equation, neel(6), np.linspace(0, 1, n), dt=0.25, method=method) for n in (2, 5)
    )
    assert (joined.stats["products"], apart.stats["products"]) == (5 * 3 + 4 * 2, 8 * 3 + 4 * 2)
    assert joined.stats["steps"] == 4 and joined.state.distance(apart.state) < 1e-9


@pytest.mark.parametrize("kind", ["unitary", "damped", "lindblad"])
@pytest.mark.parametrize("start", [neel, charged_neel])
def test_an_interrupted_run_has_a_whole_state_and_resumes_to_the_same_bits(
    kind, start, steps, path
):
    h = [tn.models.heisenberg(4), (tn.models.heisenberg(4, delta=0), np.cos)]
    equation = {"unitary": tn.Schrodinger(h), "damped": tn.Linear(h)}.get(kind)
    equation = equation or tn.Lindblad(h, [(0.5, {0: LOWER})])
    options = {"dt": 0.25, "method": tn.TEBD(cutoff=1e-4), "normalize": True}
    run = functools.partial(tn.evolve, equation, start(4), **options)
    unbroken, half = run([0, 1]), run([0, 0.5])
    steps["left"] = 2
    with pytest.raises(KeyboardInterrupt) as caught:
        run([0, 1], checkpoint=path)
    for stopped in caught.value.solution, tn.load(path):
        assert stopped.stats["time_reached"] == 0.5 and stopped.state.distance(half.state) < 1e-12
        assert np.isclose(stopped.log_norm, half.log_norm, rtol=0, atol=1e-12)
    steps["left"] = 2
    resumed = run([0, 1], checkpoint=path, checkpoint_every=0)
    assert all(map(np.array_equal, resumed.state.cores, unbroken.state.cores))
    assert resumed.log_norm == unbroken.log_norm
    assert resumed.stats | {"seconds": 0} == unbroken.stats | {"seconds": 0}


def test_a_drive_that_fails_for_good_leaves_the_last_output():
    h, failed = tn.models.heisenberg(4), []

    def drive(t):
        failed.extend([t] * (t > 0.8))
        return 1 / (not failed)

    with pytest.raises(ZeroDivisionError) as caught:
        tn.evolve(tn.Schrodinger([(h, drive)]), neel(4), [0, 0.5, 2], dt=0.1, method=tn.TEBD())
    solution = caught.value.solution
    expected = expm(-0.5j * h.to_dense()) @ neel(4).to_dense().ravel()
    assert solution.stats["time_reached"] == 0.5
    assert np.allclose(solution.state.to_dense().ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("is_rounded", [False, True])
def test_a_faint_term_off_the_edges_is_refused_and_named(is_rounded):
    h = tn.models.heisenberg(20, field=0.3)
    faint = h + tn.MPO.from_terms([(1e-10, {4: Z, 6: Z})], h.dims)
    if is_rounded:
        h, faint = h.round(), faint.round(tol=1e-14)
    assert fits(flow_of(tn.Schrodinger(h), neel(20)))
    with pytest.raises(ValueError, match="sites 4 and 6 does not.*tn.Splitting"):
        tn.plan(tn.Schrodinger([h, (faint, np.cos)]), neel(20), method=tn.TEBD())


def test_a_projector_on_many_sites_is_refused():
    h = tn.models.ising(100)
    h += tn.MPO.from_terms([(1, dict.fromkeys(range(100), np.diag([1, 0])))], h.dims)
    assert not fits(flow_of(tn.Schrodinger(h), neel(100)))


def test_what_has_no_gates_is_refused():
    h, y0, sizes = tn.models.ising(4), neel(4), [2, 3000]
    for equation in tn.Linear(h, y0), tn.Field(lambda t, y: y), tn.Field(lambda t, y: y, linear=h):
        with pytest.raises(ValueError, match="TEBD takes only operators"):
            tn.trajectory(equation, y0, [0, 1], method=tn.TEBD(), dt=1)
    a = tn.MPO.from_terms([(1, {1: scipy.sparse.eye(3000, k=1)})], sizes)
    with pytest.raises(ValueError, match="site 1 would be a matrix of size 3000"):
        tn.evolve(tn.Linear(a), tn.MPS.random(sizes, 1, seed=0), [0, 1], method=tn.TEBD(), dt=1)
    with pytest.raises(ValueError, match="order must be 1, 2 or 4"):
        tn.TEBD(order=3)
    with pytest.raises(ValueError, match="no node in common"):
        Gates([(0, 1), (1, 2)], 1)


def test_stiff_and_long_steps():
    h = tn.models.heisenberg(2)
    run = functools.partial(tn.evolve, times=[0, 2000], dt=2000, normalize=True)
    assert np.isclose(
        run(tn.Linear(-h), neel(2), method=tn.TEBD()).log_norm, 1500 - math.log(2) / 2
    )
    with pytest.raises(tn.ConvergenceError, match="underflows"):
        run(tn.Linear(-h), tn.MPS.product([[1, 0]] * 2), method=tn.TEBD())
    h = tn.models.heisenberg(4)
    with pytest.raises(tn.ConvergenceError, match="backward gate is unstable"):
        tn.evolve(tn.Linear(-h), neel(4), [0, 100], dt=100, method=tn.TEBD(order=4))


def test_the_schedule_is_the_whole_method():
    class Mirrored(tn.TEBD):
        def schedule(self, state):
            return symmetric([Gates([(0, 1), (2, 3)], 1), Gates([(1, 2)], 1)])

    assert Mirrored().schedule(neel(4)) == tn.TEBD().schedule(neel(4))
    assert len(tn.TEBD(order=4).schedule(neel(4))) == 13
    equation = tn.Schrodinger(tn.models.ising(4))
    ours, theirs = (
        tn.evolve(equation, neel(4), [0, 1], dt=0.5, method=m()) for m in (tn.TEBD, Mirrored)
    )
    assert all(map(np.array_equal, ours.state.cores, theirs.state.cores))
    figure = tn.draw_schedule(Mirrored().schedule(neel(4)), neel(4))
    assert "2. Gates([(1, 2)], +1, start=0)" in [text.get_text() for text in figure.axes[0].texts]
    plt.close(figure)


def test_the_plan_grows_with_the_cube_of_the_rank():
    equation = tn.Schrodinger(tn.models.heisenberg(100))
    low, high = (tn.plan(equation, neel(100), method=tn.TEBD(rank)) for rank in (64, 128))
    assert 7.5 < high.flops / low.flops < 8 and 3.7 < high.peak_bytes / low.peak_bytes < 4
    assert "TEBD(rank=64" in str(low)
