import contextlib
import dataclasses
import errno
import inspect
import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import stored
from dense import DOWN, PLUS, TREES, UP, X, Z, error, heisenberg_terms, matrix, random_terms
from stored import assert_same, assert_same_result

import tnflow as tn
from tnflow.runs.run import Run
from tnflow.storage import archive, checkpoint, files, fingerprint

DIMS = [2] * 4
TERMS = heisenberg_terms(itertools.pairwise(range(4)))
H = tn.MPO.from_terms(TERMS, DIMS)
V = tn.MPO.from_terms([(1, {0: X}), (0.5, {2: Z})], DIMS)
NEEL = tn.MPS.product([UP, DOWN] * 2)
A, B = (tn.MPS.random(DIMS, 2, seed=seed) for seed in (1, 2))
TIMES = [0, 0.2, 0.4, 0.6]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def problem(**changes):
    return {
        "equation": tn.Schrodinger([H, (V, np.cos)]),
        "y0": NEEL,
        "times": TIMES,
        "dt": 0.1,
        "method": tn.Splitting(rank=3),
        "observe": {"z": {0: Z}, "energy": H, "entropy": lambda t, y: y.entropy(2)},
    } | changes


def broken_off(steps, count, **arguments):
    steps["left"] = count
    with pytest.raises(KeyboardInterrupt) as caught:
        tn.evolve(**arguments)
    steps["left"] = 10**9
    return caught.value.solution


def repeated_problem():
    """Errors about the solution cos t grow so fast that Adaptive goes back to the start."""
    equation = tn.Linear(10 * tn.MPO.identity([1]), source=lambda t: [-10 * np.cos(t) - np.sin(t)])
    y0 = tn.MPS.product([[1]])
    return {"equation": equation, "y0": y0, "times": [0, 0.4, 0.8], "method": tn.Adaptive(0.03)}


def on_a_tree():
    graph, dims = TREES["star"], dict.fromkeys("dcba", 2)
    h = tn.TreeOperator.from_terms(graph, random_terms(dims), dims)
    y0 = tn.TreeState.product(graph, dict.fromkeys(dims, UP))
    return problem(equation=tn.Schrodinger(h), y0=y0, observe={"z": {"a": Z}})


class Strang(tn.Splitting):
    fractions = (0.5, 0.5)

    def schedule(self, state):
        return tn.rewrites.compose(super().schedule(state), self.fractions)


class Lopsided(Strang):
    fractions = (0.5 + 1e-8, 0.5 - 1e-8)


