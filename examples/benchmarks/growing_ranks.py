"""Time runs whose ranks change in every sweep, and one whose local problems oscillate fast.

The XX chain is compared with TeNPy's TEBD, for densities within 1e-3 of the exact ones, and the
Hubbard quench with its two-site TDVP, on the same steps. Times are processor seconds on one thread.
"""

import argparse
import os
import time

import numpy as np
import scipy.linalg
from pyrazine24 import known
from threadpoolctl import threadpool_limits

import tnflow as tn

os.environ["TENPY_OPTIMIZE"] = "3"  # its fastest level, without checks of arguments


def timed(function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def run_tenpy(engine, model, **options):
    """Return the seconds and the state that grows from the Néel state."""
    import tenpy

    psi = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    unchecked = dict.fromkeys(["max_trunc_err", "max_dt", "max_delta_t"])
    return timed(getattr(tenpy, engine)(psi, model, options | unchecked).run)[0], psi


def xx(sites=50, end=6):
    import tenpy

    hops = (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
    exact = (np.abs(scipy.linalg.expm(-1j * end * hops)[:, ::2]) ** 2).sum(axis=1)
    h, neel = tn.models.heisenberg(sites, delta=0), tn.MPS.product([[1, 0], [0, 1]] * (sites // 2))
    neel, method = neel.with_charges(tn.Charges.find(h)), tn.TwoSite(cutoff=3e-4, local_tol=1e-5)
    ours, run = timed(tn.evolve, tn.Schrodinger(h), neel, [0, end], dt=0.5, method=method)
    error = np.abs([run.state.expect({k: np.diag([1, 0])}) for k in range(sites)] - exact).max()
    model, best = tenpy.XXZChain({"L": sites, "Jxx": 1.0, "Jz": 0.0, "bc_MPS": "finite"}), np.inf
    for steps in (4, 6):
        for cutoff in (1e-3, 3e-4, 1e-4):
            limits = {"chi_max": None, "svd_min": cutoff}
            options = {"order": "4_opt", "dt": end / steps, "N_steps": steps}
            seconds, psi = run_tenpy("TEBDEngine", model, trunc_params=limits, **options)
            if np.abs(psi.expectation_value("Sz") + 0.5 - exact).max() <= 1e-3:
                best = min(best, seconds)
                break
    print(f"XX: {ours:.1f} s with an error of {error:.1e}; TeNPy's TEBD {best:.1f} s")


def hubbard(sites=20, rank=200, dt=0.1, steps=12):
    import tenpy

    site, h = tn.models.electron(), tn.models.hubbard(sites, u=4)
    neel = tn.MPS.product([[0, 1, 0, 0], [0, 0, 1, 0]] * (sites // 2))
    neel = neel.with_charges(tn.Charges([site.charges] * sites))
    method = tn.TwoSite(rank=rank, cutoff=1e-6, local_tol=1e-6)
    ours, run = timed(tn.evolve, tn.Schrodinger(h), neel, [0, steps * dt], dt=dt, method=method)
    theirs, psi = run_tenpy(
        "TwoSiteTDVPEngine",
        tenpy.FermiHubbardChain({"L": sites, "t": 1.0, "U": 4.0, "bc_MPS": "finite"}),
        trunc_params={"chi_max": rank, "svd_min": None, "trunc_cut": 1e-6},
        lanczos_params={"P_tol": 1e-5},
        dt=dt,
        N_steps=steps,
    )
    doubles = [run.state.expect({k: site.n_double}) for k in range(sites)]
    difference = np.abs(psi.expectation_value("NuNd") - doubles).max()
    print(
        f"Hubbard: {ours:.1f} s at rank {max(run.state.ranks)}; TeNPy {theirs:.1f} s at rank "
        f"{max(psi.chi)}; they differ by {difference:.0e}"
    )


def pyrazine():
    h, psi0 = tn.models.pyrazine(modes=24)
    observe = {
        "AUTOCORRELATION": lambda t, psi: psi.conj().inner(psi),
        "S2_POPULATION": {"el": np.diag([0, 1])},
    }
    for cutoff in (None, 1.4e-3):
        method, t = tn.Splitting(rank=27, cutoff=cutoff, local_tol=1e-4), np.linspace(0, 75, 31)
        seconds, run = timed(
            tn.evolve, tn.Schrodinger(h), psi0, t, dt=1.25, method=method, observe=observe
        )
        errors = [f"{np.abs(run.observed[name][1:] - known(name)).max():.3f}" for name in observe]
        print(f"Pyrazine, cutoff={cutoff}: {seconds:.0f} s, errors of a(t) and S2 {errors}")


def bosons(modes=40):
    spin, mode = tn.models.spin(), tn.models.boson(4)
    terms = [(1, {0: spin.sx}), (4, {0: spin.sz, 1: mode.b + mode.bdag})]
    terms += [(10 * n, {n: mode.n}) for n in range(1, modes + 1)]
    for n in range(1, modes):
        hop = 5 * np.sqrt(n * (n + 1))
        terms += [(hop, {n: mode.bdag, n + 1: mode.b}), (hop, {n: mode.b, n + 1: mode.bdag})]
    h = tn.MPO.from_terms(terms, [2] + [4] * modes)
    y0, method = tn.MPS.product([[1, 0]] + [[1, 0, 0, 0]] * modes), tn.Splitting(rank=6)
    seconds, _ = timed(tn.evolve, tn.Schrodinger(h), y0, [0, 0.5], dt=0.1, method=method)
    print(f"Bosons: {seconds:.1f} s for five steps")


if __name__ == "__main__":
    rows = {row.__name__: row for row in (xx, hubbard, pyrazine, bosons)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(rows), help=f"any of {', '.join(rows)}")
    with threadpool_limits(1):
        for name in parser.parse_args().rows:
            rows[name]()
