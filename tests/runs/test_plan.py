"""`tn.plan` against measured memory, and the refusal of runs that cannot fit."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
from dense import UP, heisenberg_terms, random_terms

import tnflow as tn
from tnflow.runs import planning
from tnflow.runtime.memory import memory_size


def chain(sites, rank):
    return tn.models.heisenberg(sites), tn.MPS.random([2] * sites, rank, dtype=complex, seed=0)


def tree(depth, size, rank):
    graph = nx.balanced_tree(2, depth)
    dims = {node: size for node in graph if graph.degree[node] == 1}
    h = tn.TreeOperator.from_terms(graph, random_terms(dims)[: 3 * len(dims)], dims)
    return h, tn.TreeState.random(graph, dims, rank, seed=0)


def spins_on_a_tree(rank):
    graph = nx.balanced_tree(2, 4)
    dims = dict.fromkeys(graph, 2)
    h = tn.TreeOperator.from_terms(graph, heisenberg_terms(graph.edges), dims)
    return h, tn.TreeState.random(graph, dims, rank, dtype=complex, seed=0)


RUNS = {
    "chain": lambda: (*chain(20, 48), tn.Splitting()),
    "long chain": lambda: (*chain(100, 24), tn.Splitting(order=1)),
    "padded": lambda: (*tn.models.henon_heiles(6), tn.Splitting(rank=20)),
    "pairs": lambda: (*chain(16, 40), tn.TwoSite(rank=40, cutoff=0)),
    "BUG": lambda: (*chain(16, 32), tn.BUG(rank=32)),
    "tree": lambda: (*tree(3, 8, 24), tn.Splitting()),
    "spins on a tree": lambda: (*spins_on_a_tree(24), tn.Splitting()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_plan_is_near_the_measured_peak(name):
    h, y0, method = RUNS[name]()
    equation = tn.Schrodinger(h)
    planned = tn.plan(equation, y0, method=method).peak_bytes
    tracemalloc.start()
    try:
        tn.evolve(equation, y0, [0, 0.02], dt=0.01, method=method)
        measured = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert planned == pytest.approx(measured, rel=0.3)


@pytest.mark.slow
def test_flops_grow_with_the_sites_the_cube_of_the_rank_and_the_order():
    def flops(sites, **options):
        equation, y0 = tn.Schrodinger(tn.models.heisenberg(sites)), tn.MPS.product([UP] * sites)
        return tn.plan(equation, y0, method=tn.Splitting(**options)).flops

    base = flops(200, rank=256)
    assert flops(400, rank=256) / base == pytest.approx(2, rel=0.1)
    assert flops(200, rank=512) / base == pytest.approx(8, rel=0.1)
    assert flops(200, rank=256, order=4) / base == pytest.approx(5, rel=0.01)
    # Each way, a site and a bond take 6 products of 8 r^3 multiply-adds; the rest is less.
    assert 1 < base / (8 * 2 * 184 * 2 * 6 * 8 * 256**3) < 1.5


def test_the_printed_plan_shows_the_order_at_the_costliest_node():
    h, y0 = tn.models.henon_heiles(4)
    text = str(tn.plan(tn.Schrodinger(h), y0, method=tn.Splitting(rank=18)))
    assert "costliest: node 1" in text and "E[0] * W" in text and "(32, 18, 18)" in text
    field = tn.Field(lambda t, y: pytest.fail("a plan calls nothing"))
    assert "not counted" in str(tn.plan(field, y0, method=tn.Adaptive(1e-3)))


def test_a_run_that_cannot_fit_is_planned_and_refused_without_allocating():
    equation, y0 = tn.Schrodinger(tn.models.heisenberg(60)), tn.MPS.product([UP] * 60)
    method = tn.Splitting(rank=10**6)
    assert tn.plan(equation, y0, method=method).peak_bytes > 10**15
    for run in (tn.evolve, tn.trajectory):
        with pytest.raises(ValueError, match="needs about .* PB at rank 1000000.*tn.plan"):
            run(equation, y0, [0, 1], method=method)


def test_a_limit_that_bonds_need_not_reach_is_no_reason_to_refuse(monkeypatch):
    monkeypatch.setattr(planning, "memory_size", lambda: 10**8)
    equation, y0 = tn.Schrodinger(tn.models.ising(30)), tn.MPS.product([UP] * 30)
    method = tn.TwoSite(rank=10**4)
    assert tn.plan(equation, y0, method=method).peak_bytes > 10**10
    assert tn.evolve(equation, y0, [0, 0.01], method=method, dt=0.01).stats["max_rank"] < 9
    with pytest.raises(ValueError, match="only 100 MB"):
        tn.evolve(equation, y0, [0, 0.01], method=tn.Splitting(rank=200), dt=0.01)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": 5000, "slurm/memory.max": "max"},
        ),
        (
            "3:cpu:/x\n5:memory:/slurm/job_7/step_0",
            {"memory/slurm/job_7/memory.limit_in_bytes": 5000},
        ),
        ("0::/", {"memory.max": 5000, "other/memory.max": 10}),
        ("4:memory:/docker/seen/only/from/the/host", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_limits_of_control_groups_count(membership, files, tmp_path):
    assert memory_size(tmp_path) > 10**8
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_size(tmp_path) == 5000


def test_the_plan_follows_what_the_equation_makes_a_method_run():
    h, y0 = chain(8, 8)
    far = h + tn.MPO.from_terms([(1, {0: np.eye(2)[::-1], 7: np.eye(2)[::-1]})], h.dims)
    without = type("Bare", (tn.TwoSite,), {"schedule": lambda s, y: tn.TwoSite().schedule(y)[1:]})
    near_ratio, far_ratio = (
        tn.plan(tn.Schrodinger(a), y0, method=tn.TwoSite()).flops
        / tn.plan(tn.Schrodinger(a), y0, method=without()).flops
        for a in (h, far)
    )
    assert near_ratio == 1 < far_ratio
    unitary, linear, semilinear = (
        str(tn.plan(equation, y0, method=tn.Adaptive(1e-3)))
        for equation in (tn.Schrodinger(h), tn.Linear(h), tn.Field(lambda t, y: y, linear=h))
    )
    assert "stiff" not in unitary
    assert "a stiff step takes" in linear and "flops in a stiff step" in semilinear
