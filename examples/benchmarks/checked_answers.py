"""Time the whole series of `Converged` against one run with settings that are known to suffice.

The chain rows follow all densities of 50 sites from the Néel state to 1e-3, by the plain call,
against TeNPy's TEBD in the best setting that we have found. With interactions the answer comes from
a run with shorter steps and a far lower cutoff. These rows are in wall time, with TeNPy on its
better number of threads.

The problems of precision.py observe the mean of each site at the last time. Their answers come from
a series at a tenth of the tolerance, and their rival is the cheapest rank and step of `Splitting`,
or of `TEBD` on neighbouring spins. These rows are in processor seconds on one thread.
"""

import argparse
import contextlib
import functools
import itertools
import math
import time

import numpy as np
import precision
import pyrazine24
import scipy.linalg
from growing_ranks import run_tenpy, timed
from threadpoolctl import threadpool_limits

import tnflow as tn

# For each anisotropy and end: TeNPy's steps, its largest rank and its `svd_min`.
TENPY = {
    (0.0, 6): (4, 48, 1e-3),
    (0.0, 10): (8, 240, 3e-4),
    (0.6, 6): (4, 48, 1e-3),
    (0.6, 10): (7, 180, 5e-4),
}
SITES, DENSITY = 50, np.diag([1, 0])


def quench(delta, times, **options):
    """Return the seconds on the wall, and the solution."""
    h, neel = tn.models.heisenberg(SITES, delta=delta), tn.MPS.product([[1, 0], [0, 1]] * 25)
    neel = neel.with_charges(tn.Charges.find(h)) if "dt" in options else neel
    began = time.perf_counter()
    run = tn.evolve(tn.Schrodinger(h), neel, times, observe={"n": DENSITY}, **options)
    return time.perf_counter() - began, run


@functools.cache
def densities(delta, end, outputs=2):
    t = np.linspace(0, end, outputs)
    if delta:
        return quench(delta, t, dt=0.75, method=tn.TEBD(450, 1e-5, order=4))[1].observed["n"]
    hops = (np.eye(SITES, k=1) + np.eye(SITES, k=-1)) / 2
    return (np.abs(scipy.linalg.expm(-1j * t[:, None, None] * hops)[..., ::2]) ** 2).sum(axis=2)


def with_tenpy(delta, end, steps, rank, cutoff):
    """Return the seconds on the wall, and the error."""
    import tenpy

    model = tenpy.XXZChain({"L": SITES, "Jxx": 1.0, "Jz": delta, "bc_MPS": "finite"})
    options = {"order": "4_opt", "dt": end / steps, "N_steps": steps}
    began, cuts = time.perf_counter(), {"chi_max": rank, "svd_min": cutoff}
    _, psi = run_tenpy("TEBDEngine", model, trunc_params=cuts, **options)
    seconds, found = time.perf_counter() - began, psi.expectation_value("Sz") + 0.5
    return seconds, np.abs(found - densities(delta, end)[-1]).max()


def chain(delta, end):
    seconds, run = quench(delta, [0, end], method=tn.Converged(1e-3))
    rivals = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            rivals.append(with_tenpy(delta, end, *TENPY[delta, end]))
    (theirs, off), title = min(rivals), f"{'XXZ' if delta else 'XX'} to t = {end}"
    rival = f"TeNPy's TEBD, error {off:.0e}"
    return row(title, 1e-3, run, densities(delta, end), seconds, rival, theirs)


def many_times():
    """Print what 200 output times cost beside 10."""
    h, sz = tn.models.heisenberg(32), tn.models.spin().sz
    ground = tn.ground_state(h, tol=1e-5).state

    def correlator(times):
        began, _ = time.perf_counter(), tn.correlator(h, ground, sz, sz, times, site=16)
        return time.perf_counter() - began

    calls = {"evolve": lambda times: quench(0, times, method=tn.Converged(1e-3))[0]}
    for name, call in (calls | {"correlator": correlator}).items():
        few, many = (call(np.linspace(0, 6, count)) for count in (10, 200))
        print(f"{name}: {few:.1f} s for 10 times, {many:.1f} s for 200, {many / few:.1f}×")


def occupations(equation, y0):
    """Return a function that gives the mean index of each site, on a scale from 0 to 1."""
    dims = y0.dims if isinstance(y0.dims, dict) else dict(enumerate(y0.dims))
    ramps = {site: np.linspace(0, 1, size) for site, size in dims.items()}
    if isinstance(equation, tn.Schrodinger):
        return lambda t, y: [y.expect({site: np.diag(ramp)}) for site, ramp in ramps.items()]
    weights = [
        tn.MPS.product([r if k == site else r**0 for k, r in ramps.items()]) for site in dims
    ]
    return lambda t, y: [weight.inner(y) for weight in weights]


