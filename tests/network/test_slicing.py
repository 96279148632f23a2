import itertools
import os
import tracemalloc
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tnflow import Network, Tensor
from tnflow.network import slicing


def network(terms, sizes, is_complex=False):
    rng = np.random.default_rng(0)
    shapes = [[sizes[index] for index in term] for term in terms]
    arrays = [rng.normal(size=shape) for shape in shapes]
    if is_complex:
        arrays[0] = arrays[0] + 1j * rng.normal(size=shapes[0])
    return Network(dict(enumerate(map(Tensor, arrays, terms))))


def clique(size, legs="", is_complex=False):
    """Four tensors, all joined: every order passes through a tensor of four bonds."""
    terms = ["abc" + legs, "ade", "bdf", "cef"]
    return network(terms, dict.fromkeys("abcdef", size) | dict.fromkeys(legs, 3), is_complex)


def einsum(net, output):
    terms = ",".join("".join(tensor.indices) for tensor in net.tensors.values())
    arrays = map(np.asarray, net.tensors.values())
    return np.einsum(f"{terms}->{''.join(output)}", *arrays, optimize=("greedy", 10**8))


@settings(max_examples=60)
@given(st.data(), st.lists(st.text("abcde", min_size=1, max_size=4), min_size=1, max_size=5))
def test_any_sliced_network_matches_einsum(data, terms):
    sizes = {index: data.draw(st.integers(1, 5)) for index in "abcde"}
    net = network(terms, sizes, data.draw(st.booleans()))
    output = tuple(dict.fromkeys([*net.open_indices, *terms[0][: data.draw(st.integers(0, 1))]]))
    expected = einsum(net, output)
    limit = 2 * expected.nbytes + max(200, net.plan(output).peak_bytes // 6)
    assert net.plan(output, memory_limit=limit).peak_bytes <= limit
    result = net.contract(output, memory_limit=limit)
    assert result.data.dtype == expected.dtype
    np.testing.assert_allclose(result, expected, atol=1e-10)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("fraction", [1, 3, 20])
def test_measured_memory_stays_within_the_limit(fraction, is_complex):
    net = clique(21, "x", is_complex)
    limit = net.plan().peak_bytes // fraction
    assert (net.plan(memory_limit=limit).slices > 1) == (fraction > 1)
    net.contract(memory_limit=limit)  # the limit counts arrays, not the plans that are cached here
    tracemalloc.start()
    result = net.contract(memory_limit=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert limit / 8 < peak <= limit
    np.testing.assert_allclose(result, einsum(net, "x"))


def test_open_indices_are_sliced_too():
    net = network(["ia", "ib", "ab"], {"i": 1001, "a": 8, "b": 8})
    result = net.contract("i", memory_limit=20_000)
    np.testing.assert_allclose(result, einsum(net, "i"))


def test_slices_of_very_different_magnitudes():
    left = Tensor([0, 1e-200, 1e150, 2e150, 1, 0], "i")
    right = Tensor([1e300, 1e-200, 1e200, 1e200, 1, 0], "i")
    net = Network({"left": left, "right": right, "scale": Tensor(1e-300, [])})
    options = {"memory_limit": 48, "optimize": [(0, 1), (0, 1)]}
    assert net.plan(**options).slices == 6
    assert float(net.contract(**options)) == pytest.approx(3e50)


def test_impossible_limits_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="memory_limit=1 kB is too small: the result has 80 kB"):
        network(["i", "j"], {"i": 100, "j": 100}).contract(memory_limit=1000)
    monkeypatch.setattr(slicing, "MAX_SLICES", 1000)
    pairs = list(itertools.combinations(range(22), 2))
    with pytest.raises(ValueError, match="1,000 slices"):
        network(pairs, dict.fromkeys(range(22), 2)).contract(memory_limit=2000)


class Backwards(Executor):
    """Runs nothing until it has all tasks, and then the last one first."""

    def __init__(self):
        self.tasks = []

    def submit(self, function, *args):
        self.tasks.append((Future(), function, args))
        if len(self.tasks) == slicing.MAX_TASKS:
            for future, function, args in reversed(self.tasks):
                future.set_result(function(*args))
        return self.tasks[-1][0]


def test_tasks_are_bounded_and_summed_in_a_fixed_order():
    net, backwards = clique(7, "x"), Backwards()
    assert net.plan(memory_limit=2000).slices > slicing.MAX_TASKS
    result = net.contract(memory_limit=2000, executor=backwards)
    assert len(backwards.tasks) == slicing.MAX_TASKS
    np.testing.assert_allclose(result, einsum(net, "x"))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(net.contract(memory_limit=2000, executor=pool), result)
        np.testing.assert_allclose(net.contract(executor=pool), result)


def test_a_failed_task_cancels_the_others():
    futures = []

    class FirstFails(Executor):
        def submit(self, function, *args):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_exception(OSError("worker lost"))
            return futures[-1]

    with pytest.raises(OSError, match="worker lost"):
        clique(7).contract(memory_limit=5000, executor=FirstFails())
    assert len(futures) > 1
    assert all(future.cancelled() for future in futures[1:])


@pytest.mark.slow
def test_dask_cluster_survives_the_death_of_a_worker(dask_client, tmp_path):
    marker = tmp_path / "killed"

    def die_once(function, *args):
        if not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return function(*args)

    class Sabotaged(Executor):
        """The worker that takes the tenth task dies in it, with others done and others waiting."""

        def __init__(self, executor):
            self.executor, self.submitted = executor, 0

        def submit(self, *task):
            self.submitted += 1
            return self.executor.submit(*([die_once] if self.submitted == 10 else []), *task)

    net = clique(12, "x", is_complex=True)
    workers = set(dask_client.run(os.getpid).values())
    executor = Sabotaged(dask_client.get_executor())
    result = net.contract(memory_limit=20_000, executor=executor)
    assert executor.submitted >= 20
    assert int(marker.read_text()) in workers
    np.testing.assert_allclose(result, net.contract(), rtol=1e-12)
