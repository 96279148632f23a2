"""Operations on one core, which is a dense array or a `ChargedArray`.

Frames, schedules and methods touch cores only through these functions, those of `factor`,
`truncation` and `subspaces`, and the planner's `contract`. So they need not know the kind.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from tnflow.arrays.charged import ChargedArray, tensordot
from tnflow.arrays.layouts import Layout, c_strides
from tnflow.arrays.legs import Leg, add
from tnflow.arrays.patterns import along
from tnflow.arrays.tables import NO_REALS
from tnflow.arrays.unfoldings import BlockDiagonal
from tnflow.blocks.slices import norms_of_slices
from tnflow.runtime.checks import as_array, require_memory

# An ndarray or a ChargedArray; and its unfolding, a 2-D ndarray or a BlockDiagonal.
Core: TypeAlias = Any
Matrix: TypeAlias = Any
Axes = tuple[int, ...]
# Writes a matrix as an isometry times its weights.
Factorise = Callable[[Matrix], tuple[Matrix, Matrix]]


def spaces(core: Core) -> tuple[Any, ...]:
    """Return the size of each axis, or its `Leg` if it has charges."""
    return core.legs if type(core) is ChargedArray else core.shape


def opposite(space: Any) -> Any:
    """Return one of `spaces` as the other end of its bond has it."""
    return space.dual if type(space) is Leg else space


def structure(core: Core) -> Hashable:
    """Return all that distinguishes a core from others, but for its values."""
    return (core.legs, core.total, core.size) if type(core) is ChargedArray else core.shape


def values(core: Core) -> np.ndarray:
    """Return the entries that are stored, in any order."""
    return core.data if type(core) is ChargedArray else core


def mapped(function: Callable[[np.ndarray], np.ndarray], core: Core) -> Core:
    """Apply an entrywise function that keeps zeros, or draw new values for a core."""
    return core.with_data(function(core.data)) if type(core) is ChargedArray else function(core)


def contiguous(core: Core) -> Core:
    """Return `core` in a layout that does not depend on how it was computed."""
    return core.standard() if type(core) is ChargedArray else np.ascontiguousarray(core)


def to_dense(core: Core) -> np.ndarray:
    """Return `core` as an ndarray."""
    if type(core) is not ChargedArray:
        return core
    require_memory(core.shape, core.dtype, "a core without its charges")
    return core.to_dense()


@functools.cache
def _moved(axes: int, source: int, target: int) -> tuple[int, ...]:
    order = [axis for axis in range(axes) if axis != source]
    return (*order[:target], source, *order[target:])


def move_axis(core: Core, source: int, target: int) -> Core:
    """Return a view of `core` with one axis in another place."""
    return core.transpose(_moved(core.ndim, source, target))


def other_axes(core: Core, axis: int) -> tuple[int, ...]:
    """Return all axes of `core` but one."""
    return _moved(core.ndim, axis, 0)[1:]


def as_matrix(core: Core, rows: Sequence[int], columns: Sequence[int]) -> Matrix:
    """Return the matrix whose rows and columns run over these axes."""
    if type(core) is ChargedArray:
        return BlockDiagonal.of(core.arranged(rows, columns))
    array = core.transpose(*rows, *columns)
    return array.reshape(math.prod(array.shape[: len(rows)]), -1)


def unfold(core: Core, axis: int) -> Matrix:
    """Return the matrix whose columns run over `axis` and whose rows run over all the others."""
    last = move_axis(core, axis, core.ndim - 1)
    if type(core) is ChargedArray:
        return BlockDiagonal.of(last.standard())
    return last.reshape(-1, core.shape[axis])


def column_scales(
    matrix: Matrix, shape: Sequence[int], factors: Mapping[int, np.ndarray]
) -> np.ndarray:
    """Return for each column the product of `factors` on some of its axes, which have `shape`.

    Without any factors the result is empty.
    """
    scales = np.ones(matrix.shape[1] if factors else 0)
    for axis, values in factors.items():
        values = np.array(values, float).reshape(shape[axis])
        if type(matrix) is BlockDiagonal:
            matrix.scale_columns(axis, values, scales)
        else:
            scales.reshape(-1, len(values), math.prod(shape[axis + 1 :]))[...] *= values[:, None]
    return scales


def from_unfolding(basis: Matrix, shape: Sequence[int], axis: int) -> Core:
    """Undo `unfold` for a core of `shape`, with the columns of `basis` as a new bond."""
    if type(basis) is BlockDiagonal:
        return move_axis(basis.as_basis(), len(shape) - 1, axis)
    rows = basis.reshape(*shape[:axis], *shape[axis + 1 :], basis.shape[1])
    return np.ascontiguousarray(move_axis(rows, len(shape) - 1, axis))


def split(
    core: Core,
    rows: Sequence[int],
    columns: Sequence[int],
    factorise: Factorise,
    places: tuple[int, int],
) -> tuple[Core, Core]:
    """Return an isometry with the axes `rows`, and its weights with the axes `columns`.

    The new bond is inserted among these axes at `places`. With charges the isometry is neutral.
    """
    if type(core) is ChargedArray:
        sides = _division(core.axes, len(core.layout.rows), (*rows,), (*columns,), places)
        isometry, weights = factorise(as_matrix(core, sides[0], sides[1]))
        isometry = isometry.as_basis(sides[2])
        return isometry, weights.as_weights(isometry.layout.columns[0].dual, sides[3])
    isometry, weights = factorise(as_matrix(core, rows, columns))
    size = core.shape.__getitem__
    isometry = move_axis(isometry.reshape(*map(size, rows), -1), len(rows), places[0])
    weights = move_axis(weights.reshape(-1, *map(size, columns)), 0, places[1])
    return np.ascontiguousarray(isometry), np.ascontiguousarray(weights)


@functools.cache
def _division(
    axes: Axes, cut: int, rows: Axes, columns: Axes, places: tuple[int, int]
) -> tuple[Axes, Axes, Axes, Axes]:
    """Return the order of the rows and columns to `split`, and the `axes` of the two factors.

    If an array already lies with these rows, it keeps its order and nothing has to be moved.
    """
    stored = tuple(map(axes.index, range(len(axes))))
    first, second = (stored[:cut], stored[cut:]) if {*stored[:cut]} == {*rows} else (rows, columns)
    left, right = [*map(first.index, rows)], [1 + second.index(axis) for axis in columns]
    left.insert(places[0], len(rows))
    right.insert(places[1], 0)
    return first, second, tuple(left), tuple(right)


def split_axis(core: Core, axis: int, factorise: Factorise) -> tuple[Core, Core]:
    """Return `core` as an isometry onto one axis, and the matrix that restores it."""
    return split(core, other_axes(core, axis), [axis], factorise, (axis, 0))


def multiply(matrix: Core, core: Core, axis: int) -> Core:
    """Apply `matrix`, which has two axes and may be sparse, to one axis of `core`."""
    if type(core) is ChargedArray:
        return move_axis(tensordot(core, matrix, ((axis,), (1,))), core.ndim - 1, axis)
    if not isinstance(matrix, np.ndarray):
        return along(matrix, core, axis)
    before, size, after = core.shape[:axis], core.shape[axis], core.shape[axis + 1 :]
    if after:
        product = matrix @ core.reshape(-1, size, math.prod(after))
    else:
        product = core.reshape(-1, size).dot(matrix.T)
    return product.reshape(*before, len(matrix), *after)


def slice_norms(
    core: Core, axis: int, weighted: int = 0, weights: np.ndarray = NO_REALS
) -> np.ndarray:
    """Return the norm of each slice along `axis`, from plain sums of squares.

    With `weights`, the slices along the axis `weighted` are multiplied by those first.
    """
    if type(core) is ChargedArray:
        data, blocks = core.data, core.layout.blocks()[1:]
        size, axis, weighted = core.shape[axis], core.axes[axis], core.axes[weighted]
    else:
        data, size = np.ascontiguousarray(core).ravel(), core.shape[axis]
        whole = np.array([[[0] * core.ndim], [core.shape], [c_strides(core.shape)]], np.int64)
        blocks = whole[0], whole[1], np.zeros(1, np.int64), whole[2]
    return norms_of_slices(data, *blocks, size, axis, weighted, weights)


def split_site(core: Core, sizes: Sequence[int]) -> Core:
    """Return `core` with axes of these sizes in place of its first: none, one or two."""
    if type(core) is not ChargedArray:
        return core.reshape((*sizes, *core.shape[1:]))
    if not sizes:
        return core.unfused(0, ())
    if len(sizes) == 1:
        return core
    return core.unfused(0) if core.legs[0].parts else core.fused(1, 0, remember_parts=False)


def join_axes(core: Core, counts: Sequence[int], sites: Sequence[int] = ()) -> Core:
    """Fuse each run of so many axes; a count of 0 gives an axis of size 1.

    The new axes `sites` can be taken apart again by `split_site`.
    """
    if type(core) is not ChargedArray:
        sizes = iter(core.shape)
        return core.reshape([math.prod(next(sizes) for _ in range(count)) for count in counts])
    for axis, count in enumerate(counts):
        if axis in sites and count == 2 and core.legs[axis + 1] is not core.legs[axis].dual:
            core = core.unfused(axis + 1, ())  # the `in` axis of a state
        elif count != 1:
            core = core.fused(axis, count, remember_parts=axis in sites)
    return core


def embed(core: Core, larger: Sequence[Any]) -> Core:
    """Return `core` in the leading corner of zeros with these `spaces`, charge by charge."""
    if type(core) is not ChargedArray:
        zeros = np.zeros(larger, core.dtype)
        zeros[tuple(map(slice, core.shape))] = core
        return zeros
    if core.legs == tuple(larger):
        return core
    result = ChargedArray.zeros(larger, core.total, core.dtype)
    sectors = (
        range(len(small.sizes)) if small is large else [*map(large.charges.index, small.charges)]
        for small, large in zip(core.legs, larger)
    )
    core.write_into(result, sectors)
    return result


def direct_sum(first: Core, second: Core) -> Core:
    """Return the core of a sum, which is block diagonal in all axes but the first."""
    dtype = np.result_type(first.dtype, second.dtype)
    if first.ndim == 1:
        return first + second
    if type(first) is not ChargedArray:
        bonds = first.shape[1:]
        shape = (len(first), *(a + b for a, b in zip(bonds, second.shape[1:])))
        require_memory(shape, dtype, "a core of the sum")
        core = np.zeros(shape, dtype)
        core[tuple(map(slice, first.shape))] = first
        core[(slice(None), *(slice(size, None) for size in bonds))] = second
        return core
    legs = [
        Leg.of(first.modulo, zip(a.charges + b.charges, a.sizes + b.sizes))
        for a, b in zip(first.legs[1:], second.legs[1:])
    ]
    result = ChargedArray.zeros([first.legs[0], *legs], first.total, dtype)
    first.write_into(result, (range(len(leg.sizes)) for leg in first.legs))
    pairs = zip(second.legs, result.legs)
    second.write_into(result, (range(len(b.sizes))[-len(a.sizes) :] for a, b in pairs))
    return result


def inner(bra: Core, ket: Core) -> float | complex:
    """Return the inner product of two cores with the same `spaces`."""
    if type(bra) is ChargedArray and bra.total != ket.total:
        return 0.0
    return np.vdot(values(contiguous(bra)), values(contiguous(ket))).item()


def gram(bra: Core, ket: Core, axis: int) -> Core:
    """Return the matrix of inner products over all axes but one."""
    if type(bra) is not ChargedArray:
        return unfold(bra, axis).conj().T @ unfold(ket, axis)
    others = other_axes(bra, axis)
    return tensordot(bra.conj(), ket, (others, others))


def operator_parts(matrix: np.ndarray, space: Any) -> list[Core]:
    """Return a matrix on one of `spaces` as parts that change the charge by definite amounts."""
    if type(space) is not Leg:
        return [matrix]
    charges, matrix = space.by_index, as_array(matrix, "the matrix")
    totals = {add(space.modulo, charges[i], charges[j], -1) for i, j in np.argwhere(matrix)}
    layouts = (Layout(space.modulo, (space,), (space.dual,), total) for total in sorted(totals))
    return [ChargedArray.from_dense(matrix, layout) for layout in layouts]


def added_up(parts: Iterable[Core]) -> list[Core]:
    """Return the sum of `parts`, as one core for each total charge."""
    sums: dict[Hashable, Core] = {}
    for part in parts:
        key = structure(part)
        sums[key] = sums[key] + part if key in sums else part
    return list(sums.values())


def has_charges(core: Core) -> bool:
    """Tell whether `core` is stored in charge blocks."""
    return type(core) is ChargedArray
