"""Time `Adaptive(tol)` against the cheapest fixed rank and step whose true error is within tol.

All problems are too large for full rank. Errors are distances from a run of `Adaptive` at a tenth
of the least tolerance. The fixed settings are those of `Splitting(rank=r)` on a grid with factors
of about 1.4 in the rank and in the number of steps. A search climbs through that grid, and then
tries the cheaper neighbours of what it has found. Its cost is not counted, though a user would have
to pay it. The order is 4 below a tolerance of 1e-5. Times are processor seconds on one thread.
"""

import argparse
import functools
import itertools
import json
import math
import time
from pathlib import Path

import networkx as nx
import numpy as np
from accuracy import DOWN, UP, X, Z, exchange
from pyrazine24 import pyrazine24
from threadpoolctl import threadpool_limits

import tnflow as tn

GRID = [2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 180, 256, 360, 512, 720, 1024]


def pyrazine():
    """Pyrazine, 24 modes, 6 fs."""
    h, y0 = pyrazine24()
    return tn.Schrodinger(h), y0, 6.0, (3e-2,)


def henon_heiles():
    """Hénon–Heiles, 6 modes."""
    h, y0 = tn.models.henon_heiles(6)
    return tn.Schrodinger(h), y0, 2.0, (3e-2, 3e-3)


def free_fermions():
    """Free fermions, 40 sites."""
    h, y0 = tn.models.heisenberg(40, delta=0), tn.MPS.product([UP, DOWN] * 20)
    return tn.Schrodinger(h), y0, 3.5, (3e-2, 1e-3)


def free_fermions_with_charges():
    """Free fermions with charges, 40 sites."""
    equation, y0, end, tolerances = free_fermions()
    return equation, y0.with_charges(tn.Charges([[1, 0]] * 40)), end, tolerances


def long_range():
    """Ising spins with 1/r² couplings, 20 sites."""
    terms = [((j - i) ** -2, {i: X, j: X}) for i, j in itertools.combinations(range(20), 2)]
    h = tn.MPO.from_terms(terms + [(1, {i: Z}) for i in range(20)], [2] * 20)
    return tn.Schrodinger(h), tn.MPS.product([UP] * 20), 1.0, (1e-2, 1e-3)


def tree():
    """Heisenberg spins on a binary tree, 31 sites."""
    graph = nx.balanced_tree(2, 4)
    h = tn.TreeOperator.from_terms(graph, exchange(graph.edges), dict.fromkeys(graph, 2))
    y0 = tn.TreeState.product(graph, {i: UP if i % 3 else DOWN for i in graph})
    return tn.Schrodinger(h), y0, 1.5, (1e-2, 1e-3)


def driven():
    """Driven Ising chain, 24 sites."""
    drive = tn.MPO.from_terms([(1, {i: X}) for i in range(24)], [2] * 24)
    h = [tn.models.ising(24, g=0.5), (drive, lambda t: np.sin(3 * t))]
    return tn.Schrodinger(h), tn.MPS.product([UP] * 24), 1.0, (1e-3, 1e-6)


def master_equation():
    """Master equation of a signalling cascade, 8 species."""
    counts = np.arange(16.0)
    birth = np.eye(16, k=-1) - np.diag(counts < 15)
    death = np.diag(counts[1:], 1) - np.diag(counts)
    terms = [(2, {0: birth}), *((0.3, {k: death}) for k in range(8))]
    terms += [(2, {k: np.diag(counts / (1 + counts)), k + 1: birth}) for k in range(7)]
    y0 = tn.MPS.product([np.eye(16)[0]] * 8)
    return tn.Linear(tn.MPO.from_terms(terms, [16] * 8)), y0, 4.0, (1e-2, 1e-4)


PROBLEMS = [
    pyrazine,
    henon_heiles,
    free_fermions,
    free_fermions_with_charges,
    long_range,
    tree,
    driven,
    master_equation,
]


def timed(equation, y0, end, method, dt=None):
    began = time.process_time()
    solution = tn.evolve(equation, y0, [0, end], dt=dt, method=method, progress=False)
    return time.process_time() - began, solution


