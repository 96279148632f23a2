"""Time tnflow and other TDVP programs on the same arrays and the same second-order steps.

Each run is a process of its own. tnflow runs through `tn.evolve` with local_tol=1e-8 and no thread
variable set. A peer's run counts only if its final state lies within 1e-6 of tnflow's. Each peer
is tried on one BLAS thread and on all cores. Those within a factor of 2 of the fastest peer also
have their tolerance loosened for as long as they agree. Then tnflow, the fastest peer and its close
rivals are repeated in turn.

Times exclude set-up, and the first step, in which programs make their plans and blocks. Each
later step counts with its best time in any repeat. Memory is the peak resident size of the
process, with Python and its imports.

The share of the matrix-product rate is nominal. It counts the flops that tnflow's step would need
with dense textbook contractions: as many local products as tnflow made, spread evenly over the
local problems, and one block update for each move, at 8 flops for a complex multiply-add. QR, SVD
and vector operations count nothing. These flops per second are divided by those of a complex
product of 1024 x 1024 matrices on all cores. tnflow skips zero and identity blocks and does some
products in single precision, so the share is not the load on the processor and can pass 100%.
"""

import argparse
import dataclasses
import importlib.util
import itertools
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from problems import PROBLEMS
from programs import RUNNERS
from threadpoolctl import threadpool_limits

import tnflow as tn

AGREEMENT = 1e-6
# Within these factors of the fastest peer, another is tuned, and repeated in case it was unlucky.
TUNING_MARGIN, REPEAT_MARGIN = 2.0, 1.5
# The seconds from which a run is repeated only if it is the fastest peer's.
LONG_RUN = 15
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
THREAD_VARIABLES = [
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS", "RENO")),
    "VECLIB_MAXIMUM_THREADS",
]


def settings(peer, problem):
    """Return the settings of `peer`: from a likely one to stricter ones, and then looser ones."""
    if peer == "tenpy":
        ladder = [{"P_tol": tol} for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)]
    elif peer == "pytenet":
        if not problem.hermitian:
            return [], []
        ladder = [{"numiter_lanczos": count} for count in (3, 4, 5, 6, 7, 8, 10, 15)]
    elif problem.hermitian:
        return [{"ivp_solver": "krylov"}], []  # Renormalizer's Lanczos solver has no tolerance
    else:
        ladder = [
            {"ivp_solver": "RK45", "ivp_rtol": tol, "ivp_atol": float(f"{tol / 1000:g}")}
            for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
        ]
    return ladder[2:], ladder[1::-1]


@dataclasses.dataclass
class Entry:
    """A program with one setting, and its runs that agreed."""

    program: str
    setting: dict
    threads: int | None = None
    runs: list = dataclasses.field(default_factory=list)

    @property
    def seconds(self):
        """The time of a step."""
        return np.min([run["seconds"] for run in self.runs], axis=0)[1:].mean()

    def __str__(self):
        options = self.setting | {"threads": self.threads or "default"}
        return f"{self.program} ({', '.join(f'{key}={value}' for key, value in options.items())})"


class Race:
    """The runs of all programs on one problem. The first is tnflow's, which the rest must match."""

    def __init__(self, problem):
        self.problem, self.entries, self.final_state = problem, [], None
        self.task = vars(problem) | {
            "h": problem.h.cores,
            "state": right_orthonormal(problem.state),
        }
        self.run(Entry("tnflow", {}))

    def run(self, entry, timeout=None):
        """Run `entry` once, and tell whether it finished in time and agreed."""
        result = run_in_process(entry, self.task, timeout)
        if result is None:
            log(f"  {entry}: slower, stopped")
            return False
        cores = result.pop("cores")
        if self.final_state is None:
            self.final_state = tn.MPS(cores)
        finite = all(np.isfinite(core).all() for core in cores)
        distance = self.final_state.distance(tn.MPS(cores)) if finite else math.inf
        if distance > AGREEMENT:
            log(f"  {entry}: disagrees by {distance:.1e}")
            return False
        log(f"  {entry}: {1e3 * np.mean(result['seconds'][1:]):.1f} ms, distance {distance:.1e}")
        if not entry.runs:
            self.entries.append(entry)
        entry.runs.append(result | {"distance": distance})
        return True

    def best(self, program):
        """Return the fastest entry of `program`, or None."""
        entries = [entry for entry in self.entries if entry.program == program]
        return min(entries, key=lambda entry: entry.seconds, default=None)

    def contenders(self):
        """Return the peers that may be the fastest, with the fastest first."""
        peers = filter(None, (self.best(name) for name in RUNNERS if name != "tnflow"))
        peers = sorted(peers, key=lambda entry: entry.seconds)
        return [peer.program for peer in peers if peer.seconds <= TUNING_MARGIN * peers[0].seconds]

    def enter(self, peer):
        """Tighten the setting of `peer` until it agrees."""
        for setting in settings(peer, self.problem)[0]:
            if self.run(Entry(peer, setting, threads=1)):
                return

    def tune(self, peer):
        """Look for a cheaper setting and a better number of threads."""
        tighter, looser = settings(peer, self.problem)
        if peer in self.contenders() and self.best(peer).setting == tighter[0]:
            for setting in looser:
                if not self.run(Entry(peer, setting, threads=1)):
                    break
        if CORES > 1:
            best = self.best(peer)
            patience = 1.25 * best.runs[0]["wall"] + 1
            self.run(Entry(peer, best.setting, threads=CORES), timeout=patience)

    def repeat(self):
        """Run once more whatever may decide the result."""
        ours, *others = self.entries
        self.run(ours)
        others.sort(key=lambda entry: entry.seconds)
        for entry in others:
            close = entry.seconds <= REPEAT_MARGIN * others[0].seconds
            if entry is others[0] or (close and entry.runs[0]["wall"] < LONG_RUN):
                self.run(entry)


