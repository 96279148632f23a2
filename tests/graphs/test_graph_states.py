"""States on graphs with loops, against dense vectors and against trees."""

import functools
import math
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from dense import X, Z

import tnflow as tn
from tnflow.graphs import means, regions
from tnflow.rewrites import Gates

Y = 1j * X @ Z
PATCH, RING = nx.grid_2d_graph(2, 3), nx.cycle_graph(5)


def up(graph):
    return tn.GraphState.product(graph, dict.fromkeys(graph, (1, 0)))


def on(graph, product):
    return functools.reduce(np.kron, [product.get(node, np.eye(2)) for node in graph])


def mean(graph, psi, product):
    psi = ket = psi.reshape([2] * len(graph))
    for node, matrix in product.items():
        axis = [*graph].index(node)
        ket = np.moveaxis(np.tensordot(matrix, ket, (1, axis)), 0, axis)
    return np.vdot(psi, ket) / np.vdot(psi, psi)


def dense_ising(graph, g=1.0):
    bonds = sum(on(graph, {a: Z, b: Z}) for a, b in graph.edges)
    return -bonds - g * sum(on(graph, {node: X}) for node in graph)


def kicked(graph, angle, count, strength=0.4):
    turn, phase = (
        scipy.linalg.expm(-1j * angle * X),
        scipy.linalg.expm(1j * strength * np.kron(Z, Z)),
    )
    return [[*((turn, [k]) for k in graph), *((phase, [a, b]) for a, b in graph.edges)]] * count


@pytest.fixture
def only_clusters(monkeypatch):
    monkeypatch.setattr(means, "_DENSE", 0)


@pytest.mark.parametrize("seed", range(4))
def test_any_gates_give_the_dense_state(seed):
    random, graph = np.random.default_rng(seed), nx.gnm_random_graph(5, 7, seed=seed)
    dims = {k: int(random.integers(2, 4)) for k in graph}
    y = tn.GraphState.product(graph, {k: random.normal(size=n) for k, n in dims.items()})
    psi = y.to_dense()
    for a, b in random.permutation([*graph.edges]).tolist():
        sites = [[a], [a, b], [b, a]][random.integers(3)]
        shape = [dims[k] for k in sites]
        gate = random.normal(size=(math.prod(shape),) * 2 + (2,)) @ [1, 1j]
        y, axes = y.apply([(gate, sites)]), range(len(sites))
        psi = np.tensordot(gate.reshape(shape * 2), psi, ([len(sites) + k for k in axes], sites))
        psi = np.moveaxis(psi, axes, sites)
    for same in y, tn.GraphState(tn.Network(y)), pickle.loads(pickle.dumps(y)):
        assert np.allclose(same.to_dense(), psi, atol=1e-9 * abs(psi).max())
    assert np.allclose(y.contract([*graph]).data, psi, atol=1e-9 * abs(psi).max())


@pytest.mark.parametrize(
    "equation", [tn.Schrodinger, lambda h: tn.Linear(-h)], ids=["real", "cold"]
)
def test_on_a_tree_it_gives_the_numbers_of_a_tree_state(equation):
    tree = nx.balanced_tree(2, 2)
    h, y = tn.models.heisenberg(tree, delta=0.5), up(tree).apply([(X, [1]), (X, [6])])
    options = {"dt": 0.25, "method": tn.TEBD(order=4), "normalize": True}
    ours, theirs = (
        tn.evolve(equation(a), y0, [0, 1], observe={0: Z, 1: {3: X, 5: X}, 2: a}, **options)
        for a, y0 in [(h, y), (h.on(tree), y.on(tree))]
    )
    assert all(np.allclose(ours.observed[k], theirs.observed[k], atol=1e-6) for k in range(3))
    assert ours.log_norm == pytest.approx(theirs.log_norm, abs=1e-6)


@pytest.mark.parametrize(
    "graph", [RING, PATCH, nx.complete_graph(4)], ids=["ring", "patch", "full"]
)
def test_the_plain_call_meets_its_tolerance(graph):
    times, first = [0, 0.2, 0.4], [*graph][:2]
    observe = {"z": Z, "pair": lambda t, y: 3 * y.expect(dict.fromkeys(first, Y))}
    run = tn.evolve(tn.Schrodinger(tn.models.ising(graph)), up(graph), times, observe=observe)
    states = [scipy.linalg.expm(-1j * t * dense_ising(graph))[:, 0] for t in times]
    exact = {
        "z": [[mean(graph, psi, {k: Z}) for k in graph] for psi in states],
        "pair": [3 * mean(graph, psi, dict.fromkeys(first, Y)) for psi in states],
    }
    assert run.observed.keys() == exact.keys()
    for name, bars in run.observed_error.items():
        tol = 1e-3 * np.abs(exact[name]).max()
        assert abs(run.observed[name] - exact[name]).max() < tol and bars.max() < tol


