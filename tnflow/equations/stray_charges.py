"""Measure how much of a state has left the charge sector in which it began."""

import math

import numpy as np

from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.charges import Charges, site_legs

# The relative change under a symmetry up to which a start counts as having a definite charge.
_DEFINITE = 1e-12


def stray_part(start: TreeData, end: TreeTensor, charges: Charges) -> float:
    """Return about the largest relative part of `end` that lacks a definite charge of `start`.

    A tensor with a definite charge only changes its phase under the symmetry. All charges are tried
    together, and if `start` does not have them all, each of the first few alone.
    """
    legs = site_legs(charges, start.tree)
    # Any angle is a symmetry of U(1); these turn no small difference of charges by nearly 2 pi.
    angles = np.array(
        [2 * math.pi / n if n else 1 + math.sqrt(k + 2) % 1 for k, n in enumerate(legs[0].modulo)]
    )
    y0 = start.from_canonical(start.canonical.divided(start.canonical))
    for chosen in [angles, *np.diag(angles)[:4]] if len(angles) > 1 else np.diag(angles):
        phases = [np.exp(1j * np.array(leg.by_index).dot(chosen)) for leg in legs]
        if start.legs == 2:
            phases = [np.outer(phase, phase.conj()).ravel() for phase in phases]
        turned_start, turned_end = (_turned(x, phases) for x in (y0, end))
        factor = y0.inner(turned_start)
        if turned_start.distance(factor * y0) <= _DEFINITE:
            return turned_end.distance(factor * end) / 2
    return 0.0


def _turned(x: TreeTensor, phases: list[np.ndarray]) -> TreeTensor:
    data = data_of(x)
    return data.with_cores(
        core * phase.reshape(-1, *[1] * (core.ndim - 1)) for core, phase in zip(data.cores, phases)
    )
