"""Plain problems in which channels pass in pairs through one site matrix that has a charge."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from dense import UP, X, Z, matrix

import tnflow as tn

ELECTRON = tn.models.electron()
SPINS = [(ELECTRON.cdag_up, ELECTRON.c_up), (ELECTRON.cdag_down, ELECTRON.c_down)]


def three_spin_terms(sites):
    words = (Z, X, X), (X, X, Z)
    return [(0.4, dict(enumerate(word, at))) for at in range(sites - 2) for word in words]


def test_three_spins_move():
    h = tn.MPO.from_terms(three_spin_terms(3), [2] * 3)
    y0 = tn.MPS.product([UP] * 3).with_charges(tn.Charges.find(h))
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 1], method=tn.Adaptive(1e-6)).state
    assert state.expect({1: Z}) == pytest.approx(0.48540, abs=1e-5)


def test_the_ground_state_of_eight_spins_lies_in_the_spectrum():
    terms = three_spin_terms(8) + [(-1, {k: X, k + 1: X}) for k in range(7)]
    terms += [(-1, {k: Z}) for k in range(8)]
    h = tn.MPO.from_terms(terms, [2] * 8)
    found = tn.ground_state(h, tn.MPS.product([UP] * 8).with_charges(tn.Charges.find(h)))
    even = np.array([k.bit_count() % 2 == 0 for k in range(256)])
    assert found.energy == pytest.approx(
        np.linalg.eigvalsh(matrix(terms, h.dims)[even][:, even])[0]
    )
    assert found.energy == pytest.approx(-8.32722, abs=1e-5)


def lowest_level_of_six_electrons(terms):
    h = tn.MPO.from_terms(terms, [4] * 6, parity=[ELECTRON.parity] * 6)
    y0 = tn.MPS.random(h.dims, 8, charges=tn.Charges([ELECTRON.charges] * 6), charge=(3, 3), seed=0)
    return tn.ground_state(h, y0, tol=1e-5).energy


@pytest.mark.slow
def test_the_hubbard_ring_in_momentum_space():
    (up_dag, up), (down_dag, down) = SPINS
    terms = [(-2 * np.cos(np.pi * k / 3), {k: ELECTRON.n}) for k in range(6)]
    for k, p, q in itertools.product(range(6), repeat=3):
        factors = [((k + q) % 6, up_dag), (k, up), ((p - q) % 6, down_dag), (p, down)]
        terms.append((4 / 6, factors))
    assert lowest_level_of_six_electrons(terms) == pytest.approx(-3.668706, abs=1e-6)


@pytest.mark.slow
def test_a_molecule_with_six_orbitals():
    rng, pairs = np.random.default_rng(0), list(itertools.product(range(6), repeat=2))
    hopping, *densities = (m + m.T for m in rng.standard_normal((4, 6, 6)))
    repulsion = np.einsum("kpq,krs->pqrs", densities, densities) / 20
    terms = [(hopping[p, q], [(p, a), (q, b)]) for p, q in pairs for a, b in SPINS]
    for (p, q), (r, s), (a, b), (c, d) in itertools.product(pairs, pairs, SPINS, SPINS):
        terms.append((repulsion[p, q, r, s], [(p, a), (q, b), (r, c), (s, d)]))

    # The same in the determinants of three electrons of each spin.
    lower = [matrix([(1, dict(enumerate([Z] * k + [np.eye(2, k=1)])))], [2] * 6) for k in range(6)]
    three = np.array([k.bit_count() == 3 for k in range(64)])
    moves = np.array([[(a.T @ b)[three][:, three] for b in lower] for a in lower])
    one_spin = (np.tensordot(m, moves) for m in (hopping, *densities))
    kinetic, *charges = (scipy.sparse.kronsum(m, m).toarray() for m in one_spin)
    expected = np.linalg.eigvalsh(kinetic + sum(m @ m for m in charges) / 20)[0]
    assert lowest_level_of_six_electrons(terms) == pytest.approx(expected)
