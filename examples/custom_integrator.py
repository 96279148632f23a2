"""An integrator of your own, from rewrites.

A method is a list of rewrites. This one writes out the sweep, joins it to its mirror image, and
composes seven of those with Yoshida's weights to reach order 6. It runs beside the built-in orders
on a Heisenberg chain at rank 1.

There the projected equation is that of classical spins, which SciPy solves independently, so all of
the error is due to the step.
"""

import argparse

import numpy as np
from scipy.integrate import solve_ivp

import tnflow as tn
from tnflow.rewrites import Absorb, Bond, Evolve, Split, compose, symmetric

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain and few steps")
parser.add_argument("--output", default="custom_integrator.png", help="where to save the figure")
args = parser.parse_args()
sites, end, counts = (3, 1, [2, 4]) if args.quick else (6, 4, [4, 8, 16, 32, 64])

# H. Yoshida, Physics Letters A 150 (1990), solution A
OUTER = [0.784513610477560, 0.235573213359357, -1.17767998417887]
WEIGHTS = [*OUTER, 1 - 2 * sum(OUTER), *reversed(OUTER)]


def sweep(sites):
    """Return a step of order 1: each site goes forwards in time, and each bond backwards."""
    rewrites = [Evolve(0, +1)]
    for k in range(sites - 1):
        bond = Bond(k, k + 1)
        rewrites += [Split(k, k + 1), Evolve(bond, -1), Absorb(bond, k + 1), Evolve(k + 1, +1)]
    return rewrites


class Yoshida(tn.Splitting):
    """The splitting integrator of order 6, for chains."""

    def schedule(self, state):
        """Return the rewrites of one step."""
        return compose(symmetric(sweep(len(state.dims))), WEIGHTS)


SPIN = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
equation = tn.Schrodinger(tn.models.heisenberg(sites))
psi0 = tn.MPS.random([2] * sites, rank=1, seed=0, dtype=complex)


def spins(psi):
    return np.ravel([[psi.expect({k: s}) for s in SPIN] for k in range(sites)])


def precession(t, flat):
    s, neighbours = flat.reshape(sites, 3), np.eye(sites, k=1) + np.eye(sites, k=-1)
    return np.cross(neighbours @ s, s).ravel()


exact = solve_ivp(precession, (0, end), spins(psi0), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]

# The drawing is a figure of its own; the errors go on new axes to its right.
figure = tn.draw_schedule(sweep(3), tn.MPS.random([2] * 3, rank=2, seed=0))
ax = figure.add_axes((1.15, 0.12, 0.9, 0.83))
methods = {f"order {n}": tn.Splitting(rank=1, order=n, local_tol=1e-13) for n in (1, 2, 4)}
methods["Yoshida"] = Yoshida(rank=1, local_tol=1e-13)
steps = end / np.array(counts)
for name, method in methods.items():
    states = [tn.evolve(equation, psi0, [0, end], dt=dt, method=method).state for dt in steps]
    errors = [abs(spins(psi) - exact).max() for psi in states]
    slope = np.log2(errors[-2] / errors[-1])
    print(f"{name} has the slope {slope:.1f}; error at the step {steps[-1]:g}: {errors[-1]:.1e}")
    ax.loglog(steps, errors, "o-", label=f"{name}: slope {slope:.1f}")
ax.set(xlabel="step", ylabel=f"largest error of the spins at $t = {end}$")
ax.legend()
figure.savefig(args.output, dpi=150, bbox_inches="tight")
