"""Charge blocks to and from TeNPy, checked by its own contractions and algorithms."""

import contextlib
import copy

import numpy as np
import pytest
from dense import DOWN, PLUS, UP, X, Z, dtypes, error, matrix, seeds
from hypothesis import given
from hypothesis import strategies as st
from interop.test_interop import SITES, amplitudes, charged_state, model_of, tenpy_matrix
from tenpy.algorithms import dmrg
from tenpy.linalg.np_conserved import Array
from tenpy.models.hubbard import FermiHubbardChain
from tenpy.models.spins import SpinChain
from tenpy.networks.mps import MPS
from tenpy.networks.site import GroupedSite, SpinHalfFermionSite, SpinHalfSite, SpinSite

import tnflow as tn
from tnflow.arrays.charged import ChargedArray

pytestmark = pytest.mark.filterwarnings("ignore:unit_cell_width")
SZ = SpinHalfSite("Sz")


@contextlib.contextmanager
def no_dense_cores():
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(ChargedArray, "to_dense")
        patch.delattr(ChargedArray, "from_dense")
        patch.delattr(Array, "to_ndarray")
        yield


@given(st.sampled_from(list(SITES)), st.integers(1, 4), dtypes, seeds, st.sampled_from("ABG"))
def test_blocks_from_tenpy_and_back(kind, length, dtype, seed, form):
    array, sites = charged_state(kind, length, dtype, seed), [SITES[kind][0]] * length
    psi = tn.to_tenpy(tn.MPS.from_dense(array), sites)
    psi.convert_form(form)
    x = tn.from_tenpy(psi, charges=True)
    assert error(x, array) < 1e-12 and x.dtype == dtype and x.ranks[1:-1] == tuple(psi.chi)
    assert np.ravel(x.charge if x.charges else []).tolist() == list(psi.get_total_charge(True))
    back = tn.to_tenpy(x, sites)
    back.test_sanity()
    assert error(amplitudes(back), array) < 1e-12 and back.norm_test().max() < 1e-12
    assert back.overlap(psi) == pytest.approx(np.vdot(array, array))


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (SpinChain({"L": 6, "conserve": "Sz", "S": 1}), ["up", "down", "up"] * 2),
        (SpinChain({"L": 6, "conserve": "parity", "Jy": 0.3, "hz": 0.2}), ["up", "down"] * 3),
        (FermiHubbardChain({"L": 4, "U": 3.0}), ["up", "down", "up", "empty"]),
    ],
    ids=["Sz", "parity", "Hubbard"],
)
def test_a_ground_state_of_tenpy_keeps_its_blocks(model, start):
    psi = MPS.from_product_state(model.lat.mps_sites(), start)
    options = {"trunc_params": {"chi_max": 30}, "max_sweeps": 2}
    energy, _ = dmrg.TwoSiteDMRGEngine(psi, model, options).run()
    x, h = (tn.from_tenpy(theirs, charges=True) for theirs in (psi, model.H_MPO))
    assert h.charges == x.charges and not np.any(h.charge)
    assert x.expect(h) == pytest.approx(energy) and error(x, amplitudes(psi)) < 1e-13
    assert tn.to_tenpy(h, psi.sites).expectation_value(psi) == pytest.approx(energy)
    assert psi.overlap(tn.to_tenpy(1j * (h @ x), psi.sites)) == pytest.approx(1j * energy)


def test_hubbard_and_its_signs_are_those_of_tenpy():
    model, h = FermiHubbardChain({"L": 4, "U": 3.0}), tn.models.hubbard(4, u=3)
    assert error(tn.from_tenpy(model.H_MPO), h.to_dense()) < 1e-14
    x, site = (
        tn.MPS.random(h.dims, 8, charges=tn.Charges.find(h), dtype=complex, seed=0),
        tn.models.electron(),
    )
    theirs = tn.to_tenpy(x, model.lat.mps_sites()).correlation_function("Cdd", "Cd")
    for i, j in [(0, 3), (2, 0), (1, 1)]:
        terms = [(1, [(i, site.cdag_down), (j, site.c_down)])]
        op = tn.MPO.from_terms(terms, h.dims, parity=[site.parity] * 4)
        assert x.expect(op) == pytest.approx(theirs[i, j])


