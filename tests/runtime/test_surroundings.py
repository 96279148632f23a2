"""Other processes and threads, the home folder, and arrays that come from other libraries."""

import contextlib
import errno
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.interpolate
import threadpoolctl
from dense import DOWN, UP, X, Y, Z, error

import tnflow as tn
from tnflow.arrays import legs
from tnflow.blocks import compiling
from tnflow.runtime import threads
from tnflow.storage import atomic
from tnflow.tensors.canonical import gauge

H = tn.models.heisenberg(4)
NEEL = tn.MPS.product([UP, DOWN] * 2)
SPIN = tn.MPO.from_terms([(1, {0: X})], [2])
PATIENCE = 60
forks = pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def fork(function):
    """Start a child that fails if `function` does, or if it hangs."""
    child = os.fork()
    if not child:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE)
            function()
            os._exit(0)
        finally:
            os._exit(1)
    return child


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def driven(strength, path, observer=None):
    equation = tn.Schrodinger([(H, lambda t: strength)])
    observe = {"meanwhile": observer or (lambda t, y: None)}
    options = {"dt": 0.1, "observe": observe, "checkpoint": path, "checkpoint_every": 0}
    return tn.evolve(equation, NEEL.pad(2), [0, 0.1, 0.2], **{"method": tn.Splitting()} | options)


def require_refusal(strength, path):
    with pytest.raises(ValueError, match=r"in use .* another run.* a path of its own"):
        driven(strength, path)


# One run for each checkpoint


@pytest.mark.parametrize("where", ["here", pytest.param("in a child", marks=forks)])
@pytest.mark.parametrize("strength", [1, 2], ids=["the same problem", "another"])
def test_a_checkpoint_is_refused_for_as_long_as_its_run_goes_on(strength, where, tmp_path):
    path, times = tmp_path / "run.npz", []

    def intrude(t, y):
        before = path.read_bytes()
        if where == "here":
            require_refusal(strength, path)
        else:
            assert exit_code(fork(lambda: require_refusal(strength, path))) == 0
        assert path.read_bytes() == before and len(tn.load(path).t) == len(times)
        times.append(t)

    first = driven(1, path, intrude)
    assert times == [0, 0.1, 0.2] and os.listdir(tmp_path) == [path.name]
    assert driven(1, path).state.distance(first.state) < 1e-14


@forks
@pytest.mark.parametrize("is_first_ahead", [True, False])
def test_of_two_runs_that_find_no_file_only_one_writes(is_first_ahead, tmp_path, monkeypatch):
    # The second run comes after the first has reserved the path, or just before that.
    path, reserve = tmp_path / "run.npz", atomic.Reservation.__init__

    def interrupted(*arguments):
        monkeypatch.undo()
        if is_first_ahead:
            reserve(*arguments)
            assert exit_code(fork(lambda: require_refusal(2, path))) == 0
        else:
            assert exit_code(fork(lambda: driven(2, path))) == 0
            reserve(*arguments)

    monkeypatch.setattr(atomic.Reservation, "__init__", interrupted)
    with contextlib.nullcontext() if is_first_ahead else pytest.raises(ValueError, match="differ"):
        driven(1, path)
    winner = driven(1 if is_first_ahead else 2, None)
    assert tn.load(path).state.distance(winner.state) < 1e-14
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("where", ["in a thread", pytest.param("in a child", marks=forks)])
def test_a_link_to_a_checkpoint_in_use_is_refused_to_runs_and_to_save(where, tmp_path):
    path, link = tmp_path / "run.npz", tmp_path / "link.npz"
    link.symlink_to(path)

    def refused():
        require_refusal(1, link)
        with pytest.raises(ValueError, match="still going"):
            tn.save(link, NEEL)

    def intrude(t, y):
        if where == "in a child":
            assert exit_code(fork(refused)) == 0
        else:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(refused).result()

    assert len(driven(1, path, intrude).t) == len(tn.load(path).t) == 3
    tn.save(link, NEEL)
    assert sorted(os.listdir(tmp_path)) == [link.name, path.name]


