"""Sections 3 to 5 of the paper: the projector, retraction, and following a given tensor."""

import collections
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from dense import TREES, dtypes, error, normal, orders, seeds, trees
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn

KINDS = ["state", "dense", "sparse", "network", "loops", "lazy sum", "lazy product"]


def disguised(state, kind):
    """The same tensor as another kind of object."""
    dense, sites = state.to_dense(), state.open_indices
    if kind == "sparse":
        return tn.Sparse(np.argwhere(np.ones(dense.shape)), dense.ravel(), state.dims)
    if kind == "loops":
        ring = {k: tn.Tensor(np.eye(2), (f"r{k}", f"r{(k + 1) % 3}")) for k in range(2)}
        whole = tn.Tensor(np.multiply.outer(dense, np.eye(2) / 2), (*sites, "r2", "r0"))
        return tn.Network(ring | {"whole": whole})
    if kind == "lazy sum":
        return tn.lazy(state) / 2 + disguised(state, "sparse") - 0.25 * dense - 0.25 * state
    if kind == "lazy product":
        graph = nx.empty_graph(state.tensors)
        graph.add_edges_from(state.graph.edges())
        dims = dict(zip(sites, dense.shape))
        twice = tn.TreeOperator.from_terms(graph, [(2, {})], dims)
        return tn.lazy(twice) @ (tn.lazy(disguised(state, "sparse")) * np.full(dense.shape, 0.5))
    return {"state": state, "dense": dense, "network": tn.Network(state)}[kind]


def with_tensors(state, arrays):
    changed = state.copy()
    for node, array in arrays.items():
        changed.replace(node, tn.Tensor(array, changed.tensors[node].indices))
    return changed


def dense_projector(y):
    """The projector onto the range of the Jacobian of cores -> tensor."""
    columns = [
        with_tensors(y, {node: unit.reshape(tensor.shape)}).to_dense().ravel()
        for node, tensor in y.tensors.items()
        for unit in np.eye(tensor.data.size)
    ]
    left, values, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
    basis = left[:, values > 1e-10 * values[0]]
    return basis @ basis.conj().T


@given(trees(), dtypes, dtypes, st.sampled_from(KINDS), seeds)
def test_project_is_the_projector_of_the_dense_jacobian(tree, y_type, z_type, kind, seed):
    y = tn.TreeState.random(*tree, 2, seed=seed, dtype=y_type)
    z = tn.TreeState.random(*tree, 3, seed=seed + 1, dtype=z_type)
    projected = tn.project(y, disguised(z, kind))
    assert error(projected, dense_projector(y) @ z.to_dense().ravel()) < 1e-10
    assert all(projected.ranks[edge] <= 2 * rank for edge, rank in y.ranks.items())
    assert projected.dtype == np.result_type(y_type, z_type)


@pytest.mark.parametrize("kind", KINDS)
def test_project_on_a_chain_is_idempotent_and_self_adjoint(kind):
    y, z, w = (tn.MPS.random([3, 4, 2, 3], r, seed=r, dtype=complex) for r in (2, 3, 4))
    projected = tn.project(y, disguised(z, kind))
    assert error(projected, dense_projector(y) @ z.to_dense().ravel()) < 1e-11
    assert projected.distance(z) > 0.1
    assert tn.project(y, projected).distance(projected) < 1e-13
    assert w.inner(projected) == pytest.approx(tn.project(y, w).inner(z), abs=1e-13)