def environment(threads):
    """Return the variables of a process with so many BLAS threads, or with none set."""
    variables = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES}
    return variables | (dict.fromkeys(THREAD_VARIABLES, str(threads)) if threads else {})


def run_in_process(entry, task, timeout):
    """Return what `programs.py` measured, or None if it took longer than `timeout`."""
    with tempfile.TemporaryDirectory() as folder:
        output, began = Path(folder, "result"), time.perf_counter()
        try:
            process = subprocess.run(
                [sys.executable, Path(__file__).with_name("programs.py"), output],
                input=pickle.dumps((entry.program, task, entry.setting)),
                env=environment(entry.threads),
                capture_output=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            return None
        if process.returncode:
            sys.exit(f"{entry} failed:\n{process.stderr.decode()}")
        return pickle.loads(output.read_bytes()) | {"wall": time.perf_counter() - began}


def right_orthonormal(state):
    """Return the cores of `state` with norm 1, in the form from which every program starts."""
    cores = [core.astype(complex) for core in state.cores]
    for k in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k - 1], cores[k] = cores[k - 1] @ r.T, q.T.copy().reshape(-1, *cores[k].shape[1:])
    return [cores[0] / np.linalg.norm(cores[0]), *cores[1:]]


def nominal_flops(problem, products):
    """Return the flops of a step with `products` local products, if all blocks were dense."""
    r, w, n = problem.state.ranks, problem.h.ranks, problem.state.dims

    def cost(first, last):
        """Count the multiply-adds of a product on the sites from `first` to just before `last`."""
        entries = r[first] * math.prod(n[first:last]) * r[last]
        operators = sum(w[k] * n[k] * w[k + 1] for k in range(first, last))
        return entries * (r[first] * w[first] + operators + r[last] * w[last])

    width, sites = 2 if problem.two_site else 1, len(n)
    forward = [cost(k, k + width) for k in range(sites - width + 1)]
    backward = [cost(k, k + width - 1) for k in range(1, sites - width + 1)]
    # A block update costs as much as a product on its site.
    updates = sum(
        cost(k, k + 1) for k in itertools.chain(range(sites - width), range(width, sites))
    )
    return 8 * (products * np.mean(forward + backward) + updates)


def matrix_product_rate(size):
    """Return the best flops per second of a complex matrix product on all cores."""
    matrix = np.random.default_rng(0).standard_normal((size, size, 2)) @ [1, 1j]
    with threadpool_limits(CORES):
        return 8 * size**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=5))


def report(races, programs, rate):
    """Print the times, and then the details of each program's best entry."""
    times, details = [], []
    for race in races:
        ours, contenders = race.best("tnflow"), race.contenders()
        cells = []
        for program in programs:
            entry = race.best(program)
            if entry is None:
                cells.append("disagrees" if settings(program, race.problem)[0] else "cannot")
                continue
            cells.append(f"{1e3 * entry.seconds:,.1f}")
            memory = min(run["memory"] for run in entry.runs) / 1e6
            distance = max(run["distance"] for run in entry.runs) if entry is not ours else None
            distance = "" if distance is None else f"{distance:.0e}"
            details.append([race.problem.title, entry, f"{memory:.0f}", distance, len(entry.runs)])
        ratio = (
            f"{race.best(contenders[0]).seconds / ours.seconds:.1f}×" if contenders else "no peer"
        )
        share = nominal_flops(race.problem, ours.runs[0]["products"]) / ours.seconds / rate
        times.append([race.problem.title, *cells, ratio, f"{share:.0%}"])
    print_table(["ms per step", *programs, "over the fastest peer", "nominal share"], times)
    print_table(["Problem", "Program", "peak MB", "distance from tnflow", "runs"], details)
    print(f"{CORES} cores; complex matrix products run at {rate / 1e9:.0f} Gflop/s.")


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print()


def log(message):
    print(message, file=sys.stderr, flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, help="default: all")
    parser.add_argument(
        "--programs", nargs="+", choices=RUNNERS, default=RUNNERS, help="tnflow always runs"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs of each contender")
    parser.add_argument(
        "--quick", action="store_true", help="one tiny problem, or those named, run once, untuned"
    )
    args = parser.parse_args()

    peers = [name for name in RUNNERS if name in args.programs and name != "tnflow"]
    for peer in [name for name in peers if importlib.util.find_spec(name) is None]:
        log(f'{peer} is not installed and is left out; pip install ".[bench]" brings it')
        peers.remove(peer)
    races, rate = [], 0.0
    for name in args.problems or (["spin-boson"] if args.quick else PROBLEMS):
        log(name)
        race = Race(PROBLEMS[name](quick=args.quick))
        for peer in peers:
            race.enter(peer)
        if not args.quick:
            for peer in filter(race.best, peers):
                race.tune(peer)
            for _ in range(args.repeats - 1):
                race.repeat()
        races.append(race)
        rate = max(rate, matrix_product_rate(128 if args.quick else 1024))
    report(races, ["tnflow", *peers], rate)
    for race, peer in itertools.product(races, peers):
        if settings(peer, race.problem)[0] and race.best(peer) is None:
            sys.exit(f"{peer} and tnflow disagree on {race.problem.title}, so neither time counts")


if __name__ == "__main__":
    main()
