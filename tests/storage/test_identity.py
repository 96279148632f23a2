"""A checkpoint belongs to its problem, and survives SIGTERM."""

import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import released
from dense import DOWN, UP, X, Z, error, propagate
from stored import assert_same, assert_same_result

import tnflow as tn
from tnflow.integrators.layered_steps import LayeredSteps
from tnflow.storage import checkpoint, evidence

FLIP, Y0 = tn.MPO.from_terms([(1, {0: X})], [2, 2]), tn.MPS.product([UP] * 2)
FIXTURES = released.FIXTURES.parent
METHODS = {
    "default": {},
    "Adaptive": {"method": tn.Adaptive()},
    "measured": {"method": tn.Splitting()},
    "fixed": {"method": tn.Splitting(), "dt": 1},
    "TEBD": {"method": tn.TEBD(), "dt": 0.3},
}
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.mark.slow
@pytest.mark.parametrize("other", [5.2, 5 + 1e-7, 4.999])
@pytest.mark.parametrize("name", METHODS)
def test_a_pulse_of_another_length_is_refused(name, other, path):
    def run(end):
        equation = tn.Schrodinger([(FLIP, lambda t: 2 <= t < end)])
        options = {"observe": {"z": {0: Z}}, "checkpoint": path, **METHODS[name]}
        return tn.evolve(equation, Y0, np.linspace(0, 10, 11), **options).observed["z"][-1]

    assert run(5) == pytest.approx(np.cos(6), abs=1e-3)
    with pytest.raises(ValueError, match="differs in coefficient 0"):
        run(other)
    assert run(5) == pytest.approx(np.cos(6), abs=1e-3)


@pytest.mark.parametrize(
    "equation",
    [
        lambda f: tn.Linear(FLIP, source=lambda t: f(t) * Y0),
        lambda f: tn.Curve(lambda t: Y0 + f(t) * (FLIP @ Y0)),
        lambda f: tn.Field(lambda t, y: f(t) * (FLIP @ y)),
    ],
    ids=["source", "curve", "field"],
)
def test_a_change_within_one_step_is_refused(equation, path):
    options = {"dt": 0.02, "method": tn.Splitting(local_tol=1e-4), "checkpoint": path}
    tn.evolve(equation(lambda t: 0.1), Y0, [0, 1], **options)
    with pytest.raises(ValueError, match="its value at t = 0.7"):
        tn.evolve(equation(lambda t: 0.1 + (0.7 < t < 0.715)), Y0, [0, 1], **options)


def test_a_field_that_differs_only_on_the_states_of_the_run_is_refused(path):
    def run(limit):
        equation = tn.Field(lambda t, y: np.minimum(y.to_dense(), limit))
        tn.evolve(equation, Y0, [0, 1, 2], dt=0.5, method=tn.Splitting(), checkpoint=path)

    run(3.0)
    with pytest.raises(ValueError, match="the field f"):
        run(4.0)


@pytest.mark.parametrize("name", METHODS)
def test_an_observer_that_agrees_at_both_ends_is_refused(name, path):
    def run(site):
        options = {"observe": {"z": lambda t, y: y.expect({site: Z})}, "checkpoint": path}
        times = np.linspace(0, np.pi, 5)
        return tn.evolve(tn.Schrodinger(FLIP), Y0, times, **options, **METHODS[name])

    first = run(0)
    with pytest.raises(ValueError, match=r"differs in observe\['z'\]"):
        run(1)
    assert_same(run(0).observed, first.observed)


@pytest.mark.parametrize(
    "observer",
    [
        lambda k, y: y.sample(1)[0, k],
        lambda k, y: 1e-24 * y.expect({k: Z}),
        lambda k, y: y.apply([(X, [k])]),
    ],
    ids=["shot", "small", "state"],
)
def test_so_are_samples_small_values_and_states(observer, path):
    def run(site):
        options = {"observe": {"z": lambda t, y: observer(site, y)}, "checkpoint": path}
        times = np.linspace(0, np.pi, 9)
        return tn.evolve(tn.Schrodinger(FLIP), Y0, times, **options, **METHODS["fixed"])

    first = run(0)
    with pytest.raises(ValueError, match=r"differs in observe\['z'\]"):
        run(1)
    assert_same(run(0).observed, first.observed)


