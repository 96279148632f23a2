"""Time `TEBD` against TeNPy's at equal error, on two cores against one, and gate by gate.

Each row is a quench from a product state, with the operator and the start that TeNPy builds. The
error is the distance of the last state from that of a run with more steps and a quarter of the
cutoff. TeNPy runs its optimised order 4 with all checks off, in a setting that is no more accurate
than tnflow's. `--search` shows the settings around that one, and TeNPy's QR-based engine. Times
are processor seconds on one thread. TeNPy's leave out the set-up; tnflow's do not. Each
program has the better of two turns, since the first one loads compiled code.
"""

import argparse
import functools
import gc
import logging
import pickle
import time
import warnings
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np
import tenpy
from tenpy.algorithms.tebd import QRBasedTEBDEngine, TEBDEngine
from threadpoolctl import threadpool_limits

import tnflow as tn


class Row(NamedTuple):
    """A model, and the number of steps and the cutoff of each program."""

    model: str
    sites: int
    end: float
    ours: tuple[int, float]
    theirs: tuple[int, float]
    has_charges: bool = True


ROWS = {
    "xxz-70": Row("xxz", 50, 5.5, (4, 3e-4), (4, 3e-4)),
    "xxz-400": Row("xxz", 32, 9.0, (6, 3e-4), (7, 3e-4)),
    "hubbard-70": Row("hubbard", 24, 1.2, (2, 9e-4), (2, 1e-3)),
    "hubbard-400": Row("hubbard", 16, 2.0, (4, 3.5e-4), (4, 3.8e-4)),
    "bosons": Row("bosons", 16, 1.5, (3, 3e-4), (3, 3.5e-4)),
    "dense": Row("xxz", 32, 6.5, (4, 3e-4), (5, 3.3e-4), has_charges=False),
}
ENGINES = {
    "SVD": (TEBDEngine, {}),
    "QR": (QRBasedTEBDEngine, {"compute_err": False}),
    "QR and eig": (QRBasedTEBDEngine, {"compute_err": False, "use_eig_based_svd": True}),
}


