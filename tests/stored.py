"""The objects in tests/fixtures, and a strict comparison of stored things.

The files were written once, in the version of the format that their folder names, and must never be
written again: every later release has to open them. All numbers are exact in binary, so they are
the same everywhere.
"""

from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse

import tnflow as tn
from tnflow.tensors.base import data_of

FIXTURES = Path(__file__).parent / "fixtures" / "version-1"
CHARGED_FIXTURES = FIXTURES.with_name("version-2")
LABELS = [
    *("i", "é☃", "", 7, -(10**30), 2.5, float("inf"), 1 + 2j, True, None, b"\x00\xff"),
    *((), ("a", (3, None)), frozenset({"p", "q", (1, 2)})),
    *(np.int64(8), np.uint8(9), np.float32(0.1), np.complex64(3j), np.False_, np.str_("s")),
]


def ramp(*shape, phase=1):
    return phase * (np.arange(np.prod(shape), dtype=float).reshape(shape) % 7 - 2.5) / 4


def objects():
    state = tn.MPS([ramp(1, 2, 2), ramp(2, 3, 2, phase=1 - 2j), ramp(2, 2, 1)])
    arms = {"z": 2, ("arm", 1): 3, 5: 1}
    hub = tn.Tensor(ramp(2, 3, 2), ["bond 0", "bond 1", "bond 2"])

    def star(labels):
        tensors = {"hub": hub}
        for k, (site, size) in enumerate(arms.items()):
            data = ramp(hub.shape[k], *[size] * len(labels(site)), phase=1j if k else 1)
            tensors[site] = tn.Tensor(data, [f"bond {k}", *labels(site)])
        return tn.Network(tensors)

    return {
        "tensor": tn.Tensor(ramp(2, 3, *[1] * (len(LABELS) - 2), phase=1j), LABELS),
        "network": tn.Network(
            {
                "a": tn.Tensor(ramp(2, 3, 3), "itt"),
                (0, 1): tn.Tensor(ramp(2, 4, phase=1j), ["i", ("open", 0)]),
                2: tn.Tensor(ramp(2), "i"),
                frozenset("xy"): tn.Tensor(1.5, []),
            }
        ),
        "mps": state,
        "mpo": tn.MPO([ramp(1, 2, 2, 3), ramp(3, 3, 3, 1, phase=1j)]),
        "tree-state": tn.TreeState(star(lambda site: [site])),
        "tree-operator": tn.TreeOperator(star(lambda site: [("out", site), ("in", site)])),
        "sparse": tn.Sparse([[0, 2], [1, 0], [0, 2]], [1, 2j, 3], {"row": 2, ("c", 1): 3}),
        "solution": tn.Solution(
            t=np.array([0.0, 0.5]),
            state=state,
            observed={
                "energy": np.array([1.5, np.nan]),
                ("spins", 0): ramp(2, 3, phase=1j),
                "rank": np.array([1, 2]),
                "ragged": np.fromiter([ramp(1), ramp(2)], object),
                "other": np.fromiter([{"a": [1, (2.0, "x")], 3: {4}}, state], object),
            },
            log_norm=-np.inf,
            error_estimate=0.125,
            stats={"steps": 4, "time_reached": 0.5, "seconds": 0.25},
        ),
    }


X, Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
COUPLING = tn.MPO([matrix[None, :, :, None] for matrix in (X, X, Z)])
FIELD = tn.MPO([matrix[None, :, :, None] for matrix in (Z, np.eye(2), X)])
START = tn.MPS([ramp(1, 2, 2), ramp(2, 2, 2), ramp(2, 2, 1)])


def driven_run(checkpoint, drive=np.cos):
    """The run of checkpoint.npz, whose drive raised from t = 0.7 on."""
    return tn.evolve(
        tn.Schrodinger([COUPLING, (FIELD, drive)]),
        START,
        [0, 0.25, 0.5, 1],
        dt=0.125,
        method=tn.Splitting(rank=2, order=4, local_tol=1e-12),
        observe={"z": {0: Z}, "norm": lambda t, y: y.norm()},
        checkpoint=checkpoint,
    )


def chain_of_two_particles():
    """Three sites with up to two particles each, whose bonds count the particles on their left."""
    cores = []
    for left, right in [([0], [0, 1, 2]), ([0, 1, 2], [0, 1, 2]), ([0, 1, 2], [2])]:
        is_allowed = np.add.outer(left, range(3))[..., None] == right
        cores.append(ramp(*is_allowed.shape) * is_allowed)
    return tn.MPS(cores).with_charges(tn.Charges([[0, 1, 2]] * 3))