@pytest.mark.parametrize(("value", "repeated"), [(1, [0, 1, 9]), (None, [9])])
def test_the_witnesses_keep_to_their_room(value, repeated, path, monkeypatch):
    monkeypatch.setattr(evidence, "_WITNESS_BYTES", 10_000)
    seen = []
    options = {"observe": {"log": lambda t, y: seen.append(t) or value}, "checkpoint": path}
    for _ in range(2):
        tn.evolve(tn.Schrodinger(FLIP), Y0, range(10), **options, **METHODS["fixed"])
    assert seen == [*range(10), *repeated]


def test_save_leaves_the_checkpoint_of_a_run_alone(path):
    def save(t, y):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="still going"):
            tn.save(path, y)
        assert path.read_bytes() == before

    options = {"observe": {"save": save}, "checkpoint": path, **METHODS["fixed"]}
    tn.evolve(tn.Schrodinger(FLIP), Y0, [0, 1], **options)
    tn.save(path, Y0)
    assert_same(tn.load(path), Y0)


@posix
@pytest.mark.slow
def test_so_does_another_process(path):
    def save(t, y):
        program = "import sys, tnflow as tn; tn.save(sys.argv[1], tn.MPS.product([[1]]))"
        return subprocess.run([sys.executable, "-c", program, path], capture_output=True).stderr

    options = {"observe": {"save": save}, "checkpoint": path, **METHODS["fixed"]}
    assert b"still going" in tn.evolve(tn.Schrodinger(FLIP), Y0, [0], **options).observed["save"][0]


def quench(drive=np.cos, **options):
    """The run of the fixtures of TEBD, whose drive raised from t = 0.7 on."""
    equation = tn.Schrodinger([released.H, (released.DECAY + released.DECAY.H, drive)])
    options = {"dt": 0.125, "method": tn.TEBD(), "observe": {"z": {2: Z}}} | options
    return tn.evolve(equation, released.UP, [0, 0.25, 1], **options)


def terminating(t):
    if t > 0.7:
        signal.raise_signal(signal.SIGTERM)
    return np.cos(t)


@posix
def test_sigterm_writes_the_last_step_before_any_further_layer(path, monkeypatch, steps):
    events, write, completed = [], checkpoint.write_snapshot, LayeredSteps._completed

    def writing(path, snapshot):
        signal.raise_signal(signal.SIGTERM) if snapshot.position.t else None
        write(path, snapshot)
        events.append(snapshot.position.t)
        shutil.copy(path, path.with_suffix(f".{len(events)}"))

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as caught:
        patch.setattr(checkpoint, "write_snapshot", writing)
        patch.setattr(
            LayeredSteps, "_completed", lambda *a: events.append("layer") or completed(*a)
        )
        quench(terminating, checkpoint=path)
    assert events == [0, 0.625, "layer", 0.625] and caught.value.code == 143
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert_same(tn.load(path), caught.value.solution)
    assert tn.load(path).stats["time_reached"] == 0.625
    whole = quench()
    for file in path, path.with_suffix(".2"):
        steps["taken"] = 0
        assert_same_result(quench(checkpoint=file), whole)
        assert steps["taken"] == 3


@posix
def test_a_handler_of_the_user_stays_and_threads_need_none(path):
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    try:
        assert quench(terminating, checkpoint=path).t[-1] == 1 and seen
    finally:
        signal.signal(signal.SIGTERM, before)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(quench, checkpoint=path.with_suffix(".2")).result().t[-1] == 1


@posix
@pytest.mark.slow
def test_sigterm_from_outside(path):
    program = (
        "import sys, time, numpy as np, storage.test_identity as t\n"
        "def drive(time_):\n"
        "    if time_ > 0.7: print(flush=True); time.sleep(60)\n"
        "    return np.cos(time_)\n"
        "t.quench(drive, checkpoint=sys.argv[1])"
    )
    command, folder = [sys.executable, "-c", program, path], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.terminate()
    assert process.returncode == 143 and tn.load(path).stats["time_reached"] == 0.625