def tenpy_problem(row):
    """Return the model and the start."""
    if row.model == "xxz":
        options = {"Jz": 0.5, "conserve": "Sz" if row.has_charges else None}
        kind, cell = tenpy.SpinChain, ["up", "down"]
    elif row.model == "hubbard":
        kind, options, cell = tenpy.FermiHubbardChain, {"U": 4.0}, ["up", "down"]
    else:
        kind, options, cell = tenpy.BoseHubbardChain, {"U": 2.0, "n_max": 7}, [1, 1]
    model = kind({"L": row.sites, **options})
    sites = model.lat.mps_sites()
    start = tenpy.MPS.from_product_state(sites, cell * (row.sites // 2), unit_cell_width=row.sites)
    return model, start


def converted(row, state):
    return tn.from_tenpy(state, charges=row.has_charges)


def run_tenpy(row, steps, cutoff, engine="SVD"):
    """Return the seconds and the last state. `trunc_cut` means what tnflow's cutoff does."""
    (model, state), (kind, options) = tenpy_problem(row), ENGINES[engine]
    options = options | {
        "trunc_params": {"chi_max": 10**4, "svd_min": 1e-14, "trunc_cut": cutoff},
        "max_N_sites_per_ring": row.sites,
        "max_trunc_err": None,
        "max_delta_t": None,
        "order": "4_opt",
        "dt": row.end / steps,
        "N_steps": steps,
    }
    run = kind(state, model, options)
    gc.freeze()  # or a collection walks through all that has been imported
    began = time.process_time()
    run.run()
    return time.process_time() - began, converted(row, state)


def run_tnflow(row, steps, cutoff, clock=time.process_time):
    """Return the seconds and the last state."""
    model, start = tenpy_problem(row)
    h, y0 = tn.from_tenpy(model.H_MPO), converted(row, start)
    method = tn.TEBD(cutoff=cutoff, order=4)
    gc.freeze()
    began = clock()
    run = tn.evolve(tn.Schrodinger(h), y0, [0, row.end], dt=row.end / steps, method=method)
    return clock() - began, run.state


@functools.cache
def reference(row):
    steps, cutoff = row.ours
    return run_tnflow(row._replace(has_charges=True), steps + 2, cutoff / 4)[1]


def summary(row, seconds, state):
    """Return the rank, the distance from the reference without norm and phase, and the seconds."""
    exact = reference(row)
    error = np.sqrt(2 * abs(1 - abs(exact.inner(state)) / exact.norm() / state.norm()))
    return f"{max(state.ranks)} | {error:.1e} | {seconds:.2f}"


def race(name, row):
    turns = [(run_tnflow(row, *row.ours), run_tenpy(row, *row.theirs)) for _ in range(2)]
    ours, theirs = (min(runs, key=lambda run: run[0]) for runs in zip(*turns))
    ratio = theirs[0] / ours[0]
    return f"| {name} | {summary(row, *ours)} | {summary(row, *theirs)} | {ratio:.1f}× |"


def search(name, row):
    steps, cutoff = row.theirs
    grid = [(steps + more, cutoff * f, "SVD") for more in (-1, 0, 1) for f in (0.5, 1, 2)]
    grid += [(steps, cutoff, engine) for engine in ENGINES if engine != "SVD"]
    for setting in grid:
        if setting[0]:
            print(f"{name} {setting}: {summary(row, *run_tenpy(row, *setting))}", flush=True)


def at_rank(row, rank, order, **options):
    """Return the seconds on the wall of two steps from the reference, which is cut to `rank`."""
    equation = tn.Schrodinger(tn.from_tenpy(tenpy_problem(row)[0].H_MPO))
    method, y0 = tn.TEBD(rank, 1e-6, order), reference(row).round(rank)
    return tn.evolve(equation, y0, [0, 0.5], dt=0.25, method=method, **options).stats["seconds"]


def two_cores(row):
    """Yield the gain of a second core at rank 400, and over the quench up to that rank."""
    runs = {
        "order 2 at rank 400": lambda: at_rank(row, 400, 2),
        "order 4 at rank 400": lambda: at_rank(row, 400, 4),
        "the whole quench": lambda: run_tnflow(row, *row.ours, clock=time.perf_counter)[0],
    }
    reference(row)
    for name, run in runs.items():
        one = run()
        with threadpool_limits(2):
            two = run()
        yield f"{name}: {one:.2f} s on one core, {two:.2f} s on two, {one / two:.2f}×"


class Meter(Executor):
    """Runs each task here, and adds up its gates, its bytes both ways, and its seconds."""

    def __init__(self):
        self.gates = self.bytes = self.seconds = self.pickling = 0

    def submit(self, function, gates):
        """Return the finished future."""
        future, began = Future(), time.perf_counter()
        future.set_result(function(gates))
        computed = time.perf_counter()
        self.bytes += len(pickle.dumps(gates)) + len(pickle.dumps(future.result()))
        self.gates, self.seconds = self.gates + len(gates), self.seconds + computed - began
        self.pickling += time.perf_counter() - computed
        return future


def gate_costs(row):
    """Yield the means over the gates at each rank, and the time that is spent outside them."""
    yield "| Rank | Gate, ms | Sent and returned, MB | Serial share |\n|---|---|---|---|"
    for rank in 50, 100, 200, 400:
        seconds = at_rank(row, rank, 2, executor=(meter := Meter()))
        cost = f"{1e3 * meter.seconds / meter.gates:.1f} | {meter.bytes / meter.gates / 1e6:.2f}"
        yield f"| {rank} | {cost} | {1 - meter.seconds / (seconds - meter.pickling):.0%} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*ROWS, "cores", "gates"]
    parser.add_argument("--rows", nargs="+", choices=choices, default=choices)
    parser.add_argument("--search", action="store_true", help="try other settings of TeNPy")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="tenpy")
    tenpy.tools.optimization.set_level(3)
    print("| Row | Rank | Error | tnflow, s | Rank | Error | TeNPy, s | Ratio |")
    print("|---|---|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for name in options.rows:
            if name == "cores":
                print(*two_cores(ROWS["xxz-400"]), sep="\n")
            elif name == "gates":
                print(*gate_costs(ROWS["xxz-400"]), sep="\n")
            else:
                print(race(name, ROWS[name]), flush=True)
                if options.search:
                    search(name, ROWS[name])


if __name__ == "__main__":
    main()
