"""The gates of a layer give the same bits wherever they run."""

import multiprocessing
import os
import pathlib
import shutil
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import tnflow as tn
from tnflow.runtime import parallel, threads

SPAWN = multiprocessing.get_context("spawn")


def quench(has_charges=True, end=3, **options):
    h, y0 = tn.models.heisenberg(10), tn.MPS.product([[1, 0], [0, 1]] * 5)
    y0 = y0.with_charges(tn.Charges([[1, -1]] * 10)) if has_charges else y0
    method = tn.TEBD(cutoff=1e-6)
    return tn.evolve(tn.Schrodinger(h), y0, [0, end], dt=0.5, method=method, **options)


def are_identical(first, second):
    return all(map(np.array_equal, first.state.cores, second.state.cores))


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        Counting.tasks += 1
        return super().submit(*arguments)


@pytest.mark.parametrize("has_charges", [False, True])
def test_threads(has_charges, monkeypatch):
    alone = quench(has_charges)
    monkeypatch.setattr(Counting, "tasks", 0)
    with Counting(2) as executor:
        assert are_identical(alone, quench(has_charges, executor=executor))
    assert Counting.tasks == 13  # such small layers go in one piece
    monkeypatch.setattr(threads, "ThreadPoolExecutor", Counting)
    monkeypatch.setattr(parallel, "_THREAD_WORK", 1)
    monkeypatch.setattr(threads, "allowed", lambda: 2)
    assert are_identical(alone, quench(has_charges))
    assert Counting.tasks == 2 * 13  # the one helper is asked once for each layer


def test_pieces_are_even_and_no_more_than_pay():
    works = [8, 1, 4, 4, 3, 2, 2]
    pieces = parallel.even_pieces(works, 1)
    assert sorted(sum(pieces, [])) == [*range(7)]
    assert [sum(works[place] for place in piece) for piece in pieces] == [8, 8, 8]
    assert len(parallel.even_pieces(works, 100)) == 1


def test_other_methods_leave_the_executor_unused():
    equation, y0 = tn.Schrodinger(tn.models.ising(3)), tn.MPS.random([2] * 3, 2, seed=0)
    with ThreadPoolExecutor(1) as closed:
        pass
    assert (
        len(
            list(
                tn.trajectory(
                    equation, y0, [0, 0.1], executor=closed, dt=0.1, method=tn.Splitting()
                )
            )
        )
        == 2
    )
    with pytest.raises(TypeError, match="get_executor"):
        tn.evolve(equation, y0, [0, 0.1], executor=2, dt=0.1, method=tn.Splitting())


@pytest.mark.slow
def test_processes_and_one_that_dies(path):
    class Doomed(ProcessPoolExecutor):
        left = 13 + 5

        def submit(self, *arguments):
            self.left -= 1
            return super().submit(*(arguments if self.left >= 0 else (os._exit, 1)))

    alone = quench()
    with Doomed(2, SPAWN) as executor:
        assert are_identical(alone, quench(executor=executor))
        with pytest.raises(BrokenExecutor) as caught:
            quench(executor=executor, checkpoint=path)
    for stopped in caught.value.solution, tn.load(path):
        assert stopped.stats["time_reached"] == 1
        assert stopped.state.distance(quench(end=1).state) < 1e-12
    assert are_identical(alone, quench(checkpoint=path))


@pytest.mark.slow
def test_dask(request):
    pytest.importorskip("distributed")
    executor = request.getfixturevalue("dask_client").get_executor()
    assert are_identical(quench(), quench(executor=executor))


@pytest.mark.slow
def test_mpi(path):
    pytest.importorskip("mpi4py")
    folders = os.pathsep.join([str(pathlib.Path(sys.executable).parent), os.environ["PATH"]])
    if not (mpiexec := shutil.which("mpiexec", path=folders)):
        pytest.skip("there is no mpiexec")
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", __file__, str(path)]
    subprocess.run(command, check=True, timeout=120, stdin=subprocess.DEVNULL)
    assert are_identical(quench(), tn.load(path))


if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as pool:
        tn.save(sys.argv[1], quench(executor=pool))
