import matplotlib
import scipy.linalg  # noqa: F401 - loads its BLAS, so that the limit below reaches it
import threadpoolctl
from hypothesis import HealthCheck, settings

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
