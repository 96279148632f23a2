"""A quench on a square lattice, beside the same on a chain.

Ising spins point up, but for a flipped square in the middle, and turn in a transverse field. On the
lattice they are a `GraphState`. A snake through it gives an ordinary chain, on which neighbours in
one direction lie a whole row apart. Each result has its own error bars, and they must agree.
"""

import argparse

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="3 x 3 spins")
parser.add_argument("--output", default="square_quench.png", help="where to save the figure")
args = parser.parse_args()
side, end = (3, 0.2) if args.quick else (6, 0.5)

lattice, Z = nx.grid_2d_graph(side, side), np.diag([1, -1])
h = tn.models.ising(lattice, g=2)
is_inner = {site: all(side <= 3 * k < 2 * side for k in site) for site in lattice}
start = tn.GraphState.product(lattice, {site: np.eye(2)[int(it)] for site, it in is_inner.items()})
snake = sorted(lattice, key=lambda site: (site[0], site[1] * (-1) ** site[0]))

figure, axes = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
problems, spins = {"graph": (h, start), "chain": (h.on(snake), start.on(snake))}, []
for ax, (name, (operator, y0)) in zip(axes, problems.items()):
    run = tn.evolve(
        tn.Schrodinger(operator), y0, [0, end], method=tn.Converged(1e-2), observe={"z": Z}
    )
    spins.append(run.observed["z"][-1].reshape(side, side))
    print(f"{name}: largest error bar {run.observed_error['z'].max():.1e}")
    picture = ax.imshow(spins[-1], cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    ax.set(xlabel="column", ylabel="row", title=f"On a {name}, rank {run.stats['max_rank']}")
print(f"error of one against the other: {abs(spins[0] - spins[1]).max():.1e}")

figure.colorbar(picture, ax=axes, label=f"<Z> at t = {end}")
figure.savefig(args.output, dpi=150)
