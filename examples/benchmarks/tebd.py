"""Time `TEBD` against TeNPy's at equal error, on two cores against one, and gate by gate.

Each row is a quench from a product state. Its error is the distance of the last state from that of
a run with half the step and a tenth of the cutoff. TeNPy gets the fastest of its engines, with its
optimised order 4, and a setting that is no more accurate than tnflow's: see `ROWS`, and `--search`
for how those were found. Times are processor seconds on one thread. TeNPy's leave out the set-up;
tnflow's do not.
"""

import argparse
import functools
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
    "xxz-70": Row("xxz", 50, 5.5, (4, 3e-4), (6, 3e-4)),
    "xxz-400": Row("xxz", 32, 9.0, (7, 3e-4), (9, 3e-4)),
    "hubbard-70": Row("hubbard", 24, 1.2, (2, 1e-3), (3, 1e-3)),
    "hubbard-400": Row("hubbard", 16, 2.0, (4, 3e-4), (5, 3e-4)),
    "bosons": Row("bosons", 16, 1.5, (4, 3e-4), (5, 3e-4)),
    "dense": Row("xxz", 32, 6.0, (4, 3e-4), (6, 3e-4), has_charges=False),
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
    began = time.process_time()
    run.run()
    return time.process_time() - began, converted(row, state)


def run_tnflow(row, steps, cutoff, clock=time.process_time, executor=None):
    """Return the seconds and the last state, for TeNPy's own operator and start."""
    model, start = tenpy_problem(row)
    h, y0 = tn.from_tenpy(model.H_MPO), converted(row, start)
    method, dt = tn.TEBD(cutoff=cutoff, order=4), row.end / steps
    began = clock()
    run = tn.evolve(tn.Schrodinger(h), y0, [0, row.end], dt=dt, method=method, executor=executor)
    return clock() - began, run.state


@functools.cache
def reference(row):
    steps, cutoff = row.ours
    return run_tnflow(row._replace(has_charges=True), 2 * steps, cutoff / 5)[1]


def error_of(row, state):
    """Return the distance from the reference, without the norm and the phase."""
    exact = reference(row)
    overlap = abs(exact.inner(state)) / exact.norm() / state.norm()
    return np.sqrt(2 * abs(1 - overlap))


def race(name, row):
    seconds, state = run_tnflow(row, *row.ours)
    runs = {engine: run_tenpy(row, *row.theirs, engine) for engine in ENGINES}
    print(name, seconds, max(state.ranks), error_of(row, state))
    for engine, (s, x) in runs.items():
        print("   ", engine, s, max(x.ranks), error_of(row, x), s / seconds)
