"""Notice when the compression of single-precision data has kept its rounding noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.errors import warn
from tnflow.tensors.data import TreeData


def warn_of_noise(x: TreeData, data: Any, name: str, rank: int | None, tol: float) -> None:
    """Warn if `x`, compressed from `data`, has a higher rank than the digits of `data` justify.

    Exact data of low rank pass, and so does a caller who has asked for this rank or for ``tol=0``.
    """
    dtype = np.asarray(data).dtype if isinstance(data, Sequence) else getattr(data, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fc" or x.max_rank == rank:
        return
    digits = np.finfo(dtype).precision
    resolution = float(f"1e-{digits}")
    if digits < np.finfo(float).precision and 0 < tol < resolution:
        needed = x.rounded(None, resolution).max_rank
        if needed < x.max_rank:
            warn(
                f"tol = {tol:g} is below the precision of {name}, which is {dtype.name}, so its "
                f"rounding errors raise the rank from {needed} to {x.max_rank}; pass "
                f"tol={resolution:g}, or compute {name} in double precision"
            )
