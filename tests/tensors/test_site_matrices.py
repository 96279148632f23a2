"""What is computed from site matrices knows whether it is odd, and is otherwise an array."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
from dense import Z, error

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error")
FERMION, ELECTRON = tn.models.fermion(), tn.models.electron()
C, CDAG, ONE = FERMION.c, FERMION.cdag, np.eye(2)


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
    "plain times marked": np.asarray(C) @ FERMION.n,
    "number": CDAG @ C,
    "sign": (CDAG + C) @ (CDAG - C),
    "cancelled": (C + FERMION.n) - C,
    "pair": ELECTRON.c_up @ ELECTRON.c_down,
    "spin flip": ELECTRON.cdag_up.dot(ELECTRON.c_down),
    "between orbitals": np.kron(CDAG, ONE).dot(np.kron(Z, C)),
}


def state(m):
    return tn.MPS.random([len(m)] * 3, 2, seed=0)


def after_a_fermion(m):
    return tn.MPO.from_terms([(0, {0: FERMION.n}), (1, {1: m})], [2, len(m)])


@pytest.mark.parametrize("name", ODD)
def test_odd_matrices_get_a_string(name):
    m = np.asarray(ODD[name])
    even = np.diag(m.diagonal())
    assert error(after_a_fermion(ODD[name]), np.kron(Z, m - even) + np.kron(ONE, even)) == 0


@pytest.mark.parametrize("name", HARMLESS)
def test_even_and_bosonic_matrices_do_not(name):
    assert error(after_a_fermion(HARMLESS[name]), np.kron(ONE, HARMLESS[name])) == 0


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
        options = {"dt": 0.1, "method": tn.Splitting(), "observe": observe, "checkpoint": path}
        return tn.evolve(equation, state(c), [0, 0.1], **options)

    tn.save(path.with_name("saved.npz"), run(C))
    for solution in (tn.load(path.with_name("saved.npz")), run(np.eye(2, k=1))):
        assert error(solution.observed["matrix"][1]["c"], [[0, 0.1], [0, 0]]) == 0
    assert steps["taken"] == 1
