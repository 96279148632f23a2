"""Race `monte_carlo` against YAQS on 30 Ising spins that decay and dephase, on one core each.

Both give <Z> on all sites at the times 0, 1, 2, 3, from the same number of trajectories. The error
is the root mean square over those values, against the Lindblad equation itself. tnflow gets no
option, and pays for its error bars. YAQS gets the order 2, loose tolerances, and some steps. The
longest counts whose error is within a fifth of tnflow's. Times are processor seconds.
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

SITES, END, RATE = 30, 3, 0.1


def yaqs(count, dt):
    from mqt.yaqs import AnalogSimParams, Hamiltonian, NoiseModel, Observable, Simulator, State

    kinds = "raising", "pauli_z"
    noise = NoiseModel(
        [{"name": name, "sites": [k], "strength": RATE} for k in range(SITES) for name in kinds]
    )

    def run(count):
        settings = {"order": 2, "svd_threshold": 1e-5, "krylov_tol": 1e-4, "random_seed": 0}
        observables = [Observable("z", sites=k) for k in range(SITES)]
        options = AnalogSimParams(observables, END, dt, count, **settings)
        h, start = Hamiltonian.ising(SITES, J=1.0, g=1.0), State(SITES, initial="zeros")
        return Simulator(parallel=False, show_progress=False).run(start, h, options, noise)

    run(1)  # compiles
    began = time.process_time()
    values = np.real(run(count).expectation_values).T[:: round(1 / dt)]
    return values.tolist(), time.process_time() - began


def race(count, steps, python):
    import tnflow as tn

    z, up = np.diag([1, -1]), np.array([[0, 0], [1, 0]])
    jumps = [(RATE, {k: jump}) for k in range(SITES) for jump in (up, z)]
    arguments = tn.Lindblad(tn.models.ising(SITES), jumps), tn.MPS.product([[1, 0]] * SITES)
    options = {"times": range(END + 1), "observe": {"z": z}, "progress": False}
    exact = tn.evolve(*arguments, method=tn.Converged(5e-3), **options).observed["z"]

    def report(name, values, seconds):
        print(
            f"{name}: error {np.mean((values - exact) ** 2) ** 0.5:.3f}, {seconds:.1f} s",
            flush=True,
        )

    began = time.process_time()
    run = tn.monte_carlo(*arguments, count=count, seed=0, **options)
    report("tnflow", run.observed["z"], time.process_time() - began)
    for dt in steps:
        command = [python, __file__, "--count", str(count), "--yaqs", str(dt)]
        report(f"YAQS, dt {dt}", *json.loads(subprocess.check_output(command).splitlines()[-1]))


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--count", type=int, default=50)
parser.add_argument("--steps", type=float, nargs="*", default=[0.25, 0.1], help="those of YAQS")
parser.add_argument("--python", default=sys.executable, help="one that has mqt.yaqs")
parser.add_argument("--yaqs", type=float, help=argparse.SUPPRESS)
args = parser.parse_args()
with threadpool_limits(1):
    if args.yaqs:
        print(json.dumps(yaqs(args.count, args.yaqs)))
    else:
        race(args.count, args.steps, args.python)
