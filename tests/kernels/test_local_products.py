"""Every grouping and path of the local product against the projected dense operator."""

import collections
import random

import networkx as nx
import numpy as np
import opt_einsum
import pytest
from dense import (
    X,
    Z,
    dtypes,
    given_more_if_slow,
    heisenberg_terms,
    normal,
    random_terms,
    seeds,
    trees,
)
from hypothesis import strategies as st

import tnflow as tn
from tnflow.arrays.templates import Template
from tnflow.kernels import compiler, groups, lowering
from tnflow.kernels.routine import Role
from tnflow.rewrites import Merge, Split
from tnflow.sweep import local
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.tensors.base import data_of


def terms_of_kind(kind, graph, dims, seed, dtype):
    rng = np.random.default_rng(seed)
    if kind == "long range":
        return random_terms(dims, seed, dtype, hermitian=False)

    def factor(site, diagonal):
        m = normal(rng, (dims[site],) * 2, dtype)
        return np.diag(m.diagonal()) if diagonal else m

    pairs = [edge for edge in graph.edges if set(edge) <= set(dims)]
    couplings = [(1, {site: factor(site, kind == "grid") for site in pair}) for pair in pairs * 2]
    return [*couplings, *((1, {site: factor(site, False)}) for site in dims), (0.3, {})]


def frames(y):
    """The centre on each node, bond and pair."""
    for node, neighbours in y.graph.adjacency():
        for rewrite in [None, *(kind(node, o) for kind in (Split, Merge) for o in neighbours)]:
            frame = data_of(y).frame()
            frame.reach(node, None)
            frame.rewrite([rewrite] if rewrite else [])
            yield frame


def check_products(operators, weights, y, single=False, optimize="auto"):
    data, rng = data_of(y), np.random.default_rng(0)
    terms = [ProjectedOperator(data_of(a), data.legs, optimize=optimize) for a in operators]
    dense = sum(w * a.to_dense() for w, a in zip(weights, operators))
    for frame in frames(y):
        matrix = LocalSum([(w, term.local(frame)) for w, term in zip(weights, terms)], frame)
        ket, bra = normal(rng, (2, *frame.centre.shape), matrix.dtype)
        out = np.empty_like(matrix.pack(ket))
        (matrix.apply_single if single else matrix.apply)(matrix.pack(ket), out)
        full_ket, full_bra = (
            data.with_cores(frame.snapshot(c).cores).to_dense().reshape(len(dense), -1)
            for c in (ket, bra)
        )
        error = abs(np.vdot(bra, matrix.unpack(out)) - np.vdot(full_bra, dense @ full_ket))
        scale = np.linalg.norm(dense @ full_ket) * np.linalg.norm(bra)
        assert error <= (1e-5 if single else 1e-12) * scale


def any_path(seed):
    """An optimizer that multiplies any two tensors, whether they are joined or not."""
    choose = random.Random(seed).sample
    return lambda inputs, *_: [choose(range(left), 2) for left in range(len(inputs), 1, -1)]


def divided(depth):
    """In place of `cheapest`: divide the blocks so many times, whatever that costs."""

    def choose(group, shape, is_complex, optimize, depth=depth):
        if depth and group.parts:
            choices = [choose(part, shape, is_complex, optimize, depth - 1) for part in group.parts]
            return groups.Choice(0, [part for choice in choices for part in choice.parts])
        return groups.Choice(0, [(group, lowering.lower(group.task(shape, is_complex), optimize))])

    return choose


