"""The spin-boson model, from its spectral density.

A spin tunnels between two states while an Ohmic bath damps it. `with_baths` chooses the modes,
their levels and their tree, and `Converged` the ranks and the steps. The dots are from QuTiP's
hierarchical equations of motion, and are good to 5e-5.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="one bath, for a short time")
parser.add_argument("--output", default="spin_boson.png", help="where to save the figure")
args = parser.parse_args()
end, tol = 1 if args.quick else 10, 1e-2
# Pairs of Kondo's parameter, for J = 2 pi alpha w exp(-w / 5), and the temperature.
baths = [(0.1, 0)] if args.quick else [(0.1, 0), (0.1, 1), (0.3, 0)]

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
# The polarisation in the first bath, at t = 0, 1, ..., 10.
HIERARCHY = [
    1, 0.59376, -0.16245, -0.65805, -0.6179, -0.18613, 0.26738, 0.44165, 0.28654, -0.02127, -0.24541
]  # fmt: skip

h, up = tn.MPO.from_terms([(0.5, {0: X})], [2]), tn.MPS.product([[1, 0]])
t, curves = np.linspace(0, end, 4 * end + 1), {}
for alpha, temperature in baths:
    bath = tn.Bath.ohmic(2 * np.pi * alpha, cutoff=5, temperature=temperature)
    model = tn.with_baths(h, up, [(bath, {0: Z / 2})], duration=end, tol=tol)
    run = tn.evolve(model.equation, model.start, t, method=tn.Converged(tol), observe={"z": {0: Z}})
    curves[alpha, temperature] = run.observed["z"]

known = HIERARCHY[: end + 1]
print(f"largest error of the polarisation: {abs(curves[baths[0]][::4] - known).max():.1e}")

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for (alpha, temperature), z in curves.items():
    ax.plot(t, z, label=rf"$\alpha = {alpha}$, $T = {temperature}$")
ax.plot(t[::4], known, "k.", label="hierarchy")
ax.plot(t, np.cos(t), "k:", label="no bath")
ax.set(xlabel="time", ylabel=r"polarisation $\langle \sigma^z \rangle$")
ax.set_title("A spin in an Ohmic bath")
figure.legend(loc="outside right center")
figure.savefig(args.output, dpi=150)
