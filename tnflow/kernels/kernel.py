"""A local product or an environment update that is ready to run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import Core, values
from tnflow.arrays.patterns import along
from tnflow.arrays.templates import Lowered
from tnflow.kernels.structure import Constants
from tnflow.local.maps import Tabulated
from tnflow.runtime.workspace import Workspace


class Kernel(Tabulated):
    """The product with flat vectors, once the set-up has taken in the environment `blocks`.

    It computes in the type of `constants`. Kernels share their memory, so only the last one of each
    precision can be applied.

    Attributes
    ----------
    table : Table
        The calls of one product.
    banks : tuple of ndarray
        What they need beside the source and the target.
    """

    def __init__(
        self,
        lowered: Lowered,
        constants: Constants,
        blocks: Sequence[Core],
        space: Workspace,
        sparse: Sequence[dict[int, Any]],
        shape: tuple[int, ...],
    ) -> None:
        (setup, self.table, needs), dtype = lowered, constants.entries.dtype
        self.size, self._needed = needs.target, needs.source
        self._space, self._sparse, self._shape, self._dtype = space, sparse, shape, dtype
        scratch = space.vector("scratch", needs.scratch, dtype)
        kept = space.vector(kept_name(dtype), needs.kept, dtype)
        self.banks = scratch, kept, constants.entries, constants.reals
        is_plain = not (sparse or self.table.is_shared) and dtype.char in "dD"
        is_plain &= needs.source == needs.target
        self.arguments = (self.table.calls, *self.banks) if is_plain else None
        source = np.concatenate([*map(values, blocks)] or [scratch[:0]], None, dtype=dtype)
        if len(source) != needs.environments:
            raise ValueError("the environment blocks do not fit the centre")
        setup.run(source, scratch, *self.banks)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the product with `x` into `out`."""
        if self._sparse:
            x = np.concatenate([x, *(self._image(x, matrices) for matrices in self._sparse)], None)
        if len(x) != self._needed or len(out) != self.size:
            raise ValueError("a vector does not fit the local operator")
        if x.dtype == out.dtype == self._dtype:
            self.table.run(x, out, *self.banks)
            return
        both = self._space.vector("converted", len(x) + len(out), self._dtype)
        source, target = both[: len(x)], both[len(x) : len(x) + len(out)]
        source[:] = x
        self.table.run(source, target, *self.banks)
        out[:] = target

    def _image(self, x: np.ndarray, matrices: dict[int, Any]) -> np.ndarray:
        x = x.reshape(self._shape)
        for axis, matrix in matrices.items():
            x = along(matrix, x, axis)
        return x


def kept_name(dtype: np.dtype) -> str:
    """Return the name in the workspace of what lasts between products: one for each precision."""
    return "kept in single precision" if dtype.char in "fF" else "kept"
