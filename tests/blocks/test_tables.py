"""Layouts, moves and products of arrays with charges, against the same with dense ones."""

import itertools

import numpy as np
import pytest
from dense import normal

from tnflow.arrays import cores, products
from tnflow.arrays.charged import ChargedArray, tensordot
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Leg
from tnflow.network.planner import contract
from tnflow.runtime import threads

MODULI = [(), (0,), (3,), (0, 2), (0, 0, 2)]


def random_leg(rng, modulo, largest=4):
    """Some charges come twice, and some legs have only sectors of size 1."""
    count, largest = rng.integers(1, 5), rng.choice([1, largest])
    charges = [
        tuple(int(rng.integers(n) if n else rng.integers(-1, 2)) for n in modulo)
        for _ in range(count)
    ]
    return Leg.of(modulo, zip(charges, rng.integers(1, largest + 1, count).tolist()))


def random_array(rng, modulo, legs, dtype=complex):
    """An array with a random layout and a total that occurs, and the same as a dense one."""
    totals = np.zeros((*(leg.size for leg in legs), len(modulo)), int)
    for leg, index in zip(legs, np.indices(totals.shape[:-1])):
        totals += np.array(leg.by_index, int).reshape(leg.size, len(modulo))[index]
    totals = np.where(modulo, totals % np.maximum(modulo, 1).astype(int), totals)
    total = totals[tuple(rng.integers(leg.size) for leg in legs)]
    dense = np.array(normal(rng, totals.shape[:-1], dtype)) * (totals == total).all(axis=-1)
    order, cut = rng.permutation(len(legs)).tolist(), rng.integers(len(legs) + 1)
    stored = tuple(legs[axis] for axis in order)
    layout = Layout(modulo, stored[:cut], stored[cut:], tuple(total.tolist()))
    array = ChargedArray.from_dense(np.asarray(dense).transpose(order), layout)
    return array.transpose(np.argsort(order).tolist()), dense


@pytest.mark.parametrize("modulo", MODULI, ids=str)
@pytest.mark.parametrize("ndim", range(6))
def test_every_move_keeps_the_dense_array(ndim, modulo):
    rng = np.random.default_rng(ndim)
    for _ in range(4):
        legs = [random_leg(rng, modulo, 4 if ndim < 4 else 2) for _ in range(ndim)]
        array, dense = random_array(rng, modulo, legs)
        assert array.size == np.count_nonzero(dense) == sum(b.size for _, b in array.blocks())
        for _ in range(4):
            order, cut = rng.permutation(ndim).tolist(), rng.integers(ndim + 1)
            moved = array.arranged(order[:cut], order[cut:])
            assert np.array_equal(moved.to_dense(), np.transpose(dense, order))
        for axis in range(ndim):
            norms = np.linalg.norm(np.moveaxis(dense, axis, 0).reshape(legs[axis].size, -1), axis=1)
            np.testing.assert_allclose(cores.slice_norms(array, axis), norms)


@pytest.mark.parametrize("modulo", MODULI, ids=str)
@pytest.mark.parametrize("seed", range(8))
def test_a_network_is_contracted_as_by_einsum(seed, modulo, monkeypatch):
    rng, count = np.random.default_rng(seed), 2 + seed % 3
    if seed % 2:
        monkeypatch.setattr(threads, "PARALLEL_WORK", 0)
    labels, legs, output = [[] for _ in range(count)], [[] for _ in range(count)], []
    ends = [*itertools.combinations(range(count), 2), *((k,) for k in range(count))]
    for label, nodes in enumerate(nodes for nodes in ends if rng.random() < 0.7):
        leg = random_leg(rng, modulo, 3 if count < 4 else 2)
        for node, end in zip(nodes, (leg, leg.dual)):
            labels[node].append(label), legs[node].append(end)
        output += [label] * (len(nodes) == 1)
    arrays, dense = zip(
        *(random_array(rng, modulo, on, rng.choice([float, complex])) for on in legs)
    )
    expected = np.einsum(*itertools.chain(*zip(dense, labels)), output, optimize=True)
    for rows in (None, *range(len(output) + 1)):
        found = contract(arrays, labels, output, rows=rows)
        np.testing.assert_allclose(found.to_dense(), expected, atol=1e-12)
        assert rows in (None, len(found.layout.rows))


def test_entries_may_be_read_only_or_strided():
    rng = np.random.default_rng(0)
    array, dense = random_array(rng, (0,), [random_leg(rng, (0,)) for _ in range(3)])
    frozen = np.frombuffer(array.data.tobytes(), complex)
    for data in (frozen, array.data.repeat(2)[::2]):
        assert np.array_equal(array.with_data(data).arranged([2], [1, 0]).to_dense(), dense.T)


def test_charges_far_apart_do_not_collide():
    leg = Leg.of((0, 0), [((a * 2**30, b * 2**60), 1) for a in range(3) for b in range(2)])
    array, dense = random_array(np.random.default_rng(0), (0, 0), [leg, leg, leg.dual])
    assert np.array_equal(array.standard().to_dense(), dense)


def test_arrays_that_do_not_fit_are_refused_before_any_entry_is_touched():
    rng, small, large = np.random.default_rng(0), *(Leg.of((0,), [((0,), n)]) for n in (2, 3))
    first, second = (random_array(rng, (0,), [leg, leg.dual])[0] for leg in (small, large))
    with pytest.raises(ValueError, match="opposite charges"):
        tensordot(first, second, ([1], [0]))
    with pytest.raises(ValueError, match="charges allow"):
        tensordot(first, first.with_data(first.data[:3]), ([1], [0]))
    with pytest.raises(ValueError, match="does not fit"):
        cores.embed(second, first.legs)
    with pytest.raises(ValueError, match="does not fit"):
        ChargedArray.from_dense(np.eye(2), second.layout)


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
@pytest.mark.parametrize("shape", [(401, 60, 200), (200, 60, 401), (3000, 2000, 1)], ids=str)
def test_a_large_product_in_parts(shape, orders, monkeypatch):
    rng = np.random.default_rng(0)
    left, right = (
        np.asarray(normal(rng, shape[k : k + 2], float), order=orders[k]) for k in (0, 1)
    )
    with threads.managed():
        alone = products.matrix_product(left, right)
        monkeypatch.setattr(threads, "allowed", lambda: 3)
        assert np.array_equal(products.matrix_product(left, right), alone)
    np.testing.assert_allclose(alone, left @ right, atol=1e-11)
