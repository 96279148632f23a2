"""The Heisenberg picture, against the means in dense density matrices."""

import numpy as np
import pytest
from dense import UP, X, Z
from open_systems import FERMION, SYSTEMS

import tnflow as tn

TIMES = np.linspace(0, 1.5, 4)


@pytest.mark.slow
@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_state_gives_the_mean_of_the_schrodinger_picture(name, is_open):
    system = SYSTEMS[name]()
    system = system._replace(jumps=system.jumps * is_open)
    a = system.build([(1, system.seen)])
    a = a.with_charges(system.y0.charges) if system.y0.charges else a
    mixed = system.build([(1, {}), (0.5, {1: Z})])
    run = tn.evolve(
        tn.Heisenberg(system.h, system.jumps), a, TIMES, observe={0: system.y0, 1: mixed}
    )
    for key, rho in enumerate([system.rho0, mixed.to_dense() / 16]):
        error = abs(run.observed[key] - system.means(system.flowed(rho, TIMES)))
        assert run.observed[key].dtype == float
        assert error.max() <= run.observed_error[key].max() < 1e-3


@pytest.mark.parametrize("name", ["chain", "fermions"])
@pytest.mark.slow
def test_drives_act_in_the_reverse_order(name, path):
    system, drive, times = SYSTEMS[name](), lambda t: 3 * t**2, TIMES + 0.25
    equation = tn.Heisenberg([system.h, (system.drive, drive)], system.jumps)
    a, exact = (
        system.build([(1, system.seen)]),
        system.means(system.flowed(system.rho0, times, drive)),
    )
    run = tn.evolve(equation, a, times, observe={"y": system.y0}, checkpoint=path)
    np.testing.assert_allclose(run.observed["y"], exact, atol=1e-3)
    states = tn.trajectory(equation, a, times, method=tn.Adaptive(1e-4))
    means = [system.y0.without_charges().expect(x) for _, x in states]
    np.testing.assert_allclose(means, exact, atol=1e-3)
    with pytest.raises(ValueError, match="cannot be continued"):
        tn.evolve(equation, run, [2.0], observe={"y": system.y0})


def test_an_odd_operator_follows_the_one_particle_equation():
    system = SYSTEMS["fermions"]()
    hop = system.build([(-1, {i: FERMION.cdag, j: FERMION.c}) for i, j in [(0, 1), (1, 0)]])
    c = [system.build([(1, {k: FERMION.c})]) for k in range(2)]
    equation = tn.Heisenberg(hop, [(0.6, {k: FERMION.c}) for k in range(3)])
    state = tn.evolve(equation, c[0], [0, 1], method=tn.Adaptive(1e-6)).state
    assert state.distance(np.exp(-0.3) * (np.cos(1) * c[0] + 1j * np.sin(1) * c[1])) < 1e-5


def test_bad_input():
    system = SYSTEMS["chain"]()
    with pytest.raises(TypeError, match="the observable"):
        tn.evolve(tn.Heisenberg(system.h), system.y0, [0, 1])
    with pytest.raises(TypeError, match="must be a state, a density operator"):
        tn.evolve(tn.Heisenberg(system.h), system.h, [0, 1], observe={"z": {0: Z}})


def test_values_that_change_their_length_are_kept_under_a_drive():
    h, a = (tn.MPO.from_terms([(1, {0: m})], [2, 2]) for m in (X, Z))
    observe = {"z": tn.MPS.product([UP, UP]), "list": lambda t, _: [t] * (1 + (t > 0.3))}
    equation, times = tn.Heisenberg([(h, np.cos)]), [0, 0.2, 0.4]
    run = tn.evolve(equation, a, times, method=tn.Adaptive(), observe=observe)
    np.testing.assert_allclose(run.observed["z"], np.cos(2 * np.sin(times)), atol=1e-3)
    assert [*map(list, run.observed["list"])] == [[0], [0.2], [0.4, 0.4]]
    with pytest.warns(UserWarning, match="could not compare"):
        run = tn.evolve(equation, a, times, observe=observe)
    assert np.isnan(run.observed_error["list"]).all() and run.observed_error["z"].max() < 1e-3
