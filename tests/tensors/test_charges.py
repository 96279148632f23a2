"""Tensors with charges against their dense forms: conversion, algebra and measurements."""

import pickle

import networkx as nx
import numpy as np
import pytest
from charged import settings as charged_settings
from dense import (
    DOWN,
    PLUS,
    UP,
    X,
    Y,
    Z,
    dtypes,
    error,
    given_more_if_slow,
    heisenberg_terms,
    matrix,
    normal,
    seeds,
)
from hypothesis import given, settings

import tnflow as tn
from tnflow.kernels.channels import Channels
from tnflow.tensors.base import data_of

SPIN = tn.models.spin(0.5)


def sz(sites):
    return tn.Charges([SPIN.charges] * sites)


def close(found, expected, tol=1e-11):
    found = found.to_dense() if hasattr(found, "to_dense") else found
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) <= tol * max(
        1, np.linalg.norm(expected)
    )


@pytest.mark.slow
@settings(max_examples=80)
@given(charged_settings(), dtypes, seeds)
def test_states_equal_their_dense_forms(setting, dtype, seed):
    x = setting.state(3, seed, dtype)
    y = 2 * setting.state(2, seed + 1, charge=x.charge)
    a, b = x.to_dense(), y.to_dense()
    assert (setting.of_basis()[a.ravel() != 0] == setting.reduce(x.charge)).all()
    assert x.norm() == pytest.approx(1) == np.linalg.norm(a)
    assert x.inner(y) == pytest.approx(np.vdot(a, b))
    assert x.distance(y) == pytest.approx(np.linalg.norm(a - b))
    results = [
        (x + y, a + b),
        ((x - 1j * y).round(), a - 1j * b),
        (y.conj() + x, b.conj() + a),
        (x + y.without_charges(), a + b),
        (y.pad(5), b),
        (pickle.loads(pickle.dumps(y)) + y, 2 * b),
        (tn.TreeState.from_dense(setting.graph, b, setting.dims).with_charges(x.charges), b),
        ((x + y).without_charges().pad(9).with_charges(x.charges), a + b),
    ]
    for found, expected in results:
        assert close(found, expected)
        assert (found.charges, found.charge) == (setting.charges, x.charge)
    assert close(y.contract().data, b) and y[(0,) * b.ndim] == pytest.approx(b.flat[0])
    for edge in setting.graph.edges:
        values, expected = (z.singular_values(edge) for z in (y, y.without_charges()))
        assert np.allclose(values[values > 1e-12], expected[expected > 1e-12])


@pytest.mark.slow
@given_more_if_slow(charged_settings(), dtypes, seeds, examples=(25, 80))
def test_operators_equal_their_dense_forms_in_any_gauge(setting, dtype, seed):
    (plain, dense), x = setting.operator(seed, dtype), setting.state(3, seed)
    vector, rng = x.to_dense().ravel(), np.random.default_rng(seed)
    for h in (plain, plain.round(), plain.with_charges(x.charges), (plain + plain).round() / 2):
        a = h.with_charges(x.charges)
        assert not any(a.charge)
        assert (
            close(a, dense)
            and close(a.H, dense.conj().T)
            and close(a @ h + a, dense @ dense + dense)
        )
        assert close((a + a.H).round(), dense + dense.conj().T)
        assert (h @ x).charge == x.charge and close(h @ x, dense @ vector)
        assert close(a @ x.without_charges(), dense @ vector)
        assert x.expect(h) == pytest.approx(np.vdot(vector, dense @ vector))
        assert a.inner(a) == pytest.approx(np.linalg.norm(dense) ** 2)
    product = {site: normal(rng, (n, n)) for site, n in list(setting.dims.items())[::2]}
    expected = np.vdot(vector, matrix([(1, product)], setting.dims) @ vector)
    assert x.expect(product) == pytest.approx(expected)
    breaking = tn.TreeOperator.from_terms(setting.graph, [(1, product)], setting.dims)
    assert x.expect(breaking) == pytest.approx(expected)


