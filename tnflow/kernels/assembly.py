"""The groups of a local product or of an environment update, as a template and its constants."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.legs import Charge, Leg, Modulo, add
from tnflow.kernels.groups import Group
from tnflow.kernels.packing import Axes
from tnflow.kernels.routine import Role, Routine
from tnflow.kernels.structure import Constants, Part, Structure
from tnflow.kernels.wiring import Wiring

Parts = Sequence[tuple[Group, Routine]]

# The nodes of a chain differ in their numbers far more often than in their structure.
_structure = functools.lru_cache(maxsize=1024)(Structure)


class Assembly:
    """Some groups as one template. `sites` has the size or the `Leg` of each site.

    Attributes
    ----------
    structure : Structure
        What it has in common with operators that differ only in their numbers.
    sparse : list of dict
        The sparse matrices whose images follow the vector in the source.
    """

    def __init__(
        self,
        parts: Parts,
        wiring: Wiring,
        axes: Axes,
        sites: Sequence[Any],
        modulo: Modulo,
        is_open: bool,
        skipped: int | None,
    ) -> None:
        self._groups, self.sparse, forms = [group for group, _ in parts], list[Any](), []
        transfers = tuple(map(tuple, wiring.transfers))
        if axes.cut is None:
            transfers = tuple(((),) * width for width in wiring.widths)
            sites = [Leg.of((), [((), size)]) for size in sites]
        on_kets = dict(zip(map(axes.ket, axes.sites), sites))
        for group, routine in parts:
            if group.sparse and not (self.sparse and group.sparse is self.sparse[-1]):
                self.sparse.append(group.sparse)  # once for the parts of a group
            labels = group.channel_labels
            used = tuple((k, labels[k], tuple(on_leg.tolist())) for k, on_leg in group.used.items())
            constants = (o.labels for o in routine.task.operands if o.role is Role.CONSTANT)
            shared = zip(group.shared_matrices, constants)
            changes = tuple(_change(matrix, on_kets[labels[-1]]) for matrix, labels in shared)
            image = len(self.sparse) if group.sparse else 0
            forms.append(Part(routine, used, tuple(group.legs), changes, image))
        self.structure = _structure(
            tuple(forms), transfers, axes, tuple(sites), modulo, is_open, skipped
        )

    def constants(self, dtype: Any) -> Constants:
        """Return the constants for products in `dtype`."""
        return self.structure.constants([c for g in self._groups for c in g.constants], dtype)


def _change(matrix: np.ndarray, site: Leg) -> Charge:
    """Return what a matrix adds to the charge of its site."""
    if not site.modulo:
        return ()
    (out, into), charges = np.argwhere(matrix)[0], site.by_index
    return add(site.modulo, charges[out], charges[into], -1)