@pytest.mark.parametrize(
    ("h", "site", "charge", "theirs"),
    [
        (tn.models.heisenberg(6), SZ, 2, [2]),
        (tn.models.heisenberg(5), SpinHalfSite("parity"), 2, [1]),
        (tn.models.hubbard(4, u=1), SpinHalfFermionSite("N", "Sz"), (3, 1), [4, 2]),
        (tn.models.hubbard(4, u=1), SpinHalfFermionSite("parity", None), (2, 1), [1]),
    ],
    ids=["Sz", "its parity", "N and Sz", "parity of N"],
)
def test_found_charges_become_those_of_the_sites(h, site, charge, theirs):
    x = tn.MPS.random(h.dims, 7, charges=tn.Charges.find(h), charge=charge, seed=0)
    with no_dense_cores():
        psi = tn.to_tenpy(2 * x, [site] * len(h.dims))
        back = tn.from_tenpy(psi, charges=True)
    psi.test_sanity()
    assert list(psi.get_total_charge(True)) == theirs == np.ravel(back.charge).tolist()
    assert error(2 * x, amplitudes(psi)) < 1e-13 and error(back, amplitudes(psi)) < 1e-13


def test_charges_that_do_not_imply_those_of_the_sites():
    parity = tn.Charges([[0, 1]] * 4, modulo=2)
    sharp = tn.MPS.random([2] * 4, 4, charges=tn.Charges([[0, 1]] * 4), seed=0).with_charges(parity)
    for site in (SZ, SpinHalfSite("None")):
        assert error(sharp, amplitudes(tn.to_tenpy(sharp, [site] * 4))) < 1e-13
    with pytest.raises(ValueError, match="no definite charge"):
        tn.to_tenpy(tn.MPS.random([2] * 4, 4, charges=parity, seed=0), [SZ] * 4)
    with pytest.raises(TypeError, match="True or False"):
        tn.from_tenpy(tn.to_tenpy(sharp, [SZ] * 4), charges=parity)


@pytest.mark.parametrize("charges", [False, True])
@pytest.mark.parametrize(("length", "groups"), [(4, [2]), (5, [3]), (4, [2, 2])], ids=str)
@pytest.mark.parametrize("conserve", ["Sz", "parity"])
def test_grouped_sites_have_the_basis_of_np_kron(conserve, length, groups, charges):
    model = SpinChain({"L": length, "S": 1, "conserve": conserve, "hz": 0.3, "D": 0.2})
    h, sites = tn.from_tenpy(model.H_MPO), model.lat.mps_sites()
    x = tn.MPS.random(h.dims, 5, charges=tn.Charges.find(h), seed=0)
    psi, op = tn.to_tenpy(x, sites), copy.deepcopy(model.H_MPO)
    for count in groups:
        psi.group_sites(count)
        op.group_sites(count, psi.sites)
    grouped, grouped_h = (tn.from_tenpy(theirs, charges=charges) for theirs in (psi, op))
    assert error(grouped, x.to_dense()) < 1e-13 and error(grouped_h, h.to_dense()) < 1e-13
    back = tn.to_tenpy(grouped, psi.sites)
    assert error(amplitudes(back), amplitudes(psi)) < 1e-13
    assert error(tn.from_tenpy(tn.to_tenpy(grouped_h, psi.sites)), h.to_dense()) < 1e-13


def test_the_first_spin_of_a_grouped_product_state():
    psi = MPS.from_product_state([SpinSite(1, "Sz")] * 4, ["up", "down"] * 2)
    psi.group_sites(2)
    assert tn.from_tenpy(psi).expect({0: np.kron(np.diag([-1, 0, 1]), np.eye(3))}) == 1


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("policy", ["same", "independent", "drop"])
def test_grouped_sites_with_each_policy_for_charges(policy, is_sorted):
    site = GroupedSite([SpinHalfSite("Sz", sort_charge=is_sorted)] * 2, charges=policy)
    psi = MPS.from_product_state([site] * 2, ["up_0 down_1", "down_0 down_1"])
    for charges in (False, True):
        x = tn.from_tenpy(psi, charges=charges)
        assert x[0b01, 0b11] == 1
        assert tn.to_tenpy(x, psi.sites).overlap(psi) == pytest.approx(1)


