"""Spin transport in an open chain.

One reservoir pumps spin into an XX chain, another drains it, and every spin dephases. The density
matrix is an MPO that follows a `Lindblad` equation. The profile tends to the straight line of
diffusion.

The two-point functions obey a closed equation, which gives the exact magnetisation.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="lindblad.png", help="where to save the figure")
args = parser.parse_args()
sites, rank, end = (4, 16, 2) if args.quick else (12, 20, 40)

RAISE, SZ = np.array([[0, 1], [0, 0]]), np.diag([0.5, -0.5])
PUMP, DEPHASING = 1.0, 0.5
t = np.linspace(0, end, 4 * end + 1)

hops = [(0.5, {k: a, k + 1: a.T}) for k in range(sites - 1) for a in (RAISE, RAISE.T)]
jumps = [(PUMP, {0: RAISE}), (PUMP, {sites - 1: RAISE.T})]
jumps += [(DEPHASING, {k: SZ}) for k in range(sites)]

solution = tn.evolve(
    tn.Lindblad(tn.MPO.from_terms(hops, [2] * sites), jumps),
    tn.MPO.identity([2] * sites) / 2**sites,  # infinite temperature
    t,
    dt=0.25,
    method=tn.Splitting(rank=rank, local_tol=1e-7),
    observe={k: {k: SZ} for k in range(sites)} | {"trace": lambda t, rho: rho.trace()},
)
spin, traces = (
    np.transpose([solution.observed[k] for k in range(sites)]),
    solution.observed["trace"],
)


def slope(t, flat):
    """Return the derivative of the fermions' correlation matrix, less its start of 1/2."""
    c, hopping = flat.reshape(sites, sites), (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
    bias = PUMP / 2 * np.diag([1, *[0] * (sites - 2), -1])
    drift = -1j * hopping - abs(bias)
    dephased = DEPHASING * (np.diag(c.diagonal()) - c)
    return (drift @ c + c @ drift.conj().T + bias + dephased).ravel()


exact = solve_ivp(slope, (0, end), np.zeros(sites**2, complex), t_eval=t, rtol=1e-10, atol=1e-12)
exact_spin = exact.y[:: sites + 1].T.real
print(f"largest error of the magnetisation: {abs(spin - exact_spin).max():.1e}")
print(f"largest error of the trace: {abs(traces - 1).max():.1e}")

figure, (history, profiles) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"XX chain of {sites} spins between two reservoirs, rank {rank}")
label = r"magnetisation $\langle S^z \rangle$"
figure.colorbar(history.pcolormesh(range(sites), t, spin, cmap="RdBu_r"), label=label)
history.set(xlabel="site", ylabel="time")
shown = [len(t) // 20, len(t) // 5, -1]
for at in shown:
    profiles.plot(spin[at], "o", label=f"$t = {t[at]:g}$")
profiles.plot(exact_spin[shown].T, "k", linewidth=0.7)[0].set_label("exact")
profiles.set(xlabel="site", ylabel=label)
profiles.legend()
figure.savefig(args.output, dpi=150)
