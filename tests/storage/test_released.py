"""What users have stored with an earlier release."""

import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import released
from dense import error, propagate

import tnflow as tn

needs_numpy_2 = pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "2.0.0", reason="the arrays were pickled by NumPy 2"
)


@pytest.mark.parametrize("name", released.RUNS)
def test_a_checkpoint_resumes_within_its_tolerance(name, path):
    shutil.copy(released.FIXTURES / f"checkpoint-{name}.npz", path)
    factor, a, method, _ = released.RUNS[name]
    stored, seen = tn.load(path), []
    solution = released.run(name, path, lambda t, y: seen.append(t) or t)
    assert 0 not in seen and solution.stats["steps"] > stored.stats["steps"] > 0
    assert solution.observed["t"].tolist() == released.TIMES
    # A fixed step vouches for nothing before the break.
    start, length = (released.UP, 1) if hasattr(method, "tol") else (stored.state, 0.5)
    answer = propagate(length * factor * a.to_dense(), start.to_dense())
    assert error(solution.state, answer) < getattr(method, "tol", 1e-3)


@needs_numpy_2
def test_pickles_open():
    old, new = pickle.loads((released.FIXTURES / "objects.pickle").read_bytes()), released.pickled()
    for name, expected in new.items():
        if hasattr(expected, "to_dense"):
            assert type(old[name]) is type(expected)
            np.testing.assert_allclose(old[name].to_dense(), expected.to_dense(), atol=1e-14)
    for name in ("methods", "rewrites", "equations", "given"):
        assert repr(old[name]) == repr(new[name])
    for at, start in enumerate(["charged", None, "charged"]):
        first, second = (
            tn.evolve(
                objects["equations"][at],
                objects.get(start, released.UP),
                [0, 0.01],
                method=objects["methods"][1],
                dt=0.01,
            ).state
            for objects in (old, new)
        )
        assert first.distance(second) < 1e-12


@needs_numpy_2
def test_a_pickle_opens_before_tnflow_is_imported():
    program = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    command = [sys.executable, "-c", program, released.FIXTURES / "objects.pickle"]
    assert int(subprocess.check_output(command)) == len(released.pickled())
