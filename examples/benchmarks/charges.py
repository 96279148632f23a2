"""Time tnflow against TeNPy when both use conserved charges.

Steps: both take one-site steps of 0.05 from the state that TeNPy's TEBD reaches from the Néel
state, once that has the rank in question. Each run is a process of its own, which imports only its
program, and the first step is left out. tnflow has local_tol=1e-8 and no thread variable. TeNPy
gets the loosest P_tol at which the final states agree to 1e-6, and its better number of threads.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from programs import peak_memory, timed

SITES = {"heisenberg": 28, "hubbard": 16}
DT, AGREEMENT, TOLERANCES = 0.05, 1e-6, (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)


def tenpy_model(name, sites):
    """Return TeNPy's model with its default charges, and the Néel state."""
    os.environ["TENPY_OPTIMIZE"] = "3"  # its fastest level, without checks of arguments
    import tenpy

    if name == "hubbard":
        model = tenpy.FermiHubbardChain({"L": sites, "t": 1.0, "U": 4.0, "bc_MPS": "finite"})
    else:
        model = tenpy.XXZChain({"L": sites, "Jxx": 1.0, "Jz": 1.0, "bc_MPS": "finite"})
    return model, tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])


def quenched(name, sites, ranks):
    """Yield each rank with the state that TEBD has reached when the middle bonds are full."""
    import tenpy

    model, psi = tenpy_model(name, sites)
    for rank in ranks:
        limits = {"chi_max": rank, "svd_min": 1e-6}
        engine = tenpy.TEBDEngine(psi, model, {"dt": 0.2, "N_steps": 1, "trunc_params": limits})
        while min(psi.chi[sites // 2 - 2 : sites // 2 + 1]) < rank:
            engine.run()
        psi.canonical_form()
        yield rank, psi.copy()


def tenpy_steps(folder, name, sites, steps, P_tol):
    model, _ = tenpy_model(name, sites)
    import tenpy

    psi = pickle.loads((folder / "start.pickle").read_bytes())
    engine = tenpy.SingleSiteTDVPEngine(psi, model, {"lanczos_params": {"P_tol": P_tol}})
    seconds = [timed(engine.evolve, 1, DT) for _ in range(steps)]
    return {"seconds": min(seconds[1:]), "memory": peak_memory(), "state": psi}


def tnflow_steps(folder, steps, charges=True):
    import numpy as np

    import tnflow as tn

    h, start = tn.load(folder / "h.npz"), tn.load(folder / "start.npz")
    solution = tn.evolve(
        tn.Schrodinger(h),
        start if charges else start.without_charges(),
        DT * np.arange(steps + 1),
        dt=DT,
        method=tn.Splitting(local_tol=1e-8),
        observe={"clock": lambda t, state: time.perf_counter()},
    )
    seconds = np.diff(solution.observed["clock"])[1:].min()
    return {"seconds": seconds, "memory": peak_memory(), "state": solution.state}


def in_process(function, *arguments, threads=None):
    """Return the result of a function of this file, from a new process with so many threads."""
    from compare import environment

    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result")
        subprocess.run(
            [sys.executable, __file__, "--serve", output],
            input=pickle.dumps((function.__name__, arguments)),
            env=environment(threads),
            check=True,
        )
        return pickle.loads(output.read_bytes())


def race_steps(name, sites, ranks, folder):
    """Yield one row of the table for each rank."""
    from compare import CORES, log

    import tnflow as tn

    tn.save(folder / "h.npz", tn.from_tenpy(tenpy_model(name, sites)[0].H_MPO))
    loosest = 0
    for rank, psi in quenched(name, sites, ranks):
        (folder / "start.pickle").write_bytes(pickle.dumps(psi))
        tn.save(folder / "start.npz", tn.from_tenpy(psi, charges=True))
        steps = 2 if rank > 256 else 4
        ours = in_process(tnflow_steps, folder, steps)
        # What was too loose at a lower rank is not tried again.
        for loosest in range(loosest, len(TOLERANCES)):  # noqa: B020
            theirs = in_process(
                tenpy_steps, folder, name, sites, steps, TOLERANCES[loosest], threads=1
            )
            distance = ours["state"].distance(tn.from_tenpy(theirs["state"], charges=True))
            log(f"{name}, rank {rank}, P_tol {TOLERANCES[loosest]:g}: distance {distance:.1e}")
            if distance <= AGREEMENT:
                break
        else:
            sys.exit(f"TeNPy and tnflow disagree on {name} at rank {rank}, so neither time counts")
        wide = in_process(
            tenpy_steps, folder, name, sites, steps, TOLERANCES[loosest], threads=CORES
        )
        dense = (
            f"{in_process(tnflow_steps, folder, steps, False)['seconds']:.3g}" if rank <= 64 else ""
        )
        seconds = min(theirs["seconds"], wide["seconds"])
        yield [
            f"{name.title()}, {sites} sites, rank {rank}",
            f"{ours['seconds']:.3g}",
            f"{seconds:.3g}",
            f"{seconds / ours['seconds']:.1f}×",
            f"{TOLERANCES[loosest]:g}, {1 if seconds == theirs['seconds'] else CORES}",
            dense,
            *(f"{run['memory'] / 1e6:.0f}" for run in (ours, theirs)),
        ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="*", choices=SITES, default=list(SITES))
    parser.add_argument("--ranks", nargs="+", type=int, default=[16, 64, 256, 512, 1024])
    parser.add_argument("--quick", action="store_true", help="one tiny problem")
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        name, arguments = pickle.load(sys.stdin.buffer)
        args.serve.write_bytes(pickle.dumps(globals()[name](*arguments)))
        return

    from compare import print_table

    sizes = {"hubbard": 4} if args.quick else {name: SITES[name] for name in args.models}
    with tempfile.TemporaryDirectory() as folder:
        ranks = [4] if args.quick else sorted(args.ranks)
        rows = [
            row
            for name, sites in sizes.items()
            for row in race_steps(name, sites, ranks, Path(folder))
        ]
    header = ["s per step", "tnflow", "TeNPy", "Ratio", "P_tol, threads", "Without charges"]
    print_table([*header, "tnflow, MB", "TeNPy, MB"], rows)


if __name__ == "__main__":
    main()
