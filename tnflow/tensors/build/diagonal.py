"""The operator that multiplies by a tensor, entry by entry."""

from typing import Any

from tnflow.arrays.patterns import Pattern
from tnflow.tensors.arithmetic import sparse_sites
from tnflow.tensors.base import data_of
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState


def diag(x: TreeState) -> Any:
    """Return the diagonal operator for which ``diag(x) @ y`` is the entrywise ``x * y``.

    This turns a potential from `cross` into a term of an equation. It has the ranks of `x`, and the
    integrators multiply only by its diagonals.

    Parameters
    ----------
    x : state
        The diagonal.

    Returns
    -------
    MPO or TreeOperator
        On the tree of `x`, without charges.
    """
    if not isinstance(x, TreeState):
        raise TypeError(f"x must be an MPS or a TreeState, not {type(x).__name__}")
    data = data_of(x).dense
    kind = MPO if isinstance(x, MPS) else TreeOperator
    sites = zip(data.cores, map(Pattern, data.tree.sizes))
    return sparse_sites.on_patterns(kind, data.tree, sites).tensor()
