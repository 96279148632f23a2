"""The kicked Ising circuit on 127 qubits.

The qubits lie on heavy hexagons, as in IBM's Eagle processor. Each layer turns all of them about x,
and entangles all neighbours. The state is a `GraphState`, with a bond on every coupler.

The mean magnetisation is checked against the exact value of Begusic, Gray and Chan
(arXiv:2308.05077).
"""

import argparse

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from scipy.linalg import expm

import tnflow as tn

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def heavy_hexagons():
    """Return the couplers of the processor, with the place of each qubit."""
    places = []
    for row in range(7):
        places += [(x, -2 * row) for x in range(row == 6, 15 - (row == 0))]
        places += [(x, -2 * row - 1) for x in range(2 * (row % 2), 15, 4) if row < 6]
    graph, numbers = nx.empty_graph(len(places)), {place: k for k, place in enumerate(places)}
    for (x, y), k in numbers.items():
        graph.nodes[k]["place"] = x, y
        graph.add_edges_from((k, numbers[to]) for to in [(x + 1, y), (x, y - 1)] if to in numbers)
    return graph


def kicked_ising(graph, angle):
    """Return one layer."""
    turn, entangle = expm(-0.5j * angle * X), expm(0.25j * np.pi * np.kron(Z, Z))
    return [(turn, [qubit]) for qubit in graph] + [(entangle, edge) for edge in graph.edges]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one layer")
    parser.add_argument("--output", default="eagle.png", help="where to save the figure")
    args = parser.parse_args()

    graph, angle = heavy_hexagons(), 6 * np.pi / 32
    layers, exact = (1, np.cos(angle)) if args.quick else (5, 0.731464056)
    run = tn.evolve(
        tn.Circuit([kicked_ising(graph, angle)] * layers),
        tn.GraphState.product(graph, dict.fromkeys(graph, (1, 0))),
        [0, layers],
        method=tn.Converged(1e-3),
        observe={"z": Z},
    )
    z, bars = run.observed["z"][-1], run.observed_error["z"][-1]
    print(f"largest error bar: {bars.max():.1e}")
    print(f"error of the mean magnetisation: {abs(z.mean() - exact):.1e}")

    figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
    places = nx.get_node_attributes(graph, "place")
    nx.draw_networkx_edges(graph, places, ax=ax, edge_color="0.6")
    dots = nx.draw_networkx_nodes(graph, places, ax=ax, node_color=z, node_size=130)
    figure.colorbar(dots, label="<Z>")
    ax.set(xlabel="column", ylabel="row", title=f"After {layers} layers", aspect="equal")
    figure.savefig(args.output, dpi=150)
