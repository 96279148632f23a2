"""One timed run of one program, in a process of its own; `compare.py` starts it.

Every program gets the same task: plain arrays in the axis order of tnflow, the state with norm 1
and its centre on site 0. Each function below translates them, takes the steps, and returns the
final cores and the seconds of each step. A process imports only the program that it runs.
"""

import os
import pickle
import resource
import sys
import time
from pathlib import Path

import numpy as np


def run_tnflow(task):
    from problems import Problem

    import tnflow as tn

    problem = Problem(**task | {"h": tn.MPO(task["h"]), "state": tn.MPS(task["state"])})
    solution = problem.evolve(observe={"clock": lambda t, state: time.perf_counter()})
    return {
        "cores": solution.state.cores,
        "seconds": np.diff(solution.observed["clock"]),
        "products": solution.stats["products"] / task["steps"],
    }


def run_tenpy(task, P_tol):
    os.environ["TENPY_OPTIMIZE"] = "3"  # its fastest level, without checks of arguments
    import tenpy
    from tenpy.linalg.np_conserved import Array, LegCharge

    sites = [tenpy.Site(LegCharge.from_trivial(core.shape[1])) for core in task["state"]]

    def convert(core, labels, signs):
        legs = [LegCharge.from_trivial(size, qconj=sign) for size, sign in zip(core.shape, signs)]
        return Array.from_ndarray(core, legs, labels=labels, cutoff=0)

    h = tenpy.MPO(
        sites,
        [convert(core, ["wL", "p", "p*", "wR"], [1, 1, -1, -1]) for core in task["h"]],
        IdL=0,
        IdR=0,
        mps_unit_cell_width=len(sites),
    )
    cores = [convert(core, ["vL", "p", "vR"], [1, 1, -1]) for core in task["state"]]
    # A sweep from site 0 sets the singular values before it reads them.
    unset = [np.ones(core.shape[0]) for core in cores] + [np.ones(1)]
    state = tenpy.MPS(sites, cores, unset, form="B", unit_cell_width=len(sites))
    options = {
        "lanczos_params": {"P_tol": P_tol, "hermitian": task["hermitian"]},
        "trunc_params": {"chi_max": _rank(task), "svd_min": None, "trunc_cut": None},
        "max_N_sites_per_ring": len(sites),
    }
    kind = tenpy.TwoSiteTDVPEngine if task["two_site"] else tenpy.SingleSiteTDVPEngine
    engine = kind(state, tenpy.MPOModel(tenpy.TrivialLattice(sites), h), options)
    seconds = [timed(engine.evolve, 1, task["dt"]) for _ in range(task["steps"])]
    cores = [state.get_B(k).transpose(["vL", "p", "vR"]).to_ndarray() for k in range(len(sites))]
    return {"cores": [state.norm * cores[0], *cores[1:]], "seconds": seconds}


def run_pytenet(task, numiter_lanczos):
    import pytenet

    # Its sites all have one size, so smaller ones are filled up with zeros.
    dims = [core.shape[1] for core in task["state"]]

    def convert(kind, cores):
        bonds = [np.zeros(core.shape[0], int) for core in cores] + [np.zeros(1, int)]
        chain = kind(np.zeros(max(dims), int), bonds, fill="postpone")
        chain.a = [
            np.pad(core, [(0, 0), *[(0, max(dims) - size)] * (core.ndim - 2), (0, 0)])
            for core, size in zip(cores, dims)
        ]
        return chain

    h, state = convert(pytenet.MPO, task["h"]), convert(pytenet.MPS, task["state"])
    if task["two_site"]:
        # It has no limit on ranks, which would double in each step, so we lend it one.
        rank = _rank(task)
        pytenet.bond_ops.retained_bond_indices = lambda values, tol: np.argsort(-values)[:rank]
    integrate = pytenet.tdvp_twosite if task["two_site"] else pytenet.tdvp_singlesite
    norms = []

    def advance(steps):
        norms.append(integrate(h, state, 1j * task["dt"], steps, numiter_lanczos))

    # Each call normalises the state and builds all blocks, which a long run would do only once.
    set_up = timed(advance, 0), timed(advance, 0)
    seconds = [timed(advance, 1) - min(set_up) for _ in range(task["steps"])]
    cores = [core[:, :size] for core, size in zip(state.a, dims)]
    return {"cores": [np.prod(norms) * cores[0], *cores[1:]], "seconds": seconds}


def run_renormalizer(task, **solver):
    os.environ["RENO_LOG_LEVEL"] = "40"  # errors only
    from renormalizer import BasisSHO, Model, Mpo, Mps
    from renormalizer.utils import CompressConfig, CompressCriteria, EvolveConfig, EvolveMethod

    # Of this model only the sizes of the sites are used.
    model = Model([BasisSHO(k, 1.0, core.shape[1]) for k, core in enumerate(task["state"])], [])
    h, state = Mpo.from_mp(model, task["h"]), Mps.from_mp(model, task["state"])
    state.qnidx, state.to_right = 0, True
    method = EvolveMethod.tdvp_ps2 if task["two_site"] else EvolveMethod.tdvp_ps
    state.evolve_config = EvolveConfig(method, **solver)
    state.compress_config = CompressConfig(CompressCriteria.fixed, max_bonddim=_rank(task))
    seconds = []
    for _ in range(task["steps"]):
        began = time.perf_counter()
        state = state.evolve(h, task["dt"], normalize=False)
        seconds.append(time.perf_counter() - began)
    return {"cores": [core.array for core in state], "seconds": seconds}


def timed(function, *arguments):
    """Return the seconds that a call takes."""
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def peak_memory():
    """Return the largest resident size that this process has had, in bytes."""
    if sys.platform == "linux":  # where ru_maxrss starts at the size of the parent
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _rank(task):
    return max(core.shape[0] for core in task["state"])


RUNNERS = {
    "tnflow": run_tnflow,
    "tenpy": run_tenpy,
    "pytenet": run_pytenet,
    "renormalizer": run_renormalizer,
}

if __name__ == "__main__":
    program, task, setting = pickle.load(sys.stdin.buffer)
    result = RUNNERS[program](task, **setting) | {"memory": peak_memory()}
    Path(sys.argv[1]).write_bytes(pickle.dumps(result))
