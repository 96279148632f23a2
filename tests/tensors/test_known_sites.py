"""Tensors remember the kinds of their sites from the operators that they come from."""

import pickle

import numpy as np
import pytest
from dense import error, lindblad_generator, normal, propagate
from jordan_wigner import ELECTRON, FERMION, SPIN, chain, density, system

import tnflow as tn

C, CDAG, N = FERMION.c, FERMION.cdag, FERMION.n
# At full rank one step of this is exact.
EXACT = {"method": tn.Splitting(rank=256), "dt": 2.0}
MIXED = chain(FERMION, SPIN, FERMION, FERMION)
H = MIXED.operator(MIXED.terms(np.random.default_rng(0)))
START = MIXED.state(0)
PRODUCERS = {
    "product": lambda: (tn.MPO.identity([2] * 4) + 2 * H.H).round() @ START,
    "apply": lambda: START.apply(H),
    "pickle": lambda: pickle.loads(pickle.dumps(H @ START)),
    "evolve": lambda: tn.evolve(tn.Schrodinger(H), START, [0, 1], **EXACT).state,
    "Lindblad": lambda: tn.evolve(tn.Lindblad(H, []), START, [0, 0.1], **EXACT).state,
    "ground_state": lambda: tn.ground_state(H, START.round(2)).state,
    "thermal_state": lambda: tn.thermal_state(H, 0.1).state,
}


@pytest.mark.parametrize("name", PRODUCERS)
def test_a_string_skips_the_spin_and_not_the_fermion(name):
    x, hop = PRODUCERS[name](), {0: CDAG, 3: C}
    assert x.expect(hop) == pytest.approx(np.trace(density(x) @ MIXED.dense([(1, hop)])))
    assert isinstance(x.expect({0: N}), float)
    with pytest.raises(ValueError, match=r"site 1, which by .* has no such fermion"):
        x.correlations(CDAG, C)


def test_an_odd_matrix_for_all_sites_leaves_out_the_spin():
    run = tn.evolve(tn.Schrodinger(H), START, [0], observe={"c": C}, **EXACT)
    expected = [np.trace(density(START) @ MIXED.on(k, C)) for k in (0, 2, 3)]
    assert np.allclose(run.observed["c"], [expected])
    rho, kick = density(H @ H), MIXED.on(3, CDAG)
    found = tn.correlator(H, H @ H, C, CDAG, [0], site=3, **EXACT).observed
    assert list(found) == [0, 2, 3]
    assert found[0][0] == pytest.approx(np.trace(rho @ MIXED.on(0, C) @ kick))


def test_strings_follow_the_order_of_the_operator():
    x = tn.TreeState.random(MIXED.graph, dict.fromkeys([2, 0, 3, 1], 2), 2, seed=0).apply(H)
    assert x.expect({0: CDAG, 3: C}) == pytest.approx(
        x.expect(MIXED.operator([(1, {0: CDAG, 3: C})], parity=MIXED.parity))
    )


def fermionic_solution(model, terms, jumps, rho, t):
    """The parts of each parity apart, with the minus sign for the odd one."""
    h, p = model.dense(terms), model.total_parity
    dense = [(rate, model.dense(jump)) for rate, jump in jumps]
    generator, odd = lindblad_generator(h, dense), (rho - np.outer(p, p) * rho) / 2
    gains = sum(g * np.kron(a, a.conj()) for g, a in dense if np.allclose(np.outer(p, p) * a, -a))
    return propagate(t * generator, rho - odd) + propagate(t * (generator - 2 * gains), odd)


def total_parity(model):
    signs = {name: np.diag((-1.0) ** np.array(p)) for name, p in model.parity.items()}
    return model.operator([(1, signs)])


