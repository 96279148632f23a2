"""Check and time states on graphs with loops. Times are processor seconds on one thread."""

import argparse
import functools
import sys
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import scipy.sparse.linalg
from accuracy import X, Y, Z, matrix
from threadpoolctl import threadpool_limits

import tnflow as tn
from tnflow.graphs import means

sys.path.append(str(Path(__file__).parents[1]))
from eagle import heavy_hexagons, kicked_ising

# The exact values of Begusic, Gray and Chan (arXiv:2308.05077) after five steps, for the angles
# 2, 6, 10 and 14 times pi / 32.
EXACT = {
    "mean": [0.979835653, 0.731464056, 0.180316788, 0.002936359],
    "X13 X29 X31 Y9 Y30 Z8 Z12 Z17 Z28 Z32": [-0.00060111, -0.023392262, 0.094301493, 0.749025699],
    "X37 X41 X52 X56 X57 X58 X62 X79 Y75 Z38 Z40 Z42 Z63 Z72 Z80 Z90 Z91": [
        *(1.23e-07, 3.0563e-05, -0.007379133, -0.615178294)
    ],
}


def up(graph):
    return tn.GraphState.product(graph, dict.fromkeys(graph, (1, 0)))


def timed(function, *arguments, **options):
    with warnings.catch_warnings(record=True):
        began = time.process_time()
        return function(*arguments, **options), time.process_time() - began


def circuit():
    """The kicked Ising circuit on 127 qubits."""
    graph, paulis = heavy_hexagons(), {"X": X, "Y": Y, "Z": Z}
    for (name, values), k in ((item, k) for item in EXACT.items() for k in args.angles):
        seen = tn.models.ising(graph, j=0)
        if name == "mean":
            seen = tn.GraphOperator.from_terms(graph, [(1 / 127, {q: Z}) for q in graph], seen.dims)
        else:
            seen = {int(word[1:]): paulis[word[0]] for word in name.split()}
        equation = tn.Circuit([kicked_ising(graph, (4 * k + 2) * np.pi / 32)] * 5)
        options = {"observe": {0: seen}, "method": tn.Converged(1e-3)}
        run, seconds = timed(tn.evolve, equation, up(graph), [0, 5], **options)
        print(
            f"{name[:7]}, angle {4 * k + 2}: error {abs(run.observed[0][1] - values[k]):.1e}, bar "
            f"{run.observed_error[0][1]:.1e}, rank {run.stats['max_rank']}, "
            f"{len(run.stats['runs'])} runs, {seconds:.1f} s",
            flush=True,
        )


def race():
    """Five layers at a fixed rank, against quimb's simple update."""
    import quimb.tensor

    def theirs(graph, layer, rank):
        state = quimb.tensor.CircuitPEPSSimpleUpdate(
            edges=[*graph.edges], max_bond=rank, renorm=True
        )
        for gate, sites in layer * 5:
            state.apply_gate_raw(gate, sites)

    square = nx.convert_node_labels_to_integers(nx.grid_2d_graph(8, 8))
    for graph, rank in (heavy_hexagons(), 32), (square, 6):
        layer = kicked_ising(graph, 10 * np.pi / 32)
        arguments = tn.Circuit([layer] * 5), up(graph), [0, 5]
        ours = min(timed(tn.evolve, *arguments, method=tn.TEBD(rank))[1] for _ in range(3))
        other = min(timed(theirs, graph, layer, rank)[1] for _ in range(3))
        print(f"{len(graph)} sites, rank {rank}: {ours:.2f} s, quimb {other:.2f} s", flush=True)


def drawn(seed):
    """Return a patch, the terms of a model on it, a product state and a time."""
    random = np.random.default_rng(seed)
    size = int(random.choice(4, p=[0.3, 0.3, 0.3, 0.1]))
    graph = [
        nx.cycle_graph(8 + 4 * size),
        nx.ladder_graph(4 + 2 * size),
        nx.grid_2d_graph(*[(3, 3), (3, 4), (4, 4), (4, 5)][size]),
        nx.triangular_lattice_graph(*[(2, 3), (2, 4), (2, 5), (3, 8)][size]),
        nx.hexagonal_lattice_graph(*[(1, 2), (1, 3), (2, 2), (1, 4)][size]),
    ][seed % 5]
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4) if seed == 2 else graph)
    field, end = (3.0, 1.2) if seed == 2 else (random.uniform(0.5, 3), random.uniform(0.2, 0.8))
    terms = [(-1, {a: Z, b: Z}) for a, b in graph.edges] + [(-field, {k: X}) for k in graph]
    vectors = dict.fromkeys(graph, (1, 0))
    if seed != 2 and random.integers(2):
        weights = [(0.25, X), (0.25, Y), (random.uniform(0, 0.5), Z)]
        terms = [(w, {a: p, b: p}) for a, b in graph.edges for w, p in weights]
        vectors, end = {k: np.eye(2)[random.integers(2)] for k in graph}, 2 * end
    return graph, terms, vectors, np.linspace(0, end, 4)