def test_a_drive_keeps_the_order():
    zz, x = tn.models.ising(RING, g=0), tn.models.ising(RING, j=0)
    ends = [
        tn.evolve(tn.Schrodinger([zz, (x, np.cos)]), up(RING), [0, 0.4], dt=dt, method=tn.TEBD(16))
        for dt in (0.2, 0.1, 0.05)
    ]
    first, second = np.linalg.norm(
        np.diff([e.state.to_dense().ravel() for e in ends], axis=0), axis=1
    )
    assert 3.5 < first / second < 4.5


@pytest.mark.parametrize(
    ("graph", "tol"), [(nx.grid_2d_graph(3, 4), 1e-3), (nx.triangular_lattice_graph(2, 4), 3e-2)]
)
def test_clusters_meet_their_tolerance_where_messages_do_not(graph, tol, only_clusters):
    y, (a, b, *_, c) = up(graph).apply(sum(kicked(graph, 0.3, 2, 0.25), [])), graph
    products = [{k: m} for k in graph for m in (X, Z)] + [{a: Y, b: Z}, {a: Z, c: Z}]
    exact = np.array([mean(graph, y.to_dense(), product) for product in products])
    assert abs([y.expect(product, tol=math.inf) for product in products] - exact).max() > tol
    assert abs([y.expect(product, tol=tol) for product in products] - exact).max() < tol


@pytest.mark.parametrize("graph", [nx.cycle_graph(9), nx.hexagonal_lattice_graph(1, 2)])
def test_long_paths_are_replaced_by_factors(graph, only_clusters, monkeypatch):
    monkeypatch.setattr(regions, "_LONG", 3)
    y, (a, *_, b) = up(graph).apply(sum(kicked(graph, 0.5, 3, 0.7), [])), graph
    for product in {a: Z}, {a: Y, b: X}:
        assert y.expect(product, tol=1e-6) == pytest.approx(
            mean(graph, y.to_dense(), product), abs=1e-6
        )


def test_a_loop_at_the_end_of_a_long_way_is_seen(only_clusters):
    graph, used = nx.grid_2d_graph(2, 6), nx.path_graph([(0, k) for k in range(6)])
    nx.add_path(used, [(0, 5), (1, 5), (1, 4), (0, 4)])
    cooling = [
        (scipy.linalg.expm(np.kron(Z, Z) + 0.2 * np.kron(Z, np.eye(2))), e) for e in used.edges
    ]
    y = tn.GraphState.product(graph, dict.fromkeys(graph, (1, 1.3))).apply(cooling)
    exact = mean(graph, y.to_dense(), {(0, 0): Z})
    assert abs(y.expect({(0, 0): Z}, tol=math.inf) - exact) > 1e-3
    assert y.expect({(0, 0): Z}) == pytest.approx(exact, abs=1e-6)


def test_a_stabiliser_that_needs_four_loops_at_once():
    graph, cz = nx.grid_2d_graph(5, 5), np.diag([1, 1, 1, -1])
    y = tn.GraphState.product(graph, dict.fromkeys(graph, (1, 1)))
    y = y.apply([(cz, edge) for edge in graph.edges])
    assert y.expect({(k, k): X for k in range(5)}) == pytest.approx(1)


def test_a_state_with_two_branches_is_refused_and_not_cut():
    graph = nx.grid_2d_graph(5, 5)
    cores = {k: np.zeros([2] * (1 + len(graph[k]))) for k in graph}
    for core in cores.values():
        core.flat[0], core.flat[-1] = 1, 0.99
    labels = {k: [k, *(frozenset([k, other]) for other in graph[k])] for k in graph}
    cat = tn.GraphState(tn.Network({k: tn.Tensor(cores[k], labels[k]) for k in graph}))
    assert float((cat.conj() | cat).contract()) == pytest.approx(1 + 0.99**50)
    with pytest.raises(tn.ConvergenceError, match="second branch"):
        cat.expect({(0, 0): Z})
    with pytest.raises(tn.ConvergenceError, match="two branches"):
        cat.apply([(np.diag([2, 1, 1, 2]), edge) for edge in graph.edges])


