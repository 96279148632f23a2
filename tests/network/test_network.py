import copy
import itertools
import json
import pickle

import cotengra
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tnflow import Network, Tensor
from tnflow.errors import ConvergenceError
from tnflow.network import planner


def random_network(terms, seed=0, size=3):
    rng = np.random.default_rng(seed)
    shapes = {name: (size,) * len(term) for name, term in terms.items()}
    return Network(
        {
            name: Tensor(rng.normal(size=shape) + 1j * rng.normal(size=shape), terms[name])
            for name, shape in shapes.items()
        }
    )


def einsum(net, output):
    terms = ",".join("".join(tensor.indices) for tensor in net.tensors.values())
    return np.einsum(f"{terms}->{''.join(output)}", *map(np.asarray, net.tensors.values()))


def ring(matrices):
    return Network({k: Tensor(m, [k, (k + 1) % len(matrices)]) for k, m in enumerate(matrices)})


def ising(side, beta):
    """One tensor on each edge; a spin is an index on up to four of them."""
    weight = np.exp(beta * np.array([[1, -1], [-1, 1]]))
    return Network({edge: Tensor(weight, edge) for edge in nx.grid_2d_graph(side, side).edges})


def transfer_matrix_value(side, beta):
    rows = np.array(list(itertools.product([1, -1], repeat=side)))
    within = np.exp(beta * (rows[:, 1:] * rows[:, :-1]).sum(axis=1))
    transfer = np.exp(beta * rows @ rows.T) * within
    return within @ np.linalg.matrix_power(transfer, side - 1).sum(axis=1)


@pytest.fixture
def net():
    return random_network({"A": "ixy", "B": "yzj", "C": "zxh", "D": "htt", "E": "hk"})


def test_tensor_is_a_private_read_only_copy():
    data = np.arange(6).reshape(2, 3)
    tensor = Tensor(data, ["row", ("column", 1)])
    data[0, 0] = 9
    for clone in (tensor, pickle.loads(pickle.dumps(tensor)), copy.deepcopy(tensor)):
        assert (clone.indices, clone.shape) == (("row", ("column", 1)), (2, 3))
        assert np.asarray(clone).tolist() == [[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]]
        with pytest.raises(ValueError, match="read-only"):
            clone.data[0, 0] = 1
    np.array(tensor)[0, 0] = 9
    assert tensor.data[0, 0] == 0


def test_scalar_tensors_are_numbers():
    assert float(Tensor(2, [])) == 2
    assert complex(Tensor(2 + 1j, [])) == 2 + 1j
    with pytest.raises(TypeError, match="complex"):
        float(Tensor(2 + 1j, []))
    with pytest.raises(TypeError, match="not a number"):
        float(Tensor([1.0], "i"))


@pytest.mark.parametrize(
    ("data", "indices", "error", "message"),
    [
        (np.ones((2, 3)), "i", ValueError, "one label for each axis"),
        (np.ones((2, 3)), "ii", ValueError, "sizes 2 and 3"),
        (np.ones((2, 0)), "ij", ValueError, "'j' has size 0"),
        ([1, np.nan], "i", ValueError, "NaN"),
        (np.ones(2), [["i"]], TypeError, "hashable"),
        (np.ones(2), 0, TypeError, "sequence"),
        (np.eye(2), {"i", "j"}, TypeError, "no order"),
    ],
)
def test_bad_tensors(data, indices, error, message):
    with pytest.raises(error, match=message):
        Tensor(data, indices)


@pytest.mark.parametrize(
    ("tensors", "error", "message"),
    [
        ({}, ValueError, "empty"),
        ([Tensor(1, [])], TypeError, "dict"),
        ({"a": np.ones(2)}, TypeError, "node 'a'"),
        ({None: Tensor(1, [])}, ValueError, "None"),
        ({"a": Tensor([1], "i"), "b": Tensor([1, 2], "i")}, ValueError, "'i'.*'a'.*'b'"),
    ],
)
def test_bad_networks(tensors, error, message):
    with pytest.raises(error, match=message):
        Network(tensors)


