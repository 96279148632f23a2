import functools
import pathlib
import sys
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from quenches import N, X, Z, assert_same, assert_within_bars, quench

import tnflow as tn
from tnflow.runs import planning

sys.path.append(str(pathlib.Path(__file__).parents[2] / "examples/benchmarks"))
import error_bars

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


class Bomb:
    """An observer that raises at its so-manyth call."""

    def __init__(self, calls=None, error=KeyboardInterrupt):
        self.calls, self.left, self.error = 0, calls, error

    def __call__(self, t, y):
        self.calls += 1
        if self.calls == self.left:
            raise self.error
        return y.expect({0: Z})


@pytest.mark.parametrize(
    "seed",
    [6, 9, *(pytest.param(n, marks=pytest.mark.slow) for n in (*range(20, 30), 35, 37, 731240))],
)
def test_drawn_problems_lie_within_their_bars(seed):
    outcome = error_bars.run(seed)
    assert not outcome.warned
    assert outcome.error <= outcome.bar <= 1


@pytest.mark.parametrize("method", [None, tn.Splitting(), tn.TwoSite(), tn.BUG(order=2)])
def test_each_method_is_refined_and_its_last_run_can_be_repeated(method):
    arguments, observe, exact = quench(6)
    options = method and dict(vars(method))
    solution = tn.evolve(*arguments, method=tn.Converged(1e-3, method=method), observe=observe)
    assert_within_bars(solution, exact, 1e-3)
    last = solution.stats["runs"][-1]
    assert type(last["method"]) is (type(method) if method else tn.TEBD)
    assert last["change"] <= 2e-3 and last["seconds"] > 0 and not len(last["stops"])
    again = tn.evolve(*arguments, dt=last["dt"], method=last["method"], observe=observe)
    np.testing.assert_array_equal(again.observed["n"], solution.observed["n"])
    assert again.observed_error is None
    assert options == (method and vars(method))


@pytest.mark.slow
def test_ranks_are_learnt_bond_by_bond():
    arguments, observe, exact = quench(16, end=4.0)
    method = tn.Converged(1e-4, method=tn.Splitting())
    solution = tn.evolve(*arguments, method=method, observe=observe)
    assert_within_bars(solution, exact, 1e-4)
    limits = [*solution.stats["runs"][-1]["method"].bond_ranks.values()]
    assert limits[7] > limits[0] == solution.stats["runs"][0]["method"].rank
    assert all(np.less_equal(solution.state.ranks[1:-1], limits))


def test_full_bonds_exchange_directions_in_every_fourth_step():
    (equation, y0, _), _, _ = quench(8)
    start = tn.evolve(equation, y0, [0, 1], dt=0.25, method=tn.Splitting(rank=2)).state
    method = tn.Splitting(rank=2, cutoff=1e-9)
    method.bond_ranks, method.exchange = {(k, k + 1): 2 for k in range(7)}, False
    three, four = (
        tn.evolve(equation, start, [0, steps / 4], dt=0.25, method=method).stats["discarded_weight"]
        for steps in (3, 4)
    )
    assert three == 0 < 1e-6 < four


@pytest.mark.slow
def test_a_low_rank_gives_honest_bars_and_the_time_up_to_which_they_hold():
    arguments, observe, exact = quench(12, end=6.0, outputs=13)
    with pytest.warns(UserWarning, match="rank = 8 is too low. The values are within") as caught:
        solution = tn.evolve(*arguments, method=tn.Converged(1e-2, rank=8), observe=observe)
    errors, good = np.abs(solution.observed["n"] - exact), float(str(caught[0].message).split()[-1])
    assert solution.stats["max_rank"] == 8 and 0 < good < 6
    assert errors[solution.t <= good].max() < 1e-2 < errors.max()
    assert errors.max() < solution.observed_error["n"].max()


def test_the_step_is_refined_for_the_times_that_a_low_rank_can_reach():
    arguments, observe, exact = quench(10, end=6.0, outputs=13)
    with pytest.warns(UserWarning, match="rank = 12 is too low") as caught:
        method = tn.Converged(1e-3, method=tn.TEBD(), rank=12)
        solution = tn.evolve(*arguments, method=method, observe=observe)
    good = float(str(caught[0].message).split()[-1])
    assert good >= 1 and np.abs(solution.observed["n"] - exact)[solution.t <= good].max() < 1e-3