@pytest.mark.slow
def test_imaginary_time_with_loops_meets_its_tolerance():
    equation, options = tn.Linear(-tn.models.ising(PATCH, g=3)), {"normalize": True}
    run = tn.evolve(equation, up(PATCH), [0, 0.5], observe={0: {(0, 1): X}}, **options)
    psi = scipy.linalg.expm(-0.5 * dense_ising(PATCH, 3))[:, 0]
    assert run.observed[0][1] == pytest.approx(mean(PATCH, psi, {(0, 1): X}), abs=1e-3)


def test_a_string_round_a_loop_has_its_mean(only_clusters):
    ring, cz = nx.cycle_graph(6), np.diag([1, 1, 1, -1])
    y = tn.GraphState.product(ring, dict.fromkeys(ring, (1, 1))).apply(
        [(cz, e) for e in ring.edges]
    )
    assert y.expect(dict.fromkeys([0, 2, 4], X)) == pytest.approx(1)  # a product of stabilisers


def test_loops_out_of_reach_raise_or_end_the_bars(only_clusters, monkeypatch):
    monkeypatch.setattr(means, "_HIGHEST_ORDER", 2)
    graph = nx.grid_2d_graph(3, 3)
    circuit, observe = tn.Circuit(kicked(graph, 0.6, 3)), {"x": {(1, 1): X}}
    with pytest.warns(UserWarning, match="loops matter.* up to t = 1"):
        run = tn.evolve(circuit, up(graph), range(4), observe=observe, method=tn.Converged(1e-3))
    assert run.observed_error["x"][1] < 1e-3 and np.isinf(run.observed_error["x"][3])
    with pytest.raises(tn.ConvergenceError, match="too costly"):
        run.state.expect(observe["x"])


@pytest.mark.parametrize("start", [lambda y: y, lambda y: y.on([*PATCH])], ids=["graph", "chain"])
def test_a_circuit_counts_its_layers(start):
    layers, y0, site = kicked(PATCH, 0.5, 3), start(up(PATCH)), (0, 1)
    exact = [y0.apply(sum(layers[:k], [])).expect({site: Z}) for k in range(4)]
    first = tn.evolve(tn.Circuit(layers), y0, [0, 1, 2], observe={0: {site: Z}})
    assert np.allclose(first.observed[0], exact[:3], atol=1e-3)
    for earlier in first, first.state:
        later = tn.evolve(tn.Circuit(layers), earlier, [2, 3], observe={0: {site: Z}})
        assert np.allclose(later.observed[0], exact[2:], atol=1e-3)
    with pytest.raises(ValueError, match="from 0 to 3"):
        tn.evolve(tn.Circuit(layers), y0, [0, 4], observe={0: Z})


@pytest.mark.parametrize("options", [{}, {"method": tn.TEBD(4), "dt": 0.1}], ids=["series", "run"])
def test_a_checkpoint_resumes(options, tmp_path):
    calls, path, equation = [], tmp_path / "run.npz", tn.Schrodinger(tn.models.ising(RING))

    def observer(t, y):
        calls.append(t)
        if calls.count(0.4) == stop and t == 0.4:
            raise KeyboardInterrupt
        return y.expect({0: Z})

    run = functools.partial(
        tn.evolve, equation, up(RING), [0, 0.2, 0.4], observe={0: observer}, **options
    )
    stop = 1
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    stop = None
    assert np.allclose(run(checkpoint=path).observed[0], run().observed[0], atol=1e-12)
    assert tn.load(path).state.expect({0: Z}) == pytest.approx(run().observed[0][-1])


def test_operators_are_stored_and_laid_on_trees(tmp_path):
    ring = nx.cycle_graph(3)
    tn.save(first := tmp_path / "ising.npz", tn.models.ising(RING, g=0.5))
    tn.save(second := tmp_path / "hubbard.npz", tn.models.hubbard(ring))
    ising, hubbard = tn.load(first), tn.load(second)
    assert np.allclose((ising + 2 * ising).to_dense(), 3 * dense_ising(RING, 0.5))
    # Two fermions at -2 and four at +1, for which the signs round the ring matter.
    levels = np.linalg.eigvalsh(hubbard.on([1, 0, 2]).to_dense())
    assert levels[0] == pytest.approx(-4) and np.isclose(levels, -3).sum() == 4


