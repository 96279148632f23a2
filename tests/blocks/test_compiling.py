"""Machine code is made once, is never stale, and needs neither a folder nor a compiler."""

import os
import pathlib
import shutil
import subprocess
import sys

import pytest

import tnflow as tn

TESTS = pathlib.Path(__file__).parents[1]
# It prints a result that passes through another file, and how many functions it has compiled.
PROGRAM = """
import numpy as np
from numba.core import event
from tnflow.blocks.bonds import by_ascending_charge, dual_table
with event.install_recorder("numba:compile") as record:
    charges, shapes = np.array([[1], [0]]), np.array([[1, 1], [1, 1]])
    assert by_ascending_charge(charges, shapes, np.array([1j, 2]))[0] == 2
    print(dual_table(np.array([[1, 5], [1, 2]]))[1, 1], len(record.buffer) > 0)
"""


@pytest.fixture
def installation(tmp_path):
    """A copy of the compiled layer alone, which has never run."""
    for name in ("blocks", "runtime"):
        source, ignore = pathlib.Path(tn.__file__).parent / name, shutil.ignore_patterns("__py*")
        shutil.copytree(source, tmp_path / "tnflow" / name, ignore=ignore)
    (tmp_path / "tnflow" / "__init__.py").touch()
    return tmp_path


def environment(**settings):
    return {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | settings


def start(folder, stderr=subprocess.PIPE, **settings):
    home = str(folder / "home")
    env = environment(HOME=home, XDG_CACHE_HOME=home, PYTHONDONTWRITEBYTECODE="1", **settings)
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=stderr)


def output(process):
    printed, complaints = process.communicate(timeout=300)
    assert not process.returncode and not complaints, complaints
    return printed.decode().strip()


@pytest.mark.slow
def test_processes_that_start_at_once_leave_code_for_the_next(installation):
    assert {output(p)[0] for p in [start(installation) for _ in range(3)]} == {"3"}
    assert output(start(installation)) == "3 False"
    assert output(start(installation, NUMBA_BOUNDSCHECK="1")) == "3 True"


@pytest.mark.slow
def test_an_edit_of_another_file_is_compiled(installation):
    assert output(start(installation)) == "3 True"
    file = installation / "tnflow" / "blocks" / "layouts.py"
    before = file.stat()
    file.write_text(file.read_text().replace("charge % period if", "charge * period if"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert output(start(installation)) == "-10 True"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="its home is not told by the environment")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_installation(has_home, installation):
    # A file in the place of a folder stops even the superuser.
    (installation / "tnflow" / "blocks" / "__pycache__").touch()
    (installation / "home").mkdir() if has_home else (installation / "home").touch()
    assert [output(start(installation)) for _ in range(2)] == ["3 True", f"3 {not has_home}"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_only_compiling_is_announced_on_a_terminal(installation):
    screen, terminal = os.openpty()
    try:
        for _ in range(2):
            output(start(installation, terminal))
        assert os.read(screen, 1000).count(b"compiling") == 1
    finally:
        os.close(screen), os.close(terminal)


@pytest.mark.slow
def test_the_source_runs_without_the_compiler():
    tests = (
        "blocks/test_factors.py",
        "blocks/test_tables.py",
        "test_generated.py::test_measurements[700]",
    )
    command = [sys.executable, "-m", "pytest", *(str(TESTS / name) for name in tests)]
    command += ["-p", "no:cacheprovider", "-k", "not large_product and not near_the_best"]
    env = environment(NUMBA_DISABLE_JIT="1")
    done = subprocess.run(command, cwd=TESTS.parent, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout
