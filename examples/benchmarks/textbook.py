"""Draw problems like those in textbooks, and count how often `Adaptive` misses its tolerance.

Such problems have few, uniform terms and start from product states. Their symmetries make error
terms vanish at some moments, which random matrices never do. Answers come from SciPy alone.
Exits with 1 if a run ends above `tol` without a warning, or if more than 5% of them warn.
"""

import functools
import itertools
import time
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse.linalg
from accuracy import DOWN, UP, X, Y, Z, matrix
from survey import recorded, survey

import tnflow as tn

PLUS = np.array([1.0, 1.0]) / np.sqrt(2)


class Problem(NamedTuple):
    """An equation with its start and output times, and the dense state at each of them."""

    equation: object
    y0: object
    times: np.ndarray
    answers: list


def coupling(rng, low, high):
    """Return a number between the two, or the 1 that people like to write."""
    return 1.0 if rng.random() < 0.25 else rng.uniform(low, high)


def repeated(sites, coefficient, *factors):
    """Return a string of factors on neighbouring sites, wherever it fits. None leaves a gap."""
    return [
        (coefficient, {i + k: factor for k, factor in enumerate(factors) if factor is not None})
        for i in range(sites + 1 - len(factors))
    ]


def spins(rng, patterns):
    """Return the vectors of one of the named product states, on 6 to 11 spins."""
    sites = int(rng.integers(6, 12))
    return {
        "up": [UP] * sites,
        "plus": [PLUS] * sites,
        "neel": ([UP, DOWN] * sites)[:sites],
        "wall": [UP] * (sites // 2) + [DOWN] * (sites - sites // 2),
    }[rng.choice(patterns)]


def outputs(rng, end):
    return np.linspace(0, end, rng.choice([2, 2, 2, 6]))


def flowed(generator, start, times):
    return [scipy.sparse.linalg.expm_multiply(t * generator, start) for t in times]


def integrated(slope, y, times, breaks):
    """Return the solution at `times` of a dense equation that is smooth between `breaks`."""
    states = {0: y}
    for begin, end in itertools.pairwise(sorted({*breaks, *times})):
        inside = begin + 1e-14, end - 1e-14
        y = scipy.integrate.solve_ivp(slope, inside, y, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        states[end] = y
    return [states[t] for t in times]


def quench(rng, terms, vectors, charged=False):
    dims, end = [len(vector) for vector in vectors], rng.uniform(0.3, 2)
    h, y0 = tn.MPO.from_terms(terms, dims), tn.MPS.product(vectors)
    if charged and rng.random() < 0.4:
        y0 = y0.with_charges(tn.Charges.find(h))
    start = functools.reduce(np.kron, vectors)
    times = outputs(rng, end)
    return Problem(tn.Schrodinger(h), y0, times, flowed(-1j * matrix(terms, dims), start, times))


def ising(rng):
    """Ising chain in a transverse field."""
    vectors = spins(rng, ["up", "up", "neel", "plus"])
    n = len(vectors)
    terms = repeated(n, 1.0, X, X) + repeated(n, coupling(rng, 0.2, 2), Z)
    return quench(rng, terms, vectors, charged=vectors[0] is not PLUS)


def tilted(rng):
    """Ising chain in a tilted field."""
    vectors = spins(rng, ["up", "neel", "plus"])
    n, (across, along) = len(vectors), (coupling(rng, 0.2, 1.5) for _ in range(2))
    terms = repeated(n, 1.0, Z, Z) + repeated(n, across, X) + repeated(n, along, Z)
    return quench(rng, terms, vectors)


def xxz(rng):
    """XXZ chain."""
    vectors, delta = spins(rng, ["neel", "wall"]), rng.choice([0, 1, rng.uniform(-2, 2)])
    terms = [
        term
        for weight, pauli in ((0.5, X), (0.5, Y), (0.5 * delta, Z))
        for term in repeated(len(vectors), weight, pauli, pauli)
    ]
    return quench(rng, terms, vectors, charged=True)


def next_neighbour(rng):
    """Heisenberg chain with second neighbours."""
    vectors, second = spins(rng, ["neel", "wall"]), coupling(rng, 0.1, 0.8)
    n = len(vectors)
    terms = [t for p in (X, Y, Z) for t in repeated(n, 0.25, p, p)]
    terms += [t for p in (X, Y, Z) for t in repeated(n, 0.25 * second, p, None, p)]
    return quench(rng, terms, vectors, charged=True)


def hubbard(rng):
    """Hubbard chain."""
    n, lower, one = int(rng.integers(3, 6)), np.outer(UP, DOWN), np.eye(2)
    up, down, parity = np.kron(lower, one), np.kron(Z, lower), np.kron(Z, Z)
    terms = repeated(n, rng.choice([1, 4, 8, rng.uniform(0, 8)]), up.T @ up @ down.T @ down)
    for c in (up, down):
        terms += repeated(n, -1.0, c.T @ parity, c) + repeated(n, -1.0, parity @ c, c.T)
    cell = np.eye(4)[[[1, 2], [3, 0]][rng.integers(2)]]
    return quench(rng, terms, [cell[i % 2] for i in range(n)], charged=True)


def bosons(rng):
    """Bose-Hubbard chain."""
    n, levels = int(rng.integers(4, 7)), int(rng.integers(3, 5))
    b, count = np.diag(np.sqrt(np.arange(1, levels)), 1), np.arange(levels)
    terms = repeated(n, -1.0, b.T, b) + repeated(n, -1.0, b, b.T)
    terms += repeated(n, coupling(rng, 0.5, 6) / 2, np.diag(count * (count - 1)))
    cell = np.eye(levels)[[[1, 1], [1, 0], [2, 0]][rng.integers(3)]]
    return quench(rng, terms, [cell[i % 2] for i in range(n)], charged=True)


def under_a_drive(rng, static, drive, coefficient, breaks):
    """Return the problem of `static` + coefficient(t) `drive`, which is smooth between `breaks`."""
    vectors = spins(rng, ["up", "neel", "plus"])[:9]
    dims, y = [2] * len(vectors), functools.reduce(np.kron, vectors) + 0j
    terms = static(len(dims)), drive(len(dims))
    h0, h1 = (matrix(part, dims) for part in terms)

    def slope(t, y):
        return -1j * (h0 @ y + coefficient(t) * (h1 @ y))

    times = outputs(rng, breaks[-1])
    h0_mpo, h1_mpo = (tn.MPO.from_terms(part, dims) for part in terms)
    equation = tn.Schrodinger([h0_mpo, (h1_mpo, coefficient)])
    return Problem(equation, tn.MPS.product(vectors), times, integrated(slope, y, times, breaks))


def kicked(rng):
    """Ising chain with periodic kicks."""
    period, duty, angle = rng.uniform(0.4, 0.8), rng.choice([0.1, 0.25, 0.5]), rng.uniform(0.2, 1.6)
    kicks, along = int(rng.integers(1, 4)), rng.choice([0, rng.uniform(0.1, 1)])
    breaks = [period * (k + part) for k in range(kicks) for part in (0, 1 - duty)]
    return under_a_drive(
        rng,
        lambda n: repeated(n, 1.0, Z, Z) + repeated(n, along, Z),
        lambda n: repeated(n, angle / (duty * period), X),
        lambda t: float(t / period % 1 >= 1 - duty),
        [*breaks, period * kicks],
    )


def driven(rng):
    """Ising chain under a wave or a ramp."""
    end, frequency, g = rng.uniform(0.3, 1.5), rng.uniform(1, 10), coupling(rng, 0.3, 1.5)
    shapes = (lambda t: np.sin(frequency * t), lambda t: np.cos(frequency * t), lambda t: t / end)
    return under_a_drive(
        rng,
        lambda n: repeated(n, -1.0, Z, Z),
        lambda n: repeated(n, -g, X),
        shapes[rng.integers(3)],
        [0, end],
    )


def cascade(rng):
    """Master equation of a reaction cascade, perhaps with a fast species."""
    species, size = [(2, 16), (3, 8), (4, 5)][rng.integers(3)]
    count, speeds = np.arange(size, dtype=float), np.ones(species)
    if rng.random() < 0.5:
        speeds[rng.integers(species)] = 10 ** rng.uniform(1, 4)
    birth = np.eye(size, k=-1) - np.diag(count < size - 1)
    death = np.diag(count[1:], 1) - np.diag(count)
    response = np.diag(count / (rng.choice([1, 5]) + count))
    terms = [(speeds[0] * coupling(rng, 0.3, 1.5), {0: birth})]
    terms += [(speeds[k] * rng.choice([0.2, 0.5, 1]), {k: death}) for k in range(species)]
    terms += [(speeds[k], {k - 1: response, k: birth}) for k in range(1, species)]
    dims, end = [size] * species, 10 ** rng.uniform(0, 1.7)
    times = outputs(rng, end)
    answers = [scipy.linalg.expm(t * matrix(terms, dims).toarray())[:, 0] for t in times]
    y0 = tn.MPS.product([np.eye(size)[0]] * species)
    return Problem(tn.Linear(tn.MPO.from_terms(terms, dims)), y0, times, answers)


def lindbladian(h, rate, jumps):
    """Return the sparse generator of a flattened density matrix, for real `jumps`."""
    one, kron = scipy.sparse.identity(h.shape[0]), scipy.sparse.kron
    generator = -1j * (kron(h, one) - kron(one, h.T))
    for jump in jumps:
        loss = jump.T @ jump
        generator += rate * (kron(jump, jump) - (kron(loss, one) + kron(one, loss)) / 2)
    return generator.tocsr()


def open_chain(rng):
    """Lindblad equation of an XXZ chain with loss or dephasing."""
    n, end, rate = int(rng.integers(3, 6)), rng.uniform(0.5, 3), coupling(rng, 0.05, 2)
    dims, vectors = [2] * n, ([UP, DOWN] * n)[:n]
    terms = [t for p in (X, Y) for t in repeated(n, 0.5, p, p)]
    terms += repeated(n, 0.5 * rng.integers(2), Z, Z)
    lower = np.outer(DOWN, UP)
    choices = (
        [{i: Z} for i in range(n)],
        [{i: lower} for i in range(n)],
        [{0: lower.T}, {n - 1: lower}],
    )
    jumps = choices[rng.integers(3)]
    generator = lindbladian(matrix(terms, dims), rate, [matrix([(1, j)], dims) for j in jumps])
    start = functools.reduce(np.kron, vectors)
    times = outputs(rng, end)
    answers = flowed(generator, np.kron(start, start), times)
    equation = tn.Lindblad(tn.MPO.from_terms(terms, dims), [(rate, jump) for jump in jumps])
    return Problem(equation, tn.MPS.product(vectors), times, answers)


KINDS = [ising, tilted, xxz, next_neighbour, hubbard, bosons, kicked, driven, cascade, open_chain]


def draw(seed):
    """Return a problem and a tolerance. The last digit of the seed picks the kind."""
    rng = np.random.default_rng(seed)
    return KINDS[seed % len(KINDS)](rng), 10 ** rng.uniform(-8, -2)


class Outcome(NamedTuple):
    """A run. The true error and the estimate are in units of `tol`."""

    seed: int
    error: float
    estimate: float
    warned: bool
    seconds: float


def run(seed):
    with recorded() as caught:
        (equation, y0, times, (*_, answer)), tol = draw(seed)
        began = time.process_time()
        solution = tn.evolve(equation, y0, times, method=tn.Adaptive(tol), progress=False)
    error = np.linalg.norm(solution.state.to_dense().ravel() - answer) / np.linalg.norm(answer)
    seconds = time.process_time() - began
    return Outcome(seed, error / tol, solution.error_estimate / tol, bool(caught), seconds)


def columns(runs):
    silent = [it.error for it in runs if not it.warned]
    ratios = [it.estimate / max(it.error, 1e-99) for it in runs]
    return {
        "Runs": len(runs),
        "Warned": len(runs) - len(silent),
        "Largest error / tol": f"{max(silent, default=0):.2f}",
        "Median estimate / error": f"{np.median(ratios):.1f}",
        "Seconds": round(sum(it.seconds for it in runs)),
    }


def main():
    outcomes = survey(
        __doc__, KINDS, run, columns, first=90_000, count=500, is_notable=lambda it: it.error > 1
    )
    is_wrong = any(outcome.error > 1 and not outcome.warned for outcome in outcomes)
    return int(is_wrong or sum(outcome.warned for outcome in outcomes) > 0.05 * len(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
