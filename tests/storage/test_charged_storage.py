"""Files and checkpoints with charges: version 2 of the format."""

import functools
import itertools
import operator
import shutil

import networkx as nx
import numpy as np
import pytest
import scipy.integrate
import stored
from charged import settings as charged_settings
from dense import DOWN, TREES, UP, Z, dtypes, error, heisenberg_terms, matrix, seeds
from hypothesis import given, settings
from storage.test_checkpoint import broken_off
from storage.test_storage import (
    array,
    assert_edits_are_sound,
    assert_refused,
    opened,
    rewrite,
    round_trip,
)
from stored import CHARGED_FIXTURES, assert_same, assert_same_result

import tnflow as tn

OBJECTS = stored.charged_objects()
SZ = tn.Charges([[1, -1]] * 6)
H = tn.models.heisenberg(6)
V = tn.MPO.from_terms([(1, {0: Z}), (0.5, {2: Z, 5: Z})], H.dims)
NEEL = tn.MPS.product([UP, DOWN] * 3).with_charges(SZ)


def version(path):
    return opened(path.stem, path.parent)[0]["version"]


@settings(max_examples=12)
@given(charged_settings(), dtypes, seeds)
def test_any_tree_and_group(scratch, setting, dtype, seed):
    x, op = setting.state(3, seed, dtype), setting.operator(seed, dtype)[0]
    op = op.with_charges(x.charges)
    for original in (x, op, op @ x + x, op.H, x.pad(5), 0 * x):
        back = round_trip(scratch, original)
        assert_same(back, original)
        assert back.charges == x.charges and back.norm() == pytest.approx(original.norm())
    assert error(round_trip(scratch, op) @ x + x, (op @ x + x).to_dense()) < 1e-13


@pytest.mark.parametrize(
    "charges",
    [
        tn.Charges([[0, 1, 2]] * 3, modulo=3),
        tn.Charges([[(0, 1), (1, 0), (-1, 1)], [(0, 0), (1, 1)]], modulo=(None, 2)),
        tn.Charges([[(1,), (0,)]] * 4),
        tn.Charges([[(), ()]] * 3),
        tn.Charges([[5, 7, 5]]),
    ],
    ids=repr,
)
def test_chains(charges, path):
    dims = [len(on_site) for on_site in charges.values]
    for x in (
        tn.MPS.random(dims, 3, charges=charges, seed=0),
        tn.MPO.identity(dims).with_charges(charges),
    ):
        assert_same(round_trip(path, x), x)
        assert version(path) == 5


def test_a_state_that_has_no_allowed_entry(path):
    raising = tn.MPO.from_terms([(1, {0: np.outer(UP, DOWN)})], H.dims)
    nothing = functools.reduce(lambda x, _: (raising @ x).round(), range(5), NEEL)
    assert_same(round_trip(path, nothing), nothing)


def test_solutions_and_checkpoints_are_written_in_the_newest_version(path):
    for number, y0 in enumerate([NEEL, NEEL.without_charges()]):
        observe = {"state": lambda t, y: y, "z": {0: Z}}
        solution = tn.evolve(
            tn.Schrodinger(H), y0, [0, 0.1], method=tn.TwoSite(), observe=observe, dt=0.1
        )
        assert_same(round_trip(path, solution), solution)
        assert version(path) == 5
        run = path.with_stem(f"run {number}")
        tn.evolve(**problem(y0=y0, times=[0, 0.1]), checkpoint=run)
        assert version(run) == 5


def test_what_could_not_be_loaded_is_not_saved(path, monkeypatch):
    monkeypatch.setattr("tnflow.storage.charged._FREE_TABLES", 0)
    monkeypatch.setattr("tnflow.storage.charged._TABLES_PER_ITEM", 1)
    with pytest.raises(ValueError, match="could not be loaded again.*without_charges"):
        tn.save(path, NEEL)
    assert not path.exists()


@pytest.mark.parametrize("name", OBJECTS)
def test_files_of_version_2_open_whole(name):
    found, expected = tn.load(CHARGED_FIXTURES / f"{name}.npz"), OBJECTS[name]
    assert (type(found), found.dims, found.dtype) == (type(expected), expected.dims, expected.dtype)
    assert (found.charges, found.charge) == (expected.charges, expected.charge)
    assert np.array_equal(found.to_dense(), expected.to_dense())


