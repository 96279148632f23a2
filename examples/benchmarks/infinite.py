"""Time infinite chains against TeNPy at equal error, in processor seconds on one thread.

`tebd` is the quench from the Neel state under XXZ with Delta = 1/2 and conserved Sz, by order 4 in
both programs. The error is the root of the infidelity per site with a finer run. `ground` is the
Heisenberg chain of spin 1 with conserved Sz, where TeNPy has its fastest engine and tolerance that
reach the energy of tnflow; `--search` shows the others. TeNPy has all checks off, and its times
leave out the set-up. Each has the better of two turns, since the first one loads compiled code.
"""

import argparse
import functools
import gc
import itertools
import logging
import time
import warnings

import numpy as np
import tenpy
from tebd import ENGINES
from tenpy.algorithms import dmrg, vumps
from threadpoolctl import threadpool_limits

import tnflow as tn

# The last time, and the steps and the cutoff of tnflow and of TeNPy.
QUENCHES = {64: (4.5, (6, 1.45e-5), (7, 1.45e-5)), 400: (8.0, (10, 1.1e-5), (13, 1.4e-5))}
# White and Huse, Phys. Rev. B 48, 3844 (1993).
SPIN_ONE = -1.401484038971
SOLVERS = {
    "DMRG": (dmrg.TwoSiteDMRGEngine, {"mixer": False}),
    "DMRG with a mixer": (dmrg.TwoSiteDMRGEngine, {"mixer": True}),
    "VUMPS": (vumps.TwoSiteVUMPSEngine, {"mixer": False}),
}
# For each rank, TeNPy's engine, its rank and its tolerance.
GROUND_STATES = {64: ("DMRG", 64, 1e-5), 128: ("DMRG", 128, 1e-7), 256: ("DMRG", 256, 1e-10)}


def neel(**options):
    """Return TeNPy's model and start."""
    model = tenpy.SpinChain({"L": 2, "bc_MPS": "infinite", "conserve": "Sz", **options})
    sites = model.lat.mps_sites()
    return model, tenpy.MPS.from_product_state(sites, ["up", "down"], "infinite", unit_cell_width=2)


def timed(function, *arguments, **options):
    gc.freeze()  # or a collection walks through all that has been imported
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def best(*runs):
    turns = [[run() for run in runs] for _ in range(2)]
    return [min(each, key=lambda run: run[0]) for each in zip(*turns)]


def our_quench(end, steps, cutoff):
    model, start = neel(Jz=0.5)
    equation, y0 = tn.Schrodinger(tn.from_tenpy(model.H_MPO)), tn.from_tenpy(start, charges=True)
    method = tn.TEBD(cutoff=cutoff, order=4)
    seconds, run = timed(tn.evolve, equation, y0, [0, end], dt=end / steps, method=method)
    return seconds, run.state


def their_quench(end, steps, cutoff, engine="SVD"):
    (model, state), (kind, options) = neel(Jz=0.5), ENGINES[engine]
    options = options | {
        "trunc_params": {"chi_max": 10**4, "svd_min": 1e-14, "trunc_cut": cutoff},
        "max_trunc_err": None,
        "max_delta_t": None,
        "order": "4_opt",
        "dt": end / steps,
        "N_steps": steps,
    }
    return timed(kind(state, model, options).run)[0], tn.from_tenpy(state, charges=True)


def tebd():
    for end, ours, theirs in QUENCHES.values():
        exact = our_quench(end, 3 * ours[0], ours[1] / 4)[1]

        def row(seconds, state, exact=exact):
            error = np.sqrt(abs(1 - state.fidelity(exact)))
            return f"rank {max(state.ranks)}, error {error:.1e}, {seconds:.3f} s"

        a, b = best(
            functools.partial(our_quench, end, *ours), functools.partial(their_quench, end, *theirs)
        )
        print(f"t = {end}: tnflow {row(*a)}; TeNPy {row(*b)}; {b[0] / a[0]:.1f}x", flush=True)
        steps, cutoff = theirs
        grid = [(round(steps * f), cutoff * g, "SVD") for f in (0.8, 1, 1.2) for g in (0.7, 1.4)]
        for setting in [*grid, *((*theirs, engine) for engine in ENGINES)] * args.search:
            print(f"  {setting}: {row(*their_quench(end, *setting))}", flush=True)


def our_ground_state(rank):
    spin = tn.models.spin(1)
    terms = [(0.5, spin.sp, spin.sm), (0.5, spin.sm, spin.sp), (1, spin.sz, spin.sz)]
    h = tn.InfiniteMPO.from_terms([(c, {0: a, 1: b}) for c, a, b in terms], [3])
    y0 = tn.InfiniteMPS.product([[0, 1, 0]]).with_charges(tn.Charges([spin.charges]))
    seconds, found = timed(tn.ground_state, h, y0, rank=rank)
    return seconds, found.energy


def their_ground_state(engine, rank, tol):
    (model, state), (kind, options) = neel(S=1), SOLVERS[engine]
    options = options | {
        "trunc_params": {"chi_max": rank, "svd_min": 1e-12},
        "max_E_err": tol,
        "max_S_err": 1.0,
        "max_split_err": 1.0,
        "max_trunc_err": None,
        "N_sweeps_check": 1 if engine == "VUMPS" else 4,
        "update_env": 0,
    }
    seconds, (_, state) = timed(kind(state, model, options).run)
    return seconds, model.H_MPO.expectation_value(state).real


def ground():
    def row(seconds, energy):
        return f"error {energy - SPIN_ONE:.1e}, {seconds:.2f} s"

    for rank, theirs in GROUND_STATES.items():
        a, b = best(
            functools.partial(our_ground_state, rank),
            functools.partial(their_ground_state, *theirs),
        )
        print(f"rank {rank}: tnflow {row(*a)}; TeNPy {row(*b)}; {b[0] / a[0]:.1f}x", flush=True)
        grid = itertools.product(SOLVERS, [theirs[1]], [100 * theirs[2], theirs[2]])
        for setting in [*grid] * args.search:
            print(f"  {setting}: {row(*their_ground_state(*setting))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["tebd", "ground"])
    parser.add_argument("--search", action="store_true", help="try other settings of TeNPy")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    tenpy.tools.optimization.set_level(3)
    with threadpool_limits(1):
        for part in args.parts:
            globals()[part]()
