"""A problem with a closed form, and the checks that all tests of a series share."""

import numpy as np
import scipy.linalg

import tnflow as tn

X, Z, N = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), np.diag([1.0, 0])


def quench(sites=8, end=2.0, outputs=5):
    """Return the arguments of an XX quench from the Néel state, and the exact middle density."""
    times, hops = np.linspace(0, end, outputs), (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
    orbitals = [scipy.linalg.expm(-1j * t * hops)[sites // 2, ::2] for t in times]
    neel = tn.MPS.product([[1, 0], [0, 1]] * (sites // 2))
    arguments = tn.Schrodinger(tn.models.heisenberg(sites, delta=0)), neel, times
    return arguments, {"n": {sites // 2: N}}, (np.abs(orbitals) ** 2).sum(axis=1)


def assert_within_bars(solution, exact, tol, name="n"):
    bars = solution.observed_error[name]
    assert bars.shape == exact.shape and bars.dtype == float
    assert np.abs(solution.observed[name] - exact).max() <= bars.max() <= tol


def assert_same(first, second):
    np.testing.assert_array_equal(first.observed["n"], second.observed["n"])
    np.testing.assert_array_equal(first.observed_error["n"], second.observed_error["n"])
    assert [(repr(run["method"]), run["dt"]) for run in first.stats["runs"]] == [
        (repr(run["method"]), run["dt"]) for run in second.stats["runs"]
    ]
