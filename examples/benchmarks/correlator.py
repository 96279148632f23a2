"""Time <Sz_i(t) Sz_32> of 64 Heisenberg spins up to t = 20, ground state included, against TeNPy.

Both programs find the ground state by DMRG and evolve at a limited rank: tnflow by `Splitting`,
TeNPy by its optimised TEBD of order 4, with all checks off. TeNPy takes the phase of the ground
state from one step of TEBD, which spares it half of its steps. At these ranks both are faster
without charges. The error is the largest over all sites and the times 0, 1, ..., 20, against TEBD
at far higher ranks and half the step. TeNPy's setting is no more accurate than tnflow's; `--search`
shows those around both. Times are processor seconds on one thread.
"""

import argparse
import functools
import gc
import logging
import time
import warnings
from typing import NamedTuple

import numpy as np
import tenpy
from threadpoolctl import threadpool_limits

import tnflow as tn

SITES, TIMES = 64, np.arange(21.0)


class Setting(NamedTuple):
    """The ground state's rank and effort (tnflow's tol, TeNPy's sweeps), then those of the run.

    `accuracy` is the cutoff of TEBD, or the `local_tol` of `Splitting`.
    """

    ground_rank: int
    effort: float
    rank: int
    accuracy: float
    dt: float
    has_charges: bool


OURS, THEIRS = Setting(32, 3e-4, 48, 1e-4, 1.0, False), Setting(32, 4, 42, 1e-4, 1.0, False)
REFERENCE = Setting(64, 3e-5, 160, 1e-5, 0.5, True)


def run_tnflow(setting):
    """Yield after the ground state, and then the values as (site, time)."""
    spin, h = tn.models.spin(), tn.models.heisenberg(SITES)
    neel = tn.MPS.product([[1, 0], [0, 1]] * (SITES // 2))
    start = neel.with_charges(tn.Charges([spin.charges] * SITES)) if setting.has_charges else neel
    y = tn.ground_state(h, start, rank=setting.ground_rank, tol=setting.effort).state
    yield
    options = {"method": tn.Splitting(rank=setting.rank, local_tol=setting.accuracy)}
    if setting is REFERENCE:
        options = {"method": tn.TEBD(setting.rank, setting.accuracy, order=4)}
    options["dt"] = setting.dt
    found = tn.correlator(h, y, spin.sz, spin.sz, TIMES, site=SITES // 2, **options)
    yield np.array(list(found.observed.values()))


def run_tenpy(setting):
    """Yield the same."""
    model = tenpy.SpinChain({"L": SITES, "conserve": "Sz" if setting.has_charges else None})
    sites, unchecked = model.lat.mps_sites(), {"max_trunc_err": None, "max_N_sites_per_ring": SITES}
    y = tenpy.MPS.from_product_state(sites, ["up", "down"] * (SITES // 2), unit_cell_width=SITES)
    options = unchecked | {
        "trunc_params": {"chi_max": setting.ground_rank, "svd_min": 1e-8},
        "lanczos_params": {"N_min": 2, "N_max": 4},
        "min_sweeps": setting.effort - 1,
        "max_sweeps": setting.effort - 1,  # it takes one more
        "mixer": False,
        "combine": True,
    }
    tenpy.TwoSiteDMRGEngine(y, model, options).run()
    yield
    x = y.copy()
    x.apply_local_op(SITES // 2, 2 * sites[0].Sz, unitary=True)
    options = unchecked | {
        "trunc_params": {"chi_max": setting.rank, "svd_min": 1e-14, "trunc_cut": setting.accuracy},
        "max_delta_t": None,
        "order": "4_opt",
        "dt": setting.dt,
        "N_steps": round(1 / setting.dt),
    }
    tenpy.TEBDEngine(turned := y.copy(), model, dict(options)).run()
    energy = -np.angle(y.overlap(turned))  # with the error of the step, which then cancels
    engine, values = tenpy.TEBDEngine(x, model, options), []
    for t in TIMES:
        if t:
            engine.run()
        values.append(tenpy.MPSEnvironment(y, x).expectation_value("Sz") * np.exp(1j * energy * t))
    yield np.transpose(values) / 2


@functools.cache
def reference():
    return [*run_tnflow(REFERENCE)][-1]


def timed(program, setting):
    """Print a row of the table, and return the seconds."""
    gc.freeze()  # or a collection walks through all that has been imported
    began = time.process_time()
    (_, middle), (values, end) = ((result, time.process_time()) for result in program(setting))
    name, error = "tnflow" if program is run_tnflow else "TeNPy", abs(values - reference()).max()
    seconds = f"{middle - began:.1f} | {end - middle:.1f} | {end - began:.1f}"
    print(f"| {name} | {tuple(setting)} | {error:.1e} | {seconds} |", flush=True)
    return end - began


def neighbours(setting):
    """Yield the settings that differ in one number."""
    for factor in 0.75, 1.5:
        yield setting._replace(ground_rank=round(factor * setting.ground_rank))
        yield setting._replace(rank=round(factor * setting.rank))
        yield setting._replace(accuracy=factor**3 * setting.accuracy)
    yield setting._replace(dt=setting.dt / 2)
    yield setting._replace(has_charges=not setting.has_charges)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true", help="try other settings")
    search = parser.parse_args().search
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")  # both programs remark on the limited rank
    tenpy.tools.optimization.set_level(3)
    print("| Program | Setting | Error | Ground state, s | Correlator, s | Both, s |")
    print("|---|---|---|---|---|---|")
    with threadpool_limits(1):
        ours, theirs = timed(run_tnflow, OURS), timed(run_tenpy, THEIRS)
        for program, setting in [(run_tnflow, OURS), (run_tenpy, THEIRS)] * search:
            for other in neighbours(setting):
                timed(program, other)
    print(f"tnflow is {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