@pytest.mark.parametrize("lack", ["foreseen", "met"])
def test_the_memory_ends_the_series_with_a_result(lack, monkeypatch):
    arguments, observe, _ = quench(16, end=4.0)
    if lack == "foreseen":
        first = tn.plan(*arguments[:2], method=tn.TEBD(rank=20)).peak_bytes
        monkeypatch.setattr(planning, "ALWAYS_FITS", 0)
        monkeypatch.setattr(planning, "memory_size", lambda: first)
    else:
        observe = observe | {"z": Bomb(11, MemoryError)}
    with pytest.warns(UserWarning, match="the memory is too small"):
        solution = tn.evolve(*arguments, method=tn.Converged(1e-6), observe=observe)
    assert len(solution.t) == 5 and solution.observed_error["n"].max() > 1e-6


def test_a_weak_bond_is_not_frozen_by_the_cutoff():
    h, times = tn.MPO.from_terms([(1e-4, {0: X, 1: X})], [2, 2]), np.linspace(0, 30, 301)
    observe = {"n": lambda t, y: y[1, 1].imag}
    y0, method = tn.MPS.product([[1, 0]] * 2), tn.Converged(1e-3)
    solution = tn.evolve(tn.Schrodinger(h), y0, times, method=method, observe=observe)
    np.testing.assert_allclose(solution.observed["n"], -np.sin(1e-4 * times), atol=1e-9)


@pytest.mark.parametrize("times", [[0, 1], [1, 0], [0, 0.001, 0.35, 1]])
@pytest.mark.parametrize("method", [None, pytest.param(tn.Splitting(), marks=pytest.mark.slow)])
def test_a_short_pulse_and_its_jumps_are_resolved(times, method):
    static, kick = (tn.MPO.from_terms([(1, f)], [2, 2]) for f in ({0: Z, 1: Z}, {0: X}))
    equation = tn.Schrodinger([static, (kick, lambda t: 300.0 * (0.3137 < t < 0.3167))])
    y0, observe = tn.MPS.product([[1, 0], [1, 1]]), {"n": {0: X, 1: Z}}
    converged = tn.Converged(1e-6, method=method)
    solution = tn.evolve(equation, y0, times, method=converged, observe=observe)

    def propagator(t):
        lengths = np.diff(np.clip([0, 0.3137, 0.3167, 1], 0, t))
        hs = [static.to_dense() + f * kick.to_dense() for f in (0, 300, 0)]
        factors = [scipy.linalg.expm(-1j * length * h) for length, h in zip(lengths, hs)]
        return functools.reduce(np.matmul, factors[::-1])

    start = propagator(times[0]).conj().T @ y0.to_dense().ravel() / np.sqrt(2)
    states = [propagator(t) @ start for t in times]
    exact = [np.vdot(y, np.kron(X, Z) @ y).real for y in states]
    np.testing.assert_allclose(solution.observed["n"], exact, atol=1e-6)
    stops = solution.stats["runs"][-1]["stops"]
    assert np.abs(stops[:, None] - [0.3137, 0.3167]).min(axis=0).max() < 1e-12


def test_a_jump_at_the_end_of_an_equal_step_is_a_stop():
    static, kick = (tn.MPO.from_terms([(1, f)], [2] * 3) for f in ({0: Z, 1: Z}, {1: X, 2: X}))
    equation, y0 = (
        tn.Schrodinger([static, (kick, lambda t: float(t > 0.5))]),
        tn.MPS.product([[1, 0]] * 3),
    )
    solution = tn.evolve(equation, y0, [0, 1], method=tn.Converged(1e-6), observe={"z": {2: Z}})
    assert np.abs(solution.stats["runs"][-1]["stops"] - 0.5).min() < 1e-12
    assert solution.stats["steps"] <= 32
    assert solution.observed["z"][1] == pytest.approx(1 - np.sin(0.5**0.5) ** 2, abs=1e-6)


