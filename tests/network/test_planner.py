import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import opt_einsum
import pytest
from dense import given_more_if_slow
from hypothesis import strategies as st

from tnflow.network import planner


def random_array(rng, shape, is_complex=False):
    array = rng.normal(size=shape)
    return np.asarray(array + 1j * rng.normal(size=shape) if is_complex else array)


def assert_matches_einsum(arrays, inputs, output, **options):
    expected = np.einsum(f"{','.join(inputs)}->{output}", *arrays)
    result = planner.contract(arrays, inputs, output, **options)
    assert isinstance(result, np.ndarray)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(result, expected, rtol=1e-11, atol=1e-11 * np.abs(expected).max())


@given_more_if_slow(
    st.data(), st.lists(st.text("abcdef", max_size=4), min_size=1, max_size=6), examples=(120, 300)
)
def test_any_expression_matches_einsum(data, inputs):
    used = sorted(set("".join(inputs)))
    sizes = {index: data.draw(st.sampled_from([2, 3, 1, 4])) for index in used}
    output = "".join(data.draw(st.permutations(used))[: data.draw(st.integers(0, len(used)))])
    rng = np.random.default_rng(0)
    arrays = [random_array(rng, [sizes[i] for i in t], data.draw(st.booleans())) for t in inputs]
    assert_matches_einsum(arrays, inputs, output)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kinds", [(False, False), (False, True), (True, False), (True, True)])
@pytest.mark.parametrize(
    "equation",
    [
        "ij,jk->ik",
        "ij,kj->ki",
        "ji,jk->ik",
        "st,atk->ask",
        "st,kt->ks",
        "ast,batk->absk",
        "aij,ajk->aik",
        "ija,jka->kia",
        "ij,j->i",
        "ij,ij->ji",
        "i,k->ki",
    ],
)
def test_large_products_of_every_layout_and_type(equation, kinds, order):
    sizes = {"a": 3, "b": 2, "s": 4, "t": 5, "i": 50, "j": 49, "k": 120}
    inputs, output = equation[: equation.index("-")].split(","), equation.split(">")[1]
    rng = np.random.default_rng(1)
    arrays = [
        np.asarray(random_array(rng, [sizes[i] for i in term], kind), order=order)
        for term, kind in zip(inputs, kinds)
    ]
    assert_matches_einsum(arrays, inputs, output)


@pytest.mark.parametrize("term", ["sab", "asb", "abs"])
def test_matrix_acts_on_any_axis_without_a_copy(term):
    core = np.ones([{"a": 60, "b": 70, "s": 8}[index] for index in term])
    tracemalloc.start()
    result = planner.contract([np.eye(8), core], ["ts", term], term.replace("s", "t"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.flags.c_contiguous
    assert peak < 1.5 * core.nbytes


def test_axes_of_size_one_do_not_count_against_numpy():
    arrays = [np.full((1,) * 30, k + 1.0) for k in range(4)] * 2
    inputs = [[(k, axis) for axis in range(30)] for k in range(4)] * 2
    outer_products_first = [(0, 1, 2, 3), (0, 1, 2, 3, 4)]
    assert planner.contract(arrays, inputs, [], outer_products_first) == 24**2


def test_renamed_indices_and_new_arrays_hit_the_cache():
    rng = np.random.default_rng(2)
    shapes = [(2, 13), (13, 17), (17, 3)]
    before = planner.plans_made()
    planner.contract([np.ones(shape) for shape in shapes], ["ab", "bc", "cd"], "ad")
    assert planner.plans_made() == before + 1
    a, b, c = (random_array(rng, shape, True) for shape in shapes)
    result = planner.contract([a, b, c], [[7, None], [None, (0, 1)], [(0, 1), "x"]], [7, "x"])
    assert planner.plans_made() == before + 1
    np.testing.assert_allclose(result, a @ b @ c)
    planner.contract([a, b, c], ["ab", "bc", "cd"], "da")
    assert planner.plans_made() == before + 2


@pytest.mark.parametrize(
    ("operands", "capacity"),
    [(1, planner.CACHE_SIZE), (planner.MANY_TENSORS, planner.LARGE_CACHE_SIZE)],
)
def test_cache_is_bounded(operands, capacity):
    def misses(size):
        before = planner.plans_made()
        planner.prepare([(size,)] * operands, ["i"] * operands, "i")
        return planner.plans_made() - before

    sizes = range(10**6, 10**6 + capacity + 1)
    assert sum(map(misses, sizes)) == capacity + 1
    assert misses(sizes[1]) == 0
    assert misses(sizes[0]) == 1


def test_threads_share_the_cache():
    def power_trace(size):
        return planner.contract([np.ones((size, size))] * 3, ["ab", "bc", "ca"], "")

    sizes = list(range(2, 30)) * 8
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(power_trace, sizes)) == [size**3 for size in sizes]


@pytest.mark.parametrize(
    "optimize",
    [
        "greedy",
        "optimal",
        "dp",
        "auto-hq",
        opt_einsum.DynamicProgramming(minimize="size"),
        [(2, 3), (0, 1), (0, 1)],
        [(1,), (3, 0, 1), (0, 1)],
        np.array([[0, 2], [0, 1], [0, 1]]),
    ],
)
def test_optimizers_and_paths(optimize):
    rng = np.random.default_rng(3)
    inputs = ["ab", "bcc", "bde", "ea"]
    arrays = [random_array(rng, (3,) * len(term)) for term in inputs]
    assert_matches_einsum(arrays, inputs, "d", optimize=optimize)


def test_an_optimizer_object_is_asked_each_time_and_its_answer_is_cached():
    answers = iter([[(0, 1), (0, 1)], [(1, 2), (0, 1)], [(0, 1), (0, 1)]])

    def optimizer(inputs, output, sizes, memory_limit):
        return next(answers)

    first, second, third = (
        planner.prepare([(2, 2)] * 3, ["ab", "bc", "cd"], "ad", optimizer) for _ in range(3)
    )
    assert first is third
    assert second.order.pairs[0] == (1, 2)
