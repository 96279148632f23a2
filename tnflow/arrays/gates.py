"""A gate: a matrix on one site or two, as an array with the axes (*out, *in)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import Core, multiply, spaces
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Leg, neutral


def as_gate(matrix: np.ndarray, sites: Sequence[Any]) -> Core:
    """Return a matrix on some `spaces`, without the entries that would change the charge."""
    if type(sites[0]) is not Leg:
        return matrix.reshape([*sites, *sites])
    modulo = sites[0].modulo
    layout = Layout(modulo, tuple(sites), tuple(site.dual for site in sites), neutral(modulo))
    return ChargedArray.from_dense(matrix.reshape([leg.size for leg in layout.legs]), layout)


def scaled_axis(core: Core, axis: int, factors: np.ndarray) -> Core:
    """Return `core` with each slice along `axis` multiplied by its factor."""
    return multiply(as_gate(np.diag(factors), [spaces(core)[axis]]), core, axis)
