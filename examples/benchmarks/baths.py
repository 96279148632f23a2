"""Check `with_baths` under `Converged` against closed forms and against hierarchies of QuTiP.

Nothing is tuned: the model and the run get the same tolerance. Times are processor seconds on one
thread, and include the fit and the whole series of runs. `bath_peers.py` times other programs.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.integrate
from bath_problems import ANDERSON, OHMIC
from threadpoolctl import threadpool_limits

import tnflow as tn

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def run(name, h, y0, couplings, times, observe, tol, exact=None, rank=None, parity=None):
    """Print a row of the table."""
    began = time.process_time()
    model = tn.with_baths(h, y0, couplings, duration=times[-1], tol=tol, parity=parity)
    built = time.process_time() - began
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        method = tn.Converged(tol, rank=rank)
        result = tn.evolve(model.equation, model.start, times, method=method, observe={0: observe})
    values, runs = result.observed[0], result.stats["runs"]
    error = "unknown" if exact is None else f"{abs(values - exact).max():.1e}"
    print(
        f"{name}, tol {tol:g}: error {error}, bars {result.observed_error[0].max():.1e}, "
        f"{time.process_time() - began:.1f} s ({built:.1f} for the model), "
        f"{len(model.start.dims)} sites, {len(runs)} runs, rank {result.stats['max_rank']}",
        *(f"\n  warning: {warning.message}" for warning in caught),
        flush=True,
    )
    if args.verbose:
        for entry in runs:
            print("  {method.rank}, dt {dt:.3g}: {seconds:.1f} s, {change:.1e}".format(**entry))


def dephasing():
    """The independent-boson model, whose coherence is exp(-Re G(t))."""
    random, t = np.random.default_rng(0), np.linspace(0, 4, 9)
    x = np.linspace(0, 1, 200_001)[1:]
    w = 150 * x**4  # in x, the integrand is smooth at zero
    knots = np.r_[0, np.sort(random.uniform(0, 12, 5000))]
    centres, heights = random.uniform(0.5, 10, 50), random.uniform(0.5, 3, 50)
    peaks = np.exp(-(((knots[:, None] - centres) / 0.02) ** 2)) @ heights
    for temperature in 0, 2:
        cases = {
            f"s = {s}": (
                tn.Bath.ohmic(alpha, 3, s=s, temperature=temperature),
                alpha * w**s * 3 ** (1 - s) * np.exp(-w / 3),
            )
            for s, alpha in [(0.5, 0.05), (1, 0.2), (3, 0.5)]
        }
        table = tn.Bath((knots, peaks), temperature=temperature)
        cases["50 peaks"] = table, np.interp(w, knots, peaks, right=0)
        for name, (bath, j) in cases.items():
            thermal = j / np.tanh(w / (2 * temperature)) if temperature else j
            integrand = thermal * 2 * (np.sin(np.outer(t, w) / 2) / w) ** 2 * 600 * x**3 / np.pi
            exact = np.exp(-scipy.integrate.trapezoid(integrand, x)) * np.cos(t)
            h, y0 = tn.MPO.from_terms([(0.5, {0: Z})], [2]), tn.MPS.product([[1, 1]])
            for tol in 1e-2, 1e-3, 1e-4:
                label = f"dephasing, {name}, T = {temperature}"
                run(label, h, y0, [(bath, {0: Z / 2})], t, {0: X}, tol, exact)


def resonant_level():
    """A level between two leads, against the one-particle problem on a fine grid of energies."""
    site, t, count = tn.models.fermion(), np.linspace(0, 6, 13), 400
    angles = np.pi * np.arange(1, count + 1) / (count + 1)
    w, g = 2 * np.cos(angles), np.sqrt(0.5 / (count + 1)) * np.sin(angles)
    one = np.diag(np.r_[0.3, w, w])
    one[0, 1:] = one[1:, 0] = np.r_[g, g]
    filling = np.r_[0, *(1 / (np.exp((w - mu) / 0.2) + 1) for mu in (0.5, -0.5))]
    levels, u = np.linalg.eigh(one)
    exact = abs(np.exp(-1j * np.outer(t, levels)) * u[0] @ u.T) ** 2 @ filling

    def band(w):
        return np.sqrt(np.maximum(4 - w**2, 0)) / 4

    leads = [(tn.Lead(band, temperature=0.2, mu=mu), {0: site.c}) for mu in (0.5, -0.5)]
    h, y0 = tn.MPO.from_terms([(0.3, {0: site.n})], [2]), tn.MPS.product([[1, 0]])
    run("resonant level", h, y0, leads, t, {0: site.n}, 1e-3, exact, parity=[site.parity])


def ohmic():
    h, y0 = tn.MPO.from_terms([(0.5, {0: X})], [2]), tn.MPS.product([[1, 0]])
    bath = tn.Bath.ohmic(0.2 * np.pi, 5)
    run("ohmic", h, y0, [(bath, {0: Z / 2})], np.arange(11), {0: Z}, 1e-3, OHMIC)


def anderson():
    e = tn.models.electron()
    h = tn.MPO.from_terms([(-1, {0: e.n}), (3, {0: e.n_double})], [4])
    leads = [
        tn.Lead(lambda w, mu=mu: 1.6 / ((w - mu) ** 2 + 4), temperature=0.5, mu=mu)
        for mu in (0.5, -0.5)
    ]
    couplings = [(lead, {0: c}) for lead in leads for c in (e.c_up, e.c_down)]

    def occupations(t, y):
        return [y.expect({0: e.n_up}), y.expect({0: e.n_double})]

    y0, t = tn.MPS.product([[1, 0, 0, 0]]), np.arange(11) / 2
    run("anderson", h, y0, couplings, t, occupations, 2e-3, ANDERSON, args.rank, [e.parity])


def spins():
    """Twenty interacting spins between a cold and a hot bath, with 10^12 entries in their rho."""
    spin, count = tn.models.spin(1 / 2), 20
    h = tn.models.heisenberg(count, delta=0.5)
    y0 = tn.MPS.product([[1, 0]] * (count // 2) + [[0, 1]] * (count // 2))
    cold, hot = (tn.Bath.ohmic(0.5, 2, temperature=temperature) for temperature in (0.2, 2))

    def profile(t, y):
        return [y.expect({k: spin.sz}) for k in range(count)]

    couplings = [(cold, {0: spin.sx}), (hot, {count - 1: spin.sx})]
    run("20 spins", h, y0, couplings, np.arange(11), profile, 2e-3, rank=args.rank)


CASES = {case.__name__: case for case in (dephasing, resonant_level, ohmic, anderson, spins)}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cases", nargs="+", choices=CASES)
parser.add_argument("--rank", type=int, help="the largest bond of anderson and spins")
parser.add_argument("--verbose", action="store_true", help="show the series of runs")
args = parser.parse_args()
with threadpool_limits(1):
    for case in args.cases:
        CASES[case]()