def test_structure(net):
    assert net.open_indices == ("i", "j", "k")
    edges = {a + b: shared for a, b, shared in net.graph.edges(data="indices")}
    single = {"AC": "x", "AB": "y", "BC": "z", "CD": "h", "CE": "h", "DE": "h", "DD": "t"}
    assert edges == {pair: (index,) for pair, index in single.items()}
    assert net.graph.nodes["A"]["tensor"] is net["A"]
    assert random_network({0: "ij", 1: "ji"}).graph.edges[0, 1]["indices"] == ("i", "j")


def test_views_cannot_change_the_network(net):
    source = dict(net.tensors)
    built = Network(source)
    source.clear()
    built.graph.clear()
    with pytest.raises(TypeError):
        built.tensors["A"] = net["B"]
    assert list(built.graph) == list("ABCDE")


def test_ising_partition_function():
    assert float(ising(6, 0.4).contract()) == pytest.approx(transfer_matrix_value(6, 0.4), 1e-12)


@pytest.mark.parametrize("length", [1, 2, 60, 3000])
def test_ring_of_identities(length):
    assert float(ring([np.eye(2)] * length).contract()) == 2


@pytest.mark.parametrize("output", ["ijk", "kij", "hkji", "ijkt", "xyzijk"])
def test_output_orders_and_keeps_indices(net, output):
    result = net.contract(output)
    assert result.indices == tuple(output)
    np.testing.assert_allclose(result, einsum(net, output))


def test_repeated_and_renamed_networks_are_not_planned_again(net):
    expected, before = net.contract(), planner.plans_made()
    net.rename({"x": 0, "i": "first"}, nodes={"A": "Z"})
    np.testing.assert_array_equal(net.contract(), expected)
    assert planner.plans_made() == before


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"output": "ij"}, ValueError, r"lacks the open indices \['k'\]"),
        ({"output": "ijkk"}, ValueError, "'k' twice"),
        ({"output": "ijkq"}, ValueError, "'q'"),
        ({"optimize": "fastest"}, ValueError, "'fastest'"),
        ({"optimize": True}, TypeError, "optimize must be"),
        ({"optimize": [(0, 1)]}, ValueError, "leaves 4 tensors"),
        ({"optimize": [(0, 5)]}, ValueError, "from 0 to 4"),
        ({"optimize": [(1, 1)]}, ValueError, "distinct"),
        ({"memory_limit": 0}, ValueError, "memory_limit"),
        ({"memory_limit": "1GB"}, TypeError, "memory_limit"),
        ({"executor": 4}, TypeError, "executor"),
    ],
)
def test_bad_contractions(net, options, error, message):
    with pytest.raises(error, match=message):
        net.contract(**options)


def test_what_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="needs 16 PB"):
        Network({k: Tensor(np.ones(10), [k]) for k in range(15)}).contract()
    with pytest.raises(ValueError, match="70 axes"):
        Network({k: Tensor([1], [k]) for k in range(70)}).contract()


@pytest.mark.parametrize("scale", [1e100, 1e-100, 1e100j])
def test_partial_products_may_leave_the_range_of_floats(scale):
    loop = ring([scale * np.eye(2)] * 8 + [np.eye(2) / scale] * 8)
    assert complex(loop.contract(optimize=[tuple(range(16))])) == pytest.approx(2)


def test_a_product_of_tensors_of_norm_one_may_underflow_before_a_large_factor():
    tensors = {k: Tensor(np.diag([2.0**-100, 1]), [k, k + 1]) for k in range(12)}
    net = Network({"a": Tensor([1, 0], [0]), **tensors, "z": Tensor([2.0**700, 0], [12])})
    assert float(net.contract(optimize=[tuple(range(14))])) == 2.0**-500


