"""Runs and objects of which the release with format version 3 has left files in tests/fixtures.

The files must never be written again: every later release has to open them.
"""

from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse

import tnflow as tn

FIXTURES = Path(__file__).parent / "fixtures" / "version-3"
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
H = tn.MPO.from_terms(
    [*((1, {i: X, i + 1: X}) for i in range(4)), *((0.75, {i: Z}) for i in range(5))], [2] * 5
)
DECAY = tn.MPO.from_terms([(1, {2: np.array([[0, 1], [0, -1]])})], [2] * 5)
UP = tn.MPS.product([[1, 0]] * 5)
TIMES = [0, 0.25, 0.5, 0.75, 1]


def inherited(kind, **options):
    """A subclass whose schedule is its parent's."""
    return type("Same", (kind,), {"schedule": lambda self, y: kind.schedule(self, y)})(**options)


# The factor and the operator of a linear equation, the method and dt. They broke off at t = 0.5.
RUNS = {
    "adaptive-unitary": (-1j, H, tn.Adaptive(1e-6), None),
    "adaptive-damped": (1, 2 * DECAY - H, tn.Adaptive(1e-6), None),
    "adaptive-stiff": (1, 2.0**17 * DECAY - H, tn.Adaptive(1e-6), None),
    "own-splitting": (-1j, H, inherited(tn.Splitting, rank=4), 0.125),
    "own-two-site": (-1j, H, inherited(tn.TwoSite), 0.125),
    "own-bug": (-1j, H, inherited(tn.BUG, order=2), 0.125),
}


def run(name, checkpoint, observer=lambda t, y: t):
    factor, a, method, dt = RUNS[name]
    equation = tn.Linear(a) if factor == 1 else tn.Schrodinger(a)
    options = {"dt": dt, "method": method, "observe": {"t": observer}, "checkpoint": checkpoint}
    return tn.evolve(equation, UP, TIMES, **options)


def pickled():
    """One object of each public class that can be pickled."""
    graph, charges = nx.star_graph(3), tn.Charges.find(H)
    dims, wide = dict.fromkeys(graph, 2), scipy.sparse.diags(np.arange(256.0))
    state = tn.MPS([np.arange(4.0).reshape(1, 2, 2), np.arange(4.0).reshape(2, 2, 1)])
    return {
        "state": state,
        "operator": H,
        "charged": UP.with_charges(charges),
        "charged operator": H.with_charges(charges),
        "sparse sites": tn.MPO.from_terms([(1, {0: wide}), (1, {1: X})], [256, 2]),
        "tree": tn.TreeState.product(graph, dict.fromkeys(graph, [1, 2])),
        "tree operator": tn.TreeOperator.from_terms(graph, [(1, {0: X, 2: Z})], dims),
        "sparse": tn.Sparse([[0, 1]], [2.0], [2, 2]),
        "network": tn.Network(state),
        "lazy": tn.lazy(state) * state + state,
        "equations": [
            tn.Schrodinger(H),
            tn.Linear([H, (DECAY, np.cos)], UP),
            tn.Lindblad(H, [(0.5, {0: Z})]),
        ],
        "given": [tn.Curve(np.cos), tn.Field(np.multiply)],
        "methods": [tn.Splitting(rank=4), tn.TwoSite(), tn.BUG(order=2), tn.Adaptive(1e-3)],
        "rewrites": tn.Splitting().schedule(state),
        "solution": tn.evolve(tn.Schrodinger(H), UP, [0], method=tn.TwoSite()),
        "models": [charges, tn.models.SineBasis(4, (0, 1)), tn.models.fermion()],
    }
