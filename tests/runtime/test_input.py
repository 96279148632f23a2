"""States and operators from input as people give it, and the messages for what is wrong."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from dense import UP, X, Z, error, matrix
from numpy.testing import assert_array_equal

import tnflow as tn

RNG = np.random.default_rng(0)
# Small integers, which every type holds exactly.
CORES = [RNG.integers(-3, 4, shape) * 1.0 for shape in [(1, 2, 3), (3, 4, 5), (5, 6, 1)]]
OPERATOR = [RNG.integers(-3, 4, s) * 1.0 for s in [(1, 2, 2, 3), (3, 4, 4, 5), (5, 2, 2, 1)]]
MATRIX = RNG.integers(-3, 4, (4, 4)) * 1.0
PATH, DIMS = nx.path_graph("abc"), dict.fromkeys("abc", 2)

FORMS = {
    "list": np.ndarray.tolist,
    "int8": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.flip(np.repeat(np.flip(a), 2, axis=-1))[..., ::2],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "sparse": lambda a: scipy.sparse.csr_matrix(a) if a.ndim < 3 else a,
}


def built(form):
    x = tn.MPS(map(form, CORES))
    tensors = [
        x,
        tn.MPS.product([form(row) for row in MATRIX]),
        tn.MPS.from_dense(form(MATRIX)),
        tn.MPO([form(core) for core in OPERATOR]),
        tn.MPO.from_dense(form(MATRIX), [2, 2]),
        tn.MPO.from_terms([(2, {0: form(MATRIX), 1: form(X)})], [4, 2]),
        tn.TreeState.product(PATH, {"c": form(MATRIX[0]), "a": form(MATRIX[1])}),
        tn.TreeState.from_dense(PATH, form(MATRIX), {"c": 4, "a": 4}),
        tn.Sparse(form(abs(MATRIX)), [1, 2, 3, 4], [4] * 4),
    ]
    return [*(tensor.to_dense() for tensor in tensors), np.array(x.expect({1: form(MATRIX)}))]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array_gives_the_same_bits(form):
    for found, expected in zip(built(FORMS[form]), built(np.array)):
        assert_array_equal(found, expected, strict=True)


def test_numpy_numbers_serve_as_sites_sizes_ranks_and_coefficients():
    dims, (first, last) = np.array([2, 2, 2], np.uint8), np.array([0, 2])
    terms = [(np.float32(0.5), {first: X, last: Z}), (np.array(2), {np.uint8(1): X > 0})]
    op, x = tn.MPO.from_terms(terms, dims), tn.MPS.random(dims, np.int32(2), seed=np.int64(0))
    assert_array_equal(op.to_dense(), matrix(terms, [2] * 3))
    assert all(type(size) is int for size in op.dims)
    clean = tn.MPS.random([2] * 3, 2, seed=0)
    assert x.expect({last: Z}) == clean.expect({2: Z}) and x[first, 1, first] == clean[0, 1, 0]
    assert x.entropy(np.uint8(1)) == clean.entropy(1) and max(x.round(np.int8(1)).ranks) == 1


@pytest.mark.parametrize(("kind", "cores"), [(tn.MPS, CORES), (tn.MPO, OPERATOR)])
def test_end_bonds_may_be_left_out(kind, cores):
    first, middle, last = cores
    for ends in [(first[0], last), (first, last[..., 0]), (first[0], last[..., 0])]:
        assert error(kind([ends[0], middle, ends[1]]), kind(cores).to_dense()) == 0
    one = first[..., :1]
    for core in (one, one[0], one[..., 0], one[0, ..., 0]):
        assert_array_equal(kind([core]).to_dense(), one[0, ..., 0])


def test_cores_may_be_stacked_in_one_array():
    assert tn.MPS(np.ones((5, 1, 2, 1))).dims == (2,) * 5


def network(**indices):
    return tn.Network(
        {name: tn.Tensor(np.ones([2] * len(labels)), labels) for name, labels in indices.items()}
    )


def reordered(cores, order):
    return [core.transpose(order) for core in cores]


def from_terms(*terms):
    return tn.MPO.from_terms(terms, [2, 2, 2])


def on_graph(graph, dims=None, rank=1):
    return tn.TreeState.random(graph, dims or dict.fromkeys(graph, 2), rank, seed=0)


x, op = tn.MPS.random([2] * 3, 2, seed=0), tn.MPO.identity([2] * 3)
star = nx.star_graph(20)

BAD_VALUES = {
    "cores 0 and 1 has size 3 on the left but 5 .* matching": lambda: tn.MPS(CORES[::2]),
    r"core 0 has shape \(3, 4, 5\), but its end bond": lambda: tn.MPS(CORES[1:]),
    r"come first.*transpose\(1, 0, 2\)": lambda: tn.MPS(reordered(CORES, (1, 0, 2))),
    r"come last.*transpose\(0, 2, 1\)": lambda: tn.MPS(reordered(CORES, (0, 2, 1))),
    r"come last.*end cores": lambda: tn.MPS(map(np.squeeze, reordered(CORES, (0, 2, 1)))),
    r"first.*transpose\(2, 0, 1, 3\)": lambda: tn.MPO(reordered(OPERATOR, (1, 2, 0, 3))),
    r"last.*transpose\(0, 2, 3, 1\)": lambda: tn.MPO(reordered(OPERATOR, (0, 3, 1, 2))),
    "core 0 .* cores of an MPO": lambda: tn.MPS(OPERATOR),
    "core 0 .* cores of an MPS": lambda: tn.MPO(CORES),
    "core 0 .* use MPS.product": lambda: tn.MPS([UP, UP]),
    "core 0 .* unequal out and in": lambda: tn.MPO([np.ones((1, 2, 3, 1))]),
    "cores is empty": lambda: tn.MPS([]),
    "core 1 is ragged": lambda: tn.MPS([[[1], [1]], [[1, 2], [3]]]),
    r"core 1 has NaN or infinity at \(0, 1\)": lambda: tn.MPS([[[1], [1]], [[1, np.nan]]]),
    "vector of site 1 has NaN or infinity": lambda: tn.MPS.product([UP, [np.inf, 0]]),
    "vector of site 1 has shape .* one axis": lambda: tn.MPS.product([UP, X]),
    "array has NaN": lambda: tn.MPS.from_dense([[np.nan]]),
    "the factor is nan": lambda: np.nan * x,
    r"matrix has shape \(4, 4\), but dims calls for \(6, 6\)": lambda: tn.MPO.from_dense(
        MATRIX, [2, 3]
    ),
    "size of site 1 must be a positive": lambda: tn.MPS.random([2, 0], 1, seed=0),
    "dims is empty": lambda: tn.MPO.identity([]),
    "rank must be a positive integer, not 0": lambda: x.round(0),
    "rank must be a positive integer, not -1": lambda: x.pad(-1),
    "tol must be zero or positive": lambda: x.round(tol=-1),
    "in term 1, there is no site 3; the sites are 0, 1, 2": lambda: from_terms(
        (1, {}), (1, {3: X})
    ),
    r"site 1 of term 0 has shape \(4, 4\).* needs \(2, 2\)": lambda: from_terms((1, {1: MATRIX})),
    "site 0 of term 0 has NaN": lambda: from_terms((1, {0: X * np.nan})),
    "coefficient of term 0 is inf": lambda: from_terms((np.inf, {0: X})),
    "term 0 is too large": lambda: from_terms((1e200, {0: 1e200 * np.eye(2)})),
    "in op, there is no site -1": lambda: x.expect({-1: Z}),
    "3 and 2 sites; build both": lambda: x + tn.MPS.product([UP, UP]),
    "differ at site 2: its size is 2 in the first and 3": lambda: (
        op @ tn.MPS.random([2, 2, 3], 1, seed=0)
    ),
    "different trees": lambda: x.inner(on_graph(nx.path_graph([0, 2, 1]))),
    "no edge 3 on 3 sites": lambda: x.entropy(3),
    "nodes 0 and 2 are not joined": lambda: x.singular_values((0, 2)),
    "not a tree: remove an edge from the cycle": lambda: on_graph(nx.cycle_graph(3)),
    "not a tree: it has 2 pieces": lambda: on_graph(nx.empty_graph(2)),
    "no node 'd'; the nodes are 'a', 'b', 'c'": lambda: on_graph(PATH, {"d": 2}),
    "node 0 has 100 neighbours.* nodes without sites": lambda: on_graph(nx.star_graph(100)),
    "node 'a' has the open indices": lambda: tn.TreeState(network(a="ijk", b="k")),
    "index 'k' is on 3 tensors": lambda: tn.TreeState(network(a="ik", b="k", c="k")),
    "not a tree: remove": lambda: tn.TreeState(network(a="ijk", b="jk")),
    "no open index": lambda: tn.TreeState(x | x),
    r"node 0 .* \('out', site\)": lambda: tn.TreeOperator(x),
    "not a path with the sites 0, 1": lambda: tn.MPS(on_graph(nx.path_graph([0, 2, 1]))),
    "node 0 must keep the indices and sizes": lambda: x.replace(0, MATRIX),
    r"not \(entries, sites\) = \(1, 2\)": lambda: tn.Sparse([[0], [1]], [1], [2, 2]),
    r"indices\[0, 1\] is 2, but site 1 takes": lambda: tn.Sparse([[0, 2]], [1], [2, 2]),
    "values has NaN": lambda: tn.Sparse([[0]], [np.nan], [2]),
    r"dense form has 1.00e\+400 entries": lambda: tn.MPS.random([10] * 400, 1, seed=0).to_dense(),
    "dense form .* needs 9.22e.18 bytes": lambda: tn.MPO.identity([2] * 30).to_dense(),
    "dense form .* needs 800 PB": lambda: tn.Sparse([], [], [10] * 17).to_dense(),
    "core of node 0 .* memory": lambda: on_graph(star, dict.fromkeys(star, 9), 9),
    "padded core of node 0 .* memory": lambda: on_graph(star, dict.fromkeys(star, 9)).pad(9),
}

BAD_TYPES = {
    "list of arrays .* use from_dense": lambda: tn.MPS(np.ones((2, 2, 2))),
    "core 0 must be an array of numbers": lambda: tn.MPS(["up"]),
    "dims must list the size of each site": lambda: tn.MPS.random(10, 2, seed=0),
    "dims must list": lambda: tn.Sparse([[0]], [1], 2),
    "dims must be a dictionary": lambda: on_graph(PATH, [2, 2, 2]),
    "graph must be a networkx graph": lambda: on_graph([("a", "b")], DIMS),
    "network must be a tn.Network.* product, random": lambda: tn.TreeState(PATH),
    "rank must be a positive integer, not 1e-08": lambda: x.round(1e-8),
    "dtype must be float or complex": lambda: tn.MPS.random([2], 1, dtype=int, seed=0),
    "terms must be a list": lambda: tn.MPO.from_terms(None, [2]),
    r"term 0 must be a pair \(coefficient": lambda: from_terms(({0: X}, 1)),
    "coefficient of term 0 must be a number": lambda: from_terms((np.cos, {0: X})),
    "op must be an operator or": lambda: x.expect(Z),
    "must be an operator, not MPS; .* op @ x": lambda: op * x,
    "is an array; convert it with from_dense": lambda: op @ np.ones(8),
    "other must be a state, not ndarray": lambda: x.inner(np.ones(8)),
    "index of site 1 must be an integer": lambda: x[0, :, 0],
    "row or column must be an integer": lambda: op[0, :],
    r"rewrite the plain network tn.Network\(x\)": lambda: x.merge(0, 1),
    "indices must be integers": lambda: tn.Sparse([[0.5]], [1], [2]),
    "lazy expression must be a state": lambda: tn.lazy(x) + None,
}

BAD_INDICES = {
    "give 3 indices, one per site, not 2": lambda: x[0, 0],
    "index 2 is beyond site 1": lambda: x[0, 2, 0],
    "index 8 is beyond the size": lambda: op[8, 0],
    r"op\[row, column\]": lambda: op[0],
}


@pytest.mark.parametrize(
    ("kind", "message", "call"),
    [
        pytest.param(kind, message, call, id=message)
        for kind, table in [
            (ValueError, BAD_VALUES),
            (TypeError, BAD_TYPES),
            (IndexError, BAD_INDICES),
        ]
        for message, call in table.items()
    ],
)
def test_a_fault_is_named_with_its_place(kind, message, call):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.slow
def test_work_that_outgrows_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("tnflow.runtime.checks.memory_size", lambda: 10**8)
    wide = tn.MPS([np.ones((1, 4000, 100)), np.ones((100, 2, 100)), np.ones((100, 2, 1))])
    thin_ended = tn.MPS([np.ones((1, 4000, 1)), np.ones((1, 100, 100)), np.ones((100, 1, 1))])
    hub, long = on_graph(nx.star_graph(24)), [(1, {0: np.eye(100)})]
    for message, call in {
        "a product core": lambda: wide * wide,
        "a core of the sum": lambda: hub + hub,
        "a step towards the dense form": thin_ended.to_dense,
        "the operator, of rank 1,": lambda: tn.MPO.from_terms(long, [100] * 1300),
    }.items():
        with pytest.raises(ValueError, match=f"{message} .* only 100 MB"):
            call()


def test_contracting_a_very_long_chain_is_refused_before_it_is_planned():
    with pytest.raises(ValueError, match=r"needs .*e\+3011 bytes"):
        tn.MPS.product([[1, 0]] * 10_000).contract()
