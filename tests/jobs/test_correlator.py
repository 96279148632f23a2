import pickle
from concurrent.futures import Executor, Future

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from dense import (
    X,
    Z,
    dtypes,
    given_more_if_slow,
    matrix,
    normal,
    random_terms,
    seeds,
    slow,
    trees,
)
from hypothesis import strategies as st
from interacting import ELECTRON, FERMION, LEAVES, MODELS, SPIN, STAR, Model, free_fermions
from open_systems import LOWER, SYSTEMS

import tnflow as tn

TIMES = [0, 0.4, 0.8]
# At full rank one step of this is exact.
EXACT = {"method": tn.Splitting(rank=256), "dt": 1.0}
CHAIN = MODELS["spin chain"]


def expected(h, rho, a, b, times):
    turns = (scipy.linalg.expm(-1j * t * h) for t in times)
    return np.array([np.trace(rho @ u.conj().T @ a @ u @ b) for u in turns]) / np.trace(rho)


def density(y):
    dense = y.to_dense()
    return dense if isinstance(y, tn.TreeOperator) else np.outer(dense, dense.conj())


def errors(found, model, y, a, b, site):
    """For each site and time."""
    h, rho, kick = model.dense, density(y), model.on(site, b)
    exact = [expected(h, rho, model.on(i, a), kick, found.t) for i in model.dims]
    return abs(np.array([found.observed[i] for i in model.dims]) - exact)


def on_chain(**changes):
    arguments = {"h": CHAIN.h, "y": CHAIN.eigenstate(), "a": SPIN.sz, "b": SPIN.sz}
    return tn.correlator(**arguments | {"times": TIMES, "site": 2} | changes)


@pytest.mark.parametrize(
    ("name", "beta", "charged"),
    [
        (pytest.param if name == "electron chain" and charged == (not beta) else slow)(
            name, beta, charged
        )
        for name in ("spin chain", "spin tree", "electron chain", "electron tree")
        for beta in (None, 0.5)
        for charged in (False, True)
    ],
)
def test_interacting_models_equal_the_dense_answer(name, beta, charged):
    model = MODELS[name]
    h, site = model.h, list(model.dims)[1]
    if beta is None:
        y = model.eigenstate(charged=charged)
    else:
        y = tn.thermal_state(h, beta, charges=model.charges if charged else None).state
    a, b = (SPIN.sm, SPIN.sp) if model.site is SPIN else (ELECTRON.c_up, ELECTRON.cdag_up)
    found = tn.correlator(h, y, a, b, TIMES, site=site, parity=model.parity)
    assert errors(found, model, y, a, b, site).max() < 1e-3
    assert 0 < max(found.observed_error[i].max() for i in model.dims) < 1e-3
    assert found.state.charges == y.charges


@pytest.mark.slow
@given_more_if_slow(trees(max_nodes=4), dtypes, seeds, st.booleans(), examples=(10, 60))
def test_any_tree_any_level_any_scale(tree, dtype, seed, is_pure):
    (graph, dims), rng = tree, np.random.default_rng(seed)
    terms = [*random_terms(dims, seed, dtype), (30.0, {})]
    h, dense = tn.TreeOperator.from_terms(graph, terms, dims), matrix(terms, dims)
    if is_pure:
        vector = rng.choice(np.linalg.eigh(dense)[1].T).reshape(tuple(dims.values()))
        y = tn.TreeState.from_dense(graph, vector, dims)
    else:
        y = h @ h
    a, site = {i: normal(rng, (n, n), dtype) for i, n in dims.items()}, list(dims)[-1]
    b = normal(rng, (dims[site],) * 2, dtype)
    found = tn.correlator(
        h, 1e200j * y if seed % 2 else 1e-200 * y, a, b, TIMES, site=site, **EXACT
    )
    assert list(found.observed) == list(dims)
    for i in dims:
        pair = (matrix([(1, factor)], dims) for factor in ({i: a[i]}, {site: b}))
        assert abs(found.observed[i] - expected(dense, density(y), *pair, TIMES)).max() < 1e-7


