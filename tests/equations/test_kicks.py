"""Gates and channels on density operators, measurements, and kicks within a run."""

import functools

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from dense import UP, X, Z, error, propagate
from open_systems import FERMION, LOWER, SYSTEMS

import tnflow as tn

DAMPING = [np.diag([1, 0.8]), 0.6 * LOWER]
SWAP = scipy.linalg.expm(0.7j * np.eye(4)[[0, 2, 1, 3]])
METHODS = [
    None,
    tn.Adaptive(1e-4),
    tn.Splitting(rank=16),
    tn.TwoSite(),
    tn.TEBD(order=4),
    tn.BUG(order=2),
]


def embedded(gate, sites, count=4):
    full = np.kron(gate, np.eye(2 ** (count - len(sites)))).reshape([2] * 2 * count)
    order = np.argsort([*sites, *(k for k in range(count) if k not in sites)])
    return full.transpose(*order, *(order + count)).reshape(2**count, -1)


def channel(rho, kraus, sites):
    return sum((k := embedded(m, sites)) @ rho @ k.conj().T for m in kraus)


def mixed(system):
    return tn.evolve(tn.Lindblad(system.h, system.jumps), system.y0, [0, 0.7]).state


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain", "tree", "charges", "charged tree"])
def test_gates_channels_and_operators_act_on_both_sides(name):
    rho = mixed(system := SYSTEMS[name]())
    gates = [(SWAP, [0, 1]), (DAMPING, [2]), (SWAP @ np.kron(Z, np.eye(2)), [3, 1]), (LOWER, [3])]
    gates.append((np.array([np.kron(k, Z) for k in DAMPING]), [1, 3]))
    exact = rho.to_dense()
    for given, sites in gates:
        exact = channel(exact, given if np.ndim(given) == 3 else [given], sites)
    result = rho.apply(gates)
    assert error(result, exact) < 1e-10 and result.charges == rho.charges
    assert type(result.expect({0: Z})) is float
    a = system.h + system.build([(1j, {0: Z})])
    assert error(rho.apply(a), a.to_dense() @ rho.to_dense() @ a.to_dense().conj().T) < 1e-10


def test_a_channel_of_fermions_gets_its_strings():
    rho = mixed(system := SYSTEMS["fermions"]())
    c, both = FERMION.c, np.kron(FERMION.cdag, FERMION.c)
    kraus = [system.dense({2: c}), system.dense({2: FERMION.n})]
    exact = sum(k @ rho.to_dense() @ k.conj().T for k in kraus)
    hop = system.dense({0: FERMION.cdag, 3: c})
    result = rho.apply([([c, FERMION.n], [2]), (both, [0, 3])])
    assert error(result, hop @ exact @ hop.conj().T) < 1e-10


def test_a_channel_needs_a_density_operator():
    with pytest.raises(ValueError, match="gate 0 is a channel"):
        tn.MPS.product([UP] * 2).apply([(DAMPING, [0])])


@pytest.mark.slow
@pytest.mark.parametrize("is_pure", [True, False])
@pytest.mark.parametrize("name", ["tree", "fermions"])
def test_a_measurement_has_the_right_odds_and_collapses_the_state(name, is_pure):
    system = SYSTEMS[name]()
    x = 3 * (
        tn.evolve(tn.Schrodinger(system.h), system.y0, [0, 1.5]).state if is_pure else mixed(system)
    )
    odds, counts = x.density_matrix([3, 1]).diagonal().real.reshape(2, 2), np.zeros((2, 2))
    for seed in range(150):
        outcomes, after = x.measure([3, 1], seed=seed)
        counts[*outcomes] += 1 / 150
    np.testing.assert_allclose(counts, odds, atol=0.12)
    p = embedded(np.diag(np.eye(4)[2 * outcomes[0] + outcomes[1]]), [3, 1])
    exact = p @ x.to_dense().ravel() if is_pure else p @ x.to_dense() @ p
    assert error(after, exact / (np.linalg.norm(exact) if is_pure else exact.trace())) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("is_open", [False, True])
def test_kicks_act_at_their_times_and_before_an_output(is_open, method):
    system, times = SYSTEMS["chain"](), np.arange(5) * 0.1 * 3
    system = system._replace(jumps=system.jumps * is_open)
    last = DAMPING if is_open else [X]
    kicks = [
        (0.0, [X], [0]),
        (0.41, [SWAP], [0, 3]),
        (0.9, last, [1]),
        (0.9, [SWAP], [1, 2]),
        (7, [X], [1]),
    ]
    rho, before, exact = system.rho0, 0.0, []
    for t, kraus, sites in sorted(
        [*kicks[:-1], *((t + 1e-12, None, None) for t in times)], key=lambda e: e[0]
    ):
        rho, before = propagate((t - before) * system.generator(), rho), t
        rho = channel(rho, kraus, sites) if kraus else rho
        exact += [] if kraus else [rho]
    given = [(t, [(kraus, sites)]) for t, kraus, sites in kicks]
    equation = (
        tn.Lindblad(system.h, system.jumps, given) if is_open else tn.Schrodinger(system.h, given)
    )
    dt = None if method in METHODS[:2] else 0.03
    run = tn.evolve(equation, system.y0, times, dt=dt, method=method, observe={"z": system.seen})
    np.testing.assert_allclose(run.observed["z"], system.means(np.array(exact)), atol=1e-3)


