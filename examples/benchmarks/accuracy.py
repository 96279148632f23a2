"""Compare the tolerance, the true error and the estimate of `Adaptive` on problems with an answer.

The answers are dense, and come from SciPy alone.
"""

import argparse
import functools
import itertools
import time

import networkx as nx
import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import tnflow as tn

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1.0])
UP, DOWN = np.eye(2)
TOLERANCES = (1e-3, 1e-5, 1e-7)


def matrix(terms, dims):
    """Return a sum of products as a sparse matrix."""
    kron = functools.partial(scipy.sparse.kron, format="csr")
    return sum(
        c * functools.reduce(kron, (factors.get(i, np.eye(n)) for i, n in enumerate(dims)))
        for c, factors in terms
    )


def solved(slope, y0, end):
    """Integrate a dense equation to near rounding error."""
    return scipy.integrate.solve_ivp(slope, (0, end), y0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


def linear(terms, vectors, end, factor=-1j):
    """Return the equation, start, end and answer of Y' = factor * (sum of terms) Y."""
    dims, y0 = [len(vector) for vector in vectors], tn.MPS.product(vectors)
    a = tn.MPO.from_terms(terms, dims)
    start = functools.reduce(np.kron, vectors)
    answer = scipy.sparse.linalg.expm_multiply(factor * end * matrix(terms, dims), start)
    return tn.Schrodinger(a) if factor == -1j else tn.Linear(factor * a), y0, end, answer


def exchange(edges):
    return [(0.25, {i: p, j: p}) for i, j in edges for p in (X, Y, Z)]


def laplacian(points):
    """Return the interior grid of (0, 1) and the second difference on it."""
    stencil = np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)
    return np.arange(1, points + 1) / (points + 1), stencil * (points + 1) ** 2


def short_range():
    """Heisenberg quench, 12 spins."""
    return linear(exchange(itertools.pairwise(range(12))), [UP, DOWN] * 6, 2.0)


def long_range():
    """Ising quench with 1/r couplings, 12 spins."""
    pairs = [(1 / (j - i), {i: X, j: X}) for i, j in itertools.combinations(range(12), 2)]
    return linear(pairs + [(0.7, {i: Z}) for i in range(12)], [UP] * 12, 1.0)


def distant():
    """Only couplings across half the chain, 10 spins."""
    return linear(exchange((i, i + 5) for i in range(5)), [UP, DOWN] * 5, 1.0)


def driven():
    """Ising chain in an oscillating field, 10 spins."""
    dims, y0 = [2] * 10, tn.MPS.product([UP] * 10)
    static, drive = [(1, {i: Z, i + 1: Z}) for i in range(9)], [(1, {i: X}) for i in range(10)]
    h0, h1 = matrix(static, dims), matrix(drive, dims)
    answer = solved(
        lambda t, y: -1j * (h0 @ y + np.sin(3 * t) * (h1 @ y)), np.eye(1, 2**10)[0] + 0j, 1.5
    )
    h = [tn.MPO.from_terms(static, dims), (tn.MPO.from_terms(drive, dims), lambda t: np.sin(3 * t))]
    return tn.Schrodinger(h), y0, 1.5, answer


def absorbing():
    """Three coupled modes that leak into an absorbing wall."""
    grid, second = laplacian(16)
    q = np.diag(12 * grid - 6)
    single = -second / (2 * 12**2) + q**2 / 8 - 1j * np.maximum(abs(q) - 3, 0) ** 3
    terms = [(1, {i: single}) for i in range(3)] + [(0.05, {i: q**2, i + 1: q}) for i in range(2)]
    return linear(terms, [np.exp(-((q.diagonal() - 2.5) ** 2) / 2)] * 3, 3.0)


def dissipative():
    """Heat equation with a potential that couples four axes."""
    grid, second = laplacian(8)
    terms = [(0.1, {i: second}) for i in range(4)]
    terms += [(-5, {i: np.diag(grid), i + 1: np.diag(grid)}) for i in range(3)]
    return linear(terms, [grid**3 * (1 - grid)] * 4, 1.0, factor=1)