@pytest.mark.parametrize("charges", [False, True])
def test_a_state_that_is_not_finite_is_refused(charges):
    psi = MPS.from_product_state([SZ] * 2, ["up", "down"])
    psi.set_B(1, psi.get_B(1) * np.nan)
    with pytest.raises(ValueError, match="core 1 has NaN"):
        tn.from_tenpy(psi, charges=charges)


@pytest.mark.slow
def test_a_term_of_low_rank_is_kept_or_refused():
    def with_product_of(factor):
        terms = [(1, {k: Z, k + 1: Z}) for k in range(99)] + [
            (1, dict.fromkeys(range(100), factor))
        ]
        return tn.to_tenpy(tn.MPO.from_terms(terms, [2] * 100), [SZ] * 100)

    up = MPS.from_product_state([SZ] * 100, ["up"] * 100)
    assert with_product_of(np.outer(UP, UP)).expectation_value(up) == pytest.approx(100)
    for factor in (np.outer(UP, DOWN), np.outer(PLUS, PLUS)):
        with pytest.raises(ValueError, match="no definite charge"):
            with_product_of(factor)


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("weight", [0, 2j])
def test_multiples_of_the_identity(weight, length):
    theirs = tn.to_tenpy(weight * tn.MPO.identity([2] * length), [SZ] * length)
    found = tn.from_tenpy(theirs, charges=True).to_dense()
    np.testing.assert_allclose(found, weight * np.eye(2**length))


def test_tol_drops_the_stray_terms_of_an_operator():
    h = tn.models.heisenberg(4)
    theirs = tn.to_tenpy(h + tn.MPO.from_terms([(1e-8, {2: X})], h.dims), [SZ] * 4, tol=1e-6)
    assert error(h, tenpy_matrix(theirs)) < 1e-13


@given(st.lists(st.text("1z+-", min_size=4, max_size=4), min_size=1, max_size=5), st.booleans())
def test_any_operator_has_both_identity_channels_on_all_bonds(words, is_rounded):
    letters = {"1": np.eye(2), "z": Z, "+": np.outer(UP, DOWN), "-": np.outer(DOWN, UP)}
    changes = [word.count("+") - word.count("-") for word in words]
    terms = [
        (1 + k, {site: letters[letter] for site, letter in enumerate(word)})
        for k, word in enumerate(words)
        if changes[k] == changes[0]
    ]
    op = tn.MPO.from_terms(terms, [2] * 4)
    theirs = tn.to_tenpy(op.round() if is_rounded else op, [SZ] * 4)
    theirs.test_sanity()
    back = tn.from_tenpy(theirs, charges=True)
    assert error(back, matrix(terms, op.dims)) < 1e-13 and back.charge == 2 * changes[0]
    for site in range(4):
        core = theirs.get_W(site).transpose(["wL", "wR", "p", "p*"]).to_ndarray()
        for marks in (theirs.IdL, theirs.IdR):
            assert np.array_equal(core[marks[site], marks[site + 1]], np.eye(2))


@pytest.mark.parametrize("is_rounded", [False, True])
@pytest.mark.parametrize("conserve", ["Sz", "None"])
def test_single_site_dmrg_runs_as_it_comes(conserve, is_rounded):
    h, sites = tn.models.heisenberg(6), [SpinHalfSite(conserve)] * 6
    psi = MPS.from_product_state(sites, ["up", "down"] * 3)
    model = model_of(tn.to_tenpy(h.round() if is_rounded else h, sites))
    energy, _ = dmrg.SingleSiteDMRGEngine(psi, model, {"trunc_params": {"chi_max": 8}}).run()
    assert energy == pytest.approx(np.linalg.eigvalsh(h.to_dense())[0])


@pytest.mark.parametrize("approximation", ["I", "II"])
def test_tenpy_exponentiates_an_operator_from_terms(approximation):
    h = tn.models.heisenberg(4, field=0.3)
    u = tn.from_tenpy(tn.to_tenpy(h, [SZ] * 4).make_U(1e-5, approximation))
    assert error((u.to_dense() - np.eye(16)) / 1e-5, h.to_dense()) < 1e-4
