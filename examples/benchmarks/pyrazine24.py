"""Time pyrazine with 24 modes on its tree against a chain, and `arrange` against the usual order.

By default this runs examples/pyrazine_24.py, and then a few of the 150 steps of 0.5 fs that a chain
of rank 48 takes to the same accuracy. With --arrange it runs 75 fs at one rank for all bonds: on
the order of the MCTDH operator file, and on the chain and the tree from `arrange`. Errors are
against the chain of rank 64 in the example. Times are processor seconds on one thread.
"""

import argparse
import ast
import runpy
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np
from threadpoolctl import threadpool_limits

import tnflow as tn
from tnflow.models.molecules import pyrazine_terms
from tnflow.models.pyrazine_parameters import MODES

EXAMPLE = Path(__file__).parents[1] / "pyrazine_24.py"
LEVELS = {mode: levels for mode, (_, levels) in MODES.items()}
DIMS = {"el": 2} | LEVELS
START = {name: np.eye(size)[int(name == "el")] for name, size in DIMS.items()}
# A chain with the electronic state among the modes that couple to it most strongly.
ORDER = [
    "11", "16b", "20b", "14", "18b", "19b", "17a", "16a", "13", "19a", "18a", "12", "10a", "el",
    "6a", "1", "9a", "8a", "2", "8b", "6b", "3", "7b", "4", "5",
]  # fmt: skip


def pyrazine24(order=ORDER):
    """Return a chain's Hamiltonian for times in fs, and the ground state lifted to S2."""
    terms = pyrazine_terms(LEVELS, [order.index(name) for name in DIMS])
    h = tn.MPO.from_terms(terms, [DIMS[name] for name in order])
    return h, tn.MPS.product([START[name] for name in order])


def race_the_chain():
    with tempfile.TemporaryDirectory() as folder:
        sys.argv = [str(EXAMPLE), "--output", str(Path(folder, "figure.png"))]
        seconds = runpy.run_path(str(EXAMPLE))["seconds"]
    h, psi = pyrazine24()
    equation, rough = tn.Schrodinger(h), tn.Splitting(rank=12, local_tol=1e-4)
    psi = tn.evolve(equation, psi, [0, 20], dt=1.25, method=rough).state.pad(48)
    clock = {"clock": lambda t, psi: time.process_time()}
    for local_tol in (1e-4, 1e-10):  # as in the example, and the default
        method = tn.Splitting(local_tol=local_tol)
        run = tn.evolve(equation, psi, [0, 0.5, 1, 1.5], dt=0.5, method=method, observe=clock)
        psi, whole = run.state, 150 * np.diff(run.observed["clock"]).min()
        print(
            f"chain of rank 48, local_tol={local_tol:g}: {whole:.0f} s by the best of three steps, "
            f"or {whole / seconds:.1f} times as long"
        )


def known(name):
    """Return a list of reference values from the example, without running it."""
    for statement in ast.parse(EXAMPLE.read_text("utf-8")).body:
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == name:
            return ast.literal_eval(statement.value)
    raise KeyError(name)


def race_the_orders(ranks, dt):
    terms = pyrazine_terms(LEVELS, list(DIMS))
    graphs = {
        "the file's order": nx.path_graph(DIMS),
        "`arrange(chain=True)`": tn.models.arrange(terms, DIMS, chain=True),
        "`arrange`": tn.models.arrange(terms, DIMS),
    }
    observe = {
        "AUTOCORRELATION": lambda t, psi: psi.conj().inner(psi),
        "S2_POPULATION": {"el": np.diag([0, 1])},
    }
    print("| Sites in | Rank | s | Error of a(t) | Error of the population |\n" + "|---" * 5 + "|")
    for name, graph in graphs.items():
        equation = tn.Schrodinger(tn.TreeOperator.from_terms(graph, terms, DIMS))
        psi0, t = tn.TreeState.product(graph, START), np.linspace(0, 75, 31)
        for rank in ranks:
            began, method = time.process_time(), tn.Splitting(rank=rank, local_tol=1e-4)
            seen = tn.evolve(equation, psi0, t, dt=dt, method=method, observe=observe).observed
            errors = " | ".join(
                f"{np.abs(seen[key][1:] - known(key)).max():.3f}" for key in observe
            )
            print(f"| {name} | {rank} | {time.process_time() - began:.0f} | {errors} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--arrange", action="store_true", help="compare orders of the sites")
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 24], help="for --arrange")
    parser.add_argument("--dt", type=float, default=0.5, help="the step in fs, for --arrange")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.arrange:
            race_the_orders(args.ranks, args.dt)
        else:
            race_the_chain()


if __name__ == "__main__":
    main()
