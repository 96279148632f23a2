"""Fermionic matrices warn where they lack their strings, and the remedies give the right values."""

import copy
import functools
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from dense import Z, error

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error")
FERMION, ELECTRON = tn.models.fermion(), tn.models.electron()
C, CDAG, ONE = FERMION.c, FERMION.cdag, np.eye(2)
WARNING = r"fermionic matrix on site \d.* Jordan-Wigner string.*parity=.*np\.asarray"


def accumulated(matrix):
    total = np.zeros(matrix.shape)
    total += matrix
    return total


ODD = {
    "as given": C,
    "scaled": np.sqrt(0.5) * C / 2j,
    "adjoint": np.conj(-C).T.conj(),
    "Majorana": sum([C, CDAG]),
    "mixed": FERMION.n + C,
    "accumulated": accumulated(C),
    "product": Z @ C @ CDAG @ C,
    "dot": ONE.dot(C),
    "einsum": np.einsum("ij,jk", Z, C),
    "multi_dot": np.linalg.multi_dot([ONE, C, ONE]),
    "stacked": np.stack([C, CDAG])[1],
    "copied": np.copy(copy.deepcopy(C).astype(complex).real),
    "pickled": pickle.loads(pickle.dumps(FERMION, 5)).cdag,
    "electron": ELECTRON.c_down,
    "correlated hop": (ELECTRON.identity - ELECTRON.n_down) @ ELECTRON.cdag_up,
    "flipped": ELECTRON.sp @ ELECTRON.c_up + ELECTRON.c_up @ ELECTRON.sp,
    "with a phonon": np.kron(np.eye(3, k=1), C),
    "second orbital": np.kron(Z, C),
}
HARMLESS = {
    "spin": tn.models.spin().sp,
    "boson": tn.models.boson(2).b,
    "plain": np.asarray(C),
    "number": CDAG @ C,
    "sign": (CDAG + C) @ (CDAG - C),
    "cancelled": (C + FERMION.n) - C,
    "pair": ELECTRON.c_up @ ELECTRON.c_down,
    "spin flip": ELECTRON.cdag_up.dot(ELECTRON.c_down),
    "between orbitals": np.kron(CDAG, ONE).dot(np.kron(Z, C)),
}


def state(m):
    return tn.MPS.random([len(m)] * 3, 2)


def identity(m):
    return tn.MPO.identity([len(m)] * 3)


USES = {
    "expect": lambda m: state(m).expect({0: m.T, 2: m}),
    "correlations": lambda m: state(m).correlations(m.T, m),
    "correlations by site": lambda m: state(m).correlations([np.eye(len(m))] * 3, {1: m}),
    "terms": lambda m: tn.MPO.from_terms([(1, {k: m, 2: m.T}) for k in (0, 1)], [len(m)] * 3),
    "terms on a tree": lambda m: tn.TreeOperator.from_terms(
        nx.star_graph(2), iter([(1, [(1, m), (2, m)])]), {1: len(m), 2: len(m)}
    ),
    "parity elsewhere": lambda m: tn.MPO.from_terms([(1, {1: m})], [2, len(m)], parity={0: [0, 1]}),
    "even parity": lambda m: tn.MPO.from_terms([(1, {0: m})], [len(m)], parity=[[0] * len(m)]),
    "jump": lambda m: tn.Lindblad(identity(m), [(1, {2: m})]),
    "observe": lambda m: tn.evolve(
        tn.Schrodinger(identity(m)), state(m), [0, 0.01], observe={"a": {0: m.T, 2: m}}
    ),
}


@pytest.mark.parametrize("use", USES)
def test_odd_matrices_warn_once_at_the_caller(use):
    for name, matrix in ODD.items():
        with pytest.warns(UserWarning, match=WARNING) as caught:
            USES[use](matrix)
        assert [warning.filename for warning in caught] == [__file__], name