@settings(max_examples=60)
@given(charged_settings(), dtypes, seeds)
def test_find_tells_apart_all_that_the_true_charges_do(setting, dtype, seed):
    h, dense = setting.operator(seed, dtype)
    for gauge in (h, h.round()):
        found = tn.Charges.find(gauge)
        modulo = found.modulo if isinstance(found.modulo, tuple) else (found.modulo,)
        values = {
            k: np.reshape(on_site, (len(on_site), len(modulo)))
            for k, on_site in found.values.items()
        }
        ours, true = setting._replace(values=values, modulo=modulo).of_basis(), setting.of_basis()
        same, truly_same = ((q[:, None] == q).all(axis=2) for q in (ours, true))
        assert not dense[~same].any() and not (same & ~truly_same).any()
        assert close(gauge.with_charges(found), dense)


def chain(terms, sites, size=2):
    return tn.MPO.from_terms(terms, [size] * sites)


@pytest.mark.parametrize(
    ("h", "values", "modulo"),
    [
        (tn.models.heisenberg(30), [0, 1], None),
        (chain(heisenberg_terms(nx.cycle_graph(9).edges), 9).round(), [0, 1], None),
        (chain([(1, {k: X, k + 1: X}) for k in range(7)] + [(1, {0: Z})], 8), [0, 1], 2),
        (tn.models.ising(8), [(), ()], ()),
        (tn.models.hubbard(6, u=4), tn.models.electron().charges, (None, None)),
        (
            chain(
                [
                    (1, {k: np.roll(np.eye(3), 1, 0), k + 1: np.roll(np.eye(3), -1, 0)})
                    for k in range(4)
                ],
                5,
                3,
            ),
            [0, 1, 2],
            3,
        ),
    ],
    ids=["Heisenberg", "ring", "parity", "nothing", "Hubbard", "clock"],
)
def test_find_gives_the_usual_charges(h, values, modulo):
    found = tn.Charges.find(h)
    assert found.modulo == modulo
    if modulo == 3:  # 2 generates that group as well as 1
        values = [value * found.values[0][1] % 3 for value in values]
    assert found.values == [values] * len(h.dims)


def test_a_diagonal_operator_conserves_each_site():
    h = tn.models.ising(12, g=0)
    found = tn.Charges.find(h)
    x = tn.MPS.product([UP, DOWN] * 6).with_charges(found)
    assert x.charge == (0, 1) * 6
    state = tn.evolve(tn.Schrodinger(h), x, [0, 1], method=tn.Splitting(rank=4), dt=1).state
    assert x.inner(state) == pytest.approx(np.exp(-11j))


def test_conversion_keeps_an_operator_compact_real_and_with_its_identities():
    h = chain(heisenberg_terms(nx.path_graph(20).edges), 20).with_charges(sz(20))
    assert (max(h.ranks), h.dtype) == (5, float)
    assert {(9, 10), (10, 9)} <= Channels(data_of(h)).identity.keys()


@pytest.mark.slow
def test_a_term_of_low_rank_is_kept_or_refused():
    sites, up = range(100), tn.MPS.product([UP] * 100).with_charges(sz(100))
    exchange = heisenberg_terms(nx.path_graph(100).edges)
    h = chain([*exchange, (1, dict.fromkeys(sites, np.outer(UP, UP)))], 100)
    assert up.inner(h @ up) == pytest.approx(99 / 4 + 1)
    assert tn.Charges.find(h).values == [[0, 1]] * 100
    for factor in (np.outer(UP, DOWN), np.outer(PLUS, PLUS)):
        with pytest.raises(ValueError, match="breaks the symmetry"):
            chain([*exchange, (1, dict.fromkeys(sites, factor))], 100) @ up


def test_an_operator_may_carry_a_charge():
    x = tn.MPS.random([2] * 6, 4, charges=sz(6), charge=2, seed=0)
    terms = [(k + 1j, {k: X + 1j * Y}) for k in range(6)]
    raising = chain(terms, 6)
    assert raising.with_charges(sz(6)).charge == 2 == -raising.with_charges(sz(6)).H.charge
    assert (raising @ x).charge == 4 and close(
        raising @ x, matrix(terms, [2] * 6) @ x.to_dense().ravel()
    )
    assert (raising @ x).inner(x) == 0 == x.expect(raising)
    assert x.distance(raising @ x) == pytest.approx(np.hypot(1, (raising @ x).norm()))
    beyond = raising @ (raising @ (raising @ x))
    assert beyond.norm() == 0 == beyond.round().norm() and close(beyond + x, x.to_dense())
    with pytest.raises(ValueError, match="changes the charge by 2.*without_charges"):
        tn.evolve(tn.Linear(raising), x, [0, 1], dt=1, method=tn.Splitting())