def charged_objects():
    """A state with one U(1) charge, and a tree operator that carries a U(1) x Z3 charge."""
    up, arms = np.eye(2, k=-1), ["z", ("arm", 1), 5]
    tensors = {"hub": tn.Tensor(ramp(2, 2, 2) * (np.indices((2, 2, 2)).sum(axis=0) == 1), "abc")}
    for site, bond in zip(arms, "abc"):
        tensors[site] = tn.Tensor([Z, (1 - 2j) * up], [bond, ("out", site), ("in", site)])
    charges = tn.Charges({site: [(0, 1), (-1, 0)] for site in arms}, modulo=(None, 3))
    return {
        "mps": chain_of_two_particles(),
        "tree-operator": tn.TreeOperator(tn.Network(tensors)).with_charges(charges),
    }


LOWER, NUMBER = np.eye(3, k=1), np.diag([0.0, 1.0, 2.0])
HOPPING = [(1, {a: LOWER, b: LOWER.T}) for a, b in [(0, 1), (1, 0), (1, 2), (2, 1)]]


def charged_run(checkpoint, drive=np.cos):
    """The run of the charged checkpoint.npz, whose drive raised from t = 0.7 on."""
    ones = np.eye(3)[None, :, :, None]
    # The cores are written out, since the file holds their hash and from_terms may change.
    cores = np.zeros((3, 4, 3, 3, 4))
    for core in cores:
        core[0, :, :, 0] = core[3, :, :, 3] = np.eye(3)
        core[0, :, :, 1] = core[2, :, :, 3] = LOWER
        core[0, :, :, 2] = core[1, :, :, 3] = LOWER.T
    hopping = tn.MPO([cores[0, :1], cores[1], cores[2, ..., 3:]])
    return tn.evolve(
        tn.Schrodinger([hopping, (tn.MPO([NUMBER[None, :, :, None], ones, ones]), drive)]),
        chain_of_two_particles(),
        [0, 0.25, 0.5, 1],
        dt=0.125,
        method=tn.Splitting(),
        observe={"n": {0: NUMBER}, "norm": lambda t, y: y.norm()},
        checkpoint=checkpoint,
    )


def assert_same(found, expected):
    """Require equal types and equal bits, all the way down."""
    assert type(found) is type(expected)
    if isinstance(expected, tn.Solution | tn.Sparse):
        assert_same(vars(found), vars(expected))
    elif isinstance(expected, tn.Network):
        if isinstance(expected, tn.TreeState | tn.TreeOperator):
            assert_same(_sectors(found), _sectors(expected))
        assert_same(dict(found.tensors), dict(expected.tensors))
        assert_same(found.open_indices, expected.open_indices)
        assert nx.utils.edges_equal(found.graph.edges, expected.graph.edges)
    elif isinstance(expected, tn.Tensor):
        assert_same((found.indices, found.data), (expected.indices, expected.data))
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, np.ndarray):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if expected.dtype == object:
            assert_same(list(found.flat), list(expected.flat))
        else:
            assert found.tobytes() == expected.tobytes()
    elif isinstance(expected, list | tuple):
        assert len(found) == len(expected)
        for a, b in zip(found, expected):
            assert_same(a, b)
    elif isinstance(expected, set | frozenset):
        assert found == expected
        assert_same([{x: x for x in found}[x] for x in expected], list(expected))
    else:
        assert repr(found) == repr(expected)


def _sectors(x):
    if x.charges is None:
        return None
    bonds = [[(leg.charges, leg.sizes) for leg in core.legs] for core in data_of(x).cores]
    return x.charges.values, x.charges.modulo, x.charge, bonds


def assert_same_result(found, expected):
    """Like `assert_same`, but for the statistics that count repeated work."""
    repeated = ("seconds", "evaluations", "environment_updates")

    def lasting(solution):
        stats = {name: x for name, x in sorted(solution.stats.items()) if name not in repeated}
        return vars(solution) | {"stats": stats}

    assert_same(lasting(found), lasting(expected))


SPARSE_FIXTURES = FIXTURES.with_name("version-3")


def banded(size=200):
    return scipy.sparse.diags([0.5, -2.0, 0.25], [-1, 0, 2], (size, size))


def sparse_objects():
    """What the fixtures of version 3 hold."""
    terms = [(1, {"a": banded()}), (0.5j, {"a": banded().T, "b": X}), (2, {"b": Z})]
    star = nx.Graph([("b", 0), (0, "a")])
    return {
        "mpo": tn.MPO.from_terms([(1, {0: banded(), 1: Z}), (2, {1: X})], [200, 2]),
        "tree-operator": tn.TreeOperator.from_terms(star, terms, {"b": 2, "a": 200}),
    }


def sparse_run(checkpoint, drive=np.cos):
    """The run of checkpoint-sparse.npz in version 1, which had made its matrices dense."""
    a = tn.MPO.from_terms([(1, {0: banded()}), (1, {0: banded().T, 1: X})], [200, 2])
    return tn.evolve(
        tn.Linear([a, (tn.MPO.from_terms([(1, {1: Z})], [200, 2]), drive)]),
        tn.MPS([ramp(1, 200, 2), ramp(2, 2, 1)]),
        [0, 0.5, 1],
        dt=0.25,
        method=tn.BUG(),
        observe={"band": {0: banded()}},
        checkpoint=checkpoint,
    )