@pytest.mark.parametrize("charged", [False, True])
@pytest.mark.parametrize(
    ("a", "b"),
    [
        (ELECTRON.c_down + ELECTRON.n, ELECTRON.cdag_down),
        (ELECTRON.c_up + ELECTRON.cdag_down + ELECTRON.n, ELECTRON.cdag_up + ELECTRON.sx),
        (ELECTRON.n, ELECTRON.c_up),
    ],
)
def test_matrices_without_a_definite_parity_or_charge(a, b, charged):
    model = MODELS["electron tree"]
    y = model.eigenstate(charged=charged)
    found = tn.correlator(model.h, y, a, b, TIMES, site="a", parity=model.parity, **EXACT)
    assert errors(found, model, y, a, b, "a").max() < 1e-8


@pytest.mark.parametrize("is_pure", [True, False])
def test_fermions_need_no_parity(is_pure):
    ring = [(-1, [(i, FERMION.cdag), (j, FERMION.c)]) for i in LEAVES for j in LEAVES if i != j]
    model = Model(STAR, dict.fromkeys(LEAVES, 2), FERMION, ring)
    a, b = FERMION.c + FERMION.n, FERMION.cdag
    y = model.eigenstate() if is_pure else model.h @ model.h
    found = tn.correlator(model.h, y, a, b, [0.4], site="a", **EXACT)
    assert errors(found, model, y, a, b, "a").max() < 1e-8


def test_one_matrix_goes_to_the_sites_of_its_size():
    dims = {"s": 2, "mode": 3, "t": 2}
    h = tn.TreeOperator.from_terms(nx.star_graph(["hub", *dims]), [(1, {"s": Z})], dims)
    found = tn.correlator(h, h @ h, X, X, TIMES, site="s", **EXACT)
    assert list(found.observed) == ["s", "t"]
    assert np.allclose(list(found.observed.values()), [np.cos(2 * found.t), [0] * 3])


@pytest.mark.parametrize(
    "times", [[0], [0.7], [-0.3, -0.6], [0.9, 0.3], [0.2, -0.5, 0.2], np.linspace(-0.3, 0.4, 8)]
)
def test_any_times(times):
    found = on_chain(times=times)
    assert np.array_equal(found.t, times)
    assert errors(found, CHAIN, CHAIN.eigenstate(), SPIN.sz, SPIN.sz, 2).max() < 1e-3
    assert len(found.observed_error[0]) == len(found.stats["ranks"]) == len(times)


@pytest.mark.parametrize("charged", [False, True])
@pytest.mark.parametrize("options", [{}, EXACT], ids=["default", "Splitting"])
def test_a_state_that_b_annihilates(charged, options):
    y = tn.MPS.product([[1, 0]] * 5)
    found = on_chain(y=y.with_charges(CHAIN.charges) if charged else y, b=SPIN.sp, **options)
    assert not np.any(list(found.observed.values()))


def test_a_magnon_leaves_a_product_state():
    y = tn.MPS.product([[1, 0]] * 5)
    assert errors(on_chain(y=y, a=X, b=X), CHAIN, y, X, X, 2).max() < 1e-3


def test_further_observers_see_the_evolving_state(path):
    tn.save(path, on_chain(observe={"norm": lambda t, x: x.norm()}, **EXACT))
    assert tn.load(path).observed["norm"] == pytest.approx([0.5] * 3)


def test_runs_can_be_sent_to_other_processes():
    class Elsewhere(Executor):
        def submit(self, *call):
            function, *arguments = pickle.loads(pickle.dumps(call))
            futures.append(Future())
            futures[-1].set_result(pickle.loads(pickle.dumps(function(*arguments))))
            return futures[-1]

    futures, found = [], on_chain()
    assert np.array_equal(on_chain(executor=Elsewhere()).observed[1], found.observed[1])
    assert futures


