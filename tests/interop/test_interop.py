"""Conversions, checked through the dense forms and the algorithms of TeNPy and quimb themselves."""

import sys

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from dense import DOWN, PLUS, TREES, UP, X, Z, dtypes, error, heisenberg_terms, normal, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from tenpy.algorithms import dmrg, tdvp
from tenpy.algorithms.exact_diag import ExactDiag
from tenpy.models.lattice import Chain
from tenpy.models.model import MPOModel
from tenpy.models.spins import SpinChain
from tenpy.networks.mps import MPS
from tenpy.networks.purification_mps import PurificationMPS
from tenpy.networks.site import BosonSite, SpinHalfFermionSite, SpinHalfSite, SpinSite

import tnflow as tn

# TeNPy 1.1 asks for an option that 1.0 does not know, where a test builds a state by itself.
builds_states = pytest.mark.filterwarnings("ignore:unit_cell_width")

# Each kind of site, and the charges of its basis in the order that it has without conservation.
SITES = {
    "none": (SpinSite(1, "None"), [0, 0, 0]),
    "Sz": (SpinHalfSite("Sz"), [1, -1]),
    "parity": (BosonSite(3, "parity"), [0, 1, 0, 1]),
    "N and Sz": (SpinHalfFermionSite("N", "Sz"), [0, 1 + 1j, 1 - 1j, 2]),
}


def amplitudes(psi):
    """TeNPy's own contraction, with each basis vector put back where `perm` took it from."""
    theta = psi.norm * psi.get_theta(0, psi.L).to_ndarray()[0, ..., 0]
    array = np.empty_like(theta)
    array[np.ix_(*(site.perm for site in psi.sites))] = theta
    return array


def model_of(op):
    return MPOModel(Chain(op.L, op.sites[0]), op)


def tenpy_matrix(op):
    solver = ExactDiag(model_of(op))
    solver.build_full_H_from_mpo()
    entries = solver.full_H.split_legs().to_ndarray()
    array = np.empty_like(entries)
    array[np.ix_(*(site.perm for site in 2 * op.sites))] = entries
    return array


def charged_state(kind, length, dtype, seed):
    """A random array in the sector of one random basis vector."""
    rng, charges = np.random.default_rng(seed), np.array(SITES[kind][1])
    total = sum(np.ix_(*[charges] * length))
    total = total % 2 if kind == "parity" else total
    return normal(rng, total.shape, dtype) * (total == rng.choice(total.ravel()))


@pytest.mark.filterwarnings("error::UserWarning")
@settings(max_examples=40)
@given(st.sampled_from(list(SITES)), st.integers(1, 4), dtypes, seeds)
def test_states_to_tenpy_and_back(kind, length, dtype, seed):
    array = charged_state(kind, length, dtype, seed)
    other = tn.MPS.random(array.shape, 2, seed=0)
    x = tn.MPS.from_dense(array) + other - other  # a gauge that shows no charges
    psi = tn.to_tenpy(x, [SITES[kind][0]] * length)
    psi.test_sanity()
    assert error(amplitudes(psi), array) < 1e-12 and psi.dtype == dtype
    assert psi.norm == pytest.approx(np.linalg.norm(array)) and psi.norm_test().max() < 1e-12
    assert error(tn.from_tenpy(psi), array) < 1e-12


@pytest.mark.parametrize("conserve", ["Sz", "parity", "None"])
@builds_states
def test_the_basis_does_not_depend_on_what_is_conserved(conserve):
    sites = [SpinHalfSite(conserve)] * 3
    psi, x = MPS.from_product_state(sites, ["up", "down", "down"]), tn.MPS.product([UP, DOWN, DOWN])
    assert tn.from_tenpy(psi).distance(x) == 0
    assert tn.to_tenpy(2j * x, sites).expectation_value("Sz") == pytest.approx([0.5, -0.5, -0.5])
    assert psi.overlap(tn.to_tenpy(2j * x, sites)) == pytest.approx(2j)