UNUSUAL = {
    "state": lambda t, y: y,
    "ragged": lambda t, y: list(range(1 + int(4 * t))),
    "changing": lambda t, y: [1, 2.5, 1j, None][round(5 * t)],
    ("array", 1): lambda t, y: y.to_dense(),
}
PROBLEMS = {
    "Splitting": problem(),
    "order 1, backwards": problem(method=tn.Splitting(rank=3, order=1), times=[0.6, 0.3, 0]),
    "TwoSite": problem(method=tn.TwoSite(rank=3)),
    "BUG": problem(method=tn.BUG(rank=3)),
    "own schedule": problem(method=Strang(rank=2)),
    "Adaptive, unitary": problem(method=tn.Adaptive(1e-3)),
    "Adaptive, damped": problem(equation=tn.Linear(-1 * H + V), method=tn.Adaptive(1e-3)),
    "Adaptive, repeated": repeated_problem(),
    "normalize": problem(equation=tn.Linear(H - 900 * tn.MPO.identity(DIMS)), normalize=True),
    "source": problem(equation=tn.Linear(H, source=lambda t: np.sin(t) * A)),
    "Curve": problem(equation=tn.Curve(lambda t: A + np.sin(t) * B), y0=A),
    "Field": problem(
        equation=tn.Field(lambda t, y: t * tn.lazy(B) - tn.lazy(y) * y),
        y0=A,
        method=tn.Splitting(order=1, local_tol=1e-5),
    ),
    "operator": problem(y0=tn.MPO.identity(DIMS), observe={"norm": lambda t, y: y.norm()}),
    "tree": on_a_tree(),
    "unusual observations": problem(observe=UNUSUAL),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_broken_off_again_and_again_ends_bit_for_bit_the_same(name, path, steps):
    whole = tn.evolve(**PROBLEMS[name])
    total, stride = steps.pop("taken"), max(1, whole.stats["steps"] // 5)
    for _ in range((total - 1) // stride):
        so_far = broken_off(steps, stride, **PROBLEMS[name], checkpoint=path)
        assert_same(tn.load(path), so_far)
    resumed = tn.evolve(**PROBLEMS[name], checkpoint=path)
    assert steps["taken"] == total
    assert_same_result(resumed, whole)

    written = path.stat()
    assert_same(tn.evolve(**PROBLEMS[name], checkpoint=path), resumed)
    assert_same(tn.load(path), resumed)
    assert steps["taken"] == total and os.path.samestat(path.stat(), written)


def test_a_checkpoint_of_version_1_resumes(path, steps):
    shutil.copy(stored.FIXTURES / "checkpoint.npz", path)
    so_far = tn.load(path)
    assert list(so_far.t) == [0, 0.25, 0.5] and so_far.stats["time_reached"] == 0.625
    with pytest.raises(ValueError, match="coefficient 1"):
        stored.driven_run(path, drive=np.sin)
    solution = stored.driven_run(path)
    assert steps["taken"] == 3

    h, v = (matrix([(1, term)], [2] * 3) for term in ({0: X, 1: X, 2: Z}, {0: Z, 2: X}))
    exact = scipy.integrate.solve_ivp(
        lambda t, y: -1j * (h + np.cos(t) * v) @ y,
        [0, 1],
        stored.START.to_dense().ravel() + 0j,
        t_eval=[0, 0.25, 0.5, 0.625, 1],
        rtol=1e-11,
        atol=1e-12,
    ).y.T
    assert error(so_far.state, exact[3]) < 1e-5 and error(solution.state, exact[4]) < 1e-5
    z = [np.average([1] * 4 + [-1] * 4, weights=abs(y) ** 2) for y in exact[[0, 1, 2, 4]]]
    np.testing.assert_allclose(solution.observed["z"], z, atol=1e-5)


@pytest.mark.slow
def test_ctrl_c_at_any_line_of_going_back_to_the_start(path, tmp_path, steps):
    arguments, times_seen = repeated_problem(), []
    whole = tn.evolve(
        **arguments, observe={"t": lambda t, y: times_seen.append((t, steps["taken"]))}
    )
    assert len(times_seen) > len(whole.t), "the problem must make Adaptive repeat its run"
    arguments["observe"] = {"t": lambda t, y: None}
    before = tmp_path / "before.npz"
    broken_off(steps, times_seen[len(whole.t) - 1][1] - 1, **arguments, checkpoint=before)

    def trace(frame, event, argument):
        nonlocal lines
        if frame.f_code in (Run.review.__code__, Run.restore.__code__):
            if steps["taken"] and event != "call":
                lines -= 1
                if lines < 0:
                    raise KeyboardInterrupt
            return trace

    outcomes = set()
    for line in range(9):
        shutil.copy(before, path)
        lines, steps["taken"], previous = line, 0, sys.gettrace()
        sys.settrace(trace)
        try:
            with pytest.raises(KeyboardInterrupt):
                tn.evolve(**arguments, checkpoint=path)
        finally:
            sys.settrace(previous)
        so_far = tn.load(path)
        outcome = len(so_far.t), so_far.stats["time_reached"]
        if outcome not in outcomes:
            outcomes.add(outcome)
            assert_same_result(tn.evolve(**arguments, checkpoint=path), whole)
    assert outcomes == {(3, 0.8), (0, 0)}


def driven(f):
    return {"equation": tn.Schrodinger([H, (V, f)])}


def seeing(**changes):
    return {"observe": problem()["observe"] | changes}


def curve(scale):
    return {"equation": tn.Curve(lambda t: A + scale * t * B), "y0": A}


def tabulated(scale):
    table = {t: A + scale * t * B for t in TIMES}
    method = tn.Splitting(order=1)
    return {"equation": tn.Curve(table.__getitem__), "y0": A, "dt": None, "method": method}


def field(power):
    equation = tn.Field(lambda t, y: -(y.to_dense() ** power))  # the same on the start
    return {"equation": equation, "method": tn.Splitting(rank=2, order=1, local_tol=1e-4)}


def sourced(source):
    return {"equation": tn.Linear(H, source=source)}


def network(scale):
    inner = object()
    halves = [tn.Tensor(np.full((2, 2, 3), scale), [k, k + 1, inner]) for k in (0, 2)]
    return tn.Network(dict(enumerate(halves)))


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({}, {"equation": tn.Linear([H, (V, np.cos)])}, r"equation \(Schrodinger there, Linear"),
        ({}, {"equation": tn.Schrodinger([(1 + 1e-15) * H, (V, np.cos)])}, "operator 0"),
        ({}, {"equation": tn.Schrodinger(H)}, "operator 1 of the equation, coefficient 1"),
        ({}, driven(lambda t: np.cos(1.0001 * t)), r"coefficient 1 of the equation \(its value"),
        (driven(lambda t: 1e-90), driven(lambda t: 2e-90), "coefficient 1"),
        (driven(lambda t: np.sin(10 * np.pi * t)), driven(lambda t: 0), "coefficient 1"),
        (driven(lambda t: 1.0 * (t > 0.1)), driven(lambda t: 2.0 * (t > 0.1)), "coefficient 1"),
        (curve(1), curve(1.001), "the curve a"),
        (tabulated(1), tabulated(2), "the curve a"),
        (field(2), field(3), "the field f"),
        (sourced(tn.lazy(A) * B), sourced(tn.lazy(A) * A), "source"),
        (sourced(network(1)), sourced(network(2)), "source"),
        (sourced(lambda t: A), sourced(lambda t: tn.Sparse([[0] * 4], [1], DIMS)), "source"),
        ({}, {"y0": -NEEL}, "y0"),
        ({}, {"times": [*TIMES, 0.8]}, "times"),
        ({}, {"dt": 0.05}, r"dt \(0.1 there, 0.05 here\)"),
        ({}, {"method": tn.TwoSite(rank=3)}, r"method \(Splitting there, TwoSite here\)"),
        ({}, {"method": tn.Splitting(rank=4)}, r"method.rank \(3 there, 4 here\)"),
        ({"method": Strang(rank=2)}, {"method": Lopsided(rank=2)}, "method.schedule"),
        ({}, {"normalize": True}, "normalize"),
        ({}, seeing(z={1: Z}), r"observe\['z'\]"),
        ({}, seeing(more=V), r"observe\['more'\]"),
        ({}, seeing(entropy=lambda t, y: y.entropy(1)), r"observe\['entropy'\]"),
    ],
)
def test_another_problem_is_refused_and_its_file_untouched(first, second, named, path, steps):
    broken_off(steps, 2 if first.get("dt", 0) is None else 3, **problem(**first), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem: it differs in {named}"):
        tn.evolve(**problem(**first | second), checkpoint=path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]
    assert tn.evolve(**problem(**first), checkpoint=path).t[-1] == 0.6


def test_every_option_of_every_method_is_compared():
    for method in (tn.Splitting, tn.TwoSite, tn.BUG, tn.Adaptive):
        assert set(inspect.signature(method).parameters) <= set(fingerprint.METHOD_OPTIONS)


def test_a_change_in_the_last_step_of_a_finished_run_is_seen(path):
    arguments = {"equation": tn.Schrodinger([(V, np.cos)]), "y0": A, "times": [0, 1], "dt": 0.025}
    arguments["method"] = tn.Splitting()
    tn.evolve(**arguments, checkpoint=path)
    arguments["equation"] = tn.Schrodinger([(V, lambda t: np.cos(t) * (t < 0.98))])
    with pytest.raises(ValueError, match="coefficient 0"):
        tn.evolve(**arguments, checkpoint=path)


def test_the_same_problem_in_other_words_resumes(path, steps):
    rng = np.random.default_rng(0)
    fickle = {"shot": lambda t, y: rng.random(), "clock": lambda t, y: time.perf_counter_ns()}
    broken_off(steps, 4, **problem(**seeing(**fickle)), checkpoint=path)
    again = problem(
        equation=tn.Schrodinger(
            [pickle.loads(pickle.dumps(H)), (V, lambda t: np.sin(t + np.pi / 2))]
        ),
        y0=tn.MPS([core.astype(int).tolist() for core in NEEL.cores]),
        times=np.array(TIMES),
        observe=dict(reversed(seeing(**fickle)["observe"].items())),
    )
    solution = tn.evolve(**again, checkpoint=str(path), checkpoint_every=5, progress=False)
    assert steps["taken"] == 6
    np.testing.assert_allclose(solution.observed["z"], tn.evolve(**problem()).observed["z"])


@pytest.mark.parametrize(
    ("content", "verdict"),
    [
        (b"notes", "not a tnflow file"),
        (b"", "cut off"),
        ((stored.FIXTURES / "checkpoint.npz").read_bytes()[:-100], "cut off"),
        ((stored.FIXTURES / "solution.npz").read_bytes(), "a saved Solution, not a checkpoint"),
    ],
    ids=["foreign", "empty", "cut off", "saved"],
)
def test_any_other_file_is_refused_and_untouched(content, verdict, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{verdict}.*remove it"):
        tn.evolve(**problem(), checkpoint=path)
    assert path.read_bytes() == content


def test_a_time_outside_the_run_is_refused(path, steps):
    broken_off(steps, 3, **problem(), checkpoint=path)
    snapshot = files.read_content(path)
    position = dataclasses.replace(snapshot.position, t=7.0)
    files.write_snapshot(path, dataclasses.replace(snapshot, position=position))
    with pytest.raises(ValueError, match="is damaged"):
        tn.evolve(**problem(), checkpoint=path)


def failing_after(limit, failure):
    def drive(t):
        if t > limit and failure is None:
            return np.nan
        if t > limit:
            raise failure
        return np.cos(t)

    return driven(drive)


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt, SystemExit, None])
def test_a_late_bug_loses_nothing_and_its_repair_resumes(failure, path, steps):
    with pytest.raises(failure or ValueError) as caught:
        tn.evolve(**problem(**failing_after(0.51, failure)), checkpoint=path)
    so_far = pickle.loads(pickle.dumps(caught.value)).solution
    assert list(so_far.t) == TIMES[:3] and so_far.stats["time_reached"] == pytest.approx(0.5)
    assert str(path) in caught.value.__notes__[-1]
    assert_same(tn.load(path), so_far)
    steps["taken"] = 0
    resumed = tn.evolve(**problem(), checkpoint=path)
    assert steps["taken"] == 1
    assert_same_result(resumed, tn.evolve(**problem()))


def test_a_new_bug_in_a_function_shows_as_itself(path, steps):
    broken_off(steps, 3, **problem(), checkpoint=path)
    with pytest.raises(NameError) as caught:
        tn.evolve(**problem(**failing_after(0, NameError)), checkpoint=path)
    assert "to check the checkpoint" in caught.value.__notes__[0]
    assert tn.load(path).stats["steps"] == 3


def test_a_step_that_nothing_vouches_for_is_done_again(path, steps):
    broken_off(steps, 1, **problem(**driven(np.sin)), checkpoint=path)
    files.write_snapshot(path, dataclasses.replace(files.read_content(path), calls={}))
    assert_same_result(tn.evolve(**problem(), checkpoint=path), tn.evolve(**problem()))


def test_a_numerical_failure_leaves_the_last_good_step(path):
    growth = tn.Linear(300 * tn.MPO.identity([2]))
    with pytest.raises(tn.ConvergenceError) as caught:
        tn.evolve(
            growth, tn.MPS.product([PLUS]), [0, 1, 5], dt=1, checkpoint=path, method=tn.Splitting()
        )
    assert caught.value.solution.log_norm == pytest.approx(600)
    assert_same(tn.load(path), caught.value.solution)


def test_observers_are_called_once_for_each_time(path):
    seen = []
    tn.evolve(**problem(observe={"log": lambda t, y: seen.append(t)}), checkpoint=path)
    assert seen == TIMES


@pytest.mark.parametrize("first", [0, 2])
def test_an_unstorable_observation_is_refused_when_it_is_made(first, path, steps):
    observe = {"odd": lambda t, y: object() if t >= TIMES[first] else t}
    with pytest.raises(TypeError, match=r"observe\['odd'\] has the type object"):
        tn.evolve(**problem(observe=observe), checkpoint=path)
    assert steps["taken"] == 2 * first
    solution = tn.evolve(**problem(observe={"odd": lambda t, y: t}), checkpoint=path)
    assert list(solution.observed["odd"]) == TIMES and steps["taken"] == 6


def test_bad_arguments_fail_before_the_first_step(path, steps):
    with pytest.raises(FileNotFoundError, match="cannot write"):
        tn.evolve(**problem(), checkpoint=path / "deeper.npz")
    with pytest.raises(OSError, match=path.parent.name):
        tn.evolve(**problem(), checkpoint=path.parent)
    with pytest.raises(TypeError, match="checkpoint must be"):
        tn.evolve(**problem(), checkpoint=True)
    with pytest.raises(ValueError, match="checkpoint_every"):
        tn.evolve(**problem(), checkpoint=path, checkpoint_every=-1)
    with pytest.raises(TypeError, match="a label of observe"):
        tn.evolve(**problem(observe={object(): H}), checkpoint=path)
    assert not steps["taken"] and not os.listdir(path.parent)


def test_a_relative_path_stays_where_it_was(path, monkeypatch):
    (path.parent / "elsewhere").mkdir()
    monkeypatch.chdir(path.parent)
    observe = {"move": lambda t, y: os.chdir(path.parent / "elsewhere")}
    tn.evolve(**problem(observe=observe), checkpoint=path.name)
    assert tn.load(path).t[-1] == 0.6


@pytest.mark.parametrize(
    ("every", "written"), [(0, [*range(7), 6]), (25, [0, 3, 6, 6]), (99, [0, 6])]
)
def test_the_file_is_written_when_it_is_due(every, written, path, steps, monkeypatch):
    seen = []
    monkeypatch.setattr(time, "monotonic", lambda: 10.0 * steps["taken"])
    monkeypatch.setattr(checkpoint, "write_snapshot", lambda *args: seen.append(steps["taken"]))
    tn.evolve(**problem(), checkpoint=path, checkpoint_every=every)
    assert seen == written


def fill_disk(monkeypatch, is_full):
    def sync(descriptor):
        if is_full():
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)


