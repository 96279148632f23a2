"""Counting domino tilings with a custom network.

Each square of an Aztec diamond is a tensor which demands that exactly one domino covers it. Joined
with `|`, the squares form a network with loops whose contraction counts the tilings. Keeping one
bond gives the probability of its domino, and shows the frozen corners outside the arctic circle.

The count has a closed form, and Kasteleyn's matrix gives the probabilities.
"""

import argparse
import functools
import operator

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a small diamond")
parser.add_argument("--output", default="custom_network.png", help="where to save the figure")
args = parser.parse_args()
order = 3 if args.quick else 8


def diamond(order):
    """Return the graph whose nodes are the squares, and whose edges are places for a domino."""
    grid = nx.grid_2d_graph(range(-order, order), range(-order, order))
    return grid.subgraph((x, y) for x, y in grid if abs(x + 0.5) + abs(y + 0.5) <= order)


def square(board, place):
    """Return a network of one tensor, with an index for each domino: 1 if it is laid, else 0."""
    dominoes = [frozenset(edge) for edge in board.edges(place)]
    exactly_one = np.indices([2] * len(dominoes)).sum(axis=0) == 1
    return tn.Network({place: tn.Tensor(exactly_one, dominoes)})


def tilings(board):
    return functools.reduce(operator.or_, (square(board, place) for place in board))


board = diamond(order)
network = tilings(board)
count = float(network.contract())
chances = np.array([network.contract([frozenset(edge)]).data[1] for edge in board.edges]) / count

number = {place: k for k, place in enumerate(board)}
first, second = np.transpose([(number[a], number[b]) for a, b in board.edges])
kasteleyn = np.zeros((len(board), len(board)), complex)
kasteleyn[first, second] = [1j if a[0] == b[0] else 1 for a, b in board.edges]
exact = abs(np.linalg.inv(kasteleyn + kasteleyn.T)[first, second])

print(f"{len(board)} tensors, {network.plan().flops:,} flops, {count:,.0f} tilings")
print(f"relative error of the count: {abs(count / 2 ** (order * (order + 1) / 2) - 1):.1e}")
print(f"largest error of the probabilities: {abs(chances - exact).max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
tilings(diamond(2)).draw(left)
left.set_title("The network of order 2")
rising = np.argsort(chances)  # so that likely dominoes lie on top
segments = np.array(board.edges)[rising] + 0.5
lines = LineCollection(segments, array=chances[rising], cmap="Blues", linewidths=5)
right.add_collection(lines)
right.add_patch(plt.Circle((0, 0), order / np.sqrt(2), fill=False, color="C1", zorder=3))
right.set(xlabel="$x$", ylabel="$y$", xlim=(-order, order), ylim=(-order, order), aspect="equal")
right.set_title(f"Order {order}: {count:,.0f} tilings")
figure.colorbar(lines, label="probability of a domino")
figure.savefig(args.output, dpi=150)
