"""Time `Adaptive` against TeNPy's two-site TDVP and TEBD, at equal error and all with conserved Sz.

A Heisenberg chain starts in the Neel state, and runs until the rank is about 200. Errors are
distances from the exact state. TeNPy gets the fastest setting that is at most as wrong as
`Adaptive`, from a grid with factors of 2 in the cut-off and of 1.4 in the number of steps. Times
are processor seconds on one thread. TeNPy's leave out the set-up; tnflow's do not.
"""

import argparse
import functools
import logging
import time

import numpy as np
import scipy.sparse
import tenpy
from compare import log
from precision import GRID, cheapest_fixed, timed
from threadpoolctl import threadpool_limits

import tnflow as tn


def exact_state(sites, end):
    """Return the state at `end` as a vector, from the exponential in the sector of the start."""
    states = np.array([k for k in range(2**sites) if k.bit_count() == sites // 2])
    h, identity = 0, scipy.sparse.identity(len(states), format="csr")
    for site in range(sites - 1):
        differ = (states >> site ^ states >> site + 1) & 1
        h += identity[np.searchsorted(states, states ^ (3 * differ << site))] / 2 - identity / 4
    full, neel = np.zeros(2**sites, complex), states == int("01" * (sites // 2), 2)
    full[states] = scipy.sparse.linalg.expm_multiply(-1j * end * h, neel.astype(complex))
    return full.reshape([2] * sites)


def run_tenpy(engine, sites, end, steps, cutoff):
    """Return the seconds and the final state, as an array."""
    model = tenpy.SpinChain({"L": sites, "Jx": 1, "Jy": 1, "Jz": 1, "conserve": "Sz"})
    neel = ["up", "down"] * (sites // 2)
    state = tenpy.MPS.from_product_state(model.lat.mps_sites(), neel, unit_cell_width=sites)
    options = {
        "trunc_params": {"chi_max": None, "svd_min": cutoff, "trunc_cut": None},
        "lanczos_params": {"P_tol": 10 * cutoff},
        "max_N_sites_per_ring": sites,
        "max_trunc_err": None,
        "max_dt": None,
        "max_delta_t": None,
        "order": "4_opt",
        "dt": end / steps,
        "N_steps": steps,
    }
    run = engine(state, model, options)
    began = time.process_time()
    run.run()
    seconds = time.process_time() - began
    # TeNPy's SpinSite lists "down" first.
    return seconds, np.flip(tn.from_tenpy(state).to_dense())


def best_of_tenpy(engine, sites, end, answer, target):
    """Return the seconds and the setting of TeNPy's fastest run within `target`."""

    @functools.cache
    def run(fineness, steps):
        seconds, state = run_tenpy(engine, sites, end, GRID[steps], target / 2**fineness)
        error = np.linalg.norm(state - answer)
        log(f"{engine.__name__}, {GRID[steps]} steps, 2^-{fineness}: {seconds:.1f} s, {error:.1e}")
        return seconds, error

    # A cheap run and the order of the method tell where in the grid to begin.
    order = 4 if engine is tenpy.TEBDEngine else 2
    guess = GRID[6] * (run(7, 6)[1] / target) ** (1 / order)
    fineness, steps = cheapest_fixed(run, target, 7, int(np.searchsorted(GRID, guess)))
    return run(fineness, steps)[0], f"{GRID[steps]} steps, svd_min {target / 2**fineness:.0e}"


def race(sites, end, tol):
    answer, h = exact_state(sites, end), tn.models.heisenberg(sites)
    y0 = tn.MPS.product([[1, 0], [0, 1]] * (sites // 2)).with_charges(tn.Charges.find(h))
    seconds, solution = timed(tn.Schrodinger(h), y0, end, tn.Adaptive(tol))
    error, stats = np.linalg.norm(solution.state.to_dense() - answer), solution.stats
    row = f"| {end:g} | {tol:.0e} | {error:.1e} | {stats['max_rank']} | {seconds:.1f} |"
    log(row)
    for engine in (tenpy.TwoSiteTDVPEngine, tenpy.TEBDEngine):
        peer, setting = best_of_tenpy(engine, sites, end, answer, error)
        row += f" {peer:.1f} ({setting}) | {peer / seconds:.1f}× |"
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=20)
    parser.add_argument("--end", type=float, nargs="+", default=[6.0, 4.5])
    parser.add_argument("--tol", type=float, nargs="+", default=[3e-3, 3e-5])
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    tenpy.tools.optimization.set_level(3)
    print("| t | tol | Error | Rank | tnflow, s | TDVP, s | Ratio | TEBD, s | Ratio |")
    print("|---|---|---|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for end, tol in zip(options.end, options.tol):
            print(race(options.sites, end, tol), flush=True)


if __name__ == "__main__":
    main()
