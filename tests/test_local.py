"""Every form of the local product against the projected dense operator."""

import collections
import itertools

import networkx as nx
import numpy as np
import pytest
from dense import X, Z, dtypes, heisenberg_terms, normal, random_terms, seeds, trees
from hypothesis import given, settings
from hypothesis import strategies as st

import tnflow as tn
from tnflow.sweep import folded, kernel, local, staged
from tnflow.sweep.channels import Channels
from tnflow.sweep.frame import Frame
from tnflow.sweep.local import LocalSum, OperatorTerm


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
    tree = y._tree
    for node in range(len(tree)):
        for move, other in [
            (None, None),
            *itertools.product(["split", "merge"], tree.neighbours[node]),
        ]:
            frame = Frame(tree, y._canonical)
            frame.move_to(node)
            if move:
                getattr(frame, move)(other)
            yield frame


def check_products(operators, weights, y, tolerance=1e-12, rough=False):
    terms = [OperatorTerm(Channels.of(a)) for a in operators]
    dense = sum(w * a.to_dense() for w, a in zip(weights, operators))
    rng = np.random.default_rng(0)
    for frame in frames(y):
        matrix = LocalSum([(w, term.local(frame)) for w, term in zip(weights, terms)], frame.centre)
        ket, bra = normal(
            rng, (2, *frame.centre.shape), complex if matrix.dtype == complex else float
        )
        out = np.empty_like(matrix.flatten(ket))
        (matrix.apply_roughly if rough else matrix.apply)(matrix.flatten(ket), out)
        full_ket, full_bra = (
            y._new(y._tree, frame.snapshot(c).cores).to_dense().ravel() for c in (ket, bra)
        )
        scale = np.linalg.norm(dense @ full_ket) * np.linalg.norm(bra)
        assert abs(np.vdot(bra, out) - np.vdot(full_bra, dense @ full_ket)) <= tolerance * scale


@settings(max_examples=120)
@given(
    trees(max_nodes=5),
    st.sampled_from(["long range", "neighbours", "grid"]),
    st.sampled_from([0, 1, 2]),
    st.sampled_from([0, 10**9]),
    dtypes,
    dtypes,
    st.booleans(),
    seeds,
)
def test_each_form_on_each_region(tree, kind, favourite, extreme, y_type, a_type, rough, seed):
    a = tn.TreeOperator.from_terms(tree[0], terms_of_kind(kind, *tree, seed, a_type), tree[1])
    with pytest.MonkeyPatch.context() as patch:
        for purpose, forms in local._FORMS.items():
            biased = [
                (lambda *args, cost=cost, last=at != favourite: cost(*args) + 1e15 * last, form)
                for at, (cost, form) in enumerate(forms)
            ]
            patch.setitem(local._FORMS, purpose, biased)
        patch.setattr(kernel, "_SMALL_PRODUCT", extreme)
        patch.setattr(staged, "_mix_work", lambda *args: (extreme, 1))
        y = tn.TreeState.random(*tree, 3, seed=seed, dtype=y_type)
        check_products([a], [1.0], y, 1e-5 if rough else 1e-12, rough)


@pytest.mark.parametrize("rough", [False, True])
def test_sums_of_operators_in_different_forms(rough):
    dims = [2] * 5
    near, far = tn.models.heisenberg(5), tn.MPO.from_terms(random_terms(dims), dims)
    y = tn.MPS.random(dims, 3)
    for operators in ([near, far], [far, near, near + far]):
        check_products(
            operators, [0.5, 2j, -1.0][: len(operators)], y, 1e-5 if rough else 1e-12, rough
        )


def forms_used(h, rank):
    y = tn.MPS.random(h.dims, rank, dtype=complex)
    frame = Frame(y._tree, y._canonical)
    frame.move_to(len(h.dims) // 2)
    plan = OperatorTerm(Channels.of(h)).local(frame)._plan
    return plan.form, plan.wiring.counts


def test_structure_is_found_in_plain_arrays_in_any_order_and_scale_of_channels():
    rng = np.random.default_rng(0)
    cores = tn.models.henon_heiles(5)[0].cores
    for site in range(4):
        order, scales = rng.permutation(3), np.array([2, -0.5, 4])
        cores[site] = cores[site][..., order] * scales
        cores[site + 1] = cores[site + 1][order] / scales[:, None, None, None]
    assert forms_used(tn.MPO(cores), 18) == (folded.diagonal, [2, 2])


def test_the_identity_channels_of_a_sum_are_merged():
    chain = nx.path_graph(10)
    exchange = tn.MPO.from_terms(heisenberg_terms(chain.edges), [2] * 10)
    field = tn.MPO.from_terms([(1, {site: X}) for site in chain], [2] * 10)
    assert forms_used(exchange + 3 * field, 16) == (folded.two_sided, [4, 4])


def test_a_dense_operator_has_no_structure_and_is_still_right():
    rng = np.random.default_rng(0)
    a = tn.MPO(
        [normal(rng, (left, 3, 3, right), complex) for left, right in [(1, 4), (4, 4), (4, 1)]]
    )
    assert forms_used(a, 3) == (staged.product, [4, 4])
    check_products([a], [1.0], tn.MPS.random(a.dims, 2))


@pytest.mark.parametrize("scale", [1, 1e100, 1e-100])
def test_single_precision_stays_within_the_local_tolerance(scale, monkeypatch):
    h, y0 = tn.models.heisenberg(10), tn.MPS.random([2] * 10, 32, dtype=complex)
    precisions, build = collections.Counter(), kernel.Kernel.bind

    def counted(self, blocks):
        precisions[self.dtype.name] += 1
        build(self, blocks)

    def run(h, end, local_tol):
        return tn.evolve(
            tn.Schrodinger(h), y0, [0, end], method=tn.Splitting(local_tol=local_tol)
        ).state

    with monkeypatch.context() as patch:
        patch.setattr(local, "_ROUGH_WORK", np.inf)
        exact = run(h, 0.1, 1e-15)
    monkeypatch.setattr(local, "_ROUGH_WORK", 0)
    monkeypatch.setattr(kernel.Kernel, "bind", counted)
    assert run(scale * h, 0.1 / scale, 1e-10).distance(exact) < 1e-9
    assert (precisions["complex64"] > 0) == (scale == 1)


def test_a_kernel_is_built_only_in_the_first_step(monkeypatch):
    built, build = [], kernel.Kernel.__init__
    monkeypatch.setattr(kernel.Kernel, "__init__", lambda *args: built.append(build(*args)))
    h = tn.MPO.from_terms([(site, {site: X, site + 1: Z}) for site in range(5)], [2] * 6)
    run = tn.trajectory(tn.Schrodinger(h), tn.MPS.random(h.dims, 3, dtype=complex), range(4))
    counts = [len(built) for _ in run]
    assert 0 == counts[0] < counts[1] == counts[-1]