@pytest.mark.slow
def test_a_kick_that_breaks_a_symmetry_is_not_given_charges():
    h, neel = tn.models.heisenberg(12), tn.MPS.product(np.eye(2)[[0, 1] * 6])
    turn = scipy.linalg.expm(0.6j * X)
    equation, times = tn.Schrodinger(h, [(1.03, [(turn, [5])])]), np.linspace(0, 2, 41)
    run = tn.evolve(equation, neel, times, observe={"z": {5: Z}})
    state = tn.evolve(tn.Schrodinger(h), neel, [0, 1.03], method=tn.Adaptive(1e-6)).state
    rest = tn.trajectory(
        tn.Schrodinger(h), state.apply([(turn, [5])]), [1.03, 1.05, 2], method=tn.Adaptive(1e-5)
    )
    exact = [y.expect({5: Z}) for _, y in rest]
    np.testing.assert_allclose(run.observed["z"][[21, 40]], exact[1:], atol=1e-3)
    with pytest.raises(ValueError, match="in the kick at t = 1.03.*symmetry"):
        tn.evolve(equation, neel.with_charges(tn.Charges.find(h)), times)


@pytest.mark.parametrize("method", [None, tn.TEBD(), tn.Adaptive()], ids=repr)
def test_no_kick_acts_twice_in_a_sequel_or_from_a_checkpoint(method, path, steps):
    h = tn.models.ising(3, g=0)
    kicks = [(t, [(scipy.linalg.expm(0.2j * X), [1])]) for t in (0, 0.5, 1, 1.5)]
    run = functools.partial(tn.evolve, method=method, dt=0.25, observe={"z": {1: Z}})
    equation, y0 = tn.Schrodinger(h, kicks), tn.MPS.product([UP] * 3)
    whole = run(equation, y0, [0, 1, 2]).observed["z"]
    sequel = run(equation, run(equation, y0, [0, 1]), [1, 2])
    np.testing.assert_allclose(sequel.observed["z"], whole[1:], atol=1e-3)
    steps["left"] = 2
    with pytest.raises(KeyboardInterrupt):
        run(equation, y0, [0, 1, 2], checkpoint=path)
    steps["left"] = 10**9
    np.testing.assert_array_equal(
        run(equation, y0, [0, 1, 2], checkpoint=path).observed["z"], whole
    )
    with pytest.raises(ValueError, match="differs in kicks"):
        run(tn.Schrodinger(h, kicks[1:]), y0, [0, 1, 2], checkpoint=path)


@pytest.mark.parametrize(
    ("kicks", "times", "message"),
    [
        ([(1, [(X, [9])])], [0, 2], "in the kick at t = 1, in gate 0"),
        ([(1, (X, [0]))], [0, 2], "in the kick at t = 1, .*gate 0"),
        ([[(X, [0])]], [0, 2], "kick 0 must be a pair"),
        ([(1, [(X, [0])])], [2, 0], "times must increase"),
    ],
)
def test_bad_kicks_are_refused_before_the_run(kicks, times, message, steps):
    with pytest.raises((TypeError, ValueError), match=message):
        tn.evolve(tn.Schrodinger(tn.models.ising(2), kicks), tn.MPS.product([UP] * 2), times)
    assert not steps["taken"]


def test_given_gates_are_a_rewrite_of_any_network():
    gates = tn.rewrites.Gates({(1, 0): SWAP @ np.kron(X, Z), (3,): X})
    assert eval(repr(gates), vars(tn.rewrites)) == gates
    x = tn.TreeState.random(nx.star_graph(3), dict.fromkeys(range(4), 2), 2, seed=0)
    exact = embedded(X, [3]) @ embedded(SWAP @ np.kron(X, Z), [1, 0]) @ x.to_dense().ravel()
    net = tn.Network(x)
    assert x.rewrite([gates]) + net.rewrite([gates]) < 1e-12
    assert error(x, exact) < 1e-12 and error(net.contract(range(4)).data, exact) < 1e-12
    rng = np.random.default_rng(0)
    ring = tn.Network(
        {k: tn.Tensor(rng.random((2, 2, 2)), [f"b{k}", k, f"b{(k + 1) % 4}"]) for k in range(4)}
    )
    before = ring.contract(range(4)).data.ravel()
    ring.rewrite([tn.rewrites.Gates({(3, 0): SWAP})])
    assert error(ring.contract(range(4)).data, embedded(SWAP, [3, 0]) @ before) < 1e-12
    with pytest.raises(ValueError, match=r"Gates\(\{edge: matrix\}\)"):
        ring.rewrite([tn.rewrites.Gates([(0, 1)], 1)])
    with pytest.raises(ValueError, match="changes the charges"):
        SYSTEMS["charges"]().y0.rewrite([tn.rewrites.Gates({(0,): X})])


@pytest.mark.parametrize("gates", [(X, [0]), {0: X}])
def test_quantum_jumps_name_a_kick_that_is_no_list_of_gates(gates):
    equation = tn.Lindblad(tn.MPO.from_terms([(1, {0: Z})], [2, 2]), [], kicks=[(0.5, gates)])
    with pytest.raises(TypeError, match=r"kick at t = 0\.5 must be an operator, or a list"):
        tn.monte_carlo(equation, tn.MPS.product([UP, UP]), [0, 1], count=2, observe={"z": Z})
