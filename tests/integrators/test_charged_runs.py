"""Methods and solvers with charges, against dense exponentials and eigenvalues."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from charged import settings as charged_settings
from dense import DOWN, UP, dtypes, error, given_more_if_slow, propagate, seeds, slow
from hypothesis import given
from hypothesis import strategies as st
from kernels.test_local_products import any_path, divided, frames

import tnflow as tn
from tnflow.arrays.cores import inner, mapped
from tnflow.kernels import compiler
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.tensors.base import data_of


@pytest.mark.slow
@given_more_if_slow(
    charged_settings(),
    st.integers(0, 4),
    dtypes,
    st.booleans(),
    st.booleans(),
    seeds,
    examples=(30, 120),
)
@pytest.mark.slow
def test_each_grouping_and_path_on_each_region(
    setting, depth, dtype, is_planned, on_operator, seed
):
    (h, dense), rng = setting.operator(seed, dtype), np.random.default_rng(seed)
    y = setting.state(3, seed, float)
    if on_operator:
        y = setting.operator(seed + 1)[0].with_charges(y.charges).round(3)
    data, optimize = data_of(y), "auto" if is_planned else any_path(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "cheapest", divided(depth))
        term = ProjectedOperator(data_of(h.with_charges(y.charges)), data.legs, optimize=optimize)
        for frame in frames(y):
            matrix = LocalSum([(1.0, term.local(frame))], frame)
            ket, bra = (mapped(lambda a: rng.standard_normal(a.shape), frame.centre) for _ in "kb")
            out = np.empty_like(matrix.pack(ket))
            matrix.apply(matrix.pack(ket), out)
            full_ket, full_bra = (
                data.with_cores(frame.snapshot(c).cores).to_dense().reshape(len(dense), -1)
                for c in (ket, bra)
            )
            assert inner(bra, matrix.unpack(out)) == pytest.approx(
                np.vdot(full_bra, dense @ full_ket)
            )


METHODS = {
    "Splitting": (tn.Splitting(rank=100), 1e-8),
    "TwoSite": (tn.TwoSite(), 2e-2),
    "BUG": (tn.BUG(), 2e-2),
    "Adaptive": (tn.Adaptive(1e-4), 1e-4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Splitting", "TwoSite", "BUG", slow("Adaptive")])
@given(charged_settings(), st.booleans(), seeds)
def test_every_method_follows_the_dense_exponential_from_a_product(name, setting, is_real, seed):
    (h, dense), (method, bound) = (
        setting.operator(seed, float if is_real else complex),
        METHODS[name],
    )
    y0, factor = setting.state(1, seed, float), 1 if is_real else -1j
    equation = tn.Linear(h) if is_real else tn.Schrodinger(h)
    state = tn.evolve(equation, y0, [0, 0.1], dt=0.01, method=method).state
    assert state.charge == y0.charge
    assert error(state, propagate(0.1 * factor * dense, y0.to_dense())) < bound


@given(charged_settings(max_nodes=3), seeds)
@pytest.mark.slow
def test_an_operator_as_the_unknown(setting, seed):
    h, dense = setting.operator(seed, hermitian=True)
    one = tn.TreeOperator.from_terms(setting.graph, [(1, {})], setting.dims)
    for method in (tn.Splitting(rank=100), tn.Adaptive(1e-5)):
        half = tn.evolve(
            tn.Linear(-h), one.with_charges(setting.charges), [0, 0.1], method=method, dt=0.1
        )
        assert (
            error(
                half.state, propagate(-0.1 * np.kron(dense, np.eye(len(dense))), np.eye(len(dense)))
            )
            < 1e-5
        )


@pytest.mark.slow
@given_more_if_slow(charged_settings(max_nodes=4), seeds, examples=(8, 25))
@pytest.mark.slow
def test_sources_drives_curves_and_fields(setting, seed):
    h, y0 = setting.operator(seed)[0], setting.state(2, seed)
    other = setting.state(2, seed + 1, charge=y0.charge)
    for equation in [
        tn.Linear([h, (h.H, np.cos)], source=lambda t: t * other.without_charges()),
        tn.Curve(lambda t: y0 + t * (h @ other)),
        tn.Field(lambda t, y: tn.lazy(h) @ y * y.norm() - other),
    ]:
        found, expected = (
            tn.evolve(equation, start, [0, 0.02], dt=0.01, method=tn.Splitting(rank=100)).state
            for start in (y0, y0.without_charges())
        )
        assert found.charge == y0.charge and error(found, expected.to_dense()) < 1e-4


@pytest.mark.slow
@given_more_if_slow(charged_settings(), dtypes, seeds, examples=(12, 25))
@pytest.mark.slow
def test_solvers_stay_in_the_sector(setting, dtype, seed):
    (h, dense), y0 = setting.operator(seed, dtype, hermitian=True), setting.state(1, seed, float)
    inside = (setting.of_basis() == setting.reduce(y0.charge)).all(axis=1)
    lowest = tn.ground_state(h, y0)
    assert lowest.converged and lowest.state.charge == y0.charge
    assert lowest.energy == pytest.approx(np.linalg.eigvalsh(dense[inside][:, inside])[0])
    shift = 2 * np.linalg.norm(dense, 2)
    a = h + tn.TreeOperator.from_terms(setting.graph, [(shift, {})], setting.dims)
    found = tn.solve(a, y0).state
    assert found.charge == y0.charge
    assert error(found, np.linalg.solve(a.to_dense(), y0.to_dense().ravel())) < 1e-7


def test_single_precision_with_charges_stays_within_the_tolerance(monkeypatch):
    h = tn.models.heisenberg(10)
    y0 = tn.MPS.random(h.dims, 32, dtype=complex, charges=tn.Charges.find(h), seed=0)
    monkeypatch.setattr("tnflow.sweep.local.SINGLE_WORK", 0)
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 0.1], dt=0.1, method=tn.Splitting()).state
    assert error(state, propagate(-0.1j * h.to_dense(), y0.to_dense())) < 1e-9


def lossy_chain():
    site = tn.models.fermion()
    terms = [(3, {k: site.n}) for k in range(3)]
    terms += [(-1, {a: site.cdag, b: site.c}) for a, b in [(0, 1), (1, 0), (1, 2), (2, 1)]]
    number = tn.MPO.from_terms([(1, {k: site.n}) for k in range(3)], [2] * 3)
    h = tn.MPO.from_terms(terms, [2] * 3, parity=[site.parity] * 3)
    return h, number, tn.MPS.product([UP, DOWN, DOWN])


@pytest.mark.parametrize(
    "method", [tn.Splitting(rank=4), tn.TwoSite(), tn.BUG(), slow(tn.Adaptive(1e-6))], ids=repr
)
@pytest.mark.slow
def test_the_charge_is_exact_after_long_cooling(method):
    h, number, y0 = lossy_chain()
    y0 = y0.with_charges(tn.Charges.find(h))
    state = tn.evolve(tn.Linear(-h), y0, [0, 20], dt=0.1, method=method, normalize=True).state
    assert state.expect(number) == pytest.approx(2, abs=1e-14)
    assert state.expect(h) == pytest.approx(6 - np.sqrt(2))


@pytest.mark.slow
def test_probes_of_many_leaves_do_not_multiply_in_their_parent():
    spin, star = tn.models.spin(1 / 2), nx.star_graph(6)
    pairs = (spin.sp, spin.sm), (spin.sm, spin.sp)
    terms = [(1 + k / 10, {0: a, k: b}) for k in range(1, 7) for a, b in pairs]
    h = tn.TreeOperator.from_terms(star, terms, dict.fromkeys(star, 2))
    y0 = tn.TreeState.product(star, {k: DOWN if k % 2 else UP for k in star})
    y0, answer = y0.with_charges(tn.Charges.find(h)), scipy.linalg.expm(-0.5j * h.to_dense())
    tracemalloc.start()
    run = tn.evolve(tn.Schrodinger(h), y0, [0, 0.5], method=tn.Adaptive(1e-3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(run.state, answer @ y0.to_dense().ravel()) < 1e-3
    assert peak < 5e7
