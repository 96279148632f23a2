"""Runs and objects of which the release with format version 3 has left files in tests/fixtures.

The files must never be written again: every later release has to open them.
"""

from pathlib import Path

import numpy as np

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