def test_overflow_is_an_error():
    with pytest.raises(ConvergenceError, match=r"10\*\*400\.3"):
        ring([1e100 * np.eye(2)] * 4).contract()


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda: cotengra.HyperOptimizer(["greedy"], max_repeats=4, parallel=False, optlib="random"),
        lambda: cotengra.RandomGreedyOptimizer(max_repeats=4, parallel=False),
        cotengra.GreedyOptimizer,
    ],
)
def test_cotengra_optimizers(net, optimizer):
    lattice = ising(4, 0.3)
    plan = lattice.plan(optimize=optimizer())
    assert lattice.plan(optimize=plan.path).flops == plan.flops
    value = float(lattice.contract(optimize=optimizer()))
    assert value == pytest.approx(transfer_matrix_value(4, 0.3), 1e-12)
    np.testing.assert_allclose(net.contract(optimize=optimizer()), einsum(net, "ijk"))


def test_plan_reports_order_and_cost():
    shapes = {"a": ("ij", (10, 20)), "b": ("jk", (20, 30)), "x": ("k", (30,))}
    chain = Network({name: Tensor(np.ones(shape), term) for name, (term, shape) in shapes.items()})
    plan = chain.plan()
    assert plan.path == [(1, 2), (0, 1)]
    assert (plan.flops, plan.slices) == (2 * (20 * 30 + 10 * 20), 1)
    assert repr(plan) == "<Plan: 2 products, 1,600 flops, peak 5.2 kB>"
    assert str(plan).splitlines()[2].split() == ["#1", "=", "'b'", "*", "'x'", "1,200", "160", "B"]
    assert chain.plan(optimize=[(0, 1), (0, 1)]).flops == 2 * (10 * 20 * 30 + 10 * 30)


def test_reprs_stay_short():
    huge = Network({k: Tensor(np.ones(10), [k]) for k in range(400)})
    assert repr(huge) == "<Network of 400 tensors, open indices (0, 1, 2, 3, 4, 5, ...)>"
    assert "e+400" in repr(huge.plan())
    assert len(str(huge.plan()).splitlines()) < 30
    assert repr(huge[0]) == "<Tensor {0: 10}, float64>"


terms = st.lists(st.text("abcd", max_size=3), min_size=1, max_size=3)


@settings(max_examples=100)
@given(terms, terms)
def test_joining_equals_joining_the_contractions(left_terms, right_terms):
    left = random_network(dict(enumerate(left_terms)), seed=1)
    right = random_network(dict(enumerate(right_terms)), seed=2)
    ours, theirs = "".join(left.open_indices), "".join(right.open_indices)
    output = "".join(i for i in ours + theirs if (i in ours) != (i in theirs))
    expected = np.einsum(f"{ours},{theirs}->{output}", einsum(left, ours), einsum(right, theirs))
    result = (left | right).contract()
    assert result.indices == tuple(output)
    np.testing.assert_allclose(result, expected)


def test_joining_a_network_to_itself(net):
    square = net.conj() | net
    value = np.linalg.norm(einsum(net, "ijk")) ** 2
    assert complex(square.contract()) == pytest.approx(value)
    assert list(square.tensors) == [*"ABCDE", *((name, 1) for name in "ABCDE")]
    assert square["A", 1].indices == ("i", ("x", 1), ("y", 1))
    many = square | square | square
    assert complex(many.contract()) == pytest.approx(value**3)
    assert len({json.dumps(name) for name in many.tensors}) == 30


@pytest.mark.parametrize("indices", ["", "i", "yi", "ixy"])
def test_split_by_qr(net, indices):
    expected = einsum(net, "ijk")
    assert net.split("A", indices, into=("Q", "R"), bond="b") == 0
    assert net["Q"].indices == (*indices, "b")
    isometry = net["Q"].data.reshape(3 ** len(indices), -1)
    np.testing.assert_allclose(isometry.conj().T @ isometry, np.eye(isometry.shape[1]), atol=1e-14)
    np.testing.assert_allclose(net.contract("ijk"), expected)


def test_split_keeps_a_trace_on_one_side_and_invents_bonds(net):
    expected = einsum(net, "ijk")
    net.split("D", "t", into=("D", "F"))
    net.split("E", "k", into=("E", "G"))
    assert (net["D"].indices, net["E"].indices) == (("t", "t", ("bond", 1)), ("k", ("bond", 2)))
    np.testing.assert_allclose(net.contract("ijk"), expected)


