"""Time `thermal_state` with default arguments on cold spins, large sites and a ring.

The errors are those of log Z and of the energy, per site, against the dense spectrum. Times are
processor seconds on one thread. The ring needs ranks above 400, and takes more than a minute.
"""

import argparse
import time

import numpy as np
from scipy.special import logsumexp, softmax
from threadpoolctl import threadpool_limits

import tnflow as tn


def bosons(levels=30):
    """Return two oscillators that exchange quanta."""
    b = np.diag(np.sqrt(np.arange(1, levels)), 1)
    terms = [(1, {k: b.T @ b}) for k in range(2)] + [(0.5, {k: b.T, 1 - k: b}) for k in range(2)]
    return tn.MPO.from_terms(terms, [levels] * 2)


def ring(sites=12):
    """Return the Heisenberg chain with its ends joined."""
    s = tn.models.spin()
    parts = (0.5, s.sp, s.sm), (0.5, s.sm, s.sp), (1, s.sz, s.sz)
    terms = [(c, {k: a, (k + 1) % sites: b}) for k in range(sites) for c, a, b in parts]
    return tn.MPO.from_terms(terms, [2] * sites)


PROBLEMS = {
    "heisenberg": (tn.models.heisenberg(6), 1e4),
    "ising": (tn.models.ising(6), 1e4),
    "bosons": (bosons(), 1.0),
    "ring": (ring(), 5.0),
}


def main():
    """Print a line for each problem."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    names = parser.parse_args().names or PROBLEMS
    tn.thermal_state(tn.models.heisenberg(4), 100.0)  # loads the compiled loops
    for name in names:
        (h, beta), start = PROBLEMS[name], time.process_time()
        found = tn.thermal_state(h, beta)
        seconds, levels = time.process_time() - start, np.linalg.eigvalsh(h.to_dense())
        log_z = abs(found.log_z - logsumexp(-beta * levels)) / len(h.dims)
        energy = abs(found.state.expect(h) - softmax(-beta * levels) @ levels) / len(h.dims)
        print(
            f"{name:10} beta {beta:<6g} {seconds:5.1f} s, rank {max(found.state.ranks):3}, "
            f"errors of log Z {log_z:.0e} and energy {energy:.0e}",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
