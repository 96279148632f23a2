"""A disorder average on a Dask cluster.

An XX spin chain in random fields starts from the Neel state. Weak disorder lets the pattern melt,
and strong disorder freezes it in: Anderson localisation.

Each realisation is a task on a Dask cluster with a checkpoint of its own, so the script can be
killed and started again, and a task whose worker dies goes on from its file. The chain maps to free
fermions, which give the exact imbalance of every realisation.

It needs the package distributed.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from distributed import Client, LocalCluster

import tnflow as tn

RAISE, SZ = np.array([[0, 1], [0, 0]]), np.diag([0.5, -0.5])
STRENGTHS = (0.5, 2.0, 5.0)


def imbalance(fields, times, checkpoint):
    """Return the staggered magnetisation of one realisation, which starts at 1."""
    sites = len(fields)
    dims, up_down = [2] * sites, np.eye(2)
    hopping = [(0.5, {k: m, k + 1: m.T}) for k in range(sites - 1) for m in (RAISE, RAISE.T)]
    h = tn.MPO.from_terms(hopping + [(w, {k: SZ}) for k, w in enumerate(fields)], dims)
    staggered = tn.MPO.from_terms([(2 * (-1) ** k / sites, {k: SZ}) for k in range(sites)], dims)
    solution = tn.evolve(
        tn.Schrodinger(h),
        tn.MPS.product([up_down[k % 2] for k in range(sites)]),
        times,
        dt=times[1] - times[0],
        method=tn.Splitting(rank=24),
        observe={"imbalance": staggered},
        checkpoint=checkpoint,
        checkpoint_every=1.0,
        progress=False,
    )
    return solution.observed["imbalance"]


def exact_imbalance(fields, times):
    """Return the same from the motion of single fermions."""
    sites = len(fields)
    energies, modes = np.linalg.eigh(
        np.diag(fields) + (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
    )
    propagators = np.einsum("ik,tk,jk->tij", modes, np.exp(-1j * np.outer(times, energies)), modes)
    occupations = (abs(propagators[:, :, ::2]) ** 2).sum(axis=2)
    return (2 * occupations - 1) @ (-1) ** np.arange(sites) / sites


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, on threads")
    parser.add_argument("--output", default="disorder_average.png", help="the figure")
    parser.add_argument(
        "--checkpoints", type=Path, default="disorder_average", help="a directory for them"
    )
    args = parser.parse_args()
    sites, members, end = (4, 2, 1) if args.quick else (10, 12, 8)
    times = np.linspace(0, end, 5 * end + 1)

    # The seed is fixed: a second run has to pose the same problems to take up their checkpoints.
    draws = np.random.default_rng(0).uniform(-1, 1, (members, sites))
    fields = [strength * draw for strength in STRENGTHS for draw in draws]
    args.checkpoints.mkdir(parents=True, exist_ok=True)
    names = [
        f"{sites}-sites-{strength:g}-{k}.npz" for strength in STRENGTHS for k in range(members)
    ]
    paths = [args.checkpoints.resolve() / name for name in names]
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=not args.quick,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        results = list(client.get_executor().map(imbalance, fields, [times] * len(fields), paths))

    found = np.reshape(results, (len(STRENGTHS), members, -1))
    exact = np.reshape([exact_imbalance(w, times) for w in fields], found.shape)
    print(f"largest error in {len(fields)} realisations: {abs(found - exact).max():.1e}")
    print(f"the checkpoints are in {args.checkpoints}; remove it to compute them afresh")

    figure, ax = plt.subplots(layout="constrained")
    for strength, curves in zip(STRENGTHS, found):
        mean, spread = curves.mean(axis=0), curves.std(axis=0, ddof=1) / np.sqrt(members)
        ax.plot(times, mean, "o", markersize=3.5, label=f"fields up to {strength:g}")
        ax.fill_between(times, mean - spread, mean + spread, alpha=0.25)
    lines = ax.plot(times, exact.mean(axis=1).T, "k", linewidth=0.7)
    lines[0].set_label("free fermions")
    ax.set(xlabel="time", ylabel="imbalance: mean and its standard error")
    ax.set_title(f"XX chain of {sites} spins, {members} realisations of each strength")
    ax.legend(loc="upper right", ncols=2)
    figure.savefig(args.output, dpi=150)


if __name__ == "__main__":
    main()