@pytest.mark.parametrize("scale", [1, 1e100, 1e-100])
@pytest.mark.parametrize(
    ("options", "kept"), [({"rank": 2}, 2), ({"tol": 1e-3}, 3), ({"rank": 9, "tol": 0.5}, 1)]
)
def test_split_truncates(options, kept, scale):
    values = np.array([1, 0.1, 0.01, 1e-4])
    net = Network({"M": Tensor(scale * np.diag(values), "ij")})
    error = net.split("M", "i", into="UW", **options)
    assert net["U"].shape == (4, kept)
    assert error == pytest.approx(np.linalg.norm(values[kept:]) / np.linalg.norm(values))
    np.testing.assert_allclose(net.contract().data / scale, np.diag(values * (np.arange(4) < kept)))


@pytest.mark.parametrize(
    ("nodes", "indices"),
    [("AB", "ixzj"), ("D", "h"), ("DE", "hk"), ("CDE", "zxk"), ("EA", "hkixy")],
)
def test_merge(net, nodes, indices):
    expected = einsum(net, "ijk")
    net.merge(*nodes)
    assert net[nodes[0]].indices == tuple(indices)
    assert len(net.tensors) == 6 - len(nodes)
    np.testing.assert_allclose(net.contract("ijk"), expected)


def test_replace_and_rename_are_seen_by_later_contractions(net):
    expected = net.contract().data
    net.replace("A", 2 * net["A"].data)
    np.testing.assert_allclose(net.contract(), 2 * expected)
    net.replace("E", Tensor(net["E"].data[:, 1], "h"))
    np.testing.assert_allclose(net.contract(), 2 * expected[:, :, 1])
    net.rename({"i": "j", "j": "i"}, nodes={"A": "B", "B": "A"})
    assert (net.open_indices, net["B"].indices) == (("j", "i"), ("j", "x", "y"))
    np.testing.assert_allclose(net.contract("ij"), 2 * expected[:, :, 1].T)


@pytest.mark.parametrize(
    ("rewrite", "message"),
    [
        (lambda net: net.split("Z", "i", into="QR"), "no node 'Z'"),
        (lambda net: net.split("A", "j", into="QR"), "'j'"),
        (lambda net: net.split("A", "ii", into="QR"), "distinct"),
        (lambda net: net.split("A", "i", into="QQ"), "two different names"),
        (lambda net: net.split("A", "i", into="QB"), "already a node 'B'"),
        (lambda net: net.split("A", "i", into="QR", bond="z"), "'z' is in use"),
        (lambda net: net.split("A", "i", into="QR", rank=0), "rank"),
        (lambda net: net.split("A", "i", into="QR", tol=-1), "tol"),
        (lambda net: net.merge(), "distinct nodes"),
        (lambda net: net.merge("A", "A"), "distinct nodes"),
        (lambda net: net.merge(["A", "B"]), "no node"),
        (lambda net: net.merge("A", "B", into="C"), "already a node 'C'"),
        (lambda net: net.replace("A", np.ones((3, 3, 2))), "'y' has size 2"),
        (lambda net: net.replace("A", np.ones(3)), "one label for each axis"),
        (lambda net: net.rename({"i": "j"}), "in use"),
        (lambda net: net.rename({"i": "n", "j": "n"}), "in use"),
        (lambda net: net.rename({"q": "n"}), "no index 'q'"),
        (lambda net: net.rename({"i": "n"}, nodes={"A": "B"}), "in use"),
    ],
)
def test_failed_rewrites_change_nothing(net, rewrite, message):
    before = list(net.tensors.items())
    with pytest.raises(ValueError, match=message):
        rewrite(net)
    assert list(net.tensors.items()) == before


@pytest.mark.parametrize(
    "duplicate", [Network, Network.copy, copy.copy, lambda net: pickle.loads(pickle.dumps(net))]
)
def test_copies_are_independent(net, duplicate):
    expected = net.contract()
    clone = duplicate(net)
    np.testing.assert_allclose(clone.contract(), expected)
    clone.replace("A", np.zeros((3, 3, 3)))
    assert not clone.contract().data.any()
    np.testing.assert_array_equal(net.contract(), expected)