@forks
def test_processes_never_hold_one_reservation_together(tmp_path):
    def compete():
        for _ in range(200):
            reservation = atomic.Reservation(tmp_path / "run.npz")
            if reservation.is_ours:
                (tmp_path / "inside").mkdir()
                time.sleep(1e-4)
                (tmp_path / "inside").rmdir()
            reservation.release()

    assert [exit_code(child) for child in [fork(compete) for _ in range(3)]] == [0] * 3
    assert not os.listdir(tmp_path)


@forks
def test_a_child_cannot_release_the_reservation_of_its_parent(tmp_path):
    reservation = atomic.Reservation(tmp_path / "run.npz")
    assert exit_code(fork(reservation.release)) == 0 and atomic.is_locked(tmp_path / "run.npz")
    reservation.release()


@forks
def test_a_finished_checkpoint_is_read_in_a_read_only_folder(tmp_path):
    first = driven(1, tmp_path / "run.npz")
    (tmp_path / "run.npz").chmod(0o666)

    def read():
        # Root may write anywhere, so the system's refusal is supplied for it.
        def refuse(event, arguments):
            if event == "open" and arguments[2] & os.O_CREAT and os.getuid() == 0:
                raise PermissionError(errno.EACCES, "Permission denied")

        sys.addaudithook(refuse)
        assert driven(1, tmp_path / "run.npz").state.distance(first.state) < 1e-14
        with pytest.raises(PermissionError, match="cannot write"):
            driven(1, tmp_path / "new.npz")

    tmp_path.chmod(0o555)
    try:
        assert exit_code(fork(read)) == 0
    finally:
        tmp_path.chmod(0o755)


@forks
def test_a_resumed_run_holds_the_file_and_its_orphan_does_not(tmp_path):
    path, (reader, writer) = tmp_path / "run.npz", os.pipe()
    with pytest.raises(ZeroDivisionError):
        driven(1, path, lambda t, y: 1 / 0 if t else None)

    def die(t, y):
        if t:
            assert exit_code(fork(lambda: require_refusal(1, path))) == 0
            started, start = os.pipe()
            fork(lambda: (os.write(start, b"."), os.read(reader, 1)))
            os.read(started, 1)
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        assert exit_code(fork(lambda: driven(1, path, die))) == -signal.SIGKILL
        assert len(driven(1, path).t) == 3
    finally:
        os.write(writer, b".")
        os.close(reader), os.close(writer)


def test_a_finished_checkpoint_serves_many_readers(tmp_path):
    path = tmp_path / "run.npz"
    first, other = driven(1, path), atomic.Reservation(path)
    try:
        assert other.is_ours and driven(1, path).state.distance(first.state) < 1e-14
    finally:
        other.release()


# Forks and thread pools


def work_with_charges():
    y0 = NEEL.with_charges(tn.Charges([[0, 7]] * 4)).pad(2)
    assert tn.evolve(
        tn.Schrodinger(H), y0, [0, 0.1], dt=0.1, method=tn.Splitting()
    ).state.norm() == pytest.approx(1)


@forks
@pytest.mark.parametrize("lock", [threads._lock, legs._lock, compiling._lock], ids=type)
def test_a_fork_inherits_no_held_lock(lock):
    held = threading.Event()

    def hold():
        with lock:
            held.set()
            time.sleep(0.05)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(hold)
        assert held.wait(PATIENCE)
        assert exit_code(fork(work_with_charges)) == 0


@forks
def test_a_fork_while_another_thread_computes(monkeypatch):
    inside, forked, orthogonalise = threading.Event(), threading.Event(), gauge.orthogonalise

    def paused(*arguments):  # within a cached property, and with BLAS on one thread
        monkeypatch.undo()
        inside.set()
        assert forked.wait(PATIENCE)
        return orthogonalise(*arguments)

    def blas_threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    def child():
        work_with_charges()
        assert blas_threads() == before

    monkeypatch.setattr(gauge, "orthogonalise", paused)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before, length = blas_threads(), pool.submit((2 * NEEL).norm)
        assert inside.wait(PATIENCE)
        process = fork(child)
        forked.set()
    assert exit_code(process) == 0 and length.result() == pytest.approx(2)


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    tn.save("~/a.npz", NEEL)
    assert tn.load("~/a.npz").distance(NEEL) < 1e-15
    driven(1, "~/run.npz")
    assert sorted(os.listdir(tmp_path)) == ["a.npz", "run.npz"]


