"""Time the public functions of states and operators, and show how each grows.

Each is timed on a short chain of low rank, then on a longer one, and then at a higher rank. A cost
that is linear in the length grows 8 times, and one that is cubic in the rank up to 512 times. Every
call but that of further gates gets tensors that remember nothing. Times are processor milliseconds
on one thread, the best of three. Name some words to time only the rows that have one of them.
"""

import argparse
import functools
import gc
import pickle
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import tnflow as tn

# The sites and the rank of each column.
SIZES = (24, 8), (192, 8), (24, 64)
REPETITIONS = 3

SPIN = tn.models.spin()
Z, PLUS, MINUS = SPIN.sz, SPIN.sp, SPIN.sm
GATE = scipy.linalg.expm(-0.1j * (np.kron(PLUS, MINUS) + np.kron(MINUS, PLUS)))


def gate_by_gate(x, rank):
    for site in range(20):
        x = x.apply([(GATE, (site, site + 1))], rank=rank)


def each_site(x):
    return [x.expect({k: Z}) for k in range(len(x.dims))]


def each_bond(x):
    return [x.expect({k - 1: Z, k: Z}) for k in range(1, len(x.dims))]


CALLS = {
    "product": lambda p: tn.MPS.product([[1, 0]] * p.sites),
    "random": lambda p: tn.MPS.random(p.dims, p.rank, charges=p.charges),
    "from_terms": lambda p: tn.MPO.from_terms(p.terms, p.dims),
    "MPS(cores)": lambda p: tn.MPS(p.x.cores),
    "pad": lambda p: p.x.pad(2 * p.rank),
    "norm": lambda p: p.x.norm(),
    "inner": lambda p: p.x.inner(p.y),
    "distance": lambda p: p.x.distance(p.y),
    "expect, operator": lambda p: p.x.expect(p.h),
    "expect, each site": lambda p: each_site(p.x),
    "expect, each bond": lambda p: each_bond(p.x),
    "correlations, row": lambda p: p.x.correlations({p.sites // 2: Z}, Z),
    "correlations, all": lambda p: p.x.correlations(Z, Z),
    "density_matrix": lambda p: p.x.density_matrix([3, 5]),
    "entropy": lambda p: p.x.entropy(),
    "sample": lambda p: p.x.sample(100),
    "entries": lambda p: p.x.entries(np.zeros((100, p.sites), int)),
    "sum": lambda p: p.x.sum(),
    "braket": lambda p: tn.braket(p.x, p.y).contract(),
    "x + y": lambda p: p.x + p.y,
    "2 * x": lambda p: 2 * p.x,
    "h @ x": lambda p: p.h @ p.x,
    "round": lambda p: p.x.round(p.rank // 2),
    "apply, operator": lambda p: p.x.apply(p.h, rank=p.rank),
    "apply, far gate": lambda p: p.x.apply([(GATE, (3, 9))], rank=p.rank),
    "apply, 20 further gates": lambda p: gate_by_gate(p.applied, p.rank),
    "h @ h": lambda p: p.h @ p.h,
    "h.H": lambda p: p.h.H,
    "trace": lambda p: p.rho.trace(),
    "round, operator": lambda p: p.square.round(),
    "round, operator, cut": lambda p: p.rho.round(p.rank // 2),
    "rho.expect, each site": lambda p: each_site(p.rho),
    "rho.expect, operator": lambda p: p.rho.expect(p.h),
    "rho.correlations, row": lambda p: p.rho.correlations({p.sites // 2: Z}, Z),
    "Charges.find": lambda p: tn.Charges.find(p.h),
    "with_charges": lambda p: p.sector.with_charges(p.spins),
    "with_charges, operator": lambda p: p.square.without_charges().with_charges(p.spins),
    "save and load": lambda p: (tn.save(p.file, p.x), tn.load(p.file)),
}


class Problem:
    """The arguments of the calls. Tensors are kept as pickles, which remember nothing."""

    def __init__(self, sites, rank, has_charges, file):
        self.sites, self.rank, self.dims, self.file = sites, rank, [2] * sites, file
        self.spins = tn.Charges([SPIN.charges] * sites)
        self.charges = self.spins if has_charges else None
        pairs = (Z, Z), (PLUS, MINUS), (MINUS, PLUS)
        self.terms = [(1, {k - 1: a, k: b}) for k in range(1, sites) for a, b in pairs]
        random = functools.partial(tn.MPS.random, self.dims, seed=0, charges=self.spins)
        x, y = (random(rank, seed=k, dtype=complex, charges=self.charges) for k in (0, 1))
        outer = (np.einsum("aob,cid->acoibd", a, a) for a in random(round(rank**0.5)).cores)
        rho = tn.MPO([core.reshape(len(core) ** 2, 2, 2, -1) for core in outer])
        h = tn.MPO.from_terms(self.terms, self.dims)
        if has_charges:
            h, rho = h.with_charges(self.spins), rho.with_charges(self.spins)
        tensors = {"x": x, "y": y, "h": h, "square": h @ h, "rho": rho}
        tensors["sector"] = random(rank).without_charges()
        self.pickles = {name: pickle.dumps(tensor) for name, tensor in tensors.items()}
        self.applied = x.apply([(GATE, (0, 1))], rank=rank)


def milliseconds(call, problem):
    """Return the best time of some calls; the first one also plans."""
    names, times = problem.pickles.keys() & call.__code__.co_names, []
    for _ in range(REPETITIONS):
        vars(problem).update({name: pickle.loads(problem.pickles[name]) for name in names})
        began = time.process_time()
        call(problem)
        times.append(time.process_time() - began)
    return 1000 * min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="parts of the names of rows")
    words = parser.parse_args().words
    columns = " | ".join(f"{sites} sites, rank {rank}" for sites, rank in SIZES)
    print(f"| Call | Charges | {columns} |\n|---|---|---|---|---|")
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        problem = functools.cache(functools.partial(Problem, file=Path(folder, "x.npz")))
        gc.freeze()  # or a collection walks through all that has been imported
        for name, call in CALLS.items():
            for has_charges in (False, True) * any(word in name for word in words):
                small, *large = (milliseconds(call, problem(*s, has_charges)) for s in SIZES)
                cells = " | ".join(f"{t:.2f} ({t / small:.1f}x)" for t in large)
                print(f"| {name} | {'yes' if has_charges else 'no'} | {small:.2f} | {cells} |")


if __name__ == "__main__":
    main()
