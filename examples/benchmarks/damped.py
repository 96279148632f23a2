"""Time damped modes under `Converged`, beside QuTiP's hierarchy, mpsqd and pseudomodes.

Nothing is tuned for tnflow: the model and the run get the same tolerance. The peers try settings of
rising cost until one meets it. Times are processor seconds on one thread.
"""

import argparse
import functools
import itertools
import time

import bath_peers
import numpy as np
import qutip
from bath_problems import FEMTOSECOND, FMO, FMO_POPULATIONS, KELVIN, OHMIC
from qutip.solver.heom import HEOMSolver
from threadpoolctl import threadpool_limits

import tnflow as tn

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
PICOSECOND = FEMTOSECOND * np.arange(0, 1001, 100)
search = functools.partial(bath_peers.search, clock=time.process_time)


def run(name, h, y0, couplings, times, observe, tol, exact=None):
    """Print a row of the table."""
    began = time.process_time()
    model = tn.with_baths(h, y0, couplings, duration=times[-1], tol=tol, damped=True)
    built, method = time.process_time() - began, tn.Converged(tol)
    result = tn.evolve(model.equation, model.start, times, method=method, observe={0: observe})
    error = "unknown" if exact is None else f"{abs(result.observed[0] - exact).max():.1e}"
    print(
        f"{name}, tol {tol:g}: error {error}, bars {result.observed_error[0].max():.1e}, "
        f"{time.process_time() - began:.1f} s ({built:.1f} for the model), "
        f"{len(result.stats['runs'])} runs, rank {result.stats['max_rank']}",
        flush=True,
    )


def populations(t, y):
    return y.density_matrix([0]).diagonal().real


def excitons(h, bath):
    """Return the Hamiltonian, the start and the couplings of one exciton on some pigments."""
    states = np.eye(len(h))
    return h, states[0], [(bath, {0: np.diag(state)}) for state in states]


def fmo():
    for kelvin, exact in FMO_POPULATIONS.items():
        system = excitons(FMO, tn.Bath.drude(35, 106.18, temperature=KELVIN * kelvin))
        run(f"FMO at {kelvin} K", *system, PICOSECOND, populations, 5e-3, exact)


def mpsqd():
    """FMO by its TDVP, with the ket and the bra at the two ends of a train, as its models have."""
    from mpsqd.tdvp import tdvp1site
    from mpsqd.utils import MPO, MPS

    def solve(kelvin, levels, rank, steps):
        exact = qutip.DrudeLorentzEnvironment(KELVIN * kelvin, 35, 106.18)
        bath, rest = exact.approximate("pade", Nk=len(levels) - 1, compute_delta=True)
        sizes, states = np.array([7, *levels * 7, 7]), np.eye(7)
        bra = len(sizes) - 1
        terms = [(-1j, {0: FMO}), (1j, {bra: FMO}), (-2 * rest.real, {})]
        terms += [(2 * rest.real, {0: q, bra: q}) for q in map(np.diag, states)]
        for k, (q, term) in enumerate(itertools.product(map(np.diag, states), bath.exponents), 1):
            c, b = term.coefficient, np.diag(np.sqrt(np.arange(1, sizes[k])), 1)
            terms.append((-term.exponent.real, {k: b.T @ b}))
            terms.append((-1j / abs(c) ** 0.5, {0: q, k: abs(c) * b + c * b.T}))
            terms.append((1j / abs(c) ** 0.5, {bra: q, k: abs(c) * b + np.conj(c) * b.T}))
        a, y = MPO(len(sizes), sizes), MPS(len(sizes), sizes)
        a.nodes = [core.astype(complex) for core in tn.MPO.from_terms(terms, sizes).cores]
        start = tn.MPS.product([np.eye(n)[0] for n in sizes]).pad(rank)
        y.nodes, rows = [core.astype(complex) for core in start.cores], [states[0]]
        for _ in PICOSECOND[1:]:
            y = tdvp1site(y, a, PICOSECOND[1] / steps, mmax=10, nsteps=steps)
            rows.append(y.calc_rho().diagonal().real)
        return np.array(rows)

    for kelvin, levels in (300, (6,)), (77, (4, 2)):
        settings = [(kelvin, levels, rank, n) for rank in (10, 14, 20, 30) for n in (3, 5)]
        search(
            "mpsqd (kelvin, levels, rank, steps)", solve, settings, FMO_POPULATIONS[kelvin], 5e-3
        )


def ohmic():
    couplings = [(tn.Bath.ohmic(0.2 * np.pi, 5), {0: Z / 2})]
    run("Ohmic, T = 0", X / 2, [1, 0], couplings, np.arange(11), {0: Z}, 1e-3, OHMIC)