# Input


def flipped(coefficient):
    equation = tn.Schrodinger([(SPIN, coefficient)])
    return tn.evolve(
        equation, tn.MPS.product([UP]), [-1, 0, 1], dt=0.25, method=tn.Splitting()
    ).state[1]


def test_a_numpy_boolean_is_a_coefficient_of_0_or_1():
    assert flipped(lambda t: np.sin(t) > 0) == pytest.approx(-1j * np.sin(1))
    assert flipped(np.True_) == pytest.approx(-1j * np.sin(2))


def test_samples_as_a_coefficient_get_a_hint_that_works():
    times = np.linspace(-1, 1, 5)
    for h in ([H, (H, times)], [H, [H, list(times)]], [H, times]):
        with pytest.raises(TypeError, match=r"function of t.*CubicSpline\(times, values\)"):
            tn.Schrodinger(h)
    with pytest.raises(TypeError, match="lambda t"):
        tn.Schrodinger([H, (H, "cos(t)")])
    assert flipped(scipy.interpolate.CubicSpline(times, 1 + times)) == pytest.approx(
        -1j * np.sin(2)
    )


SINE = np.sin(np.linspace(0, 6, 2**14))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.complex64])
@pytest.mark.parametrize(
    "compress",
    [
        tn.qtt.from_vector,
        lambda v, **options: tn.qtt.from_matrix(v.reshape(128, 128), **options),
        lambda v, **options: tn.MPS.from_dense(v.reshape(16, 32, 32), **options),
        lambda v, **options: tn.MPO.from_dense(v.reshape(128, 128), [8, 16], **options),
    ],
)
def test_a_tolerance_below_the_precision_of_the_data(compress, dtype):
    data, advice = SINE.astype(dtype), 1e-3 if dtype is np.float16 else 1e-6
    with pytest.warns(UserWarning, match=f"below the precision.*pass tol={advice:g}") as caught:
        compress(data)
    assert [warning.filename for warning in caught] == [__file__]
    assert max(compress(data, tol=advice).ranks) == 2


@pytest.mark.filterwarnings("error")
def test_single_precision_is_no_fault_in_itself():
    assert max(tn.qtt.from_vector(np.arange(1024, dtype=np.float32)).ranks) == 2
    assert max(tn.qtt.from_vector(SINE.astype(np.float32), rank=4).ranks) == 4
    assert max(tn.qtt.from_vector(SINE.astype(np.float32), tol=0).ranks) == 128


@pytest.mark.parametrize("mask", [np.eye(2), np.zeros((2, 2))], ids=["masked", "none masked"])
@pytest.mark.parametrize(
    "use",
    [
        tn.MPS.from_dense,
        tn.qtt.from_vector,
        tn.MPS.product,
        tn.lazy,
        lambda a: tn.MPS.from_dense(list(a)),
        lambda a: tn.MPS.from_dense([list(row) for row in a]),
        lambda a: tn.MPO.from_terms([(1, {0: a})], [2]),
        lambda a: tn.MPO.from_terms([(a[0, 0], {0: X})], [2]),
        lambda a: tn.Tensor(a, "ij"),
    ],
)
def test_masked_entries_are_refused(use, mask):
    refusal = pytest.raises(ValueError, match=r"masked entries.*filled")
    with refusal if mask.any() else contextlib.nullcontext():
        use(np.ma.array(X + 2, mask=mask))


