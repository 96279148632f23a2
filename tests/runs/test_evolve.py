"""The driver: times, observations, input and what it leaves alone."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from dense import UP, X, Z, error, matrix, propagate, random_terms

import tnflow as tn
from tnflow.tensors.canonical import gauge

DIMS = [2, 2, 2]
TERMS = random_terms(DIMS)
H = tn.MPO.from_terms(TERMS, DIMS)
EQUATION, Y0 = tn.Schrodinger(H), tn.MPS.random(DIMS, 2, seed=0)


def exact(t):
    return propagate(-1j * t * matrix(TERMS, DIMS), Y0.to_dense().ravel())


def test_observations_have_one_entry_for_each_time():
    times = [0, 0.3, 0.35, 1]
    observe = {
        "energy": H,
        ("z", 1): {np.int64(1): scipy.sparse.csr_matrix(Z)},
        "overlap": lambda t, y: Y0.inner(y),
        "ranks": lambda t, y: y.ranks,
        "state": lambda t, y: y,
    }
    solution = tn.evolve(EQUATION, Y0, times, dt=0.2, observe=observe, method=tn.Splitting())
    states, z = [exact(t) for t in times], matrix([(1, {1: Z})], DIMS)
    observed = solution.observed
    assert solution.t.tolist() == times
    assert solution.stats["steps"] == 2 + 1 + 4
    assert observed["energy"] == pytest.approx(np.vdot(states[0], H.to_dense() @ states[0]).real)
    assert observed["z", 1] == pytest.approx([np.vdot(s, z @ s).real for s in states])
    assert observed["overlap"] == pytest.approx([np.vdot(states[0], s) for s in states])
    assert observed["energy"].dtype == observed["z", 1].dtype == float
    assert observed["ranks"].shape == (4, 4)
    assert max(map(error, observed["state"], states)) < 1e-9
    assert solution.error_estimate is None
    assert repr(solution).startswith("Solution(t=1, steps=7, state=MPS(")


def test_one_time_is_the_start():
    for method in (tn.Splitting(), tn.Adaptive(1e-6)):
        assert tn.evolve(EQUATION, Y0, [0], method=method).state.distance(Y0) < 1e-14


def test_observing_every_site_costs_one_sweep(monkeypatch):
    sweeps = []
    for name in ("orthogonalise", "centres"):
        original = getattr(gauge, name)
        monkeypatch.setattr(gauge, name, lambda *args, f=original: sweeps.append(f) or f(*args))
    y0 = tn.MPS.random([2] * 30, 2, seed=0)
    counts = []
    for sites in ([0], range(30)):
        sweeps.clear()
        tn.evolve(
            tn.Schrodinger(tn.models.ising(30)),
            y0,
            [0, 0.1],
            observe={i: {i: Z} for i in sites},
            dt=0.1,
            method=tn.Splitting(),
        )
        counts.append(len(sweeps))
    assert counts[0] == counts[1] > 0


def test_trajectory_is_the_same_run_and_its_states_stay_as_they_were():
    times = np.linspace(1, 0, 4)
    pairs = list(tn.trajectory(EQUATION, Y0, times, dt=0.1, method=tn.Splitting()))
    assert [t for t, _ in pairs] == times.tolist()
    assert max(error(y, exact(t - 1)) for t, y in pairs) < 1e-9
    assert (
        pairs[-1][1].distance(tn.evolve(EQUATION, Y0, times, dt=0.1, method=tn.Splitting()).state)
        < 1e-14
    )
    with pytest.raises(ValueError, match="dt"):
        tn.trajectory(EQUATION, Y0, times, dt=0, method=tn.Splitting())


def test_arguments_are_neither_changed_nor_kept():
    h, y0, times, z = H.copy(), tn.MPS(Y0.cores), np.array([0.0, 1.0]), Z.copy()
    before = Y0.cores
    equation = tn.Schrodinger(h)
    h.replace(0, np.zeros(h.tensors[0].shape))
    solution = tn.evolve(equation, y0, times, method=tn.BUG(), observe={"z": {0: z}}, dt=1)
    times[1] = 9
    assert solution.t[1] == 1
    assert error(solution.state, exact(1)) < 1e-9
    assert all(map(np.array_equal, y0.cores, before))
    assert np.array_equal(z, Z)
    assert (
        tn.evolve(tn.Schrodinger(h), y0, [0, 1], dt=1, method=tn.Splitting()).state.distance(y0)
        < 1e-14
    )


def test_numbers_of_any_type_give_the_same_run():
    method = tn.Splitting(rank=np.int32(2), order=np.int64(2), local_tol=np.float32(2**-33))
    equation = tn.Schrodinger([(H, np.float32(0.5)), (H, lambda t: np.array(0.5))])
    solution = tn.evolve(equation, Y0, range(2), dt=np.float32(0.25), method=method)
    assert error(solution.state, exact(1)) < 1e-9


def test_a_start_above_the_rank_is_cut_with_a_warning():
    with pytest.warns(UserWarning, match="cut to rank 1"):
        solution = tn.evolve(EQUATION, Y0, [0, 0.1], method=tn.Splitting(rank=1), dt=0.1)
    assert solution.state.ranks == (1, 1, 1, 1)


def test_the_progress_bar_shows_only_when_wanted(capsys):
    tn.evolve(EQUATION, Y0, [0, 1], dt=0.1, method=tn.Splitting())
    assert capsys.readouterr().err == ""
    tn.evolve(EQUATION, Y0, [1, 0], dt=0.1, progress=True, method=tn.Splitting())
    assert "100%" in capsys.readouterr().err


def test_an_interruption_carries_the_last_good_step():
    def coefficient(t):
        if t > 0.7:
            raise KeyboardInterrupt
        return 1

    with pytest.raises(KeyboardInterrupt) as caught:
        tn.evolve(
            tn.Schrodinger([(H, coefficient)]),
            Y0,
            [0, 0.5, 1],
            dt=0.125,
            observe={"e": H},
            method=tn.Splitting(),
        )
    solution = caught.value.solution
    assert (solution.t.tolist(), len(solution.observed["e"])) == ([0, 0.5], 2)
    assert solution.stats["time_reached"] == 0.625
    assert error(solution.state, exact(0.625)) < 1e-9


def run(equation=EQUATION, y0=Y0, times=(0, 1), **options):
    return lambda: tn.evolve(equation, y0, times, **{"method": tn.Splitting(), "dt": 1} | options)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (run(H), TypeError, r"equation must be one such as tn.Schrodinger\(h\)"),
        (run(y0=np.ones(DIMS)), TypeError, "y0 .*from_dense"),
        (run(y0=tn.MPS.product([UP] * 4)), ValueError, "4 and 3 sites"),
        (run(y0=tn.MPS.random([2, 3, 2], 1, seed=0)), ValueError, "site 1"),
        (run(times=1.0), ValueError, r"times must list.*\[0, 10\]"),
        (run(times=[]), ValueError, "times must list"),
        (run(times=[0, 2, 1]), ValueError, r"monotonic.*times\[2\]"),
        (run(times=[0, 0]), ValueError, r"times\[1\]"),
        (run(times=[0, np.inf]), ValueError, "times has NaN or infinity"),
        (run(times=[0, 1j]), ValueError, "real times"),
        (run(dt=-0.1), ValueError, "dt must be positive"),
        (run(dt=np.nan), ValueError, "dt"),
        (run(dt=1e-20), ValueError, "rounding"),
        (run(method="tdvp"), TypeError, "method must be"),
        (run(method=tn.Splitting), TypeError, "method must be"),
        (run(observe=[H]), TypeError, "observe must be"),
        (run(observe={"x": "X"}), TypeError, r"observe\['x'\]"),
        (run(observe={"x": {5: X}}), ValueError, r"observe\['x'\].*no site 5"),
        (run(observe={"x": {0: np.eye(3)}}), ValueError, "site 0"),
        (run(y0=H, observe={"x": H}), TypeError, "unknown is an operator"),
        (run(y0=0 * Y0, normalize=True), ValueError, "zero"),
        (run(tn.Field(lambda t, y: np.ones(3))), ValueError, r"f at t = .* has shape \(3,\)"),
        (run(tn.Field(lambda t, y: None)), TypeError, "f at t = .* must be"),
        (run(tn.Curve(lambda t: np.full(DIMS, np.nan))), ValueError, "a at t = 0 has NaN"),
        (run(tn.Linear(H, source=np.ones(8))), ValueError, "source has shape"),
        (run(tn.Linear([(H, lambda t: np.nan)])), ValueError, "coefficient at t = "),
        (run(tn.Linear([(H, lambda t: X)])), TypeError, "coefficient at t = "),
        (lambda: tn.Linear(np.eye(8)), TypeError, "a must be.*from_dense"),
        (lambda: tn.Schrodinger([]), ValueError, "h is empty"),
        (lambda: tn.Schrodinger([H, (np.sin, H)]), TypeError, "item 1 of h"),
        (lambda: tn.Schrodinger([H, tn.MPO.identity([2])]), ValueError, "item 1 of h"),
        (lambda: tn.Field(H), TypeError, "f must be a function"),
        (lambda: tn.Splitting(rank=0), ValueError, "rank must be a positive"),
        (lambda: tn.BUG(rank=2.5), TypeError, "rank must be a positive"),
        (lambda: tn.Splitting(order=3), ValueError, "order must be 1, 2 or 4"),
        (lambda: tn.TwoSite(cutoff=-1), ValueError, "cutoff"),
        (lambda: tn.Adaptive(0), ValueError, "tol must be positive"),
        (lambda: tn.Adaptive(20), ValueError, "tol is relative"),
    ],
)
def test_bad_input_is_refused_by_name(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


@pytest.mark.slow
def test_importing_loads_no_optional_package():
    code = "import sys, tnflow; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    modules = set(loaded.stdout.split())
    assert "numpy" in modules
    assert not modules & {
        "matplotlib",
        "tenpy",
        "quimb",
        "cotengra",
        "dask",
        "distributed",
        "pytenet",
    }
