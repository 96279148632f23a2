"""Time steady states and master equations, and test the error bars of quantum jumps.

Times are processor seconds on one thread. `jumps.py` races quantum jumps against another program.
"""

import argparse
import time

import numpy as np
import scipy.sparse.linalg
from accuracy import X, Y, Z, matrix
from threadpoolctl import threadpool_limits

import tnflow as tn

LOWER = np.array([[0.0, 1], [0, 0]])


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def current(sites, delta, **options):
    """Print the steady current of a chain between two reservoirs."""
    pairs, last, dims = [(1, X), (1, Y), (delta, Z)], sites - 1, [2] * sites
    h = tn.MPO.from_terms([(c, {k: p, k + 1: p}) for k in range(last) for c, p in pairs], dims)
    jumps = [(0.6, {0: LOWER}), (0.4, {0: LOWER.T}), (0.4, {last: LOWER}), (0.6, {last: LOWER.T})]
    found, seconds = timed(tn.steady_state, tn.Lindblad(h, jumps), **options)
    rho = found.state
    j = [2 * (rho.expect({k: X, k + 1: Y}) - rho.expect({k: Y, k + 1: X})) for k in range(last)]
    print(
        f"{sites} sites, delta {delta}, {options}: current {min(j):.6f} to {max(j):.6f}, "
        f"rank {max(rho.ranks)}, {seconds:.1f} s"
    )


def xx():
    """The current is 0.8 / 4.25 = 0.188235 at any length."""
    for sites in 16, 64:
        current(sites, 0)


def xxz():
    """The current must be the same on each bond."""
    current(40, 0.5, tol=1e-2)


def ring(count, end):
    """Return the rates of species that repress each other's births, and their means in time."""
    n = np.arange(24.0)
    birth, death = np.eye(24, k=-1) - np.diag(n < 23), np.diag(n[1:], 1) - np.diag(n)
    repressed = np.diag(12 / (1 + (n / 4) ** 2))
    terms = [(1, {k: birth, (k + 1) % count: repressed}) for k in range(count)]
    terms += [(1, {k: death}) for k in range(count)]
    a, p0 = (
        tn.MPO.from_terms(terms, [24] * count),
        tn.MPS.product(np.eye(24)[[10] + [0] * (count - 1)]),
    )
    return terms, (tn.Master(a), p0, [0, end]), {"observe": {"n": np.diag(n)}, "progress": False}


def species():
    """Three species against SciPy on the full vector."""
    terms, arguments, options = ring(3, 20)
    run, seconds = timed(tn.evolve, *arguments, **options)
    a, p0 = matrix(terms, [24] * 3), arguments[1].to_dense().ravel()
    p, theirs = timed(scipy.sparse.linalg.expm_multiply, 20 * a, p0)
    error = abs(run.observed["n"][-1, 0] - np.arange(24) @ p.reshape(24, -1).sum(axis=1))
    bar = run.observed_error["n"].max()
    print(f"3 species: error {error:.1e}, bar {bar:.1e}, {seconds:.2f} s; SciPy {theirs:.2f} s")
    return run


def many_species():
    """Twenty species, with 4e27 states."""
    _, arguments, options = ring(20, 1)
    run, seconds = timed(tn.evolve, *arguments, method=tn.Converged(0.05), **options)
    print(
        f"20 species: bars {run.observed_error['n'].max():.1e}, rank {run.stats['max_rank']}, "
        f"sum - 1 = {run.state.sum() - 1:.0e}, {seconds:.1f} s"
    )
    return run


def coverage(problems=200, count=40):
    """The share of small problems in which the bar of the last value covers its error."""
    covered = []
    for seed in range(problems):
        rng = np.random.default_rng(seed)
        sites, paulis = rng.integers(1, 4), [X, Y, Z]
        terms = [(rng.normal(), {k: p}) for k in range(sites) for p in paulis]
        terms += [(rng.normal(), {k: p, k + 1: p}) for k in range(sites - 1) for p in (X, Z)]
        jumps = [(rng.uniform(0.2, 1), {k: [LOWER, Z, X][rng.integers(3)]}) for k in range(sites)]
        equation = tn.Lindblad(tn.MPO.from_terms(terms, [2] * sites), jumps)
        y0, seen = tn.MPS.product(rng.normal(size=(sites, 2))), {0: paulis[rng.integers(3)]}
        run = tn.monte_carlo(equation, y0, [0, 1], count=count, seed=seed, observe={0: seen})
        exact = dense_mean(terms, jumps, y0, seen)
        covered.append(abs(run.observed[0][-1] - exact) <= run.observed_error[0][-1])
    print(
        f"{count} trajectories: covered in {sum(covered)} of {problems}; two errors should in 95%"
    )


def dense_mean(terms, jumps, y0, seen):
    """Return a mean at t = 1, from the dense Lindblad equation."""
    dims, psi = y0.dims, y0.to_dense().ravel() / y0.norm()
    h, one = scipy.sparse.csr_array(matrix(terms, dims)).toarray(), np.eye(len(psi))
    generator = -1j * (np.kron(h, one) - np.kron(one, h.T))
    for rate, jump in jumps:
        a = scipy.sparse.csr_array(matrix([(rate**0.5, jump)], dims)).toarray()
        generator += np.kron(a, a) - (np.kron(a.T @ a, one) + np.kron(one, a.T @ a)) / 2
    rho = scipy.sparse.linalg.expm_multiply(generator, np.outer(psi, psi).ravel())
    return np.trace(matrix([(1, seen)], dims) @ rho.reshape(one.shape)).real


@threadpool_limits.wrap(limits=1)
def main():
    sections = {f.__name__: f for f in (xx, xxz, species, many_species, coverage)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=sections, help=f"some of {', '.join(sections)}")
    names = parser.parse_args().names
    current(3, 0.5)  # loads the compiled code
    for name in names:
        sections[name]()


if __name__ == "__main__":
    main()
