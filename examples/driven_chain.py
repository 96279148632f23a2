"""Shaking a spin chain to a standstill.

A domain wall melts in an XX chain under an oscillating field gradient. The drive scales the hopping
by the Bessel function J0 of its strength, so at the first zero, 2.405, the wall stays frozen.

`TwoSite` grows the ranks from a product start. Free fermions give the exact magnetisation.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="driven_chain.png", help="where to save the figure")
args = parser.parse_args()
sites, end = (6, 0.5) if args.quick else (16, 7)

SZ, UP, DOWN = np.diag([0.5, -0.5]), [1, 0], [0, 1]
FREQUENCY = 4.0
x = np.arange(sites) - (sites - 1) / 2
t = np.linspace(0, end, round(8 * end) + 1)

xx = tn.models.heisenberg(sites, delta=0)
gradient = tn.MPO.from_terms([(x[k], {k: SZ}) for k in range(sites)], [2] * sites)
wall = tn.MPS.product([UP if position < 0 else DOWN for position in x])


def shaking(strength):
    return lambda t: strength * FREQUENCY * np.cos(FREQUENCY * t)


def exact_spin(drive):
    """Return the magnetisation from the orbitals of the fermions, one for each spin up."""
    hopping = (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2

    def slope(t, orbitals):
        return -1j * ((hopping + drive(t) * np.diag(x)) @ orbitals.reshape(sites, -1)).ravel()

    start = np.eye(sites, dtype=complex)[:, x < 0].ravel()
    orbitals = solve_ivp(slope, (0, end), start, t_eval=t, rtol=1e-10, atol=1e-10).y
    return (abs(orbitals.T.reshape(len(t), sites, -1)) ** 2).sum(axis=2) - 0.5


figure, axes = plt.subplots(1, 3, figsize=(10, 4), layout="constrained")
for ax, strength in zip(axes, [0, 1.5, 2.405]):
    drive = shaking(strength)
    solution = tn.evolve(
        tn.Schrodinger([xx, (gradient, drive)]),
        wall,
        t,
        dt=1 / 32,
        method=tn.TwoSite(cutoff=1e-6, local_tol=1e-8),
        observe={"spin": lambda t, psi: [psi.expect({k: SZ}) for k in range(sites)]},
    )
    spin = solution.observed["spin"]
    error = abs(spin - exact_spin(drive)).max()
    print(f"strength {strength}, largest error of the magnetisation: {error:.1e}")

    mesh = ax.pcolormesh(x, t, spin, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    ax.set(xlabel="position", ylabel="time")
    ax.set_title(f"strength {strength}: rank {solution.stats['max_rank']}")
figure.colorbar(mesh, label=r"magnetisation $\langle S^z \rangle$")
figure.savefig(args.output, dpi=150)