def cheapest_fixed(run, tol, rank, steps):
    """Return the cheapest place in the grid where `run`, giving (seconds, error), is within tol."""
    here = rank, steps
    while run(*here)[1] > tol:
        best = min((here[0] + 1, here[1]), (here[0], here[1] + 1), key=lambda at: run(*at)[1])
        here = best if run(*best)[1] < 0.8 * run(*here)[1] else (here[0] + 1, here[1] + 1)
    while True:
        moves = [(-1, 0), (0, -1), (-1, 1)]
        near = [(here[0] + a, here[1] + b) for a, b in moves if min(here[0] + a, here[1] + b) >= 0]
        best = min((at for at in [here, *near] if run(*at)[1] <= tol), key=lambda at: run(*at)[0])
        if best == here:
            return here
        here = best


def race(build):
    """Yield one row for each tolerance of a problem."""
    equation, y0, end, tolerances = build()
    answer = timed(equation, y0, end, tn.Adaptive(min(tolerances) / 10))[1].state

    def error(solution):
        return solution.state.distance(answer) / answer.norm()

    @functools.cache
    def fixed(rank, steps, tol):
        order = 4 if tol < 1e-5 else 2
        method = tn.Splitting(rank=GRID[rank], order=order, local_tol=tol / (30 * GRID[steps]))
        try:
            seconds, solution = timed(equation, y0, end, method, end / GRID[steps])
        except tn.ConvergenceError:
            return math.inf, 2 + 1 / GRID[steps]
        return seconds, error(solution)

    for tol in tolerances:
        seconds, solution = timed(equation, y0, end, tn.Adaptive(tol))
        stats = solution.stats
        start = (
            int(np.searchsorted(GRID, n)) - 1 for n in (0.7 * stats["max_rank"], stats["steps"])
        )
        rank, steps = cheapest_fixed(
            functools.partial(fixed, tol=tol), tol, *(max(0, k) for k in start)
        )
        yield {
            "problem": build.__doc__.rstrip("."),
            "tol": tol,
            "error": error(solution),
            "estimate": solution.error_estimate,
            "rank": stats["max_rank"],
            "seconds": seconds,
            "fixed": f"rank {GRID[rank]}, {GRID[steps]} steps",
            "fixed seconds": fixed(rank, steps, tol=tol)[0],
            "fixed error": fixed(rank, steps, tol=tol)[1],
        }


def report(rows, output):
    import matplotlib.pyplot as plt

    print("| Problem | tol | Error | Estimate | Rank | s | Best fixed setting | s | Ratio |")
    print("|---|---|---|---|---|---|---|---|---|")
    ratios = [row["seconds"] / row["fixed seconds"] for row in rows]
    for row, ratio in zip(rows, ratios):
        print(
            "| {problem} | {tol:.0e} | {error:.1e} | {estimate:.1e} | {rank} | {seconds:.1f} "
            "| {fixed} | {fixed seconds:.1f} |".format_map(row),
            f"{ratio:.1f} |",
        )
    print(f"\nGeometric mean {math.exp(np.mean(np.log(ratios))):.2f}, worst {max(ratios):.2f}")

    figure, ax = plt.subplots(figsize=(9, 5), layout="constrained")
    for number, (title, group) in enumerate(itertools.groupby(rows, lambda row: row["problem"])):
        group, colour = list(group), f"C{number}"
        for prefix, style, label in (("", "o-", title), ("fixed ", "x:", None)):
            points = [(row[f"{prefix}seconds"], row["tol"]) for row in group]
            ax.loglog(*zip(*points), style, color=colour, label=label)
    ax.set(
        xlabel="seconds", ylabel="tolerance", title="Adaptive (●) and the best fixed setting (×)"
    )
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(output, dpi=100)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the problems to run; by default all")
    parser.add_argument("--results", type=Path, help="a folder that keeps finished problems")
    parser.add_argument("--output", default="precision.png")
    args, rows = parser.parse_args(), []
    for build in (build for build in PROBLEMS if not args.names or build.__name__ in args.names):
        file = args.results and args.results / f"{build.__name__}.json"
        with threadpool_limits(1):
            found = json.loads(file.read_text()) if file and file.exists() else list(race(build))
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(found))
        rows += found
    report(rows, args.output)


if __name__ == "__main__":
    main()
