"""Kernels at extreme shapes and scales, and the faults that the comparisons must notice."""

import comparisons
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from dense import UP, X, Y, Z, normal

import tnflow as tn
from tnflow.arrays.legs import neutral
from tnflow.kernels import assembly, channels, compiler, groups, structure, wiring
from tnflow.sweep import local

PARITY = tn.Charges([[0, 1]] * 5, modulo=2)


def operator(scale=1.0):
    words = (Z, X, X), (X, X, Z), (X, Y), (Z,)
    terms = [(scale, dict(enumerate(w, at))) for w in words for at in range(6 - len(w))]
    return tn.MPO.from_terms(terms, [2] * 5)


def evolved(h, y0, t=0.1):
    return tn.evolve(tn.Schrodinger(h), y0, [0, t], dt=t, method=tn.Splitting(rank=4)).state


def start(charges=None):
    y0 = tn.MPS.product([UP] * 5)
    return y0.with_charges(charges) if charges else y0


def spoil(patch, owner, name, change):
    """Pass what a function returns through `change`."""
    function = getattr(owner, name)
    patch.setattr(owner, name, lambda *args: change(function(*args)))


def weaker_coefficients(found):
    blocks, site = found
    return blocks._replace(coefficients=blocks.coefficients * (1 - 1e-6)), site


def doubled_merge(patch):
    gather = channels.Channels._gather_identities

    def faulty(self, edge):
        gather(self, edge)
        self.stored[0] = self.stored[0] * (2 if edge == (1, 0) else 1)

    patch.setattr(channels.Channels, "_gather_identities", faulty)


def without_offset(found):
    return found._replace(offset=neutral(found.leg.modulo))


def wrong_in_single_precision(constants):
    factor = 1 + (constants.reals.itemsize == 4)
    return structure.Constants(factor * constants.entries, factor * constants.reals)


FAULTS = {
    "gauge": doubled_merge,
    "coefficients": lambda p: spoil(p, channels, "blocks_of_core", weaker_coefficients),
    "bond": lambda p: spoil(p, channels, "blocks_of_bond", lambda b: b.chosen(np.s_[1:])),
    "transpose": lambda p: spoil(p, wiring.SiteMatrices, "dense", lambda m: m.swapaxes(1, 2)),
    "groups": lambda p: spoil(p, groups.Group, "_matrices", np.abs),
    "offsets": lambda p: spoil(p, structure, "_sorted_channels", without_offset),
    "update": lambda p: spoil(p, compiler.Sized, "next_block", lambda b: b.transpose(0, 2, 1)),
    "single": lambda p: spoil(p, assembly.Assembly, "constants", wrong_in_single_precision),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_comparisons_notice_a_fault_in_each_stage(fault, monkeypatch):
    monkeypatch.setattr(assembly, "_structure", structure.Structure)  # past the cache
    FAULTS[fault](monkeypatch)
    with pytest.raises((AssertionError, ValueError), match=r"is off by|fit|opposite charges"):
        for seed in range(100):
            comparisons.compare(seed)


def star():
    graph, dims = nx.star_graph(9), dict.fromkeys(range(1, 10), 2)
    terms = [(1, {a: X, b: X}) for a in dims for b in dims if a < b]
    return tn.TreeOperator.from_terms(graph, terms, dims), tn.TreeState.random(
        graph, dims, 2, seed=0
    )


def huge_sparse_site():
    hop = scipy.sparse.diags([1.0, 1.0], offsets=[1, -1], shape=(50_000, 50_000))
    h = tn.MPO.from_terms([(1, {0: X, 1: hop}), (1, {0: Z})], [2, 50_000])
    return h, tn.MPS.random(h.dims, 2, seed=0)


def wide_bonds():
    rng, bonds = np.random.default_rng(0), [(1, 150), (150, 150), (150, 1)]
    h = tn.MPO([normal(rng, (left, 2, 2, right), complex) / 20 for left, right in bonds])
    return h, tn.MPS.random(h.dims, 2, seed=0)


def many_sectors():
    mode = tn.models.boson(300)
    terms = [
        (0.1, {0: a, 1: b}) for a, b in [(np.eye(2, k=1), mode.bdag), (np.eye(2, k=-1), mode.b)]
    ]
    h = tn.MPO.from_terms(terms, [2, 300])
    return h, tn.MPS.random(h.dims, 2, charges=tn.Charges([[0, 1], mode.charges]), seed=0)


def cancelling():
    return operator() + 1e8 * operator() - 1e8 * operator(), start()


@pytest.mark.parametrize("problem", [star, huge_sparse_site, wide_bonds, many_sectors, cancelling])
def test_extreme_shapes(problem, monkeypatch):
    monkeypatch.setattr(local, "SINGLE_WORK", 0)
    h, y0 = problem()
    slope = (evolved(h, y0, 1e-4).inner(y0) - 1) / 1e-4
    assert slope == pytest.approx(1j * np.conj(y0.expect(h)), abs=1e-2)


@pytest.mark.parametrize("charges", [None, PARITY], ids=["dense", "charged"])
@pytest.mark.parametrize("scale", [1e-250, 1e-30, 1e-8, 1e7, 1e30, 1e250])
def test_extreme_scales(scale, charges, monkeypatch):
    monkeypatch.setattr(local, "SINGLE_WORK", 0)
    y0 = tn.MPS.random([2] * 5, 4, charges=charges, seed=0)
    assert evolved(operator(scale), y0, 0.1 / scale).distance(evolved(operator(), y0)) < 1e-7