class Qobj:
    """Like QuTiP's: always complex, callable, and no array to NumPy."""

    def __init__(self, matrix, dims=None):
        self._matrix, self.shape = np.array(matrix, complex), np.shape(matrix)
        self.dims = dims or [[size] for size in self.shape]

    def full(self):
        return self._matrix.copy()

    def __call__(self, other):
        return Qobj(self._matrix @ other.full())


def test_matrices_and_kets_of_qutip():
    h = tn.MPO.from_terms([(1, {0: Qobj(X), 1: Qobj(X)})], [2, 2])
    assert h.dtype == float and error(h, np.kron(X, X)) == 0
    start = tn.MPS.product([Qobj([[1], [0]])] * 2)
    observe = {"site": {0: Qobj(Z)}, "whole": Qobj(np.kron(X, Y))}
    method = tn.TwoSite()
    found = tn.evolve(
        tn.Schrodinger(h), start, [0, 0.3], method=method, observe=observe, dt=0.3
    ).observed
    assert [found["site"][1], found["whole"][1]] == pytest.approx([np.cos(0.6), -np.sin(0.6)])
    for operators in (Qobj(X), [SPIN, Qobj(X)]):
        with pytest.raises(TypeError, match=r"not Qobj; convert a matrix with MPO\.from_dense"):
            tn.Schrodinger(operators)
    assert error(tn.MPO.from_dense(Qobj(Y), [2]), Y) == 0
    np.testing.assert_allclose(start.correlations([Qobj(Z), Qobj(2 * Z)], Z), [[1, 1], [2, 2]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("columns", [[1], [1, 1, 1]], ids=["QuTiP 5", "QuTiP 4"])
def test_a_ket_has_a_site_for_each_subsystem(columns):
    ghz = tn.MPS.from_dense(Qobj(np.eye(8)[:, [0]] + np.eye(8)[:, [7]], [[2, 2, 2], columns]))
    assert ghz.dims == (2, 2, 2) and ghz.entropy(1) == pytest.approx(np.log(2))
    values = np.arange(24.0).reshape(2, 3, 4)
    ket = Qobj(values.reshape(-1, 1), [[2, 3, 4], columns])
    x = tn.MPS.from_dense(ket)
    on_tree = tn.TreeState.from_dense(nx.star_graph(3), ket, {3: 2, 1: 3, 2: 4})
    for found in (x, on_tree, tn.project(x, ket)):
        np.testing.assert_allclose(found.to_dense(), values, atol=1e-12)
    assert tn.MPS.product([ket, UP]).dims == (24, 2)
    with pytest.raises(ValueError, match="mixes its subsystems"):
        tn.TreeState.from_dense(nx.path_graph(3), ket, {0: 4, 1: 3, 2: 2})


@pytest.mark.filterwarnings("error")
def test_an_operator_has_a_site_for_each_subsystem():
    matrix = np.kron(X, np.diag([1.0, 2, 3, 4]))
    op = Qobj(matrix, [[2, 4], [2, 4]])
    for dims, ranks in ((None, (1, 1, 1)), ([8], (1, 1)), ([2, 2, 2], (1, 1, 2, 1))):
        found = tn.MPO.from_dense(op, dims)
        assert found.ranks == ranks and error(found, matrix) < 1e-14
    with pytest.raises(ValueError, match=r"\[2, 4\].*sizes \[4, 2\].*permute.*full"):
        tn.MPO.from_dense(op, [4, 2])
    swapped = tn.MPO.from_dense(op.full(), [4, 2])
    assert error(swapped, matrix) < 1e-14
    with pytest.raises(ValueError, match=r"observe\['a'\] has the dims"):
        tn.evolve(
            tn.Schrodinger(swapped),
            tn.MPS.random([4, 2], 2, seed=0),
            [0, 0.01],
            observe={"a": op},
            dt=0.01,
            method=tn.Splitting(),
        )
    superoperator = Qobj(np.eye(4), [[[2], [2]], [[2], [2]]])
    restricted = Qobj(np.eye(3), [[2, 2], [2, 2]])
    for no_product in (matrix, superoperator, restricted):
        with pytest.raises(TypeError, match="dims is missing"):
            tn.MPO.from_dense(no_product)
