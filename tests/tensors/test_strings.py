"""Matrices of fermions get their strings without `parity`, or are refused; never a wrong sign."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
from dense import X, Z, error, normal
from jordan_wigner import BOSON, ELECTRON, FERMION, SPIN, System, chain, density, system

import tnflow as tn
from tnflow.tensors.arithmetic.superoperators import projector

pytestmark = pytest.mark.filterwarnings("error")
C, CDAG, N, ONE = FERMION.c, FERMION.cdag, FERMION.n, FERMION.identity
UNKNOWN = r"string across site 1, and nothing tells.*parity="
HOP = [(1, {0: CDAG, 2: C})]


def hopping(pairs):
    return [(-1, {k: CDAG, m: C}) for i, j in pairs for k, m in ((i, j), (j, i))]


def test_a_ring_has_the_levels_of_free_fermions():
    ring = tn.MPO.from_terms(hopping([(0, 1), (1, 2), (2, 3), (3, 0)]), [2] * 4)
    assert np.linalg.eigvalsh(ring.to_dense())[0] == pytest.approx(-2)


@pytest.mark.parametrize("seed", range(12))
def test_terms_on_any_tree_among_other_sites(seed):
    model, rng = system(seed), np.random.default_rng(seed)
    terms = model.terms(rng)
    for count in range(1, 5):
        chosen = (model.modes[k] for k in rng.integers(len(model.modes), size=count))
        terms.insert(0, (rng.normal(), [(i, c + 0.5 * c.T + c.T @ c) for i, c in chosen]))
    assert error(model.operator(iter(terms)), model.dense(terms)) < 1e-13


@pytest.mark.parametrize(
    ("site", "matrix"), [(FERMION, N), (FERMION, ONE), (SPIN, SPIN.sz), (SPIN, X), (BOSON, BOSON.n)]
)
def test_what_shows_the_kind_of_a_site(site, matrix):
    model, terms = chain(FERMION, site, FERMION), [*HOP, (1, {1: matrix})]
    assert error(model.operator(terms), model.dense(terms)) == 0


@pytest.mark.parametrize(
    "matrices", [[], [Z], [np.asarray(N)], [N, X], [np.kron(Z, C)], [np.asarray(ELECTRON.sx)]]
)
def test_what_does_not(matrices):
    dims = [2, len(matrices[0]) if matrices else 2, 2]
    with pytest.raises(ValueError, match=UNKNOWN):
        tn.MPO.from_terms([*HOP, *((1, {1: m}) for m in matrices)], dims)


def test_two_orbitals_on_a_site_are_known_once_both_are_named():
    terms = [*HOP, (1, {1: np.kron(Z, C)}), (1, {1: np.kron(C, np.eye(2))})]
    model = chain(FERMION, ELECTRON, FERMION)
    assert error(model.operator(terms), model.dense(terms)) == 0


def test_plain_matrices_commute_and_strings_may_be_written_out():
    c, sign = np.asarray(C), ONE - 2 * N
    terms = [(1, {0: c.T @ sign, 1: sign, 2: c}), (1, {2: c + N})]
    expected = np.kron(np.kron(c.T, Z), c) + np.kron(np.eye(4), c + N)
    assert error(tn.MPO.from_terms(terms, [2] * 3), expected) == 0


def test_factors_anticommute_even_if_each_site_is_even():
    terms = [(1, [(0, C), (2, C), (0, CDAG), (2, CDAG)])]
    assert error(tn.MPO.from_terms(terms, [2] * 3), chain(*[FERMION] * 3).dense(terms)) == 0


@pytest.mark.parametrize("parity", [{0: [0, 1]}, [[0, 1], None, [0, 0]]])
def test_a_parity_that_denies_a_fermion_is_refused(parity):
    with pytest.raises(ValueError, match=r"site 2, which by parity has no such.*np\.asarray"):
        tn.MPO.from_terms(HOP, [2] * 3, parity=parity)
    tn.MPO.from_terms([(1, [(2, CDAG), (2, C)])], [2] * 3, parity=parity)


@pytest.mark.parametrize("seed", range(8))
def test_products_are_measured_with_their_strings(seed):
    model = system(seed)
    x = model.state(seed, charged=seed % 2)
    x = projector(x) if seed % 4 > 1 else x
    rest = {name: site.identity for name, site in model.sites.items()}
    for (i, a), (j, b) in itertools.permutations(model.modes, 2):
        product = {i: a.T + 0.3 * a @ a.T, j: b}
        product |= {name: m for name, m in rest.items() if name not in product}
        expected = np.trace(density(x) @ model.dense([(1, product)]))
        assert x.expect(product) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_correlations_and_observed_values(seed):
    model = system(seed, kinds=[FERMION] * 3)
    x, (first, second, *_) = model.state(seed), model.sites
    rho, lowered = density(x), [model.on(name, C) for name in model.sites]
    table = np.array([[np.trace(rho @ a.T @ b) for b in lowered] for a in lowered])
    assert np.allclose(x.correlations(CDAG, C), table)
    observe = {"hop": {second: CDAG, first: C}, "c": C, "sum": {first: C + N}}
    equation = tn.Schrodinger(model.operator([(1, {})]))
    found = tn.evolve(equation, x, [0], method=tn.TwoSite(), dt=1, observe=observe).observed
    assert found["hop"][0] == pytest.approx(table[1, 0])
    assert np.allclose(found["c"], [[np.trace(rho @ c) for c in lowered]])
    assert found["sum"][0] == pytest.approx(found["c"][0, 0] + table[0, 0])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.expect({0: CDAG, 2: C}),
        lambda x: x.expect({0: N, 2: C}),
        lambda x: x.correlations({0: CDAG}, {2: C}),
        lambda x: x.apply([(np.kron(CDAG, C), [0, 2])]),
        lambda x: tn.Lindblad(tn.MPO.identity(x.dims), [(1, {0: CDAG, 2: C})]),
    ],
)
def test_a_site_of_unknown_kind_is_not_guessed(call):
    with pytest.raises(ValueError, match=UNKNOWN):
        call(tn.MPS.random([2] * 3, 2, seed=0))


def test_the_far_corner_of_a_density_matrix():
    h = tn.MPO.from_terms(hopping([(0, 1), (1, 2), (2, 3)]), [2] * 4)
    y = tn.MPS.from_dense(np.linalg.eigh(h.to_dense())[1][:, 0].reshape(h.dims))
    rho = y.density_matrix([0, 3], parity=[FERMION.parity] * 4)
    assert np.trace(rho @ np.kron(CDAG, C)) == pytest.approx(-(0.05**0.5))


def local_and_whole(model, names, rng):
    """A random operator on some sites: as if they were all, and among the others."""
    terms = [
        (1, {name: normal(rng, (model.dims[name],) * 2, complex) for name in names})
        for _ in range(3)
    ]
    return System(None, {name: model.sites[name] for name in names}).dense(terms), model.dense(
        terms
    )


@pytest.mark.parametrize("seed", range(16))
def test_density_matrices_and_gates_of_sites_in_any_order(seed):
    model, rng = system(seed, 5), np.random.default_rng(seed)
    names = rng.permutation(list(model.sites))[: 1 + seed % 3].tolist()
    (local, whole), x = local_and_whole(model, names, rng), model.state(seed)
    for y in x, projector(x):
        found = np.trace(y.density_matrix(names, parity=model.parity) @ local)
        assert found == pytest.approx(np.trace(density(x) @ whole))
    found = x.apply([(local, names)], parity=model.parity)
    assert error(found, whole @ x.to_dense().ravel()) < 1e-11


@pytest.mark.parametrize("charged", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_gates_that_know_they_are_odd(seed, charged):
    model = system(seed)
    x, gates = model.state(seed, charged), [(s.identity, [k]) for k, s in model.sites.items()]
    expected = x.to_dense().ravel()
    for (i, a), (j, b) in itertools.permutations(model.modes, 2):
        if i != j:
            hop = np.kron(a.T @ np.diag((-1.0) ** np.array(model.parity[i])), b)
            gates.append((np.eye(len(hop)) + hop, [i, j]))
            expected = expected + model.dense([(1, {i: a.T, j: b})]) @ expected
        gates.append((a + a.T, [i]))
        expected = model.on(i, a + a.T) @ expected
    assert error(x.apply(gates), expected) < 1e-10


def test_a_beam_splitter_across_a_fermion():
    gate = scipy.linalg.expm(math.pi / 2 * np.asarray(np.kron(CDAG, C) - np.kron(C, CDAG)))
    x = tn.MPS.product(np.eye(2)[[0, 1, 1]])
    assert x.apply([(gate, [0, 2])], parity=[[0, 1]] * 3)[1, 1, 0] == pytest.approx(-1)
    assert x.apply([(gate, [0, 2])])[1, 1, 0] == pytest.approx(1)
