"""Finding and imposing charges where the channels of an operator are nearly dependent."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from dense import DOWN, PLUS, UP, X, Y, Z, error, heisenberg_terms

import tnflow as tn
from tnflow.kernels.channels import Channels
from tnflow.tensors.base import data_of

DECAYS = {"1/r": lambda r: 1 / r, "1/r^3": lambda r: r**-3.0, "Gauss": lambda r: np.exp(-r * r / 8)}


def long_range(sites, decay):
    """Exchange, and a Dzyaloshinskii-Moriya term that decays otherwise, in Pauli matrices."""
    for i, j in itertools.combinations(range(sites), 2):
        yield from ((decay(j - i), {i: p, j: p}) for p in (X, Y, Z))
        yield from (
            (sign * decay(j - i + 1), {i: a, j: b}) for sign, a, b in [(1, X, Y), (-1, Y, X)]
        )


def assert_conserves_sz(h):
    charges = tn.Charges.find(h)
    assert charges == tn.Charges({site: [0, 1] for site in range(len(h.dims))})
    blocked = h.with_charges(charges)
    assert blocked.charge == 0 and blocked.without_charges().distance(h) < 1e-10 * h.norm()
    return blocked


@pytest.mark.parametrize("decay", DECAYS)
def test_couplings_that_decay_with_distance(decay):
    h = tn.MPO.from_terms(long_range(18, DECAYS[decay]), [2] * 18)
    blocked = assert_conserves_sz(h)
    assert max(blocked.ranks) <= max(h.ranks)
    assert {(11, 12), (12, 11)} <= Channels(data_of(blocked)).identity.keys()
    assert_conserves_sz(h.round())


def test_couplings_that_decay_on_a_tree():
    graph, dims = nx.balanced_tree(2, 3), dict.fromkeys(range(15), 2)
    assert_conserves_sz(tn.TreeOperator.from_terms(graph, long_range(15, DECAYS["1/r"]), dims))


@pytest.mark.parametrize("time", [0.01, 0.3])
def test_a_compressed_propagator(time):
    dense = scipy.linalg.expm(-1j * time * tn.models.heisenberg(7).to_dense())
    assert error(assert_conserves_sz(tn.MPO.from_dense(dense, [2] * 7)), dense) < 1e-10


@pytest.mark.parametrize(("breaking", "modulo"), [({3: X}, ()), ({2: X, 13: X}, 2)])
def test_a_weak_term_among_them_still_counts(breaking, modulo):
    h = tn.MPO.from_terms([*long_range(16, DECAYS["1/r"]), (1e-7, breaking)], [2] * 16)
    for gauge in (h, h.round()):
        assert tn.Charges.find(gauge).modulo == modulo
        with pytest.raises(ValueError, match="breaks the symmetry"):
            gauge.with_charges(tn.Charges([[0, 1]] * 16))


@pytest.mark.parametrize(("factor", "modulo"), [((PLUS, PLUS), ()), ((UP, DOWN), 50)])
def test_find_sees_a_term_of_low_rank(factor, modulo):
    terms = heisenberg_terms(nx.path_graph(50).edges)
    h = tn.MPO.from_terms([*terms, (1, dict.fromkeys(range(50), np.outer(*factor)))], [2] * 50)
    assert tn.Charges.find(h).modulo == modulo


@pytest.mark.parametrize("sites", [1, 3])
def test_zero_conserves_everything(sites):
    h = tn.MPO.from_terms([(1, {0: X})], [2] * sites)
    for zero in (0 * h, h - h):
        assert np.size(tn.Charges.find(zero).modulo) == sites
