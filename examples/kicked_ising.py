"""A kicked Ising circuit.

Each period couples neighbours by exp(-i J Z Z) and then kicks each spin by exp(-i g X).

The gates are applied with `apply`, with the parity conserved. The circuit maps to free Majorana
fermions, which give the exact correlations; these spread within a light cone.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="kicked_ising.png", help="where to save the figure")
args = parser.parse_args()
sites, periods = (9, 3) if args.quick else (33, 12)

# In the eigenbasis of X, where the parity is diagonal.
X, Z = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
j, g, middle = 0.3, 0.4, sites // 2
period = [(expm(-1j * j * np.kron(Z, Z)), (k, k + 1)) for k in range(sites - 1)]
period += [(expm(-1j * g * X), [k]) for k in reversed(range(sites))]

psi = tn.MPS.product([[1, 0]] * sites).with_charges(tn.Charges([[0, 1]] * sites, modulo=2))
spins, pairs = [], []
for _ in range(periods):
    psi = psi.apply(period, cutoff=1e-6)
    spins.append(np.array([psi.expect({k: X}) for k in range(sites)]))
    pairs.append(psi.correlations({middle: X}, X)[0] - spins[-1][middle] * spins[-1])

# With two Majoranas on each site, X joins those of one site, and Z Z those of two neighbours.
on_sites, on_bonds = (np.diag(np.arange(2 * sites - 1) % 2 == k, 1) * 1.0 for k in (0, 1))
rotation = expm(2 * g * (on_sites - on_sites.T)) @ expm(2 * j * (on_bonds - on_bonds.T))
covariance, exact_spins, exact_pairs = on_sites - on_sites.T, [], []
for _ in range(periods):
    covariance = rotation @ covariance @ rotation.T
    first, second = covariance[2 * middle], covariance[2 * middle + 1]
    exact_spins.append(covariance.diagonal(1)[::2])
    exact_pairs.append(first[1::2] * second[::2] - first[::2] * second[1::2])  # Wick's theorem
    exact_pairs[-1][middle] += 1

print(f"largest error of the magnetisation: {abs(np.subtract(spins, exact_spins)).max():.1e}")
print(f"largest error of the correlations: {abs(np.subtract(pairs, exact_pairs)).max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"Kicked Ising chain of {sites} spins, up to rank {max(psi.ranks)}")
kicks = range(1, periods + 1)
left.plot(kicks, np.array(exact_spins)[:, middle], "k-", linewidth=1, label="free fermions")
left.plot(kicks, np.array(spins)[:, middle], "o", label="tnflow")
left.set(xlabel="period", ylabel=r"$\langle X \rangle$ in the middle")
left.legend()
mesh = right.pcolormesh(range(sites), kicks, pairs, cmap="RdBu_r", vmin=-0.05, vmax=0.05)
figure.colorbar(mesh, label=r"connected $\langle X X \rangle$ with the middle", extend="both")
right.set(xlabel="site", ylabel="period")
figure.savefig(args.output, dpi=150)
