"""Products of dense matrices, or of stacks of them, that keep real factors real and use threads."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from tnflow.arrays.instructions import Buffer, Instruction
from tnflow.arrays.tables import NO_REALS
from tnflow.arrays.templates import End, Given, Template
from tnflow.blocks.calls import Bank, Operation
from tnflow.runtime import threads

Multiply = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Entries of a real factor below which making it complex costs less than avoiding that.
_CHEAP_CAST = 512
# Uses of each entry of a complex factor from which a transposed copy of it pays.
_REUSE = 48


def as_real(array: np.ndarray) -> np.ndarray:
    """Return a complex array as the real one that it is in memory, with twice the columns.

    A real matrix can act on that from the left, with half the arithmetic of a complex product.
    """
    return array.view(array.real.dtype)


def outer_rows(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return for each row the flat outer product of that row in all `matrices`."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (product[:, :, None] * matrix[:, None]).reshape(len(product), -1)
    return product


def matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right``, by a table of calls if it is large enough for threads to share."""
    (rows, inner), columns = left.shape, right.shape[1]
    is_large = rows * inner * columns >= threads.PARALLEL_WORK and threads.is_managed()
    if not is_large or left.dtype != right.dtype or left.dtype.char not in "dD":
        return left.dot(right)
    template = _product_template(left.flags.f_contiguous, right.flags.f_contiguous)
    first, second = (m.ravel("F" if m.flags.f_contiguous else "C") for m in (left, right))
    table = template.lower(np.array([rows, columns, inner], np.int64)).product
    flat = np.empty(rows * columns, left.dtype)
    table.run(first, flat, flat, flat, second, NO_REALS)
    return flat.reshape(rows, columns)


@functools.cache
def _product_template(turns_left: bool, turns_right: bool) -> Template:
    row, column, inner = range(3)
    left = Buffer((inner, row) if turns_left else (row, inner))
    right = Buffer((column, inner) if turns_right else (inner, column))
    out, legs = Buffer((row, column)), {label: End(label) for label in (row, column, inner)}
    banks = {left: Bank.SOURCE, right: Bank.CONSTANTS, out: Bank.TARGET}
    product = Instruction(Operation.MATMUL, out, (left, right), ((row,), (column,), (inner,)))
    return Template([product], {b: Given(legs, (), bank) for b, bank in banks.items()}, False)


def stacked_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right`` through BLAS, which needs adjacent entries in rows or in columns."""
    if left.itemsize not in left.strides[-2:]:
        left = np.ascontiguousarray(left)
    if right.itemsize not in right.strides[-2:]:
        right = np.ascontiguousarray(right)
    return left @ right


def mixed_product(product: Multiply, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``product(left, right)`` for factors of different types, by `as_real` if that pays."""
    if product is np.multiply:
        return product(left, right)
    if left.dtype == float and right.dtype == complex:
        if _pays(left, right):
            return product(left, as_real(np.ascontiguousarray(right))).view(complex)
    elif left.dtype == complex and right.dtype == float:
        real, other = right.swapaxes(-1, -2), left.swapaxes(-1, -2)
        if real.size > _CHEAP_CAST and _copy_pays(real, other):
            return mixed_product(product, real, other).swapaxes(-1, -2)
    return product(left, right)


def _pays(real: np.ndarray, other: np.ndarray) -> bool:
    """Say whether ``real @ other`` is faster in real arithmetic than with `real` made complex."""
    if real.size <= _CHEAP_CAST and other.size <= _CHEAP_CAST:
        return False
    return other.flags.c_contiguous or _copy_pays(real, other)


def _copy_pays(real: np.ndarray, other: np.ndarray) -> bool:
    """Say whether real arithmetic is worth a rearranged copy of the complex factor `other`."""
    return real.size >= other.size or min(real.shape[-2:]) >= _REUSE