@pytest.mark.parametrize("use", USES)
def test_even_and_bosonic_matrices_do_not(use):
    for matrix in HARMLESS.values():
        USES[use](matrix)


def test_factors_on_one_site_are_judged_by_their_product():
    number = tn.MPO.from_terms([(1, [(0, CDAG), (1, Z), (0, C)])], [2, 2])
    assert error(number, np.diag([0, 0, 1, -1])) == 0
    with pytest.warns(UserWarning, match="term 1 .* site 0"):
        tn.MPO.from_terms([(1, {0: Z}), (1, [(0, CDAG), (0, C), (0, CDAG)])], [2, 2])


def fermionic(terms, sites=5):
    return tn.MPO.from_terms(terms, [2] * sites, parity=[FERMION.parity] * sites)


def test_the_remedies_give_the_string():
    x, lower = state(C), np.eye(2, k=1)
    v = x.to_dense().ravel()
    expected = v @ functools.reduce(np.kron, [lower.T, Z, lower]) @ v
    assert x.expect(fermionic([(1, {0: CDAG, 2: C})], 3)) == pytest.approx(expected)
    assert x.correlations(CDAG, C, parity=[FERMION.parity] * 3)[0, 2] == pytest.approx(expected)
    assert x.expect({0: np.asarray(CDAG), 1: Z, 2: np.asarray(C)}) == pytest.approx(expected)


def test_a_loss_of_fermions_follows_the_one_particle_exponential():
    hopping, filled = -np.eye(5, k=1) - np.eye(5, k=-1), np.array([1, 0, 1, 0, 1])
    u = scipy.linalg.expm(2 * (-1j * hopping - np.diag([0, 0, 0.4, 0, 0])))
    h = fermionic([(w, [(i, CDAG), (j, C)]) for (i, j), w in np.ndenumerate(hopping)])
    rho = fermionic([(1, {k: np.diag(ONE[n]) for k, n in enumerate(filled)})])
    loss, cdag = fermionic([(1, {2: C})]), fermionic([(1, {0: CDAG})])
    signed = fermionic([(1, dict.fromkeys(range(5), Z))]) @ loss

    def evolved(jump, start):
        equation, method = tn.Lindblad(h, [(0.8, jump)]), tn.Splitting(rank=16)
        return tn.evolve(equation, start, [0, 2], dt=0.5, method=method).state

    for jump in (loss, signed):
        number = fermionic([(1, {2: FERMION.n})]).inner(evolved(jump, rho))
        assert number == pytest.approx(abs(u[2]) ** 2 @ filled, abs=1e-6)
    assert cdag.inner(evolved(signed, cdag @ rho + rho @ cdag)) == pytest.approx(u[0, 0], abs=1e-6)


def test_the_matrices_compute_as_plain_arrays():
    x, plain = C + CDAG, np.array([[0.0, 1], [1, 0]])
    for f in (
        np.sum,
        np.trace,
        np.linalg.norm,
        np.linalg.eigvalsh,
        np.isreal,
        lambda m: m @ [1, 2],
    ):
        assert type(f(x)) is type(f(plain)) and np.array_equal(f(x), f(plain))
    assert error(scipy.linalg.expm(x), np.cosh(1) * ONE + np.sinh(1) * plain) < 1e-14


def test_files_take_them_for_their_numbers(path, steps):
    def run(c):
        observe = {"n": {0: c.T @ c}, "matrix": lambda t, y: {"c": t * c}}
        equation = tn.Schrodinger(tn.models.heisenberg(3))
        return tn.evolve(equation, state(c), [0, 0.1], dt=0.1, observe=observe, checkpoint=path)

    tn.save(path.with_name("saved.npz"), run(C))
    for solution in (tn.load(path.with_name("saved.npz")), run(np.eye(2, k=1))):
        assert error(solution.observed["matrix"][1]["c"], [[0, 0.1], [0, 0]]) == 0
    assert steps["taken"] == 1
