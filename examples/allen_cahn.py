"""Droplets merge under the Allen-Cahn equation.

In u' = epsilon Laplace(u) + u - u^3, the boundary between the phases u = 1 and u = -1 moves by its
curvature: droplets that touch merge, and small ones vanish.

The stiff diffusion is the `linear` part of a `Field`, and `lazy` keeps the cube from being
multiplied out. It is checked against SciPy's Runge-Kutta method on the full grid.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse grid and a short time")
parser.add_argument("--output", default="allen_cahn.png", help="where to save the figure")
args = parser.parse_args()
points, end = (24, 0.3) if args.quick else (128, 24)

EPSILON = 0.01
DROPLETS = [(-1.1, -0.8, 1.1), (0.8, 0.3, 1.0), (-1.3, 1.7, 0.55)]  # x, y and radius
basis = tn.models.FourierBasis(points, box=(-np.pi, np.pi))
x, diffusion = basis.grid, -EPSILON * basis.momentum(2)
depth = np.max([r - np.hypot(x[:, None] - a, x - b) for a, b, r in DROPLETS], axis=0)
u0 = tn.MPS.from_dense(np.tanh(depth / np.sqrt(2 * EPSILON)), tol=1e-5)
times = [0, end / 3, end]

linear = tn.MPO.from_terms([(1, {0: diffusion}), (1, {1: diffusion})], [points] * 2)
equation = tn.Field(lambda t, u: u - tn.lazy(u) ** 3, linear=linear)
states = tn.trajectory(equation, u0, times, method=tn.Adaptive(1e-3))


def slope(t, flat):
    u = flat.reshape(points, points)
    return (diffusion @ u + u @ diffusion + u - u**3).ravel()


full = solve_ivp(slope, (0, end), u0.to_dense().ravel(), t_eval=times, rtol=1e-8, atol=1e-8)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
figure.suptitle(f"{points} × {points} points; lines: $u = 0$ on the full grid")
for ax, (t, u), exact in zip(axes, states, full.y.T.reshape(-1, points, points)):
    found = u.to_dense()
    if t > 0:
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        print(f"relative error at t = {t:g}: {error:.1e}")
    mesh = ax.pcolormesh(x, x, found.T, cmap="RdBu_r", vmin=-1.3, vmax=1.3)
    ax.contour(x, x, exact.T, [0], colors="k", linewidths=0.8)
    ax.set(xlabel="$x$", ylabel="$y$", title=f"$t = {t:g}$, rank {max(u.ranks)}", aspect="equal")
figure.colorbar(mesh, label="$u$")
figure.savefig(args.output, dpi=150)
