"""Time `Adaptive` against TeNPy's two-site TDVP, at equal error, on a quench of 32 spins.

The Heisenberg chain starts in the Neel state. Errors are distances from a far more accurate run.
TeNPy gets the best of a grid of steps and cut-offs, with and without conserved Sz: the fastest
setting that is at most as wrong as `Adaptive`. Its times leave out the set-up; tnflow's do not.
"""

import argparse
import logging
import time

import numpy as np
import tenpy
from threadpoolctl import threadpool_limits

import tnflow as tn


def run_tenpy(sites, end, steps, cutoff, conserve):
    """Return the seconds and the final state."""
    model = tenpy.SpinChain({"L": sites, "Jx": 1, "Jy": 1, "Jz": 1, "conserve": conserve})
    neel = ["up", "down"] * (sites // 2)
    state = tenpy.MPS.from_product_state(model.lat.mps_sites(), neel, unit_cell_width=sites)
    options = {
        "trunc_params": {"chi_max": None, "svd_min": cutoff, "trunc_cut": None},
        "lanczos_params": {"P_tol": 10 * cutoff},
        "max_N_sites_per_ring": sites,
    }
    engine = tenpy.TwoSiteTDVPEngine(state, model, options)
    with threadpool_limits(1):
        began = time.perf_counter()
        engine.evolve(steps, end / steps)
        seconds = time.perf_counter() - began
    # TeNPy's SpinSite lists "down" first.
    return seconds, tn.MPS([core[:, ::-1] for core in tn.from_tenpy(state).cores])


def best_of_tenpy(sites, end, answer, target):
    """Return the seconds, error and setting of TeNPy's fastest run within `target`."""
    for steps in (2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128):
        if run_tenpy(sites, end, steps, target / 300, "Sz")[1].distance(answer) <= target:
            break
    found = []
    for count in (steps, round(1.4 * steps)):
        for cutoff in target / np.array([3, 10, 30, 100, 300]):
            seconds, state = run_tenpy(sites, end, count, cutoff, "Sz")
            if state.distance(answer) <= target:
                plain, _ = run_tenpy(sites, end, count, cutoff, "None")
                setting = f"{count} steps, svd_min {cutoff:.0e}{', Sz' * (seconds < plain)}"
                found.append((min(seconds, plain), state.distance(answer), setting))
                break
    return min(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=32)
    parser.add_argument("--end", type=float, default=2.0)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-2, 1e-3])
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    tenpy.tools.optimization.set_level(3)

    up, down = np.eye(2)
    start = tn.MPS.product([up, down] * (options.sites // 2))

    def run(tol):
        began = time.perf_counter()
        equation = tn.Schrodinger(tn.models.heisenberg(options.sites))
        solution = tn.evolve(
            equation, start, [0, options.end], method=tn.Adaptive(tol), progress=False
        )
        return time.perf_counter() - began, solution

    answer = run(min(options.tol) / 50)[1].state
    print("| tol | Error | tnflow, s | TeNPy's setting | Its error | TeNPy, s | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for tol in options.tol:
        seconds, solution = run(tol)
        error = solution.state.distance(answer)
        peer, peer_error, setting = best_of_tenpy(options.sites, options.end, answer, error)
        seconds = min(seconds, run(tol)[0])
        print(
            f"| {tol:.0e} | {error:.1e} | {seconds:.1f} | {setting} | {peer_error:.1e} "
            f"| {peer:.1f} | {peer / seconds:.1f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
