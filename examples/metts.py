"""Minimally entangled typical thermal states.

A product state is cooled by exp(-beta H / 2) and measured, and a `sample` of it is the next product
state. The means along this Markov chain are thermal (White, arXiv:0902.4475), at the ranks of a
pure state. The energy of a Heisenberg chain is compared with that of `thermal_state`.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain and few samples")
parser.add_argument("--output", default="metts.png", help="where to save the figure")
args = parser.parse_args()
sites, count = (4, 60) if args.quick else (16, 400)

BETA, WARM_UP, BLOCKS = 2.0, 5, 20
HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
h = tn.models.heisenberg(sites)
cooling, method = tn.Linear(-0.5 * h), tn.TEBD(order=4, cutoff=1e-6)

spins, energies = np.arange(sites) % 2, []
for seed in range(WARM_UP + count):
    start = tn.MPS.product(np.eye(2)[spins])
    psi = tn.evolve(cooling, start, [0, BETA], dt=1.0, method=method, normalize=True).state
    energies.append(psi.expect(h) / sites)
    # Samples along z alone would never change the magnetisation. So they are taken along x, and
    # since H is isotropic, that axis may be called z from then on.
    (spins,) = psi.apply([(HADAMARD, [k]) for k in range(sites)]).sample(1, seed=seed)
energies = np.array(energies[WARM_UP:])

exact = tn.thermal_state(h, BETA).state.expect(h) / sites
# Successive samples are correlated, and the means of blocks of them much less.
scatter = energies.reshape(BLOCKS, -1).mean(axis=1).std(ddof=1) / np.sqrt(BLOCKS)
print(f"error of the energy per site: {abs(energies.mean() - exact):.1e}")
print(f"two standard errors of the mean: {2 * scatter:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(rf"Heisenberg chain of {sites} spins at $\beta = {BETA:g}$")
numbers = np.arange(1, count + 1)
left.plot(numbers, energies, ".", color="0.7", label="typical states")
left.plot(numbers, energies.cumsum() / numbers, label="their mean so far")
left.axhline(exact, color="k", linewidth=0.7, label="thermal_state")
left.set(xlabel="sample", ylabel="energy per site")
left.legend()
right.hist(energies, bins=20)
right.axvline(exact, color="k", linewidth=0.7)
right.set(xlabel="energy per site", ylabel="samples")
figure.savefig(args.output, dpi=150)