@pytest.mark.parametrize("field", [30, 1000])
def test_gates_that_are_too_long_to_depend_on_the_step_are_avoided(field):
    h, times = tn.models.heisenberg(3, delta=0, field=field), np.linspace(0, 2, 5)
    y0, method = tn.MPS.product([[1, 0], [0, 1], [0, 1]]), tn.Converged(1e-2)
    solution = tn.evolve(tn.Schrodinger(h), y0, times, method=method, observe={"n": {0: N}})
    assert_within_bars(solution, np.cos(times / 8**0.5) ** 4, 1e-2)


def test_a_limit_that_cuts_only_the_start_is_raised():
    size, weights = 40, np.linspace(1, 0.5, 40)
    y0 = tn.MPS.from_dense(np.diag(np.append(300, weights[1:])))
    decay = tn.MPO.from_terms([(-1, {0: np.diag(np.arange(size) * 20.0)})], [size] * 2)
    observe = {"n": lambda t, y: np.trace(y.to_dense()) / 300}
    solution = tn.evolve(tn.Linear(decay), y0, [0, 3], method=tn.Converged(1e-2), observe=observe)
    assert solution.observed["n"][0] == pytest.approx(1 + weights[1:].sum() / 300, abs=1e-2)


def test_a_ratio_of_small_values_is_not_frozen_by_two_cutoffs_alike():
    h, times = tn.MPO.from_terms([(1e-5, {0: X, 1: X})], [2, 2]), np.linspace(0, 4, 9)
    y0, observe = tn.MPS.product([[0, 1]] * 2), {"n": {0: 1e10 * N}}
    solution = tn.evolve(tn.Schrodinger(h), y0, times, method=tn.Converged(1e-2), observe=observe)
    np.testing.assert_allclose(solution.observed["n"], times**2, atol=1e-2)


def test_a_failure_that_no_step_mends_is_raised_after_a_few_runs():
    growth, count = tn.Linear(tn.MPO.from_terms([(10, {0: np.eye(2)})], [2])), Bomb()
    with pytest.raises(tn.ConvergenceError, match="normalize=True"):
        y0, times = tn.MPS.product([[1, 0]]), np.linspace(0, 100, 11)
        tn.evolve(growth, y0, times, method=tn.Converged(1e-2), observe={"z": count})
    assert count.calls < 60


def test_a_start_in_an_eigenstate_of_the_coupling_becomes_entangled_in_the_first_step():
    h = tn.MPO.from_terms([(1, {0: X}), (1, {0: Z, 1: X}), (1, {1: Z})], [2, 2])
    y0, method = tn.MPS.product([[1, 0]] * 2), tn.Splitting(cutoff=1e-6)
    state = tn.evolve(tn.Schrodinger(h), y0, [0, 0.5], dt=0.5, method=method).state
    exact = scipy.linalg.expm(-0.5j * h.to_dense())[:, 0]
    assert np.linalg.norm(state.to_dense().ravel() - exact) < 1e-5


def test_the_method_suits_the_equation():
    def chosen(equation, y0, end):
        observe = {"norm": lambda t, y: y.norm()}
        solution = tn.evolve(equation, y0, [0, end], method=tn.Converged(1e-2), observe=observe)
        return type(solution.stats["runs"][-1]["method"])

    far = tn.MPO.from_terms([(1, {0: X, 2: X}), (1, {0: Z})], [2] * 3)
    assert chosen(tn.Schrodinger(far), tn.MPS.product([[1, 0]] * 3), 1) is tn.Splitting
    heat = tn.Linear(-(65**2) * tn.qtt.laplacian(6))
    assert chosen(heat, tn.qtt.from_vector(np.arange(64) // 32 / 6), 0.1) is tn.BUG
    star = nx.star_graph(3)
    h = tn.TreeOperator.from_terms(star, [(1, {0: X, 1: X})], dict.fromkeys(star, 2))
    y0 = tn.TreeState.product(star, {node: [1, 0] for node in star})
    assert chosen(tn.Schrodinger(h), y0, 1) is tn.Splitting


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, tn.Splitting()])
@pytest.mark.parametrize(("calls", "finished"), [(5, 0), (15, 2)])
def test_ctrl_c_leaves_the_best_run_and_the_checkpoint_resumes(calls, finished, method, tmp_path):
    (arguments, observe, _), path = quench(6), tmp_path / "run.npz"

    def run(bomb, **options):
        converged = tn.Converged(1e-8, method=method)
        return tn.evolve(*arguments, method=converged, observe=observe | {"z": bomb}, **options)

    whole = run(counter := Bomb())
    with warnings.catch_warnings(record=True) as said, pytest.raises(KeyboardInterrupt) as caught:
        warnings.simplefilter("always")
        run(Bomb(calls), checkpoint=path)
    partial = caught.value.solution
    assert len(partial.stats["runs"]) == finished and partial.observed_error["n"].max() > 1e-8
    assert ["interrupted" in str(warning.message) for warning in said] == [True] * bool(finished)
    np.testing.assert_array_equal(tn.load(path).observed["n"], partial.observed["n"])
    assert_same(run(resumed := Bomb(), checkpoint=path), whole)
    # Two calls on the start, one for each stored state, and the one that has failed.
    assert resumed.calls <= counter.calls - calls + 2 + min(calls - 3, 5) + 1
    assert_same(tn.load(path), whole)
    assert_same(run(again := Bomb(), checkpoint=path), whole)
    assert again.calls == 2 + 5
    with pytest.raises(ValueError, match="different problem: it differs in method"):
        tn.evolve(*arguments, method=tn.Converged(rank=3), observe=observe, checkpoint=path)


