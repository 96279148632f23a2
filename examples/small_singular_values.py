"""Small singular values do no harm.

A rotating matrix with the singular values 1/2, 1/4, 1/8, ... is followed at several ranks. The
differential equations for its factors U, S and V contain the inverse of S, so Runge-Kutta needs
ever shorter steps as the rank grows. The splitting integrator inverts nothing, and stays near the
best approximation at any step.

The matrix is known in closed form.
"""

import argparse
import functools

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a small matrix and few steps")
parser.add_argument(
    "--output", default="small_singular_values.png", help="where to save the figure"
)
args = parser.parse_args()
size, ranks, halvings = (30, [8, 24], 3) if args.quick else (60, [8, 12, 16, 32], 9)

sigma = 0.5 ** np.arange(1, size + 1)
noise = np.random.default_rng(0).normal(size=(2, size, size)) / np.sqrt(size)
w1, w2 = noise - noise.swapaxes(1, 2)
counts = 2 ** np.arange(1, halvings + 1)


@functools.cache
def a(t):
    return expm(t * w1) * sigma @ expm(t * w2)


def splitting_error(rank, steps):
    y0 = tn.MPS.from_dense(a(0), rank=rank, tol=0)
    y = tn.evolve(tn.Curve(a), y0, [0, 1], dt=1 / steps, method=tn.Splitting()).state
    return np.linalg.norm(y.to_dense() - a(1))


def slopes(t, u, s, v):
    """Return the derivatives of the factors of Y = U S V^T, by Koch and Lubich."""
    change, inverse = w1 @ a(t) + a(t) @ w2, np.linalg.inv(s)
    ds = u.T @ change @ v
    return (change @ v - u @ ds) @ inverse, ds, (change.T @ u - v @ ds.T) @ inverse.T


def runge_kutta_error(rank, steps):
    """Return the error of the classical method of order 4, or 1 once it has blown up."""
    y, h = (np.eye(size, rank), np.diag(sigma[:rank]), np.eye(size, rank)), 1 / steps
    for t in h * np.arange(steps):
        k = [slopes(t, *y)]
        for part in h / 2, h / 2, h:
            u, s, v = (f + part * df for f, df in zip(y, k[-1]))
            if abs(u).max() > 1e3:  # its columns should be orthonormal
                return 1
            k.append(slopes(t + part, u, s, v))
        y = [f + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4) for f, k1, k2, k3, k4 in zip(y, *k)]
    u, s, v = y
    return min(np.linalg.norm(u @ s @ v.T - a(1)), 1)


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for rank in ranks:
    fragile = [runge_kutta_error(rank, steps) for steps in counts]
    robust = [splitting_error(rank, steps) for steps in counts]
    best = np.linalg.norm(sigma[rank:])
    for ax, errors in (left, fragile), (right, robust):
        ax.loglog(1 / counts, errors, "o-", label=f"rank {rank}")
        ax.axhline(best, color="k", linestyle=":", linewidth=0.8)
print(f"rank {rank}, largest error of splitting over all steps: {max(robust):.1e}")
print(f"rank {rank}, error of the best approximation: {best:.1e}")

for ax, title in (left, "Runge-Kutta on the factors"), (right, "Projector splitting"):
    ax.set(xlabel="step", ylabel="error at $t = 1$, cut off at 1", ylim=(best / 10, 5), title=title)
right.lines[-1].set_label("best possible")
right.legend(ncols=3, loc="upper center")
figure.savefig(args.output, dpi=150)
