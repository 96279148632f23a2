"""The two-spinon continuum of the Heisenberg chain.

One call of `correlator` gives <Sz_i(t) Sz_j> in the ground state for all sites i, with error bars.
Its Fourier transform is the structure factor S(q, omega) that neutrons measure. A flipped spin
falls apart into two spinons, so the weight lies between the edges (pi / 2) |sin q| and
pi |sin(q / 2)| of the Bethe ansatz. In a singlet the values of all sites add up to zero.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="structure_factor.png", help="where to save the figure")
args = parser.parse_args()
sites, end = (6, 2) if args.quick else (32, 12)

h, sz, middle = tn.models.heisenberg(sites), tn.models.spin().sz, sites // 2
ground = tn.ground_state(h, tn.MPS.product([[1, 0], [0, 1]] * middle), tol=3e-4).state
t = np.linspace(0, end, 2 * end + 1)
solution = tn.correlator(h, ground, sz, sz, t, site=middle)
values = np.array([solution.observed[i] for i in range(sites)])
print(f"largest error bar: {max(bars.max() for bars in solution.observed_error.values()):.1e}")
print(f"largest error of the sum over all sites: {abs(values.sum(axis=0)).max():.1e}")

q, omega = np.linspace(0, 2 * np.pi, 121), np.linspace(0, 3.6, 121)
waves = np.cos(np.outer(q, np.arange(sites) - middle)) @ values
# The negative times give the complex conjugate.
factor = 2 * tn.spectrum(t, waves.T, omega, window="cos2")[1].real

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"Heisenberg chain of {sites} spins")
cone = left.pcolormesh(np.arange(sites), t, abs(values.T), cmap="Blues", vmax=0.12)
figure.colorbar(cone, label=rf"$|\langle S^z_i(t)\, S^z_{{{middle}}}\rangle|$", extend="max")
left.set(xlabel="site i", ylabel="time")
mesh = right.pcolormesh(q / np.pi, omega, factor, cmap="Blues", vmin=0, vmax=2, shading="gouraud")
figure.colorbar(mesh, label=r"$S(q, \omega)$", extend="max")
edges = np.pi / 2 * abs(np.sin(q)), np.pi * np.sin(q / 2)
right.plot(q / np.pi, edges[0], "C1", q / np.pi, edges[1], "C1", linewidth=1)
right.legend(right.lines[:1], ["two-spinon edges"], loc="upper left", fontsize="small")
right.set(xlabel=r"$q / \pi$", ylabel=r"$\omega / J$")
figure.savefig(args.output, dpi=150)
