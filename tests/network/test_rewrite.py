"""`Network.rewrite`, the frame as a network, and `braket`."""

import pickle

import networkx as nx
import numpy as np
import pytest
from dense import TREES, dtypes, error, normal, random_terms, seeds, trees
from hypothesis import given
from hypothesis import strategies as st

import tnflow as tn
from tnflow.rewrites import Absorb, Bond, Evolve, Merge, Pair, Split, Truncate
from tnflow.sweep import interpreter
from tnflow.tensors.base import data_of

METHODS = [tn.Splitting(), tn.TwoSite(), tn.TwoSite(order=1)]


def gauge_part(schedule):
    return [r for r in schedule if isinstance(r, Split | Absorb | Merge | Truncate)]


def ring(size=5, dtype=complex):
    rng = np.random.default_rng(0)
    labels = [[f"b{k}", f"s{k}", f"b{(k + 1) % size}"] for k in range(size)]
    return tn.Network({k: tn.Tensor(normal(rng, (3, 2, 3), dtype), labels[k]) for k in range(size)})


def is_isometry(tensor, index):
    matrix = np.moveaxis(tensor.data, tensor.indices.index(index), 0)
    matrix = matrix.reshape(len(matrix), -1)
    return np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)))


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("graph", TREES.values(), ids=TREES)
def test_a_plain_network_goes_through_the_tensors_of_the_interpreter(graph, method):
    x = tn.TreeState.random(graph, dict.fromkeys(graph, 3), 3, dtype=complex, seed=0)
    frame = data_of(x).frame()
    net = tn.Network(frame)
    for rewrite in gauge_part(method.schedule(x)):
        frame.rewrite([rewrite], cutoff=1e-12)
        net.rewrite([rewrite], cutoff=1e-12)
        assert net.tensors.keys() == frame.tensors.keys()
        for name, tensor in frame.tensors.items():
            # Singular vectors are fixed only up to phases.
            theirs, ours = (
                np.abs(t.data.squeeze()) if isinstance(method, tn.TwoSite) else t.data.squeeze()
                for t in (tensor, net[name])
            )
            assert np.allclose(ours, theirs, atol=1e-9), (rewrite, name)
        assert error(frame.contract(x.open_indices).data, x.to_dense()) < 1e-13


@given(trees(), st.sampled_from([*METHODS, tn.BUG()]), st.integers(1, 3), dtypes, seeds)
def test_truncations_agree_with_the_interpreter_in_any_gauge(tree, method, rank, dtype, seed):
    x = sum(tn.TreeState.random(*tree, 2, seed=seed + k, dtype=dtype) * (k + 1) for k in range(2))
    rewrites, frame = gauge_part(method.schedule(x)), data_of(x).frame()
    weight = interpreter.run(rewrites, frame, rank=rank)
    expected = data_of(x).from_canonical(frame.snapshot()).to_dense()
    net, clone = tn.Network(x), x.copy()
    assert net.rewrite(rewrites, rank=rank) == pytest.approx(weight**0.5, abs=1e-10)
    assert clone.rewrite(rewrites, rank=rank) == pytest.approx(weight**0.5, abs=1e-10)
    assert error(net.contract().data, expected) < 1e-10
    assert error(clone, expected) < 1e-10
    assert error(tn.TreeState(net), expected) < 1e-10


def test_a_truncation_on_a_chain_is_the_best_one():
    x = tn.MPS.random([3] * 4, 3, seed=0) + 2 * tn.MPS.random([3] * 4, 2, seed=1)
    values = np.linalg.svd(x.to_dense().reshape(9, 9), compute_uv=False)
    net = tn.Network(x)
    lost = net.rewrite([Truncate(1, 2)], rank=2)
    assert lost == pytest.approx(np.linalg.norm(values[2:]) / np.linalg.norm(values))
    assert error(net.contract().data, x.to_dense()) == pytest.approx(lost)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_on_a_ring_the_value_is_kept_after_each_rewrite(method):
    net = ring()
    sites, value = net.open_indices, net.contract().data
    around = [Split(4, 0), Absorb(Bond(0, 4), 0), Merge(0, 4), Truncate(4, 0)]
    for rewrite in [*gauge_part(method.schedule(tn.MPS.random([2] * 5, 1, seed=0))), *around]:
        net.rewrite([rewrite])
        assert error(net.contract(sites).data, value) < 1e-13
    assert {name: t.indices for name, t in net.tensors.items()} == {
        name: t.indices for name, t in ring().tensors.items()
    }
    assert net.open_indices == sites


def test_the_new_nodes_have_the_names_of_the_vocabulary_and_others_stay_as_they_are():
    net, before = ring(), ring()
    net.rewrite([Split(1, 2), Merge(3, 4)])
    assert list(net.tensors) == [0, 1, Bond(1, 2), 2, Pair(3, 4)]
    assert is_isometry(net[1], net[Bond(1, 2)].indices[0])
    assert all(np.array_equal(net[k].data, before[k].data) for k in (0, 2))
    assert net.draw().texts


