"""One cycle of GMRES.

SciPy's cannot give up early, and with it `stiff.py jumps` takes 1.7 times as long.
"""

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.blocks.krylov import FEW_VECTORS
from tnflow.local.arnoldi import Arnoldi, Basis
from tnflow.local.maps import MatVec


def gmres(
    product: MatVec, rhs: np.ndarray, tol: float, most: int, gives_up: bool = False
) -> tuple[np.ndarray, float]:
    """Return a solution and its relative residual, once that is `tol` or after the `most` products.

    If it `gives_up`, it also stops when even twice its rate so far would not reach `tol` in time.
    """
    length = norm(rhs)
    if length == 0:
        return rhs, 0.0
    basis = Basis.starting_with(rhs / length, most)
    arnoldi = Arnoldi(basis)
    # The least residual is 1 / norm(null), where null @ projected = 0 and null[0] = 1.
    null = np.eye(1, most + 1, dtype=rhs.dtype)[0]
    for count in range(1, most + 1):
        if not (beta := arnoldi.extend(product)):
            break
        null[count] = -null[:count].dot(arnoldi.projected[:count, count - 1]) / beta
        residual = 1 / norm(null)
        is_slow = gives_up and count > FEW_VECTORS and residual ** (2 * most / count) > tol
        if residual <= tol or is_slow:
            break
    small, target = arnoldi.projected[: count + 1, :count], np.eye(1, count + 1)[0]
    weights = np.linalg.lstsq(small, target, rcond=None)[0]
    return length * weights @ basis.matrix[:count], norm(small @ weights - target)