def fixed_rank_curve(graph, size, dtype, weights):
    """Orthogonal terms with the given weights, each site turning at its own pace."""
    rng = np.random.default_rng(1)
    turns = {}
    for node in graph:
        m = normal(rng, (size, size), dtype)
        turns[node] = np.linalg.eigh(0.5j * (m - m.conj().T))

    def curve(t):
        bases = {}
        for node, (values, vectors) in turns.items():
            basis = vectors * np.exp(1j * t * values) @ vectors.conj().T
            bases[node] = basis if dtype is complex else basis.real
        terms = [
            weight
            * (1 + t * k)
            * tn.TreeState.product(graph, {n: b[:, k] for n, b in bases.items()})
            for k, weight in enumerate(weights)
        ]
        return sum(terms[1:], terms[0])

    return curve


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("name", "dtype"), [("path", float), ("star", complex)])
def test_exactness_with_tiny_singular_values(name, dtype, order, kind):
    curve = fixed_rank_curve(TREES[name], 4 if name == "path" else 3, dtype, [1, 1e-7, 1e-14])
    y0 = curve(0)
    assert y0.singular_values(next(iter(y0.ranks)))[-1] == pytest.approx(1e-14, rel=0.2, abs=0)
    equation = tn.Curve(lambda t: disguised(curve(t), kind))
    state = tn.evolve(equation, y0, [0, 0.4], dt=0.1, method=tn.Splitting(order=order)).state
    assert state.distance(curve(0.4)) < 1e-11
    assert state.distance(y0) > 0.1
    assert (state.ranks, state.dtype) == (y0.ranks, y0.dtype)


@pytest.mark.parametrize("method", [tn.TwoSite(), tn.BUG(), tn.Splitting(order=4)], ids=repr)
@pytest.mark.parametrize("kind", ["state", "sparse", "dense"])
def test_the_other_methods_follow_a_curve_of_fixed_rank(method, kind):
    curve = fixed_rank_curve(TREES["comb"], 3, complex, [1, 0.1])
    equation = tn.Curve(lambda t: disguised(curve(t), kind))
    assert (
        tn.evolve(equation, curve(0), [0, 0.2], dt=0.1, method=method).state.distance(curve(0.2))
        < 1e-9
    )


@pytest.mark.parametrize("order", [1, 2])
def test_too_high_a_rank_does_no_harm_as_the_perturbation_shrinks(order):
    curve = fixed_rank_curve(TREES["path"], 5, float, [1, 0.3])
    noise = normal(np.random.default_rng(0), (2, 5, 5, 5, 5)) / 25
    errors = []
    for size in 10.0 ** -np.arange(2, 13, 2):

        def perturbed(t, size=size):
            return curve(t).to_dense() + size * (np.cos(t) * noise[0] + np.sin(t) * noise[1])

        y0 = tn.MPS.from_dense(perturbed(0), rank=4, tol=0)
        state = tn.evolve(
            tn.Curve(perturbed), y0, [0, 1], dt=0.1, method=tn.Splitting(order=order)
        ).state
        assert state.ranks == (1, 4, 4, 4, 1)
        errors.append(error(state, perturbed(1)))
        assert errors[-1] < 10 * size
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize(
    ("method", "calls"),
    [(tn.Splitting(order=1), 5), (tn.Splitting(), 9), (tn.BUG(), 5), (tn.Splitting(order=4), 41)],
)
def test_a_curve_is_evaluated_once_at_each_time(method, calls):
    curve, times = fixed_rank_curve(TREES["path"], 3, float, [1, 0.5]), collections.Counter()

    def counted(t):
        times[t] += 1
        return curve(t)

    tn.evolve(tn.Curve(counted), curve(0), [0, 0.2, 0.4], dt=0.1, method=method)
    assert set(times.values()) == {1}
    assert len(times) == calls


def test_a_curve_may_reuse_its_buffer():
    curve, buffer = fixed_rank_curve(TREES["path"], 3, float, [1, 0.5]), np.empty([3] * 4)

    def overwriting(t):
        buffer[:] = curve(t).to_dense()
        return buffer

    assert (
        tn.evolve(tn.Curve(overwriting), curve(0), [0, 0.3], method=tn.Splitting()).state.distance(
            curve(0.3)
        )
        < 1e-12
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_retraction_of_order_1_is_exact_between_points_of_one_manifold(kind):
    curve = fixed_rank_curve(TREES["star"], 3, complex, [1, 0.5])
    delta = disguised(curve(0.3) - curve(0), kind)
    assert tn.retract(curve(0), delta).distance(curve(0.3)) < 1e-12


@pytest.mark.parametrize("order", [1, 2])
def test_a_retraction_agrees_with_the_projection_to_first_order(order):
    y, z = tn.MPS.random([4] * 4, 2, seed=0), tn.MPS.random([4] * 4, 3, seed=1)
    tangent = tn.project(y, z)
    gaps = [tn.retract(y, h * z, order=order).distance(y + h * tangent) for h in (4e-3, 2e-3, 1e-3)]
    assert orders(gaps) == pytest.approx(2, abs=0.05)


def test_products_of_operators_are_projected_without_being_formed():
    rng, dims = np.random.default_rng(0), [2, 3, 2]
    y, a = (tn.MPO.from_dense(normal(rng, (12, 12), complex), dims, rank=2) for _ in range(2))
    dense = y.to_dense() - y.to_dense() @ a.to_dense() @ y.to_dense()
    entries = tn.Sparse(np.argwhere(dense), dense.ravel(), dense.shape)
    expected = dense_projector(y) @ dense.ravel()
    for z in (y - tn.lazy(y) @ a @ y, dense, entries, tn.Network(y - y @ a @ y)):
        assert error(tn.project(y, z), expected) < 1e-11


def test_entrywise_products_and_states_on_other_trees():
    dims = dict.fromkeys(range(4), 3)
    y, x = tn.MPS.random([3] * 4, 2, seed=0), tn.TreeState.random(nx.star_graph(3), dims, 2, seed=0)
    sparse = tn.Sparse([[0, 1, 2, 0], [1, 1, 1, 1], [0, 1, 2, 0]], [1, 2, 3], [3] * 4)
    z = tn.lazy(y) ** 2 * x + tn.lazy(sparse) * sparse + tn.Sparse([], [], [3] * 4)
    dense = y.to_dense() ** 2 * x.to_dense() + sparse.to_dense() ** 2
    assert error(tn.project(y, z), dense_projector(y) @ dense.ravel()) < 1e-11


@pytest.mark.slow
def test_a_sparse_increment_on_a_huge_tensor_is_never_made_dense():
    rng, dims, entries = np.random.default_rng(0), [10] * 20, 100_000
    y = tn.MPS.random(dims, 10, seed=0)
    delta = tn.Sparse(rng.integers(10, size=(entries, 20)), rng.standard_normal(entries), dims)
    tracemalloc.start()
    change = tn.retract(y, delta) - y
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
    # To first order the change is P delta, and <P delta, P delta> = <P delta, delta>.
    rows = np.ones((entries, 1))
    for core, column in zip(change.cores, delta.indices.T):
        before, rows = rows, np.empty((entries, core.shape[-1]))
        for s in range(10):
            rows[column == s] = before[column == s] @ core[:, s]
    assert rows[:, 0] @ delta.values == pytest.approx(change.norm() ** 2, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("z", "kind", "words"),
    [
        (np.ones((2, 3)), ValueError, r"z has shape \(2, 3\).*\(3, 2\)"),
        (np.full((3, 2), np.nan), ValueError, "z has NaN"),
        (tn.MPS.random([3, 3], 2, seed=0), ValueError, "site 1"),
        (tn.MPO.identity([3, 2]), TypeError, "an operator where a state"),
        (tn.Sparse([[0, 0]], [1], [2, 2]), ValueError, "shape"),
        (tn.Network({0: tn.Tensor(np.ones((3, 2)), "ab")}), ValueError, "open indices"),
        (tn.Network({0: tn.Tensor(np.ones((3, 3)), (0, 1))}), ValueError, "index 1 of z"),
        (None, TypeError, "z must be a state"),
    ],
)
def test_a_tensor_that_does_not_fit_is_refused(z, kind, words):
    with pytest.raises(kind, match=words):
        tn.project(tn.MPS.random([3, 2], 2, seed=0), z)
