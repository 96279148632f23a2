"""What users have stored with an earlier release."""

import shutil

import pytest
import released
from dense import error, propagate

import tnflow as tn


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