def test_numpy_alone_reads_the_blocks():
    header, members = opened("mps", CHARGED_FIXTURES)
    record, cores = header["content"], []
    for node, values in zip(record["nodes"], record["values"]):
        legs = [[([q], 1) for q in values], *node["bonds"]]
        core = np.zeros([sum(size for _, size in leg) for leg in legs])
        data = iter(array(node["data"], members))
        ends = [np.cumsum([0, *(size for _, size in leg)]) for leg in legs]
        for sectors in itertools.product(*(range(len(leg)) for leg in legs)):
            if [sum(leg[k][0][0] for leg, k in zip(legs, sectors))] == node["total"]:
                block = core[tuple(slice(*bounds[k : k + 2]) for bounds, k in zip(ends, sectors))]
                block.flat = list(itertools.islice(data, block.size))
        cores.append(core)
    assert error(OBJECTS["mps"], np.einsum("ia,jab,kb->ijk", *cores)) == 0


def test_nodes_may_be_stored_in_any_order(path):
    header, members = opened("tree-operator", CHARGED_FIXTURES)
    tree = header["content"]
    tree["nodes"].reverse()
    tree["sites"] = [3 - site for site in tree["sites"]]
    for node in tree["nodes"]:
        node["neighbours"] = [3 - other for other in node["neighbours"]]
    rewrite(path, header, members)
    assert error(tn.load(path), OBJECTS["tree-operator"].to_dense()) == 0


MANY = [[[q], 1] for q in range(1000)]


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        (["kind"], "Network", "lacks 'Network'"),
        (["kind"], "MPO", "charges allow"),
        (["modulo"], -1, "modulo must"),
        (["modulo"], 10**30, "modulo must"),
        (["values", 1], [0, 1], "charges allow"),
        (["values", 1, 0], 0.5, "must be integers"),
        (["sites"], [2, 1, 0], "graph of a"),
        (["sites"], [0, 1, -1], "not among the nodes"),
        (["nodes", 0, "neighbours"], [2], "damaged"),
        (["nodes", 1, "name"], 0, "occurs twice"),
        (["nodes", 0, "total"], [7], "charges allow 0"),
        (["nodes", 0, "total"], [0, 0], "a charge must be"),
        (["nodes", 0, "total"], [10**30], "a charge must be"),
        (["nodes", 0, "data", "shape"], [10**12], "more data than the file has"),
        (["nodes", 1, "bonds", 0, 0, 1], 0, "sector"),
        (["nodes", 1, "bonds", 0, 0, 1], 10**12, "than its data can fill"),
        (["nodes", 1, "bonds"], [MANY] * 2, "than its data can fill"),
        (["nodes", 1, "bonds"], [[[[0], 1]] * 400] * 2, "charges allow 160000"),
        (["nodes", 1, "bonds"], [MANY[:2]] * 18, "than its data can fill"),
        (["nodes", 1, "bonds"], [MANY[:1]] * 100, "do not match"),
        (["nodes", 1, "bonds"], [], "damaged"),
    ],
)
def test_records_that_do_not_fit_together(place, value, reason, path):
    header, members = opened("mps", CHARGED_FIXTURES)
    functools.reduce(operator.getitem, place[:-1], header["content"])[place[-1]] = value
    rewrite(path, header, members)
    assert_refused(path, reason)


@pytest.mark.parametrize(
    ("sizes", "reason"), [((1, 2), "opposite charges"), ((10**12,) * 2, "than its data can fill")]
)
def test_sectors_that_no_block_uses(sizes, reason, path):
    header, members = opened("mps", CHARGED_FIXTURES)
    for node, charge, size in zip(header["content"]["nodes"], (50, -50), sizes):
        node["bonds"][0].append([[charge], size])
    rewrite(path, header, members)
    assert_refused(path, reason)


def test_entries_must_be_finite(path):
    header, members = opened("mps", CHARGED_FIXTURES)
    members["float64"][1] = np.nan
    rewrite(path, header, members)
    assert_refused(path, "is damaged")


@pytest.mark.parametrize("name", [*OBJECTS, "checkpoint"])
def test_edited_headers_give_a_sound_object_or_a_verdict(name, path):
    for result in assert_edits_are_sound(path, *opened(name, CHARGED_FIXTURES)):
        assert np.isfinite(getattr(result, "state", result).to_dense()).all()