def imaginary_time():
    """Ising chain cooled in imaginary time, 10 spins."""
    terms = [(-1, {i: Z, i + 1: Z}) for i in range(9)] + [(-1.5, {i: X}) for i in range(10)]
    return linear(terms, [UP, DOWN] * 5, 3.0, factor=-1)


def source():
    """Heat equation with a pulsing source, from zero."""
    (grid, second), dims = laplacian(8), [8] * 3
    terms = [(0.05, {i: second}) for i in range(3)]
    shape = 1 / (1 + sum(np.meshgrid(grid, grid, grid)))
    a, b = matrix(terms, dims), tn.MPS.from_dense(shape, tol=1e-14)
    answer = solved(lambda t, y: a @ y + np.cos(2 * t) * shape.ravel(), np.zeros(8**3), 1.0)
    equation = tn.Linear(tn.MPO.from_terms(terms, dims), source=lambda t: np.cos(2 * t) * b)
    return equation, tn.MPS.product([np.zeros(8)] * 3), 1.0, answer


def nonlinear():
    """Allen-Cahn equation on three axes."""
    (grid, second), dims = laplacian(8), [8] * 3
    terms = [(0.01, {i: second}) for i in range(3)] + [(1, {})]
    a, dense_a = tn.MPO.from_terms(terms, dims), matrix(terms, dims)
    y0 = tn.MPS.product([np.sin(2 * np.pi * grid), np.sin(np.pi * grid), np.sin(np.pi * grid**2)])
    answer = solved(lambda t, y: dense_a @ y - y**3, y0.to_dense().ravel(), 1.0)
    return tn.Field(lambda t, y: tn.lazy(a) @ y - y.to_dense() ** 3), y0, 1.0, answer


def tree():
    """Heisenberg quench on a binary tree, 15 spins."""
    graph = nx.balanced_tree(2, 3)
    terms, vectors = exchange(graph.edges), {i: UP if i % 3 else DOWN for i in range(15)}
    _, _, end, answer = linear(terms, list(vectors.values()), 1.0)
    h = tn.TreeOperator.from_terms(graph, terms, dict.fromkeys(vectors, 2))
    return tn.Schrodinger(h), tn.TreeState.product(graph, vectors), end, answer


def curve():
    """A given tensor whose ranks grow."""
    total = sum(np.meshgrid(*[np.linspace(0, 1, 8)] * 4))

    def given(t):
        return 1 / (1 + t * total**2)

    return tn.Curve(given), tn.MPS.product([np.ones(8)] * 4), 1.0, given(1.0).ravel()


PROBLEMS = [
    short_range,
    long_range,
    distant,
    driven,
    absorbing,
    dissipative,
    imaginary_time,
    source,
    nonlinear,
    tree,
    curve,
]


def measure(problem, tol):
    """Return the solution, and its true relative error."""
    equation, y0, end, answer = problem
    solution = tn.evolve(equation, y0, [0, end], method=tn.Adaptive(tol), progress=False)
    error = np.linalg.norm(solution.state.to_dense().ravel() - answer) / np.linalg.norm(answer)
    return solution, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the problems to run; by default all")
    names = parser.parse_args().names
    print("| Problem | tol | True error | Estimate | Estimate / error | Steps | Rank | Seconds |")
    print("|---|---|---|---|---|---|---|---|")
    for build in PROBLEMS:
        if names and build.__name__ not in names:
            continue
        problem, title = build(), build.__doc__.rstrip(".")
        for tol in TOLERANCES:
            began = time.process_time()
            solution, error = measure(problem, tol)
            estimate, stats = solution.error_estimate, solution.stats
            print(
                f"| {title} | {tol:.0e} | {error:.1e} | {estimate:.1e} | {estimate / error:.1f} "
                f"| {stats['steps']} | {stats['max_rank']} | {time.process_time() - began:.1f} |",
                flush=True,
            )
            title = ""


if __name__ == "__main__":
    main()