@pytest.mark.filterwarnings("ignore:Converged has stopped.*interrupted")
@pytest.mark.parametrize("is_pure", [True, slow(False)])
@pytest.mark.parametrize("options", [{}, {"method": tn.TEBD(), "dt": 0.1}], ids=["default", "TEBD"])
def test_the_same_call_resumes(path, steps, options, is_pure):
    y = CHAIN.eigenstate() if is_pure else CHAIN.h @ CHAIN.h
    options = options | {"y": y, "times": [-0.2, 0.4, 0.8]}
    whole = on_chain(**options)
    steps["left"] = (count := steps.pop("taken")) - 1
    with pytest.raises(KeyboardInterrupt):
        on_chain(checkpoint=path, **options)
    steps["left"] = 1
    resumed = on_chain(checkpoint=path, **options)
    assert steps["taken"] == count
    assert np.allclose(resumed.observed[1], whole.observed[1], rtol=0, atol=1e-13)


def test_another_problem_does_not_resume_even_if_its_values_agree_so_far(path, steps):
    h, up = tn.MPO.from_terms([(1, {0: Z})], [2, 2]), np.diag([1.0, 0.0])
    y = tn.MPO.from_terms([(1, {0: np.diag([0.5, 0.25])})], [2, 2])
    call = {"h": h, "y": y, "a": X, "b": up, "site": 0, "checkpoint": path, **EXACT}
    on_chain(**call)
    other = tn.MPO.from_terms([(1, {0: np.diag([0.5, 0.75])})], [2, 2])
    for name, value in {"a": 2 * X, "b": Z, "y": other, "parity": {0: [0, 1]}}.items():
        with pytest.raises(ValueError, match=rf"different problem: it differs in .*\b{name}\b"):
            on_chain(**call | {name: value})


@pytest.mark.parametrize("shift", [0, 1e3])
@pytest.mark.parametrize("is_pure", [True, False])
def test_what_is_not_stationary_moves_too(is_pure, shift):
    h = CHAIN.h + tn.TreeOperator.from_terms(CHAIN.graph, [(0.3, {1: X}), (shift, {})], CHAIN.dims)
    y = 2 * (CHAIN.eigenstate() if is_pure else tn.thermal_state(CHAIN.h, 2.0).state)
    found = on_chain(h=h, y=y, times=[-0.5, 0.4], observe={"norm": lambda t, x: x.norm()})
    exact = expected(h.to_dense(), density(y), CHAIN.on(1, SPIN.sz), CHAIN.on(2, SPIN.sz), found.t)
    np.testing.assert_allclose(found.observed[1], exact, atol=1e-3)
    np.testing.assert_allclose([*found.observed["norm"], found.state.norm()], y.norm() / 2, 1e-3)


