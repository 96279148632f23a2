"""Count the evaluations that cross interpolation needs for 1 / sqrt(1 + |x|^2), against teneva.

The grid has 32 points on each axis of [-6, 6], and the goal is a relative error of 4e-6 on random
points that neither program has fitted. teneva gets a cache, so that it pays for no point twice. It
also gets a validation set for free, and stops as soon as that shows the goal. tnflow's count
includes the points at which it measures its own error.
"""

import argparse
import time

import numpy as np
import teneva

import tnflow as tn

POINTS, GOAL, UNSEEN = 32, 4e-6, 10_000
AXIS = np.linspace(-6, 6, POINTS)


def function(indices):
    return 1 / np.sqrt(1 + (AXIS[indices] ** 2).sum(axis=1))


def with_tnflow(axes, seed):
    result = tn.cross(function, [POINTS] * axes, tol=GOAL, seed=seed)
    return result.state, result.evaluations


def with_teneva(axes, seed, growth):
    validation, info = np.random.default_rng(1000).integers(POINTS, size=(2000, axes)), {}
    cores = teneva.cross(
        function,
        teneva.rand([POINTS] * axes, 1, seed=seed),
        nswp=20,
        dr_min=growth,
        dr_max=growth,
        info=info,
        cache={},
        I_vld=validation,
        y_vld=function(validation),
        e_vld=GOAL,
    )
    return tn.MPS(cores), info["m"]


def report(name, program, axes, seeds, *options):
    """Print the medians over the seeds, and the largest error."""
    unseen = np.random.default_rng(2000).integers(POINTS, size=(UNSEEN, axes))
    exact, rows = function(unseen), []
    for seed in range(seeds):
        start = time.process_time()
        state, evaluations = program(axes, seed, *options)
        seconds = time.process_time() - start
        error = np.linalg.norm(state.entries(unseen) - exact) / np.linalg.norm(exact)
        rows.append((evaluations, seconds, error))
    (evaluations, seconds, _), worst = np.median(rows, axis=0), np.max(rows, axis=0)[2]
    print(
        f"| {name} | {axes} | {evaluations:,.0f} | {evaluations / axes:,.0f} | {worst:.1e} "
        f"| {seconds:.2f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one seed, and at most 20 axes")
    quick = parser.parse_args().quick
    seeds = 1 if quick else 5
    print("| program | axes | evaluations | per axis | largest error | seconds |")
    print("| --- | --- | --- | --- | --- | --- |")
    for growth in (1, 2, 3):
        report(f"teneva, ranks growing by {growth}", with_teneva, 10, seeds, growth)
    for axes in (10, 20) if quick else (10, 20, 50, 100):
        report("tnflow", with_tnflow, axes, seeds)


if __name__ == "__main__":
    main()
