import collections
import gc

import matplotlib
import pytest
import scipy.linalg  # noqa: F401 - loads its BLAS, so that the limit below reaches it
import threadpoolctl
from hypothesis import HealthCheck, settings

from tnflow.runs.run import Run

matplotlib.use("Agg")
threadpoolctl.threadpool_limits(1)  # parallel workers would fight over the cores
settings.register_profile(
    "tnflow",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("tnflow")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that the tests have imported


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A path for Hypothesis, which cannot have a new fixture for each example."""
    return tmp_path_factory.mktemp("storage") / "scratch.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.npz"


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps that are taken, and presses Ctrl-C when none are left."""
    counter, step = collections.Counter(left=10**9), Run._step

    def counting(*args):
        if not counter["left"]:
            raise KeyboardInterrupt
        counter.update(left=-1, taken=1)
        return step(*args)

    monkeypatch.setattr(Run, "_step", counting)
    return counter


@pytest.fixture
def dask_client(tmp_path):
    """A client of two worker processes on loopback."""
    import distributed

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
