"""A wave packet in a potential that is given only as a function.

An electron flies past a softened Coulomb centre in three dimensions, and is bent around it. The
potential -Z / sqrt(1 + r^2) is no sum of products. `cross` compresses it from a small part of its
values, and `diag` turns the result into an operator.

The packet is checked against the split-operator method, with Fourier transforms on the full grid.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fftfreq, fftn, ifftn

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short run on a coarse grid")
parser.add_argument("--output", default="wave_packet.png", help="where to save the figure")
args = parser.parse_args()
points, rank, times = (24, 8, [0, 0.1, 0.2]) if args.quick else (72, 24, [0, 3, 6])

basis = tn.models.FourierBasis(points, (-15, 15))
q, dims = basis.grid, [points] * 3


def potential(x, y, z):
    return -3 / np.sqrt(1 + x**2 + y**2 + z**2)


def gaussian(centre, momentum):
    return np.exp(-((q - centre) ** 2) / 8 + 1j * momentum * q)


fit = tn.cross(lambda indices: potential(*q[indices].T), dims, tol=1e-6)
kinetic = tn.MPO.from_terms([(1, {axis: basis.kinetic()}) for axis in range(3)], dims)
psi0 = tn.MPS.product([gaussian(-7, 1.5), gaussian(3, 0), gaussian(0, 0)])
psi0 = psi0 / psi0.norm()
equation = tn.Schrodinger(kinetic + tn.diag(fit.state))
method = tn.Splitting(rank=rank, local_tol=1e-7)
states = [psi for _, psi in tn.trajectory(equation, psi0, times, dt=0.1, method=method)]

v = potential(*np.meshgrid(q, q, q, indexing="ij", sparse=True))
k = 2 * np.pi * fftfreq(points, q[1] - q[0])
energy = sum(np.meshgrid(*[k**2 / 2] * 3, indexing="ij", sparse=True))


def split_operator(psi, duration):
    """Take steps of 0.01, each with half the potential before and after the kinetic energy."""
    kick, drift = np.exp(-0.005j * v), np.exp(-0.01j * energy)
    for _ in range(round(duration / 0.01)):
        psi = kick * ifftn(drift * fftn(kick * psi))
    return psi


references = [psi0.to_dense()]
for duration in np.diff(times):
    references.append(split_operator(references[-1], duration))

print(f"potential: rank {max(fit.state.ranks)} from {fit.evaluations} of {v.size} values")
error = np.linalg.norm(fit.state.to_dense() - v) / np.linalg.norm(v)
print(f"relative error of the potential: {error:.1e}")
error = np.linalg.norm(states[-1].to_dense() - references[-1])
print(f"error of the wave function at t = {times[-1]:g}: {error:.1e}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.9), sharey=True, layout="constrained")
for ax, t, psi, reference in zip(axes, times, states, references):
    density = (np.abs(psi.to_dense()) ** 2).sum(axis=2).T
    exact = (np.abs(reference) ** 2).sum(axis=2).T
    ax.contourf(q, q, density / density.max(), np.linspace(0, 1, 11), cmap="Blues")
    ax.contour(q, q, exact / exact.max(), [0.02, 0.1, 0.5], colors="black", linewidths=0.6)
    ax.plot(0, 0, "+", color="tab:red", markersize=10, label="centre of the potential")
    ax.set(xlabel="$x$", ylabel="$y$", title=f"$t = {t:g}$", aspect="equal")
axes[0].legend(loc="lower left")
figure.suptitle(
    f"Density summed over $z$, relative to its peak: rank {rank} (colour) and full grid (lines)"
)
figure.savefig(args.output, dpi=150)
