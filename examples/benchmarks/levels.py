"""Test `ground_state` on chains that trap a sweep, against their free-fermion energies.

The chains are Ising chains with random bonds in a weak transverse field. The start has all spins
up, which at g = 0 is an exact eigenstate with a domain wall on every second bond.

With --rules, count instead the sweeps with and without each rule that is to save some.
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np

import tnflow as tn
from tnflow.solvers import alternating

BONDS = {
    "normal": lambda random, count: random.normal(size=count),
    "uniform": lambda random, count: random.uniform(-1, 1, count),
    "signs": lambda random, count: random.choice([-1.0, 1.0], count),
    "decades": lambda random, count: random.choice([-1, 1], count) * 1e-4 ** random.random(count),
}


def relative_error(j, g):
    sites = len(j) + 1
    exact = -np.linalg.svd(g * np.eye(sites) + np.diag(j, 1), compute_uv=False).sum()
    result = tn.ground_state(tn.models.ising(sites, j=j, g=g), tn.MPS.product([[1, 0]] * sites))
    return abs(result.energy / exact - 1)


def sweeps(solve):
    spy = mock.patch.object(alternating, "_sweep", wraps=alternating._sweep)
    with spy as sweep, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one problem has too low a rank on purpose
        solve()
    return sweep.call_count


def count_savings(sites):
    h = tn.models.ising(sites, j=np.random.default_rng(3).normal(size=sites - 1), g=0.1)
    bump = tn.qtt.from_vector(np.exp(-30 * np.linspace(-1, 1, 1024) ** 2))

    def levels():
        tn.eigenstates(h, tn.MPS.product([[1, 0]] * sites), 3)

    def cuts_alone(frame):
        return alternating.truncation(frame.tree, frame.region.nodes[0])

    rules = [
        ("search._HOPE", 1e12, levels),
        ("search._SAME_STATE", 2, lambda: tn.ground_state(tn.models.ising(sites))),
        ("alternating._AT_REST", 0, lambda: tn.solve(tn.qtt.laplacian(10), bump, rank=3)),
        (
            "alternating._truncating",
            cuts_alone,
            lambda: tn.solve(tn.qtt.laplacian(10), bump, tol=1e-7),
        ),
    ]
    print("| Rule | Sweeps with it | Without |\n|---|---|---|")
    for name, off, solve in rules:
        with mock.patch(f"tnflow.solvers.{name}", off):
            without = sweeps(solve)
        print(f"| {name} | {sweeps(solve)} | {without} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bonds", nargs="+", choices=BONDS, default=["normal"])
    parser.add_argument("--chains", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0, help="that of the first chain")
    parser.add_argument("--quick", action="store_true", help="one short chain")
    parser.add_argument("--rules", action="store_true", help="count the sweeps that rules save")
    args = parser.parse_args()
    sites, chains = (6, 1) if args.quick else (30, args.chains)
    if args.rules:
        return count_savings(sites)
    print("| Bonds | g | Chains | Largest relative error | s per chain |\n|---|---|---|---|---|")
    for name in args.bonds:
        for g in (0, 0.01, 0.1):
            began = time.process_time()
            generators = map(np.random.default_rng, range(args.seed, args.seed + chains))
            worst = max(relative_error(BONDS[name](random, sites - 1), g) for random in generators)
            seconds = (time.process_time() - began) / chains
            print(f"| {name} | {g} | {chains} | {worst:.0e} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