@threadpool_limits.wrap(limits=1)
def against_fixed(build):
    equation, y0, end, tolerances = build()
    tol, observe = min(*tolerances, 1e-3), {"n": occupations(equation, y0)}

    def run(method, dt=None):
        return timed(tn.evolve, equation, y0, [0, end], dt=dt, method=method, observe=observe)

    def fixed(kind, rank, steps):
        rank, steps, order = precision.GRID[rank], precision.GRID[steps], 4 if tol < 1e-5 else 2
        method = tn.Splitting(rank=rank, order=order, local_tol=tol / (30 * steps))
        try:
            seconds, solution = run(tn.TEBD(rank, tol / 100, 4) if kind else method, end / steps)
        except tn.ConvergenceError:
            return math.inf, 2 + 1 / steps
        return seconds, np.abs(solution.observed["n"] - answer).max()

    answer, rivals = run(tn.Converged(tol / 10))[1].observed["n"], []
    seconds, solution = run(tn.Converged(tol))
    sizes = y0.dims.values() if isinstance(y0.dims, dict) else y0.dims
    for kind in range(1 + (max(sizes) == 2)):
        with contextlib.suppress(ValueError):  # TEBD does not take the equation
            cached = functools.cache(functools.partial(fixed, kind))
            rank, steps = precision.cheapest_fixed(cached, tol, 1, 0)
            setting = f"rank {precision.GRID[rank]}, {precision.GRID[steps]} steps"
            rivals.append((cached(rank, steps)[0], f"{('Splitting', 'TEBD')[kind]}, {setting}"))
    return row(build.__doc__.rstrip("."), tol, solution, answer, seconds, *min(rivals)[::-1])


@threadpool_limits.wrap(limits=1)
def arranged_pyrazine(tol):
    terms, dims = pyrazine24.pyrazine_terms(pyrazine24.LEVELS, [*pyrazine24.DIMS]), pyrazine24.DIMS
    graph, t = tn.models.arrange(terms, dims), np.linspace(0, 75, 61)
    equation = tn.Schrodinger(tn.TreeOperator.from_terms(graph, terms, dims))
    observe = {"n": lambda t, psi: [psi.conj().inner(psi), psi.expect({"el": np.diag([0, 1])})]}
    psi0, method = tn.TreeState.product(graph, pyrazine24.START), tn.Converged(tol)
    seconds, run = timed(tn.evolve, equation, psi0, t, method=method, observe=observe)
    known = np.transpose([pyrazine24.known(name) for name in ("AUTOCORRELATION", "S2_POPULATION")])
    error, bar = np.abs(run.observed["n"][2::2] - known).max(), run.observed_error["n"].max()
    for entry in run.stats["runs"]:
        print(
            "rank {method.rank}, dt {dt:g}: {seconds:.0f} s, change {change:.1e}".format_map(entry)
        )
    print(f"Pyrazine on the tree of `arrange`: {seconds:.0f} s, bar {bar:.1e}, off by {error:.1e}")


def row(title, tol, solution, answer, seconds, rival, theirs):
    """Print a row of the table, and return the ratio of the times."""
    error, runs = np.abs(solution.observed["n"] - answer).max(), len(solution.stats["runs"])
    print(
        f"| {title} | {tol:.0e} | {error:.0e} | {solution.observed_error['n'].max():.0e} | {runs} "
        f"| {seconds:.1f} | {rival} | {theirs:.2f} | {seconds / theirs:.1f} |",
        flush=True,
    )
    return seconds / theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "rows", nargs="*", default=["chains", "precision", "times"], help="or else: arrange"
    )
    parser.add_argument("--tol", type=float, default=1e-2, help="for arrange")
    args = parser.parse_args()
    rows, ratios = args.rows, []
    print("| Problem | tol | Error | Bar | Runs | s | Rival | s | Ratio |\n" + "|---" * 9 + "|")
    quench(0, [0, 1])  # loads the compiled code
    if "chains" in rows:
        ratios += itertools.starmap(chain, TENPY)
    if "precision" in rows:
        ratios += map(against_fixed, precision.PROBLEMS)
    if "times" in rows:
        many_times()
    if "arrange" in rows:
        arranged_pyrazine(args.tol)
    if ratios:
        print(f"\nGeometric mean {math.exp(np.mean(np.log(ratios))):.1f}")


if __name__ == "__main__":
    main()
