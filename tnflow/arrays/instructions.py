"""Moves and products of whole arrays, written in labels alone, so that they serve all sizes.

An array with charges is a set of matrices for one division of its labels into rows and columns. So
the summed labels must be one side of both factors, and entries are moved where they are not. For
the local product with couplings between neighbours that leaves::

    (l s | r)  -- L W -->  (l' s' | r)
    (l s | r)  -- move -->  (l | s r)  -- W R -->  (l | s' r')  -- move -->  (l s' | r')
"""

import dataclasses
from typing import NamedTuple

from tnflow.blocks.calls import Operation

Labels = tuple[int, ...]


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array whose axes have `labels`. With charges, the first `cut` of them are its rows.

    It `varies` if it depends on the vector of a local problem. If it `is_free`, it is copied in
    anyway, so that any order of its axes may be chosen for it. A constant `is_real` if it
    is stored so, which only the left factor of a matrix product can be.
    """

    labels: Labels
    cut: int = 0
    varies: bool = True
    is_free: bool = False
    is_real: bool = False

    @property
    def sides(self) -> tuple[Labels, Labels]:
        """The rows and the columns."""
        return self.labels[: self.cut], self.labels[self.cut :]


class Instruction(NamedTuple):
    """An operation that writes to `out`, or `adds` to it.

    Each of `loops` is some labels that count as one axis. Those of a matrix product end with its
    rows, its columns and its sum. With `channels`, only these values of the first axis take part:
    those of `out` if it `scatters`, and else those of the factor.
    """

    operation: Operation
    out: Buffer
    factors: tuple[Buffer, ...] = ()
    loops: tuple[Labels, ...] = ()
    adds: bool = False
    channels: tuple[int, ...] = ()
    scatters: bool = False


def each(labels: Labels) -> tuple[Labels, ...]:
    """Return one loop for each label."""
    return tuple((label,) for label in labels)


def copy(source: Buffer, out: Buffer) -> Instruction:
    """Return the instruction that moves the entries of `source` to another layout."""
    return Instruction(Operation.COPY, out, (source,), each(out.labels))


def block_product(major: Buffer, minor: Buffer, result: Buffer | None) -> list[Instruction]:
    """Contract the shared labels of two arrays with charges, into `result` if that is given.

    Where one of them has to be moved, that is `minor`.
    """
    shared, moves = {*major.labels} & {*minor.labels}, list[Instruction]()
    # Any order of the summed labels will do, so take one in which a factor already lies.
    sides = (side for buffer in (major, minor) if not buffer.is_free for side in buffer.sides)
    inner = next((side for side in sides if {*side} == shared), tuple(sorted(shared)))

    def with_inner_side(buffer: Buffer) -> tuple[Buffer, Labels]:
        rows, columns = buffer.sides
        if not buffer.is_free and inner in (rows, columns):
            return buffer, columns if inner == rows else rows
        rest = tuple(sorted({*buffer.labels} - shared))
        if buffer.is_free:
            buffer.labels, buffer.cut = rest + inner, len(rest)
            return buffer, rest
        moves.append(copy(buffer, Buffer(rest + inner, len(rest), buffer.varies)))
        return moves[-1].out, rest

    (left, rows), (right, columns) = map(with_inner_side, (minor, major))
    if result and result.sides == (columns, rows):
        left, rows, right, columns = right, columns, left, rows
    is_in_place = result is not None and result.sides == (rows, columns)
    out = result if result and is_in_place else Buffer(rows + columns, len(rows), major.varies)
    right.is_real, left.is_real = False, left.is_real and right.sides[0] == inner
    product = Instruction(Operation.MATMUL, out, (left, right), (rows, columns, inner))
    return [*moves, product, *([copy(out, result)] if result and not is_in_place else [])]
