"""A local product, compiled to a list of NumPy calls on fixed buffers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas

from tnflow.linalg.workspace import Workspace

# The multiply-adds that take as long as one call of NumPy.
CALL = 8000
# Below this many multiply-adds, BLAS libraries have fast paths for real matrices alone.
_SMALL_PRODUCT = 250_000

_Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Kernel:
    """The calls of one product, for one shape and precision.

    The methods that record calls run once, when the kernel is built. Then `bind` takes in the
    blocks of each local problem, and `apply` is all that is left for the Krylov loop. Kernels of
    one precision share their memory, so only the one that was bound last can be applied.

    Attributes
    ----------
    blocks : list of ndarray
        Where the environment blocks are put, with the axes (channel, bra, ket).
    vector, result : ndarray
        The flat input and output. Whoever builds the kernel sets them.
    """

    vector: np.ndarray
    result: np.ndarray

    def __init__(
        self, block_shapes: Sequence[tuple[int, ...]], dtype: Any, space: Workspace
    ) -> None:
        self.dtype, self._space, self._buffers = np.dtype(dtype), space, 0
        self._setup: list[_Call] = []
        self._calls: list[_Call] = []
        self.blocks = [self.buffer(*shape) for shape in block_shapes]

    def bind(self, blocks: Sequence[np.ndarray]) -> None:
        """Take in the environment blocks, and prepare the matrices that depend on them."""
        for buffer, block in zip(self.blocks, blocks):
            buffer[...] = block
        for function, arguments in self._setup:
            function(*arguments)

    def run(self) -> None:
        """Compute `result` from `vector`."""
        for function, arguments in self._calls:
            function(*arguments)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the product with the flat vector `x` into `out`."""
        self.vector[...] = x
        self.run()
        out[...] = self.result

    def buffer(self, *shape: int) -> np.ndarray:
        """Return a new buffer."""
        self._buffers += 1
        return self._space.array((self._buffers, self.dtype.char), shape, self.dtype)

    def call(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Record a call of the product."""
        self._calls.append((function, arguments))

    def accumulate(self, term: np.ndarray, total: np.ndarray) -> None:
        """Record ``total += term``, for contiguous buffers."""
        self.call(
            blas.get_blas_funcs("axpy", dtype=self.dtype), term.reshape(-1), total.reshape(-1)
        )

    def combined(self, weights: np.ndarray, leg: int) -> np.ndarray:
        """Return the buffer in which `bind` leaves sums of the channels of a block."""
        block = self.blocks[leg]
        sums = self.buffer(len(weights), *block.shape[1:])
        flat = block.reshape(len(block), -1), sums.reshape(len(sums), -1)
        self._setup.append(_product(*_in_common_type(weights, *flat)))
        return sums

    def arranged(self, view: np.ndarray) -> np.ndarray:
        """Return the buffer in which `bind` leaves a contiguous copy of `view`."""
        copy = self.buffer(*view.shape)
        self._setup.append((copy.__setitem__, (..., view)))
        return copy

    def from_left(self, matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Record ``out = matrix @ x``."""
        self._calls.append(_product(matrix, x, out))

    def from_right(
        self, x: np.ndarray, matrix: np.ndarray, out: np.ndarray, split: int = -1
    ) -> None:
        """Record ``out = x @ matrix``, where the matrix is any view of what `bind` prepares.

        The axes of `matrix` are those of a batch, as in `out`, then rows, and from `split` columns.
        """
        batch, rows, columns = matrix.shape[: out.ndim - 2], x.shape[-1], out.shape[-1]
        if self.dtype.kind != "c" or x.shape[-2] * rows * columns > _SMALL_PRODUCT:
            self._calls.append(
                _product(x, self.arranged(matrix).reshape(*batch, rows, columns), out)
            )
            return
        # The real and imaginary parts of x meet the rows of the matrix and of i times the matrix.
        both = self.buffer(2, *matrix.shape).reshape(
            *matrix.shape[:split], 2, *matrix.shape[split:]
        )
        plain, turned = np.moveaxis(both, split - 1, 0)
        self._setup.append((plain.__setitem__, (..., matrix)))
        self._setup.append((np.multiply, (plain, np.array(1j, self.dtype), turned)))
        self._calls.append(
            _product(_real(x), _real(both).reshape(*batch, 2 * rows, 2 * columns), _real(out))
        )

    def on_site(self, factor: np.ndarray, before: int, x: np.ndarray, out: np.ndarray) -> None:
        """Record the product with a matrix, or a diagonal given as a column, on a site axis.

        The axes that come before it have the total size `before`.
        """
        factor, x, out = _in_common_type(factor, x, out)
        rows, columns = factor.shape
        lead = (before,) if before > 1 else ()
        if columns == 1 and x.size == out.size:
            self.call(np.multiply, factor, x.reshape(*lead, rows, -1), out.reshape(*lead, rows, -1))
        else:
            self.from_left(factor, x.reshape(*lead, columns, -1), out.reshape(*lead, rows, -1))


def _product(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> _Call:
    # `dot` starts faster than `matmul`, but clears its output first and needs contiguous arrays.
    if out.size < 4096 and all(a.ndim == 2 and a.flags.c_contiguous for a in (first, second, out)):
        return first.dot, (second, out)
    return np.matmul, (first, second, out)


def _in_common_type(factor: np.ndarray, x: np.ndarray, out: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cast a factor to the precision of `x`; a real one acts on both parts of a complex number."""
    if factor.dtype.kind != "c":
        x, out = _real(x), _real(out)
    return np.ascontiguousarray(factor, x.dtype), x, out


def _real(array: np.ndarray) -> np.ndarray:
    return array.view(array.real.dtype)
