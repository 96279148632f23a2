"""A dynamical phase transition, on an infinite chain.

The ground state of the Ising chain in a strong field is quenched across the critical point. The
probability to find it again falls as exp(-rate * sites). Only in the thermodynamic limit does that
rate have kinks in time (Heyl, Polkovnikov and Kehrein, arXiv:1206.2505).

Free fermions give it in closed form.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="up to the first kink")
parser.add_argument("--output", default="dynamical_transition.png", help="where to save the figure")
args = parser.parse_args()
times = np.linspace(0, 1.2, 7) if args.quick else np.linspace(0, 5, 101)

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
before, after = 2.0, 0.4


def ising(g):
    return tn.InfiniteMPO.from_terms([(-1, {0: Z, 1: Z}), (-g, {0: X})], [2])


def exact_rate(t):
    def of_mode(k):
        old, new = before - np.exp(1j * k), after - np.exp(1j * k)
        return -np.log1p(-((np.sin(np.angle(old / new)) * np.sin(2 * abs(new) * t)) ** 2))

    return quad(of_mode, 0, np.pi, limit=200)[0] / (2 * np.pi)


start = tn.ground_state(ising(before)).state
observe = {"rate": lambda t, y: -np.log(y.fidelity(start))}
run = tn.evolve(tn.Schrodinger(ising(after)), start, times, observe=observe)
rate, bars = run.observed["rate"], run.observed_error["rate"]
print(f"largest error bar: {bars.max():.1e}")
print(f"error against the closed form: {abs(rate - [*map(exact_rate, times)]).max():.1e}")

figure, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
fine = np.linspace(0, times[-1], 4 * len(times) + 1)
ax.plot(fine, [*map(exact_rate, fine)], color="0.6", label="closed form")
ax.errorbar(times, rate, bars, fmt=".", label=f"tnflow, up to rank {run.stats['max_rank']}")
ax.set(xlabel="t", ylabel="rate per site", title=f"From the field {before} to {after}")
ax.legend()
figure.savefig(args.output, dpi=150)