def transfer():
    """Electron transfer with a large reorganisation energy."""
    t, q = np.linspace(0, 5, 11), qutip.Qobj(Z / 2)

    def solve(terms, depth):
        exact = qutip.DrudeLorentzEnvironment(2, 10, 1)
        bath, rest = exact.approximate("pade", Nk=terms, compute_delta=True)
        generator = qutip.liouvillian(qutip.Qobj(X / 2), [np.sqrt(2 * rest + 0j) * q])
        options = {"progress_bar": False, "nsteps": 10**6}
        solver = HEOMSolver(generator, (bath, q), depth, options=options)
        return np.array([rho.diag().real for rho in solver.run(qutip.fock_dm(2, 0), t).states])

    exact, couplings = solve(1, 30), [(tn.Bath.drude(10, 1, temperature=2), {0: Z / 2})]
    run("electron transfer", X / 2, [1, 0], couplings, t, populations, 1e-2, exact)
    search("QuTiP (terms, depth)", solve, [(0, depth) for depth in (5, 10, 15, 20)], exact, 1e-2)


def leads():
    """A level between two weak Lorentzian leads, against the one-particle problem."""
    site, t, w = tn.models.fermion(), np.linspace(0, 100, 11), np.linspace(-30, 30, 1501)
    one = np.diag(np.r_[0.3, w])
    one[0, 1:] = one[1:, 0] = np.sqrt(0.2 / (w**2 + 4) * (w[1] - w[0]) / np.pi)
    levels, u = np.linalg.eigh(one)
    filling = np.r_[0, sum(1 / (np.exp((w - mu) / 0.5) + 1) for mu in (0.5, -0.5)) / 2]
    exact = abs(np.exp(-1j * np.outer(t, levels)) * u[0] @ u.T) ** 2 @ filling
    both = [tn.Lead(lambda w: 0.2 / (w**2 + 4), temperature=0.5, mu=mu) for mu in (0.5, -0.5)]
    h, couplings = tn.MPO.from_terms([(0.3, {0: site.n})], [2]), [(it, {0: site.c}) for it in both]
    run("weak leads", h, [1, 0], couplings, t, {0: site.n}, 1e-3, exact)


def ring(count):
    """Pigments at 300 K, each with a Drude bath and a vibration at 180/cm."""

    def density(w):
        peak = 2 * 15 * 180**2 * 50 * w / ((w**2 - 180**2) ** 2 + (50 * w) ** 2)
        return 2 * 35 * 106.18 * w / (w**2 + 106.18**2) + peak

    hops = -60 * np.roll(np.eye(count), 1, axis=0)
    h = hops + hops.T + np.diag(np.random.default_rng(0).normal(0, 50, count))
    return excitons(h, tn.Bath(density, temperature=300 * KELVIN))


def aggregate():
    run("24 pigments", *ring(24), FEMTOSECOND * np.arange(0, 301, 50), populations, 1e-2)


def setup():
    for count, damped in itertools.product([4, 40], [True, False]):
        system, began = ring(count), time.process_time()
        tn.with_baths(*system, duration=100 * FEMTOSECOND, tol=1e-2, damped=damped)
        print(f"{count} baths, damped={damped}: {time.process_time() - began:.1f} s", flush=True)


def pseudomodes():
    """Three spins with a damped vibration each, as two exponents and as a site with jumps."""
    g, w, rate, t, count = 0.4, 1.0, 0.5, np.linspace(0, 10, 11), 3
    h = [(0.5, {k: X}) for k in range(count)] + [(0.3, {k: Z, k + 1: Z}) for k in range(count - 1)]
    for n, levels in (0, 5), (2, 22):
        exponents = [
            qutip.core.environment.CFExponent("R", g**2 * weight, rate / 2 + 1j * frequency)
            for weight, frequency in [(n + 1, w), (n, -w)]
        ]
        bath = qutip.ExponentialBosonicEnvironment(exponents=exponents)
        system = tn.MPO.from_terms(h, [2] * count), tn.MPS.product([[1, 0]] * count)
        run(f"n = {n}, hierarchy", *system, [(bath, {k: Z}) for k in range(count)], t, {0: Z}, 1e-2)
        b, modes = np.diag(np.sqrt(np.arange(1, levels)), 1), range(1, 2 * count, 2)
        terms = [(c, {2 * k: m for k, m in product.items()}) for c, product in h]
        terms += [(g, {k - 1: Z, k: b + b.T}) for k in modes] + [(w, {k: b.T @ b}) for k in modes]
        jumps = [(rate * m, {k: a}) for k in modes for m, a in [(n + 1, b), (n, b.T)]]
        thermal = np.diag((n / (n + 1)) ** np.arange(levels))
        sizes, began = [2, levels] * count, time.process_time()
        factors = {k: thermal if k % 2 else np.diag([1, 0]) for k in range(2 * count)}
        equation = tn.Lindblad(tn.MPO.from_terms(terms, sizes), jumps)
        start = tn.MPO.from_terms([(1, factors)], sizes)
        tn.evolve(equation, start, t, method=tn.Converged(1e-2), observe={0: {0: Z}})
        print(f"n = {n}, pseudomodes: {time.process_time() - began:.1f} s", flush=True)


CASES = {c.__name__: c for c in (fmo, mpsqd, ohmic, transfer, leads, aggregate, setup, pseudomodes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=CASES)
    with threadpool_limits(1):
        for case in parser.parse_args().cases:
            CASES[case]()