def test_a_solution_with_its_series_is_saved_whole(tmp_path):
    arguments, observe, _ = quench(6)
    solution = tn.evolve(*arguments, method=tn.Converged(1e-3), observe=observe)
    tn.save(tmp_path / "solution.npz", solution)
    loaded = tn.load(tmp_path / "solution.npz")
    assert_same(loaded, solution)
    assert vars(loaded.stats["runs"][-1]["method"]) == vars(solution.stats["runs"][-1]["method"])


def test_files_of_version_4_open_and_resume(tmp_path):
    (arguments, observe, exact), path = quench(6), tmp_path / "run.npz"
    assert_within_bars(stored := tn.load(FIXTURES / "version-4/solution.npz"), exact, 1e-5)
    assert isinstance(stored.stats["runs"][-1]["method"], tn.TEBD)
    path.write_bytes((FIXTURES / "version-4/checkpoint.npz").read_bytes())
    assert len(tn.load(path).stats["runs"]) == 2
    observe |= {"z": Bomb()}
    solution = tn.evolve(*arguments, method=tn.Converged(1e-5), observe=observe, checkpoint=path)
    assert_within_bars(solution, exact, 1e-5)
    assert_same(tn.load(path), solution)


def test_series_of_version_5_go_on_with_their_runs(path):
    (equation, y0, times), observe, exact = quench(6)
    options = {"method": tn.Converged(1e-5), "observe": observe}
    first = tn.load(FIXTURES / "version-5/solution.npz")
    assert_within_bars(tn.evolve(equation, first, times[2:], **options), exact[2:], 1e-5)
    path.write_bytes((FIXTURES / "version-5/checkpoint.npz").read_bytes())
    seconds = tn.load(path).stats["runs"][1]["seconds"]
    resumed = tn.evolve(equation, y0, times, checkpoint=path, **options)
    assert_within_bars(resumed, exact, 1e-5)
    assert resumed.stats["runs"][1]["seconds"] == seconds


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
@pytest.mark.parametrize("more", [{}, {"z": lambda t, y: y.norm()}])
def test_an_executor_changes_no_number(kind, more):
    arguments, observe, _ = quench(6, outputs=3)
    options = {"method": tn.Converged(1e-3, method=tn.Splitting()), "observe": observe | more}
    with kind(2) as executor:
        submit, calls = executor.submit, []
        executor.submit = lambda *call: calls.append(call) or submit(*call)
        shared = tn.evolve(*arguments, executor=executor, **options)
    assert len(calls) >= 2
    assert_same(shared, tn.evolve(*arguments, **options))


