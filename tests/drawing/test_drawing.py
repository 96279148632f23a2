"""What the pictures show, read back from matplotlib's artists."""

import collections
import itertools

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from dense import TREES, trees
from hypothesis import given, settings

import tnflow as tn
from tnflow.drawing.sketch import RADIUS
from tnflow.rewrites import Evolve, Split


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def texts(ax):
    return [text.get_text() for text in ax.texts]


def parts(ax):
    """The lines, the centres of the tensors, and the arrowheads as (place, direction)."""
    lines, shapes = ([path.vertices @ [1, 1j] for path in c.get_paths()] for c in ax.collections)
    discs = [s[:-1] for s in shapes if len(s) > 30 and np.ptp(s.real) > 1.9 * RADIUS]
    arrows = [(s[0], s[0] - s[1:3].mean()) for s in shapes if len(s) == 4]
    return lines, np.array([disc.mean() for disc in discs]), arrows


def ones(indices, sizes):
    return tn.Tensor(np.ones([sizes[index] for index in indices]), indices)


def test_a_chain_shows_its_sites_in_order_with_all_sizes():
    ax = tn.MPS.random([11, 12, 13], 7, seed=0).draw()
    assert sorted(texts(ax)) == sorted(["0", "1", "2", "11", "12", "13", "7", "7"])
    place = {text.get_text(): text.get_position() for text in ax.texts}
    assert place["0"][0] < place["1"][0] < place["2"][0] and place["0"][1] < place["7"][1]


def test_an_operator_has_its_out_legs_above_its_in_legs():
    place = {text.get_text(): text.get_position() for text in tn.MPO.identity([2] * 3).draw().texts}
    for site in range(3):
        (x, top), (same_x, bottom) = place[f"out,{site}"], place[f"in,{site}"]
        assert x == pytest.approx(same_x) and top > bottom


@pytest.mark.parametrize("centre", range(4))
def test_arrows_are_found_from_the_data_and_point_to_the_centre(centre):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(9, 3)) + 1j)[0] for _ in range(2))
    cores = [left.reshape(3, 3, 3)] * centre + [rng.normal(size=(3, 3, 3))]
    cores += [right.T.reshape(3, 3, 3)] * (3 - centre)
    bonds = "abcde"
    network = tn.Network(
        {k: tn.Tensor(core, [bonds[k], k, bonds[k + 1]]) for k, core in enumerate(cores)}
    )
    _, discs, arrows = parts(network.draw())
    assert len(arrows) == 3
    assert all(((discs[centre] - at) / direction).real > 0 for at, direction in arrows)
    network.replace(3 - centre, 1e200 * cores[3 - centre])
    assert len(parts(network.draw())[2]) == 2


def test_traces_double_bonds_shared_indices_and_loose_tensors():
    sizes = {"i": 2, "k": 3, "a": 4, "b": 5, "t": 6, "$": 7}
    indices = {"A": "ikab", "B": "kab", "C": "ktt$", "D": ""}
    ax = tn.Network({name: ones(labels, sizes) for name, labels in indices.items()}).draw()
    ax.figure.canvas.draw()
    lines, discs, arrows = parts(ax)
    assert sorted(texts(ax)) == sorted("ABCDi$234567")
    assert (len(lines), len(discs), len(arrows)) == (3 + 2 + 1 + 2, 4, 0)
    assert len({np.round(line.mean(), 3) for line in lines}) == len(lines)


def test_a_lattice_is_drawn_as_one():
    grid = nx.grid_2d_graph(4, 4)
    sizes = collections.defaultdict(lambda: 2)
    network = tn.Network({n: ones([frozenset(e) for e in grid.edges(n)], sizes) for n in grid})
    lines, discs, _ = parts(network.draw())
    steps = np.array([line[-1] - line[0] for line in lines])
    assert len(discs) == 16 and len(steps) == 24
    assert np.abs(np.angle(steps**4)).max() < 0.4 and np.ptp(np.abs(steps)) < 0.2


@settings(max_examples=15)
@given(trees(max_nodes=12))
def test_the_nodes_of_a_tree_keep_apart_and_in_view(tree):
    ax = tn.TreeState.random(*tree, 2, seed=0).draw()
    lines, discs, _ = parts(ax)
    plt.close(ax.figure)
    assert len(discs) == len(tree[0]) and len(lines) == len(tree[0].edges) + len(tree[1])
    assert all(abs(a - b) > 4 * RADIUS for a, b in itertools.combinations(discs, 2))
    assert all(ax.viewLim.contains(point.real, point.imag) for line in lines for point in line)


def test_a_long_chain_winds_and_drops_texts_that_could_not_be_read():
    _, ax = plt.subplots(figsize=(4, 3))
    assert tn.MPS.random([2] * 300, 2, seed=0).draw(ax) is ax
    _, discs, _ = parts(ax)
    assert len(discs) == 300 and not ax.texts
    assert 1 < np.ptp(discs.real) / np.ptp(discs.imag) < 4


@pytest.mark.parametrize("method", [tn.Splitting(), tn.TwoSite(), tn.BUG(), tn.Adaptive(1e-3)])
@pytest.mark.parametrize(
    "state",
    [tn.MPO.identity([2] * 3), tn.TreeState.random(TREES["star"], {"a": 2, "b": 2}, 2, seed=0)],
)
def test_a_schedule_has_a_panel_for_each_rewrite(method, state):
    schedule = method.schedule(state)
    shown = texts(tn.draw_schedule(schedule, state).axes[0])
    assert [text.split(". ")[1] for text in shown if ". " in text] == list(map(repr, schedule))
    steps = [rewrite.step for rewrite in schedule if isinstance(rewrite, Evolve)]
    assert [text == "+" for text in shown if text in "+\N{MINUS SIGN}"] == [h > 0 for h in steps]


def test_the_centre_walks_over_nodes_and_bonds():
    x = tn.MPS.random([2] * 3, 2, seed=0)
    ax = tn.draw_schedule([*tn.Splitting(order=1).schedule(x), Evolve(0, 1)], x).axes[0]
    places = []
    for text in ax.texts:
        if text.get_text() == "0":
            origin = text.get_position()[0]
        elif text.get_text() in "+\N{MINUS SIGN}":
            places.append(text.get_position()[0] - origin)
    assert places == pytest.approx([0, 0.5, 1, 1.5, 2, 0])


def test_what_cannot_be_drawn_is_refused_before_a_figure_is_made():
    x, long = tn.MPS.random([2] * 3, 2, seed=0), tn.MPS.random([2] * 100, 1, seed=0)
    for kind, message, call in [
        (TypeError, "ax must be matplotlib axes", lambda: x.draw("figure.png")),
        (TypeError, r"method.schedule\(state\)", lambda: tn.draw_schedule(tn.Splitting(), x)),
        (TypeError, "state must be", lambda: tn.draw_schedule([], tn.Network(x))),
        (ValueError, "not joined", lambda: tn.draw_schedule([Split(0, 2)], x)),
        (ValueError, "ends on Bond", lambda: tn.draw_schedule([Split(0, 1)], x)),
        (ValueError, "fewer sites", lambda: tn.draw_schedule(tn.BUG().schedule(long), long)),
    ]:
        with pytest.raises(kind, match=message):
            call()
    assert not plt.get_fignums()
