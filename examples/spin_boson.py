"""The spin-boson model on a tree.

A spin tunnels between two states while an Ohmic bath of oscillators damps it. The oscillators are
the leaves of a binary tree, as in multilayer MCTDH, so each is only a few bonds from the spin. The
same code with a bath of four oscillators is checked against SciPy's matrix exponential.
"""

import argparse
import functools

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import scipy.sparse

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a small bath")
parser.add_argument("--output", default="spin_boson.png", help="where to save the figure")
args = parser.parse_args()
depth, levels, rank, end = (2, 3, 6, 1) if args.quick else (4, 8, 8, 12)

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
CUTOFF = 4.0  # the highest frequency of the bath; the bare spin has the frequency 1
t = np.linspace(0, end, 5 * end + 1)


def model(depth, alpha):
    """Return the tree, terms and sites for 2**depth modes with spectral density 2 pi alpha w."""
    graph = nx.balanced_tree(2, depth)
    modes = [node for node in graph if graph.degree[node] == 1]
    graph.add_edge("spin", 0)
    number, q = np.diag(np.arange(levels)), tn.models.OscillatorBasis(levels).position()
    spacing = CUTOFF / len(modes)
    terms = [(0.5, {"spin": X})]
    for k, mode in enumerate(modes):
        w = (k + 0.5) * spacing
        terms += [(w, {mode: number}), (np.sqrt(alpha * w * spacing), {"spin": Z, mode: q})]
    return graph, terms, {"spin": 2} | dict.fromkeys(modes, levels)


def on_tree(graph, terms, dims):
    """Evolve the spin from up, and the bath from its vacuum."""
    return tn.evolve(
        tn.Schrodinger(tn.TreeOperator.from_terms(graph, terms, dims)),
        tn.TreeState.product(graph, {site: np.eye(size)[0] for site, size in dims.items()}),
        t,
        method=tn.Splitting(rank=rank, local_tol=1e-7),
        observe={"z": {"spin": Z}},
    )


def in_full_basis(terms, dims):
    """Return the polarisation of the same run, from a sparse matrix."""

    def product(matrices):
        factors = [matrices.get(site, np.eye(size)) for site, size in dims.items()]
        return functools.reduce(scipy.sparse.kron, factors).tocsr()

    h = sum(coefficient * product(matrices) for coefficient, matrices in terms)
    start = np.eye(1, h.shape[0])[0]
    states = scipy.sparse.linalg.expm_multiply(-1j * h, start, start=0, stop=end, num=len(t))
    return abs(states) ** 2 @ product({"spin": Z}).diagonal()


graph, terms, dims = model(2, alpha=0.2)
error = abs(on_tree(graph, terms, dims).observed["z"] - in_full_basis(terms, dims)).max()
print(f"largest error of the polarisation with four oscillators: {error:.1e}")

figure, (above, below) = plt.subplots(2, figsize=(10, 7), layout="constrained")
for alpha in 0.05, 0.2, 0.5:
    solution = on_tree(*model(depth, alpha))
    below.plot(t, solution.observed["z"], label=rf"$\alpha = {alpha}$")
below.plot(t, np.cos(t), "k:", label="no bath")
below.set(xlabel="time", ylabel=r"polarisation $\langle \sigma^z \rangle$")
below.legend(loc="lower left")
solution.state.draw(above)
figure.suptitle(f"A spin and {2**depth} oscillators at rank {rank}")
figure.savefig(args.output, dpi=150)
