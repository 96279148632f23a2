"""Pyrazine with all 24 modes, on a tree.

The other twenty vibrations damp the recurrences of the four-mode model and smooth its spectrum.
`Converged` learns a rank for each bond of the tree, like those that are set by hand in multilayer
MCTDH. Since H and the start are real, a run of 75 fs gives the autocorrelation up to 150 fs. The
check is not independent of tnflow: it is a far longer run on a chain of rank 64, which is itself
uncertain by about 0.005.
"""

import argparse
import itertools
import time

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

HBAR = 0.6582119569  # eV fs
STEP = 1.25  # fs
# At t = 2.5, 5, ..., 75 fs, from the chain with steps of 0.5 fs: the population, and a(2 t).
S2_POPULATION = [
    0.8783, 0.9062, 0.8526, 0.7958, 0.7272, 0.6712, 0.6288, 0.597, 0.5654, 0.5333, 0.5053, 0.4838,
    0.4656, 0.4419, 0.4147, 0.3833, 0.3458, 0.3052, 0.2705, 0.2501, 0.2393, 0.2421, 0.239, 0.238,
    0.2382, 0.234, 0.2287, 0.2207, 0.2164, 0.2259,
]  # fmt: skip
AUTOCORRELATION = [
    0.3158+0.2852j, -0.0825+0.0479j, 0.027-0.0202j, -0.0249+0.0219j, 0.0125-0.0547j, 0.0666+0.0289j,
    -0.0372+0.0548j, -0.0238-0.0271j, 0.0173+0.0033j, -0.0158+0.0004j, 0.0186-0.0221j,
    0.0211+0.0211j, -0.0265+0.0208j, -0.0074-0.016j, 0.01+0.0026j, -0.0067+0.0041j, -0.0007-0.006j,
    -0.0032-0.0001j, -0.0058-0.0035j, -0.007-0.0113j, 0.0058-0.0121j, 0.0066+0.0049j,
    -0.0047+0.0007j, 0.0005-0.0023j, -0.0051+0.0074j, -0.0144-0.0124j, 0.0145-0.0206j,
    0.0175+0.0102j, -0.0077+0.0056j, -0.0008-0.0044j,
]  # fmt: skip

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short run")
parser.add_argument("--tol", type=float, default=3e-2, help="of the population and of a(t)")
parser.add_argument("--output", default="pyrazine_24.png", help="where to save the figure")
args = parser.parse_args()
tol, end = args.tol, 2.5 if args.quick else 75

began = time.process_time()
h, psi0 = tn.models.pyrazine(modes=24)
t = np.arange(0, end + STEP / 2, STEP)
observe = {
    "population": {"el": np.diag([0, 1])},
    "a(2 t)": lambda t, psi: psi.conj().inner(psi),  # a(s + t) = psi(s)^T psi(t)
    "state": lambda t, psi: psi,
}
solution = tn.evolve(tn.Schrodinger(h), psi0, t, method=tn.Converged(tol), observe=observe)
population, states = solution.observed["population"], solution.observed["state"]
a = np.repeat(solution.observed["a(2 t)"], 2)[:-1]
a[1::2] = [before.conj().inner(psi) for before, psi in itertools.pairwise(states)]
seconds = time.process_time() - began

lags = STEP * np.arange(len(a))
energies = np.linspace(-1.1, 1.1, 1000)  # in eV, from the mean
_, transform = tn.spectrum(lags, a, energies / HBAR + psi0.expect(h), window="cos2")

known_t = t[2::2]
known_population, known_a = S2_POPULATION[: len(known_t)], AUTOCORRELATION[: len(known_t)]
population_error = np.abs(np.subtract(population[2::2], known_population)).max()
a_error = np.abs(np.subtract(a[4::4], known_a)).max()
for run in solution.stats["runs"]:
    print("rank {method.rank}, dt {dt:g}: {seconds:.0f} s, change {change:.1e}".format_map(run))
print(f"{seconds:.0f} s of processor time")
bars = solution.observed_error
print(f"largest error bar: {max(bars['population'].max(), bars['a(2 t)'].max()):.1e}")
print(f"largest error of the S2 population up to {end} fs: {population_error:.1e}")
print(f"largest error of a(t) up to {2 * end} fs: {a_error:.1e}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
figure.suptitle("Pyrazine, 24 modes")
left.plot(t, population, label="S$_2$")
left.plot(t, 1 - population, label="S$_1$")
left.plot(known_t, known_population, "k.", label="chain of rank 64")
left.set(xlabel="time (fs)", ylabel="population", ylim=(0, 1.05))
left.legend()
middle.plot(lags, np.abs(a))
middle.plot(2 * known_t, np.abs(known_a), "k.")
middle.set(xlabel="time (fs)", ylabel="|a(t)|", ylim=(0, 0.15))
right.plot(energies, transform.real / (np.pi * HBAR))
right.set(xlabel="photon energy, from its mean (eV)", ylabel="absorption (1/eV)")
figure.savefig(args.output, dpi=150)
