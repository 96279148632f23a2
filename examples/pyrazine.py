"""Pyrazine relaxes through a conical intersection.

Light lifts the molecule to its S2 state, from which four vibrations carry it to S1 within about 50
fs. The figure shows the population of S2 and the absorption spectrum.

The population is checked against the matrix exponential in the full basis of 354,816 states.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

HBAR = 0.6582119569  # eV fs
# At t = 0, 10, ..., 120 fs, from scipy.sparse.linalg.expm_multiply.
S2_POPULATION = [
    1.0, 0.859879, 0.606835, 0.471103, 0.347967, 0.201833, 0.208682, 0.162871, 0.292571,
    0.384048, 0.301633, 0.192594, 0.140147,
]  # fmt: skip

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short run at a low rank")
parser.add_argument("--output", default="pyrazine.png", help="where to save the figure")
args = parser.parse_args()
rank, end = (6, 10) if args.quick else (24, 120)

h, psi0 = tn.models.pyrazine()
t = np.linspace(0, end, 2 * end + 1)
solution = tn.evolve(
    tn.Schrodinger(h),
    psi0,
    t,
    dt=0.5,
    method=tn.Splitting(rank=rank, local_tol=1e-8),
    observe={"S2": {0: np.diag([0, 1])}, "a": lambda t, psi: psi0.inner(psi)},
)
population = solution.observed["S2"]
energies = np.linspace(-0.6, 1.6, 1000)  # in eV, from midway between S1 and S2
zero_point = HBAR * psi0.expect(h) - 0.423  # S2 lies 0.423 eV above the middle
_, transform = tn.spectrum(t, solution.observed["a"], (energies + zero_point) / HBAR, window="cos2")

known_t = np.arange(0, end + 1, 10)
known = S2_POPULATION[: len(known_t)]
error = np.abs(np.interp(known_t, t, population) - known).max()
print(f"rank {rank}: {solution.stats['steps']} steps in {solution.stats['seconds']:.1f} s")
print(f"largest error of the S2 population up to {end} fs: {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle("Pyrazine, four modes")
left.plot(t, population, label=f"tnflow, rank {rank}")
left.plot(known_t, known, "k.", label="full basis")
left.set(xlabel="time (fs)", ylabel="population of S$_2$", ylim=(0, 1.05))
left.legend()
right.plot(energies, transform.real / (np.pi * HBAR))
right.set(xlabel="photon energy, from midway between S$_1$ and S$_2$ (eV)")
right.set(ylabel="absorption (1/eV)")
figure.savefig(args.output, dpi=150)
