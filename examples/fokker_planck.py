"""A Fokker-Planck equation in ten dimensions.

Ten beads, joined by springs and each held in a trap, are released from a zigzag into a heat bath.
Their probability density lives on a grid of 32^10 points.

Diffusion is stiff, so the method is `BUG`, which never steps backwards and finds the ranks itself.
The density stays Gaussian, and is checked against its closed form.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="three beads")
parser.add_argument("--output", default="fokker_planck.png", help="where to save the figure")
args = parser.parse_args()
beads, end = (3, 0.1) if args.quick else (10, 1.5)

basis = tn.models.FourierBasis(32, box=(-4.5, 4.5))
x, spacing = basis.grid, basis.grid[1] - basis.grid[0]
d, q = (1j * basis.momentum()).real, basis.position()
stiffness = 3 * np.eye(beads) - np.eye(beads, k=1) - np.eye(beads, k=-1)
start, width = np.resize([2.0, 1.0], beads), 0.45

# p' = div(K x p) + Laplace(p), with the stiffness K
terms = [(1, {k: stiffness[k, k] * d @ q - basis.momentum(2)}) for k in range(beads)]
terms += [(stiffness[j, k], {j: d, k: q}) for j, k in np.argwhere(stiffness) if j != k]
states = tn.trajectory(
    tn.Linear(tn.MPO.from_terms(terms, [len(x)] * beads)),
    tn.MPS.product([norm.pdf(x, centre, width) for centre in start]),
    [0, end / 10, end],
    dt=0.005,
    method=tn.BUG(cutoff=1e-5, local_tol=1e-7),
)
pair = [beads // 2 - 1, beads // 2]


def marginal(p):
    """Return the density of the middle pair, by joining quadrature weights to the other sites."""
    others = [k for k in range(beads) if k not in pair]
    weights = tn.Network({k: tn.Tensor(np.full(len(x), spacing), [k]) for k in others})
    return (p | weights).contract(pair).data


def exact_marginal(t):
    decay, equilibrium = expm(-t * stiffness), np.linalg.inv(stiffness)
    covariance = equilibrium + decay @ (width**2 * np.eye(beads) - equilibrium) @ decay
    gaussian = multivariate_normal((decay @ start)[pair], covariance[np.ix_(pair, pair)])
    return gaussian.pdf(np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1))


figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
figure.suptitle(f"Density of the middle two of {beads} beads; lines: the closed form")
for ax, (t, p) in zip(axes, states):
    found, exact = marginal(p), exact_marginal(t)
    if t > 0:
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        print(f"relative error of the density of two beads at t = {t:g}: {error:.1e}")
    levels = exact.max() * np.array([0.02, 0.1, 0.3, 0.6, 0.9, 1.1])
    ax.contourf(x, x, found.T, levels, cmap="Oranges")
    ax.contour(x, x, exact.T, levels[:-1], colors="k", linewidths=0.6)
    ax.set(xlabel=f"$x_{pair[0]}$", ylabel=f"$x_{pair[1]}$", xlim=(-2.5, 3.5), ylim=(-2.5, 3.5))
    ax.set(title=f"$t = {t:g}$: rank {max(p.ranks)}", aspect="equal")
figure.savefig(args.output, dpi=150)
