"""Newton-Schulz inversion of the Laplacian in QTT.

The four inversion figures of Lubich, Oseledets and Vandereycken: the splitting retraction against
TT-SVD, the convergence for M axes at rank r, that for d bits from the start alpha * I, and the time
of an iteration over M * d.

A small inverse is checked against NumPy's.

The default sizes take under a minute. `--paper` takes the sizes that the paper states, and larger
ones where it states none; it runs for many minutes. `--speed` only times an iteration with each
retraction, for M = 2, d = 7 and r = 20.
"""

import argparse
import itertools
import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

SIZES = {
    "quick": {
        "retractions": {"bits": 2, "rank": 3},
        "ranks": {"bits": 2, "axes": [1], "ranks": [2]},
        "starts": {"bits": [2], "alphas": [1e-1], "rank": 3},
        "times": {"bits": [2, 4], "axes": [1], "rank": 2},
    },
    "default": {
        "retractions": {"bits": 6, "rank": 12},
        "ranks": {"bits": 5, "axes": [1, 2, 3], "ranks": [10, 20]},
        "starts": {"bits": [4, 5, 6], "alphas": [1e-2, 1e-6], "rank": 24},
        "times": {"bits": [8, 16, 32], "axes": [1, 2, 4], "rank": 10},
    },
    "paper": {
        "retractions": {"bits": 7, "rank": 20},
        "ranks": {"bits": 7, "axes": [2, 4, 8], "ranks": [10, 20, 30]},
        "starts": {"bits": [5, 7, 9], "alphas": [1e-2, 1e-4, 1e-6], "rank": 30},
        "times": {"bits": [8, 16, 32, 64], "axes": [1, 2, 4, 8], "rank": 20},
    },
}
DASHES = ["-", "--", ":"]


def invert(bits, axes, rank, **options):
    """Return the result for the Laplacian, and the processor time of an iteration."""
    a, start = tn.qtt.laplacian(bits, axes), time.process_time()
    with warnings.catch_warnings():
        # These runs are meant to go on until the rank is exhausted.
        warnings.filterwarnings("ignore", "inverse (stalled|diverged|stopped)")
        result = tn.inverse(a, rank, **options)
    return result, (time.process_time() - start) / (len(result.residuals) - 1)


def draw_residuals(ax, result, style, label):
    ax.semilogy(result.residuals, style, label=label)
    ax.set(xlabel="iteration", ylabel="relative residual")
    lowest = min(line.get_ydata().min() for line in ax.lines)
    ax.set_ylim(lowest / 3, 3)
    ax.locator_params(axis="x", integer=True)
    print(f"  {label}: least residual {result.residuals.min():.1e}")


def retractions(ax, bits, rank):
    for name, dash in zip(["splitting", "svd"], DASHES):
        result, seconds = invert(bits, 2, rank, alpha=1e-2, retraction=name)
        draw_residuals(ax, result, dash, f"{name}, {seconds:.2g} s per iteration")
    ax.set_title(f"Retractions: M = 2, d = {bits}, r = {rank}, alpha = 1e-02")


def ranks(ax, bits, axes, ranks):
    for (colour, count), (dash, rank) in itertools.product(enumerate(axes), zip(DASHES, ranks)):
        result, _ = invert(bits, count, rank, alpha=1e-6)
        draw_residuals(ax, result, f"C{colour}{dash}", f"M = {count}, r = {rank}")
    ax.set_title(f"Axes and ranks: d = {bits}, alpha = 1e-06")


def starts(ax, bits, alphas, rank):
    for (colour, count), (dash, alpha) in itertools.product(enumerate(bits), zip(DASHES, alphas)):
        result, _ = invert(count, 2, rank, alpha=alpha)
        draw_residuals(ax, result, f"C{colour}{dash}", f"d = {count}, alpha = {alpha:.0e}")
    ax.set_title(f"Grids and starts: M = 2, r = {rank}")


def times(ax, bits, axes, rank):
    for count in axes:
        seconds = [invert(d, count, rank, alpha=1e-2, max_iterations=6)[1] for d in bits]
        ax.loglog(count * np.array(bits), seconds, "o-", label=f"M = {count}")
        print(f"  M = {count}, d = {bits[-1]}: {seconds[-1]:.2g} s per iteration")
    sites = np.array([axes[0] * bits[0], axes[-1] * bits[-1]])
    ax.loglog(sites, seconds[-1] * sites / sites[-1], "k:", label="linear")
    ax.set(xlabel="sites, M · d", ylabel="seconds per iteration", title=f"Time: r = {rank}")


def peak_megabytes():
    import resource  # not on Windows

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def compare_speed(bits, rank):
    result, splitting = invert(bits, 2, rank, alpha=1e-2)
    print(f"splitting: {splitting:.3g} s with its residual, peak memory {peak_megabytes():.0f} MB")
    a, y, start = tn.qtt.laplacian(bits, 2), result.operator, time.process_time()
    # As a state, since an operator's `round` would also check its matrix elements.
    tn.MPS([core.reshape(len(core), 4, -1) for core in (2 * y - y @ a @ y).cores]).round(rank)
    svd = time.process_time() - start
    print(f"TT-SVD:    {svd:.3g} s, peak memory {peak_megabytes():.0f} MB")
    print(f"ratio:     {svd / splitting:.0f}")


def main():
    panels = {panel.__name__: panel for panel in (retractions, ranks, starts, times)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    parser.add_argument("--paper", action="store_true", help="the sizes of the paper")
    parser.add_argument("--speed", action="store_true", help="only compare the two retractions")
    parser.add_argument("--panels", nargs="+", choices=panels, default=list(panels))
    parser.add_argument("--output", default="newton_schulz.png")
    args = parser.parse_args()
    if args.speed:
        return compare_speed(**SIZES["quick" if args.quick else "paper"]["retractions"])

    a = tn.qtt.laplacian(2 if args.quick else 3, 2)
    exact = np.linalg.inv(a.to_dense())
    error = np.linalg.norm(tn.inverse(a, 64).operator.to_dense() - exact) / np.linalg.norm(exact)
    print(f"relative error against the dense inverse of size {len(exact)}: {error:.1e}")

    sizes = SIZES["quick" if args.quick else "paper" if args.paper else "default"]
    rows, columns = (2, 2) if len(args.panels) > 3 else (1, len(args.panels))
    figure = plt.figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
    for name, ax in zip(args.panels, figure.subplots(rows, columns, squeeze=False).flat):
        print(name)
        panels[name](ax, **sizes[name])
        ax.legend(fontsize="small")
    figure.savefig(args.output)


if __name__ == "__main__":
    main()
