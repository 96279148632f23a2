"""The guard raises at faults that are put into each stage of a kernel, and at nothing else."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from comparisons import without_guard
from dense import UP, X, Y, Z, normal

import tnflow as tn
from tnflow.arrays.legs import neutral
from tnflow.errors import InternalError
from tnflow.kernels import channels, dense, groups, guard, outline, wiring
from tnflow.sweep import local

PARITY = tn.Charges([[0, 1]] * 5, modulo=2)


def operator(scale=1.0):
    words = (Z, X, X), (X, X, Z), (X, Y), (Z,)
    terms = [(scale, dict(enumerate(w, at))) for w in words for at in range(6 - len(w))]
    return tn.MPO.from_terms(terms, [2] * 5)


def evolved(h, y0, t=0.1, method=None):
    method = method or tn.Splitting(rank=4)
    return tn.evolve(tn.Schrodinger(h), y0, [0, t], method=method, dt=1e249).state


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


FAULTS = {
    "gauge": doubled_merge,
    "coefficients": lambda p: spoil(p, channels, "blocks_of_core", weaker_coefficients),
    "bond": lambda p: spoil(p, channels, "blocks_of_bond", lambda b: b.chosen(np.s_[1:])),
    "transpose": lambda p: spoil(p, wiring.SiteMatrices, "dense", lambda m: m.swapaxes(1, 2)),
    "groups": lambda p: spoil(p, groups.Group, "_matrices", np.abs),
}


@pytest.mark.parametrize("charges", [None, PARITY], ids=["dense", "charged"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_shared_stage_is_an_error(fault, charges, monkeypatch):
    FAULTS[fault](monkeypatch)
    with pytest.raises(InternalError, match="bug in tnflow"):
        evolved(operator(), start(charges))


RUNS = {
    "Adaptive": lambda h, y0: evolved(h, y0, method=tn.Adaptive(1e-4)),
    "TwoSite": lambda h, y0: evolved(h, y0, method=tn.TwoSite()),
    "BUG": lambda h, y0: evolved(h, y0, method=tn.BUG()),
    "ground_state": tn.ground_state,
    "solve": lambda h, y0: tn.solve(h + 20 * tn.MPO.identity(h.dims), y0),
}


@pytest.mark.parametrize("name", RUNS)
def test_channels_that_lose_their_charge_stop_every_run_and_solve(name, monkeypatch):
    def without_offset(found):
        return found._replace(offset=neutral(found.leg.modulo))

    spoil(monkeypatch, outline, "_sorted_channels", without_offset)
    h = operator()
    for _ in range(2):  # a failed check does not count as done
        with pytest.raises(InternalError, match="bug in tnflow"):
            RUNS[name](h, start(PARITY))


def test_a_fault_in_an_update_alone_is_an_error(monkeypatch):
    spoil(monkeypatch, dense.DenseKernel, "block", lambda block: block.swapaxes(1, 2))
    with pytest.raises(InternalError, match="an environment update"):
        tn.solve(tn.models.heisenberg(5), tn.MPS.random([2] * 5, 3, seed=0))


def test_a_fault_in_single_precision_alone_is_an_error(monkeypatch):
    monkeypatch.setattr(local, "SINGLE_WORK", 0)
    spoil(monkeypatch, dense.DenseKernel, "_cast", lambda c: c * (1 + (c.real.itemsize == 4)))
    with pytest.raises(InternalError, match="a local product"):
        evolved(operator(), start())


def test_a_fault_in_terms_with_tiny_coefficients_is_an_error(monkeypatch):
    def without_small_blocks(found):
        return found[0].chosen(np.abs(found[0].coefficients) > 1e-15), found[1]

    spoil(monkeypatch, channels, "blocks_of_core", without_small_blocks)
    with pytest.raises(InternalError):
        evolved(operator(1e-22), start(), 1e21)


def test_a_crash_in_a_kernel_is_not_taken_for_bad_input(monkeypatch):
    spoil(monkeypatch, groups.Group, "_matrices", lambda matrices: matrices[..., :-1])
    with pytest.raises(InternalError) as caught:
        evolved(operator(), start())
    assert isinstance(caught.value.__cause__, ValueError)
    assert not isinstance(caught.value, ValueError | RuntimeError)


@pytest.mark.parametrize("charges", [None, PARITY], ids=["dense", "charged"])
def test_the_guard_changes_no_bit_and_checks_a_structure_once(charges, monkeypatch):
    with without_guard():
        expected = evolved(operator(), start(charges)).to_dense()
    checks, h = [], operator()
    spoil(monkeypatch, guard.Guard, "check", checks.append)
    assert np.array_equal(evolved(h, start(charges)).to_dense(), expected)
    assert checks
    checks.clear()
    evolved(h, start(charges))
    assert not checks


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
def test_no_false_alarm_at_extreme_shapes(problem, monkeypatch):
    monkeypatch.setattr(local, "SINGLE_WORK", 0)
    h, y0 = problem()
    slope = (evolved(h, y0, 1e-4).inner(y0) - 1) / 1e-4
    assert slope == pytest.approx(1j * np.conj(y0.expect(h)), abs=1e-2)


@pytest.mark.parametrize("charges", [None, PARITY], ids=["dense", "charged"])
@pytest.mark.parametrize("scale", [1e-250, 1e-30, 1e-8, 1e7, 1e30, 1e250])
def test_no_false_alarm_at_extreme_scales(scale, charges, monkeypatch):
    monkeypatch.setattr(local, "SINGLE_WORK", 0)
    y0 = tn.MPS.random([2] * 5, 4, charges=charges, seed=0)
    assert evolved(operator(scale), y0, 0.1 / scale).distance(evolved(operator(), y0)) < 1e-7
