"""Following a tensor through sparse updates.

Three clusters of entries flare up, one after another, in a tensor of low rank, while scattered
entries drift. `Curve` keeps a compressed copy up to date without forming the tensor: it is given as
a `lazy` sum of the old state and a `Sparse` change.

Each cluster shows as a new singular value. The copy is checked against the dense tensor, beside a
fresh TT-SVD of it at each time.
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a small tensor")
parser.add_argument("--output", default="sparse_updates.png", help="where to save the figure")
args = parser.parse_args()
size, steps = (8, 10) if args.quick else (24, 50)

RANK, ONSETS, DRIFT = 8, [0.1, 0.4, 0.7], 1e-5
rng, dims = np.random.default_rng(0), [size] * 4
background = tn.MPS.random(dims, rank=3, seed=0)
clusters = [
    list(itertools.product(*(rng.choice(size, 3, replace=False) for _ in dims))) for _ in ONSETS
]
scattered, rates = rng.integers(size, size=(200, len(dims))), DRIFT * rng.normal(size=200)
indices = np.vstack([*clusters, scattered])


def change(t):
    heights = 0.3 * np.maximum(t - np.array(ONSETS), 0) ** 2
    values = np.concatenate([np.repeat(heights, len(clusters[0])), t * rates])
    return tn.Sparse(indices, values, dims)


def errors(t, y):
    """Return the relative errors of `y`, of a fresh TT-SVD, and of the start."""
    exact = background.to_dense() + change(t).to_dense()
    copies = y, tn.MPS.from_dense(exact, rank=RANK), background
    return [np.linalg.norm(copy.to_dense() - exact) / np.linalg.norm(exact) for copy in copies]


solution = tn.evolve(
    tn.Curve(lambda t: tn.lazy(background) + change(t)),
    background,
    np.linspace(0, 1, steps + 1),
    method=tn.Splitting(rank=RANK),
    observe={"errors": errors, "values": lambda t, y: y.singular_values(2)},
)
t = solution.t[1:]
followed, fresh, stale = solution.observed["errors"][1:].T
print(f"{len(indices)} of {size ** len(dims):,} entries change")
print(f"largest relative error of the copy: {followed.max():.1e}")
print(f"largest relative error of a fresh TT-SVD: {fresh.max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"A tensor of ${size}^{len(dims)}$ entries, followed at rank {RANK}")
left.semilogy(t, solution.observed["values"][1:], "C0")
left.set(xlabel="time", ylabel="singular values of the middle bond")
right.semilogy(t, stale, "k:", label="never updated")
right.semilogy(t, followed, label="followed with Curve")
right.semilogy(t, fresh, "--", label="fresh TT-SVD")
right.set(xlabel="time", ylabel="relative error")
right.legend()
figure.savefig(args.output, dpi=150)