def test_truncation_compares_singular_values_across_sectors():
    x = tn.MPS.random([2] * 10, 32, charges=sz(10), dtype=complex, seed=0)
    for rank in (3, 8):
        assert error(x.round(rank), x.without_charges().round(rank).to_dense()) < 1e-11
    assert sum(core.size for core in data_of(x).cores) < sum(core.size for core in x.cores) / 3


def test_padding_opens_sectors_up_to_the_whole_space():
    neel = tn.MPS.product([UP, DOWN] * 5).with_charges(sz(10))
    assert neel.pad(100).ranks == (1, 2, 4, 8, 16, 32, 16, 8, 4, 2, 1)
    assert neel.pad(6).ranks == (1, 2, 4, 6, 6, 6, 6, 6, 4, 2, 1)
    assert len(set(data_of(neel.pad(6)).cores[5].legs[1].charges)) >= 3


def test_changing_a_core_keeps_the_charges_or_is_refused():
    x = tn.MPS.product([UP, DOWN, UP]).with_charges(sz(3))
    x.replace(1, np.reshape(2 * UP, (2, 1, 1)))
    assert (x.charge, x.norm()) == (3, 2)
    with pytest.raises(ValueError, match="no definite charge"):
        x.replace(1, np.reshape(PLUS, (2, 1, 1)))
    assert (x.charge, x.norm()) == (3, 2)


NEEL = tn.MPS.product([UP, DOWN] * 2).with_charges(sz(4))
FIELD = tn.models.heisenberg(4) + chain([(1e-6, {2: X})], 4)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: tn.Charges([0, 1]), ValueError, "one for each of its basis states"),
        (lambda: tn.Charges([[0.5, -0.5]]), TypeError, "twice"),
        (lambda: tn.Charges([[0, 1], [(0, 1), (1, 1)]]), ValueError, "same number"),
        (lambda: tn.Charges([]), ValueError, "empty"),
        (lambda: tn.Charges([[0, 1]], modulo=(2, 2)), ValueError, "modulo has 2"),
        (lambda: tn.Charges([[0, 1]], modulo=-2), ValueError, "modulo must"),
        (lambda: tn.Charges.find(NEEL), TypeError, "operator must be"),
        (lambda: NEEL.with_charges([[1, -1]] * 4), TypeError, "tn.Charges"),
        (lambda: NEEL.with_charges(sz(5)), ValueError, "site 4"),
        (lambda: tn.MPS.product([PLUS] * 4).with_charges(sz(4)), ValueError, "no definite charge"),
        (
            lambda: tn.MPS.random([2] * 4, 2, charges=sz(4), charge=1, seed=0),
            ValueError,
            "no basis state",
        ),
        (lambda: tn.MPS.random([2] * 4, 2, charge=0, seed=0), ValueError, "needs charges"),
        (lambda: FIELD @ NEEL, ValueError, "a term on site 2 changes"),
        (
            lambda: tn.evolve(tn.Schrodinger(FIELD), NEEL, [0, 1], dt=1, method=tn.Splitting()),
            ValueError,
            "term on site 2",
        ),
        (lambda: tn.ground_state(FIELD, NEEL), ValueError, "term on site 2"),
        (lambda: NEEL + tn.MPS.product([UP] * 4), ValueError, "0 and 4.*without_charges"),
        (lambda: NEEL * NEEL, ValueError, "without_charges"),
        (lambda: tn.project(NEEL, NEEL), ValueError, "without_charges"),
        (lambda: tn.retract(NEEL, np.ones([2] * 4)), ValueError, "without_charges"),
        (lambda: tn.retract(NEEL, tn.lazy(NEEL) ** 2), ValueError, "without_charges"),
        (lambda: tn.retract(NEEL, tn.MPS.product([UP] * 4)), ValueError, "charge 4.*has 0"),
        (
            lambda: tn.inverse(tn.MPO.identity([2] * 4).with_charges(sz(4)), 2),
            ValueError,
            "without_",
        ),
    ],
)
def test_what_cannot_have_charges_says_so(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