@pytest.mark.slow
@given_more_if_slow(
    trees(max_nodes=5),
    st.sampled_from(["long range", "neighbours", "grid"]),
    st.integers(0, 4),
    dtypes,
    dtypes,
    st.booleans(),
    st.booleans(),
    st.booleans(),
    seeds,
    examples=(60, 150),
)
def test_each_grouping_and_path_on_each_region(
    tree, kind, depth, y_type, a_type, single, is_planned, on_operator, seed
):
    a = tn.TreeOperator.from_terms(tree[0], terms_of_kind(kind, *tree, seed, a_type), tree[1])
    y = tn.TreeState.random(*tree, 3, seed=seed, dtype=y_type)
    if on_operator:
        y = tn.TreeOperator.from_terms(tree[0], random_terms(tree[1], seed, y_type)[:2], tree[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "cheapest", divided(depth))
        check_products([a], [1.0], y, single, "auto" if is_planned else any_path(seed))


@pytest.mark.parametrize("single", [False, True])
def test_sums_of_operators_with_different_groups(single):
    dims = [2] * 5
    near, far = tn.models.heisenberg(5), tn.MPO.from_terms(random_terms(dims), dims)
    y = tn.MPS.random(dims, 3, seed=0)
    for operators in ([near, far], [far, near, near + far]):
        check_products(operators, [0.5, 2j, -1.0][: len(operators)], y, single)


def middle_product(h, rank, optimize="auto"):
    """The product in the middle of a chain, a vector, and the paths of its groups in words."""
    frame = data_of(tn.MPS.random(h.dims, rank, dtype=complex, seed=0)).frame()
    frame.reach(len(h.dims) // 2, None)
    term = ProjectedOperator(data_of(h), 1, optimize=optimize).local(frame)
    paths = []
    for group, routine in term.sized.family.parts(term.sized.packing, True):
        sides = iter(group.legs)
        names = [
            {Role.VECTOR: "x", Role.CONSTANT: "W"}.get(operand.role) or "LR"[next(sides)]
            for operand in routine.task.operands
        ]
        for pair in routine.order.pairs:
            names.append(f"({''.join(sorted(names[slot] for slot in pair))})")
        paths.append(names[-1])
    matrix = LocalSum([(1.0, term)], frame)
    return matrix, matrix.pack(frame.centre), sorted(paths)


def test_another_path_gives_another_kernel_and_the_same_result():
    def vector_first(inputs, *_):
        return [(0, 1), *((0, left - 1) for left in range(len(inputs) - 1, 1, -1))]

    h, images, kernels = tn.models.heisenberg(12), [], []
    for optimize in ("auto", vector_first):
        matrix, x, paths = middle_product(h, 32, optimize)
        images.append(np.empty_like(x))
        matrix.apply(x, images[-1])
        kernels.append((paths, len(matrix.apply.table.calls)))
    assert kernels[0][0] == ["((LW)x)", "((RW)x)"]
    assert all("(LW)" not in path and "(RW)" not in path for path in kernels[1][0])
    assert kernels[0][1] != kernels[1][1]
    assert np.allclose(*images, rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", [tn.Splitting(), tn.TwoSite(rank=4, cutoff=0)], ids=repr)
def test_opt_einsum_plans_the_first_step_and_nothing_after_it(method, monkeypatch):
    searches = []

    def watched(*args):
        searches.append(args)
        return opt_einsum.paths.auto(*args)

    lowering.lower.cache_clear()
    monkeypatch.setattr(opt_einsum.paths, "get_path_fn", lambda name: watched)
    h = tn.models.heisenberg(8)
    y0 = tn.MPS.random(h.dims, 4, dtype=complex, seed=0)
    states = tn.trajectory(tn.Schrodinger(h), y0, np.arange(5) / 10, method=method, dt=0.1)
    counts = [len(searches) for _ in states]
    assert 0 == counts[0] < counts[1] == counts[-1]


def test_structure_is_found_in_plain_arrays_in_any_order_and_scale_of_channels():
    rng = np.random.default_rng(0)
    cores = tn.models.henon_heiles(5)[0].cores
    for site in range(4):
        order, scales = rng.permutation(3), np.array([2, -0.5, 4])
        cores[site] = cores[site][..., order] * scales
        cores[site + 1] = cores[site + 1][order] / scales[:, None, None, None]
    assert middle_product(tn.MPO(cores), 18)[2] == ["((LW)x)", "((RW)x)", "(Wx)"]


def test_the_identity_channels_of_a_sum_are_merged():
    chain = nx.path_graph(12)
    exchange = tn.MPO.from_terms(heisenberg_terms(chain.edges), [2] * 12)
    field = tn.MPO.from_terms([(1, {site: X}) for site in chain], [2] * 12)
    assert middle_product(exchange + 3 * field, 32)[2] == ["((LW)x)", "((RW)x)"]


def test_a_dense_operator_has_no_structure_and_is_still_right():
    rng = np.random.default_rng(0)
    a = tn.MPO(
        [normal(rng, (left, 3, 3, right), complex) for left, right in [(1, 4), (4, 4), (4, 1)]]
    )
    assert len(middle_product(a, 3)[2]) == 1
    check_products([a], [1.0], tn.MPS.random(a.dims, 2, seed=0))


@pytest.mark.parametrize("scale", [1, 1e100, 1e-100])
def test_single_precision_stays_within_the_local_tolerance(scale, monkeypatch):
    h, y0 = tn.models.heisenberg(10), tn.MPS.random([2] * 10, 32, dtype=complex, seed=0)
    precisions, build = collections.Counter(), compiler.Sized.kernel

    def counted(self, blocks, dtype):
        precisions[np.dtype(dtype).name] += 1
        return build(self, blocks, dtype)

    def run(h, end, local_tol):
        return tn.evolve(
            tn.Schrodinger(h), y0, [0, end], method=tn.Splitting(local_tol=local_tol), dt=1e99
        ).state

    with monkeypatch.context() as patch:
        patch.setattr(local, "SINGLE_WORK", np.inf)
        exact = run(h, 0.1, 1e-15)
    monkeypatch.setattr(local, "SINGLE_WORK", 0)
    monkeypatch.setattr(compiler.Sized, "kernel", counted)
    assert run(scale * h, 0.1 / scale, 1e-10).distance(exact) < 1e-9
    assert (precisions["complex64"] > 0) == (scale == 1)


def test_a_dense_table_is_lowered_only_in_the_first_step(monkeypatch):
    built, lower = [], Template.lower
    monkeypatch.setattr(Template, "lower", lambda *args: built.append(None) or lower(*args))
    h = tn.MPO.from_terms([(site, {site: X, site + 1: Z}) for site in range(5)], [2] * 6)
    run = tn.trajectory(
        tn.Schrodinger(h),
        tn.MPS.random(h.dims, 3, dtype=complex, seed=0),
        range(4),
        dt=1,
        method=tn.Splitting(),
    )
    counts = [len(built) for _ in run]
    assert 0 == counts[0] < counts[1] == counts[-1]
