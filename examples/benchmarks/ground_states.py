"""Time `ground_state` against block2 and TeNPy, on chains of 100 sites with conserved charges.

Each peer runs two-site DMRG with the fastest ramp of ranks that we have found. It stops at the
first sweep whose error is within 1.25 times tnflow's, so it is told the answer and does not have to
check it. tnflow starts from the Néel state with `rank` alone. The reference energies are from
arXiv:2607.28369. Times are processor seconds on one thread.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings

SITES = 100
EXACT = {"hubbard": -32.545776173096, "spin-1": -138.940086166525}
# Sweeps at the full rank after which a peer is stopped in any case.
MOST_SWEEPS = 5


def tnflow_run(name, rank):
    """Return the seconds and the energy."""
    import numpy as np

    import tnflow as tn

    if name == "hubbard":
        site, h, up, down = tn.models.electron(), tn.models.hubbard(SITES, u=8), 1, 2
    else:
        site, up, down = tn.models.spin(1), 0, 2
        pairs = (0.5, site.sp, site.sm), (0.5, site.sm, site.sp), (1, site.sz, site.sz)
        terms = [(c, {k: a, k + 1: b}) for k in range(SITES - 1) for c, a, b in pairs]
        h = tn.MPO.from_terms(terms, [3] * SITES)
    neel = tn.MPS.product([*np.eye(site.size)[[up, down]]] * (SITES // 2))
    neel = neel.with_charges(tn.Charges([site.charges] * SITES))
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the rank limits the residual, as it does for the peers
        energy = tn.ground_state(h, neel, rank=rank).energy
    return time.process_time() - began, energy


def tenpy_run(rank, goal):
    """Return the seconds and the energy for spin 1, once that is below `goal`."""
    os.environ["TENPY_OPTIMIZE"] = "3"  # its fastest level, without checks of arguments
    import tenpy

    model = tenpy.SpinChain({"L": SITES, "S": 1, "conserve": "Sz", "bc_MPS": "finite"})
    psi = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    options = {
        "trunc_params": {"svd_min": 1e-12},
        "lanczos_params": {"P_tol": 1e-10 if rank <= 128 else 1e-14},
        "combine": True,
    }
    engine, seconds = tenpy.TwoSiteDMRGEngine(psi, model, options), 0.0
    for limit in [*(r for r in (16, 48, 128) if r < rank), *[rank] * MOST_SWEEPS]:
        engine.trunc_params["chi_max"], began = limit, time.process_time()
        engine.sweep()
        seconds += time.process_time() - began
        if limit == rank and (energy := model.H_MPO.expectation_value(psi)) <= goal:
            break
    return seconds, energy


def block2_run(rank, goal, python):
    """Return the seconds and the energy for the Hubbard chain, once that is below `goal`."""
    # block2 brings its own BLAS, so it gets a process of its own.
    command = [python, __file__, "--block2", json.dumps([rank, goal])]
    *log, seconds = subprocess.check_output(command, text=True).splitlines()
    found = re.findall(r"Time elapsed = +(\S+) \| E = +(\S+)", "\n".join(log))
    sweeps = [(float(clock), float(energy)) for clock, energy in found]
    clock, energy = next((sweep for sweep in sweeps if sweep[1] <= goal), sweeps[-1])
    return float(seconds) * clock / sweeps[-1][0], energy


def block2_sweeps(rank, goal):
    """Print the log of block2's sweeps, and then their processor seconds."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    # The rank, the noise and the squared residual of each half sweep.
    ramp = [(20, 1e-2, 1e-4), (20, 1e-3, 1e-4), (50, 1e-4, 1e-6), (100, 1e-6, 1e-7)]
    ramp = [stage for stage in ramp for _ in range(2)] + [(200, 0, 1e-8)] * (rank > 200)
    ramp += [(rank, 0, 1e-8 if rank <= 200 else 1e-10)] * (2 * MOST_SWEEPS)
    ranks, noises, residuals = map(list, zip(*ramp))
    with tempfile.TemporaryDirectory() as folder:
        driver = DMRGDriver(scratch=folder, symm_type=SymmetryTypes.SZ, n_threads=1)
        driver.initialize_system(n_sites=SITES, n_elec=SITES, spin=0)
        terms, hops = driver.expr_builder(), [(k, k + 1, k + 1, k) for k in range(SITES - 1)]
        for spin in ("cd", "CD"):
            terms.add_term(spin, [site for hop in hops for site in hop], -1.0)
        terms.add_term("cdCD", [k for k in range(SITES) for _ in range(4)], 8.0)
        h, began = driver.get_mpo(terms.finalize(), iprint=0), time.process_time()
        psi = driver.get_random_mps(tag="psi", bond_dim=ranks[0], occs=[1] * SITES)
        options = {"bond_dims": ranks, "noises": noises, "thrds": residuals, "cutoff": 1e-16}
        tol = (goal - EXACT["hubbard"]) / 10
        driver.dmrg(h, psi, n_sweeps=len(ramp), tol=tol, iprint=1, **options)
        print(time.process_time() - began)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    rows = ["hubbard:200", "spin-1:128", "hubbard:400", "spin-1:400"]
    parser.add_argument("rows", nargs="*", default=rows, help="each as model:rank")
    parser.add_argument("--python", default=sys.executable, help="one that has block2")
    parser.add_argument("--block2", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    if args.block2:
        return block2_sweeps(*args.block2)
    print("| Model | Rank | s | Error | Peer | s | Error | tnflow over peer |\n" + "|---" * 8 + "|")
    for name, rank in (row.split(":") for row in args.rows):
        rank, exact = int(rank), EXACT[name]
        seconds, energy = tnflow_run(name, rank)
        goal = exact + 1.25 * max(energy - exact, 1e-10)
        if name == "hubbard":
            peer, theirs = "block2", block2_run(rank, goal, args.python)
        else:
            peer, theirs = "TeNPy", tenpy_run(rank, goal)
        print(
            f"| {name} | {rank} | {seconds:.1f} | {energy - exact:.1e} | {peer} | {theirs[0]:.1f} "
            f"| {theirs[1] - exact:.1e} | {seconds / theirs[0]:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