@pytest.mark.parametrize("form", ["A", "B", "C", "G", "Th", ["A", "Th", "B", "G"], None])
def test_every_canonical_form(form):
    array = charged_state("Sz", 4, complex, 1)
    psi = tn.to_tenpy(tn.MPS.from_dense(array), [SITES["Sz"][0]] * 4)
    assert max(psi.chi) > 1
    if form is None:
        psi.set_B(1, 3 * psi.get_B(1), form=None)
        array = 3 * array
    else:
        psi.convert_form(form)
    assert error(tn.from_tenpy(psi), array) < 1e-13


@pytest.mark.parametrize("plus_hc", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"conserve": "Sz", "Jz": 0.4},
        {"conserve": "parity", "Jy": 0.3, "S": 1},
        {"conserve": "None", "hy": 0.7, "hx": 0.4},
    ],
)
def test_operators_from_tenpy_and_back(options, plus_hc):
    theirs = SpinChain({"L": 4, "hz": 0.2, "explicit_plus_hc": plus_hc, **options}).H_MPO
    plain = SpinChain({"L": 4, "hz": 0.2, **options, "conserve": "None"}).H_MPO
    op = tn.from_tenpy(theirs)
    assert error(op, tenpy_matrix(plain)) < 1e-13
    assert error(op, tenpy_matrix(tn.to_tenpy(op, theirs.sites))) < 1e-13


@pytest.mark.parametrize("length", [1, 3])
def test_an_operator_that_changes_the_charge(length):
    sites, raising = [SpinHalfSite("Sz")] * length, np.outer(UP, DOWN)
    op = tn.MPO.from_terms([(1 + 1j * k, {k: raising}) for k in range(length)], [2] * length)
    theirs, x = tn.to_tenpy(op, sites), tn.MPS.product([DOWN] * length)
    assert error(tn.from_tenpy(theirs), op.to_dense()) < 1e-13
    if length > 1:
        psi = tn.to_tenpy(x, sites)
        theirs.apply_naively(psi)
        psi.canonical_form(renormalize=False)
        assert error(amplitudes(psi), op.to_dense()[:, -1]) < 1e-13


@pytest.mark.slow
@builds_states
def test_a_dmrg_ground_state_with_conserved_sz_has_the_same_energy():
    model = SpinChain({"L": 8, "conserve": "Sz", "hz": 0.1})
    sites = model.lat.mps_sites()
    terms = heisenberg_terms(nx.path_graph(8).edges) + [(0.05, {k: Z}) for k in range(8)]
    h = tn.MPO.from_terms(terms, [2] * 8)  # the basis of TeNPy's SpinSite begins with spin down
    for theirs in (model, model_of(tn.to_tenpy(h, sites))):
        psi = MPS.from_product_state(sites, ["up", "down"] * 3 + ["up"] * 2)
        options = {"trunc_params": {"chi_max": 16}, "mixer": True, "max_sweeps": 4}
        energy, _ = dmrg.TwoSiteDMRGEngine(psi, theirs, options).run()
        x = tn.from_tenpy(psi)
        assert x.expect(h) == pytest.approx(energy, abs=1e-11)
        assert x.expect(tn.from_tenpy(model.H_MPO)) == pytest.approx(energy, abs=1e-11)
        assert x.entropy(4) == pytest.approx(psi.entanglement_entropy()[3])


def test_tenpy_carries_on_a_run_of_tnflow():
    sites = [SpinHalfSite("Sz")] * 5
    h = tn.MPO.from_terms(heisenberg_terms(nx.path_graph(5).edges), [2] * 5)
    start, method = tn.MPS.product([UP, DOWN, UP, DOWN, UP]), tn.Splitting(rank=4, local_tol=1e-13)
    x, y = (
        tn.evolve(tn.Schrodinger(h), start, [0, t], dt=t, method=method).state for t in (1, 1.1)
    )
    psi = tn.to_tenpy(x, sites)
    tdvp.TwoSiteTDVPEngine(psi, model_of(tn.to_tenpy(h, sites)), {"dt": 0.1, "N_steps": 1}).run()
    assert tn.from_tenpy(psi).distance(y) < 1e-8


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_charges_are_found_at_any_scale(scale):
    sites, h = [SpinHalfSite("Sz")] * 2, tn.MPO.from_terms(heisenberg_terms([(0, 1)]), [2, 2])
    for x in (h, tn.MPS.from_dense(X)):
        back = tn.from_tenpy(tn.to_tenpy(scale * x, sites))
        assert error(back / scale, x.to_dense()) < 1e-13