def hop(a, b, **options):
    site = tn.models.fermion()
    terms = [(1.0, [(i, site.cdag), (j, site.c)]) for i, j in ((a, b), (b, a))]
    return tn.GraphOperator.from_terms(RING, terms, dict.fromkeys(RING, 2), **options)


def test_a_sum_has_the_fermions_of_all_its_parts():
    h = hop(0, 1) + hop(1, 2) + hop(2, 3) + hop(3, 4) + hop(4, 0, parity=[[0, 1]] * 5)
    single = 2 * np.cos(2 * np.pi * np.arange(5) / 5)
    levels = np.indices([2] * 5).reshape(5, -1).T @ single
    assert np.allclose(np.linalg.eigvalsh(h.to_dense()), np.sort(levels))
    with pytest.raises(ValueError, match="parity of site 0"):
        h + hop(0, 1, parity=[[1, 0]] * 5)


def test_no_string_crosses_a_site_of_unknown_kind():
    with pytest.raises(ValueError, match=r"across site 1.*Pass parity"):
        hop(0, 2)


def test_a_plain_matrix_gets_no_string_unasked():
    site, dims = tn.models.fermion(), dict.fromkeys(RING, 2)
    marked, plain = (1.0, [(0, site.cdag), (1, site.c)]), (1.0, {1: np.array(site.c)})
    with pytest.raises(ValueError, match=r"plain matrix .* site 1.*Pass parity"):
        tn.GraphOperator.from_terms(RING, [marked, plain], dims)
    with pytest.raises(ValueError, match=r"plain matrix .* site 1.*Pass parity"):
        hop(0, 1) + tn.GraphOperator.from_terms(RING, [plain], dims)
    spin = tn.GraphOperator.from_terms(RING, [(1.0, {3: np.array(site.c)})], dims)
    assert np.allclose((hop(0, 1) + spin).to_dense(), hop(0, 1).to_dense() + spin.to_dense())


def test_it_is_a_network():
    y, gate = up(RING), np.eye(4)[[3, 1, 2, 0]] + np.eye(4)
    other = y.copy()
    other.rewrite([Gates({(0, 1): gate})])
    assert np.allclose(other.to_dense(), y.apply([(gate, [0, 1])]).to_dense())
    assert nx.utils.edges_equal(y.graph.edges, RING.edges) and max(y.ranks.values()) == 1
    with pytest.raises(ValueError, match=r"tn\.Network"):
        y.merge(0, 1)


def test_a_plan_grows_with_the_sites():
    rings = map(nx.cycle_graph, (10, 20))
    plans = [tn.plan(tn.Schrodinger(tn.models.ising(g)), up(g), method=tn.TEBD(8)) for g in rings]
    assert plans[1].flops == 2 * plans[0].flops and "rank 8" in str(plans[0])


H = tn.models.ising(RING)
RUN = functools.partial(tn.evolve, times=[0, 1], observe={0: {0: Z}})
FAR = tn.GraphOperator.from_terms(RING, [(1, {0: Z, 2: Z})], H.dims)
EMPTY = tn.GraphState.product(RING, dict.fromkeys(RING, (1, 0, 0, 0)))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tn.evolve(tn.Schrodinger(H), up(RING), [0, 1]), "Pass observe"),
        (lambda: RUN(tn.Schrodinger(H), up(RING), method=tn.TEBD(4)), "with a dt"),
        (lambda: RUN(tn.Schrodinger(H), up(RING), method=tn.Splitting(), dt=1), "by gates"),
        (lambda: RUN(tn.Schrodinger(H), tn.MPS.product([[1, 0]] * 5)), r"h\.on\(tree\)"),
        (lambda: RUN(tn.Schrodinger(tn.models.ising(5)), up(RING)), r"h\.on\(tree\)"),
        (lambda: RUN(tn.Schrodinger(FAR), up(RING)), "sites 0 and 2"),
        (
            lambda: RUN(tn.Schrodinger(tn.models.hubbard(RING)), EMPTY, observe={0: np.eye(4)}),
            "fermions",
        ),
        (lambda: tn.Lindblad(H, []), r"h\.on\(tree\)"),
        (lambda: tn.ground_state(H), r"h\.on\(tree\)"),
        (lambda: up(RING).apply([(np.eye(4), [0, 2])]), "on an edge"),
        (lambda: up(RING).apply([(np.diag([0, 1]), [0])]), "is zero"),
        (lambda: up(nx.empty_graph(2)), "one piece"),
        (lambda: tn.GraphState.product(RING, {0: [1, 0]}), "needs one site"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
