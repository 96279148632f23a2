"""Layouts, moves and kernels with charges, for sectors and sizes that have not occurred before."""

import itertools

import numpy as np
import pytest
from dense import UP, normal

import tnflow as tn
from tnflow.arrays import fusions, layouts
from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Leg
from tnflow.kernels import compiler, sectors

MODULO = (0, 2)


def random_leg(rng):
    """Some charges come twice, and some legs have only sectors of size 1."""
    count, largest = rng.integers(1, 5), rng.choice([1, 4])
    charges = map(tuple, rng.integers([-1, 0], 2, (count, 2)).tolist())
    return Leg.of(MODULO, zip(charges, rng.integers(1, largest + 1, count).tolist()))


@pytest.mark.parametrize("large_block", [0, 10**6], ids=["by block", "by index"])
@pytest.mark.parametrize("ndim", range(5))
def test_every_move_keeps_the_dense_array(ndim, large_block, monkeypatch):
    monkeypatch.setattr(layouts, "_LARGE_BLOCK", large_block)
    monkeypatch.setattr(layouts, "_cache", layouts._Cache())
    monkeypatch.setattr(layouts, "_CACHE_BYTES", 0)
    rng = np.random.default_rng(ndim)
    for _ in range(8):
        legs, cut = tuple(random_leg(rng) for _ in range(ndim)), rng.integers(ndim + 1)
        dense = np.array(normal(rng, [leg.size for leg in legs], complex))
        totals = np.zeros((*dense.shape, 2), int)
        for leg, index in zip(legs, np.indices(dense.shape)):
            totals += np.array(leg.by_index)[index]
        is_allowed = (totals[..., 0] == 0) & (totals[..., 1] % 2 == 0)
        array = ChargedArray.from_dense(dense, Layout(MODULO, legs[:cut], legs[cut:], (0, 0)))
        assert array.size == is_allowed.sum()
        assert array.layout.matching.count == len(list(array.blocks()))
        for order in itertools.permutations(range(ndim)):
            cut = rng.integers(ndim + 1)
            moved = array.arranged(order[:cut], order[cut:])
            assert np.array_equal(moved.to_dense(), np.transpose(dense * is_allowed, order))


def quench(sites):
    h = tn.models.heisenberg(sites, delta=0)
    y0 = tn.MPS.product([UP, UP[::-1]] * (sites // 2)).with_charges(tn.Charges.find(h))
    return tn.evolve(tn.Schrodinger(h), y0, [0, 0.6], dt=0.3, method=tn.TwoSite(cutoff=1e-4)).state


def test_a_uniform_stretch_shares_its_kernels_though_its_charges_rise(monkeypatch):
    built = []

    def counted(*args):
        built.append(None)
        return sectors.ChargedKernel(*args)

    monkeypatch.setattr(compiler, "ChargedKernel", counted)
    quench(16)
    short = len(built)
    quench(32)
    assert len(built) - short == short


def test_no_bit_depends_on_what_is_cached(monkeypatch):
    expected = quench(8).to_dense()
    monkeypatch.setattr(layouts, "_cache", layouts._Cache())
    monkeypatch.setattr(layouts, "_CACHE_BYTES", 0)
    monkeypatch.setattr(layouts, "_layout", layouts._layout.__wrapped__)
    monkeypatch.setattr(layouts, "fused", fusions.Fusion)
    assert np.array_equal(quench(8).to_dense(), expected)