def test_what_has_no_definite_charge_is_refused():
    sites, x = [SpinHalfSite("Sz")] * 3, tn.MPS.product([UP, DOWN, UP])
    nearly = x + 1e-7 * tn.MPS.product([UP] * 3)
    field = tn.MPO.from_terms([(1, {0: Z, 1: Z}), (1e-8, {2: X})], [2] * 3)
    for mixed in (tn.MPS.product([UP, PLUS, UP]), tn.MPS.random([2] * 3, 2, seed=0), nearly, field):
        with pytest.raises(ValueError, match=r"2\*Sz, but x has no definite charge.*conserve=None"):
            tn.to_tenpy(mixed, sites)
    assert tn.from_tenpy(tn.to_tenpy(nearly, sites, tol=1e-6)).distance(x) < 1e-13


@builds_states
def test_what_tenpy_and_tnflow_do_not_share_is_refused():
    site, x = SpinHalfSite("Sz"), tn.MPS.product([UP, DOWN])
    tree = tn.TreeState.product(TREES["star"], {"a": UP})
    segment = MPS.from_product_state([site] * 2, [0, 1], bc="segment")
    for kind, message, call in [
        (ValueError, "bc='segment'", lambda: tn.from_tenpy(segment)),
        (ValueError, "one leg", lambda: tn.from_tenpy(PurificationMPS.from_infiniteT([site] * 2))),
        (TypeError, "pass model.H_MPO", lambda: tn.from_tenpy(SpinChain({"L": 2}))),
        (TypeError, "only chains", lambda: tn.to_tenpy(tree, [site])),
        (TypeError, "sites must be a list", lambda: tn.to_tenpy(x, site)),
        (ValueError, "2 sites, but sites lists 1", lambda: tn.to_tenpy(x, [site])),
        (ValueError, r"sites\[1\] has size 3", lambda: tn.to_tenpy(x, [site, SpinSite(1)])),
        (ValueError, "different charges", lambda: tn.to_tenpy(x, [site, SpinHalfSite("None")])),
        (ValueError, "norm 0.0", lambda: tn.to_tenpy(0 * x, [site] * 2)),
    ]:
        with pytest.raises(kind, match=message):
            call()


def quimb_dense(x):
    """quimb's own contraction, with the exponent applied here, as its versions differ in that."""
    plain = x.copy()
    plain.exponent = 0.0
    return 10**x.exponent * np.asarray(plain.to_dense())


@pytest.mark.parametrize("dims", [[3], [2, 3], [2, 3, 4, 2]])
@pytest.mark.parametrize("dtype", [float, complex])
def test_chains_to_quimb_and_back(dims, dtype):
    x = -2 * tn.MPS.random(dims, 3, dtype=dtype, seed=0)
    op = tn.MPO.from_dense(normal(np.random.default_rng(0), [np.prod(dims)] * 2, dtype), dims)
    for ours, kind in ((x, qtn.MatrixProductState), (op, qtn.MatrixProductOperator)):
        theirs = tn.to_quimb(ours)
        assert type(theirs) is kind and error(ours, quimb_dense(theirs)) < 1e-14
        back = tn.from_quimb(theirs)
        theirs.tensors[0].data[...] = 0
        assert type(back) is type(ours) and back.ranks == ours.ranks and back.dtype == dtype
        assert error(back, ours.to_dense()) == 0
    assert error(op @ x, quimb_dense(tn.to_quimb(op).apply(tn.to_quimb(x)))) < 1e-13


