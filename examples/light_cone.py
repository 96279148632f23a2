"""The light cone of an out-of-time-order correlator.

Under `Heisenberg`, the operator Z of the middle spin of an Ising chain spreads. The squared
commutator of Z(t) with the Z of another site, at infinite temperature, tells when it has arrived
there.

The chain maps to free Majorana fermions, which give the exact values and the front's speed.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="light_cone.png", help="where to save the figure")
args = parser.parse_args()
sites, end = (5, 1) if args.quick else (25, 4)

Z, middle, t = np.diag([1.0, -1.0]), sites // 2, np.linspace(0, end, 8 * end + 1)
z = [tn.MPO.from_terms([(1, {k: Z})], [2] * sites) for k in range(sites)]


def commutators(t, a):
    """Return |[A, Z]|^2 / |2 A|^2 for each site. It is (1 - <A Z A Z>) / 2."""
    return np.array([1 - (b @ a).inner(a @ b).real / a.norm() ** 2 for b in z]) / 2


equation = tn.Heisenberg(tn.models.ising(sites))
solution = tn.evolve(equation, z[middle], t, observe={"c": commutators})
found = solution.observed["c"]

# With two Majoranas on each site, Z of site k is the product of the first 2 k + 1. It reflects
# those, up to a sign.
distances = np.arange(sites) - middle
links, exact = np.eye(2 * sites, k=1), []
mirrors = [np.diag(np.where(np.arange(2 * sites) <= 2 * k, -1, 1)) for k in range(sites)]
for time in t:
    rotation = expm(2 * time * (links - links.T))
    moved = rotation @ mirrors[middle] @ rotation.T
    # Z(t) Z turns planes by angles whose cosines come in pairs; their product is +-<A Z A Z>.
    cosines = [np.linalg.eigvalsh(moved @ m + m @ moved)[::2] / 2 for m in mirrors]
    exact.append((1 - (-1.0) ** distances * np.prod(cosines, axis=1)) / 2)
exact = np.array(exact)
print(f"largest error of the squared commutator: {abs(found - exact).max():.1e}")

figure, (cone, cuts) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"Critical Ising chain of {sites} spins, up to rank {max(solution.state.ranks)}")
label = r"$\langle |[Z_0(t), Z_k]|^2 \rangle / 4$"
figure.colorbar(cone.pcolormesh(distances, t, found, cmap="magma"), label=label)
cone.plot([-2 * end, 0, 2 * end], [end, 0, end], "w--", linewidth=1)
cone.set(xlabel="site $k$", ylabel="time")
shown = range(middle + 1, min(sites, middle + 2 * end), 2)
for k in shown:
    cuts.plot(t, found[:, k], "o", markersize=4, label=f"$k = {k - middle}$")
cuts.plot(t, exact[:, shown], "k", linewidth=0.7)[0].set_label("free fermions")
cuts.set(xlabel="time", ylabel=label, ylim=(-0.03, 1.03))
cuts.legend(loc="upper left", ncol=3)
figure.savefig(args.output, dpi=150)
