"""Draw problems with exact answers, and see how well the error bars of `Converged` hold.

A third of the problems observe a single number, on which two runs can most easily agree by chance.
A quarter of those with several output times stop on the way and go on from the solution. Exits with
1 if a value is off by more than `tol` without a warning, if more than 2% of the series end early,
or if more than 3% of the bars are too short.
"""

import functools
import itertools
import time
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.integrate
import scipy.linalg
import textbook
from accuracy import DOWN, UP, X, Z, exchange, matrix
from survey import recorded, survey

import tnflow as tn


class Problem(NamedTuple):
    """An equation, a function of the state that gives an array, and its value at each time."""

    equation: object
    y0: object
    times: np.ndarray
    measure: object
    answers: list


def outputs(rng, end):
    return np.linspace(0, end, rng.choice([2, 3, 6, 21, 151]))


def on_dense_states(equation, y0, times, states):
    """Observe the occupation of each site and, unless the state is a distribution, a hop."""
    dims = y0.to_dense().shape
    shifts = [np.eye(n, k=1) + np.eye(n, k=-1) for n in dims]
    matrices = [matrix([(1, {i: np.diag(np.linspace(0, 1, n))})], dims) for i, n in enumerate(dims)]
    matrices += [matrix([(1, {0: shifts[0], 1: shifts[1]})], dims)]

    def means(y):
        if isinstance(equation, tn.Schrodinger):
            return np.array([np.vdot(y, a @ y).real for a in matrices])
        if isinstance(equation, tn.Lindblad):
            return np.array([np.trace(a @ y.reshape(a.shape)).real for a in matrices])
        return np.array([(a @ y).sum().real for a in matrices[:-1]])

    return Problem(
        equation, y0, times, lambda y: means(y.to_dense().ravel()), [*map(means, states)]
    )


def from_textbook(kind):
    return functools.wraps(kind)(lambda rng: on_dense_states(*kind(rng)))


def fermions(rng, hops, end, drive=None):
    """Return the densities of free fermions, whose one-particle matrix is `hops`."""
    n, site, times = len(hops), tn.models.fermion(), outputs(rng, end)
    filled = [np.arange(n) % 2, np.arange(n) < n // 2, rng.random(n) < 0.5][rng.integers(3)]

    def operator(m):
        terms = [
            (c, {i: site.n} if i == j else {i: site.cdag, j: site.c})
            for (i, j), c in np.ndenumerate(m)
            if c
        ]
        return tn.MPO.from_terms(terms, [2] * n, parity=[site.parity] * n)

    tilt, f = np.diag(np.arange(n) % 2.0), drive or (lambda t: 0)
    orbitals = scipy.integrate.solve_ivp(
        lambda t, u: (-1j * (hops + f(t) * tilt) @ u.reshape(n, -1)).ravel(),
        (0, end),
        np.eye(n, dtype=complex)[:, filled > 0].ravel(),
        "DOP853",
        times,
        rtol=1e-12,
        atol=1e-13,
    ).y.T.reshape(len(times), n, -1)
    y0 = tn.MPS.product(np.eye(2)[filled.astype(int)])
    y0 = y0.with_charges(tn.Charges([site.charges] * n)) if rng.random() < 0.5 else y0
    h = [operator(hops), (operator(tilt), drive)] if drive else operator(hops)

    def densities(y):
        return np.array([y.expect({i: site.n}) for i in range(n)])

    return Problem(tn.Schrodinger(h), y0, times, densities, (np.abs(orbitals) ** 2).sum(axis=2))


def chain(rng, n):
    disorder = rng.choice([0, 0.5]) * rng.standard_normal(n)
    return (np.eye(n, k=1) + np.eye(n, k=-1)) / 2 + np.diag(disorder)


def free_fermions(rng):
    """Free fermions on 30 to 100 sites."""
    return fermions(rng, chain(rng, rng.integers(30, 101)), rng.uniform(0.5, 2.5))


def driven_fermions(rng):
    """Free fermions on 30 sites, under a wave or a short pulse."""
    end, frequency = rng.uniform(0.5, 2), rng.uniform(1, 8)
    shapes = lambda t: np.sin(frequency * t), lambda t: 5 * np.exp(-(((t / end - 0.4) * 30) ** 2))
    return fermions(rng, chain(rng, 30), end, shapes[rng.integers(2)])


def far_hops(rng):
    """Free fermions on 30 sites, with hops to second neighbours."""
    hops = chain(rng, 30) + rng.uniform(0.1, 0.3) * (np.eye(30, k=2) + np.eye(30, k=-2))
    return fermions(rng, hops, rng.uniform(0.3, 1.2))


def spins(rng, graph, terms, n=None, longest=2):
    n, times = n or len(graph), outputs(rng, rng.uniform(0.3, longest))
    vectors = [(UP, DOWN)[k] for k in rng.permutation(n) % 2]
    h = tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(range(n), 2))
    states = textbook.flowed(
        -1j * matrix(terms, [2] * n), functools.reduce(np.kron, vectors), times
    )
    y0 = tn.TreeState.product(graph, dict(enumerate(vectors)))
    return on_dense_states(tn.Schrodinger(h), y0, times, states)


