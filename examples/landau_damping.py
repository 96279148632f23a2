"""Landau damping in a plasma.

In the Vlasov-Poisson equation f' = -v df/dx + E df/dv, electrons move in the field E of their own
density. Free streaming is the `linear` part, and the force is a `Field` that works on the two
cores. A wave of wave number 0.5 dies out without any collisions, at the rate 0.1533 that the root
of Landau's dispersion relation gives.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import newton
from scipy.signal import argrelmax
from scipy.special import wofz

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse grid and a short time")
parser.add_argument("--output", default="landau_damping.png", help="where to save the figure")
args = parser.parse_args()
points, end, dt = ((8, 32), 10, 0.2) if args.quick else ((32, 256), 40, 0.05)

WAVE_NUMBER, AMPLITUDE = 0.5, 1e-3
space = tn.models.FourierBasis(points[0], box=(0, 2 * np.pi / WAVE_NUMBER))
velocity = tn.models.FourierBasis(points[1], box=(-6, 6))
x, v = space.grid, velocity.grid
d_dx, d_dv = ((1j * basis.momentum()).real for basis in (space, velocity))
gauss_law = -np.linalg.pinv(d_dx, 1e-10) * (v[1] - v[0])  # dE/dx = 1 - density


def electric_field(f):
    in_space, in_velocity = f.cores
    return gauss_law @ in_space[0] @ in_velocity.sum(axis=(1, 2))


def force(t, f):
    in_space, in_velocity = f.cores
    return tn.MPS([electric_field(f)[:, None] * in_space, d_dv @ in_velocity])


maxwellian = np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)
solution = tn.evolve(
    tn.Field(force, linear=tn.MPO.from_terms([(-1, {0: d_dx, 1: np.diag(v)})], points)),
    tn.MPS.product([1 + AMPLITUDE * np.cos(WAVE_NUMBER * x), maxwellian]),
    np.linspace(0, end, round(end / dt) + 1),
    dt=dt,
    method=tn.BUG(order=2, cutoff=1e-9),
    observe={"field": lambda t, f: np.sqrt(np.mean(electric_field(f) ** 2))},
)


def dielectric(frequency):
    z = frequency / (np.sqrt(2) * WAVE_NUMBER)
    return 1 + (1 + 1j * np.sqrt(np.pi) * z * wofz(z)) / WAVE_NUMBER**2


t, field = solution.t, solution.observed["field"]
exact = -newton(dielectric, 1.4 - 0.15j).imag
peaks = argrelmax(field)[0][1:]  # other roots still show in the first
slope, offset = np.polyfit(t[peaks], np.log(field[peaks]), 1)
print(f"rate {-slope:.4f} against Landau's {exact:.4f}, an error of {abs(slope + exact):.1e}")

figure, (decay, phases) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
figure.suptitle(f"{points[0]} × {points[1]} points, rank {solution.stats['max_rank']}")
decay.semilogy(t, field, label="tnflow")
decay.semilogy(t, np.exp(offset - exact * t), "k--", label=f"rate {exact:.4f}")
decay.set(xlabel="time", ylabel="root mean square of $E$")
decay.legend()
ripple = (solution.state.to_dense() - maxwellian).T / AMPLITUDE
mesh = phases.pcolormesh(x, v, ripple, cmap="RdBu_r")
phases.set(xlabel="$x$", ylabel="$v$", title=f"$t = {end}$", ylim=(-4, 4))
figure.colorbar(mesh, label="$f$ less its equilibrium, per amplitude")
figure.savefig(args.output, dpi=150)