def test_what_cannot_be_compared_gets_nan():
    arguments, observe, exact = quench(4)
    ticks = iter(range(1000))
    observe |= {"state": lambda t, y: y, "row": lambda t, y: y.correlations(Z, Z)[0] + 0j}
    solution = tn.evolve(*arguments, method=tn.Converged(1e-3), observe=observe)
    assert np.isnan(solution.observed_error["state"]).all()
    assert solution.observed_error["row"].shape == (5, 4)
    with pytest.warns(UserWarning, match=r"could not compare observe\['clock'\]"):
        observe |= {"clock": lambda t, y: next(ticks)}
        solution = tn.evolve(*arguments, method=tn.Converged(1e-3), observe=observe)
    assert_within_bars(solution, exact, 1e-3)


@pytest.mark.parametrize("method", [None, tn.Converged(1e-3)])
def test_a_value_that_changes_its_length_is_kept_without_a_bar(method):
    arguments, observe, exact = quench(4)
    observe |= {"ragged": lambda t, y: [t] * (1 + (t > 0))}
    with pytest.warns(UserWarning, match=r"could not compare observe\['ragged'\]"):
        solution = tn.evolve(*arguments, method=method, observe=observe)
    assert [*map(len, solution.observed["ragged"])] == [1, 2, 2, 2, 2]
    assert_within_bars(solution, exact, 1e-3)


@pytest.mark.slow
def test_a_tolerance_below_the_rounding_errors_of_the_run_ends_with_a_warning():
    arguments, observe, exact = quench(4, end=0.2, outputs=2)
    with pytest.warns(UserWarning, match="rounding errors"):
        solution = tn.evolve(*arguments, method=tn.Converged(1.01e-14), observe=observe)
    assert np.abs(solution.observed["n"] - exact).max() < 1e-12


def test_one_output_time_and_a_plan():
    (equation, y0, _), observe, _ = quench(4)
    solution = tn.evolve(equation, y0, [0], method=tn.Converged(1e-3), observe=observe)
    assert solution.observed["n"] == 1 and solution.observed_error["n"] < 1e-12
    assert tn.plan(equation, y0, method=tn.Converged(1e-3, rank=4)).flops > 0


def test_the_progress_bar_shows_the_run_and_the_change(capsys):
    arguments, observe, _ = quench(4)
    tn.evolve(*arguments, method=tn.Converged(1e-8), observe=observe, progress=True)
    assert "run 3, change=" in capsys.readouterr().err


def test_refusals():
    class Frozen(tn.Splitting):
        def schedule(self, state):
            return tn.Splitting().schedule(state)

    (arguments, observe, _), method = quench(4), tn.Converged(1e-3)
    for run in tn.evolve, tn.trajectory:
        with pytest.raises(ValueError, match="tn.Adaptive"):
            run(*arguments, method=method)
    with pytest.raises(ValueError, match="nothing that Converged could compare"):
        tn.evolve(*arguments, method=method, observe={"state": lambda t, y: y})
    with pytest.raises(ValueError, match="never widens a bond"):
        tn.evolve(*arguments, method=tn.Converged(1e-3, method=Frozen()), observe=observe)
    with pytest.raises(TypeError, match="must have fixed steps"):
        tn.Converged(1e-3, method=tn.Adaptive(1e-3))
    with pytest.raises(ValueError, match="tol"):
        tn.Converged(0)


def test_the_schedule_that_it_shows_is_the_one_that_it_runs():
    (equation, y0, times), observe, _ = quench(6, outputs=2)
    for method in tn.Converged(1e-3), tn.Converged(1e-3, method=tn.Splitting()):
        run = tn.evolve(equation, y0, times, method=method, observe=observe).stats["runs"][-1]
        assert method.schedule(y0, equation) == run["method"].schedule(y0)
    with pytest.raises(TypeError, match="by the equation"):
        tn.Converged().schedule(y0)


@pytest.mark.slow
def test_runs_under_way_on_an_executor_are_used():
    class NeverRunning(Future):
        """As those of Dask are, so that they can be cancelled at any time."""

        def cancel(self):
            return True

    class Eager(Executor):
        def submit(self, function, *arguments):
            future = NeverRunning()
            future.set_result(function(*arguments))
            ahead.append(future.result()[0].stats["seconds"])
            return future

    (arguments, observe, _), ahead = quench(12, outputs=3), []
    method = tn.Converged(1e-5, method=tn.Splitting())
    solution = tn.evolve(*arguments, method=method, observe=observe, executor=Eager())
    assert {run["seconds"] for run in solution.stats["runs"]} & {*ahead}
