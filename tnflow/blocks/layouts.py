"""Where the allowed entries of an array with charges lie in a flat vector.

With some axes as rows and the others as columns, such an array is block diagonal::

             columns
            +---+
    rows    | A |             flat:  A, B, C, each in C order
            +---+-----+
                |  B  |
                +-----+-+
                      |C|
                      +-+

So products and factorisations work on a few matrices where they lie. Each of those is made of
*blocks*, one for each choice of a sector on every axis.

A *combination* is such a choice on one side. Those with one total charge make up a *fused sector*,
in which they lie in C order. Fused sectors are in the order in which they first appear, and the
matrices in that of their rows. So negating or shifting charges moves no data.

Legs come as one table of integers. Each has a head row, with its number of sectors and the period
of each conserved quantity, and then a row for each sector, with its size and its charges.
"""

from typing import NamedTuple

import numpy as np

from tnflow.blocks.compiling import IntegerRows, Reals, compiled, entry, record

# The columns of a table of legs: in a head row, in the row of a sector, and the first of the rest.
COUNT, SIZE, CHARGES = 0, 0, 1
# A leg by its number in the table; with the sign -1 its dual. An operand knows it by its label.
AXIS = record("label", "leg", "sign")
# Its fused sector, its first index there, and the next combination there or -1.
_COMBINATION = record("sector", "offset", "next")
# Its indices, the number of its combinations, and one of them that leads to the others.
_FUSED_SECTOR = record("length", "members", "first")
# One for each fused sector of the rows. Without a `partner` among the columns it has no width.
MATRIX = record("start", "height", "width", "partner")
# An odd number near 2**32 over the golden ratio, which scatters small charges over a hash table.
_SCATTER, _HASH_MASK = 2654435761, 2**30 - 1


class Fusion(NamedTuple):
    """Several axes as one side of a matrix; `heads` are their places in the table of legs."""

    heads: np.ndarray
    combinations: np.ndarray
    sectors: np.ndarray
    charges: np.ndarray