def random_tree(rng, size):
    graph = nx.empty_graph(1)
    for node in range(1, size):
        graph.add_edge(int(rng.choice([k for k in graph if graph.degree[k] < 3])), node)
    return graph


def tree(rng):
    """Heisenberg spins on a tree."""
    graph = random_tree(rng, rng.integers(8, 13))
    return spins(rng, graph, exchange(graph.edges))


def long_range(rng):
    """Ising spins with a power law."""
    n, power = int(rng.integers(8, 13)), rng.choice([0, 1, 3])
    pairs = itertools.combinations(range(n), 2)
    terms = [((j - i) ** -float(power) / (1 if power else n), {i: X, j: X}) for i, j in pairs]
    return spins(rng, nx.path_graph(n), terms + [(1, {i: Z}) for i in range(n)])


def lattice(rng):
    """Spins on a square lattice, on the tree of `arrange`."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, int(rng.integers(3, 5))))
    field = rng.uniform(0.5, 3)
    ising = [(-1, {i: Z, j: Z}) for i, j in grid.edges] + [(-field, {i: X}) for i in grid]
    terms = ising if rng.random() < 0.6 else exchange(grid.edges)
    return spins(rng, tn.models.arrange(terms, dict.fromkeys(grid, 2)), terms, len(grid), 1)


def false_vacuum(rng):
    """Cooling out of a false vacuum."""
    n, field, tilt = int(rng.integers(6, 10)), rng.uniform(0.1, 0.4), rng.uniform(0.1, 0.3)
    terms = [(-1, {i: Z, i + 1: Z}) for i in range(n - 1)]
    terms += [(c, {i: m}) for i in range(n) for c, m in ((-field, X), (tilt, Z))]
    levels, vectors = np.linalg.eigh(matrix(terms, [2] * n).toarray())
    # About the time at which the true vacuum takes over.
    times = outputs(rng, rng.uniform(0.7, 1.5) * -np.log(abs(vectors[0, 0])) / (2 * n * tilt))
    states = np.exp(np.outer(times, levels[0] - levels)) * vectors[0] @ vectors.T
    signs = np.array([matrix([(1, {i: Z})], [2] * n).diagonal() for i in range(n)])

    def means(y):
        return signs @ y**2 / (y @ y)

    a = -tn.MPO.from_terms([*terms, (-levels[0], {0: np.eye(2)})], [2] * n)
    y0, answers = tn.MPS.product([UP] * n), [*map(means, states)]
    return Problem(tn.Linear(a), y0, times, lambda y: means(y.to_dense().ravel()), answers)


def spinodal(rng):
    """A uniform mixture that separates from a tiny seed."""
    n, seed, eps = 12, 10 ** rng.uniform(-8, -3), rng.uniform(0.05, 0.2)
    basis = tn.models.FourierBasis(n, box=(0, 2 * np.pi))
    second, wave, one = -eps * basis.momentum(2).real, np.sin(basis.grid + 0.2), np.ones(n)
    times = outputs(rng, rng.uniform(0.7, 1.1) * -np.log(seed) / (1 - 2 * eps))
    uniform = tn.MPS.product([one, one])
    y0 = uniform + seed * tn.MPS.product([wave, np.roll(wave, 3)])
    linear = tn.MPO.from_terms([(1, {0: second}), (1, {1: second})], [n, n])

    def slope(t, u):
        u = u.reshape(n, n)
        return (second @ u + u @ second.T + u - u**3).ravel()

    start = seed * np.outer(wave, np.roll(wave, 3)).ravel()
    accuracy = {"rtol": 1e-12, "atol": 1e-11 * seed}
    states = scipy.integrate.solve_ivp(slope, times[[0, -1]], start, "DOP853", times, **accuracy).y
    equation = tn.Field(lambda t, y: (u := y - uniform) - tn.lazy(u) ** 3, linear=linear)
    return Problem(
        equation, y0, times, lambda y: y.to_dense().ravel()[13::23], 1 + states.T[:, 13::23]
    )


def weak_link(rng):
    """Spin chain with one weak bond."""
    n = int(rng.integers(6, 11))
    weak = [(10 ** rng.uniform(-5, -1) * c, factors) for c, factors in exchange([(0, 1)])]
    return spins(rng, nx.path_graph(n), weak + exchange(itertools.pairwise(range(1, n))))


def heat(rng):
    """Heat equation in QTT form, from a step or from zero with a source."""
    bits, end, has_source = int(rng.integers(6, 11)), 10 ** rng.uniform(-3, -1), rng.random() < 0.5
    n, times = 2**bits, outputs(rng, end)
    if rng.random() < 0.3:
        times = end * np.array([0, 1e-3, 1e-2, 0.1, 1])
    x = np.arange(1, n + 1) / (n + 1)
    box, points = 1.0 * ((x > 0.25) & (x < 0.5)), rng.integers(n, size=5)
    rates = -((2 * (n + 1) * np.sin(np.pi * x / 2)) ** 2)
    modes = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(x, np.arange(1, n + 1)))
    factors = np.exp(np.outer(times, rates))
    factors = (factors - 1) / rates / end if has_source else factors
    a, y0 = -((n + 1) ** 2) * tn.qtt.laplacian(bits), tn.qtt.from_vector(box)
    equation = tn.Linear(a, y0 / end if has_source else None)
    answers = (factors * (modes @ box) @ modes)[:, points]
    y0 = 0 * y0 if has_source else y0
    return Problem(equation, y0, times, lambda y: tn.qtt.to_vector(y)[points], answers)


def allen_cahn(rng):
    """Allen-Cahn equation on two axes."""
    n, times, eps = 16, outputs(rng, rng.uniform(0.2, 1)), rng.uniform(0.05, 0.5)
    basis = tn.models.FourierBasis(n, box=(0, 2 * np.pi))
    second, wave = -eps * basis.momentum(2).real, np.sin(basis.grid)
    y0 = tn.MPS.product([wave, rng.uniform(0.3, 1) * wave + 0.2])
    linear = tn.MPO.from_terms([(1, {0: second}), (1, {1: second})], [n, n])

    def slope(t, y):
        y = y.reshape(n, n)
        return (second @ y + y @ second.T + y - y**3).ravel()

    states = scipy.integrate.solve_ivp(
        slope, times[[0, -1]], y0.to_dense().ravel(), "DOP853", times, rtol=1e-12, atol=1e-13
    ).y.T
    equation = tn.Field(lambda t, y: y - tn.lazy(y) ** 3, linear=linear)
    return Problem(equation, y0, times, lambda y: y.to_dense().ravel()[20::40], states[:, 20::40])


KINDS = [
    *map(from_textbook, textbook.KINDS),
    *(free_fermions, free_fermions, driven_fermions, far_hops, tree, tree),
    *(long_range, weak_link, heat, allen_cahn),
    *(lattice, lattice, false_vacuum, spinodal),
]


class Outcome(NamedTuple):
    """A series. Its largest error and error bar are in units of `tol`."""

    seed: int
    tol: float
    error: float
    bar: float
    warned: bool
    runs: int
    seconds: float


def solve(seed):
    """Return the solution of a problem, the exact values and the tolerance."""
    rng = np.random.default_rng(seed)
    equation, y0, times, measure, answers = KINDS[seed % len(KINDS)](rng)
    tol, answers = 10 ** rng.uniform(-6, -2), np.array(answers)
    chosen = rng.integers(answers.shape[1]) if rng.random() < 1 / 3 else slice(None)
    observe = {"values": lambda t, y: measure(y)[chosen]}
    options = {"method": tn.Converged(tol), "observe": observe, "progress": False}
    first = rng.integers(1, len(times) - 1) if len(times) > 2 and rng.random() < 1 / 4 else 0
    start = tn.evolve(equation, y0, times[: first + 1], **options) if first else y0
    return tn.evolve(equation, start, times[first:], **options), answers[first:, chosen], tol


def run(seed):
    with recorded() as caught:
        began = time.process_time()
        solution, answers, tol = solve(seed)
    error = np.abs(solution.observed["values"] - answers).max() / tol
    bar, runs = solution.observed_error["values"].max() / tol, len(solution.stats["runs"])
    return Outcome(seed, tol, error, bar, bool(caught), runs, time.process_time() - began)


def columns(group):
    silent = [it.error for it in group if not it.warned]
    ratios = np.array([it.bar / max(it.error, 1e-99) for it in group])
    return {
        "Problems": len(group),
        "Warned": len(group) - len(silent),
        "Largest error / tol": f"{max(silent, default=0):.2f}",
        "Covered": (ratios >= 1).sum(),
        "Median bar / error": f"{np.median(ratios):.1f}",
        "s": round(sum(it.seconds for it in group)),
    }


def is_short(outcome):
    return outcome.error > outcome.bar


def main():
    outcomes = survey(__doc__, KINDS, run, columns, first=110_000, count=400, is_notable=is_short)
    is_wrong = any(outcome.error > 1 and not outcome.warned for outcome in outcomes)
    warned, short = np.mean([(it.warned, is_short(it)) for it in outcomes], axis=0)
    return int(is_wrong or warned > 0.02 or short > 0.03)


if __name__ == "__main__":
    raise SystemExit(main())
