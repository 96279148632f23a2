"""Seeded random small equations of all linear kinds, with dense answers."""

import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.integrate
from dense import matrix, normal

import tnflow as tn


class Problem(NamedTuple):
    equation: object
    y0: object
    end: float
    tol: float
    answer: np.ndarray


def random_drive(rng, end):
    """A function of t, and the times at which an ODE solver should stop for it."""
    first, second = np.sort(rng.uniform(0, end, 2))
    frequency, width = rng.uniform(1, 15), end * 10 ** rng.uniform(-3, -1)
    return [
        (lambda t: np.cos(frequency * t), []),
        (lambda t: float(first < t < second), [first, second]),
        (
            lambda t: 0.3 / width * np.exp(-(((t - first) / width) ** 2)),
            first + width * np.arange(-6, 7, 3),
        ),
        (lambda t: abs(t - first), [first]),
    ][rng.integers(4)]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    count, end = rng.integers(3, 8), rng.uniform(0.3, 2)
    graph = nx.path_graph(count) if rng.random() < 0.5 else nx.random_labeled_tree(count, seed=seed)
    dims = {node: int(rng.integers(2, 4)) for node in graph}
    is_unitary, is_real = rng.random() < 0.4, rng.random() < 0.5
    dtype = float if is_real and not is_unitary else complex

    def factor(site):
        m = normal(rng, (dims[site],) * 2, dtype) / dims[site]
        return (m + m.conj().T) / 2 if is_unitary else m

    def terms(groups):
        return [(rng.normal(), {site: factor(site) for site in group}) for group in groups]

    far = [pair for pair in itertools.combinations(graph, 2) if rng.random() < 0.25]
    parts = [(terms([*((node,) for node in graph), *graph.edges, *far]), lambda t: 1)]
    stops, phase = [0, end], -1j if is_unitary else 1
    if rng.random() < 0.5:
        drive, times = random_drive(rng, end)
        parts.append((terms([(0,), (1, count - 1)]), drive))
        stops += [*times]
    y0 = tn.TreeState.random(graph, dims, rng.integers(1, 3), seed=seed, dtype=dtype)
    shape, forcing = tn.TreeState.random(graph, dims, 2, seed=seed + 1), None
    if not is_unitary and rng.random() < 0.4:
        forcing, times = random_drive(rng, end)
        stops += [*times]
        y0 = y0 * float(rng.random() < 0.7)

    operators = [tn.TreeOperator.from_terms(graph, summands, dims) for summands, _ in parts]
    a = [operators[0], *((op, drive) for op, (_, drive) in zip(operators[1:], parts[1:]))]
    equation = (
        tn.Schrodinger(a)
        if is_unitary
        else tn.Linear(a, forcing and (lambda t: forcing(t) * shape))
    )
    matrices, source = (
        [(phase * matrix(summands, dims), f) for summands, f in parts],
        shape.to_dense().ravel(),
    )

    def slope(t, y):
        return sum(f(t) * (m @ y) for m, f in matrices) + (forcing(t) * source if forcing else 0)

    y = y0.to_dense().ravel()
    for span in itertools.pairwise(np.unique(np.clip(stops, 0, end))):
        inside = span[0] + 1e-14, span[1] - 1e-14
        y = scipy.integrate.solve_ivp(slope, inside, y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return Problem(equation, y0, end, 10 ** rng.uniform(-6, -1.5), y)