@pytest.mark.parametrize(("full", "stored_steps"), [(range(3, 99), 2), (range(3, 5), 6)])
def test_a_full_disk_warns_once_and_the_run_goes_on(full, stored_steps, path, steps, monkeypatch):
    fill_disk(monkeypatch, lambda: steps["taken"] in full)
    with pytest.warns(UserWarning, match="stays at t = 0.2.*No space left") as warnings:
        solution = tn.evolve(**problem(), checkpoint=path, checkpoint_every=0)
    assert len(warnings) == 1
    assert tn.load(path).stats["steps"] == stored_steps and os.listdir(path.parent) == [path.name]
    assert_same_result(solution, tn.evolve(**problem()))


def test_a_full_disk_does_not_hide_an_exception(path, steps, monkeypatch):
    fill_disk(monkeypatch, lambda: steps["taken"])
    with pytest.raises(ZeroDivisionError) as caught:
        tn.evolve(**problem(**failing_after(0.51, ZeroDivisionError)), checkpoint=path)
    assert "No space left" in caught.value.__notes__[-1]
    assert caught.value.solution.stats["steps"] == 5 and tn.load(path).stats["steps"] == 0


def in_a_new_process(function, path):
    """Call a function of this file where no other thread runs, so that it may fork."""
    program = (
        f"import storage.test_checkpoint as t, sys; t.{function.__name__}(t.Path(sys.argv[1]))"
    )
    command = [sys.executable, "-c", program, str(path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()


def outgrow_the_file_size_limit(path):
    import resource

    def limit(t, y):
        if t == 0.2:
            size = path.stat().st_size
            resource.setrlimit(resource.RLIMIT_FSIZE, (size // 2, resource.RLIM_INFINITY))

    with pytest.warns(UserWarning, match="File too large"):
        solution = tn.evolve(**problem(**seeing(limit=limit)), checkpoint=path, checkpoint_every=0)
    assert solution.t[-1] == 0.6


@pytest.mark.slow
@posix
def test_a_write_that_the_system_cuts_short_leaves_the_checkpoint_whole(path):
    in_a_new_process(outgrow_the_file_size_limit, path)
    assert tn.load(path).stats["steps"] == 2 and os.listdir(path.parent) == [path.name]
    arguments = problem(**seeing(limit=lambda t, y: None))
    assert_same_result(tn.evolve(**arguments, checkpoint=path), tn.evolve(**arguments))


LONG = problem(times=np.linspace(0, 6, 21), method=tn.TwoSite(rank=3))


def run_until_killed(path, writes, in_write, calls):
    """Die by SIGKILL, `calls` function calls after the start or the end of a write."""
    replacing = archive.replacing

    def count(*args):
        nonlocal calls
        calls -= 1
        if calls < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    @contextlib.contextmanager
    def watched(path):
        nonlocal writes
        writes -= 1
        with replacing(path) as file:
            if in_write and not writes:
                sys.setprofile(count)
            yield file
        if not writes:
            sys.setprofile(count)

    archive.replacing = watched
    tn.evolve(**LONG, checkpoint=path, checkpoint_every=0)


def kill_twenty_times(path):
    rng, reached, within_writes = np.random.default_rng(0), [], 0
    for kill in range(20):
        in_write = kill % 2
        moment = rng.integers(2, 4), in_write, rng.integers(1000 if in_write else 5000)
        child = os.fork()
        if not child:
            try:
                run_until_killed(path, *moment)
            finally:
                os._exit(1)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        reached.append(tn.load(path).stats["steps"])
        leftovers = [file.suffix for file in path.parent.iterdir() if file != path]
        assert sorted(leftovers) == sorted({".run", ".write", ".tmp"}.intersection(leftovers))
        within_writes += ".tmp" in leftovers
    assert reached == sorted(reached) and reached[-1] >= 10 and within_writes >= 5


@posix
@pytest.mark.slow
def test_twenty_sigkills(path):
    in_a_new_process(kill_twenty_times, path)
    assert_same_result(tn.evolve(**LONG, checkpoint=path), tn.evolve(**LONG))
    assert os.listdir(path.parent) == [path.name]