@pytest.mark.parametrize("form", ["product", "operator", "with the total parity"])
def test_the_loss_of_a_fermion_from_an_odd_start(form):
    model = chain(FERMION, FERMION)
    h = model.operator([(-1, {0: CDAG, 1: C}), (-1, {1: CDAG, 0: C})])
    loss = model.operator([(1, {1: C})], parity=model.parity)
    jump = {"product": {1: C}, "operator": loss}.get(form, total_parity(model) @ loss)
    start = model.operator([(1, {0: CDAG, 1: N})])
    rho = tn.evolve(tn.Lindblad(h, [(0.8, jump)]), start, [0, 2], **EXACT).state
    assert np.trace(model.on(0, C) @ rho.to_dense()) == pytest.approx(-0.12748, abs=1e-5)


@pytest.mark.parametrize("seed", range(9))
def test_any_jumps_from_a_start_of_any_parity(seed):
    model, rng = (
        system(seed, 3, (FERMION, FERMION, ELECTRON if seed == 5 else FERMION, SPIN)),
        np.random.default_rng(seed),
    )
    terms, modes = model.terms(rng), model.modes
    (i, a), (j, b) = modes[0], modes[-1]
    products = [{i: a}, {j: b.T, i: a.T @ a}, {j: b, i: a}]
    sums = [[(normal(rng, (), complex), {k: c}) for k, c in modes], [(1, {j: b})]]
    operators = [model.operator(jump, parity=model.parity) for jump in sums]
    operators[seed % 2] = (total_parity(model) @ operators[seed % 2]).round()
    start = [
        model.state(seed),
        model.state(seed, charged=True),
        model.operator([(1, {i: a.T, j: b.T @ b})], parity=model.parity).with_charges(
            model.charges
        ),
    ][seed // 3]
    equation = tn.Lindblad(model.operator(terms), [(0.3, jump) for jump in products + operators])
    found = tn.evolve(equation, start, [0, 0.3], **EXACT).state
    rho = start.to_dense() if seed > 5 else density(start)
    jumps = [(0.3, jump) for jump in [[(1, product)] for product in products] + sums]
    assert error(found, fermionic_solution(model, terms, jumps, rho, 0.3)) < 1e-7


def test_hard_core_bosons_get_no_sign():
    model, lower = chain(SPIN, SPIN), np.asarray(C)
    terms = [(1, {0: lower.T, 1: lower}), (1, {0: lower, 1: lower.T}), (1, {0: N}), (2, {1: N})]
    jumps, psi = [(0.5, {1: lower}), (0.5, model.operator([(1, {0: lower})]))], model.state(0)
    found = tn.evolve(tn.Lindblad(model.operator(terms), jumps), psi, [0, 1], **EXACT).state
    generator = lindblad_generator(model.dense(terms), [(0.5, model.on(k, lower)) for k in (0, 1)])
    assert error(found, propagate(generator, density(psi))) < 1e-7


def test_a_sign_that_cannot_be_known_is_refused():
    equation = tn.Lindblad(tn.MPO.identity([2, 2]), [(1, {0: C})])
    tn.evolve(equation, tn.MPS.product([[0, 1], [0, 1]]), [0, 1], **EXACT)
    with pytest.raises(ValueError, match=r"sign of jump 0 .* site 1 holds fermions.*parity="):
        tn.evolve(equation, tn.MPS.product([[0, 1], [1, 1]]), [0, 1], **EXACT)
    h, loss = (tn.MPO.from_terms([(1, {0: m})], [4]) for m in (ELECTRON.n, ELECTRON.c_up))
    with pytest.raises(ValueError, match=r"single fermionic site.*\{site: matrix\}"):
        tn.evolve(tn.Lindblad(h, [(1, loss)]), loss.H, [0, 1], **EXACT)
    green = tn.evolve(tn.Lindblad(0 * h, [(1, {0: ELECTRON.c_up})]), loss.H, [0, 1], **EXACT)
    assert error(green.state, np.exp(-0.5) * ELECTRON.cdag_up) < 1e-7