@pytest.mark.parametrize("version", [4, 5])
def test_a_stored_step_of_tebd_resumes(version, path, steps):
    shutil.copy(FIXTURES / f"version-{version}" / "checkpoint-tebd.npz", path)
    so_far = tn.load(path)
    with pytest.raises(ValueError, match="coefficient 1"):
        quench(np.sin, checkpoint=path)
    resumed = quench(checkpoint=path)
    assert steps["taken"] == 3 and so_far.stats["time_reached"] == 0.625
    assert resumed.state.distance(quench().state) < 1e-9
    equation = tn.Schrodinger([released.H, (released.DECAY + released.DECAY.H, np.cos)])
    shorter = tn.evolve(equation, released.UP, [0, 0.25, 0.625], dt=0.125, method=tn.TEBD())
    assert so_far.state.distance(shorter.state) < 1e-9


def methodless(observer=lambda t, y: t, **options):
    """The run of checkpoint-no-method.npz, whose observer raised at t = 0.75."""
    y0 = tn.MPS([np.ones((1, 2, 2)) + np.eye(2), np.array([UP, DOWN])[..., None]])
    h = tn.MPO([X[None, :, :, None], Z[None, :, :, None]])
    solution = tn.evolve(tn.Schrodinger(h), y0, released.TIMES, observe={"t": observer}, **options)
    return error(solution.state, propagate(-1j * h.to_dense(), y0.to_dense()))


def test_a_checkpoint_of_the_old_default_method_says_what_to_pass(path, steps):
    shutil.copy(FIXTURES / "version-4" / "checkpoint-no-method.npz", path)
    with pytest.raises(
        ValueError, match=r"pass method=tn.Splitting\(order=2, local_tol=1e-10\), dt=0.25\."
    ):
        methodless(checkpoint=path)
    with pytest.raises(ValueError, match="pass dt=0.25"):
        methodless(checkpoint=path, method=tn.Splitting())
    assert (
        methodless(checkpoint=path, method=tn.Splitting(), dt=0.25) < 1e-9 and steps["taken"] == 1
    )


def mean_field(observer=lambda t, y: t, **options):
    """The run of checkpoint-mean-field.npz, whose observer raised at t = 0.75."""
    equation, observe = tn.Schrodinger(tn.MPO([X[None, :, :, None]] * 2)), {"t": observer}
    return tn.evolve(equation, Y0, released.TIMES, dt=0.25, observe=observe, **options)


def test_an_old_run_that_was_stuck_at_rank_one_ends_as_it_would_have(path, steps):
    shutil.copy(FIXTURES / "version-4" / "checkpoint-mean-field.npz", path)
    with pytest.warns(UserWarning, match="at rank 1"):
        solution = mean_field(checkpoint=path, method=tn.Splitting())
    assert steps["taken"] == 1 and solution.state.distance(Y0) < 1e-12
    with pytest.raises(ValueError, match="at rank 1"):
        mean_field(method=tn.Splitting())


def test_files_remember_fermions_and_hermiticity(path):
    f, hops = tn.models.fermion(), [(0, 1), (1, 0), (1, 2), (2, 1)]
    h = tn.MPO.from_terms([(-1, {i: f.cdag, j: f.c}) for i, j in hops], [2] * 3)
    options = {"dt": 0.5, "method": tn.TEBD(), "checkpoint": path}
    equation = tn.Lindblad(h, [(0.5, {1: f.c})])
    rho = tn.evolve(equation, tn.MPS.product([DOWN, DOWN, UP]), [0, 1], **options).state
    tn.save(saved := path.with_suffix(".2"), rho)
    for found in tn.load(path).state, tn.load(saved), tn.load(FIXTURES / "version-5" / "rho.npz"):
        assert isinstance(found.expect({0: f.n}), float)
        assert found.expect({0: f.cdag, 2: f.c}) == pytest.approx(rho.expect({0: f.cdag, 2: f.c}))