@entry()
def matrices_of(legs: IntegerRows, cut: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the charge of the rows of each matrix, and its shape. Some may have no columns.

    The first of `legs` has one sector, with the total charge. The next `cut` are the rows.
    """
    rows, _, matrices = _layout(legs, cut)
    shapes = np.empty((len(matrices), 2), np.int64)
    for k, matrix in enumerate(matrices):
        shapes[k, 0], shapes[k, 1] = matrix.height, matrix.width
    return rows.charges, shapes


@entry()
def scale_columns(legs: IntegerRows, cut: int, axis: int, factors: Reals, scales: Reals) -> None:
    """Multiply `scales`, one for each column of each matrix, by `factors` on the column `axis`."""
    (_, columns, matrices), start = _layout(legs, cut), 0
    for matrix in matrices:
        column = columns.sectors[matrix.partner].first if matrix.width else -1
        while column >= 0:
            rest, volume, stride, first, size = column, 1, 1, 0, 1
            for k in range(len(columns.heads) - 1, -1, -1):
                head = columns.heads[k]
                rest, sector = divmod(rest, legs[head, COUNT])
                if k == axis:
                    stride, size = volume, legs[head + 1 + sector, SIZE]
                    for before in range(sector):
                        first += legs[head + 1 + before, SIZE]
                volume *= legs[head + 1 + sector, SIZE]
            offset = start + columns.combinations[column].offset
            for index in range(volume):
                scales[offset + index] *= factors[first + index // stride % size]
            column = columns.combinations[column].next
        start += matrix.width


@entry()
def blocks_of(legs: IntegerRows, cut: int) -> tuple[np.ndarray, ...]:
    """Return the sectors, first indices, shape, start and strides of each allowed block.

    The arguments are those of `matrices_of`.
    """
    rows, columns, matrices = _layout(legs, cut)
    sectors = allowed_blocks(legs, rows, columns, matrices)
    shapes, starts, strides = locate(legs, rows, columns, matrices, sectors)
    firsts, heads, corners = np.zeros(len(legs), np.int64), heads_of(legs), np.zeros_like(sectors)
    for axis in range(len(heads) - 1):
        first = heads[axis + 1] + 1
        for row in range(first + 1, first + legs[first - 1, COUNT]):
            firsts[row] = firsts[row - 1] + legs[row - 1, SIZE]
        for block in range(len(sectors)):
            corners[block, axis] = firsts[first + sectors[block, axis]]
    return sectors, corners, shapes, starts, strides


@compiled
def _layout(legs: np.ndarray, cut: int) -> tuple[Fusion, Fusion, np.ndarray]:
    heads = heads_of(legs)
    axes = np.empty(len(heads), AXIS)
    for number, axis in enumerate(axes):
        axis.leg, axis.sign = number, 1
    rows, columns = fuse(legs, heads, axes[1 : 1 + cut]), fuse(legs, heads, axes[1 + cut :])
    plus = axes[0].sign
    return rows, columns, match(legs, rows, plus, columns, plus, legs[1, CHARGES:])


@compiled
def heads_of(legs: np.ndarray) -> np.ndarray:
    """Return the head row of each leg."""
    heads, count, row = np.empty(len(legs), np.int64), 0, 0
    while row < len(legs):
        heads[count], count, row = row, count + 1, row + 1 + legs[row, COUNT]
    return heads[:count]


@compiled
def reduced(charge: int, period: int) -> int:
    """Return a charge modulo its period, which is 0 for U(1)."""
    return charge % period if period else charge


@compiled
def _numbered(charges: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the distinct rows as they appear, and move them to the top; also count them."""
    mask, count = 1, 0
    while mask < 2 * len(charges):
        mask = 2 * mask + 1
    slots, numbers = np.zeros(mask + 1, np.int64), np.empty(len(charges), np.int64)
    for row in range(len(charges)):
        slot = 0
        for quantity in range(charges.shape[1]):
            charges[count, quantity] = charge = charges[row, quantity]
            slot = ((slot + charge) & _HASH_MASK) * _SCATTER >> 15
        while slots[slot & mask]:  # a slot holds a number plus 1
            is_same = True
            for quantity in range(charges.shape[1]):
                is_same &= charges[slots[slot & mask] - 1, quantity] == charges[count, quantity]
            if is_same:
                break
            slot += 1
        else:
            slots[slot & mask] = count = count + 1
        numbers[row] = slots[slot & mask] - 1
    return numbers, count


@compiled
def fuse(legs: np.ndarray, heads: np.ndarray, axes: np.ndarray) -> Fusion:
    """Return `axes` as one. They are added one by one, so charges are added for few pairs."""
    quantities, places, count = legs.shape[1] - CHARGES, np.empty(len(axes), np.int64), 1
    for k, axis in enumerate(axes):
        places[k] = heads[axis.leg]
        count *= legs[places[k], COUNT]
    combinations, charges = np.empty(count, _COMBINATION), np.zeros((1, quantities), np.int64)
    combinations[0].sector, combinations[0].offset, count = 0, 1, 1  # a volume, until the end
    for k, axis in enumerate(axes):
        head, width = places[k], legs[places[k], COUNT]
        sums = np.empty((len(charges) * width, quantities), np.int64)
        for q in range(quantities):
            for old in range(len(charges)):
                for sector in range(width):
                    total = charges[old, q] + axis.sign * legs[head + 1 + sector, CHARGES + q]
                    sums[old * width + sector, q] = reduced(total, legs[head, CHARGES + q])
        numbers, distinct = _numbered(sums)
        for before in range(count - 1, -1, -1):
            old, volume = combinations[before].sector, combinations[before].offset
            for sector in range(width):
                combination = combinations[before * width + sector]
                combination.sector = numbers[old * width + sector]
                combination.offset = volume * legs[head + 1 + sector, SIZE]
        charges, count = sums[:distinct], count * width
    sectors = np.empty(len(charges), _FUSED_SECTOR)
    for fused in sectors:
        fused.length, fused.members, fused.first = 0, 0, -1
    for k, combination in enumerate(combinations):
        fused = sectors[combination.sector]
        combination.offset, fused.length = fused.length, fused.length + combination.offset
        combination.next, fused.first, fused.members = fused.first, k, fused.members + 1
    return Fusion(places, combinations, sectors, charges)


@compiled
def match(
    legs: np.ndarray,
    rows: Fusion,
    row_sign: int,
    columns: Fusion,
    column_sign: int,
    total: np.ndarray,
) -> np.ndarray:
    """Return the matrices in which the charges of two sides, with their signs, make `total`."""
    ours, theirs, heights, widths = rows.charges, columns.charges, rows.sectors, columns.sectors
    known, count = len(theirs), len(ours)
    charges = np.empty((known + count, len(total)), np.int64)
    for q in range(len(total)):
        for k in range(known):
            charges[k, q] = theirs[k, q]
        for k in range(count):
            wanted = column_sign * (total[q] - row_sign * ours[k, q])
            charges[known + k, q] = reduced(wanted, legs[0, CHARGES + q])
    numbers, matrices, start = _numbered(charges)[0], np.empty(count, MATRIX), 0
    for k, matrix in enumerate(matrices):
        matrix.partner = numbers[known + k] if numbers[known + k] < known else -1
        matrix.start, matrix.height = start, heights[k].length
        matrix.width = widths[matrix.partner].length if matrix.partner >= 0 else 0
        start += matrix.height * matrix.width
    return matrices


@compiled
def allowed_blocks(
    legs: np.ndarray, rows: Fusion, columns: Fusion, matrices: np.ndarray
) -> np.ndarray:
    """Return the sectors of the blocks, as (block, axis). Without axes there is one of size 1."""
    heads, count = _heads(rows, columns), 0
    # Fields are taken out of their tuples first, or Numba would count references in each turn.
    firsts, seconds, partners = rows.combinations, columns.combinations, columns.sectors
    for k, fused in enumerate(rows.sectors):
        count += fused.members * partners[matrices[k].partner].members if matrices[k].width else 0
    sectors, count = np.zeros((count, max(1, len(heads))), np.int64), 0
    for row in range(len(firsts)):
        matrix = matrices[firsts[row].sector]
        column = partners[matrix.partner].first if matrix.width else -1
        while column >= 0:
            rest = row * len(seconds) + column
            for axis in range(len(heads) - 1, -1, -1):
                rest, sectors[count, axis] = divmod(rest, legs[heads[axis], COUNT])
            column, count = seconds[column].next, count + 1
    return sectors


@compiled
def locate(
    legs: np.ndarray, rows: Fusion, columns: Fusion, matrices: np.ndarray, sectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the shape, the start and the strides of the allowed blocks with these `sectors`."""
    shapes, strides = np.empty(sectors.shape, np.int64), np.empty(sectors.shape, np.int64)
    starts, heads, cut = np.empty(len(sectors), np.int64), _heads(rows, columns), len(rows.heads)
    firsts, seconds = rows.combinations, columns.combinations
    for block in range(len(sectors)):
        row = column = 0
        shapes[block, 0] = 1
        for axis in range(len(heads)):
            head, sector = heads[axis], sectors[block, axis]
            shapes[block, axis] = legs[head + 1 + sector, SIZE]
            if axis < cut:
                row = row * legs[head, COUNT] + sector
            else:
                column = column * legs[head, COUNT] + sector
        matrix, stride = matrices[firsts[row].sector], 1
        starts[block] = matrix.start + firsts[row].offset * matrix.width + seconds[column].offset
        for axis in range(sectors.shape[1] - 1, -1, -1):
            strides[block, axis] = stride = matrix.width if axis == cut - 1 else stride
            stride *= shapes[block, axis]
    return shapes, starts, strides


@compiled
def _heads(rows: Fusion, columns: Fusion) -> np.ndarray:
    heads, cut = np.empty(len(rows.heads) + len(columns.heads), np.int64), len(rows.heads)
    for axis in range(len(heads)):
        heads[axis] = rows.heads[axis] if axis < cut else columns.heads[axis - cut]
    return heads
