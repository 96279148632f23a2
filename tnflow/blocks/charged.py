"""Lower a template for arrays with charges: one call for each matrix, or for each block."""

from typing import Any

import numpy as np

from tnflow.blocks.calls import CALL, NOTHING, Operation, Places, tabulate
from tnflow.blocks.compiling import IntegerRows, Integers, compiled, entry
from tnflow.blocks.layouts import COUNT, Fusion, allowed_blocks, fuse, heads_of, locate, match
from tnflow.blocks.templates import Axes, Buffers, Instructions, Lowered, Spans, assemble


@entry()
def lower_charged(
    legs: IntegerRows,
    axes: Axes,
    buffers: Buffers,
    instructions: Instructions,
    channels: Integers,
    sides: Spans,
) -> Lowered:
    """Return the calls for these `legs`. Each of `sides` is some `axes` that are fused."""
    heads, fusions = heads_of(legs), []
    for side in sides:
        fusions.append(fuse(legs, heads, axes[side.first : side.stop]))
    layouts, entries = [], np.empty(len(buffers), np.int64)
    for k, b in enumerate(buffers):
        rows, columns, total = fusions[b.rows], fusions[b.columns], fusions[b.total].charges[0]
        layouts.append(match(legs, rows, b.row_sign, columns, b.column_sign, total))
        last = layouts[k][-1]
        entries[k] = last.start + last.height * last.width
    stages = []
    for todo in instructions:
        out, left = buffers[todo.out], buffers[todo.left]
        picked = channels[todo.channels.first : todo.channels.stop]
        rows, columns, matrices = fusions[out.rows], fusions[out.columns], layouts[todo.out]
        if todo.operation == Operation.MATMUL:
            calls = _products(todo, matrices, layouts[todo.left], layouts[todo.right])
        elif todo.operation == Operation.ONE:
            calls = _identity(todo, legs, rows, columns, matrices, picked[0])
        elif len(picked):
            whole = todo.out if todo.scatters else todo.left
            calls = _channels(todo, fusions[buffers[whole].rows], layouts[whole], picked)
        elif todo.operation == Operation.COPY:
            sectors = allowed_blocks(legs, rows, columns, matrices)
            shapes, starts, strides = locate(legs, rows, columns, matrices, sectors)
            target = Places(starts, strides)
            new, old = axes[out.axes.first : out.axes.stop], axes[left.axes.first : left.axes.stop]
            rows, columns, matrices = fusions[left.rows], fusions[left.columns], layouts[todo.left]
            _, starts, strides = locate(legs, rows, columns, matrices, _moved(sectors, new, old))
            source = Places(starts, _moved(strides, old, new))
            calls = tabulate(todo.operation, todo.adds, shapes, NOTHING, target, source, source)
        else:
            calls = np.empty(1, CALL)
            _on_row(calls[0], todo, entries[todo.out])
        stages.append(calls)
    return assemble(stages, instructions, buffers, entries)


@compiled
def _moved(table: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return a table (block, axis) on the axes `old` as one on the same axes in the order `new`."""
    moved = np.zeros(table.shape, np.int64)
    for source in range(len(old)):
        for target in range(len(new)):
            for block in range(len(table) if old[source].label == new[target].label else 0):
                moved[block, target] = table[block, source]
    return moved


@compiled
def _on_row(call: Any, todo: Any, length: int) -> None:
    """Make `call` carry out an instruction on the first entries of its operands."""
    call.operation, call.adds = todo.operation, todo.adds
    call.stack, call.rows, call.columns, call.inner = 1, 1, length, 0
    for operand in (call.out, call.left, call.right):
        operand.start, operand.stack, operand.row, operand.column = 0, 0, 0, 1


@compiled
def _products(todo: Any, outs: np.ndarray, lefts: np.ndarray, rights: np.ndarray) -> np.ndarray:
    """Return one call for each matrix of the result. It has both its factors, or is zero."""
    calls, count = np.empty(len(outs), CALL), 0
    for row, out in enumerate(outs):
        if not out.width:
            continue
        call, count = calls[count], count + 1
        _on_row(call, todo, out.width)
        call.rows, call.out.start, call.out.row = out.height, out.start, out.width
        first = _with_partner(lefts, row) if todo.turns_left else row
        second = out.partner if todo.turns_right else _with_partner(rights, out.partner)
        if first < 0 or second < 0 or not lefts[first].width or not rights[second].width:
            continue
        left, right = lefts[first], rights[second]
        call.inner = left.height if todo.turns_left else left.width
        if call.inner != (right.width if todo.turns_right else right.height):
            raise ValueError("the two ends of a bond do not have opposite charges")
        call.left.start, call.right.start = left.start, right.start
        call.left.row = 1 if todo.turns_left else left.width
        call.left.column = left.width if todo.turns_left else 1
        call.right.row = 1 if todo.turns_right else right.width
        call.right.column = right.width if todo.turns_right else 1
    return calls[:count]


@compiled
def _with_partner(matrices: np.ndarray, partner: int) -> int:
    for k, matrix in enumerate(matrices):
        if matrix.partner == partner:
            return k
    return -1


@compiled
def _channels(todo: Any, rows: Fusion, matrices: np.ndarray, picked: np.ndarray) -> np.ndarray:
    """Copy between some rows of a layout with one sector for each, and consecutive rows."""
    calls, start = np.empty(len(picked), CALL), 0
    for k, channel in enumerate(picked):
        call, matrix = calls[k], matrices[rows.combinations[channel].sector]
        _on_row(call, todo, matrix.width)
        whole, part = (call.out, call.left) if todo.scatters else (call.left, call.out)
        whole.start = matrix.start + rows.combinations[channel].offset * matrix.width
        part.start, start = start, start + matrix.width
    return calls


@compiled
def _identity(
    todo: Any, legs: np.ndarray, rows: Fusion, columns: Fusion, matrices: np.ndarray, channel: int
) -> np.ndarray:
    """Fill the diagonal of one channel of (channel | bra, ket)."""
    sectors = np.empty((legs[columns.heads[0], COUNT], 3), np.int64)
    for k in range(len(sectors)):
        sectors[k, 0], sectors[k, 1], sectors[k, 2] = channel, k, k
    shapes, starts, _ = locate(legs, rows, columns, matrices, sectors)
    calls = np.empty(len(sectors), CALL)
    for k, call in enumerate(calls):
        _on_row(call, todo, shapes[k, -1])
        call.out.start, call.out.column = starts[k], call.columns + 1
    return calls