def coverage():
    """Drawn quenches of up to 20 sites against dense vectors, with tol 1e-2 and ranks up to 12."""
    rows, tol = [], 1e-2
    for seed in range(args.first, args.first + args.count):
        graph, terms, vectors, times = drawn(seed)
        dims, y0 = dict.fromkeys(graph, 2), tn.GraphState.product(graph, vectors)
        rank = 12 if max(degree for _, degree in graph.degree) < 5 else 7
        equation = tn.Schrodinger(tn.GraphOperator.from_terms(graph, terms, dims))
        options = {"observe": {0: Z}, "method": tn.Converged(tol, rank=rank)}
        run, seconds = timed(tn.evolve, equation, y0, times, **options)
        a, psi = -1j * matrix(terms, [2] * len(graph)), y0.to_dense().ravel() + 0j
        states = scipy.sparse.linalg.expm_multiply(a, psi, 0, times[-1], len(times))
        exact = abs(states) ** 2 @ (1 - 2 * np.indices([2] * len(graph)).reshape(len(graph), -1).T)
        errors, bars = abs(run.observed[0] - exact), run.observed_error[0]
        worst = errors[bars <= tol].max() / tol
        rows.append((bars.max() <= tol, errors.max() <= bars.max(), worst, seconds))
        if args.verbose or worst > 1:
            print(
                seed,
                f"error {errors.max():.1e}, bar {bars.max():.1e}, {worst:.2f} tol",
                flush=True,
            )
    reached, covered, worst, seconds = np.transpose(rows)
    print(
        f"{len(rows)} problems: {reached.sum():.0f} reach tol, {covered.sum():.0f} are covered, "
        f"worst value within tol is off by {worst.max():.2f} tol; {seconds.sum():.0f} s"
    )


def clusters():
    """The same patches at rank 3, measured as a large lattice is, against the dense state."""
    errors = []
    for seed in range(args.first, args.first + args.count):
        graph, terms, vectors, times = drawn(seed)
        h, random = (
            tn.GraphOperator.from_terms(graph, terms, dict.fromkeys(graph, 2)),
            np.random.default_rng(seed),
        )
        y0, options = tn.GraphState.product(graph, vectors), {"dt": 0.1, "method": tn.TEBD(3)}
        y = tn.evolve(tn.Schrodinger(h), y0, times[[0, random.integers(1, 4)]], **options).state
        (a, b), far = random.choice([*graph.edges]).tolist(), int(random.integers(len(graph)))
        twin, products = tn.GraphState(y), [{a: Z}, {b: X}, {a: Y, b: Y}, {a: Z, far: Z}]
        for product, tol in zip(products, random.choice([1e-2, 1e-3], 4)):
            with mock.patch.object(means, "_DENSE", 0):
                try:
                    value = twin.expect(product, tol=tol)
                except tn.ConvergenceError:
                    value = np.nan
            errors.append(abs(value - y.expect(product)) / tol)
            if errors[-1] > 1:
                print(f"{seed}: {[*product]}, tol {tol:g}, off by {errors[-1]:.2f} tol", flush=True)
    print(
        f"{len(errors)} means: {np.isnan(errors).sum()} refused, worst {np.nanmax(errors):.2f} tol"
    )


def square():
    """The middle spin of 10 x 10 in a critical field."""
    graph, times = nx.grid_2d_graph(10, 10), np.linspace(0, 1, 6)
    equation, options = tn.Schrodinger(tn.models.ising(graph, g=3)), {"observe": {0: {(5, 5): Z}}}
    run, seconds = timed(
        tn.evolve, equation, up(graph), times, method=tn.Converged(1e-2), **options
    )
    print(
        *(
            f"t = {t:.1f}: {z:.3f} +- {bar:.0e}"
            for t, z, bar in zip(times, run.observed[0], run.observed_error[0])
        ),
        sep="\n",
    )
    print(f"rank {run.stats['max_rank']}, {len(run.stats['runs'])} runs, {seconds:.0f} s")


def scaling():
    """Three steps at rank 3, and the spin on every site; the memory with that on one."""
    for side in 6, 12, 24:
        graph = nx.grid_2d_graph(side, side)
        equation, options = tn.Schrodinger(tn.models.ising(graph)), {"dt": 0.1, "observe": {0: Z}}
        run = functools.partial(tn.evolve, equation, up(graph), [0, 0.3], method=tn.TEBD(3))
        seconds = timed(run, **options)[1]
        tracemalloc.start()
        run(**options | {"observe": {0: {(1, 1): Z}}})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = f"{1e3 * seconds / side**2:.1f} ms and {peak / 1e3 / side**2:.0f} kB for each"
        print(f"{side**2} sites: {each}", flush=True)


CASES = {case.__name__: case for case in (circuit, race, coverage, clusters, square, scaling)}
parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cases", nargs="+", choices=CASES)
parser.add_argument(
    "--angles", type=int, nargs="+", default=range(4), help="of circuit, from 0 to 3"
)
parser.add_argument("--first", type=int, default=0, help="the first seed of coverage")
parser.add_argument("--count", type=int, default=100, help="its number of problems")
parser.add_argument("--verbose", action="store_true")
args = parser.parse_args()
with threadpool_limits(1):
    for case in args.cases:
        CASES[case]()