@pytest.mark.parametrize("make", [qtn.MPS_rand_state, qtn.MPO_rand])
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("length", [2, 3, 5])
def test_chains_from_quimb_in_any_axis_order(make, cyclic, length):
    theirs = make(length, 3, cyclic=cyclic, normalize=False, dtype=complex, seed=0)
    theirs.exponent = -2.5
    for tensor in theirs.tensors[1:]:
        tensor.transpose_(*tensor.inds[::-1])
    assert error(tn.from_quimb(theirs), quimb_dense(theirs)) < 1e-13


def test_a_chain_without_bonds_and_with_an_exponent_beyond_floats():
    theirs = qtn.MPS_computational_state("0110").squeeze()
    theirs.exponent = 400.0
    x = tn.from_quimb(theirs)
    assert x.log_norm() == pytest.approx(400 * np.log(10), abs=1e-10)
    assert (x / 1e200 / 1e200)[0, 1, 1, 0] == pytest.approx(1)


def test_general_networks_to_quimb_and_back():
    rng = np.random.default_rng(0)
    a, b, c = (normal(rng, [3] * axes, complex) for axes in (3, 4, 3))
    network = tn.Network(
        {
            0: tn.Tensor(a, [1, "hyper", ("bond", 0)]),
            "0": tn.Tensor(b, ["1", "hyper", "trace", "trace"]),
            ("c", 1): tn.Tensor(c, ["hyper", ("bond", 0), "k"]),
        }
    )
    expected, theirs = np.einsum("ihb,jhtt,hbk->ijk", a, b, c), tn.to_quimb(network)
    assert error(theirs.contract(output_inds=["1'", "1", "k"]).data, expected) < 1e-14
    back = tn.from_quimb(theirs)
    theirs.tensors[0].data[...] = 0
    assert list(back.tensors) == ["0'", "0", "('c', 1)"]
    for found in (back, network):
        assert error(found.contract().data, expected) < 1e-14


def test_a_tree_to_quimb_and_back():
    x = tn.TreeState.random(TREES["star"], {"d": 2, "a": 3, "c": 4}, 2, seed=0)
    theirs = tn.to_quimb(x)
    assert error(x, theirs.contract(output_inds=list("dac")).data) < 1e-14
    assert tn.TreeState(tn.from_quimb(theirs)).distance(x) < 1e-14


def test_a_peps_and_its_norm_from_quimb():
    peps = qtn.PEPS.rand(2, 3, 2, dtype=complex, seed=0)
    indices = peps.outer_inds()
    array, square = peps.contract(output_inds=indices).data, peps.H & peps
    peps.exponent = 3.0
    assert error(tn.from_quimb(peps).contract(indices).data, 1000 * array) < 1e-13
    assert complex(tn.from_quimb(square).contract()) == pytest.approx(np.vdot(array, array))


def test_what_is_no_chain_is_refused():
    lazy_gate = qtn.MPS_computational_state("010").gate(X, 1, contract=False)
    extra_leg = qtn.MPS_computational_state("010")
    extra_leg[1].new_ind("extra", 2)
    for theirs, message in ((lazy_gate, "one tensor on each site"), (extra_leg, "site 1 of x")):
        with pytest.raises(ValueError, match=f"{message}.*TensorNetwork"):
            tn.from_quimb(theirs)
    for convert in (tn.from_quimb, tn.to_quimb):
        with pytest.raises(TypeError, match="x must be .* not ndarray"):
            convert(X)


def test_a_missing_package_is_named(monkeypatch):
    for module in ("tenpy", "tenpy.networks", "quimb.tensor", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    x = tn.MPS.product([UP])
    for package, call in [
        ("physics-tenpy", lambda: tn.from_tenpy(x)),
        ("physics-tenpy", lambda: tn.to_tenpy(x, [])),
        ("quimb", lambda: tn.from_quimb(x)),
        ("quimb", lambda: tn.to_quimb(x)),
        ("matplotlib", x.draw),
        ("matplotlib", lambda: tn.draw_schedule([], x)),
    ]:
        with pytest.raises(ImportError, match=f"pip install {package}"):
            call()
