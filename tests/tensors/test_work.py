"""What states remember to save work: it must save it, and change no value."""

import functools

import networkx as nx
import numpy as np
import pytest
import scipy.linalg

import tnflow as tn
from tnflow.arrays import factor
from tnflow.arrays.charged import ChargedArray
from tnflow.equations.terms import Term
from tnflow.tensors.base import data_of
from tnflow.tensors.build import factors
from tnflow.tensors.measure import correlations

SPIN = tn.models.spin()
X, Y, Z = map(np.asarray, (SPIN.sx, SPIN.sy, SPIN.sz))
GATE = 1.1 * scipy.linalg.expm(-0.7j * (np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, np.eye(2))))

with_and_without_charges = pytest.mark.parametrize("has_charges", [False, True])


@pytest.fixture
def calls_of(monkeypatch):
    def watch(owner, name):
        function, calls = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or function(*args))
        return calls

    return watch


def chain(sites, has_charges):
    charges = tn.Charges([SPIN.charges] * sites) if has_charges else None
    return tn.MPS.random([2] * sites, 4, seed=0, dtype=complex, charges=charges)


def acted(array, matrix, axes):
    count = len(axes)
    product = np.tensordot(matrix.reshape([2] * 2 * count), array, (range(count, 2 * count), axes))
    return np.moveaxis(product, range(count), axes)


def mean(array, matrices):
    ket = functools.reduce(lambda ket, k: acted(ket, matrices[k], [k]), matrices, array)
    return np.vdot(array, ket) / np.vdot(array, array)


@with_and_without_charges
def test_gates_in_turn_and_the_means_after_each_on_a_tree(has_charges):
    graph, rng = nx.balanced_tree(2, 2), np.random.default_rng(0)
    charges = tn.Charges(dict.fromkeys(graph, SPIN.charges)) if has_charges else None
    x = tn.TreeState.random(graph, dict.fromkeys(graph, 2), 3, seed=0, charges=charges)
    expected = x.to_dense()
    for sites in [*graph.edges, (3, 6), (4, 1), (0, 5)]:
        x.apply([(GATE, (2, 6))])  # a state may have several successors
        x, expected = x.apply([(GATE, sites)]), acted(expected, GATE, sites)
        assert np.allclose(x.to_dense(), expected)
        for count in range(4):
            matrices = {k: rng.normal(size=(2, 2, 2)) @ [1, 1j] for k in rng.permutation(7)[:count]}
            assert np.isclose(x.expect(matrices), mean(expected, matrices))


@with_and_without_charges
def test_a_further_gate_costs_the_same_on_any_length(calls_of, has_charges):
    calls, counts = calls_of(factor, "as_factors"), []
    for sites in 10, 60:
        x = chain(sites, has_charges).apply([(GATE, (0, 1))], rank=8)
        before, _ = data_of(x).stored, calls.clear()
        for site in range(5):
            x = x.apply([(GATE, (site, site + 1))], rank=8)
        counts.append(len(calls))
        assert all(old is new for old, new in zip(before[6:], data_of(x).stored[6:]))
    assert counts[0] == counts[1]


def test_a_lower_rank_than_that_of_earlier_gates_limits_all_bonds():
    x = chain(10, False).apply([(Z, 0)], rank=4)
    assert max(x.apply([(Z, 0)], rank=2).ranks) == 2
    assert max(x.apply([(Z, 0)], rank=2).apply([(GATE, (4, 5))]).apply([(Z, 0)], rank=2).ranks) == 2


def test_a_changed_state_forgets_its_canonical_form():
    x = chain(6, False).apply([(GATE, (0, 1))])
    x.replace(5, np.arange(4.0).reshape(2, 2))
    assert np.isclose(x.expect({2: Z}), mean(x.to_dense(), {2: Z}))
    assert np.allclose(x.apply([(GATE, (1, 2))]).to_dense(), acted(x.to_dense(), GATE, (1, 2)))


@pytest.mark.parametrize("is_row", [False, True])
def test_one_row_of_correlations_carries_one_product(calls_of, is_row):
    x, calls = chain(12, False), calls_of(correlations._PureWalk, "extended")
    pair = ({5: X}, Y) if is_row else (Y, {5: X})
    found, array = x.correlations(*pair).ravel(), x.to_dense()
    expected = [mean(array, {k: Y, 5: X}) for k in range(12)]
    expected[5] = mean(array, {5: X @ Y if is_row else Y @ X})
    assert np.allclose(found, expected)
    assert sum(count for *_, count in calls) == 11


@with_and_without_charges
@pytest.mark.parametrize("method", [tn.TEBD(3), tn.Splitting(rank=4), tn.BUG(rank=4)], ids=repr)
def test_observing_matrices_reads_them_once_and_factorises_nothing(calls_of, method, has_charges):
    h, x = tn.models.heisenberg(8), chain(8, has_charges).round(3)
    read, factorised, counts = calls_of(factors, "as_array"), calls_of(factor, "as_factors"), []

    def counted(t, state):
        counts.append((len(read), len(factorised)))
        return state.to_dense()

    observe = {"before": counted, "z": Z, "one": {3: X}, "two": {1: Y, 6: Y}, "after": counted}
    found = tn.evolve(tn.Schrodinger(h), x, [0, 0.1, 0.2], dt=0.1, method=method, observe=observe)
    assert counts[::2] == counts[1::2]
    for row, array in enumerate(found.observed["after"]):
        expected = [*(mean(array, {k: Z}) for k in range(8)), mean(array, {3: X})]
        values = np.hstack([found.observed[name][row] for name in ("z", "one", "two")])
        assert np.allclose(values, [*expected, mean(array, observe["two"])], rtol=0, atol=1e-12)


def test_the_samples_of_a_source_share_their_dense_cores(calls_of):
    x = chain(12, True)
    term, plain = (
        Term(lambda t, y=y: np.cos(t) * y, "the source", data_of(y))
        for y in (x, x.without_charges())
    )
    term.signal(0.0)
    calls = calls_of(ChargedArray, "to_dense")
    for t in 1.0, 2.0:
        assert np.isclose(term.signal(t), plain.signal(t))
    assert len(calls) == 2
