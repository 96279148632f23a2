"""Read dense tensors, with the subsystems that QuTiP's objects list in their own ``dims``."""

import itertools
import math
import numbers
import operator
from typing import Any

import numpy as np

from tnflow.runtime.checks import as_array, is_foreign_matrix
from tnflow.tensors.arithmetic.algebra import dense_shape
from tnflow.tensors.tree import Tree

Shape = tuple[int, ...]


def subsystems(value: Any) -> list[Shape]:
    """Return the sizes of the subsystems: once for a ket or a bra, and twice for an operator.

    Arrays have none. Nor have superoperators and restricted spaces, which are no plain products.
    """
    dims = getattr(value, "dims", None) if is_foreign_matrix(value) else None
    if not isinstance(dims, list | tuple) or not all(
        isinstance(side, list | tuple) and all(isinstance(n, numbers.Integral) for n in side)
        for side in dims
    ):
        return []
    is_product = tuple(map(math.prod, dims)) == np.shape(value)
    return [tuple(map(int, side)) for side in dims if is_product and math.prod(side) > 1]


def as_tensor(value: Any, name: str) -> np.ndarray:
    """Return `value` as an array, with an axis for each of its subsystems if it has any."""
    array = as_array(value, name)
    return array.reshape(sum(subsystems(value), ()) or array.shape)


def read_dense(tree: Tree, legs: int, value: Any, name: str) -> np.ndarray:
    """Return the dense form of a state (1 leg on a site) or an operator (2 legs), checked."""
    array, shape, sides = as_array(value, name), dense_shape(tree, legs), subsystems(value)
    if legs == 1 and sides and array.size == math.prod(shape):
        array = array.reshape(shape)
    if array.shape not in (shape, tree.shape * legs, (math.prod(shape),)):
        raise ValueError(f"{name} has shape {array.shape}, but dims calls for {shape}")
    if sides and not _is_regrouping(sum(sides, ()), tree.shape * legs):
        raise ValueError(
            f"{name} has the dims {value.dims}, but it is cut into sites of the sizes "
            f"{list(tree.shape)}, which mixes its subsystems. Bring them into the order of the "
            "sites with .permute(order), or pass .full() if these cuts are meant"
        )
    return array


def _is_regrouping(first: Shape, second: Shape) -> bool:
    """Tell whether one shape comes from the other by joining neighbouring axes."""
    a, b = ({1, *itertools.accumulate(shape, operator.mul)} for shape in (first, second))
    return a <= b or b <= a