def problem(**changes):
    return {
        "equation": tn.Schrodinger(H),
        "y0": NEEL,
        "times": [0, 0.2, 0.3],
        "dt": 0.1,
        "method": tn.TwoSite(rank=6),
        "observe": {"z": {0: Z}, "energy": H, "entropy": lambda t, y: y.entropy(2)},
    } | changes


def on_a_tree(method):
    graph, dims = TREES["binary"], dict.fromkeys([2, 6, 5, 3, 4, 1], 2)
    h = tn.TreeOperator.from_terms(graph, heisenberg_terms(nx.cycle_graph(dims).edges), dims)
    y0 = tn.TreeState.random(graph, dims, 4, charges=tn.Charges.find(h), seed=0)
    return problem(equation=tn.Schrodinger(h), y0=y0, method=method, observe={"z": {5: Z}})


WIDE = tn.MPS.random(H.dims, 6, charges=SZ, seed=0)
PROBLEMS = {
    "Splitting": problem(y0=WIDE, method=tn.Splitting()),
    "Splitting, padded": problem(y0=NEEL.pad(5), method=tn.Splitting(order=1)),
    "Splitting to a rank": problem(method=tn.Splitting(rank=5)),
    "TwoSite": problem(),
    "BUG": problem(method=tn.BUG(rank=6)),
    "driven": problem(equation=tn.Schrodinger([H, (V, np.cos)])),
    "source": problem(
        equation=tn.Linear(H, source=lambda t: t * NEEL), y0=WIDE, method=tn.Splitting()
    ),
    "field": problem(equation=tn.Field(lambda t, y: t * y), y0=WIDE, method=tn.Splitting()),
    "cooling an operator": problem(
        equation=tn.Linear(-H),
        y0=tn.MPO.identity(H.dims).with_charges(SZ),
        normalize=True,
        observe=None,
    ),
    "Splitting on a tree": on_a_tree(tn.Splitting()),
    "TwoSite on a tree": on_a_tree(tn.TwoSite(rank=4)),
    "BUG on a tree": on_a_tree(tn.BUG(rank=4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_resumes_bit_for_bit(name, path, steps):
    whole = tn.evolve(**PROBLEMS[name])
    for _ in range(2):
        so_far = broken_off(steps, 1, **PROBLEMS[name], checkpoint=path)
        assert_same_result(tn.load(path), so_far)
    assert_same_result(tn.evolve(**PROBLEMS[name], checkpoint=path), whole)
    assert steps["taken"] == 2 * whole.stats["steps"]


@pytest.mark.parametrize(
    "other",
    [
        NEEL.without_charges(),
        NEEL.with_charges(tn.Charges([[0, 1]] * 6)),
        NEEL.with_charges(tn.Charges(SZ.values, modulo=4)),
    ],
    ids=["none", "values", "modulo"],
)
def test_a_run_with_other_charges_is_refused(other, tmp_path, steps):
    for name, first, second in [("a", NEEL, other), ("b", other, NEEL)]:
        broken_off(steps, 1, **problem(y0=first), checkpoint=tmp_path / name)
        content = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match="different problem: it differs in y0"):
            tn.evolve(**problem(y0=second), checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == content


def test_a_checkpoint_of_version_2_resumes(path, steps):
    shutil.copy(CHARGED_FIXTURES / "checkpoint.npz", path)
    so_far = tn.load(path)
    assert list(so_far.t) == [0, 0.25, 0.5] and so_far.stats["time_reached"] == 0.625
    with pytest.raises(ValueError, match="coefficient 1"):
        stored.charged_run(path, drive=np.sin)
    solution = stored.charged_run(path)
    assert steps["taken"] == 3 and so_far.state.charge == solution.state.charge == 2

    h, v = (matrix(terms, [3] * 3) for terms in (stored.HOPPING, [(1, {0: stored.NUMBER})]))
    exact = scipy.integrate.solve_ivp(
        lambda t, y: -1j * (h + np.cos(t) * v) @ y,
        [0, 1],
        OBJECTS["mps"].to_dense().ravel() + 0j,
        t_eval=[0, 0.25, 0.5, 0.625, 1],
        rtol=1e-11,
        atol=1e-12,
    ).y.T
    assert error(so_far.state, exact[3]) < 3e-3 and error(solution.state, exact[4]) < 3e-3
    n = [np.average(v.diagonal(), weights=abs(y) ** 2) for y in exact[[0, 1, 2, 4]]]
    np.testing.assert_allclose(solution.observed["n"], n, atol=3e-3)