@pytest.mark.parametrize("end", [0.2, 6])
def test_a_small_admixture_is_followed_once_it_matters(end):
    y, a = CHAIN.eigenstate() + 0.01 * CHAIN.eigenstate(1), SPIN.sx + SPIN.sz
    found = on_chain(y=y, a=a, times=[end], **EXACT)
    assert errors(found, CHAIN, y, a, SPIN.sz, 2).max() < 1e-3


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"h": 1j * CHAIN.h}, ValueError, "h is not Hermitian"),
        ({"y": np.ones(32)}, TypeError, "y must be a state or an operator"),
        ({"y": tn.MPS.random([2] * 4, 1, seed=0)}, ValueError, "have 4 and 5 sites"),
        ({"y": 0 * CHAIN.h}, ValueError, "y is zero"),
        ({"y": CHAIN.h}, ValueError, "y is no density operator"),
        ({"a": np.eye(3)}, ValueError, "a fits no site"),
        ({"a": {7: Z}}, ValueError, "in a, there is no site 7"),
        ({"b": np.eye(3)}, ValueError, "site 2 of b has shape"),
        ({"site": 7}, ValueError, "there is no site 7"),
        ({"times": 1.0}, ValueError, "times must list real times"),
        ({"times": [1j]}, ValueError, "times must list real times"),
        ({"normalize": True}, ValueError, "normalize=True would divide"),
        ({"observe": {0: {0: Z}}}, ValueError, "not those of sites"),
        ({"h": tn.Linear(CHAIN.h)}, TypeError, "h must be an operator, tn.Schrodinger"),
        ({"h": tn.Lindblad(CHAIN.h, [(1, {0: Z})]), "times": [-1]}, ValueError, "cannot go back"),
        ({"rank": 3}, TypeError, "rank"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        on_chain(**change)


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "end"), [(None, 5), (2.0, 3)])
def test_green_function_of_forty_free_fermions(beta, end):
    h, charges, energies, orbitals = free_fermions(40)
    if beta is None:
        empty = energies > 0
        basis = np.eye(2)[np.diff(np.arange(41) * (~empty).sum() // 40)]
        y = tn.ground_state(h, tn.MPS.product(basis).with_charges(charges), tol=1e-5).state
    else:
        empty = 1 / (1 + np.exp(-beta * energies))
        y = tn.thermal_state(h, beta, charges=charges).state
    t = np.linspace(0, end, 2 * end + 1)
    found = tn.correlator(h, y, FERMION.c, FERMION.cdag, t, site=20, parity=[FERMION.parity] * 40)
    exact = (orbitals * empty * orbitals[20]) @ np.exp(-1j * np.outer(energies, t))
    assert abs(np.array(list(found.observed.values())) - exact).max() < 1e-3


def test_an_admixture_is_noticed_that_has_no_effect_at_both_ends(path):
    x, y, z = 2 * SPIN.sx, 2 * SPIN.sy, 2 * SPIN.sz
    terms = [(0.5, {0: x, 1: x}), (0.5, {0: y, 1: y}), (1.5, {0: z}), (1.5, {1: z})]
    h, near = tn.MPO.from_terms(terms, [2, 2]), tn.MPS.product([[0.008, 1], [0, 1]])
    times, up = np.linspace(0, np.pi, 9), np.diag([1, 0])
    found = tn.correlator(h, near, {0: up}, x, times, site=1, checkpoint=path)
    exact = expected(
        h.to_dense(), density(near), np.kron(up, np.eye(2)), np.kron(np.eye(2), x), times
    )
    assert abs(found.observed[0] - exact).max() < 1e-3 < abs(exact).max() / 3


def test_slips_with_a_thermal_state_get_a_hint():
    h = tn.models.heisenberg(2)
    thermal = tn.thermal_state(h, 0)
    with pytest.raises(TypeError, match=r"pass its attribute \.state"):
        tn.correlator(h, thermal, SPIN.sz, SPIN.sz, [0, 1], site=0)
    with pytest.raises(TypeError, match=r"method=tn\.Converged\(tol\)"):
        tn.correlator(h, thermal.state, SPIN.sz, SPIN.sz, [0, 1], site=0, tol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["operator", "driven", "mixed", "open"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_any_state_and_open_systems(name, kind):
    system, times = SYSTEMS[name](), np.linspace(0, 1.5, 4)
    system = system._replace(jumps=system.jumps * (kind == "open"))
    a, b = (FERMION.n, FERMION.n) if name == "fermions" else (LOWER, LOWER.T)
    a, b = (FERMION.cdag, FERMION.c) if name == "fermions" and kind != "open" else (a, b)
    site, drive = 2 if name == "fermions" else 0, (lambda t: 0.0) if kind == "operator" else np.sin
    h, y, rho = [system.h, (system.drive, drive)], 2 * system.y0, system.rho0
    if kind == "mixed":
        y = system.build([(1, {}), (0.5, {1: np.diag([1, -1])})])
        rho = y.to_dense() / 16
    equation = {"operator": system.h, "open": tn.Lindblad(h, system.jumps)}.get(kind)
    run = tn.correlator(equation or tn.Schrodinger(h), y, a, b, times, site=site)
    later = system.flowed(system.dense({site: b}) @ rho, times, drive)
    for i in range(4):
        exact = np.einsum("ij,tji->t", system.dense({i: a}), later)
        np.testing.assert_allclose(run.observed[i], exact, atol=1e-3)
    assert max(abs(values).max() for values in run.observed.values()) > 0.1