def test_a_gate_between_merge_and_truncate_survives_copies_and_new_labels():
    net = ring()
    net.rewrite([Merge(1, 2)])
    net.replace(Pair(1, 2), 2 * net[Pair(1, 2)].data)
    net = pickle.loads(pickle.dumps(net.copy()))
    net.rename({"s1": "up"})
    assert net.rewrite([Truncate(2, 1)], cutoff=1e-12) < 1e-14
    assert net[1].indices == ("b1", "up", "b2") and is_isometry(net[2], "b2")
    assert error(net.contract().data, 2 * ring().contract().data) < 1e-13


@pytest.mark.parametrize(
    "rewrites",
    [
        [Split("A", "B"), Absorb(Bond("A", "B"), "B")],
        [Split("A", "C"), Absorb(Bond("A", "C"), "A"), Truncate("C", "A")],
        [Merge("A", "B"), Truncate("A", "B"), Merge("C", "B"), Truncate("B", "C")],
        [Merge("A", "C"), Truncate("A", "C"), Split("C", "B")],
    ],
)
def test_double_bonds_traces_and_indices_on_three_nodes(rewrites):
    rng, indices = np.random.default_rng(0), {"A": "ikab", "B": "kabj", "C": "kttl"}
    net = tn.Network({n: tn.Tensor(normal(rng, [2] * 4), labels) for n, labels in indices.items()})
    value = np.einsum("ikab,kabj,kttl->ijl", *(net[name].data for name in "ABC"))
    net.rewrite(rewrites)
    assert error(net.contract("ijl").data, value) < 1e-13


@pytest.mark.parametrize(
    ("rewrites", "options", "kind", "words"),
    [
        ([Split(0, 2)], {}, ValueError, "not joined"),
        ([Split(0, 9)], {}, ValueError, "no node 9"),
        ([Merge(9, 0)], {}, ValueError, r"no node for Merge\(9, 0\)"),
        ([Absorb(Bond(2, 3), 3)], {}, ValueError, "no node for Absorb"),
        ([Evolve(0, 1)], {}, ValueError, "cannot apply Evolve"),
        ([], {"rank": 0}, ValueError, "rank"),
        ([], {"cutoff": 1}, ValueError, "cutoff"),
    ],
)
def test_a_list_that_fails_changes_nothing(rewrites, options, kind, words):
    net = ring()
    before = dict(net.tensors)
    with pytest.raises(kind, match=words):
        net.rewrite([Split(0, 1), Absorb(Bond(0, 1), 1), *rewrites], **options)
    assert net.tensors == before
    with pytest.raises(TypeError, match="list"):
        net.rewrite(Split(0, 1))


def test_a_state_keeps_its_form():
    x = tn.MPS.random([2] * 3, 2, seed=0)
    before = x.cores
    with pytest.raises(ValueError, match="ends on Bond"):
        x.rewrite([Split(0, 1)])
    assert all(map(np.array_equal, x.cores, before))


def test_a_frame_shows_an_operator_with_its_scale():
    a = 1e30 * tn.models.heisenberg(3)
    frame = data_of(a).frame()
    frame.rewrite([Merge(1, 2)])
    assert error(frame.contract(a.open_indices).data, a.to_dense()) < 1e-14


@given(trees(max_nodes=4), st.integers(0, 2), dtypes, seeds)
def test_braket_is_the_matrix_element(tree, count, dtype, seed):
    graph, dims = tree
    x, y = (tn.TreeState.random(*tree, 2, seed=seed + k, dtype=dtype) for k in range(2))
    operators = [
        tn.TreeOperator.from_terms(graph, random_terms(dims, seed + k, dtype, False), dims)
        for k in range(count)
    ]
    ket = y.to_dense().ravel()
    for a in reversed(operators):
        ket = a.to_dense() @ ket
    net = tn.braket(x, *operators, y)
    assert len(net.tensors) == (count + 2) * len(graph) and net.open_indices == ()
    assert complex(net.contract()) == pytest.approx(np.vdot(x.to_dense(), ket))


def test_braket_of_operators_and_across_trees():
    dims = dict.fromkeys(range(4), 2)
    a, b = (tn.MPO.from_terms(random_terms(dims, k, hermitian=False), [2] * 4) for k in range(2))
    h = tn.TreeOperator.from_terms(nx.star_graph(3), random_terms(dims), dims)
    expected = np.vdot(a.to_dense(), h.to_dense() @ b.to_dense())
    assert complex(tn.braket(a, h, b).contract()) == pytest.approx(expected)


def test_braket_refuses_what_is_no_matrix_element():
    x, h = tn.MPS.random([2] * 3, 2, seed=0), tn.models.ising(3)
    for arguments, kind, words in [
        ((x,), TypeError, "needs a ket"),
        ((x, h), TypeError, "ket comes last"),
        ((x, x, x), TypeError, "operator 0 must be"),
        ((x, tn.models.ising(4), x), ValueError, "3 and 4 sites"),
        ((x, np.ones(8)), TypeError, "y must be"),
    ]:
        with pytest.raises(kind, match=words):
            tn.braket(*arguments)
